"""The Hilbert-Schmidt independence criterion and its conditional form, under weights. Memory is n²."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import distance

Kernel = Literal["rbf", "linear"]


def _centred_gram(values: ArrayLike, weights: ArrayLike | None, kernel: Kernel) -> np.ndarray:
    """√w H K Hᵀ √w, where H takes off the weighted mean. The RBF's bandwidth is the median distance."""
    points = np.asarray(values, float)
    points = points.reshape(len(points), -1)
    masses = np.ones(len(points)) if weights is None else np.asarray(weights, float)
    masses = masses / masses.sum()
    if kernel == "linear":
        gram = points @ points.T
    else:
        squares = distance.pdist(points, "sqeuclidean")
        gram = np.exp(-distance.squareform(squares) / (2 * np.median(squares[squares > 0]) if squares.any() else 1))
    means = gram @ masses
    return (gram - means[:, None] - means + masses @ means) * np.sqrt(np.outer(masses, masses))


def hsic(x: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None, kernel: Kernel = "rbf") -> float:
    """The squared norm of the cross-covariance of `x` and `y`, each (n,) or (n, d), in feature space.

    >>> round(hsic([-1, 1], [-3, 3], kernel="linear"), 6)  # the covariance, squared
    9.0
    """
    return float((_centred_gram(x, weights, kernel) * _centred_gram(y, weights, kernel)).sum())


def conditional_hsic(
    x: ArrayLike,
    y: ArrayLike,
    given: ArrayLike,
    weights: ArrayLike | None = None,
    kernel: Kernel = "rbf",
    ridge: float = 1e-4,
) -> float:
    """`hsic` of what is left of the features of `x` and `y` after a kernel ridge regression on `given`."""
    known = _centred_gram(given, weights, kernel)
    leftover = ridge * np.linalg.inv(known + ridge * np.eye(len(known)))
    first, second = (leftover @ _centred_gram(values, weights, kernel) @ leftover for values in (x, y))
    return float((first * second).sum())
