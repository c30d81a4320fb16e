"""ACFR (Kazemi and Ester, 2024): an adversary on the dose, and a cross-attention head."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
from jax import Array, lax

from learn_jax.methods.protocol import Batch, Hyper, Info, Method, Params, masked_mean, register
from learn_jax.nn import MLP, spline_basis

TOKENS, TOKEN_WIDTH = 5, 10


class ACFRNetwork(nn.Module):
    """The representation is cut into tokens, which queries made from the dose attend to, within a unit."""

    hidden: int

    def setup(self) -> None:
        self.encoder = MLP((self.hidden, TOKENS * TOKEN_WIDTH))
        self.adversary = MLP((self.hidden,), 1)
        self.queries = nn.Dense(TOKENS * TOKEN_WIDTH)
        self.keys = nn.Dense(TOKEN_WIDTH)
        self.values = nn.Dense(TOKEN_WIDTH)
        self.head = MLP((self.hidden,), 1)

    def __call__(self, covariates: Array, dose: Array) -> Array:
        return self.all_parts(covariates, dose)[1]

    def all_parts(self, covariates: Array, dose: Array) -> tuple[Array, Array, Array]:
        """The representation, the outcome, and the adversary's guess at the dose."""
        representation = self.encoder(covariates)
        tokens = representation.reshape(-1, TOKENS, TOKEN_WIDTH)
        queries = self.queries(spline_basis(dose)).reshape(tokens.shape)
        attention = jax.nn.softmax(queries @ self.keys(tokens).swapaxes(1, 2) / TOKEN_WIDTH**0.5)
        attended = (queries + attention @ self.values(tokens)).reshape(len(dose), -1)
        return representation, self.head(attended)[:, 0], self.guess(lax.stop_gradient(representation))

    def guess(self, representation: Array) -> Array:
        """The adversary's regression of the dose."""
        return self.adversary(representation)[:, 0]


@register("acfr")
class ACFR(Method):
    """The adversary lowers its error on the dose, and the encoder raises it. Both move in one step."""

    defaults: ClassVar[dict[str, Any]] = {"balance": 0.1}

    @property
    def network(self) -> nn.Module:
        return ACFRNetwork(self.hidden)

    def loss(self, params: Params, batch: Batch, hyper: Hyper, key: Array) -> tuple[Array, Info]:
        rows = batch.observational
        representation, outcome, guess = self.apply(params, rows.covariates, rows.dose, method="all_parts")
        fixed_guess = self.apply(lax.stop_gradient(params), representation, method="guess")
        game = (rows.dose - guess) ** 2 - hyper.balance * (rows.dose - fixed_guess) ** 2
        return masked_mean((rows.outcome - outcome) ** 2 + game, batch.mask), Info(batch.mask)
