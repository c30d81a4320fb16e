"""What a moved step is worth, from the randomized differences of past tests.

    Δ_Y = γ · Δ_z + μ + δ,    δ ~ N(0, τ²)

z is the bridge's m and the steps. μ is the tests' mean direct effect, and δ a test's own. A measured Δ_z is the
true one plus noise, along which Y follows the users' own slope. So least squares leans toward that slope (Bibaut,
Chou, Ejdemyr and Kallus 2024). We regress what it leaves of Δ_Y on Δ_z with the noise taken off, under a prior
that is centred on it. A direction in which past tests moved no more than noise keeps that prior.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from learn_jax import tuning
from learn_jax.arrays import root_of
from learn_jax.portfolio.imputer import Line
from learn_jax.schema import stored

# τ is integrated over these quantiles of a half Cauchy, whose scale is a typical difference.
_TAUS = np.tan(np.pi / 2 * (np.arange(20) + 0.5) / 20)
# The noise of a difference depends on γ, so the two are found by turns.
_TURNS = 3


@stored("past tests", "tests arms test differences sizes noise directions")
class Past(NamedTuple):
    """K differences of an arm from its control."""

    tests: list[Any]  #: (K,) the labels
    arms: list[Any]
    test: np.ndarray  #: (K,) codes
    differences: np.ndarray  #: (K, k + 1) in z, and in Y
    sizes: np.ndarray  #: (K,) the covariance of each one's noise, over that of one unit
    noise: np.ndarray  #: (k + 1, k + 1) of one unit
    directions: np.ndarray  #: (1 + d, k) from m and the steps to z. Of many steps, it has principal components

    def without(self, test: int) -> "Past":
        """All but one test."""
        kept = self.test != test
        return self._replace(test=self.test[kept], differences=self.differences[kept], sizes=self.sizes[kept])


def _denoising(centred: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(taus, k, k): from `centred` differences (taus, K, k), whose noise is white, to their true parts.

    It shrinks their singular values as is best for a matrix in noise (Gavish and Donoho 2017).
    """
    noise = weights * sizes
    ratio = (centred.shape[2] * (noise**2).sum(axis=1) / noise.sum(axis=1) ** 2)[:, None]
    squares, axes = np.linalg.eigh((centred * weights[..., None]).mT @ centred / noise.sum(axis=1)[:, None, None])
    squares = squares.clip((1 + np.sqrt(ratio)) ** 2)
    return axes * (np.sqrt(((squares - ratio - 1) ** 2 - 4 * ratio).clip(0)) / squares)[:, None] @ axes.mT


def fit_line(past: Past) -> tuple[np.ndarray, np.ndarray, float]:
    """The posterior mean (k + 1,) and covariance of γ and μ; and the posterior's root mean square of τ."""
    root, count = root_of(past.noise[:-1, :-1]), len(past.noise) - 1
    white = np.linalg.pinv(root).T
    users = past.noise[-1, :-1] @ white
    z, left = past.differences[:, :-1] @ white, max(past.noise[-1, -1] - users @ users, 1e-9)
    y = past.differences[:, -1] - z @ users
    typical = np.sqrt(np.mean(past.differences[:, 0] ** 2 + past.sizes * left))
    # The users' slope on m may be off by its own size. The steps share one `UNSEEN` slope.
    prior = np.diag(np.r_[np.zeros(len(users)), typical**2])
    prior[:-1, :-1] = root.T * np.r_[1, np.full(count - 1, tuning.UNSEEN**2 / (count - 1))] @ root
    # A test's arms share their control, so together they count for less than so many tests.
    counts, taus = 2 / (1 + np.bincount(past.test)[past.test]), typical * _TAUS
    unit_noise = np.full(len(taus), left)
    for _ in range(_TURNS):
        variances = unit_noise[:, None] * past.sizes + taus[:, None] ** 2
        weights = counts / variances
        mean = (weights @ z / weights.sum(axis=1, keepdims=True))[:, None]
        denoising = _denoising(z - mean, weights, past.sizes)
        columns = np.dstack([mean + (z - mean) @ denoising, np.ones(weights.shape)])
        weighted = (columns * weights[..., None]).mT
        growth, moments = np.eye(len(prior)) + prior @ weighted @ columns, weighted @ y
        covariances = np.linalg.solve(growth, prior)
        slopes = np.einsum("tij,tj->ti", covariances, moments)
        squares = covariances + slopes[:, :, None] * slopes[:, None]
        unit_noise = left + (denoising * squares[:, :-1, :-1]).sum(axis=(1, 2))
    fit = (
        weights @ y**2 - (slopes * moments).sum(axis=1) + np.log(variances) @ counts + np.linalg.slogdet(growth)[1]
    )
    # The tests' own noise is only known on average, and what it departs from that passes for a true difference.
    passed = covariances[..., :-1] @ denoising
    squares += (
        2 * ((weights * past.sizes) ** 2).sum(axis=1)[:, None, None] * passed @ squares[:, :-1, :-1] @ passed.mT
    )
    chances, back = special.softmax(-fit / 2), np.eye(count + 1, len(prior), len(prior) - count - 1)
    back[:-1] = np.c_[white, np.zeros(count)]
    found = chances @ slopes
    covariance = np.tensordot(chances, squares, 1) - np.outer(found, found)
    return back @ (found + np.r_[users, 0]), back @ covariance @ back.T, float(np.sqrt(chances @ taus**2))


def line_of(past: Past) -> Line:
    """On m and all steps."""
    (slopes, covariance, scatter), to_steps = fit_line(past), np.pad(past.directions, (0, 1))
    to_steps[-1, -1] = 1
    return Line(to_steps @ slopes, (to_steps @ root_of(covariance)).T, scatter)


def left_out(past: Past) -> np.ndarray:
    """(K, 5), by the other tests: the forecast and its error; the outcome and its error; and their gap's error."""
    result = np.empty((len(past.test), 5))
    for test in np.unique(past.test):
        (slopes, covariance, scatter), own = fit_line(past.without(test)), past.test == test
        columns, sizes = np.c_[past.differences[own, :-1], np.ones(own.sum())], past.sizes[own]
        unknown = ((columns @ covariance) * columns).sum(axis=1) + scatter**2
        early, gap = (
            np.sqrt(unknown + sizes * (w @ past.noise @ w)) for w in (np.r_[slopes[:-1], y] for y in (0, -1))
        )
        result[own] = np.c_[
            columns @ slopes, early, past.differences[own, -1], np.sqrt(sizes * past.noise[-1, -1]), gap
        ]
    return result
