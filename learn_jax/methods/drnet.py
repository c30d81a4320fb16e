"""DRNet (Schwab et al., 2020): shared layers, then one head for each range of the dose."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from learn_jax.methods.protocol import Method, register
from learn_jax.nn import MLP, elu

RANGES = 5


def dose_ranges(dose: Array) -> Array:
    """(n, 5), one-hot: which fifth of [0, 1] each dose is in."""
    return jax.nn.one_hot(jnp.clip((dose * RANGES).astype(int), 0, RANGES - 1), RANGES)


class DRNetwork(nn.Module):
    """Every layer of a head sees the dose again, standardized within its range: on a raw one, it stays flat."""

    hidden: int

    @nn.compact
    def __call__(self, covariates: Array, dose: Array) -> Array:
        representation = MLP((self.hidden, self.hidden), name="encoder")(covariates)
        outcomes = []
        for head in range(RANGES):
            local = jnp.clip(RANGES * dose - head - 0.5, -0.5, 0.5) * 12**0.5
            hidden = nn.Dense(self.hidden, name=f"range_{head}")(jnp.column_stack([representation, local]))
            outcomes.append(nn.Dense(1, name=f"output_{head}")(jnp.column_stack([elu(hidden), local])))
        return (jnp.concatenate(outcomes, axis=1) * dose_ranges(dose)).sum(axis=1)


@register("drnet")
class DRNet(Method):
    """Trained on the squared error alone."""

    @property
    def network(self) -> nn.Module:
        return DRNetwork(self.hidden)
