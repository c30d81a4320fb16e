"""Averages for other units than the population, or for other doses than one for all.

The unit curves are shrunk toward one effect, so their mean understates how a group differs. The score mends that:
its weights also balance what singles those units out, times b(a).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import hats, in_blocks
from learn_jax.curves.bands import Average, Curves, Units, asked, fingerprint, row_blocks
from learn_jax.curves.correction import Regression, fit_correction
from learn_jax.curves.parts import Parts
from learn_jax.learners import FOLDS, Index, membership_index, shrunk_index
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import Estimate, Pair, Rows, Samples, Scored, Variances
from learn_jax.treatment import ArmBasis, DoseBasis


class Modifiers(NamedTuple):
    """Values (n, j) along which the effect may differ."""

    asked: np.ndarray  #: of the units that are asked about
    history: np.ndarray
    experiment: np.ndarray


def _edges(x: np.ndarray, population: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(2, p): the least and the greatest of each covariate in `x`; or ∓∞, where a fair draw could end there too."""
    ends = np.stack([x.min(axis=0), x.max(axis=0)])
    chance = np.stack([weights @ (population >= ends[0]), weights @ (population <= ends[1])]) ** len(x)
    return np.where(chance < 0.05 / ends.size, ends, [[-np.inf], [np.inf]])


@stored("scorer", "curves samples weights")
@dataclass(frozen=True)
class Scorer:
    curves: Curves
    samples: Samples
    average_weights: np.ndarray  #: (n_e, grid) α_e of the population's average curve

    @property
    def basis(self) -> DoseBasis:
        return self.curves.surface.prior.basis

    def balanced(self, rows: Rows, modifiers: np.ndarray) -> np.ndarray:
        """(n, ·): the columns that every α_e balances, and then the `modifiers` (n, j) times b(a)."""
        return self.curves.surface.columns.balanced(*rows.at_own_doses()).with_modifiers(modifiers).columns()

    def variances(self, residuals: np.ndarray, count: int) -> Variances:
        """Of `count` such columns, for the experiment's `residuals`."""
        further = np.resize(self.basis.unshrunk * self.basis.sizes() ** 2, count - len(self.basis.unshrunk))
        scale = self.curves.surface.unseen * self.curves.link.factor
        return Variances.of_doses(self.basis, self.samples.experiment.sampling, residuals, further * scale**2)

    def weights(self, population: Units, ends: np.ndarray) -> Pair:
        """α_o and α_e (n, 1) of the `population`'s effect between the doses `ends` (2,)."""
        on_grid = hats(self.curves.encoder.encode_dose(ends), self.curves.surface.columns.treatment.grid)
        alpha = self.average_weights @ np.diff(on_grid, axis=0).T
        return self.samples.history_weights(alpha), alpha

    def refit(self, rows: Regression, used: np.ndarray) -> np.ndarray:
        """γ, from the `used` rows of the experiment alone."""
        return fit_correction(
            rows, self.curves.surface.prior, rows.of_history(self.samples.imputed.take(used))
        ).coefficients

    @cached_property
    def _experiment(self) -> tuple[Parts, np.ndarray]:
        parts = self.curves.surface.columns(*self.samples.experiment.at_own_doses(), self.samples.experiment.fold)
        return parts, self.curves.surface.mean(parts)

    def balancing(self, modifiers: Pair, totals: np.ndarray) -> tuple[Scored, Pair]:
        """The score's last two sums, where the `modifiers` of both samples have these `totals`; and its columns."""
        samples, mean = self.samples, self._experiment[1][:, 0]
        columns = self.balanced(samples.history, modifiers[0]), self.balanced(samples.experiment, modifiers[1])
        variances = self.variances(samples.imputed.values - mean, columns[1].shape[1])
        return samples.score(mean, columns, modifiers[1], variances, totals), columns

    def totals(self, x: np.ndarray, weights: np.ndarray, doses: np.ndarray, modifiers: np.ndarray) -> np.ndarray:
        """(k, m): of the columns that α_e balances, over the units `x` with `weights` (n,), at each dose."""
        total = 0
        for rows in row_blocks(x, doses):
            some = self.curves.surface.columns.balanced(*self.curves.encoded(x, doses, rows))
            total += some.with_modifiers(modifiers[rows]).total(weights[rows, None] * np.ones(doses.shape[1])).T
        return np.asarray(total)

    def weights_of(self, population: Units, units: Units, ends: np.ndarray) -> Pair:
        """`weights`, for the effect among any `units`."""
        modifiers = self.modifiers(population, units, ends[None])
        if modifiers.asked.shape[1] == 0:
            return self.weights(population, ends)
        totals = np.diff(self.totals(units.x, units.weights, ends[None], modifiers.asked))
        found, columns = self.balancing(modifiers[1:], totals)
        return self.samples.history_weights(found.weights, columns), found.weights

    def _scored(
        self, own: Estimate, units: Units, doses: np.ndarray, contrast: bool, modifiers: Modifiers
    ) -> Estimate:
        """The score, of which the curves' `own` answer is the first sum."""
        surface, (parts, mean) = self.curves.surface, self._experiment
        totals = self.totals(units.x, units.weights, doses, modifiers.asked) @ asked(doses, contrast)
        found = self.balancing(modifiers[1:], totals)[0]
        # As far as α_e stands for these units, the curves' errors cancel between the first two sums.
        cancelled = surface.errors_of_sum(parts, self.curves.link.slope(mean), -found.weights, False).shares
        added = found.estimate.set_apart(fingerprint(modifiers.experiment), "unbalanced")
        return own.plus(added).allowing_for(cancelled)

    def average(self, units: Units, doses: np.ndarray, contrast: bool, modifiers: Modifiers) -> Average:
        """`Curves.average`, with weights that also balance the `modifiers`."""
        average = self.curves.average(units, doses, contrast)
        if modifiers.asked.shape[1] == 0:
            return average
        bridged = self._scored(average.modelled.bridged, units, doses, contrast, modifiers)
        modelled = self.curves.shown.spanning(bridged, average.uncorrected)
        effect = np.clip(self.curves.scale * modelled.value, *self.curves.encoder.effect_limits)
        reported = effect if contrast else self.curves.decode(modelled.value)
        return Average(reported, modelled, contrast, average.uncorrected, singled_out=True)

    def reweighted(self, population: Units, units: Units, doses: np.ndarray, contrast: bool) -> Average:
        """`average`, with the `modifiers` of these units and doses."""
        return self.average(units, doses, contrast, self.modifiers(population, units, doses))

    def marks(self, population: Units, tables: Sequence[np.ndarray], index: list[np.ndarray]) -> list[np.ndarray]:
        """For the `tables` of `Modifiers`: an `index` (n, 1) of what singles units out, and who is in their range.

        A smooth index alone would blur a group with sharp edges, and lend it the effect of its neighbours.
        """
        split = self.curves.encoder.split
        low, high = _edges(split(tables[0])[0], split(population.x)[0], population.weights)
        inside = [((low <= split(x)[0]) & (split(x)[0] <= high)).all(axis=1) for x in tables]
        return [np.c_[own, rows & (own[:, 0] >= index[0].min())] for own, rows in zip(index, inside, strict=True)]

    def _as_numbers(self, doses: np.ndarray) -> list[np.ndarray]:
        """(n,) each: the columns of `doses` (n, m); or, of arms, who gets each of the commonest."""
        if not isinstance(self.basis, ArmBasis):
            return [*doses.T]
        commonest = [np.argsort(-np.bincount(own.astype(int)))[: tuning.MANY_ARMS] for own in doses.T]
        return [1.0 * (own == arm) for own, arms in zip(doses.T, commonest, strict=True) for arm in arms]

    def modifiers(self, population: Units, units: Units, doses: np.ndarray) -> Modifiers:
        """What singles out the `units`, unless they were sampled, and an index of what sets their `doses`.

        There are none for a fair draw from the `population`, with doses that the covariates do not predict.
        """
        split, featurize = self.curves.encoder.split, self.curves.surface.columns.stack.features.unit
        tables = units.x, self.samples.history.units, self.samples.experiment.units
        rows = np.random.default_rng(0).permutation(len(units.x))[: tuning.SUBSAMPLE]

        def as_sample(x: np.ndarray, weight: np.ndarray | None = None) -> Sample:
            return Sample(split(x)[0], np.zeros(len(x)), None, None, None, weight, levels=split(x)[1])

        def values(index: Index, x: np.ndarray) -> np.ndarray:
            return in_blocks(lambda block: index(featurize(split(x[block])[0]), split(x[block])[1]), len(x))

        # With under two units in each fold, an index cannot reach the two standard errors at which it counts.
        some = as_sample(units.x[rows], units.masses[rows] / units.masses[rows].mean())
        enough = len(rows) >= 2 * FOLDS
        found = [[x[:, :0] for x in tables]]
        if enough and units.sampling is None:
            index = membership_index(as_sample(population.x, population.weights), some, featurize)[0]
            found += [self.marks(population, tables, [values(index, x) for x in tables])] if index.factor else []
        for own in self._as_numbers(doses[rows]) if enough and len(doses) > 1 else ():
            if (
                np.ptp(own) > 0
                and (index := shrunk_index(some, featurize, (own - own.mean()) / own.std())[0]).factor
            ):
                found.append([values(index, x) for x in tables])
        return Modifiers(*map(np.hstack, zip(*found, strict=True)))
