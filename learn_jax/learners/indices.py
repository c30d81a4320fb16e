"""One-number summaries of the covariates, such as the dose that a unit can expect, or the sample that it is in."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import cluster_sums, in_blocks
from learn_jax.learners.levels import RandomEffects, fit_effects
from learn_jax.learners.links import IDENTITY
from learn_jax.learners.ridge import Ridge, Target, fit_ridge
from learn_jax.learners.terms import Features, Term
from learn_jax.sample import Sample, joined
from learn_jax.schema import stored

#: All features of a unit, without the dose.
OF_THE_UNIT: list[Term] = [(unit, "one") for unit in ("one", "linear", "square", "radial", "pair")]
#: Of a regression that only serves another. They are the same for every seed, and the members' mean is used.
FOLDS = 4
_NO_DOSE = {"one": np.ones((1, 1, 1))}

#: From encoded covariates (n, p) to their features.
Featurize = Callable[[np.ndarray], Features]


@stored("index", "ridge effects factor")
class Index(NamedTuple):
    """A regression on the covariates, with a random effect for each of many levels."""

    ridge: Ridge
    effects: RandomEffects
    factor: float = 1.0

    def __call__(self, unit: Features, levels: np.ndarray) -> np.ndarray:
        """(n, 1)."""
        members = self.ridge(unit, _NO_DOSE)[:, 0] + self.effects(levels)
        return self.factor * members.mean(axis=1, keepdims=True)


def fit_index(sample: Sample, featurize: Featurize, values: np.ndarray) -> tuple[Index, np.ndarray]:
    """The regression of `values` (n,) on the sample's covariates, and its held-out predictions."""
    x, target = sample.covariates, Target(IDENTITY, values, sample.masses, sample.folds(FOLDS, 0))
    ridge = fit_ridge(OF_THE_UNIT, lambda rows: ((unit := featurize(x[rows])), unit), target)
    members = in_blocks(lambda rows: ridge(featurize(x[rows]), _NO_DOSE)[:, 0], sample.size)
    effects = fit_effects(sample.levels, target.held_out(members), target)
    # A member's own mean leans away from the fold that it did not see, so the sample's stands in for it.
    members += effects(sample.levels)
    return Index(ridge, effects), target.held_out(members - members.mean(axis=0)) + values.mean()


def shrunk_index(sample: Sample, featurize: Featurize, values: np.ndarray) -> tuple[Index, np.ndarray]:
    """`fit_index`, shrunk by how well it predicts held-out rows: to balance an index of noise costs precision.

    The factor is the non-negative garrote (Breiman 1995), which rises from 0 at two standard errors.
    """
    index, held_out = fit_index(sample, featurize, values)
    products = sample.masses * (held_out - held_out.mean()) * (values - np.average(values, weights=sample.masses))
    products = cluster_sums(products, sample.cluster)
    squared_t = float(max(products.sum(), 0.0) ** 2 / (products @ products + 1e-300))
    return index._replace(factor=1 - 4 / max(squared_t, 4)), held_out


def membership_index(first: Sample, second: Sample, featurize: Featurize) -> tuple[Index, float]:
    """What tells two samples' units apart, from −1 for the `first` to 1 for the `second`; and their overlap.

    It is a monotone function of the ratio of their densities. The overlap is 2 (1 − the area under its ROC curve).
    """
    # Past four times the other's rows, more of one sample add little to a comparison.
    most = min(tuning.SUBSAMPLE, 4 * first.size, 4 * second.size)
    first, second = (each.take(each.spaced(most)) for each in (first, second))
    both, sign = joined(first, second), np.repeat([-1.0, 1.0], [first.size, second.size])
    weight = np.concatenate([each.masses / each.masses.sum() for each in (first, second)]) * both.size / 2
    codes = [np.arange(s.size) if s.cluster is None else s.cluster for s in (first, second)]
    cluster = np.r_[codes[0], codes[1] + (both.cluster is None) * (codes[0].max() + 1)]
    index, held_out = shrunk_index(both._replace(weight=weight, cluster=cluster, shared=None), featurize, sign)
    area = stats.rankdata(held_out)[sign > 0].mean() / first.size - (second.size + 1) / 2 / first.size
    return index, min(1.0, 2 - 2 * area)
