"""A plain network on the covariates and the dose: the yardstick that shows whether a baseline is broken."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from learn_jax.methods import Method, register
from learn_jax.nn import MLP


class PlainNetwork(nn.Module):
    hidden: int

    @nn.compact
    def __call__(self, covariates: Array, dose: Array) -> Array:
        return MLP((self.hidden,) * 3, 1)(jnp.column_stack([covariates, (dose - 0.5) * 12**0.5]))[:, 0]


class Plain(Method):
    @property
    def network(self) -> nn.Module:
        return PlainNetwork(self.hidden)


def add_plain_network() -> None:
    """Make it available as the method "mlp"."""
    register("mlp")(Plain)
