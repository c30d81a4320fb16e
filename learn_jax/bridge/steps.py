"""Short-term outcomes with their gaps filled, for gaps that depend only on what was recorded."""

import itertools
from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.sample import Sample
from learn_jax.treatment import dose_columns

# Passes over the columns with gaps. Where units only drop out, the first already has nearly all of the answer.
_PASSES = 5


class Steps(NamedTuple):
    """The d short-term columns of one table. The first three arrays are (n, d)."""

    values: np.ndarray
    measured: np.ndarray  #: which cells were no gaps
    passed_on: np.ndarray  #: each measured cell's residual, times the number of gaps that it speaks for
    unread: np.ndarray | float = 0.0  #: (d,) what was taken off the `values`, but not for the bridge's learners

    def take(self, rows: np.ndarray | slice) -> "Steps":
        """Only the given rows."""
        return Steps(self.values[rows], self.measured[rows], self.passed_on[rows], self.unread)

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


def fill_gaps(sample: Sample, projection: np.ndarray, used: np.ndarray) -> Steps:
    """The cells that are `used` (steps, measures), each gap filled by regression on other steps, the dose and x.

    Each table is filled on its own: the relations of another would carry its confounding over. Of many
    steps, those are used that go most with the column, so the work grows with their square.
    """
    values, measured = sample.short_term[:, used], sample.observed[:, used]
    gappy, passed_on = np.flatnonzero(~measured.all(axis=0)), np.zeros(values.shape, np.float32)
    if len(gappy) == 0:
        return Steps(values, measured, passed_on)
    x = sample.covariates @ projection[:, : tuning.LEADING]
    table = np.column_stack([values, x, dose_columns(sample.dose, 2), np.ones(sample.size)])
    # Every slope has a ridge of one row.
    products = table.T @ table + np.diag(np.r_[np.ones(table.shape[1] - 1), 1e-9])
    count, sizes = values.shape[1], np.sqrt(np.diag(products))
    nearest = np.argsort(
        -np.abs(products[:count, :count] / sizes[:count]) + np.diag(np.full(count, np.inf)), axis=1
    )
    for turn, column in itertools.product(range(_PASSES), gappy):
        others = np.r_[nearest[column, : min(count - 1, tuning.LEADING)], count : len(sizes)]
        gaps = ~measured[:, column]
        rows = table[gaps]
        given, before = rows[:, others], rows[:, column].copy()
        known = products[np.ix_(others, others)] - given.T @ given
        slopes = np.linalg.solve(known, products[others, column] - given.T @ before)
        products[column] -= before @ rows
        rows[:, column] = table[gaps, column] = given @ slopes
        products[:, column] = products[column] = products[column] + rows[:, column] @ rows
        if turn == _PASSES - 1:
            # A row speaks for more gaps where rows like it have more: at its dose, say.
            fitted, spoken_for = (table[:, others] @ np.c_[slopes, np.linalg.solve(known, given.sum(axis=0))]).T
            passed_on[:, column] = (table[:, column] - fitted) * spoken_for
    return Steps(table[:, : values.shape[1]], measured, passed_on)
