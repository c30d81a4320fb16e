"""Feed-forward layers, plain and with varying coefficients θ(a) = Σ_l θ_l · basis_l(a).

Varying layers take and give a row for each unit, and work on `columns`. Between two of them, the transposes cancel.
"""

from collections.abc import Sequence
from functools import partial, reduce

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from learn_jax.nn import columns

# PyTorch's default for a linear layer, uniform within 1 / sqrt(inputs), as the paper's code would have it.
_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
VARYING_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform", batch_axis=0)


@jax.custom_jvp
def elu(x: Array) -> Array:
    """The ELU, with a derivative that is read off its value, so that the backward pass stores nothing more."""
    return jnp.where(x > 0, x, jnp.exp(jnp.minimum(x, 0.0)) - 1)


@elu.defjvp
def _elu_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = elu(primals[0])
    return value, tangents[0] * (jnp.minimum(value, 0.0) + 1)


@jax.custom_jvp
def sum_steps(values: Array) -> Array:
    """The sum over the first axis. On a CPU, a few additions are much faster than a reduction along it."""
    return reduce(jnp.add, values) if len(values) <= 16 else values.sum(axis=0)


# The gradient of a reduction is a broadcast; that of the additions would be a padded copy for each step.
sum_steps.defjvps(lambda tangent, _, __: tangent.sum(axis=0))


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def repeat_steps(x: Array, steps: int) -> Array:
    """`x` for each step, along a new first axis, with `sum_steps` for its gradient."""
    return jnp.broadcast_to(x, (steps, *x.shape))


repeat_steps.defvjp(
    lambda x, steps: (repeat_steps(x, steps), None), lambda _, __, cotangent: (sum_steps(cotangent),)
)


def varying_product(x: Array, kernel: Array, basis: Array) -> Array:
    """Σ_l basis[:, l] · (x @ kernel[l]): (n, d), (L, d, k), (n, L) -> (n, k)."""
    chex.assert_shape(kernel, (basis.shape[1], x.shape[1], None))
    return columns.product(x.T, kernel, basis.T).T


def at_doses(coefficients: Array, basis: Array, steps: int | None = None) -> Array:
    """A varying vector at each unit's dose, with the units last: (L, k), (n, L) -> ([steps,] k, n)."""
    values = coefficients.T @ basis.T
    return values if steps is None else repeat_steps(values, steps)


class VaryingDense(nn.Module):
    """A linear layer whose kernel and bias are splines of the dose: ([T,] n, d), (n, L) -> ([T,] n, features)."""

    features: int

    @nn.compact
    def __call__(self, x: Array, basis: Array) -> Array:
        chex.assert_rank([x, basis], [{2, 3}, 2])
        chex.assert_shape(basis, ({1, x.shape[-2]}, None))
        size = basis.shape[1]
        kernel = self.param("kernel", VARYING_INIT, (size, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (size, self.features))
        steps = len(x) if x.ndim == 3 else None
        if self.features == 1:
            result = (at_doses(kernel[..., 0], basis, steps) * x.mT).sum(axis=-2, keepdims=True)
        else:
            result = (jax.vmap(varying_product, (0, None, None)) if steps else varying_product)(x, kernel, basis).mT
        return (result + at_doses(bias, basis, steps)).mT


class VaryingMLP(nn.Module):
    """Two varying layers with an ELU between them."""

    hidden: int
    features: int = 1

    @nn.compact
    def __call__(self, x: Array, basis: Array) -> Array:
        x = elu(VaryingDense(self.hidden, name="hidden")(x, basis).mT).mT
        return VaryingDense(self.features, name="output")(x, basis)


class MLP(nn.Module):
    """Plain layers of the given widths, each followed by an ELU, then a linear one if `features` is set."""

    widths: Sequence[int]
    features: int | None = None

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for index, width in enumerate(self.widths):
            x = elu(nn.Dense(width, kernel_init=_INIT, name=f"layer_{index}")(x))
        return x if self.features is None else nn.Dense(self.features, kernel_init=_INIT, name="output")(x)
