"""Curves, averages and their intervals, for encoded units, in the user's units of dose and outcome."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.arrays import blocks, root_of
from learn_jax.curves.parts import Parts
from learn_jax.curves.population import sampling_errors
from learn_jax.curves.surface import Surface, own_errors
from learn_jax.curves.uncorrected import Uncorrected
from learn_jax.data.encoder import Encoder
from learn_jax.learners import Link
from learn_jax.schema import stored
from learn_jax.score import MOST_UNITS, Estimate, Sampling, Shares, Shown, at_share
from learn_jax.storage import digest
from learn_jax.threads import side_by_side
from learn_jax.training.ensemble import Ensemble


class Band(NamedTuple):
    """An estimate with its interval."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, found: Estimate, alpha: float, jointly: bool = False) -> "Band":
        """As in `Estimate.interval`."""
        return cls(found.value, *found.interval(alpha, jointly))

    @property
    def figures(self) -> dict[str, float]:
        """Of one estimate, for the summary."""
        return {name: float(np.ravel(value)[0]) for name, value in self._asdict().items()}

    def no_narrower_than(self, other: "Band") -> "Band":
        """Reaching at least as far from its estimate, on each side, as the `other` does from its own."""
        lower, upper = (self.estimate + end - other.estimate for end in other[1:])
        return Band(self.estimate, np.minimum(self.lower, lower), np.maximum(self.upper, upper))


@stored("units", "x sampling everyone weight share")
@dataclass(frozen=True)
class Units:
    """Those that an average is for."""

    x: np.ndarray  #: encoded
    sampling: Sampling | None = None  #: if they stand for a population: how they were drawn from it
    everyone: bool = False  #: whether that is the population that the curves are centred on
    weight: np.ndarray | None = None  #: (n,) the sample weights that the user's table of them holds
    share: float = 1.0  #: of the history's independent units, if their weights make them stand for all of those

    @property
    def masses(self) -> np.ndarray:
        if self.sampling:
            return self.sampling.masses
        return np.ones(len(self.x)) if self.weight is None else self.weight

    @cached_property
    def weights(self) -> np.ndarray:
        """(n,), which add up to 1."""
        return self.masses / self.masses.sum()

    def take(self, rows: np.ndarray) -> "Units":
        """A group of them."""
        return Units(self.x[rows], self.sampling and self.sampling.take(rows), weight=self.masses[rows])


class Average(NamedTuple):
    """The mean of some units' curves, at q doses or for one effect."""

    reported: np.ndarray  #: (q,) in the user's units
    modelled: Estimate  #: of the grounded curves, on the link's modelled scale
    contrast: bool
    uncorrected: np.ndarray = np.zeros(1)  #: the history's own answer on that scale, if the range needs it
    singled_out: bool = False  #: whether the covariates tell these units, or their doses, from the population's


def asked(doses: np.ndarray, contrast: bool) -> np.ndarray:
    """(m, q): from a curve at the `doses` (n or 1, m) to what is asked of it. No change of dose has no effect."""
    return np.array([[-1.0], [1.0]]) * np.ptp(doses, axis=1).any() if contrast else np.eye(doses.shape[1])


def fingerprint(table: np.ndarray) -> str:
    """It names errors that belong to these very units, so that other questions do not share them."""
    return digest("", {"": table})[:8]


def row_blocks(x: np.ndarray, doses: np.ndarray) -> list[slice]:
    """Of about 2¹⁶ pairs of a unit and a dose, each a multiple of the rows that a network takes."""
    return [*blocks(len(x), 1024 * int(np.clip(64 // doses.shape[1], 1, 8)))]


def _filled(result: np.ndarray, function: Callable[[slice], np.ndarray], parts: list[slice]) -> np.ndarray:
    """`result` (..., n, m), with each block of rows from `function`."""
    for rows, own in zip(parts, side_by_side(function, parts), strict=True):
        result[..., rows, :] = own
    return result


@stored("curves", "encoder surface network corrected shown of_history")
@dataclass(frozen=True)
class Curves:
    """What a fitted model answers. `x` is (n, p), and `doses` is (n, m), or (1, m) if all units share them.

    Without grounding, the estimate is the `network`'s own. The surface is then a second opinion, and an interval is
    the shortest that holds both the estimate and that opinion's interval.
    """

    encoder: Encoder
    surface: Surface
    network: Ensemble | None = None
    corrected: bool = True
    shown: Shown = field(default_factory=Shown)
    of_history: Uncorrected | None = None  #: if the steps may show only a share of the hidden cause

    @property
    def grounded(self) -> bool:
        return self.network is None

    @property
    def link(self) -> Link:
        return self.surface.columns.stack.link

    @property
    def scale(self) -> float:
        """From a difference on the modelled scale to one in the outcome's units."""
        return self.encoder.outcome_scale / self.link.factor

    def uncorrected(self) -> "Curves":
        """The curves that the observational sample gives alone. They only `predict`."""
        return replace(self, corrected=False)

    def decode(self, modelled: np.ndarray) -> np.ndarray:
        """Outcomes on the modelled scale, in the user's units."""
        return self.encoder.decode_outcome(self.link.standardized(self.link.clipped(modelled)))

    def encoded(
        self, x: np.ndarray, doses: np.ndarray, rows: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These rows' covariates, levels and encoded doses."""
        return *self.encoder.split(x[rows]), self.encoder.encode_dose(doses if len(doses) == 1 else doses[rows])

    def _means(self, parts: Parts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(n, m) each: μ; the history's own curves, if they are needed, or else μ again; and the estimate."""
        mean = self.surface.mean(parts)
        if not (self.shown.in_part and self.of_history):
            return mean, mean, self.decode(mean)
        uncorrected = self.of_history(self.surface.columns, parts, mean[..., None]).mean(axis=2)
        # There and back through the link keeps a chance off 0 and 1.
        likely = self.link.mean(self.link(at_share(self.shown.likely, mean, uncorrected)))
        return mean, uncorrected, self.decode(likely)

    def _reported(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> np.ndarray:
        columns = self.surface.columns
        if self.network:
            return self.encoder.decode_outcome(self.network.predict(x, doses).mean(axis=-1, dtype=float))
        if not self.corrected:
            members = columns.stack(columns.stack.features(x, levels, doses))
            return self.decode(self.link.mean(members.mean(axis=-1)))
        return self._means(columns(x, levels, doses))[2]

    def predict(self, x: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m)."""
        result = np.empty((len(x), doses.shape[1]))
        return _filled(result, lambda rows: self._reported(*self.encoded(x, doses, rows)), row_blocks(x, doses))

    def at(self, x: np.ndarray, doses: np.ndarray, rows: slice) -> tuple[Parts, np.ndarray, np.ndarray, np.ndarray]:
        """Some units' parts, and their `_means`. Without grounding, the estimate is the network's."""
        mean, uncorrected, estimate = self._means(
            parts := self.surface.columns(*(own := self.encoded(x, doses, rows)))
        )
        return parts, mean, uncorrected, self._reported(*own) if self.network else estimate

    def _own_errors(self, parts: Parts) -> np.ndarray:
        return own_errors(self.surface.columns, parts, self.surface.typical)

    def _errors_of_sum(self, units: Units, rows: slice, parts: Parts, mean: np.ndarray, centred: bool) -> Estimate:
        """Of some `rows`' part in the average. Each unit's own errors average out, but for a few units."""
        weights, slope = units.weights[rows, None] + 0 * mean, self.link.slope(mean)
        shared = self.surface.errors_of_sum(parts, slope, weights, centred)
        if centred:
            return shared
        own = ((weights * slope)[..., None] * self._own_errors(parts)).swapaxes(1, 2).reshape(-1, mean.shape[1])
        own = root_of(own.T @ own).T if len(own) > MOST_UNITS else own
        return shared.allowing_for({f"smoothing, {fingerprint(units.x[rows])}": own})

    def _of_sampling(self, units: Units, values: np.ndarray) -> Shares:
        """How the draw of the `units` moves the mean of their `values` (n, q)."""
        if units.sampling and units.share < 1:
            unit = self.surface.columns.stack.features.unit(self.encoder.split(units.x)[0])
            values = sampling_errors(values, unit, units.sampling, units.share)
        return units.sampling.mean(values).shares if units.sampling else {}

    def unit_band(self, x: np.ndarray, doses: np.ndarray, alpha: float, contrast: bool = False) -> Band:
        """Arrays (n, m). With `contrast`, (n, 1): the outcome at the second dose less that at the first."""

        def band(rows: slice) -> np.ndarray:
            parts, mean, uncorrected, reported = self.at(x, doses, rows)
            slope = self.link.slope(mean)[..., None]
            values = (
                reported,
                mean,
                uncorrected,
                *self.surface.shared_errors(parts, slope),
                slope * self._own_errors(parts),
            )
            reported, mean, uncorrected, *errors = (
                (np.diff(each, axis=1) for each in values) if contrast else values
            )
            deviation = np.sqrt(sum(np.einsum("nmj,nmj->nm", each, each) for each in errors))
            half = stats.t.isf(alpha / 2, self.surface.freedom) * deviation
            return np.stack(self._spanning(reported, mean, uncorrected, half, contrast))

        return Band(*_filled(np.empty((3, len(x), 1 if contrast else doses.shape[1])), band, row_blocks(x, doses)))

    def average(self, units: Units, doses: np.ndarray, contrast: bool = False) -> Average:
        """At each dose or, with `contrast`, at the second less at the first."""
        question, errors, answers = asked(doses, contrast), list[Estimate](), []
        # Only then is the answer the average curve itself, in which all that sets units apart cancels.
        centred = units.everyone and len(doses) == 1

        def of_block(rows: slice) -> tuple[Estimate, np.ndarray]:
            parts, *means = self.at(units.x, doses, rows)
            own = self._errors_of_sum(units, rows, parts, means[0], centred)
            return own.times(question), np.stack(means) @ question

        for own, answer in side_by_side(of_block, row_blocks(units.x, doses)):
            errors = [reduce(Estimate.plus, errors, own)]
            answers.append(answer)
        of_units = np.concatenate(answers, axis=1)
        bridged, uncorrected, reported = units.weights @ of_units
        found = errors[0].allowing_for(self._of_sampling(units, of_units[0]))
        found = self.shown.spanning(found._replace(value=bridged), uncorrected)
        limits = self.encoder.effect_limits if contrast else self.encoder.outcome_limits
        return Average(np.clip(reported, *limits), found, contrast, uncorrected)

    def band(self, average: Average, alpha: float, simultaneous: bool = False) -> Band:
        """Arrays (q,): dose by dose or, if `simultaneous`, for all doses at once."""
        found = average.modelled.bridged
        half = found.joint_half_width(alpha) if simultaneous else found.half_width(alpha)
        return self._spanning(average.reported, found.value, average.uncorrected, half, average.contrast)

    def own_effect(self, x: np.ndarray, pairs: np.ndarray, alpha: float) -> Band:
        """Plain numbers: the mean of the units' curves at the second of their `pairs` of doses, less the first."""
        return Band(*np.ravel(self.band(self.average(Units(x), pairs, contrast=True), alpha)))

    def _spanning(
        self, reported: np.ndarray, mean: np.ndarray, uncorrected: np.ndarray, half: np.ndarray, contrast: bool
    ) -> Band:
        """The bridge's own `_band`, stretched to hold the same around the curve at the least share."""
        if not self.shown.in_part:
            return self._band(reported, mean, half, contrast)
        means = mean, at_share(self.shown.least, mean, uncorrected)
        near, far = (self.scale * each if contrast else self.decode(each) for each in means)
        own = np.stack(self._band(near, mean, half, contrast)[1:])
        limits = self.encoder.effect_limits if contrast else self.decode(np.array([-np.inf, np.inf]))
        lower, upper = np.clip(far + self.shown.least_noise * (own - near), *limits)
        return Band(reported, np.min([own[0], lower, reported], axis=0), np.max([own[1], upper, reported], axis=0))

    def _band(self, reported: np.ndarray, mean: np.ndarray, half: np.ndarray, contrast: bool) -> Band:
        """`mean` and `half` are on the modelled scale. A level's interval is even on the link's scale."""
        link, limits = self.link, self.encoder.effect_limits
        if contrast:
            lower, upper = (np.clip(self.scale * (mean + side * half), *limits) for side in (-1, 1))
        else:
            # Next to the edge of the outcome's range, that scale would stretch an interval over all of it.
            ends = (link.mean(link(mean) + side * half / link.slope(mean)) for side in (-1, 1))
            most = self.surface.stretch * (half + 1e-300)
            lower, upper = (self.decode(np.clip(end, mean - most, mean + most)) for end in ends)
        return Band(reported, np.minimum(lower, reported), np.maximum(upper, reported))
