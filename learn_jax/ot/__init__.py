"""Optimal transport: costs, the paper's mirror descent, and converged Sinkhorn solvers."""

from learn_jax.ot.costs import euclidean, separable_cost
from learn_jax.ot.descent import MirrorDescentOutput, mirror_descent
from learn_jax.ot.sinkhorn import SinkhornOutput, semi_relaxed, wasserstein

__all__ = [
    "MirrorDescentOutput",
    "SinkhornOutput",
    "euclidean",
    "mirror_descent",
    "semi_relaxed",
    "separable_cost",
    "wasserstein",
]
