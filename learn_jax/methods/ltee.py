"""LTEE (Cheng et al., 2021), with varying coefficients in place of its two arms."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from learn_jax.methods.learn import LearnNetwork, balance_distance, short_term_residuals
from learn_jax.methods.protocol import Batch, Hyper, Info, Method, Params, masked_mean, register


@register("ltee")
class LTEE(Method):
    """The GRU and attention, on the observational sample alone. Lower and higher doses are balanced as arms."""

    @property
    def network(self) -> nn.Module:
        return LearnNetwork(self.hidden, self.steps, self.measures, recurrent=True)

    def loss(self, params: Params, batch: Batch, hyper: Hyper, key: Array) -> tuple[Array, Info]:
        rows, mask = batch.observational, batch.mask
        out = self.apply(params, rows.covariates, rows.dose, method="all_parts")
        short_term_error = (short_term_residuals(out.short_term, rows) ** 2).sum(axis=1)
        loss = masked_mean((rows.outcome - out.outcome) ** 2 + short_term_error, mask)
        if self.balanced:
            high = mask * (rows.dose > masked_mean(rows.dose, mask))
            distance = balance_distance(out.representation, out.representation, high, mask - high)
            loss += hyper.balance * jnp.where(high.any() & (mask - high).any(), distance, 0.0)
        return loss, Info(mask)
