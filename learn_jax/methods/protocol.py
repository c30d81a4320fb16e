"""What the training loop asks of a method, and the register of methods by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from learn_jax.sample import Sample

Params = Any


class Hyper(NamedTuple):
    """The settings that are traced: runs may differ in them and share one compiled step."""

    learning_rate: Any
    weight_decay: Any
    balance: Any
    observational_share: Any
    entropy: Any
    transport_step_size: Any


class Batch(NamedTuple):
    """The rows of one step. They come in random order, with any padding last."""

    observational: Sample
    mask: Array  #: (b,) 1 on real observational rows, 0 on padding
    experimental: Sample
    pretraining: Array  #: bool


class Info(NamedTuple):
    """What a step reports beside its loss."""

    weights: Array  #: (b,) of the observational rows: mean 1 on real rows, 0 on padding
    fast: Array | bool = False  #: whether the mirror descent took its fast path


@dataclass(frozen=True)
class Method:
    """A network and its loss, as pure functions. The fields are all that decides what is compiled."""

    steps: int
    measures: int
    hidden: int
    recurrent: bool
    targeted: bool
    balanced: bool
    sees_experiment: bool
    transport: str
    transport_iterations: int

    #: The settings in which this method differs from `Settings()`.
    defaults: ClassVar[dict[str, Any]] = {}
    grid_width: ClassVar[int] = 4  #: the shared doses that one call of `predict_grid` is given

    @property
    def network(self) -> nn.Module:
        """A module that maps covariates (n, p) and doses (n,) to the long-term outcome (n,)."""
        raise NotImplementedError

    def init(self, key: Array, rows: Sample) -> Params:
        """Fresh parameters. A network with parts that a prediction skips calls them all in `all_parts`."""
        method = "all_parts" if hasattr(self.network, "all_parts") else None
        return self.network.init(key, rows.covariates, rows.dose, method=method)["params"]

    def apply(self, params: Params, *inputs: Any, method: str | None = None) -> Any:
        """Call the network, or one of its methods."""
        return self.network.apply({"params": params}, *inputs, method=method)

    def predict(self, params: Params, covariates: Array, dose: Array) -> Array:
        """The long-term outcome (n,). A row's prediction must not depend on other rows."""
        return self.apply(params, covariates, dose)

    def predict_at(self, params: Params, covariates: Array, dose: Array) -> Array:
        """`predict` at one dose for all rows. A network that sets `broadcasts_dose` is given it once, as (1,)."""
        once = type(self).predict is Method.predict and vars(type(self.network)).get("broadcasts_dose", False)
        return self.predict(params, covariates, jnp.full(1 if once else len(covariates), dose))

    def predict_grid(self, params: Params, covariates: Array, doses: Array) -> Array:
        """(m, n), for `doses` (m, n), or (m,) if all rows share them."""
        predict = self.predict_at if doses.ndim == 1 else self.predict
        # In a batch of doses, the encoder runs once for all. A GRU's states would then outgrow the cache.
        together = None if self.recurrent else len(doses)
        return jax.lax.map(partial(predict, params, covariates), doses, batch_size=together)

    def loss(self, params: Params, batch: Batch, hyper: Hyper, key: Array) -> tuple[Array, Info]:
        """The training loss; by default, the mean squared error of the long-term outcome."""
        rows = batch.observational
        error = self.predict(params, rows.covariates, rows.dose) - rows.outcome
        return masked_mean(error**2, batch.mask), Info(batch.mask)

    def weights(self, params: Params, batch: Batch, hyper: Hyper) -> Array:
        """The weights that the loss gives the observational rows of a batch."""
        return self.loss(params, batch, hyper, jnp.zeros(2, jnp.uint32))[1].weights


def masked_mean(values: Array, mask: Array) -> Array:
    """The mean of `values` (b,) over the real rows."""
    return (values * mask).sum() / mask.sum()


METHODS: dict[str, type[Method]] = {}

_M = TypeVar("_M", bound=type[Method])


def register(name: str) -> Callable[[_M], _M]:
    """A class decorator that makes a method available as `method=name`."""

    def add(method: _M) -> _M:
        METHODS[name] = method
        return method

    return add
