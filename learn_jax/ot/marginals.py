"""What the solvers share: masses, and their logarithms where some are zero."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# Stands for log 0. Unlike -inf, it can be subtracted from itself.
LOG_ZERO = -1e30


def as_masses(masses: ArrayLike | None, size: int) -> Array:
    """`masses` scaled to sum to 1; uniform if they are None, or all zero."""
    values = jnp.ones(size) if masses is None else jnp.asarray(masses, float)
    if values.shape != (size,):
        raise ValueError(f"Expected {size} masses, one for each point, but got shape {values.shape}.")
    values = jnp.where(values.sum() == 0, 1.0, values)
    return values / values.sum()


def log_masses(masses: Array) -> Array:
    """The logarithm, with `LOG_ZERO` for empty points."""
    return jnp.where(masses > 0, jnp.log(jnp.where(masses > 0, masses, 1.0)), LOG_ZERO)


def as_cost(cost: ArrayLike) -> Array:
    """`cost` as a matrix of floats."""
    matrix = jnp.asarray(cost, float)
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(f"The cost must be a matrix of rows by columns, but has shape {matrix.shape}.")
    return matrix
