"""The chance that something befalls a row, given all that is recorded of it: a cross-fitted logistic regression."""

from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import in_blocks
from learn_jax.learners.features import UnitFeatures, fit_unit_features
from learn_jax.learners.indices import OF_THE_UNIT
from learn_jax.learners.levels import RandomEffects, fit_effects
from learn_jax.learners.links import Link
from learn_jax.learners.ridge import Ridge, Target, fit_ridge
from learn_jax.learners.terms import Both, Features, columns_of
from learn_jax.sample import Sample
from learn_jax.treatment import dose_columns

LOGIT = Link("logit")


def assigned(sample: Sample) -> np.ndarray:
    """(n, ·): the columns of an experiment's offer, and of its largest strata. Smaller ones share the constant."""
    offer = np.empty((sample.size, 0)) if sample.offer is None else sample.offer
    if sample.stratum is None:
        return offer
    return np.c_[offer, sample.stratum[:, None] == np.argsort(-np.bincount(sample.stratum))[: 2 * tuning.LEADING]]


def predictors(sample: Sample, seen: Sample) -> np.ndarray:
    """(n, ·): the dose, what the bridge has `seen` of the rows, and what they were `assigned`."""
    return np.c_[dose_columns(sample.dose), seen.covariates, assigned(sample)].astype(np.float32)


class Chances(NamedTuple):
    """The regression, with a random effect for each of many levels."""

    units: UnitFeatures
    periods: Features  #: (periods, ·)
    ridge: Ridge
    effects: RandomEffects

    def __call__(self, z: np.ndarray, levels: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """(n, periods): the log odds, by the member that never saw each row's `fold`."""
        eta = self.ridge(self.units(z), {name: each[None] for name, each in self.periods.items()})
        return (eta + self.effects(levels)[:, None])[np.arange(len(z)), :, fold]


def fit_chances(
    z: np.ndarray, sample: Sample, fold: np.ndarray, befell: np.ndarray, exposed: np.ndarray
) -> Chances:
    """`befell` (n, periods) marks when it did. A row counts by the share of each period that it was `exposed`."""
    count, units = exposed.shape[1], fit_unit_features(z)
    trend = np.linspace(-1, 1, count)[:, None]
    periods = {"one": np.ones_like(trend), "period": np.eye(count) - 1 / count, "trend": trend}
    terms = OF_THE_UNIT + [("one", "period"), ("leading", "trend")] * (count > 1)
    # A regression looks first at evenly spaced rows, which must not all be of one period.
    row, period = np.random.default_rng(0).permutation(np.argwhere(exposed)).T
    target = Target(LOGIT, befell[row, period] * 1.0, sample.masses[row] * exposed[row, period], fold[row])

    def features(some: slice | np.ndarray) -> Both:
        return units(z[row[some]]), {name: each[period[some]] for name, each in periods.items()}

    ridge = fit_ridge(terms, features, target)
    eta = target.held_out(in_blocks(lambda some: columns_of(terms, *features(some)) @ ridge.coefficients, len(row)))
    return Chances(units, periods, ridge, fit_effects(sample.levels[row], eta, target))
