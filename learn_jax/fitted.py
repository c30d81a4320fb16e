"""What a fit leaves, and what follows from it on first use."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.decisions import bands, groups, support, targeting
from learn_jax.decisions.doses import Tailoring, tailor
from learn_jax.decisions.gains import JUDGED_UNITS, Aim
from learn_jax.diagnostics.sensitivity import Sensitivity, benchmarks, bias_scale, strength
from learn_jax.errors import InputError
from learn_jax.grounding import Band, Curves, GroundedCurves, HeldOut, Population, Record, Scorer
from learn_jax.warnings import ExtrapolationWarning, GainWarning, of_kind

# An average's covariance is formed for this many doses at a time.
MOST_JOINT_DOSES = 1000
# Fits without a fold choose among this many doses.
_COARSE = 21


@dataclass(frozen=True)
class Fitted:
    """Everything that a fit leaves."""

    curves: Curves
    reference: np.ndarray  #: encoded covariates of the population's units
    population: Population  #: how those were sampled
    history: np.ndarray  #: (members, epochs, fields of `Record`)
    weights: np.ndarray  #: of a sample of the observational rows
    dose_counts: np.ndarray  #: (3, bins + 1): edges in the user's units, then each sample's counts and a 0
    metrics: dict[str, Any]
    record: Record | None = None  #: ungrounded models have none, nor have those of format versions 1 and 2
    plain_averages: bool = False  #: whether every average is the mean of the curves, as in format version 3
    _tailorings: dict[Aim, Tailoring] = field(default_factory=dict, repr=False, compare=False)

    @property
    def has_rows(self) -> bool:
        """False for a model that was saved with rows=False."""
        return len(self.reference) > 0

    def without_rows(self) -> "Fitted":
        """All that predicts, and the summary."""
        rows: dict[str, Any] = {"reference": self.reference[:0], "weights": self.weights[:0], "record": None}
        return replace(self, **rows, population=Population(), metrics=self.summary)

    def require_rows(self, what: str) -> None:
        """Refuse `what`, if the model lacks the rows that it needs."""
        if not self.has_rows:
            raise InputError(
                f"{what} needs rows of the tables, and this model was saved with rows=False. It predicts curves "
                "and effects for the units that you give. For the rest, load one that was saved with its rows."
            )

    def candidate_doses(self, count: int = 101, including: float | None = None) -> np.ndarray:
        """About `count` supported doses, at most; with the dose `including`, if that is supported too."""
        whole = self.curves.encoder.whole_doses
        grid = support.candidates(self.metrics, whole, count)
        if including is None or not grid[0] < including < grid[-1] or whole or self.metrics.get("tried_doses"):
            return grid
        if support.inside(np.asarray(including), self.metrics.get("dose_gaps", [])):
            return grid
        return np.union1d(grid[np.abs(grid - including) > 1e-6 * np.ptp(grid)], including)

    def rounded(self, doses: np.ndarray) -> np.ndarray:
        """Candidates with no more digits than tell them apart, as long as that leaves them supported."""
        if self.metrics.get("tried_doses"):
            return doses
        grid, gaps = self.candidate_doses(_COARSE), self.metrics.get("dose_gaps", [])
        digits = 2 - int(np.floor(np.log10(np.ptp(grid) * 3)))
        near = np.round(np.round(doses, digits)[:, None] + 10.0**-digits * np.array([0, 1, -1]), digits) + 0.0
        allowed = (grid[0] <= near) & (near <= grid[-1]) & ~support.inside(near, gaps)
        return np.where(allowed.any(axis=1), near[np.arange(len(near)), allowed.argmax(axis=1)], doses)

    @cached_property
    def round_doses(self) -> np.ndarray:
        """A few `rounded` candidates."""
        return np.unique(self.rounded(self.candidate_doses(_COARSE)))

    @cached_property
    def compared_doses(self) -> np.ndarray:
        """Two common doses, for a headline. The ends of the range have few rows, and wide bands."""
        grid = self.round_doses
        sure = grid[~support.inside(grid, self.metrics.get("history_only_doses", []), 0.01 * np.ptp(grid))]
        # Those who got no offer are at the lowest dose, and the offers show an effect only against that.
        sure = np.union1d(sure, grid[:1]) if "instrument" in self.metrics else sure
        grid = sure if len(sure) > 1 else grid
        ends = grid[[np.abs(grid - dose).argmin() for dose in self.metrics["common_doses"]]]
        return ends if ends[0] < ends[1] else grid[[0, -1]]

    @cached_property
    def typical_units(self) -> np.ndarray:
        """Some of the reference, each as often as its weight asks."""
        count, weight = min(len(self.reference), JUDGED_UNITS), self.population.weight
        shares = np.cumsum(np.ones(len(self.reference)) if weight is None else weight)
        return self.reference[np.searchsorted(shares / shares[-1], (np.arange(count) + 0.5) / count)]

    def scored(self, what: str) -> GroundedCurves:
        """The curves, if they have the scores that `what` needs."""
        if not isinstance(self.curves, GroundedCurves):
            raise InputError(f"{what} needs scores that this model's earlier file format lacks. Fit again.")
        return self.curves

    @cached_property
    def held_out(self) -> HeldOut | None:
        """The fits without each fold, which are made on first use."""
        if self.record is None:
            return None
        return HeldOut(Scorer(self.scored("This"), self.record, self.reference, self.population), self.round_doses)

    def average_band(
        self,
        x: np.ndarray | None,
        doses: np.ndarray,
        alpha: float,
        contrast: bool = False,
        simultaneous: bool = False,
    ) -> Band:
        """As in `Curves`, for the units `x`, or for the population. The weights are those for these very units."""
        units, sampled = (self.reference, self.population) if x is None else (x, None)
        if simultaneous and doses.shape[1] > MOST_JOINT_DOSES:
            raise InputError(f"A simultaneous band takes up to {MOST_JOINT_DOSES:,} doses. Give fewer.")
        pieces = np.split(doses, range(MOST_JOINT_DOSES, doses.shape[1], MOST_JOINT_DOSES), axis=1)
        if self.held_out and not self.plain_averages:
            scorer = self.held_out.scorer
            modifiers = scorer.modifiers(units, doses, sampled)
            averages = (scorer.average(units, piece, contrast, sampled, modifiers) for piece in pieces)
            return Band(*np.hstack([scorer.curves.band(each, alpha, simultaneous) for each in averages]))
        if simultaneous:
            curves = self.scored("A simultaneous band")
            return curves.band(curves.average(units, doses, contrast, sampled), alpha, simultaneous)
        return Band(
            *np.hstack([self.curves.average_band(units, piece, alpha, contrast, sampled) for piece in pieces])
        )

    @property
    def _remedy(self) -> str:
        return "Fit again." if self.curves.grounded else "Fit again, with grounding=True."

    def require_held_out(self, what: str) -> HeldOut:
        """`held_out`, or the reason why there is none."""
        if self.held_out is None:
            raise InputError(f"{what} needs held-out scores, which this model does not have. {self._remedy}")
        return self.held_out

    def tailoring(self, aim: Aim) -> Tailoring:
        """What each unit's own best dose does for the population."""
        if aim not in self._tailorings:
            self._tailorings[aim] = tailor(
                self.curves, self.held_out, self.typical_units, self.candidate_doses(), aim
            )
        return self._tailorings[aim]

    def targeting_curve(self, ends: np.ndarray, alpha: float) -> Band:
        """For the effect between the doses `ends` (2,)."""
        held = self.require_held_out("targeting_curve")
        if not np.isin(ends, held.grid).all():
            held = HeldOut(held.scorer, np.union1d(held.grid, ends))
        everyone = self.average_band(None, ends[None], alpha, contrast=True)
        return targeting.targeting_curve(held, self.typical_units, ends, everyone, alpha)

    def warnings_about(self, doses: np.ndarray) -> list[str]:
        """Warnings that go with advice to give these doses."""
        if self.record is None:
            unchecked = (
                "This model has no held-out rows, so it is its own judge, and may see gains that are not there."
            )
            return of_kind(GainWarning, [f"{unchecked} {self._remedy}"])
        margin = 0.02 * np.ptp(self.metrics["supported_doses"])
        messages = [
            f"Some of this advice lies between {start:g} and {end:g}, where the experiment has no doses. "
            "The curve's shape there rests on the observational sample alone."
            for start, end in self.metrics["history_only_doses"]
            if support.inside(doses, [[start, end]], margin).any()
        ]
        return of_kind(ExtrapolationWarning, messages)

    def sensitivity(self, ends: np.ndarray, outcome_share: float, dose_share: float, alpha: float) -> Sensitivity:
        """Of the population's average effect between the doses `ends` (2,)."""
        scorer = self.require_held_out("sensitivity").scorer
        average = scorer.curves.average(self.reference, ends[None], True, self.population)
        estimate, lower, upper = map(float, np.ravel(scorer.curves.band(average, alpha)))
        gains = {each["left_out"]: each["outcome_share"] for each in self.metrics.get("known_strengths", [])}
        scale = bias_scale(scorer, weights := scorer.weights(average))
        known = pd.DataFrame(
            benchmarks(scorer, weights, gains), columns=["left_out", "outcome_share", "dose_share"]
        )
        known["bias"] = scale * strength(*known[["outcome_share", "dose_share"]].to_numpy(float).T)
        shares, limits = (outcome_share, dose_share), self.curves.encoder.effect_limits
        return Sensitivity(estimate, (lower, upper), scale, *shares, known, limits)

    @property
    def has_uncorrected(self) -> bool:
        """Whether the estimate is corrected, and the history has a curve of its own to show beside it."""
        return self.curves.grounded and self.metrics.get("assumption") != "surrogate"

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The metrics, and the tests that need the fits without each fold."""
        if (held := self.held_out) is None:
            return self.metrics
        return self.metrics | {
            "flat_curve_p_value": bands.flat_p_value(held.scorer, held.grid),
            "heterogeneity_p_value": groups.heterogeneity_p_value(held),
            "compared_doses": self.compared_doses.tolist(),
            "effect_by_quarter": groups.quarters(held, self.typical_units, self.compared_doses),
        }
