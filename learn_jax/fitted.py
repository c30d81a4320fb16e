"""What a fit leaves, and what follows from it on first use."""

import json
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from learn_jax.arrays import hats
from learn_jax.curves import Average, Band, Curves, HeldOut, Scorer, Units
from learn_jax.curves.bands import fingerprint
from learn_jax.decisions import bands, groups, targeting
from learn_jax.decisions.doses import Tailoring, tailor
from learn_jax.decisions.gains import JUDGED_UNITS, NO_GAIN, Aim
from learn_jax.diagnostics.sensitivity import Sensitivity, benchmarks, bias_scale, strength
from learn_jax.diagnostics.split import ThroughSteps
from learn_jax.effect import Asked, Effect, lift_of
from learn_jax.errors import InputError
from learn_jax.headline import Comparisons
from learn_jax.score import CLUSTER, EXPERIMENTAL, OBSERVATIONAL, Estimate
from learn_jax.storage import digest
from learn_jax.sums import Sums
from learn_jax.treatment import ArmSupport
from learn_jax.treatment.support import Support, inside
from learn_jax.warnings import ExtrapolationWarning, GainWarning, of_kind

# An average's covariance is formed for this many doses at a time.
MOST_JOINT_DOSES = 1000
_T = TypeVar("_T")


@dataclass(frozen=True)
class Fitted:
    """Everything that a fit leaves."""

    curves: Curves
    population: Units
    scorer: Scorer | None  #: ungrounded models have none, nor have those of format versions 1 and 2
    history: np.ndarray  #: of training: (members, epochs, fields of `Record`)
    weights: np.ndarray  #: of a sample of the observational rows
    dose_counts: np.ndarray  #: (3, bins + 1): edges in the user's units, then each sample's counts and a 0
    metrics: dict[str, Any]
    sums: Sums | None = None  #: they stand in for the `population`, in a model that was saved without its rows
    through_steps: ThroughSteps | None = None
    path: tuple[Estimate, ...] = ()  #: if the dose stays on: the average curve at each step before the outcome's
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def _once(self, key: Hashable, work: Callable[[], _T]) -> _T:
        """The summary, the report and the advice ask for some answers again and again."""
        if key not in self._known:
            self._known[key] = work()
        return self._known[key]

    @property
    def has_rows(self) -> bool:
        """False for a model that was saved with rows=False."""
        return len(self.population.x) > 0

    def without_rows(self) -> "Fitted":
        """All that predicts, the population's average curve, and the summary."""
        if not self.has_rows:
            return self
        curves, support = replace(self.curves, surface=self.curves.surface.without_rows()), self.support
        rows = max(self.metrics.get("population_rows", 0), self.metrics["rows"]["observational"]["rows_used"])
        rows += self.metrics["rows"]["experimental"]["rows_used"]
        covariates = [each.without_rare_names(rows) for each in curves.encoder.covariates]
        curves = replace(curves, encoder=replace(curves.encoder, covariates=covariates))
        sums = Sums.of(self.curves, self.population, np.r_[support.candidates(41), support.round_doses])
        drawn = self.history, self.weights[:0], self.dose_counts
        return Fitted(
            curves, Units(self.population.x[:0]), None, *drawn, self.summary, sums, self.through_steps, self.path
        )

    def require_rows(self, what: str, or_sums: bool = False) -> None:
        """Refuse `what`, if the model lacks the rows that it needs."""
        if not (self.has_rows or (or_sums and self.sums)):
            raise InputError(
                f"{what} needs rows of the tables, and this model was saved without them. Save it with rows=True, "
                "or train it with --rows, and then keep the file as you keep the data."
            )

    @cached_property
    def support(self) -> Support:
        if arms := self.curves.encoder.arms:
            return ArmSupport.of(arms.tried)
        return Support.from_summary(self.metrics, self.curves.encoder.whole_doses)

    @property
    def comparisons(self) -> Comparisons:
        return Comparisons(self.curves, partial(self.average, self.population))

    def headline(
        self, first: float | None = None, second: float | None = None, sign: int = 1
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Two doses, and the summary's keys that compare them. By default: common doses, or the best arm.

        Those who got no offer are at the lowest dose, and the offers show an effect only against that.
        """
        if arms := self.curves.encoder.arms:
            first = arms.listed[arms.listed != second][0] if first is None else first
        else:
            low, high = self.support.compared(with_lowest="instrument" in self.metrics)
            first, second = low if first is None else first, high if second is None else second
        return self._once(("headline", first, second, sign), partial(self._headline, first, second, sign))

    def _headline(self, first: float, second: float | None, sign: int) -> tuple[np.ndarray, dict[str, Any]]:
        ends, effect = self.comparisons.headline(first, second, sign)
        found = {"effect": effect} | (self.comparisons.of_arms(ends[0]) if self.curves.encoder.arms else {})
        if self.through_steps:
            found["rests_on"] = self.through_steps.rests_on(
                self.curves, self.average(self.population, ends[None], True), ends
            )
        return ends, found

    @property
    def compared_doses(self) -> np.ndarray:
        """Those of the default `headline`."""
        return self.headline()[0]

    @cached_property
    def typical_units(self) -> np.ndarray:
        """Some of the population, each as often as its weight asks."""
        count, shares = min(len(self.population.x), JUDGED_UNITS), np.cumsum(self.population.masses)
        return self.population.x[np.searchsorted(shares / shares[-1], (np.arange(count) + 0.5) / count)]

    @cached_property
    def held_out(self) -> HeldOut | None:
        """The fits without each fold, which are made on first use."""
        return HeldOut(self.scorer, self.support.round_doses) if self.scorer else None

    @property
    def _remedy(self) -> str:
        if not self.has_rows:
            return "Save it with rows=True."
        return "Fit again." if self.curves.grounded else "Fit again, with grounding=True."

    def require_held_out(self, what: str) -> HeldOut:
        """`held_out`, or the reason why there is none."""
        if self.held_out is None:
            raise InputError(f"{what} needs held-out scores, which this model does not have. {self._remedy}")
        return self.held_out

    def average(self, units: Units, doses: np.ndarray, contrast: bool = False) -> Average:
        """As in `Curves`, with the weights for these very units if the model has the rows for that."""
        if self.sums and units is self.population:
            return self.sums.average(self.curves, doses, contrast)
        if self.scorer is None:
            return self.curves.average(units, doses, contrast)
        return self.scorer.reweighted(self.population, units, doses, contrast)

    def history_alone(self, doses: np.ndarray) -> np.ndarray:
        """(m,): the population's average curve by the observational sample alone."""
        if self.sums:
            return np.interp(self.curves.encoder.encode_dose(doses), self.sums.doses, self.sums.alone)
        return self.population.weights @ self.curves.uncorrected().predict(self.population.x, doses[None])

    def effect(self, units: Units, pairs: np.ndarray, relative: bool = False) -> Effect:
        """Of the second of the `pairs` (n or 1, 2) of doses over the first."""
        average = self.average(units, pairs, contrast=not relative)
        alike = "" if average.singled_out else fingerprint(units.x)
        together = None if self.sums else self.metrics.get("fitted_together")
        roles, found = self.curves.encoder.roles, average.modelled.scaled(self.curves.scale)
        fit, outcome = together or digest(json.dumps(self.metrics), {}), f"{roles.outcome} {roles.study.horizon}"
        found = lift_of(self.curves, average) if relative else found
        if together:
            # Only the errors of rows are known to be the same in each outcome.
            unshown = found.shares.keys() - {OBSERVATIONAL, EXPERIMENTAL, CLUSTER}
            found = found.at_each_end(lambda own: own.set_apart(outcome, *unshown))
        asked = Asked(fit, not self.curves.grounded, relative, alike, outcome)
        if relative:
            return Effect(float(found.value[0]), found, asked, (self.curves.encoder.outcome_limits[0] - 1, np.inf))
        return Effect(float(average.reported[0]), found, asked, self.curves.encoder.effect_limits)

    def average_band(self, units: Units, doses: np.ndarray, alpha: float, simultaneous: bool = False) -> Band:
        """Arrays (m,), at `doses` (m,)."""
        if simultaneous and len(doses) > MOST_JOINT_DOSES:
            raise InputError(f"A simultaneous band takes up to {MOST_JOINT_DOSES:,} doses. Give fewer.")
        pieces = np.split(doses[None], range(MOST_JOINT_DOSES, len(doses), MOST_JOINT_DOSES), axis=1)
        return Band(
            *np.hstack([self.curves.band(self.average(units, each), alpha, simultaneous) for each in pieces])
        )

    def effect_path(self, ends: np.ndarray, alpha: float) -> pd.DataFrame:
        """Between the doses `ends` (2,). Its last line is the effect on the outcome."""
        if not self.path:
            raise InputError(
                "effect_path is for a dose that stays on. Fit again, and give the outcome's step as sustained."
            )
        treatment, encoder = self.curves.surface.columns.treatment, self.curves.encoder
        contrast = np.diff(hats(encoder.encode_dose(ends), treatment.grid), axis=0).T
        bands = [Band.of(each.times(contrast), alpha) for each in self.path]
        bands.append(self.curves.band(self.average(self.population, ends[None], True), alpha))
        frame = pd.DataFrame([each.figures for each in bands], pd.RangeIndex(1, len(bands) + 1, name="step"))
        return frame.assign(measured=frame.index <= len(encoder.roles.short_term)).reset_index()

    def tailoring(self, aim: Aim) -> Tailoring:
        """What each unit's own best dose does for the population."""
        if self.sums:
            grid = self.support.candidates()
            best = grid[aim.worth(self.average(self.population, grid[None]).reported, grid).argmax()]
            return Tailoring(float(best), np.array([best]), NO_GAIN)
        work = partial(tailor, self.curves, self.held_out, self.typical_units, self.support.candidates(), aim)
        return self._once(("tailoring", aim.sign, aim.rates.tobytes()), work)

    def held_out_at(self, ends: np.ndarray) -> HeldOut:
        """`held_out`, with these doses on its grid."""
        held = self.require_held_out("targeting_curve")
        return held if np.isin(ends, held.grid).all() else HeldOut(held.scorer, np.union1d(held.grid, ends))

    def targeting_curve(self, ends: np.ndarray, alpha: float) -> Band:
        """For the effect between the doses `ends` (2,)."""
        held = self.held_out_at(ends)
        everyone = self.curves.band(self.average(self.population, ends[None], contrast=True), alpha)
        return targeting.targeting_curve(held, self.typical_units, ends, everyone, alpha)

    def warnings_about(self, doses: np.ndarray) -> list[str]:
        """Warnings that go with advice to give these doses."""
        if self.scorer is None:
            unchecked = (
                "This model has no held-out rows, so it is its own judge, and may see gains that are not there."
            )
            return of_kind(GainWarning, [f"{unchecked} {self._remedy}"])
        messages = [
            f"Some of this advice lies between {start:g} and {end:g}, where the experiment has no doses. "
            "The curve's shape there rests on the observational sample alone."
            for start, end in self.support.history_only_doses
            if inside(doses, [[start, end]], 0.02 * np.ptp(self.support.supported_doses)).any()
        ]
        return of_kind(ExtrapolationWarning, messages)

    def sensitivity(
        self, units: Units, ends: np.ndarray, outcome_share: float, dose_share: float, alpha: float
    ) -> Sensitivity:
        """Of the `units`' average effect between the doses `ends` (2,)."""
        if not self.metrics.keys().isdisjoint(["bridge", "sustained"]):
            raise InputError(
                "sensitivity needs a bridge that this fit learned from the history's outcomes. Fit on the "
                "history, without sustained."
            )
        scorer, effect = self.require_held_out("sensitivity").scorer, self.effect(units, ends[None])
        gains = {each["left_out"]: each["outcome_share"] for each in self.metrics.get("known_strengths", [])}
        of_history, of_experiment = scorer.weights_of(self.population, units, ends)
        known = pd.DataFrame(
            benchmarks(scorer, of_experiment, gains), columns=["left_out", "outcome_share", "dose_share"]
        )
        scale, limits = bias_scale(scorer, of_history), self.curves.encoder.effect_limits
        known["bias"] = scale * strength(*known[["outcome_share", "dose_share"]].to_numpy(float).T)
        return Sensitivity(effect.estimate, effect.interval(alpha), scale, outcome_share, dose_share, known, limits)

    @property
    def has_uncorrected(self) -> bool:
        """Whether the estimate is corrected, and the history has a curve of its own to show beside it."""
        return self.curves.grounded and self.metrics["hidden_confounding_p_value"] is not None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The metrics, the `headline`, and the tests that need the fits without each fold."""
        found = self.metrics | (self.headline()[1] if self.has_rows else {})
        if (held := self.held_out) is None:
            return found
        return found | {
            "flat_curve_p_value": bands.flat_p_value(self.curves, self.population, held.grid),
            "heterogeneity_p_value": groups.heterogeneity_p_value(held),
            "compared_doses": self.curves.encoder.shown(self.compared_doses),
            "effect_by_quarter": groups.quarters(held, self.typical_units, self.compared_doses),
        }
