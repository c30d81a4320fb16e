"""One optimizer step, and a stretch of them on the device. Pure functions, which never see a whole table."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh

from learn_jax.methods import Batch, Hyper, Method, Params
from learn_jax.sample import Sample
from learn_jax.training.devices import RUNS, split_rows

_ADAM = optax.scale_by_adam()


class Learner(NamedTuple):
    """What a step changes."""

    params: Params
    moments: optax.OptState


class Stretch(NamedTuple):
    """The inputs of a few steps of one run. Batches and settings have a leading axis of steps."""

    key: Any
    batches: Batch
    hyper: Any  #: (steps, fields of `Hyper`)


class Record(NamedTuple):
    """Means over one epoch."""

    train_loss: Any
    validation_loss: Any
    effective_share: Any  #: effective sample size of the weights, over the number of rows
    fast_share: Any  #: of the steps whose weights came from the fast path


def new_learner(method: Method, key: Array, example: Sample) -> Learner:
    """Fresh parameters for rows like `example`, and an optimizer at rest."""
    params = method.init(key, example)
    return Learner(params, _ADAM.init(params))


def train_step(
    method: Method, key: Array, learner: Learner, batch: Batch, hyper: Hyper
) -> tuple[Learner, tuple[Array, Array, Array]]:
    """Forward pass, weights, loss and an Adam update. Reports the loss, effective share and fast path."""
    # Over a whole fit, an accelerator's default products move the curve by about a tenth of a standard error.
    with jax.default_matmul_precision("highest"):
        (loss, info), gradient = jax.value_and_grad(method.loss, has_aux=True)(learner.params, batch, hyper, key)
    gradient = optax.tree.add_scale(gradient, hyper.weight_decay, learner.params)
    direction, moments = _ADAM.update(gradient, learner.moments)
    params = optax.tree.add_scale(learner.params, -hyper.learning_rate, direction)
    return Learner(params, moments), (loss, batch.mask.sum() / (info.weights**2).sum(), jnp.asarray(info.fast))


@partial(jax.jit, static_argnums=(0, 1))
def run_steps(
    method: Method, mesh: Mesh | None, learners: Learner, stretches: Stretch, count: Array
) -> tuple[Learner, Array]:
    """The first `count` steps of one run, or of stacked ones. Also gives the sums of what `train_step` reports."""

    def one(learner: Learner, stretch: Stretch) -> tuple[Learner, Array]:
        def step(index: Array, carry: tuple[Learner, Array]) -> tuple[Learner, Array]:
            batch, hyper = jax.tree.map(lambda x: x[index], stretch.batches), Hyper(*stretch.hyper[index])
            rows, experiment = split_rows((batch.observational, batch.experimental), mesh)
            batch = batch._replace(observational=rows, experimental=experiment)
            after, report = train_step(method, jax.random.fold_in(stretch.key, index), carry[0], batch, hyper)
            return after, carry[1] + jnp.array(report, jnp.float32)

        return lax.fori_loop(0, count, step, (learner, jnp.zeros(3, jnp.float32)))

    if stretches.key.ndim == 1:
        return one(learners, stretches)
    return jax.vmap(one, spmd_axis_name=RUNS if mesh else None)(learners, stretches)
