"""A constant gap between the samples' short-term outcomes, as when the experiment ran in a better year.

    E_e[S | x, a] − E_o[S | x, a] = drift + confounding(x, a)

Confounding averages out over the history only if the hidden cause adds to S, whatever the dose. But those who got
just the dose that their covariates foretell have a middling hidden cause, however it acts. So drift is read off at
their doses. That leaves a little of a skewed cause, so the distance between the two readings counts as error.
Where many got one dose, such as none, the middling ones may have been chosen by a rule of their own (Cragg 1971).
Arms have no middle. But the cause acts least where the steps vary least, so the other reading leans on that arm.
In both cases neither reading is the safer, and drift is read halfway between them.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import FLAT, cluster_sums, in_blocks
from learn_jax.bridge.history import History
from learn_jax.bridge.steps import Steps
from learn_jax.sample import Sample
from learn_jax.score import OBSERVATIONAL, Estimate, Sampling, balancer
from learn_jax.treatment import are_arms, fit_dose_basis


class Drift(NamedTuple):
    """What is taken off the experiment's short-term outcomes, to put them in the history's time."""

    size: Estimate  #: (d,)
    masses: np.ndarray  #: (d,) the value at which both samples have a mass, as spending has at 0; or NaN
    left_in: np.ndarray | float = 0.0  #: (d,) the rest of the gap, which may be drift too

    def off(self, steps: Steps) -> Steps:
        """The `steps` without it."""
        return steps.less(self.size.value, self.masses)


class Gap(NamedTuple):
    """In each standardized short-term column."""

    drift: Estimate  #: (d,)
    plain: np.ndarray  #: (d,) its mean over the history's own doses
    masses: np.ndarray  #: as in `Drift`
    tried: bool  #: whether the experiment has the doses at which it is read

    def whole(self) -> Drift:
        """The drift as it was measured."""
        return Drift(self.drift, self.masses)

    def shrunk(self, slopes: np.ndarray, fixed: float) -> Drift:
        """The drift, times James and Stein's factor for its sum with `slopes`. The rest counts as error.

        As far as the covariates have `fixed` the experiment's dose, it shows nothing at the history's doses.
        Nor does it where it has not `tried` them: the gap at its own doses may be all confounding.
        """
        size = self.drift.times(slopes[:, None])
        share = (1 - fixed) * self.tried * max(0.0, 1 - size.stderr[0] ** 2 / (size.value[0] ** 2 + 1e-300))
        rest = (1 - share) * self.drift.value
        return Drift(self.drift.scaled(share).allowing_for({"drift left in": rest[None]}), self.masses, rest)


def _with_doses(history: History, population: Sample) -> tuple[Sample, np.ndarray] | None:
    """The history's units whose dose is known, and their steps. Those with an outcome may have done better."""
    whole = population.size == history.sample.size or np.nanstd(np.r_[population.dose, 0]) == 0
    rows = history.sample if whole else population
    dose = history.true_dose if whole and history.true_dose is not None else rows.dose
    known = ~np.isnan(dose) & rows.observed.any(axis=(1, 2))
    if known.mean() < 0.5:
        return None
    dose = np.nan_to_num(dose).astype(history.sample.dose.dtype)
    rows = rows._replace(dose=dose).take(slice(None) if known.all() else known)
    return rows, history.steps.values[known] if whole else history.steps_of(rows).values


def _residuals(
    samples: list[Sample], x: list[np.ndarray], values: list[np.ndarray], mass: float
) -> list[np.ndarray]:
    """Each sample's `values` (n, d), less the history's regression on the dose, on `x`, and within levels.

    It may jump at the history's `mass` of doses, if the experiment tried that very dose.
    """
    some, history = samples[0].spaced(tuning.SUBSAMPLE), samples[0]
    doses = [(each.dose[:, None] - history.dose.mean()) / (history.dose.std() + 1e-9) for each in samples]
    arms = fit_dose_basis(history.dose) if are_arms(history.dose) else None
    bounded = [each.clip(doses[0].min(), doses[0].max()) for each in doses]
    jumps = not arms and mass in samples[1].dose

    def columns(side: int, rows: slice) -> np.ndarray:
        own, dose = x[side][rows], bounded[side][rows]
        of_dose = [arms(samples[side].dose[rows])] if arms else [dose ** np.arange(4), own * dose]
        jump = [(samples[side].dose[rows, None] == mass) * np.c_[dose**0, own]] if jumps else []
        return np.hstack([*of_dose, *jump, own, own**2 / 2]).astype(float)

    table = columns(0, some)
    regression = balancer(table, Sampling.of(OBSERVATIONAL, history.take(some)), table.shape[1] ** -0.5)
    slopes = np.column_stack([regression.coefficients(each) for each in values[0][some].T])
    left = [values[0] - in_blocks(lambda rows: columns(0, rows) @ slopes, len(x[0]))]
    left += [values[1] - in_blocks(lambda rows: columns(1, rows) @ slopes, len(x[1]))]
    for codes in zip(history.levels.T + 1, samples[1].levels.T + 1, strict=True):
        for regressors in ([each**0 for each in doses], doses)[: 1 if arms else 2]:
            # A level's line is shrunk as if it had one more row, at zero.
            count, own = codes[1].max() + 1, regressors[0]
            sums, sizes = (cluster_sums(each, codes[0], count, own[:, 0]) for each in (left[0], own))
            left = [left[side] - (sums / (sizes + 1))[codes[side]] * regressors[side] for side in (0, 1)]
    return left


def _usual_doses(dose: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """(n,): the doses at which the dose residual is 0, for units whose covariates foretell the `expected` ones.

    They are the history's own doses, with their normal scores drawn in to the part that the covariates explain.
    """
    values, counts = np.unique(dose, return_counts=True)
    edges = stats.norm.pdf(stats.norm.ppf(np.r_[0, counts.cumsum()] / len(dose)))
    normal = -np.diff(edges) / counts * len(dose)  # The mean of a normal variable, among those who got each dose.
    own = np.interp(dose, values, normal)
    return np.interp(expected * (expected @ own) / (expected @ expected + 1e-300), normal, values)


def _quietness(dose: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(n, d): for each column of the `residuals`, the squared precision in the row's arm.

    It is level if the arms vary alike, and nearly all on one arm that has half the deviation of the others.
    """
    _, arm, sizes = np.unique(dose, return_inverse=True, return_counts=True)
    own, pooled = cluster_sums(residuals**2, arm) / sizes[:, None], np.mean(residuals**2, axis=0)
    variances = np.where(sizes[:, None] < tuning.FEW_ROWS, pooled, own)
    return (variances[arm] + tuning.LEAST_NOISE * pooled + 1e-12) ** -2


def _second_reading(
    dose: np.ndarray, expected: np.ndarray, residuals: np.ndarray, mass: float
) -> tuple[np.ndarray, np.ndarray | float, float]:
    """Its doses (n,), a factor (n, d) on their weights, and its share in the drift. The first is the plain mean."""
    if are_arms(dose) or len(np.unique(dose)) == 2:
        return dose, _quietness(dose, residuals), 0.5
    return _usual_doses(dose, expected), 1.0, 1.0 if np.isnan(mass) else 0.5


def _mass(column: np.ndarray) -> float:
    """A value that is far commoner than any other; or NaN."""
    values, counts = np.unique(column, return_counts=True)
    least = max(tuning.MASS * np.sort(np.r_[0, counts])[-2], tuning.EDGE * len(column))
    return values[counts.argmax()] if counts.max() > least else np.nan


def _tried(usual: np.ndarray, mass: float, experiment: np.ndarray) -> bool:
    """Whether the `experiment`'s doses span the middle of the `usual` ones, and include any `mass`."""
    return bool(experiment.min() <= np.median(usual) <= experiment.max() and (np.isnan(mass) or mass in experiment))


def measure_gap(
    history: History, population: Sample, experiment: Sample, steps: Steps, sampling: Sampling
) -> Gap | None:
    """The history's own regression takes out most of S. What it leaves in the experiment is read off at its doses.

    There is none if the history's doses are unknown, or are arms that the experiment lacks, or if the
    experiment's were chosen.
    """
    if not (sampling.randomization.dose_is_random and (found := _with_doses(history, population))):
        return None
    first, own = found[0], Sampling.of(OBSERVATIONAL, found[0])
    if are_arms(first.dose) and np.mean(first.dose > experiment.dose.max()) > tuning.EDGE:
        return None
    x = [each.covariates @ history.projection[:, : tuning.LEADING] for each in (first, experiment)]
    some, centre = first.spaced(tuning.SUBSAMPLE), np.average(x[0], 0, own.masses)
    mass = _mass(first.dose[some])
    in_history, in_experiment = _residuals([first, experiment], x, [found[1], steps.values], mass)
    chosen = balancer(x[0][some] - centre, own.take(some), 1.0).coefficients(first.dose[some])
    basis, count = fit_dose_basis(experiment.dose), len(chosen)
    columns = np.c_[basis(experiment.dose), x[1] - centre, (x[1] - centre) @ chosen]
    regression = balancer(
        columns, sampling, np.r_[basis.variances(experiment.size), np.full(count, 1 / count), FLAT]
    )

    def read_at(doses: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n_e, ·): the weights that read off a mean over these `doses`, for each column of their `weights`."""
        return regression.weights(np.pad(basis(doses).T @ weights / weights.sum(axis=0), ((0, count + 1), (0, 0))))

    dose, weights = first.dose[some], own.masses[some, None]
    usual, factor, share = _second_reading(dose, (x[0][some] - centre) @ chosen, in_history[some], mass)
    at_all, at_usual = read_at(dose, weights), read_at(usual, weights * factor)
    at_best = share * at_usual + (1 - share) * at_all
    errors, mean = np.column_stack([*map(regression.residuals, in_experiment.T)]), own.mean(in_history)
    best, second, plain = ((each * in_experiment).sum(axis=0) for each in (at_best, at_usual, at_all))
    shares = sampling.by_unit(errors * at_best, np.ones(experiment.size))
    drift = sampling.summed(best, shares).plus(mean.scaled(-1))
    # The truth may lie anywhere between the two readings.
    drift = drift.allowing_for({"drift": (second - plain)[None] / np.sqrt(3)})
    masses = np.array([*map(_mass, found[1][some].T)])
    shared = np.where((steps.values == masses).any(axis=0), masses, np.nan)
    return Gap(drift, plain - mean.value, shared, _tried(usual, mass, experiment.dose))
