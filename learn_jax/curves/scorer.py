"""Averages for other units than the population, or for other doses than one for all.

The unit curves are shrunk toward one effect, so their mean understates how a group differs. The score mends that:
its weights also balance what singles those units out, times b(a).
"""

from dataclasses import dataclass
from functools import cached_property, partial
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
from learn_jax.score import Estimate, Pair, Rows, Samples, Variances
from learn_jax.treatment import DoseBasis


class Modifiers(NamedTuple):
    """Values (n, j) along which the effect may differ."""

    asked: np.ndarray  #: of the units that are asked about
    history: np.ndarray
    experiment: np.ndarray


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
        further = np.resize(self.basis.unshrunk, count - len(self.basis.unshrunk))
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

    def _scored(
        self, own: Estimate, units: Units, doses: np.ndarray, contrast: bool, modifiers: Modifiers
    ) -> Estimate:
        """The score, of which the curves' `own` answer is the first sum."""
        surface, samples, (parts, mean), totals = self.curves.surface, self.samples, self._experiment, 0
        for rows in row_blocks(units.x, doses):
            some = surface.columns.balanced(*self.curves.encoded(units.x, doses, rows)).with_modifiers(
                modifiers.asked[rows]
            )
            totals += some.total(units.weights[rows, None] * np.ones(doses.shape[1])).T @ asked(doses, contrast)
        columns = (
            self.balanced(samples.history, modifiers.history),
            self.balanced(samples.experiment, modifiers.experiment),
        )
        variances = self.variances(samples.imputed.values - mean[:, 0], columns[1].shape[1])
        found = samples.score(mean[:, 0], columns, modifiers.experiment, variances, np.asarray(totals))
        # As far as α_e stands for these units, the curves' errors cancel between the first two sums.
        cancelled = surface.errors_of_sum(parts, self.curves.link.slope(mean), -found.weights, False).shares
        added = found.estimate.set_apart(fingerprint(modifiers.experiment), "unbalanced")
        return own.plus(added).allowing_for(cancelled)

    def average(self, units: Units, doses: np.ndarray, contrast: bool, modifiers: Modifiers) -> Average:
        """`Curves.average`, with weights that also balance the `modifiers`."""
        average = self.curves.average(units, doses, contrast)
        if modifiers.asked.shape[1] == 0:
            return average
        modelled = self._scored(average.modelled, units, doses, contrast, modifiers)
        effect = np.clip(self.curves.scale * modelled.value, *self.curves.encoder.effect_limits)
        return Average(effect if contrast else self.curves.decode(modelled.value), modelled, contrast)

    def reweighted(self, population: Units, units: Units, doses: np.ndarray, contrast: bool) -> Average:
        """`average`, with the `modifiers` of these units and doses."""
        return self.average(units, doses, contrast, self.modifiers(population, units, doses))

    def modifiers(self, population: Units, units: Units, doses: np.ndarray) -> Modifiers:
        """Indices of what singles out the `units`, unless they were sampled, and of what sets their `doses`.

        There are none for a fair draw from the `population`, with doses that the covariates do not predict.
        """
        split, featurize = self.curves.encoder.split, self.curves.surface.columns.stack.features.unit
        rows, indices = np.random.default_rng(0).permutation(len(units.x))[: tuning.SUBSAMPLE], list[Index]()

        def as_sample(x: np.ndarray, weight: np.ndarray | None = None) -> Sample:
            return Sample(split(x)[0], np.zeros(len(x)), None, None, None, weight, levels=split(x)[1])

        # With under two units in each fold, an index cannot reach the two standard errors at which it counts.
        some, enough = as_sample(units.x[rows]), len(rows) >= 2 * FOLDS
        if enough and units.sampling is None:
            indices.append(membership_index(as_sample(population.x, population.weights), some, featurize)[0])
        for own in doses[rows].T if enough and len(doses) > 1 else ():
            if np.ptp(own) > 0:
                indices.append(shrunk_index(some, featurize, (own - own.mean()) / own.std())[0])

        def values(x: np.ndarray, block: slice) -> np.ndarray:
            covariates, levels = split(x[block])
            return np.hstack(
                [covariates[:, :0], *(each(featurize(covariates), levels) for each in indices if each.factor)]
            )

        tables = units.x, self.samples.history.units, self.samples.experiment.units
        return Modifiers(*(in_blocks(partial(values, each), len(each)) for each in tables))
