"""Pairwise costs between two sets of points."""

from collections.abc import Iterable
from functools import partial

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Accelerators default to products of about three digits, which distances and marginals cannot bear.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)

_SMALLEST_SQUARE = 1e-12


def euclidean(x: ArrayLike, y: ArrayLike) -> Array:
    """Distances (n, m) between the rows of `x` (n, d) and `y` (m, d). Vectors count as d = 1.

    The gradient is finite everywhere, and zero where two points coincide.

    >>> euclidean(jnp.array([[0.0, 0.0]]), jnp.array([[3.0, 4.0]])).tolist()
    [[5.0]]
    """
    x, y = (jnp.asarray(points, float) for points in (x, y))
    x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
    chex.assert_equal_shape([x, y], dims=1, exception_type=ValueError)
    if x.shape[1] == 1:
        return jnp.abs(x - y.T)
    # Expanding the square cancels digits, and the fewer the nearer the points are to the origin.
    centre = lax.stop_gradient(y.mean(axis=0))
    x, y = x - centre, y - centre
    # |x|² + |y|² − 2 x·y as one product.
    left = jnp.column_stack([-2 * x, (x**2).sum(axis=1), jnp.ones(len(x))])
    right = jnp.vstack([y.T, jnp.ones(len(y)), (y**2).sum(axis=1)])
    square = matmul(left, right)
    return jnp.sqrt(jnp.maximum(square, _SMALLEST_SQUARE))


def separable_cost(terms: Iterable[tuple[ArrayLike, ArrayLike, ArrayLike]]) -> Array:
    """The cost Σ β · distance(x, y), from one `(β, x, y)` for each block of variables."""
    return jnp.asarray(sum(scale * euclidean(x, y) for scale, x, y in terms))
