"""One-number summaries of the covariates: the dose that a unit can expect, and its likely sample."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.grounding.features import PILOT_ROWS, DoseBasis, Features, Term, bumps, design
from learn_jax.grounding.links import IDENTITY
from learn_jax.grounding.regression import Target, at_levels, fit_members, level_effects, variance_curve
from learn_jax.sample import Sample

_TERMS: list[Term] = [(unit, "one") for unit in ("one", "linear", "square", "wiggle", "pair")]
#: Past these, the experiment has no overlap to balance with: its dose is explained, or its units are others.
MOST_EXPLAINED, LEAST_OVERLAP = 0.8, 0.25
# An index is balanced if it predicts held-out rows at the 1% level. Balancing one of noise only costs precision.
_SIGNIFICANT = 2.326
_FOLDS = 4

#: From encoded covariates (n, p) to their features.
Units = Callable[[np.ndarray], Features]


class Index(NamedTuple):
    """A cross-fitted regression on the covariates."""

    coefficients: np.ndarray  #: (columns, K)
    effects: np.ndarray  #: of the levels

    def __call__(self, unit: Features, levels: np.ndarray, turn: np.ndarray | None = None) -> np.ndarray:
        """(n, 1): the members' mean; or, given the rows' `Sample.turns`, the member that never saw each."""
        members = design(_TERMS, unit, unit) @ self.coefficients + at_levels(self.effects, levels)
        if turn is None:
            return members.mean(axis=1, keepdims=True)
        return np.take_along_axis(members, turn[:, None] % members.shape[1], 1)


def fit_index(sample: Sample, units: Units, values: np.ndarray, seed: int) -> tuple[Index, np.ndarray]:
    """The regression of `values` (n,) on the sample's covariates, and its held-out predictions."""
    unit = units(sample.covariates)
    target = Target(IDENTITY, values, sample.masses, sample.folds(_FOLDS, seed))
    coefficients = fit_members(_TERMS, lambda rows: ({k: v[rows] for k, v in unit.items()},) * 2, target)
    members = design(_TERMS, unit, unit) @ coefficients
    effects = level_effects(sample.levels, target.held_out(members), target)
    # A member's own mean leans away from the fold that it did not see, so the sample's stands in for it.
    held_out = target.held_out(members + at_levels(effects, sample.levels) - members.mean(axis=0)) + values.mean()
    return Index(coefficients, effects), held_out


class Choice(NamedTuple):
    """How the observational dose was chosen, and so its *surprise*: u = (z(a) − E[z | x]) / its deviation.

    z is the dose's normal score. A hidden cause of the dose shows along u, in proportion to the noise σ(a).
    """

    expected: Index
    deviation: np.ndarray
    log_variance: np.ndarray  #: of the outcome, as a polynomial in the dose's position

    def surprise(self, score: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """u, bounded so that nothing is extrapolated to doses that a unit would never get."""
        return 3 * np.tanh((score - expected) / self.deviation / 3)

    def __call__(self, unit: Features, levels: np.ndarray, basis: DoseBasis, doses: np.ndarray) -> Features:
        """Features (n, m, ·) of the surprise, each of mean about 0 over the observational sample."""
        surprise = self.surprise(basis.score(doses), self.expected(unit, levels))
        spread = np.exp(np.polyval(self.log_variance, basis.position(doses)) / 2)[..., None]
        typical = bumps(3 * np.tanh(stats.norm.ppf(np.linspace(0.005, 0.995, 100)) / 3), -3, 3, 5).mean(axis=0)
        return {
            "surprise": spread * surprise[..., None],
            "surprise_bumps": spread * (bumps(surprise, -3, 3, 5) - typical),
        }


def fit_choice(sample: Sample, units: Units, basis: DoseBasis, squares: np.ndarray, seed: int) -> Choice:
    """`squares` are the squared residuals of the sample's outcomes."""
    score = basis.score(sample.dose)
    expected, held_out = fit_index(sample, units, score, seed)
    log_variance = variance_curve(basis.position(sample.dose), squares)
    return Choice(expected, np.maximum(np.std(score - held_out), 0.1), log_variance)


class Balance(NamedTuple):
    """What the experiment's regression adjusts for in full, because chance alone did not set it."""

    propensity: Index  #: the experiment's expected dose
    shift: Index  #: what tells the experiment's units from the observational ones
    used: np.ndarray  #: (2,) bool, for each of those
    explained: np.ndarray  #: the share of the variance of the experiment's dose that `propensity` predicts
    overlap: np.ndarray  #: of the samples' covariates: 2 (1 − the area under the ROC curve of `shift`)

    def __call__(self, unit: Features, levels: np.ndarray, turn: np.ndarray | None) -> Features:
        result, none = {}, np.empty((len(levels), 0))
        if self.used[0]:
            result["propensity"] = self.propensity(unit, levels, turn)
        if self.used[1]:
            result["shift"] = self.shift(unit, levels[:, :0])
        return {"propensity": none, "shift": none} | result


def fit_balance(observational: Sample, experimental: Sample, units: Units, seed: int) -> Balance:
    """Both indices, from some of the observational rows."""
    score = stats.norm.ppf(stats.rankdata(experimental.dose) / (experimental.size + 1))
    score /= score.std()
    propensity, expected = fit_index(experimental, units, score, seed)
    correlation = _correlation(expected, score)

    # Which of many levels the experiment ran in cannot be balanced, so their codes are left out.
    second = experimental.take(experimental.spaced(PILOT_ROWS))
    first = observational.take(observational.spaced(4 * second.size))
    x, chosen = np.vstack([first.covariates, second.covariates]), np.arange(first.size + second.size) >= first.size
    cluster = np.concatenate(
        [2 * np.arange(s.size) + k if s.cluster is None else -1 - s.cluster for k, s in enumerate((first, second))]
    )
    both = Sample(
        x, chosen, None, None, None, np.r_[first.masses, second.masses], cluster, np.empty((len(x), 0), int)
    )
    shift, likeness = fit_index(both, units, (chosen - chosen.mean()) / chosen.std(), seed)
    area = stats.mannwhitneyu(likeness[chosen], likeness[~chosen], method="asymptotic").statistic
    overlap = min(1.0, 2 - 2 * area / first.size / second.size)

    used = [
        correlation * np.sqrt(experimental.independent_units) > _SIGNIFICANT and correlation**2 <= MOST_EXPLAINED,
        _correlation(likeness, chosen) * np.sqrt(both.independent_units) > _SIGNIFICANT
        and overlap >= LEAST_OVERLAP,
    ]
    return Balance(propensity, shift, np.array(used), np.asarray(correlation**2), np.asarray(overlap))


def _correlation(predicted: np.ndarray, values: np.ndarray) -> float:
    return max(0.0, float(np.corrcoef(predicted, values)[0, 1])) if np.ptp(predicted) > 1e-9 else 0.0
