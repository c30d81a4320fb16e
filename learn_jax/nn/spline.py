"""The basis in which parameters vary with the dose."""

import jax.numpy as jnp
import numpy as np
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


def _to_smooth() -> np.ndarray:
    dose = np.linspace(0, 1, 201)[:, None]
    basis = np.hstack([dose ** np.arange(3), np.maximum(dose - KNOTS, 0) ** 2])
    root = np.linalg.cholesky(basis.T @ basis / len(dose))
    return np.linalg.inv(root.T) * np.r_[1, 0.7 / np.arange(1, BASIS_SIZE)]


TO_SMOOTH = _to_smooth().astype(np.float32)


def smooth_basis(dose: Array) -> Array:
    """The same splines, orthogonal on [0, 1], each smaller than the last, so weight decay favours smooth curves."""
    # The products cancel to a hundredth of their size, which an accelerator's default precision cannot bear.
    return jnp.matmul(spline_basis(dose), TO_SMOOTH, precision="highest")
