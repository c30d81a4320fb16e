"""Frozen: DRNet as models of format versions 1 and 2 have it, with the raw dose in each head."""

from collections.abc import Iterable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from learn_jax.methods import METHODS, Method
from learn_jax.nn import MLP, elu


class _RawDoseNetwork(nn.Module):
    hidden: int

    @nn.compact
    def __call__(self, covariates: Array, dose: Array) -> Array:
        shared, total = jnp.c_[MLP((self.hidden, self.hidden), name="encoder")(covariates), dose], []
        for head in range(5):
            hidden = elu(nn.Dense(self.hidden, name=f"hidden_{head}")(shared))
            total.append(nn.Dense(1, name=f"output_{head}")(jnp.c_[hidden, dose]))
        return (jnp.hstack(total) * jax.nn.one_hot(jnp.clip((dose * 5).astype(int), 0, 4), 5)).sum(axis=1)


class _RawDoseDRNet(Method):
    @property
    def network(self) -> nn.Module:
        return _RawDoseNetwork(self.hidden)


def method_for(name: str, paths: Iterable[str]) -> type[Method]:
    """The method that stored arrays at these `paths`. Their names tell, also once they have been saved again."""
    return _RawDoseDRNet if name == "drnet" and any("/hidden_0/" in path for path in paths) else METHODS[name]
