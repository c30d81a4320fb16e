"""Short-term outcomes with their gaps filled, for gaps that depend only on what was recorded."""

import itertools
from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.sample import Sample

# Passes over the columns with gaps. Where units only drop out, the first already has nearly all of the answer.
_PASSES = 5


class Steps(NamedTuple):
    """The d short-term columns of one table. All arrays are (n, d)."""

    values: np.ndarray
    measured: np.ndarray  #: which cells were no gaps
    passed_on: np.ndarray  #: each measured cell's residual, times the number of gaps that it speaks for


def fill_gaps(sample: Sample, projection: np.ndarray, used: np.ndarray) -> Steps:
    """The cells that are `used` (steps, measures), each gap filled by regression on the others, the dose and x.

    Each table is filled on its own: the relations of another would carry its confounding over.
    """
    values, measured = sample.short_term[:, used], sample.observed[:, used]
    gappy, passed_on = np.flatnonzero(~measured.all(axis=0)), np.zeros(values.shape, np.float32)
    if len(gappy) == 0:
        return Steps(values, measured, passed_on)
    x = sample.covariates @ projection[:, : tuning.LEADING]
    dose = (sample.dose - sample.dose.mean()) / sample.dose.std()
    table = np.column_stack([values, x, dose, dose**2, np.ones(sample.size)])
    # Every slope has a ridge of one row.
    products = table.T @ table + np.diag(np.r_[np.ones(table.shape[1] - 1), 1e-9])
    for turn, column in itertools.product(range(_PASSES), gappy):
        gaps, others = ~measured[:, column], np.arange(table.shape[1]) != column
        rows = table[gaps]
        known = products - rows.T @ rows
        slopes = np.linalg.solve(known[np.ix_(others, others)], known[others, column])
        rows[:, column] = table[gaps, column] = rows[:, others] @ slopes
        products = known + rows.T @ rows
        if turn == _PASSES - 1:
            # A row speaks for more gaps where rows like it have more: at its dose, say.
            spoken_for = np.linalg.solve(known[np.ix_(others, others)], rows[:, others].sum(axis=0))
            passed_on[:, column] = (table @ np.insert(-slopes, column, 1)) * (table[:, others] @ spoken_for)
    return Steps(table[:, : values.shape[1]], measured, passed_on)
