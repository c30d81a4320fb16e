"""Transport weights: the history's residuals, matched to the experiment's rows by a transport plan P.

    α_o = s P α_e + the weights that balance what that leaves of Φ    (Abadie and Imbens 2011)

Balance in Φ mends a bridge that errs linearly in it. Matching mends other errors too, at the price of noise.
"""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from learn_jax.ot import euclidean, semi_relaxed
from learn_jax.score.balance import balancer
from learn_jax.score.estimate import Estimate
from learn_jax.score.rows import Pair, Samples
from learn_jax.score.sums import Scored
from learn_jax.training.devices import in_float32, padded

# Plans are solved on blocks of this one shape, so that time and memory are linear in the rows.
_ROWS, _COLUMNS = 2048, 512


def entropy(rows: int) -> float:
    """ε = 2h², where h is Scott's bandwidth of a Gaussian kernel in three coordinates, on a block of the `rows`."""
    return 2 * min(rows, _ROWS) ** (-2 / 7)


@jax.jit
def _plan(rows: Array, columns: Array, row_masses: Array, column_masses: Array, epsilon: Array) -> Array:
    cost, accuracy = euclidean(rows, columns) ** 2, {"tolerance": 1e-3, "max_iterations": 100}
    out = semi_relaxed(cost, epsilon, epsilon, mask=row_masses, target=column_masses, return_plan=True, **accuracy)
    return out.plan / jax.numpy.maximum(out.plan.sum(axis=0), 1e-30)  # type: ignore[union-attr]


@in_float32
def transport_plan(points: Pair, masses: Pair, epsilon: float) -> np.ndarray:
    """The semi-relaxed plan between one block of each sample, with λ_e = ε and columns that sum to 1."""
    sizes = _ROWS, _COLUMNS, _ROWS, _COLUMNS
    whole = [padded(each, (size, *each.shape[1:])) for each, size in zip((*points, *masses), sizes, strict=True)]
    return np.asarray(_plan(*whole, np.float32(epsilon)))[: len(points[0]), : len(points[1])]


def block_pairs(sizes: tuple[int, int]) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Random blocks of the two samples, and the pair's share of its columns. Every row takes part equally often."""
    rng = np.random.default_rng(0)
    first, second = (
        np.array_split(rng.permutation(n), -(-n // most)) for n, most in zip(sizes, (_ROWS, _COLUMNS), strict=True)
    )
    return ((rows, columns, 1 / len(first)) for rows, columns in itertools.product(first, second))


def matched(samples: Samples, scored: Scored) -> tuple[Estimate, float]:
    """A score with what the plan adds to it; and s, which is James and Stein's factor."""
    history, experiment, alpha = samples.history, samples.experiment, scored.weights
    points = [np.column_stack([rows.dose, rows.index_of_steps, rows.bridge]) for rows in (history, experiment)]
    start, end = ((each - points[0].mean(axis=0)) / (points[0].std(axis=0) + 1e-9) for each in points)
    plan, epsilon = np.zeros((len(start), alpha.shape[1])), entropy(len(start))
    for rows, columns, share in block_pairs((len(start), len(end))):
        masses = history.sampling.masses[rows], experiment.sampling.masses[columns]
        plan[rows] += share * transport_plan((start[rows], end[columns]), masses, epsilon) @ alpha[columns]
    # The plan blurs, which biases it where the residuals bend. So products of its coordinates are balanced too.
    first, second = np.triu_indices(3)
    of_history = np.c_[history.balanced, start[:, first] * start[:, second]]
    of_experiment = np.c_[experiment.balanced, end[:, first] * end[:, second]]
    left = of_experiment.T @ alpha - of_history.T @ plan
    weights = plan + balancer(of_history, history.sampling, 1.0).weights(left)
    found = samples.history_total(weights - samples.history_weights(alpha))
    share = max(0.0, 1 - float((found.stderr**2).sum() / (found.value @ found.value + 1e-300)))
    return scored.estimate.plus(found.scaled(share)), share
