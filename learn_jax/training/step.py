"""One optimizer step, and one epoch of them scanned on the device. Pure functions."""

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


class Program(NamedTuple):
    """All that is fixed when the step is compiled."""

    method: Method
    batch_size: int
    experiment_batch_size: int
    mesh: Mesh | None = None


class Schedule(NamedTuple):
    """Lengths in epochs. They are traced, so changing them compiles nothing."""

    pretrain: Any
    total: Any
    patience: Any
    decay: Any


class Run(NamedTuple):
    """One training run: its randomness, its traced settings, and its rows of the shared tables."""

    key: Any
    hyper: Hyper
    train_rows: Any
    validation_rows: Any
    experiment_rows: Any


class Learner(NamedTuple):
    """What a step changes."""

    params: Params
    moments: optax.OptState


class State(NamedTuple):
    """A run between two epochs."""

    learner: Learner
    best_params: Params
    best_loss: Array
    best_epoch: Array
    active: Array  #: false once the run has stopped early, or diverged
    diverged: Array


class Record(NamedTuple):
    """Means over one epoch."""

    train_loss: Array
    validation_loss: Array
    effective_share: Array  #: effective sample size of the weights, over the number of rows
    fast_share: Array  #: of the steps whose weights came from the fast path


def new_learner(method: Method, key: Array, example: Sample) -> Learner:
    """Fresh parameters for rows like `example`, and an optimizer at rest."""
    params = method.init(key, example)
    return Learner(params, _ADAM.init(params))


def train_step(
    method: Method, key: Array, learner: Learner, batch: Batch, hyper: Hyper
) -> tuple[Learner, tuple[Array, Array, Array]]:
    """Forward pass, weights, loss and an Adam update. Reports the loss, effective share and fast path."""
    (loss, info), gradient = jax.value_and_grad(method.loss, has_aux=True)(learner.params, batch, hyper, key)
    gradient = optax.tree.add_scale(gradient, hyper.weight_decay, learner.params)
    direction, moments = _ADAM.update(gradient, learner.moments)
    params = optax.tree.add_scale(learner.params, -hyper.learning_rate, direction)
    return Learner(params, moments), (loss, batch.mask.sum() / (info.weights**2).sum(), jnp.asarray(info.fast))


@partial(jax.jit, static_argnums=0)
def start(method: Method, runs: Run, example: Sample) -> State:
    """The states of stacked runs before their first epoch."""

    def one(run: Run) -> State:
        learner = new_learner(method, jax.random.split(run.key)[0], example)
        return State(learner, learner.params, jnp.float32(jnp.inf), jnp.int32(0), jnp.array(True), jnp.array(False))

    return jax.vmap(one)(runs)


@partial(jax.jit, static_argnums=0, donate_argnums=1)
def run_epoch(
    program: Program, states: State, runs: Run, tables: tuple[Sample, Sample], epoch: Array, schedule: Schedule
) -> tuple[State, Record]:
    """One pass of stacked runs over their rows, then validation and early stopping."""
    one = partial(_epoch, program, tables=tables, epoch=epoch, schedule=schedule)
    if len(runs.key) == 1:
        # Products with a batch axis of one are slower than plain ones.
        return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], (states, runs))))
    return jax.vmap(one, spmd_axis_name=RUNS if program.mesh else None)(states, runs)


def _epoch(
    program: Program, state: State, run: Run, tables: tuple[Sample, Sample], epoch: Array, schedule: Schedule
) -> tuple[State, Record]:
    observational, experimental = tables
    order_key, experiment_key, step_key = jax.random.split(
        jax.random.fold_in(jax.random.split(run.key)[1], epoch), 3
    )
    count, size = len(run.train_rows), min(program.batch_size, len(run.train_rows))
    batches = -(-count // size)
    order = jax.random.permutation(order_key, run.train_rows)
    pool, part = run.experiment_rows, min(program.experiment_batch_size, len(run.experiment_rows))
    if part < len(pool):
        pool = jax.random.permutation(experiment_key, pool)
    pretraining = epoch < schedule.pretrain

    def step(learner: Learner, index: Array) -> tuple[Learner, Any]:
        places = index * size + jnp.arange(size)
        batch = Batch(
            split_rows(observational.take(order[places % count]), program.mesh),
            (places < count).astype(jnp.float32),
            split_rows(experimental.take(pool[(index * part + jnp.arange(part)) % len(pool)]), program.mesh),
            pretraining,
        )
        cosine = 0.5 + 0.5 * jnp.cos(jnp.pi * (epoch + index / batches) / schedule.total)
        hyper = run.hyper._replace(learning_rate=run.hyper.learning_rate * jnp.where(schedule.decay, cosine, 1.0))
        return train_step(program.method, jax.random.fold_in(step_key, index), learner, batch, hyper)

    learner, reports = lax.scan(step, state.learner, jnp.arange(batches))
    losses, effective, fast = reports
    held_out = observational.take(run.validation_rows)
    predicted = program.method.predict(learner.params, held_out.covariates, held_out.dose)
    loss = ((predicted - held_out.outcome) ** 2).mean()

    diverged = state.active & ~jnp.isfinite(loss + losses.sum())
    # Pre-training only prepares the weights, so its epochs do not compete.
    better = state.active & ~pretraining & (loss < state.best_loss)
    best_epoch = jnp.where(better, epoch, state.best_epoch)
    after = State(
        learner,
        jax.tree.map(partial(jnp.where, better), learner.params, state.best_params),
        jnp.where(better, loss, state.best_loss),
        best_epoch,
        state.active & ~diverged & (pretraining | (epoch - best_epoch < schedule.patience)),
        state.diverged | diverged,
    )
    record = Record(losses.mean(), loss, effective.mean(), fast.mean())
    return after, jax.tree.map(lambda value: jnp.where(state.active, value, jnp.nan), record)
