"""Curves and intervals, for encoded units, in the user's units of dose and outcome."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from learn_jax.data.encoder import Encoder
from learn_jax.grounding.design import Parts
from learn_jax.grounding.links import Link
from learn_jax.grounding.regression import blocks
from learn_jax.grounding.score import Estimate, population_mean
from learn_jax.grounding.surface import Surface
from learn_jax.threads import in_threads
from learn_jax.training.ensemble import Ensemble

# Pairs of a unit and a dose that are worked on at a time; twice as many where no errors are wanted.
_BLOCK_PAIRS = 2**16
# So many draws put a simultaneous band's 95% point within half a percent.
_DRAWS = 20_000


class Band(NamedTuple):
    """An estimate with its interval."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, estimate: np.ndarray, half: np.ndarray) -> "Band":
        """With an interval of this `half` width."""
        return cls(estimate, estimate - half, estimate + half)


class Population(NamedTuple):
    """How units were sampled from the population that an average is for. By default, each on its own."""

    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Population":
        """Only the given rows."""
        return Population(*(part if part is None else part[rows] for part in self))


class Curves(Protocol):
    """What a fitted model answers. `x` is (n, p), and `doses` is (n, m), or (1, m) if all units share them.

    Without grounding, the estimate is the network's own. Grounding is then a second opinion, fitted without the
    network, and an interval is the shortest that holds both the estimate and that opinion's interval.
    """

    @property
    def encoder(self) -> Encoder: ...

    @property
    def ensemble(self) -> Ensemble: ...

    @property
    def grounded(self) -> bool: ...

    def uncorrected(self) -> "Curves":
        """The curves that the observational sample gives alone."""

    def predict(self, x: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m)."""

    def unit_band(self, x: np.ndarray, doses: np.ndarray, alpha: float, contrast: bool = False) -> Band:
        """Arrays (n, m). With `contrast`, (n, 1): the outcome at the second dose less that at the first."""

    def average_band(
        self,
        x: np.ndarray,
        doses: np.ndarray,
        alpha: float,
        contrast: bool = False,
        sampled: Population | None = None,
    ) -> Band:
        """Arrays (m,), or (1,) with `contrast`: for these units, or the population they were `sampled` from."""


class Average(NamedTuple):
    """The mean of some units' curves, at q doses or for one effect."""

    reported: np.ndarray  #: (q,) in the user's units
    modelled: Estimate  #: of the grounded curves, on the modelled scale
    gradient: np.ndarray  #: (q, ·): its change with γ, and then with the coefficients of any modifiers
    contrast: bool


def largest_errors(estimate: Estimate) -> np.ndarray:
    """Seeded draws of the largest error among the estimates, each in its own standard errors."""
    deviations, rng, freedom = estimate.error + 1e-150, np.random.default_rng(0), estimate.freedom
    sizes, directions = np.linalg.eigh(estimate.covariance / deviations / deviations[:, None])
    root = (directions * np.sqrt(np.maximum(sizes, 0.0)))[:, sizes >= 1e-9 * sizes[-1]]
    draws = np.abs(rng.normal(size=(_DRAWS, root.shape[1])) @ root.T).max(axis=1)
    return draws if np.isinf(freedom) else draws / np.sqrt(rng.chisquare(freedom, _DRAWS) / freedom)


def joint_half_width(estimate: Estimate, alpha: float) -> np.ndarray:
    """(q,): of a band that holds all of the estimates at once."""
    return np.maximum(np.quantile(largest_errors(estimate), 1 - alpha) * estimate.error, estimate.half_width(alpha))


def _split(x: np.ndarray, doses: np.ndarray, pairs: int = _BLOCK_PAIRS) -> list[slice]:
    """Blocks of rows, each a multiple of those that a network takes."""
    return [*blocks(len(x), 1024 * max(1, min(8, pairs // 1024 // doses.shape[1])))]


def _filled(result: np.ndarray, function: Callable[[slice], np.ndarray], parts: list[slice]) -> np.ndarray:
    """`result` (..., n, m), with each block of rows from `function`. The cores do most on whole blocks."""
    # Once glibc has freed so large an array, it keeps the blocks' memory, which it would map anew for each.
    np.empty(30 * 2**20, np.uint8)
    with threadpool_limits(1, "blas") if len(parts) > 1 else nullcontext():
        in_threads(lambda rows: np.copyto(result[..., rows, :], function(rows)), parts)
    return result


class _Block(NamedTuple):
    """Some units' curves."""

    rows: slice
    parts: Parts
    reported: np.ndarray  # (n, m), in the user's units
    mean: np.ndarray  # (n, m), grounded, on the modelled scale
    slope: np.ndarray  # (n, m, 1) d mean / dη
    shared: np.ndarray  # (n, m, ·): how errors that all units share move the mean, but for the coefficients'
    own: np.ndarray  # (n, m, ·): how each unit's own errors do


@dataclass(frozen=True)
class GroundedCurves:
    """The `Curves` of a `Surface`."""

    encoder: Encoder
    ensemble: Ensemble
    surface: Surface
    grounded: bool
    corrected: bool = True

    @property
    def link(self) -> Link:
        return self.surface.design.stack.link

    @property
    def scale(self) -> float:
        """From a difference on the modelled scale to one in the outcome's units."""
        return self.encoder.outcome_scale / self.link.factor

    def uncorrected(self) -> "GroundedCurves":
        return replace(self, corrected=False)

    def decode(self, modelled: np.ndarray) -> np.ndarray:
        """Outcomes on the modelled scale, in the user's units."""
        return self.encoder.decode_outcome(self.link.standardized(self.link.clipped(modelled)))

    def _encoded(self, x: np.ndarray, doses: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These rows' covariates, levels and encoded doses."""
        return *self.encoder.split(x[rows]), self.encoder.encode_dose(doses if len(doses) == 1 else doses[rows])

    def _reported(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> np.ndarray:
        design = self.surface.design.pooled()
        if not self.grounded:
            return self.encoder.decode_outcome(self.ensemble.predict(x, doses).mean(axis=-1, dtype=float))
        if not self.corrected:
            return self.decode(self.link.mean(design.stack(x, levels, doses).mean(axis=-1)))
        return self.decode(self.surface.mean(design(x, levels, doses)))

    def predict(self, x: np.ndarray, doses: np.ndarray) -> np.ndarray:
        result, parts = np.empty((len(x), doses.shape[1])), _split(x, doses, 2 * _BLOCK_PAIRS)
        return _filled(result, lambda rows: self._reported(*self._encoded(x, doses, rows)), parts)

    def _block(self, x: np.ndarray, doses: np.ndarray, rows: slice) -> _Block:
        surface, (units, levels, own) = self.surface, self._encoded(x, doses, rows)
        mean = surface.mean(parts := surface.design(units, levels, own))
        reported = self.decode(mean) if self.grounded and self.corrected else self._reported(units, levels, own)
        slope = self.link.slope(mean)[..., None]
        shared, typical = surface.further_errors(parts, own), surface.own_errors(levels, own)
        return _Block(rows, parts, reported, mean, slope, slope * shared, slope * typical)

    def unit_band(self, x: np.ndarray, doses: np.ndarray, alpha: float, contrast: bool = False) -> Band:
        def band(rows: slice) -> np.ndarray:
            block = self._block(x, doses, rows)
            estimated = self.surface.coefficient_errors(block.parts, block.slope)
            values = block.reported, block.mean, estimated, block.shared, block.own
            reported, mean, *errors = (np.diff(each, axis=1) for each in values) if contrast else values
            deviation = np.sqrt(sum(np.einsum("nmj,nmj->nm", each, each) for each in errors))
            half = stats.t.isf(alpha / 2, self.surface.freedom) * deviation
            return np.stack(self._band(reported, mean, half, contrast))

        return Band(*_filled(np.empty((3, len(x), 1 if contrast else doses.shape[1])), band, _split(x, doses)))

    def average(
        self,
        x: np.ndarray,
        doses: np.ndarray,
        contrast: bool = False,
        sampled: Population | None = None,
        modifiers: np.ndarray | None = None,
    ) -> Average:
        """As `average_band`. The gradient also covers `Parts.with_modifiers`, for the `modifiers` (n, j)."""
        surface, (weight, cluster) = self.surface, sampled or Population()
        shares = np.full(len(x), 1 / len(x)) if weight is None else weight / weight.sum()
        sums, means, own = [0.0] * 4, [], np.zeros(())

        def asked(values: np.ndarray, axis: int = 0) -> np.ndarray:
            # Sums at two equal doses may be rounded differently.
            return np.diff(values, axis=axis) * np.ptp(doses, axis=1).any() if contrast else values

        for block in (self._block(x, doses, rows) for rows in _split(x, doses)):
            part, parts = shares[block.rows, None], block.parts
            wider = parts if modifiers is None else parts.with_modifiers(modifiers[block.rows])
            found = part[:, 0] @ block.reported, np.tensordot(part[:, 0], block.shared, 1)
            totals = wider.total(part * block.slope[..., 0]), parts.total(part * np.ones_like(block.mean))
            sums = [before + asked(new) for before, new in zip(sums, found + totals, strict=True)]
            errors = asked(part[..., None] * block.own, 1)
            own = own + np.tensordot(errors, errors, ((0, 2), (0, 2)))
            means.append(asked(block.mean, 1))
        reported, shared, gradient, columns = map(np.asarray, sums)
        on_link, mean = gradient[:, : columns.shape[1]], population_mean(np.concatenate(means), shares, cluster)
        errors = np.hstack([on_link @ surface.root[0] + columns @ surface.root[1], shared])
        covariance = errors @ errors.T + own + (0 if sampled is None else mean.covariance)
        return Average(reported, Estimate(mean.value, covariance, surface.freedom), gradient, contrast)

    def band(self, average: Average, alpha: float, simultaneous: bool = False) -> Band:
        """Dose by dose or, if `simultaneous`, for all doses at once."""
        modelled = average.modelled
        half = joint_half_width(modelled, alpha) if simultaneous else modelled.half_width(alpha)
        return self._band(average.reported, modelled.value, half, average.contrast)

    def average_band(
        self,
        x: np.ndarray,
        doses: np.ndarray,
        alpha: float,
        contrast: bool = False,
        sampled: Population | None = None,
    ) -> Band:
        return self.band(self.average(x, doses, contrast, sampled), alpha)

    def _band(self, reported: np.ndarray, mean: np.ndarray, half: np.ndarray, contrast: bool) -> Band:
        """`mean` and `half` are on the modelled scale. A level's interval is even on the link's scale."""
        link, limits = self.link, self.encoder.effect_limits
        if contrast:
            lower, upper = (np.clip(self.scale * (mean + side * half), *limits) for side in (-1, 1))
        else:
            lower, upper = (self.decode(link.mean(link(mean) + side * half / link.slope(mean))) for side in (-1, 1))
        return Band(reported, np.minimum(lower, reported), np.maximum(upper, reported))
