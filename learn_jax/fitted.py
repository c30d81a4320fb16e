"""What a fit leaves, and what follows from it on first use."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from learn_jax.decisions import groups, support
from learn_jax.decisions.doses import Tailoring, tailor
from learn_jax.decisions.gains import JUDGED_UNITS, Aim
from learn_jax.diagnostics.sensitivity import Sensitivity, strength
from learn_jax.errors import InputError
from learn_jax.grounding.curves import Curves, GroundedCurves, Population
from learn_jax.grounding.evidence import Evidence
from learn_jax.grounding.held_out import HeldOut, hold_out

# Fits without a fold choose among this many doses.
_COARSE = 21


@dataclass(frozen=True)
class Fitted:
    """Everything that a fit leaves."""

    curves: Curves
    reference: np.ndarray  #: encoded covariates of observational units
    population: Population  #: how those were sampled
    history: np.ndarray  #: (members, epochs, fields of `Record`)
    weights: np.ndarray  #: of a sample of the observational rows
    dose_counts: np.ndarray  #: (3, bins + 1): edges in the user's units, then each sample's counts and a 0
    metrics: dict[str, Any]
    evidence: Evidence | None = None  #: ungrounded models have none, nor have those of earlier releases
    _tailorings: dict[Aim, Tailoring] = field(default_factory=dict, repr=False, compare=False)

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
        """The fits without each fold."""
        with threadpool_limits(1, "blas"):
            return hold_out(self.scored("This"), self.evidence, self.round_doses) if self.evidence else None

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

    def doubts_about(self, doses: np.ndarray) -> list[str]:
        """Warnings that go with advice to give these doses."""
        if self.evidence is None:
            unchecked = (
                "This model has no held-out rows, so it is its own judge, and may see gains that are not there."
            )
            return [f"{unchecked} {self._remedy}"]
        margin = 0.02 * np.ptp(self.metrics["supported_doses"])
        return [
            f"Some of this advice lies between {start:g} and {end:g}, where the experiment has no doses. "
            "The curve's shape there rests on the observational sample alone."
            for start, end in self.metrics["history_only_doses"]
            if support.inside(doses, [[start, end]], margin).any()
        ]

    def sensitivity(self, ends: np.ndarray, outcome_share: float, dose_share: float, alpha: float) -> Sensitivity:
        """Of the population's average effect between the doses `ends` (2,)."""
        if self.evidence is None or self.evidence.exposure is None:
            raise InputError(f"sensitivity needs scores that this model does not have. {self._remedy}")
        curves, x = self.scored("sensitivity"), self.reference
        estimate, lower, upper = map(
            float, np.ravel(curves.average_band(x, ends[None], alpha, True, self.population))
        )
        scale = curves.exposure(x, ends, self.population.weight, self.evidence.exposure)
        known = pd.DataFrame(self.metrics["known_strengths"], columns=["left_out", "outcome_share", "dose_share"])
        known["bias"] = scale * strength(*known[["outcome_share", "dose_share"]].to_numpy(float).T)
        shares = outcome_share, dose_share
        return Sensitivity(estimate, (lower, upper), scale, *shares, known, curves.encoder.effect_limits)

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
            "flat_curve_p_value": held.model.flat_p_value(self.reference, held.grid[None], self.population),
            "heterogeneity_p_value": groups.heterogeneity_p_value(held),
            "compared_doses": self.compared_doses.tolist(),
            "effect_by_quarter": groups.quarters(held, self.compared_doses),
        }
