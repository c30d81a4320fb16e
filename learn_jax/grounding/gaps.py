"""Short-term outcomes with their gaps filled, for gaps that depend only on what was recorded."""

import itertools
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.features import LEADING
from learn_jax.sample import Sample

# Passes over the columns with gaps. Where units only drop out, the first already has nearly all of the answer.
_PASSES = 5


class ShortTerm(NamedTuple):
    """The d short-term columns, with their gaps filled."""

    observational: np.ndarray  #: (n_o, d)
    experimental: np.ndarray  #: (n_e, d)
    gap_scores: np.ndarray  #: (n_e, d), from `complete_short_term`
    measured: list[np.ndarray]  #: (n, d) in each sample: which cells were no gaps
    step: np.ndarray  #: (d,) of each column
    drift: tuple[np.ndarray, np.ndarray] | None = None  #: (n, d): each row's share of the error of a gap taken off

    @property
    def both(self) -> tuple[np.ndarray, np.ndarray]:
        """The history's and the experiment's."""
        return self.observational, self.experimental


def complete_short_term(sample: Sample, z: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `used` short-term columns, each gap filled by regression on the others, the dose and `z`.

    Each sample is filled on its own: the other sample's relations would carry its confounding over. The second
    result is each measured cell's residual, times the number of gaps that it speaks for.
    """
    values = sample.short_term.reshape(sample.size, -1)[:, used]
    observed = sample.observed.reshape(sample.size, -1)[:, used]
    gappy, scores = np.flatnonzero(~observed.all(axis=0)), np.zeros_like(values)
    if len(gappy) == 0:
        return values, scores
    dose = (sample.dose - sample.dose.mean()) / sample.dose.std()
    # Every slope has a ridge of one row. The constant is large, so that its ridge is next to none.
    table = np.column_stack([values, z, dose, dose**2, np.full(sample.size, 10.0)])
    products = table.T @ table
    for turn, column in itertools.product(range(_PASSES), gappy):
        gaps, others = ~observed[:, column], np.arange(table.shape[1]) != column
        rows = table[gaps]
        known = products - rows.T @ rows
        slopes = np.linalg.solve(known[np.ix_(others, others)] + np.eye(others.sum()), known[others, column])
        rows[:, column] = table[gaps, column] = rows[:, others] @ slopes
        products = known + rows.T @ rows
        if turn == _PASSES - 1:
            scores[:, column] = (table @ np.insert(-slopes, column, 1)) * gaps.sum() / (~gaps).sum()
    return table[:, : values.shape[1]], scores


def complete(samples: tuple[Sample, Sample], projection: np.ndarray) -> ShortTerm:
    """Fill the gaps of both samples."""
    used = samples[0].observed.any(axis=0)
    (first, _), (second, gaps) = (
        complete_short_term(sample, sample.covariates @ projection[:, :LEADING], used.ravel()) for sample in samples
    )
    return ShortTerm(first, second, gaps, [sample.observed[:, used] for sample in samples], np.nonzero(used)[0])
