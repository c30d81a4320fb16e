"""The chance that something befalls a row, given all that is recorded of it: a cross-fitted logistic regression."""

from typing import NamedTuple

import numpy as np

from learn_jax.grounding.features import UnitBasis, fit_unit_basis
from learn_jax.grounding.links import Link
from learn_jax.grounding.regression import Target, at_levels, fit_members, in_blocks, level_effects
from learn_jax.grounding.terms import Both, Features, Term, design, evaluate
from learn_jax.sample import Sample

LOGIT = Link("logit")
FOLDS = 4  # These folds are the same for every seed, so that fits on one table share their outcomes.
_TERMS: list[Term] = [(unit, "one") for unit in ("one", "linear", "square", "radial", "pair")]
_OVER_TIME: list[Term] = [("one", "period"), ("leading", "trend")]
# So many strata have a column each. The smaller ones share the constant.
_MOST_STRATA = 50


def assigned(sample: Sample) -> np.ndarray:
    """(n, ·): the columns of an experiment's offer, and of its largest strata."""
    offer = np.empty((sample.size, 0)) if sample.offer is None else sample.offer
    if sample.stratum is None:
        return offer
    return np.c_[offer, sample.stratum[:, None] == np.argsort(-np.bincount(sample.stratum))[:_MOST_STRATA]]


def predictors(sample: Sample, seen: Sample) -> np.ndarray:
    """(n, ·): the dose, what the bridge has `seen` of the rows, and what they were `assigned`."""
    dose = (sample.dose - sample.dose.mean()) / (sample.dose.std() + 1e-9)
    return np.c_[dose, seen.covariates, assigned(sample)].astype(np.float32)


def _periods(count: int) -> Features:
    """(count, ·)."""
    trend = np.linspace(-1, 1, count)[:, None]
    return {"one": np.ones_like(trend), "period": np.eye(count) - 1 / count, "trend": trend}


class Chances(NamedTuple):
    """The regression, with a random effect for each of many levels."""

    terms: list[Term]
    basis: UnitBasis
    periods: int
    coefficients: np.ndarray  #: (columns, K)
    effects: np.ndarray

    def __call__(self, z: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(n, periods, K): each member's log odds."""
        periods = {name: each[None] for name, each in _periods(self.periods).items()}
        eta = evaluate(self.terms, self.coefficients, self.basis(z), periods)
        return eta + at_levels(self.effects, levels)[:, None]


def fit_chances(
    z: np.ndarray, sample: Sample, fold: np.ndarray, befell: np.ndarray, exposed: np.ndarray
) -> Chances:
    """`befell` (n, periods) marks when it did. A row counts by the share of each period that it was `exposed`."""
    (row, period), count, basis = np.nonzero(exposed), exposed.shape[1], fit_unit_basis(z)
    # A regression looks first at evenly spaced rows, which must not all be of one period.
    row, period = np.random.default_rng(0).permutation(np.c_[row, period]).T
    terms, periods = _TERMS + _OVER_TIME * (count > 1), _periods(count)
    target = Target(LOGIT, befell[row, period] * 1.0, sample.masses[row] * exposed[row, period], fold[row])

    def features(some: slice) -> Both:
        return basis(z[row[some]]), {name: each[period[some]] for name, each in periods.items()}

    coefficients = fit_members(terms, features, target)
    eta = target.held_out(in_blocks(lambda some: design(terms, *features(some)) @ coefficients, len(row)))
    return Chances(terms, basis, count, coefficients, level_effects(sample.levels[row], eta, target).members)
