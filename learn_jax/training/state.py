"""A run between two epochs, and the rule that keeps its best epoch and stops it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from learn_jax.methods import Method, Params
from learn_jax.sample import Sample
from learn_jax.training.batches import Run, Schedule
from learn_jax.training.step import Learner, Record, new_learner

_T = TypeVar("_T")


class State(NamedTuple):
    """A run between two epochs. Several runs are `stack`ed."""

    learner: Any  #: a `Learner`
    best_params: Params
    best_loss: Any
    best_epoch: Any
    active: Any  #: false once the run has stopped early, or diverged
    diverged: Any


class Leg(NamedTuple):
    """Some epochs of all runs."""

    records: np.ndarray  #: (runs, epochs, fields of `Record`), which is NaN after a run has stopped
    states: State  #: after them


def stack(trees: Sequence[_T]) -> _T:
    """Trees of one structure as one tree, with a new first axis."""
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def unstacked(tree: _T) -> list[_T]:
    """The reverse of `stack`, on the host."""
    leaves, structure = jax.tree.flatten(jax.device_get(tree))
    return [jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(len(leaves[0]))]


# It runs once, so optimizing its code would take longer than it saves.
@partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
def _new_learners(method: Method, keys: jax.Array, example: Sample) -> Learner:
    return jax.lax.map(lambda key: new_learner(method, key, example), keys)


def first_states(method: Method, runs: Sequence[Run]) -> State:
    """Before the first epoch."""
    keys, example = np.array([run.seed for run in runs], np.uint32), Sample(*runs[0].observational[:5])
    learners, count = _new_learners(method, keys, example.take(slice(2))), len(runs)
    if any(run.start is not None for run in runs):
        pairs = zip(runs, unstacked(learners.params), strict=True)
        learners = learners._replace(params=stack([own if run.start is None else run.start for run, own in pairs]))
    return State(learners, learners.params, *(np.full(count, each) for each in (np.inf, 0, True, False)))


def judged(state: State, record: Record, schedule: Schedule, epoch: Any, xp: Any = np) -> tuple[State, Record]:
    """Keep the best epoch, and stop a run that has diverged or ceased to improve. `xp` is NumPy, or JAX's."""
    diverged = state.active & ~xp.isfinite(record.train_loss + record.validation_loss)
    # Pre-training only prepares the weights, so its epochs do not compete.
    competes = state.active & ~diverged & (epoch >= schedule.pretrain)
    better = competes & (record.validation_loss < state.best_loss)
    tired = competes & ~better & (epoch - state.best_epoch >= schedule.patience)
    now = state.learner.params, record.validation_loss, epoch
    kept = state.best_params, state.best_loss, state.best_epoch
    params, loss, when = jax.tree.map(partial(xp.where, better), now, kept)
    after = State(state.learner, params, loss, when, state.active & ~diverged & ~tired, state.diverged | diverged)
    return after, Record(*(xp.where(state.active, each, np.nan) for each in record))
