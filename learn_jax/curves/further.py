"""A large experiment's further rows. One pass over them moves the first sample's regression to that of all rows.

    γ_all − γ₀ = (G + Λ⁻¹)⁻¹ (G (γ − γ₀) + Σ_blocks Hᵀ W (m − f)),    G = Σ_blocks Hᵀ W H

That is a step of Newton's from the first sample's γ, which is exact on the identity link. The same sums choose Λ.
"""

from typing import NamedTuple

import numpy as np

from learn_jax.arrays import ridge_inverse
from learn_jax.curves.correction import SWEEPS, Correction, Regression, fixed_variances
from learn_jax.curves.shrinkage import Evidence, by_column, choose_variances
from learn_jax.score import Estimate, Imputed, balancer


class BlockSums(NamedTuple):
    """Of some rows."""

    rows: int
    gram: np.ndarray  #: (k, k) Hᵀ W H
    equations: Estimate  #: (k,) Hᵀ W (m − f)

    def plus(self, other: "BlockSums") -> "BlockSums":
        return BlockSums(self.rows + other.rows, self.gram + other.gram, self.equations.plus(other.equations))


def block_sums(rows: Regression, coefficients: np.ndarray, variances: np.ndarray) -> BlockSums:
    """Where f has these `coefficients`, and Λ these `variances`."""
    fitted = rows.link.mean(rows.offset + rows.columns @ coefficients)
    linear = balancer(rows.columns, rows.sampling, variances, rows.link.slope(fitted))
    errors = linear.left_out(linear.residuals(rows.values - fitted))[0]
    return BlockSums(len(fitted), linear.gram, rows.sampling.total(rows.instruments, rows.values - fitted, errors))


def of_all_rows(first: Regression, imputed: Imputed, correction: Correction, further: BlockSums) -> Estimate:
    """γ_all, from the `correction` that the `first` sample gave, on its `imputed` outcomes."""
    prior, noise = correction.prior, correction.variances.noise
    sums = block_sums(first, correction.coefficients, correction.variances.chosen).plus(further)
    # The bridge's errors are the same in every block, so the first sample's rows stand for all.
    of_bridge = imputed.errors.times(imputed.loadings.T @ first.instruments * sums.rows / len(first.values))
    moments = sums.equations.plus(of_bridge)
    moments = moments._replace(value=moments.value + sums.gram @ (correction.coefficients - prior.mean))

    evidence = Evidence(sums.gram, moments.value, moments.covariance, noise)
    fixed, chosen = fixed_variances(first, prior, sums.rows, noise), np.eye(len(prior.groups))[0]
    for _ in range(SWEEPS):
        chosen, allowed = choose_variances(evidence, prior.groups, fixed, chosen)
    inverse = ridge_inverse(sums.gram, by_column(prior.groups, chosen, fixed))
    deviations = np.sqrt(noise * by_column(prior.groups, allowed, fixed))
    found = moments.times(inverse).allowing_for(
        {"unbalanced": deviations[:, None] * (np.eye(len(fixed)) - sums.gram @ inverse)}
    )
    return found._replace(value=prior.mean + found.value)
