"""VCNet (Nie et al., 2021): a varying-coefficient head, and a head for the density of the dose."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from learn_jax.methods.protocol import Batch, Hyper, Info, Method, Params, masked_mean, register
from learn_jax.nn import MLP, VaryingMLP, spline_basis

GRID_POINTS = 11
DENSITY_STRENGTH = 0.5


class VaryingNetwork(nn.Module):
    """The encoder and the head that VCNet, ADMIT and the grounding bridge share."""

    hidden: int

    def __call__(self, covariates: Array, dose: Array) -> Array:
        return self.all_parts(covariates, dose)[1]

    @nn.compact
    def all_parts(self, covariates: Array, dose: Array) -> tuple[Array, Array]:
        """The representation and the outcome."""
        representation = MLP((self.hidden, self.hidden), name="encoder")(covariates)
        return representation, VaryingMLP(self.hidden, name="outcome")(representation, spline_basis(dose))[:, 0]


class VCNetwork(nn.Module):
    """Adds the density π(a | x) and, if `targeted`, the perturbation ε(a) / π(a | x) of the outcome."""

    hidden: int
    targeted: bool

    def __call__(self, covariates: Array, dose: Array) -> Array:
        return self.all_parts(covariates, dose)[2]

    @nn.compact
    def all_parts(self, covariates: Array, dose: Array) -> tuple[Array, Array, Array]:
        """The outcome, the density at the dose, and the perturbed outcome."""
        representation, outcome = VaryingNetwork(self.hidden, name="base").all_parts(covariates, dose)
        heights = jax.nn.softmax(nn.Dense(GRID_POINTS, name="density")(representation))
        tents = jnp.maximum(1 - jnp.abs(dose[:, None] * (GRID_POINTS - 1) - jnp.arange(GRID_POINTS)), 0.0)
        density = (heights * tents).sum(axis=1) * (GRID_POINTS - 1)
        if not self.targeted:
            return outcome, density, outcome
        basis = spline_basis(dose)
        epsilon = basis @ self.param("epsilon", nn.initializers.zeros, (basis.shape[1],))
        # The floor keeps the curve bounded at doses that a unit would never get.
        return outcome, density, outcome + epsilon / jnp.maximum(density, 0.1)


@register("vcnet")
class VCNet(Method):
    """Squared error, less half the log density of the dose."""

    @property
    def network(self) -> nn.Module:
        return VCNetwork(self.hidden, self.targeted)

    def loss(self, params: Params, batch: Batch, hyper: Hyper, key: Array) -> tuple[Array, Info]:
        rows = batch.observational
        outcome, density, perturbed = self.apply(params, rows.covariates, rows.dose, method="all_parts")
        losses = (rows.outcome - outcome) ** 2 - DENSITY_STRENGTH * jnp.log(density + 1e-6)
        if self.targeted:
            losses += (rows.outcome - perturbed) ** 2
        return masked_mean(losses, batch.mask), Info(batch.mask)
