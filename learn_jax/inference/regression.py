"""Bayesian linear regression whose prior scales are chosen by the marginal likelihood."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

BLOCK_ROWS = 4096
#: The label of coefficients that are not shrunk.
FREE = -1
_FREE_VARIANCE = 10.0
# A group's scale is pulled toward its family's as if by this many coefficients.
_POOLING = 1.0
# A family must earn its place: its scale is set as if it had this many more coefficients, all zero.
_PRUNING = 2.0
# The least prior variance of a family, as a share of what the data could just detect.
_FLOOR = 0.3


class Labels(NamedTuple):
    """For each coefficient, the family and the group within it that share a prior scale."""

    family: np.ndarray
    group: np.ndarray


class Posterior(NamedTuple):
    """Coefficients are `mean + root @ ξ`, with ξ standard normal."""

    mean: np.ndarray
    root: np.ndarray
    noise: float  #: the residual variance of a row of weight 1


def blocks(count: int) -> Iterator[slice]:
    """Slices that cover `count` rows."""
    return (slice(start, start + BLOCK_ROWS) for start in range(0, count, BLOCK_ROWS))


def in_blocks(function: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
    """The results of `function` on each block of rows, joined."""
    return np.concatenate([function(rows) for rows in blocks(max(count, 1))])


def gram(columns: Callable[[slice], np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Σ weight · row rowᵀ, where `columns` gives a block of rows at a time."""
    scaled = (columns(rows) * np.sqrt(weights[rows, None]) for rows in blocks(len(weights)))
    return np.asarray(sum(block.T @ block for block in scaled))


def inverse_root(precision: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = precision⁻¹."""
    # Rounding in a large Gram matrix must not break the factorization.
    lower = np.linalg.cholesky(precision + np.diag(1e-11 * np.diag(precision)))
    return linalg.lapack.dtrtri(lower.T, lower=0)[0]


def regress(products: np.ndarray, rows: int, labels: Labels, rounds: int = 15) -> Posterior:
    """The posterior, from the `gram` of the features with the target as the last column (MacKay's updates)."""
    square, moment, total = products[:-1, :-1], products[:-1, -1], products[-1, -1]
    free = labels.family == FREE
    _, family = np.unique(labels.family, return_inverse=True)
    _, group = np.unique(np.stack(labels), axis=1, return_inverse=True)
    members = np.bincount(family)
    energy = np.bincount(family, np.diag(square)) / members + 1e-9 * rows
    noise, variance = 0.25 * total / rows + 1e-9, np.where(free, _FREE_VARIANCE, 0.1 / members[family])
    for _ in range(rounds):
        root = inverse_root(square / noise + np.diag(1 / variance))
        mean = root @ (root.T @ moment) / noise
        result = Posterior(mean, root, noise)
        used = np.clip(1 - (root**2).sum(axis=1) / variance, 1e-9, 1)
        residual = total - 2 * mean @ moment + mean @ square @ mean
        noise = max(residual / max(rows - used.sum(), 1.0), 1e-6 * total / rows, 1e-9)
        shared = (np.bincount(family, mean**2) / (np.bincount(family, used) + _PRUNING))[family]
        own = (np.bincount(group, mean**2)[group] + _POOLING * shared) / (
            np.bincount(group, used)[group] + _POOLING
        )
        # No family shrinks below what the data could have missed, or its intervals would vanish with it.
        undetectable = _FLOOR * (noise / energy / np.sqrt(members))[family]
        variance = np.where(free, _FREE_VARIANCE, np.minimum(np.maximum(own, undetectable), _FREE_VARIANCE))
    return result


def fit_variance(basis: np.ndarray, squares: np.ndarray, penalty: float) -> np.ndarray:
    """Coefficients of log E[square] = basis @ β. The first column is the constant, which is not shrunk."""
    # The floor keeps rows with almost no noise from taking all the weight.
    squares = squares + 0.02 * squares.mean() + 1e-12
    shrink = np.diag(np.r_[0.0, np.full(basis.shape[1] - 1, penalty)])
    coefficients = np.r_[np.log(squares.mean()), np.zeros(basis.shape[1] - 1)]
    information = basis.T @ basis + shrink
    for _ in range(25):
        score = basis.T @ (squares * np.exp(-basis @ coefficients) - 1) - shrink @ coefficients
        step = np.linalg.solve(information, score)
        coefficients += step / max(1.0, np.abs(basis @ step).max())
    return coefficients
