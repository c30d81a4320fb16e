"""The basis in which parameters vary with the dose."""

import jax.numpy as jnp
from jax import Array

KNOTS = (1 / 3, 2 / 3)
BASIS_SIZE = 3 + len(KNOTS)


def spline_basis(dose: Array) -> Array:
    """The truncated polynomials of degree 2, (n,) -> (n, 5): 1, a, a², and (a − knot)² past each knot.

    >>> spline_basis(jnp.array([0.25])).tolist()
    [[1.0, 0.25, 0.0625, 0.0, 0.0]]
    """
    bends = [jnp.maximum(dose - knot, 0.0) ** 2 for knot in KNOTS]
    return jnp.moveaxis(jnp.stack([jnp.ones_like(dose), dose, dose**2, *bends]), 0, -1)
