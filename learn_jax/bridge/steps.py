"""Short-term outcomes with their gaps filled, for gaps that depend only on what was recorded."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from learn_jax import tuning
from learn_jax.sample import Sample
from learn_jax.treatment import dose_columns

# Passes over the columns with gaps. The first reads only earlier columns, which is exact where units only drop out.
# From the zeros in later ones, a long series would take hundreds of passes to recover.
_PASSES = 5
_TIE = 1e-6  # Forecasts this close are tied, and a lot decides between them.


class Steps(NamedTuple):
    """The d short-term columns of one table. The first two arrays are (n, d)."""

    values: np.ndarray
    measured: np.ndarray  #: which cells were no gaps
    passed_on: np.ndarray  #: (n,) what each row adds to its imputed outcome, for the gaps that it helps to fill
    unread: np.ndarray | float = 0.0  #: (d,) what was taken off the `values`, but not for the bridge's learners
    scatter: np.ndarray | None = None  #: (n, d) if there are gaps: a value drawn for each, less the one filled in

    def take(self, rows: np.ndarray | slice) -> "Steps":
        """Only the given rows."""
        scatter = None if self.scatter is None else self.scatter[rows]
        return Steps(self.values[rows], self.measured[rows], self.passed_on[rows], self.unread, scatter)

    def less(self, shift: np.ndarray, masses: np.ndarray) -> "Steps":
        """With a `shift` (d,) taken off. The learners still read a column with one of the `masses` (d,) as it was.

        A bridge may jump at a mass, as between spending nothing and a little. The least shift would then move all
        of those rows by the whole jump.
        """
        return self._replace(values=self.values - shift, unread=self.unread + shift * ~np.isnan(masses))

    @property
    def as_read(self) -> "Steps":
        """As the bridge's learners see them."""
        return self._replace(values=self.values + self.unread, unread=0.0) if np.any(self.unread) else self


class _Fill(NamedTuple):
    """One regression of a column with gaps, among the rows that have it."""

    column: int
    others: np.ndarray
    products: np.ndarray  #: of those others
    slopes: np.ndarray


def _bend(values: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """(n,): a step's distance from its mean, less the line that best fits that; and 0 in its gaps."""
    line = np.c_[measured, values * measured]
    distance = np.abs(values - values @ measured / max(measured.sum(), 1)) * measured
    return distance - line @ np.linalg.lstsq(line, distance)[0]


def _fill(table: np.ndarray, measured: np.ndarray) -> list[_Fill]:
    """Fill the gaps in the first columns of the `table`, in place, and return each regression that did so.

    Those d steps are followed by their d bends. Of many steps, those are used that go most with the column, so the
    work grows with their square. Only the nearest earlier one may bend.
    """
    # Every slope has a ridge of one row.
    products = table.T @ table + np.diag(np.r_[np.ones(table.shape[1] - 1), 1e-9])
    count, sizes, fills = measured.shape[1], np.sqrt(np.diag(products)), []
    nearest = np.argsort(
        -np.abs(products[:count, :count] / sizes[:count]) + np.diag(np.full(count, np.inf)), axis=1
    )
    for turn, column in itertools.product(range(_PASSES), np.flatnonzero(~measured.all(axis=0)).tolist()):
        steps, gaps = nearest[column, : count - 1], ~measured[:, column]
        others = np.r_[
            steps[(turn > 0) | (steps < column)][: tuning.LEADING],
            count + steps[steps < column][:1],
            2 * count : len(sizes),
        ]
        rows = table[gaps]
        given, before = rows[:, others], rows[:, column].copy()
        known = products[np.ix_(others, others)] - given.T @ given
        slopes = np.linalg.solve(known, products[others, column] - given.T @ before)
        products[column] -= before @ rows
        rows[:, column] = table[gaps, column] = given @ slopes
        products[:, column] = products[column] = products[column] + rows[:, column] @ rows
        fills.append(_Fill(column, others, known, slopes))
    return fills


def _passed_on(filled: np.ndarray, measured: np.ndarray, fills: list[_Fill], slopes: np.ndarray) -> np.ndarray:
    """`Steps.passed_on`, for a bridge with these `slopes` (d,): augmented weighting (Robins et al. 1994).

    A row's residual in each of the `fills` is added for the gaps that it speaks for. So a mean is right, in any
    group, if either the regressions are or the weights are. A gap is worth its slope, and the gaps filled from it.
    """
    result, worth = np.zeros(len(filled)), np.zeros(filled.shape)
    worth[:, : len(slopes)] = slopes
    for column, others, products, own in reversed(fills):
        gaps, given = ~measured[:, column], filled[:, others]
        of_gaps, worth[gaps, column] = worth[gaps, column], 0
        worth[np.ix_(gaps, others)] += np.outer(of_gaps, own)
        # These weights give the measured rows the gaps' totals. A row speaks for more where rows like it have more.
        weights = given @ np.linalg.solve(products, of_gaps @ given[gaps])
        result += ~gaps * weights * (filled[:, column] - given @ own)
    return result


def _drawn(filled: np.ndarray, measured: np.ndarray, fills: list[_Fill]) -> np.ndarray:
    """The `filled` table, where each gap has instead what was measured in a row of a like forecast and spread.

    That is predictive mean matching (Little 1988), but a dose may also move a step's spread, which a bridge that
    bends passes on. It follows the same `fills`, so that a row's gaps go together.
    """
    table, rng = filled.copy(), np.random.default_rng(0)
    for column, others, products, slopes in (each for each in fills if measured[:, each.column].any()):
        gaps = ~measured[:, column]
        given, values = filled[np.ix_(~gaps, others)], filled[~gaps, column]
        both = np.c_[slopes, np.linalg.solve(products, np.abs(values - given @ slopes) @ given)]
        some = slice(None, None, 1 + len(values) // tuning.SUBSAMPLE)
        donors, own = (
            each @ both + rng.normal(0, _TIE, (len(each), 2)) for each in (given[some], table[np.ix_(gaps, others)])
        )
        nearest = KDTree(donors).query(own, np.arange(min(tuning.FEW_ROWS, len(donors))) + 1)[1]
        table[gaps, column] = values[some][rng.permuted(nearest, axis=1)[:, 0]]
    return table


def fill_gaps(sample: Sample, projection: np.ndarray, used: np.ndarray, slopes: np.ndarray | None = None) -> Steps:
    """The cells that are `used` (steps, measures), each gap filled by regression on other steps, the dose and x.

    Each table is filled on its own: the relations of another would carry its confounding over. For rows whose
    outcomes are to be imputed, give the `slopes` (d,) of a straight bridge.
    """
    values, measured = sample.short_term[:, used], sample.observed[:, used]
    if measured.all():
        return Steps(values, measured, np.zeros(sample.size))
    x, count = sample.covariates @ projection[:, : tuning.LEADING], values.shape[1]
    bends = np.transpose([*map(_bend, values.T, measured.T)])
    table = np.column_stack([values, bends, x, dose_columns(sample.dose, 2), np.ones(sample.size)])
    fills = _fill(table, measured)
    if slopes is None:
        return Steps(table[:, :count], measured, np.zeros(sample.size))
    scatter = (_drawn(table, measured, fills) - table)[:, :count]
    return Steps(table[:, :count], measured, _passed_on(table, measured, fills, slopes), scatter=scatter)
