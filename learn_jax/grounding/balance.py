"""Balancing weights: those of least variance that give the columns H the totals c that are asked for.

    α = W H (HᵀW H + Λ⁻¹)⁻¹ c

A column with a large prior variance in Λ is balanced exactly, and one with a small variance as far as that is
cheap (Hirshberg and Wager 2021). Σ α v is then c times the ridge regression of v on H (Bruns-Smith et al. 2023).
"""

from typing import Any, NamedTuple

import numpy as np

from learn_jax.grounding.lottery import PLAIN, Lottery
from learn_jax.grounding.regression import in_blocks, solve, weighted_product

#: A row or cluster that alone fixes a coefficient leaves no residual to tell its noise by.
MOST_LEVERAGE = 0.95


def ridge_inverse(gram: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(`gram` + Λ⁻¹)⁻¹, where Λ has these `variances` (k,), some of which may be 0."""
    root = np.sqrt(variances)
    return root[:, None] * solve(root[:, None] * gram * root + np.eye(len(root)), np.diag(root))


class Balancer(NamedTuple):
    """The rows of one sample, ready to be weighted. Values and residuals are on the outcome's scale."""

    columns: np.ndarray  #: (n, k) H
    masses: np.ndarray  #: (n,) W
    slope: np.ndarray  #: (n,) of the link, by which a step of Fisher scoring multiplies H
    lottery: Lottery  #: T
    drawn: np.ndarray  #: (n, k) T H
    gram: np.ndarray  #: (k, k)
    inverse: np.ndarray  #: (k, k)

    def weights(self, totals: np.ndarray) -> np.ndarray:
        """(n, q): α, for `totals` (k, q)."""
        return self.masses[:, None] * self.lottery(self.drawn @ (self.inverse @ totals), self.masses)

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """(k, q): what these `weights` (n, q) give the columns."""
        return self.columns.T @ (self.slope[:, None] * weights)

    def moments(self, values: np.ndarray) -> np.ndarray:
        """(k,): the right-hand side of the regression of `values` (n,)."""
        return (self.masses * self.lottery(values, self.masses)) @ self.drawn

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """(k,): of the ridge regression of `values` (n,)."""
        return self.inverse @ self.moments(values)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """(n,): what the ridge regression leaves of `values`."""
        return values - self.slope * (self.columns @ self.coefficients(values))

    def left_out(self, residuals: np.ndarray, cluster: np.ndarray | None) -> tuple[np.ndarray, float]:
        """The `residuals` as a fit without the row's cluster would leave them, and the largest leverage."""

        def factors(rows: Any) -> tuple[np.ndarray, np.ndarray]:
            """The hat matrix is the first times the second's transpose."""
            own = self.drawn[rows]
            return self.slope[rows, None] * (own @ self.inverse), own * self.masses[rows, None]

        residuals = self.lottery.net(residuals, self.masses)
        leverage = in_blocks(lambda rows: np.einsum("nk,nk->n", *factors(rows)), len(residuals))
        result = residuals / (1 - np.minimum(leverage, MOST_LEVERAGE))
        if cluster is None:
            return result, float(leverage.max())
        order, largest = np.argsort(cluster, kind="stable"), leverage.max()
        for rows in np.split(order, np.flatnonzero(np.diff(cluster[order])) + 1):
            if len(rows) > 1:
                left, right = factors(rows)
                result[rows], own = _without(left, right.T, residuals[rows])
                largest = max(largest, own)
        return result, float(largest)


def _without(left: np.ndarray, right: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, float]:
    """(I − hat)⁻¹ `residuals`, and the leverage, for a cluster whose block of the hat matrix is `left` `right`."""
    # The smaller of the two products has the same eigenvalues.
    tall = len(left) > len(right)
    hat = right @ left if tall else left @ right
    leverage = np.linalg.eigvals(hat).real.max() if np.trace(hat) > MOST_LEVERAGE else 0.0
    scale = MOST_LEVERAGE / max(leverage, MOST_LEVERAGE)
    solved = np.linalg.solve(np.eye(len(hat)) - scale * hat, right @ residuals if tall else residuals)
    return residuals + scale * left @ solved if tall else solved, leverage


def balancer(
    columns: np.ndarray,
    masses: np.ndarray,
    variances: np.ndarray,
    lottery: Lottery = PLAIN,
    slope: np.ndarray | None = None,
) -> Balancer:
    """For prior `variances` (k,) of the coefficients, over the variance of a row of mass 1."""
    drawn, slope = lottery(columns, masses), np.ones(len(masses)) if slope is None else slope
    gram = weighted_product(drawn, masses * slope, drawn)
    return Balancer(columns, masses, slope, lottery, drawn, gram, ridge_inverse(gram, variances))
