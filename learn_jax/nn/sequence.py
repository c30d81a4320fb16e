"""The GRU that unfolds a representation over time, and the attention that folds it up again."""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from learn_jax.nn.layers import VARYING_INIT, VaryingDense, elu, repeat_steps, sum_steps, varying_product
from learn_jax.nn.spline import BASIS_SIZE


def _sigmoid(x: Array) -> Array:
    # The same function as jax.nn.sigmoid, in a form that the CPU compiler evaluates faster.
    return 0.5 * jnp.tanh(0.5 * x) + 0.5


def _update(state: Array, from_input: Array, from_state: Array) -> Array:
    input_reset, input_keep, input_new = jnp.split(from_input, 3, axis=1)
    state_reset, state_keep, state_new = jnp.split(from_state, 3, axis=1)
    new = jnp.tanh(input_new + _sigmoid(input_reset + state_reset) * state_new)
    return new + _sigmoid(input_keep + state_keep) * (state - new)


class VaryingGRU(nn.Module):
    """A GRU that starts at zero and gets the same input (n, d) at every step.

    Returns its states (steps, n, hidden), and their varying product with each of `readers`, which are kernels
    (L, hidden, k) of the layers that follow. One wide product a step is faster than several narrow ones.
    """

    hidden: int
    steps: int

    @nn.compact
    def __call__(self, x: Array, basis: Array, readers: Sequence[Array]) -> tuple[Array, list[Array]]:
        size, gates = basis.shape[1], 3 * self.hidden
        from_input = VaryingDense(gates, name="input")(x, basis)
        kernel = jnp.concatenate([self.param("kernel", VARYING_INIT, (size, self.hidden, gates)), *readers], axis=2)
        bias = basis @ self.param("bias", nn.initializers.zeros, (size, gates))
        edges = np.cumsum([reader.shape[2] for reader in readers])[:-1]

        def step(state: Array, _: None) -> tuple[Array, tuple[Array, list[Array]]]:
            product = varying_product(state, kernel, basis)
            # The gates are cheaper to compute again than to store.
            update = jax.checkpoint(lambda *own: _update(own[0], from_input, own[1] + bias), prevent_cse=False)
            return update(state, product[:, :gates]), (state, jnp.split(product[:, gates:], edges, axis=1))

        # The state before the first step is zero, and the last state feeds no gates: neither needs that product.
        first = _update(jnp.zeros((len(x), self.hidden)), from_input, bias)
        last, earlier = lax.scan(step, first, length=self.steps - 1)
        final = last, jnp.split(varying_product(last, kernel[..., gates:], basis), edges, axis=1)
        return jax.tree.map(lambda steps, end: jnp.concatenate([steps, end[None]]), earlier, final)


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
        return self.output(elu(products + repeat_steps(basis @ self.bias, len(products))), basis)


class VaryingAttention(nn.Module):
    """Σ_t α_t R_t, with α = softmax_t(tanh(W R_t + b) · V). The GRU applies `kernel`, which is W."""

    hidden: int

    def setup(self) -> None:
        self.kernel = self.param("kernel", VARYING_INIT, (BASIS_SIZE, self.hidden, self.hidden))
        self.bias = self.param("bias", nn.initializers.zeros, (BASIS_SIZE, self.hidden))
        self.query = self.param("query", VARYING_INIT, (BASIS_SIZE, self.hidden, 1))

    def __call__(self, states: Array, products: Array, basis: Array) -> Array:
        """(T, n, hidden) twice, (n, L) -> (n, hidden)."""
        bias, query = (repeat_steps(basis @ each, len(states)) for each in (self.bias, self.query[..., 0]))
        scores = (jnp.tanh(products + bias) * query).sum(axis=2)
        return sum_steps(jax.nn.softmax(scores, axis=0)[..., None] * states)
