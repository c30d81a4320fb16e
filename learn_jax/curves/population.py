"""A few of the history's rows stand for all: their weights give the units' features the means of all rows.

A mean over them is then the regression estimator of a survey (Deville and Särndal 1992). The part of a value
that the features explain has the sampling error of all rows. Only the rest has that of the few.
"""

from functools import partial

import numpy as np

from learn_jax.arrays import blocks
from learn_jax.learners import Features, Featurize
from learn_jax.sample import Sample
from learn_jax.score import OBSERVATIONAL, Sampling, balancer
from learn_jax.shards import Shards


def _columns(unit: Features) -> np.ndarray:
    return np.hstack([unit[name] for name in ("one", "linear", "square", "radial", "pair")])


def _totals(featurize: Featurize, sample: Sample) -> np.ndarray:
    masses = sample.masses
    return np.sum([masses[rows] @ _columns(featurize(sample.covariates[rows])) for rows in blocks(sample.size)], 0)


def standing_for(few: Sample, first: Sample, rest: Shards[Sample], featurize: Featurize) -> Sample:
    """The `few`, with the weights by which they stand for the `first` sample and the `rest`."""
    if few.size == first.size and not rest:
        return few
    totals = sum(rest.map(partial(_totals, featurize)).each("Averaging the history"), _totals(featurize, first))
    columns = _columns(featurize(few.covariates))
    lacking = few.masses.sum() * totals / totals[0] - few.masses @ columns
    weights = few.masses + balancer(columns, Sampling.of(OBSERVATIONAL, few), 1.0).weights(lacking[:, None])[:, 0]
    # A row of a very rare kind could be given a weight below 0.
    weights = np.maximum(weights, 1e-6)
    return few._replace(weight=weights / weights.mean())


def sampling_errors(values: np.ndarray, unit: Features, sampling: Sampling, share: float) -> np.ndarray:
    """(n, q): the `values` of rows that are this `share` of all, with the features' part scaled down by that."""
    columns = _columns(unit)
    weights = balancer(columns, sampling, 1.0).weights(np.eye(columns.shape[1]))
    explained = columns @ (weights.T @ (values - values.mean(axis=0)))
    return values - (1 - np.sqrt(share)) * explained
