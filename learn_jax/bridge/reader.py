"""How the bridge reads a table: it takes off what is known, and hides what the assumption rules out."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import in_blocks, principal_directions, solve
from learn_jax.bridge.history import History, Premise
from learn_jax.bridge.steps import Steps
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import Rows, Sampling
from learn_jax.treatment import dose_columns


class Columns(NamedTuple):
    """The parts (n, ·) of what the bridge's learners read, in their order."""

    index_of_steps: np.ndarray  #: one column: their weighted sum in a straight bridge
    x: np.ndarray  #: the screened covariates
    steps: np.ndarray
    logarithms: np.ndarray  #: of the steps with a long tail, which says little about the rows that are not in it


def _filled_in(rows: Sample, measured: np.ndarray, blanks: np.ndarray) -> np.ndarray:
    """(n,): the share of each row's steps that are gaps, plus the `blanks` of the covariates that it lacks."""
    marks = np.flatnonzero(blanks)
    return (~measured).sum(axis=1) / max(measured.shape[1], 1) + (rows.covariates[:, marks] > 0) @ blanks[marks]


@stored(
    "reader",
    "projection directions known index_slopes tailed tail_scales centre spread cells learned drawn_doses "
    "blanks of_blanks most_filled",
)
class Reader(NamedTuple):
    """From a table's rows to the same as the learners see them."""

    projection: np.ndarray  #: (p, ·) to the screened covariates
    directions: np.ndarray  #: (d, ·) from all short-term columns to those that are learned from
    known: np.ndarray  #: (d,) slopes of the part of m that is not learned
    index_slopes: np.ndarray  #: on the learned columns
    tailed: np.ndarray  #: which of those have a long tail
    tail_scales: np.ndarray  #: (2, tailed) their least value, and the unit in which the rest is counted
    centre: np.ndarray | float  #: of the columns
    spread: np.ndarray | float
    cells: np.ndarray  #: (steps, measures): where the learned columns lie in a `Sample`
    learned: np.ndarray | slice
    drawn_doses: np.ndarray | None  #: if the bridge must not see the dose: the history's, shuffled
    blanks: np.ndarray  #: (p,) for each column that marks a covariate's gaps: how far that covariate confounds
    of_blanks: np.ndarray  #: (p,) what such a gap adds to the outcome, which whole rows cannot show
    most_filled: float  #: of a row that the bridge learns from, as in `_filled_in`

    def known_part(self, rows: Sample, steps: Steps) -> np.ndarray:
        """(n,): the part of m that is not learned."""
        return steps.values @ self.known + rows.covariates @ self.of_blanks

    def whole(self, rows: Sample, steps: Steps) -> np.ndarray:
        """(n,): the rows that the bridge learns from. What is filled in would leave the others confounded."""
        return _filled_in(rows, steps.measured[:, self.learned], self.blanks) <= self.most_filled

    def _table(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        steps, (lowest, unit) = steps @ self.directions, self.tail_scales
        logarithms = np.log1p(np.maximum(steps[:, self.tailed] - lowest, 0) / unit)
        table = np.column_stack([steps @ self.index_slopes, x @ self.projection, steps, logarithms])
        return ((table - self.centre) / self.spread).astype(np.float32)

    def __call__(self, rows: Sample, steps: Steps, to_learn: bool = False) -> Sample:
        """Their covariates become the `Columns`, and their outcome Y less the known part of m.

        Of rows `to_learn` from, those that are not `whole` have next to no weight, and the GRU skips gaps. In other
        rows it reads them as they were filled, since the history's relations would carry its confounding over.
        """
        table = in_blocks(lambda some: self._table(rows.covariates[some], steps.values[some]), rows.size)
        series, present = (np.zeros((rows.size, *self.cells.shape), kind) for kind in (np.float32, bool))
        series[:, self.cells] = steps.values[:, self.learned]
        present[:, self.cells] = steps.measured[:, self.learned] | (not to_learn)
        dose = rows.dose
        if self.drawn_doses is not None:
            dose = np.resize(
                self.drawn_doses if to_learn else np.quantile(self.drawn_doses, 0.5, method="lower"), rows.size
            )
        outcome = (rows.outcome - self.known_part(rows, steps)).astype(np.float32)
        if to_learn and not (whole := self.whole(rows, steps)).all():
            weight = rows.masses * np.where(whole, 1, 1e-6)
            rows = rows._replace(weight=weight / weight.mean())
        return rows._replace(covariates=table, dose=dose, short_term=series, observed=present, outcome=outcome)

    def columns(self, seen: Sample) -> Columns:
        """Of rows that were read."""
        return Columns(
            *np.hsplit(seen.covariates, np.cumsum([1, self.projection.shape[1], self.directions.shape[1]]))
        )

    def rows(self, table: Sample, seen: Sample, fold: Any, balanced: Any, m: Any, sampling: Sampling) -> Rows:
        """As the score takes a `table`, whose rows were read as `seen`."""
        own = self.columns(seen)
        units = table.covariates, table.levels
        return Rows(*units, table.dose, fold, balanced, own.steps, own.index_of_steps[:, 0], m, sampling)

    @property
    def order(self) -> np.ndarray:
        """A projection that puts the columns in their order of relevance: the index, the last two, and then x."""
        count = self.projection.shape[1]
        last = np.arange(count + self.directions.shape[1] + self.tailed.sum(), count, -1)
        order = np.r_[0, last[:2], 1 + np.arange(count), last[2:]]
        return np.eye(len(order), dtype=np.float32)[:, order]

    @property
    def slopes(self) -> np.ndarray:
        """(d,): of a straight bridge on each short-term column."""
        return self.known + self.directions @ self.index_slopes


def _straight_slopes(sample: Sample, x: np.ndarray, steps: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """On the `steps` and the covariates `x`, in a ridge regression that has the dose too."""
    table = np.column_stack([steps, x, dose := dose_columns(sample.dose)]).astype(float)
    table -= table.mean(axis=0)
    return solve(table.T @ table + table.shape[1] * np.eye(table.shape[1]), table.T @ outcome)[: -dose.shape[1]]


def _blanks(history: History, some: Sample) -> np.ndarray:
    """`Reader.blanks`: the product of a covariate's correlations with the dose and with the outcome."""
    result, start = np.zeros(some.covariates.shape[1]), 0
    targets = np.c_[stats.zscore(some.outcome.astype(float)), dose_columns(some.dose)]
    for each in history.encoder.covariates:
        if each.missing_share > 0:
            own = some.covariates[:, start : start + each.width - 1]
            correlations = (own - own.mean(axis=0)).T @ targets / (some.size * own.std(axis=0)[:, None] + 1e-9)
            result[start + each.width - 1] = np.abs(correlations[:, 0]) @ np.linalg.norm(
                correlations[:, 1:], axis=1
            )
        start += each.width
    return np.nan_to_num(result)


def fit_reader(history: History, premise: Premise) -> Reader:
    """Of very many short-term columns, it takes principal components."""
    rows, count = history.sample.spaced(tuning.SUBSAMPLE), len(history.step_of_column)
    some, values = history.sample.take(rows), history.steps.values[rows]
    known = np.zeros(count) if premise.known is None else premise.known
    directions = np.eye(count)[:, premise.learned]
    if directions.shape[1] > tuning.MOST_COLUMNS:
        directions = directions @ principal_directions(values @ directions, tuning.MOST_COLUMNS)
    drawn = None if premise.sees_dose else np.random.default_rng(0).permutation(some.dose)
    steps, x = values @ directions, some.covariates @ history.projection
    slopes = _straight_slopes(
        some if drawn is None else some._replace(dose=drawn), x, steps, some.outcome - values @ known
    )
    slopes, of_x = np.split(slopes, [steps.shape[1]])
    tailed = np.array([len(np.unique(s)) > 2 and stats.skew(s) > tuning.LONG_TAIL for s in steps.T], bool)
    lowest = steps[:, tailed].min(axis=0)
    scales = np.stack([lowest, (steps[:, tailed] - lowest).mean(axis=0) / tuning.LOG_SCALE])
    cells = np.zeros_like(history.used)
    cells[tuple(np.argwhere(history.used)[premise.learned].T)] = True
    cells = cells[cells.any(axis=1)]
    # Where few rows are whole, the third with the fewest gaps stands in for them.
    blanks = _blanks(history, some)
    filled = _filled_in(some, history.steps.measured[rows][:, premise.learned], blanks)
    gaps = (
        blanks,
        (history.projection @ of_x * (blanks > 0)).astype(np.float32),
        max(np.quantile(filled, 1 / 3), tuning.LEAST_NOISE / 4),
    )
    parts = directions, known, slopes, tailed, scales, 0.0, 1.0, cells, premise.learned, drawn
    raw = Reader(history.projection, *parts, *gaps)
    # The covariates and the steps are standardized already.
    table = raw._table(some.covariates, values)
    added = np.r_[True, np.zeros(x.shape[1] + steps.shape[1], bool), tailed[tailed]]
    return raw._replace(centre=table.mean(0, float) * added, spread=np.where(added, table.std(0, float) + 1e-9, 1))
