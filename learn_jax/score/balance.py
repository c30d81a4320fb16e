"""Balancing weights: those of least variance that give the columns H the totals c that are asked for.

    α = W H (HᵀW H + Λ⁻¹)⁻¹ c

A column with a large prior variance in Λ is balanced exactly, and one with a small variance as far as that is
cheap (Hirshberg and Wager 2021). Σ α v is then c times the ridge regression of v on H (Bruns-Smith et al. 2023).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from learn_jax.arrays import BLOCK_ROWS, blocks, gram, in_blocks, ridge_inverse
from learn_jax.score.sampling import Sampling

#: A row or cluster that alone fixes a coefficient leaves no residual, which would be divided by zero.
MOST_LEVERAGE = 0.95


class Balancer(NamedTuple):
    """The ridge regression of one sample's rows. Values and residuals are on the outcome's scale."""

    columns: np.ndarray  #: (n, k) H
    sampling: Sampling  #: with the masses W, and T
    slope: np.ndarray  #: (n,) of the link, by which a step of Fisher scoring multiplies H
    drawn: np.ndarray  #: (n, k) T H
    gram: np.ndarray  #: (k, k)
    inverse: np.ndarray  #: (k, k)

    def weights(self, totals: np.ndarray) -> np.ndarray:
        """(n, q): α, for `totals` (k, q)."""
        return self.sampling.masses[:, None] * self.sampling.drawn(self.drawn @ (self.inverse @ totals))

    def moments(self, values: np.ndarray) -> np.ndarray:
        """(k,): the right-hand side of the regression of `values` (n,)."""
        return (self.sampling.masses * self.sampling.drawn(values)) @ self.drawn

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """(k,): of the regression of `values` (n,)."""
        return self.inverse @ self.moments(values)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """(n,): what the regression leaves of `values`."""
        return values - self.slope * (self.columns @ self.coefficients(values))

    def left_out(self, residuals: np.ndarray) -> tuple[np.ndarray, float]:
        """The `residuals` as a fit without the row, or its cluster, would leave them; and the largest leverage."""

        def factors(rows: Any) -> tuple[np.ndarray, np.ndarray]:
            """The hat matrix is the first times the second's transpose."""
            own = self.drawn[rows]
            solved = np.tensordot(own, self.inverse, 1)
            return self.slope[rows][..., None] * solved, own * self.sampling.masses[rows][..., None]

        residuals, cluster = self.sampling.net(residuals), self.sampling.cluster
        leverage = in_blocks(lambda rows: np.einsum("nk,nk->n", *factors(rows)), len(residuals))
        result, largest = residuals / (1 - np.minimum(leverage, MOST_LEVERAGE)), leverage.max()
        for rows in () if cluster is None else _of_equal_size(cluster):
            left, right = factors(rows)
            result[rows], own = _without_cluster(left, right.swapaxes(1, 2), residuals[rows][..., None])
            largest = max(largest, own)
        return result, float(largest)


def _of_equal_size(cluster: np.ndarray) -> Iterator[np.ndarray]:
    """The rows (clusters, size) of all clusters that have several, a block at a time."""
    order, sizes = np.argsort(cluster, kind="stable"), np.unique(cluster, return_counts=True)[1]
    starts = sizes.cumsum() - sizes
    for size in np.unique(sizes[sizes > 1]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        yield from (rows[some] for some in blocks(len(rows), 1 + BLOCK_ROWS // size))


def _without_cluster(left: np.ndarray, right: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, float]:
    """(I − hat)⁻¹ `residuals` (clusters, size, 1), where each cluster's block of hat is `left` `right`.

    Also the largest leverage, if that is near 1.
    """
    # The smaller of the two products has the same eigenvalues.
    tall = left.shape[1] > left.shape[2]
    hat = right @ left if tall else left @ right
    leverage, high = np.zeros((len(hat), 1, 1)), np.trace(hat, axis1=1, axis2=2) > MOST_LEVERAGE
    leverage[high, 0, 0] = np.linalg.eigvals(hat[high]).real.max(axis=1)
    scale = MOST_LEVERAGE / np.maximum(leverage, MOST_LEVERAGE)
    solved = np.linalg.solve(np.eye(hat.shape[1]) - scale * hat, right @ residuals if tall else residuals)
    return (residuals + scale * left @ solved if tall else solved)[..., 0], leverage.max()


def balancer(
    columns: np.ndarray, sampling: Sampling, variances: np.ndarray | float, slope: np.ndarray | None = None
) -> Balancer:
    """For prior `variances` (k,) of the coefficients, over the variance of a row of mass 1."""
    drawn, slope = sampling.drawn(columns), np.ones(len(columns)) if slope is None else slope
    products = gram(drawn, sampling.masses * slope)
    inverse = ridge_inverse(products, np.broadcast_to(variances, len(products)))
    return Balancer(columns, sampling, slope, drawn, products, inverse)
