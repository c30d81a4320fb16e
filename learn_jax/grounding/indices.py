"""One-number summaries of the covariates: the dose that a unit can expect, and the sample that it is likely in."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.grounding.features import SUBSAMPLE, DoseBasis, fade, radial_basis
from learn_jax.grounding.links import IDENTITY
from learn_jax.grounding.regression import Target, at_levels, cluster_sums, fit_members, in_blocks, level_effects
from learn_jax.grounding.terms import Both, Features, Term, design, evaluate
from learn_jax.sample import Sample, joined

_TERMS: list[Term] = [(unit, "one") for unit in ("one", "linear", "square", "radial", "pair")]
_FOLDS = 4  # Only to judge an index: what is used is its members' mean.
#: An index leaves some of any dose unexplained. Where it explains this share, half of the rest may be its error.
MOSTLY_EXPLAINED = 0.8
# Dose residuals level off toward this many deviations, past which a normal sample has next to no rows.
_FURTHEST = 3.0
# The experiment's units end at the mean of so many of its least typical, so that one stray row does not decide.
_FEW_ROWS = 5

#: From encoded covariates (n, p) to their features.
Units = Callable[[np.ndarray], Features]


class Index(NamedTuple):
    """A regression on the covariates, with a random effect for each of many levels."""

    coefficients: np.ndarray  #: (columns, K)
    effects: np.ndarray  #: of the levels

    def __call__(self, unit: Features, levels: np.ndarray) -> np.ndarray:
        """(n, 1)."""
        means = [each.mean(axis=-1, keepdims=True) for each in (self.coefficients, self.effects)]
        one = {"one": np.ones((1, 1, 1))}
        return evaluate(_TERMS, means[0], unit, one)[:, 0] + at_levels(means[1], levels)

    def times(self, factor: float) -> "Index":
        """This index, scaled."""
        return Index(factor * self.coefficients, factor * self.effects)


def fit_index(sample: Sample, units: Units, values: np.ndarray) -> tuple[Index, np.ndarray]:
    """The regression of `values` (n,) on the sample's covariates, and its held-out predictions."""
    x, target = sample.covariates, Target(IDENTITY, values, sample.masses, sample.folds(_FOLDS, 0))

    def features(rows: slice) -> Both:
        return (unit := units(x[rows])), unit

    coefficients = fit_members(_TERMS, features, target)
    members = in_blocks(lambda rows: design(_TERMS, *features(rows)) @ coefficients, sample.size)
    effects = level_effects(sample.levels, target.held_out(members), target).members
    # A member's own mean leans away from the fold that it did not see, so the sample's stands in for it.
    members += at_levels(effects, sample.levels)
    return Index(coefficients, effects), target.held_out(members - members.mean(axis=0)) + values.mean()


def shrunk_index(sample: Sample, units: Units, values: np.ndarray) -> tuple[Index, np.ndarray]:
    """`fit_index`, shrunk by how well it predicts held-out rows: balancing an index of noise costs precision.

    The factor is the non-negative garrote (Breiman 1995), which rises from 0 at two standard errors.
    """
    index, held_out = fit_index(sample, units, values)
    products = sample.masses * (held_out - held_out.mean()) * (values - np.average(values, weights=sample.masses))
    products = cluster_sums(products, sample.cluster)
    squared_t = float(max(products.sum(), 0.0) ** 2 / (products @ products + 1e-300))
    return index.times(1 - 4 / max(squared_t, 4)), held_out


def membership_index(first: Sample, second: Sample, units: Units) -> tuple[Index, float]:
    """What tells two samples' units apart, from −1 for the `first` to 1 for the `second`; and their overlap.

    It is a monotone function of the ratio of their densities. The overlap is 2 (1 − the area under its ROC curve).
    """
    # Past four times the other's rows, more of one sample add little to a comparison.
    most = min(SUBSAMPLE, 4 * first.size, 4 * second.size)
    first, second = (each.take(each.spaced(most)) for each in (first, second))
    both, sign = joined(first, second), np.repeat([-1.0, 1.0], [first.size, second.size])
    weight = np.concatenate([each.masses / each.masses.sum() for each in (first, second)]) * both.size / 2
    codes = [np.arange(s.size) if s.cluster is None else s.cluster for s in (first, second)]
    cluster = np.r_[codes[0], codes[1] + (both.cluster is None) * (codes[0].max() + 1)]
    index, held_out = shrunk_index(both._replace(weight=weight, cluster=cluster, shared=None), units, sign)
    area = stats.rankdata(held_out)[sign > 0].mean() / first.size - (second.size + 1) / 2 / first.size
    return index, min(1.0, 2 - 2 * area)


class Imbalance(NamedTuple):
    """How the experiment's design differs from a plain lottery among the population."""

    propensity: Index  #: a unit's expected dose, as a normal score
    membership: Index  #: what tells the experiment's units from the population's
    least: float  #: the membership at which the experiment's own units end
    explained: float  #: the share of the variance of the experiment's dose that the covariates predict
    overlap: float  #: of the experiment's units and the population's

    def __call__(self, unit: Features, levels: np.ndarray) -> Features:
        """Also "absent": from 0 for a kind of unit that the experiment has, to 1 for one that it lacks."""
        membership = self.membership(unit, levels)
        return {
            "propensity": self.propensity(unit, levels),
            "membership": np.maximum(membership, self.least),
            "absent": (self.least - membership).clip(0, 1),
        }


def determined(explained: float) -> float:
    """From 0 to 1: how far the experiment's dose is to be taken as a function of the covariates."""
    return float(fade(1 - explained, 1 - MOSTLY_EXPLAINED, 6))


def fit_imbalance(population: Sample, experiment: Sample, units: Units) -> Imbalance:
    """Both indices."""
    some = experiment.take(experiment.spaced(5 * SUBSAMPLE))
    score = stats.norm.ppf(stats.rankdata(some.dose) / (some.size + 1))
    propensity, expected = shrunk_index(some, units, score / score.std())
    explained = max(0.0, float(np.corrcoef(expected, score)[0, 1])) ** 2 if np.ptp(expected) > 1e-9 else 0.0
    membership, overlap = membership_index(population, experiment, units)
    # A mean of the lowest few, so that no single row decides where the experiment ends.
    least = np.sort(membership(units(some.covariates), some.levels)[:, 0])[:_FEW_ROWS].mean()
    # Adjusting for an index that is the dose itself would leave only its errors to learn from.
    return Imbalance(propensity.times(1 - determined(explained)), membership, least, explained, overlap)


class DoseModel(NamedTuple):
    """How the history's dose was chosen, and so the dose residual u = (z(a) − E[z | x]) / its deviation.

    z is the dose's normal score. A hidden cause of the dose shows along u, in proportion to the noise σ(a): u is a
    control function (Wooldridge 2015).
    """

    expected: Index
    deviation: np.ndarray
    log_variance: np.ndarray  #: of the outcome, as a polynomial in the dose's position

    def residual(self, score: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """u, bounded so that nothing is extrapolated to doses that a unit would never get."""
        return _bounded((score - expected) / self.deviation)

    def __call__(self, unit: Features, levels: np.ndarray, basis: DoseBasis, doses: np.ndarray) -> Features:
        """Features (n, m, ·) of u, each of mean about 0 over the history."""
        residual = self.residual(basis.score(doses), self.expected(unit, levels))
        spread = np.exp(np.polyval(self.log_variance, basis.position(doses)) / 2)[..., None]
        radial = radial_basis(residual, -_FURTHEST, _FURTHEST, len(_MEAN_RADIAL)) - _MEAN_RADIAL
        return {"residual": spread * residual[..., None], "residual_radial": spread * radial}


def _bounded(residual: np.ndarray) -> np.ndarray:
    return _FURTHEST * np.tanh(residual / _FURTHEST)


# What the radial functions of u average to, for a normal u.
_NORMAL = _bounded(stats.norm.ppf(np.linspace(0.005, 0.995, 100)))
_MEAN_RADIAL = radial_basis(_NORMAL, -_FURTHEST, _FURTHEST, 5).mean(axis=0)


def fit_dose_model(sample: Sample, units: Units, basis: DoseBasis, log_variance: np.ndarray) -> DoseModel:
    """For outcomes of this `log_variance`."""
    score = basis.score(sample.dose)
    expected, held_out = fit_index(sample, units, score)
    # The floor keeps u finite where the covariates fix the dose.
    deviation = np.maximum(np.std(score - held_out), 0.1)
    return DoseModel(expected, deviation, log_variance)
