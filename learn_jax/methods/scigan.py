"""SCIGAN (Bica et al., 2020): a GAN fills in outcomes at other doses, and a network learns from them."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from learn_jax.methods.protocol import Batch, Hyper, Info, Method, Params, masked_mean, register
from learn_jax.nn import MLP, elu

DOSES = 5  # in a unit's set, the factual one among them
NOISE = 4


class DoseNetwork(nn.Module):
    """An outcome for each of a unit's doses: (n, d), (n, k) -> (n, k)."""

    hidden: int

    @nn.compact
    def __call__(self, unit: Array, doses: Array) -> Array:
        shared = nn.Dense(self.hidden)(MLP((self.hidden,))(unit))
        hidden = elu(shared[:, None] + nn.Dense(self.hidden, use_bias=False)(4 * doses[..., None] - 2))
        return MLP((self.hidden,), 1)(hidden)[..., 0]


class Discriminator(nn.Module):
    """Logits (n, k) for which pair of dose and outcome is the factual one. Equivariant to their order."""

    hidden: int

    @nn.compact
    def __call__(self, covariates: Array, doses: Array, outcomes: Array) -> Array:
        pairs = jnp.stack([doses, outcomes], axis=-1)
        unit = nn.Dense(self.hidden)(MLP((self.hidden,))(covariates))[:, None]
        for _ in range(2):
            pooled = nn.Dense(self.hidden, use_bias=False)(pairs.mean(axis=1, keepdims=True))
            pairs = elu(nn.Dense(self.hidden)(pairs) + pooled + unit)
        return nn.Dense(1)(pairs)[..., 0]


class SciganNetwork(nn.Module):
    """The generator, the discriminator, and the inference network that makes the predictions."""

    hidden: int

    def setup(self) -> None:
        self.generator = DoseNetwork(self.hidden)
        self.discriminator = Discriminator(self.hidden // 2 + 1)
        self.inference = DoseNetwork(self.hidden)

    def __call__(self, covariates: Array, dose: Array) -> Array:
        return self.infer(covariates, dose[:, None])[:, 0]

    def infer(self, covariates: Array, doses: Array) -> Array:
        """Outcomes from the covariates alone."""
        return self.inference(covariates, doses)

    def generate(self, covariates: Array, doses: Array, noise: Array) -> Array:
        """A curve at `doses` (n, k). Given the factual outcome, a network would just copy it to every dose."""
        return self.generator(jnp.column_stack([covariates, noise]), doses)

    def discriminate(self, covariates: Array, doses: Array, outcomes: Array) -> Array:
        """The discriminator's logits."""
        return self.discriminator(covariates, doses, outcomes)

    def all_parts(self, covariates: Array, dose: Array) -> tuple[Array, Array]:
        """Runs each part once, to shape its parameters."""
        doses = dose[:, None]
        outcomes = self.generate(covariates, doses, jnp.zeros((len(dose), NOISE)))
        return self.discriminate(covariates, doses, outcomes), self.infer(covariates, doses)


@register("scigan")
class Scigan(Method):
    """The GAN trains throughout. The inference network takes up generated outcomes after pre-training."""

    defaults: ClassVar[dict[str, Any]] = {"balance": 0.1}

    @property
    def network(self) -> nn.Module:
        return SciganNetwork(self.hidden)

    def loss(self, params: Params, batch: Batch, hyper: Hyper, key: Array) -> tuple[Array, Info]:
        rows, x = batch.observational, batch.observational.covariates
        dose_key, noise_key = jax.random.split(key)
        # The discriminator cannot see positions, so the factual dose may always come first.
        doses = jnp.column_stack([rows.dose, jax.random.uniform(dose_key, (rows.size, DOSES - 1))])
        noise = jax.random.uniform(noise_key, (rows.size, NOISE))
        generated = self.apply(params, x, doses, noise, method="generate")
        # The factual outcome sets the curve's level.
        filled = generated - generated[:, :1] + rows.outcome[:, None]

        def mistakes(judge: Params, outcomes: Array) -> Array:
            return -jax.nn.log_softmax(self.apply(judge, x, doses, outcomes, method="discriminate"))[:, 0]

        discriminator = mistakes(params, lax.stop_gradient(filled))
        fooled = mistakes(lax.stop_gradient(params), filled)
        generator = (generated[:, 0] - rows.outcome) ** 2 - hyper.balance * fooled
        errors = (self.apply(params, x, doses, method="infer") - lax.stop_gradient(filled)) ** 2
        inference = errors[:, 0] + jnp.where(batch.pretraining, 0.0, errors[:, 1:].mean(axis=1))
        return masked_mean(discriminator + generator + inference, batch.mask), Info(batch.mask)
