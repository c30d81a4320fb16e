"""How far a cause that the bridge lacks could move an effect (Chernozhukov, Cinelli et al. 2022).

    |bias| ≤ √(c_y · c_d / (1 − c_d)) · σ ν

σ² is the variance of the bridge's residual, and ν² = n_o Σ α_o². The cause explains the share c_y of the first, and
c_d of the second once it is balanced too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.curves import Scorer

_MOST_COLUMNS, _MOST_BENCHMARKS = 256, 50


def strength(outcome_share: Any, dose_share: Any) -> Any:
    """The bound on the bias, over σ ν."""
    return np.sqrt(outcome_share * dose_share / (1 - dose_share))


def share_for(ratio: float) -> float:
    """The share that has this `strength`, as both c_y and c_d.

    >>> round(share_for(strength(0.2, 0.2)), 9)
    0.2
    """
    return float(2 / (1 + np.sqrt(1 + 4 / ratio**2))) if ratio > 0 else 0.0


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """An average effect, if a hidden cause of a given strength is left. Prints as text."""

    estimate: float
    plain_interval: tuple[float, float]  #: without such a cause
    scale: float  #: σ ν, in the outcome's units
    outcome_share: float
    dose_share: float
    benchmarks: pd.DataFrame  #: left_out, outcome_share, dose_share and bias: of causes as strong as known columns
    limits: tuple[float, float] = (-np.inf, np.inf)  #: of any effect

    def _widened(self, lower: float, upper: float) -> tuple[float, float]:
        bias = self.scale * strength(self.outcome_share, self.dose_share)
        return float(max(lower - bias, self.limits[0])), float(min(upper + bias, self.limits[1]))

    @property
    def bounds(self) -> tuple[float, float]:
        """The estimate, less and plus the largest bias."""
        return self._widened(self.estimate, self.estimate)

    @property
    def interval(self) -> tuple[float, float]:
        """The bounds, with the sampling error."""
        return self._widened(*self.plain_interval)

    @property
    def robustness_value(self) -> float:
        """The share, of both kinds, at which the bounds reach zero."""
        return share_for(abs(self.estimate) / (self.scale + 1e-100))

    @property
    def interval_robustness_value(self) -> float:
        """That at which the interval does."""
        return share_for(max(self.plain_interval[0], -self.plain_interval[1]) / (self.scale + 1e-100))

    def plot(self, ax: Any = None) -> Any:
        """Draw the bound that is nearer to zero, for all strengths. Returns the Matplotlib Axes."""
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 4.5), layout="constrained")[1] if ax is None else ax
        known = self.benchmarks.head(3)
        shown = [
            self.outcome_share,
            self.dose_share,
            self.robustness_value,
            *known["outcome_share"],
            *known["dose_share"],
        ]
        shares = np.linspace(0, min(0.98, max(0.05, 1.3 * max(shown))), 150)
        bound = self.estimate - np.copysign(self.scale, self.estimate) * strength(shares[:, None], shares)
        lines = ax.contour(
            100 * shares, 100 * shares, bound, 8, colors="#888888", linewidths=0.7, linestyles="solid"
        )
        ax.clabel(lines, fontsize="small", fmt=lambda value: f"{value:z,.6g}")
        if bound.min() < 0 < bound.max():
            ax.contour(100 * shares, 100 * shares, bound, [0], colors="#d55e00", linewidths=2)
        handles = {"The effect could vanish": ax.plot([], [], color="#d55e00", linewidth=2)[0]}
        for marker, (name, up, across) in zip("os^", known.iloc[:, :3].itertuples(index=False), strict=False):
            point = ax.plot(100 * across, 100 * up, marker, color="#0072b2", clip_on=False)[0]
            handles[f"As strong as {name[:24]}"] = point
        legend = ax.legend(
            handles.values(),
            handles,
            fontsize="small",
            frameon=False,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=1 if max(map(len, handles)) > 26 else 2,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
        ax.set(
            xlabel="Share of the choice of dose that a hidden cause explains, %", ylabel="Share of the outcome, %"
        )
        return ax

    def __repr__(self) -> str:
        lines = [
            f"The effect is {self.estimate:z.4g}. Let a hidden cause explain {self.outcome_share:.1%} of what "
            f"is left of the outcome, and {self.dose_share:.1%} of the choice of dose.",
            "The effect then lies from {:z.4g} to {:z.4g}, and with sampling error from {:z.4g} to {:z.4g}.".format(
                *self.bounds, *self.interval
            ),
            f"It could vanish at {self.robustness_value:.1%} of both, and its interval reach zero at "
            f"{self.interval_robustness_value:.1%}.",
        ]
        known = self.benchmarks.head(5).to_string(index=False, float_format="{:.3g}".format)
        return "\n".join(lines + ["Causes as strong as columns that you have:", known] * (len(self.benchmarks) > 0))


def _linear_bridge(scorer: Scorer) -> tuple[list[np.ndarray], np.ndarray, list[str]]:
    """Its columns (n, k) in each sample; whose each column is, or −1 for the dose's; and those owners' names."""
    samples, encoder, basis = scorer.samples, scorer.curves.encoder, scorer.basis
    names = [each.name for each in encoder.covariates] + [", ".join(step) for step in encoder.roles.short_term]
    owner = np.repeat(np.arange(len(encoder.covariates)), [each.width for each in encoder.covariates])
    both, free = (samples.history, samples.experiment), basis.unshrunk > 0.5
    tables = [np.hstack([rows.x[:, : len(owner)], rows.steps]) for rows in both]
    owner = np.r_[owner, np.where(samples.step_of_column < 0, -1, len(encoder.covariates) + samples.step_of_column)]
    # Of very many columns, those are used that go most with the bridge.
    order = np.argsort(-np.abs((samples.history.bridge - samples.history.bridge.mean()) @ tables[0]))
    used = np.sort(order[: min(_MOST_COLUMNS, len(tables[0]) // 5)])
    tables = [np.hstack([own[:, used], basis(rows.dose)[:, free]]) for own, rows in zip(tables, both, strict=True)]
    return tables, np.r_[owner[used], -free[free].astype(int)], names


def _lost_without_each(
    table: np.ndarray, masses: np.ndarray, owner: np.ndarray, moment: np.ndarray
) -> tuple[dict[int, float], float]:
    """How much of momentᵀ (tableᵀ masses table)⁻¹ moment goes with each owner's columns; and all of it."""
    inverse = np.linalg.inv((table.T * masses) @ table + np.eye(table.shape[1]))
    slopes, places = inverse @ moment, {int(each): owner == each for each in np.unique(owner[owner >= 0])}
    lost = {
        each: float(slopes[own] @ np.linalg.solve(inverse[np.ix_(own, own)], slopes[own]))
        for each, own in places.items()
    }
    return lost, float(moment @ slopes)


def gain(share: float) -> float:
    """R² / (1 − R²): what a column explains, over what is left with it. As a share, it stays below 1."""
    return min(share / max(1 - share, 1e-12), 0.999)


def outcome_gains(scorer: Scorer, outcome: np.ndarray) -> dict[str, float]:
    """c_y of a cause as strong as each covariate and step, for the `outcome` of the history's kept rows."""
    (table, _), owner, names = _linear_bridge(scorer)
    masses = scorer.samples.history.sampling.masses
    lost, explained = _lost_without_each(table, masses, owner, (masses * outcome) @ table)
    return {names[each]: gain(own / (masses @ outcome**2 - explained + own + 1e-300)) for each, own in lost.items()}


def bias_scale(scorer: Scorer, alpha: np.ndarray) -> float:
    """σ ν, in the outcome's units, of the average that has the weights α_o = `alpha` (n_o, 1)."""
    masses = scorer.samples.history.sampling.masses
    return scorer.curves.scale * float(
        np.sqrt(masses @ scorer.samples.residuals**2 * (alpha[:, 0] ** 2 / masses).sum())
    )


def benchmarks(scorer: Scorer, alpha: np.ndarray, gains: dict[str, float]) -> list[dict[str, Any]]:
    """c_y and c_d of a cause as strong as each column whose `gains` are known, for an average's weights α_e.

    Both are gains (Chernozhukov, Cinelli et al. 2022), in a linear bridge. The strongest come first.
    """
    tables, owner, names = _linear_bridge(scorer)
    lost, spread = _lost_without_each(
        tables[0], scorer.samples.history.sampling.masses, owner, alpha[:, 0] @ tables[1]
    )
    known: list[dict[str, Any]] = [
        {"left_out": names[each], "outcome_share": gains[names[each]], "dose_share": gain(own / (spread + 1e-300))}
        for each, own in lost.items()
        if names[each] in gains
    ]
    return sorted(known, key=lambda each: -strength(each["outcome_share"], each["dose_share"]))[:_MOST_BENCHMARKS]
