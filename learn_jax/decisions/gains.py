"""What a policy π gains over one dose a₀ for all, judged on rows that did not help to choose it.

    gain = mean_k mean_x [μ_k(x, π_k(x)) − μ_k(x, a₀)] + mean_k mean_x [h_k(x, π_k(x)) − h_k(x, a₀)]ᵀβ

π_k is the policy that μ_k chooses. β regresses each fold's readings, less μ_k, on h_k: the free columns, τ_k, and
b(a)ᵀ b(π_k(x)), which is large where a unit happened to get the dose that the policy would give it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.grounding.curves import Band
from learn_jax.grounding.evidence import Contrasts, regress
from learn_jax.grounding.features import interpolate
from learn_jax.grounding.held_out import HeldOut, Panel, by_fold, centred, inflation

JUDGED_UNITS = 2000
# The lowest degree past a parabola that can sharpen a peak.
_SHARP_DEGREE = 4

#: From encoded units, and their worth (n, grid) at each dose, to the place of each one's dose in the grid.
Policy = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Aim(NamedTuple):
    """What a dose is worth: sign · outcome − cost · dose."""

    sign: int = 1
    cost: float = 0.0

    def worth(self, outcomes: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """For `outcomes` (..., m) at `doses` (m,)."""
        return self.sign * outcomes - self.cost * doses


class Gain(NamedTuple):
    """In worth for each unit. Both are bands of plain numbers."""

    total: Band
    targeting: Band  #: over the same doses, given out by lot

    @property
    def shown(self) -> bool:
        """Whether the interval lies above zero."""
        return bool(self.total.lower > 0)


NO_GAIN = Gain(*[Band(*np.zeros(3))] * 2)


def judge(
    held: HeldOut,
    x: np.ndarray,
    doses: np.ndarray,
    uniform: float,
    choose: Callable[[np.ndarray], tuple[np.ndarray, Policy]],
    aim: Aim,
    alpha: float,
) -> Gain:
    """The gain of `doses` for the units `x`.

    `choose` is how they came about. From the units' worth (n, grid) under one μ_k, it gives their places in the
    grid, and the policy that places any others.
    """
    if (doses == uniform).all():
        return NO_GAIN
    grid, basis, units = held.grid, held.basis(held.grid), np.arange(len(x))
    curves = held.curves(x, np.r_[grid, uniform])
    worth = aim.worth(held.scale * curves, np.r_[grid, uniform])
    places, policies = zip(*(choose(each[:, :-1]) for each in worth), strict=True)
    at_uniform = interpolate(np.asarray(uniform), grid, np.eye(len(grid)))

    def estimate(basis: np.ndarray, at: Callable[[Panel], np.ndarray], at_start: np.ndarray) -> Contrasts:
        """With b tabled on the grid as `basis`, `at` the rows' own doses, and `at_start` at a₀."""

        def design(panel: Panel) -> tuple[Panel, np.ndarray]:
            def chosen(fold: int, own: np.ndarray) -> np.ndarray:
                place = policies[fold](panel.rows.units[own], aim.worth(held.scale * panel.curves[own, :-1], grid))
                return basis[place] - basis[place].mean(axis=0)

            policy, others = by_fold(panel.fold, chosen), panel.columns[:, held.basis(grid).shape[1] :]
            match = (policy * at(panel)).sum(axis=1)
            columns = np.column_stack([at(panel), others, policy, panel.differences[:, -1], match])
            return with_leanings(panel, policy @ (basis.T @ (grid - grid.mean()))), columns

        (seen, first), (read, second) = design(held.observational), design(held.residuals())
        plain, contrasts = np.zeros(2), np.zeros((first.shape[1], 2))
        for own, differences, place in zip(worth, centred(curves[..., :-1]), places, strict=True):
            lot = np.bincount(place, minlength=len(grid)) / len(x)
            plain += own[units, place].mean() - np.array([own[:, -1].mean(), own[:, :-1].mean(axis=0) @ lot])
            contrasts[: basis.shape[1], 0] += lot @ basis - at_start
            contrasts[-2] += differences[units, place].mean() - differences.mean(axis=0) @ np.c_[at_uniform, lot]
            contrasts[-1] += basis[place].var(axis=0).sum()
        found = regress(seen.rows, read.rows, (first, second), contrasts / len(worth))
        return found._replace(
            estimate=plain / len(worth) + aim.sign * held.scale * found.estimate,
            variance=held.scale**2 * found.variance * inflation(curves),
        )

    found = estimate(basis, lambda panel: panel.columns[:, : basis.shape[1]], held.basis(np.asarray(uniform)))
    # The model's own interval knows what the regression does not: doses and kinds of unit that were not tried.
    own = held.model.average_band(x, np.column_stack([np.full(len(x), uniform), doses]), alpha, contrast=True)
    least = (own.upper - own.lower) / 2 / stats.t.ppf(1 - alpha / 2, found.freedom)
    band = found._replace(variance=np.maximum(found.variance, least**2 * [1, 0])).band(alpha)
    if min(len(grid), len(held.model.surface.design.doses.tried)) > 2 * _SHARP_DEGREE:
        # A parabola flattens each unit's peak, and so understates the gain. A sharper b gives the upper end.
        table = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(grid)), _SHARP_DEGREE)
        table, encoded = table / np.sqrt((table**2).mean(axis=0)), held.model.encoder.encode_dose(grid)
        sharp = estimate(table, lambda panel: interpolate(panel.rows.dose, encoded, table), at_uniform @ table)
        band = band._replace(upper=np.maximum(band.upper, sharp.band(alpha).upper))
    return Gain(*(Band(*each) for each in np.transpose(band)))


def with_leanings(panel: Panel, *others: np.ndarray) -> Panel:
    """Also balance the bridge's index times each unit's slope of τ, and times `others`.

    The samples differ in how the dose goes with the index, so the bridge's error there would pass for τ.
    """
    slope = panel.differences[:, :-1] @ np.linspace(-1, 1, panel.differences.shape[1] - 1)
    leanings = np.column_stack([slope, *others])
    leanings /= np.sqrt((leanings**2).mean(axis=0)) + 1e-12
    features = np.hstack([panel.rows.features, leanings, leanings * panel.rows.features[:, :1]])
    return panel._replace(rows=panel.rows._replace(features=features))
