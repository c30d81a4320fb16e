"""The GRU that unfolds a representation over time, and the attention that folds it up again."""

from collections.abc import Sequence

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from learn_jax.nn.columns import unfold
from learn_jax.nn.layers import VARYING_INIT, VaryingDense, at_doses, elu, sum_steps
from learn_jax.nn.spline import BASIS_SIZE


class VaryingGRU(nn.Module):
    """A GRU that starts at zero and gets the same input (n, d) at every step.

    Returns its states (steps, n, hidden), and their varying product with each of `readers`, which are kernels
    (L, hidden, k) of the layers that follow. One wide product a step is faster than several narrow ones.
    """

    hidden: int
    steps: int

    @nn.compact
    def __call__(self, x: Array, basis: Array, readers: Sequence[Array]) -> tuple[Array, list[Array]]:
        chex.assert_shape(readers, (basis.shape[1], self.hidden, None))
        size, gates = basis.shape[1], 3 * self.hidden
        from_input = VaryingDense(gates, name="input")(x, basis)
        kernel = jnp.concatenate([self.param("kernel", VARYING_INIT, (size, self.hidden, gates)), *readers], axis=2)
        bias = at_doses(self.param("bias", nn.initializers.zeros, (size, gates)), basis)
        states, products = unfold(self.steps, from_input.T, bias, kernel, basis.T)
        edges = np.cumsum([reader.shape[2] for reader in readers])[:-1]
        return states.mT, [each.mT for each in jnp.split(products, edges, axis=1)]


class StepHead(nn.Module):
    """Two varying layers with an ELU between them, shared by all steps. The GRU applies `kernel`."""

    hidden: int
    features: int

    def setup(self) -> None:
        self.kernel = self.param("kernel", VARYING_INIT, (BASIS_SIZE, self.hidden, self.hidden))
        self.bias = self.param("bias", nn.initializers.zeros, (BASIS_SIZE, self.hidden))
        self.output = VaryingDense(self.features)

    def __call__(self, products: Array, basis: Array) -> Array:
        """(T, n, hidden), (n, L) -> (T, n, features)."""
        return self.output(elu(products.mT + at_doses(self.bias, basis, len(products))).mT, basis)


class VaryingAttention(nn.Module):
    """Σ_t α_t R_t, with α = softmax_t(tanh(W R_t + b) · V). The GRU applies `kernel`, which is W."""

    hidden: int

    def setup(self) -> None:
        self.kernel = self.param("kernel", VARYING_INIT, (BASIS_SIZE, self.hidden, self.hidden))
        self.bias = self.param("bias", nn.initializers.zeros, (BASIS_SIZE, self.hidden))
        self.query = self.param("query", VARYING_INIT, (BASIS_SIZE, self.hidden, 1))

    def __call__(self, states: Array, products: Array, basis: Array) -> Array:
        """(T, n, hidden) twice, (n, L) -> (n, hidden)."""
        chex.assert_equal_shape([states, products])
        bias, query = (at_doses(each, basis, len(states)) for each in (self.bias, self.query[..., 0]))
        scores = (jnp.tanh(products.mT + bias) * query).sum(axis=1)
        return sum_steps(jax.nn.softmax(scores, axis=0)[:, None] * states.mT).T
