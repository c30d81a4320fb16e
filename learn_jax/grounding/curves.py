"""Stage 6. Curves and intervals, for encoded units, in the user's units of dose and outcome.

    μ(x, a) = g⁻¹(offset(x, a) + h(x, a)ᵀγ),    θ(a) = the mean of μ(x, a) over the units

The free columns make the scores sum to zero along the dose, so that this mean is the debiased average.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import stats

from learn_jax.data.encoding import Encoder
from learn_jax.grounding.design import Design, Parts
from learn_jax.grounding.features import Term, hats, interpolate
from learn_jax.grounding.indices import MOST_EXPLAINED
from learn_jax.grounding.regression import cluster_sums
from learn_jax.grounding.scores import Estimate
from learn_jax.sample import Sample
from learn_jax.training.ensemble import Ensemble

# Pairs of a unit and a dose that are worked on at a time.
_BLOCK_PAIRS = 2**16
_TYPICAL_UNITS, _TYPICAL_RANK = 256, 6
# Outside the data, the curve may have this slope, in outcome deviations, or in η, for the whole range of doses.
_EXTRAPOLATION = 2.0
_DRAWS = 20_000


class Band(NamedTuple):
    """An estimate with its interval."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Population(NamedTuple):
    """How units were sampled from the population that an average is for. By default, each on its own."""

    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None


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


class Surface(NamedTuple):
    """The grounded curve, on the link's scale."""

    design: Design
    estimate: Estimate
    typical: np.ndarray  #: (grid, ·): a root of the covariance of the learners' error in a typical unit's curve

    def eta(self, parts: Parts) -> np.ndarray:
        """(n, m)."""
        return parts.offset + parts.times(self.estimate.coefficients[:, None])[..., 0]

    def member_errors(self, parts: Parts) -> np.ndarray:
        """(n, m, K): the jackknife of the learners' noise, over the folds."""
        places, coefficients = parts.places(), self.estimate.coefficients
        scale = (
            1 + coefficients[places["level", "one"]] + coefficients[places["level", "slope"]] * parts.dose["slope"]
        )
        members = scale * parts.levels[:, None] + coefficients[-1] * parts.interactions
        return (members - members.mean(axis=2, keepdims=True)) * np.sqrt(1 - 1 / members.shape[2])

    def unconfirmed(self, places: dict[Term, np.ndarray]) -> np.ndarray:
        """(k,): the change of γ that would give the curve the pilot's shape, past what the free columns can do."""
        own, coefficients = self.design.doses, self.estimate.coefficients
        change, smoothed = np.zeros(len(coefficients)), np.r_[places["one", "shape"], places["one", "fine"]]
        change[smoothed] = np.eye(len(smoothed))[0] - coefficients[smoothed]
        shape = interpolate(own.tried, own.grid, self.design.shapes).mean(axis=1, keepdims=True)
        change[places["one", "free"]] = -np.linalg.lstsq(own.free, np.c_[shape, own.fine] @ change[smoothed])[0]
        return change

    def untried_errors(self, doses: np.ndarray) -> np.ndarray:
        """(..., 5): confounding that the experiment cannot see grows with the distance from its doses."""
        own = self.design.doses
        inside, ends = np.clip(doses, *own.covered), np.linspace(own.grid[0], own.grid[-1], 5)
        place = np.searchsorted(own.tried, inside).clip(1, len(own.tried) - 1)
        gap = np.minimum(np.abs(inside - own.tried[place - 1]), np.abs(inside - own.tried[place]))
        size = interpolate(doses, own.grid, own.spread)[..., 0] * gap + _EXTRAPOLATION * np.abs(doses - inside)
        where = hats(doses, ends)
        return size[..., None] / np.ptp(ends) * where / np.linalg.norm(where, axis=-1, keepdims=True)

    def unidentified_errors(self, parts: Parts, doses: np.ndarray) -> np.ndarray:
        """(n, m, 0 or 1). If the covariates fix the experiment's dose, it cannot see selection along the surprise.

        Such selection moves a reading by up to its spread σ for each unit of surprise; all sizes count alike.
        """
        stack = self.design.stack
        if self.design.balance.explained <= MOST_EXPLAINED or stack.choice is None:
            return np.empty((*parts.offset.shape, 0))
        surprise = stack.choice.surprise(stack.doses.score(doses), parts.unit["expected"])
        return parts.dose["spread"] * surprise[..., None] / np.sqrt(3)


def fit_surface(design: Design, estimate: Estimate, observational: Sample) -> Surface:
    """Add the learners' typical error. It stands for their smoothing bias, which is about as large."""
    surface, some = Surface(design, estimate, np.empty(0)), observational.take(observational.spaced(_TYPICAL_UNITS))
    errors = surface.member_errors(design(some.covariates, some.levels, design.doses.grid[None]))
    sizes, directions = np.linalg.eigh(np.einsum("nik,njk->ij", errors, errors) / some.size)
    return surface._replace(typical=(directions * np.sqrt(np.maximum(sizes, 0.0)))[:, -_TYPICAL_RANK:])


def largest_errors(covariance: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Seeded draws of the largest error of a curve with this `covariance`, each dose in its own deviations."""
    deviations, rng = np.sqrt(np.diag(covariance).clip(0)) + 1e-150, np.random.default_rng(0)
    sizes, directions = np.linalg.eigh(covariance / deviations / deviations[:, None])
    root = (directions * np.sqrt(np.maximum(sizes, 0.0)))[:, sizes >= 1e-9 * sizes[-1]]
    draws = np.abs(rng.normal(size=(_DRAWS, root.shape[1])) @ root.T).max(axis=1)
    return draws if np.isinf(freedom) else draws / np.sqrt(rng.chisquare(freedom, _DRAWS) / freedom)


class _Block(NamedTuple):
    """Some units' curves, and how each source of error moves them, on the modelled scale."""

    estimate: np.ndarray  # (n, m), in the user's units
    mean: np.ndarray  # (n, m), grounded
    columns: np.ndarray  # (n, m, ·): d mean / dγ, times a root of γ's covariance
    shared: np.ndarray  # (n, m, ·): further sources, which all units share
    own: np.ndarray  # (n, m, ·): sources of each unit's own


@dataclass(frozen=True)
class GroundedCurves:
    """The `Curves` of a `Surface`."""

    encoder: Encoder
    ensemble: Ensemble
    surface: Surface
    grounded: bool
    corrected: bool = True

    def uncorrected(self) -> "GroundedCurves":
        return replace(self, corrected=False)

    def _split(self, x: np.ndarray, doses: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        size = 1024 * max(1, min(8, _BLOCK_PAIRS // 1024 // doses.shape[1]))
        for start in range(0, len(x), size):
            own = doses if len(doses) == 1 else doses[start : start + size]
            yield *self.encoder.split(x[start : start + size]), self.encoder.encode_dose(own)

    def _decode(self, modelled: np.ndarray) -> np.ndarray:
        return self.encoder.decode_outcome(self.surface.design.stack.link.standardized(modelled))

    def _estimate(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> np.ndarray:
        design = self.surface.design
        if not self.grounded:
            return self.encoder.decode_outcome(self.ensemble.predict(x, doses).mean(axis=-1, dtype=float))
        eta = (
            self.surface.eta(design(x, levels, doses))
            if self.corrected
            else design.stack(x, levels, doses).mean(-1)
        )
        return self._decode(design.stack.link.mean(eta))

    def predict(self, x: np.ndarray, doses: np.ndarray) -> np.ndarray:
        return np.concatenate([np.empty((0, doses.shape[1])), *(self._estimate(*b) for b in self._split(x, doses))])

    def _blocks(self, x: np.ndarray, doses: np.ndarray, contrast: bool) -> Iterator[_Block]:
        surface, link = self.surface, self.surface.design.stack.link
        for units, levels, own in self._split(x, doses):
            parts = surface.design(units, levels, own)
            mean = link.mean(surface.eta(parts))
            estimate = (
                self._decode(mean) if self.grounded and self.corrected else self._estimate(units, levels, own)
            )
            slope, typical = (
                link.slope(mean)[..., None],
                interpolate(own, surface.design.doses.grid, surface.typical),
            )
            errors = (
                surface.member_errors(parts),
                surface.untried_errors(own),
                surface.unidentified_errors(parts, own),
            )
            shared = np.concatenate([slope * each for each in errors], axis=2)
            columns = parts.times(surface.estimate.root)
            columns *= slope
            block = _Block(estimate, mean, columns, shared, slope * typical)
            yield _Block(*(np.diff(each, axis=1) for each in block)) if contrast else block

    def unit_band(self, x: np.ndarray, doses: np.ndarray, alpha: float, contrast: bool = False) -> Band:
        bands = [np.empty((3, 0, 1 if contrast else doses.shape[1]))]
        for estimate, mean, columns, shared, own in self._blocks(x, doses, contrast):
            sources = columns, shared, own
            variance = sum(np.einsum("nmj,nmj->nm", each, each) for each in sources)
            bands.append(
                np.stack(self._band(estimate, mean, np.asarray(variance), self._multiplier(alpha), contrast))
            )
        return Band(*np.concatenate(bands, axis=1))

    def average_band(
        self,
        x: np.ndarray,
        doses: np.ndarray,
        alpha: float,
        contrast: bool = False,
        sampled: Population | None = None,
    ) -> Band:
        estimate, mean, variance = self._average(x, doses, contrast, sampled, "nij,nij->i")
        return self._band(estimate, mean, variance, self._multiplier(alpha), contrast)

    def exposure(self, x: np.ndarray, ends: np.ndarray, weight: np.ndarray | None, exposure: np.ndarray) -> float:
        """σ ν of the average effect between the doses `ends` (2,), in the outcome's units."""
        blocks = self._with_root(np.eye(len(exposure)))._blocks(x, ends[None], True)
        contrast = np.average(np.concatenate([block.columns[:, 0] for block in blocks]), 0, weight)
        scale = self.encoder.outcome_scale / self.surface.design.stack.link.factor
        return float(scale * np.sqrt(max(contrast @ exposure @ contrast, 0.0)))

    def _with_root(self, root: np.ndarray) -> "GroundedCurves":
        return replace(self, surface=self.surface._replace(estimate=self.surface.estimate._replace(root=root)))

    def _joint(self, x: np.ndarray, doses: np.ndarray, sampled: Population | None) -> tuple[np.ndarray, ...]:
        """`_average`, with a covariance that allows for a shape that the experiment was too small to confirm."""
        surface = self.surface
        change = surface.unconfirmed(surface.design(*next(self._split(x[:1], doses))).places())
        wider = self._with_root(np.column_stack([surface.estimate.root, change]))
        return wider._average(x, doses, False, sampled, "nij,nkj->ik")

    def joint_band(self, x: np.ndarray, doses: np.ndarray, alpha: float, sampled: Population | None) -> Band:
        """As `average_band`, but the band holds the curve at all `doses` at once."""
        estimate, mean, covariance = self._joint(x, doses, sampled)
        multiplier = np.quantile(largest_errors(covariance, self.surface.estimate.freedom), 1 - alpha)
        return self._band(estimate, mean, np.diag(covariance), max(multiplier, self._multiplier(alpha)), False)

    def behind(self, x: np.ndarray, dose: float, others: np.ndarray, alpha: float, sampled: Population) -> Band:
        """The average outcome at each of `others` less that at `dose`, with a band that holds for all at once."""
        _, mean, covariance = self._joint(x, np.r_[dose, others][None], sampled)
        change = np.c_[-np.ones(len(others)), np.eye(len(others))] * (others != dose)[:, None]
        change *= self.encoder.outcome_scale / self.surface.design.stack.link.factor
        covariance = change @ covariance @ change.T
        multiplier = np.quantile(largest_errors(covariance, self.surface.estimate.freedom), 1 - alpha)
        half = multiplier * np.sqrt(np.diag(covariance).clip(0))
        return Band(change @ mean, change @ mean - half, change @ mean + half)

    def flat_p_value(self, x: np.ndarray, doses: np.ndarray, sampled: Population | None) -> float:
        """A test that the average curve is the same at all `doses`, by its largest distance from its own mean."""
        _, mean, covariance = self._average(x, doses, False, sampled, "nij,nkj->ik")
        centre = np.eye(len(mean)) - 1 / len(mean)
        covariance = centre @ covariance @ centre
        largest = np.abs(centre @ mean / np.sqrt(np.diag(covariance) + 1e-300)).max()
        draws = largest_errors(covariance, self.surface.estimate.freedom)
        return float((1 + (draws >= largest).sum()) / (1 + len(draws)))

    def _average(
        self, x: np.ndarray, doses: np.ndarray, contrast: bool, sampled: Population | None, product: str
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, the grounded mean, and the `product` of its sources of error: variance or covariance."""
        weight, cluster = sampled or Population()
        shares = np.full(len(x), 1 / len(x)) if weight is None else weight / weight.sum()
        totals, means, variance, start = [0.0] * 4, [], 0.0, 0

        def squared(sources: np.ndarray) -> np.ndarray:
            return np.einsum(product, sources, sources, optimize=True)

        for block in self._blocks(x, doses, contrast):
            part, start = shares[start : start + len(block.mean)], start + len(block.mean)
            totals = [total + np.tensordot(part, each, 1) for total, each in zip(totals, block, strict=False)]
            variance += squared(part[:, None, None] * block.own)
            means += [block.mean] * (sampled is not None)
        estimate, mean, columns, shared = map(np.asarray, totals)
        variance += squared(np.hstack([columns, shared])[None])
        if means:
            variance += squared(cluster_sums(shares[:, None] * (np.concatenate(means) - mean), cluster)[..., None])
        return estimate, mean, np.asarray(variance)

    def _multiplier(self, alpha: float) -> float:
        return stats.t.ppf(1 - alpha / 2, self.surface.estimate.freedom)

    def _band(
        self, estimate: np.ndarray, mean: np.ndarray, variance: np.ndarray, multiplier: float, contrast: bool
    ) -> Band:
        link = self.surface.design.stack.link
        half = multiplier * np.sqrt(variance)
        if contrast:
            scale = self.encoder.outcome_scale / link.factor
            lower, upper = (np.clip(scale * (mean + side * half), *self.encoder.effect_limits) for side in (-1, 1))
        else:
            lower, upper = (
                self._decode(link.mean(link(mean) + side * half / link.slope(mean))) for side in (-1, 1)
            )
        return Band(estimate, np.minimum(lower, estimate), np.maximum(upper, estimate))
