"""ADMIT (Wang et al., 2022): learned weights that make the dose groups look alike."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from learn_jax.methods.drnet import dose_ranges
from learn_jax.methods.protocol import Batch, Hyper, Info, Method, Params, masked_mean, register
from learn_jax.methods.vcnet import VaryingNetwork
from learn_jax.nn import VaryingMLP, spline_basis
from learn_jax.ot import euclidean


def worst_pair_mmd(points: Array, dose: Array, weights: Array) -> Array:
    """The largest squared RBF discrepancy between the weighted points of two dose groups.

    Groups of fewer than two rows are left out. The bandwidth is the mean squared distance.
    """
    members = dose_ranges(dose) * weights[:, None]
    present = (members > 0).sum(axis=0) > 1
    masses = members / jnp.maximum(members.sum(axis=0), 1e-9)
    squares, real = euclidean(points, points) ** 2, (weights > 0) / (weights > 0).sum()
    products = masses.T @ jnp.exp(-squares / lax.stop_gradient(real @ squares @ real + 1e-9)) @ masses
    discrepancy = jnp.diag(products)[:, None] + jnp.diag(products) - 2 * products
    return jnp.where(present[:, None] & present, discrepancy, 0.0).max()


class AdmitNetwork(nn.Module):
    """VCNet's encoder and head, and a network that scores each row."""

    hidden: int

    def __call__(self, covariates: Array, dose: Array) -> Array:
        return self.all_parts(covariates, dose)[1]

    @nn.compact
    def all_parts(self, covariates: Array, dose: Array) -> tuple[Array, Array, Array]:
        """The representation, the outcome, and weights between 1 and e."""
        representation, outcome = VaryingNetwork(self.hidden, name="base").all_parts(covariates, dose)
        score = VaryingMLP(self.hidden, name="weights")(lax.stop_gradient(representation), spline_basis(dose))
        return representation, outcome, jnp.exp(jax.nn.sigmoid(score[:, 0]))


@register("admit")
class Admit(Method):
    """Weighted squared error, plus the worst discrepancy between two of five dose groups."""

    defaults: ClassVar[dict[str, Any]] = {"balance": 0.1}

    @property
    def network(self) -> nn.Module:
        return AdmitNetwork(self.hidden)

    def loss(self, params: Params, batch: Batch, hyper: Hyper, key: Array) -> tuple[Array, Info]:
        rows, mask = batch.observational, batch.mask
        representation, outcome, weights = self.apply(params, rows.covariates, rows.dose, method="all_parts")
        weights = mask * weights / masked_mean(weights, mask)
        error = masked_mean(weights * (rows.outcome - outcome) ** 2, mask)
        return error + hyper.balance * worst_pair_mmd(representation, rows.dose, weights), Info(weights)
