"""The prior on the error that confounding leaves in the curve, and its posterior given the experiment."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.inference.features import Term
from learn_jax.inference.regression import inverse_root
from learn_jax.inference.surface import SELECTION

_DRAWS = 512
# The overall size of the confounding, in standard deviations of a reading, is log-uniform in this range.
_SIZES = (0.01, 1.0)
# Each shape's own size varies around its share by a log-normal factor with this deviation.
_VARIATION = 1.2
# The prior probability that a pattern which follows the dose's surprise is selection, and no effect.
_SUSPICION = 0.9


class Shape(NamedTuple):
    """One way in which the curve may be wrong."""

    directions: np.ndarray  #: (coefficients, k)
    share: float  #: its typical size, relative to the others
    centre: float = 0.0  #: the prior mean of its coefficients, in the draws that suspect selection
    known: float = 0.0  #: a size of confounding that it scales with, beside the overall one


def part(coefficients: np.ndarray, columns: dict[Term, np.ndarray], terms: list[Term]) -> np.ndarray:
    """The coefficients of `terms`, with zeros for all others."""
    own = np.concatenate([columns[term].ravel() for term in terms])
    return np.where(np.isin(np.arange(len(coefficients)), own), coefficients, 0.0)


def shapes(
    columns: dict[Term, np.ndarray], uncorrected: np.ndarray, spread: float, suspected: float = 0.0
) -> list[Shape]:
    """From the plainest shape to the most detailed.

    `spread` is the typical deviation of a reading, and `suspected` the size of the fitted selection, in those.
    """
    size = len(uncorrected)

    def free(*terms: Term, scale: float = 1.0) -> np.ndarray:
        own = np.concatenate([columns[term].ravel() for term in terms])
        return scale * np.eye(size)[:, own] / np.sqrt(max(len(own), 1))

    dose_alone = [(unit, dose) for unit, dose in columns if unit == "one" and dose != "one"]
    return [
        # If a hidden cause moves dose and outcomes together, the error follows the dose's surprise.
        Shape(free(("surprise", "spread")), 1.0),
        Shape(free(("one", "spread"), ("one", "spread_shape")), 0.5),
        Shape(free(("surprise", "spread_shape")), 0.2),
        Shape(free(("one", "one"), ("one", "slope"), ("one", "bend"), scale=spread), 0.2),
        Shape(free(("surprise_wiggle", "spread"), scale=2.0), 0.2),
        Shape(free(("one", "spread_bumps"), scale=2.0), 0.1),
        Shape(free(("expected", "spread_coarse"), scale=3.0), 0.1),
        Shape(free(("leading", "spread")), 0.2),
        # Selection that is taken out whole needs no further size, yet it may still differ between units.
        Shape(free(("surprise_by_unit", "spread")), 0.3, known=suspected),
        Shape(free(("surprise_rough", "spread"), scale=5.0), 0.3),
        # The observational curve itself, too steep or too flat everywhere.
        Shape(spread * uncorrected[:, None], 0.1),
        # The part of it that depends on the dose alone, likewise.
        Shape(part(uncorrected, columns, dose_alone)[:, None], 1.0),
        # What looks like selection in the observational sample is taken out, unless the experiment objects.
        Shape(part(uncorrected, columns, SELECTION)[:, None], 1.0, centre=-1.0),
    ]


def average_over_sizes(
    information: np.ndarray, score: np.ndarray, prior: list[Shape]
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of the shapes' coefficients, whose log likelihood is scoreᵀγ − γᵀ information γ / 2.

    Choosing the one likeliest size would give intervals of no width whenever that size is zero. So sizes are
    averaged, over a fixed quasi-random sample from their prior, weighted by the evidence for each.
    """
    points = stats.qmc.Sobol(len(prior) + 2, rng=0).random(_DRAWS)
    overall = _SIZES[0] * (_SIZES[1] / _SIZES[0]) ** points[:, :1]
    sizes = np.hypot(overall, [shape.known for shape in prior]) * [shape.share for shape in prior]
    sizes *= np.exp(_VARIATION * stats.norm.ppf(points[:, 2:]))
    centres = (points[:, 1:2] < _SUSPICION) * [shape.centre for shape in prior]
    evidence, means, covariances = [], [], []
    widths = [shape.directions.shape[1] for shape in prior]
    for scale, centre in zip(np.repeat(sizes, widths, axis=1), np.repeat(centres, widths, axis=1), strict=True):
        root = inverse_root(np.outer(scale, scale) * information + np.eye(len(scale)))
        pulled = information @ centre
        half = root.T @ (scale * (score - pulled))
        evidence.append(centre @ (score - pulled / 2) + half @ half / 2 + np.log(np.diag(root)).sum())
        root = scale[:, None] * root
        means.append(centre + root @ half)
        covariances.append(root @ root.T + np.outer(means[-1], means[-1]))
    weights = np.exp(np.array(evidence) - max(evidence))
    mean = np.average(means, axis=0, weights=weights)
    return mean, np.average(covariances, axis=0, weights=weights) - np.outer(mean, mean)


def confounding_p_value(information: np.ndarray, score: np.ndarray, prior: list[Shape]) -> float:
    """A score test that the two plainest shapes are absent."""
    count = sum(shape.directions.shape[1] for shape in prior[:2])
    values, vectors = np.linalg.eigh(information[:count, :count])
    seen = values > 1e-6 * values.max()
    return float(stats.chi2.sf(((vectors.T @ score[:count])[seen] ** 2 / values[seen]).sum(), seen.sum()))
