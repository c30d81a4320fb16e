"""Runs in training, a few epochs at a time.

A lane is the runs that one call advances. On an accelerator, or on several devices, one lane holds them all, under
`vmap`. A single CPU gains little from that, so there each run has a lane, and threads share out the lanes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from learn_jax.methods import Method, Params
from learn_jax.sample import Sample
from learn_jax.threads import in_threads
from learn_jax.training.batches import Run, Schedule, stretches
from learn_jax.training.devices import RUNS, agreed, fetch, in_float32, make_mesh, place
from learn_jax.training.ensemble import heads, predict
from learn_jax.training.resident import Resident, draws_of, run_epoch
from learn_jax.training.step import Learner, Record, new_learner, run_steps

_T = TypeVar("_T")
#: For each run after an epoch: its learner, the sums of what its steps report, and its validation error.
Trained = tuple[list[Learner], np.ndarray, list[float]]

# It runs once for each run, so optimizing its code would take longer than it saves.
_start = jax.jit(new_learner, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})


class State(NamedTuple):
    """A run between two epochs."""

    learner: Learner
    best_params: Params
    best_loss: Any = np.inf
    best_epoch: Any = 0
    active: Any = True  #: false once the run has stopped early, or diverged
    diverged: Any = False


def stack(trees: Sequence[_T]) -> _T:
    """Trees of one structure as one tree, with a new first axis."""
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def _unstacked(tree: _T, count: int) -> list[_T]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(count)]


def first_state(method: Method, run: Run) -> State:
    """Before the first epoch."""
    key = np.array(run.seed, np.uint32)
    learner = _start(method, key, Sample(*run.observational[:5]).take(slice(2)))
    learner = learner if run.start is None else learner._replace(params=jax.device_put(run.start))
    return State(learner, learner.params)


def advance(
    method: Method,
    schedule: Schedule,
    data_parallel: bool,
    held: Resident | None,
    epochs: range,
    pairs: Sequence[tuple[Run, State]],
) -> list[tuple[State, list[Record]]]:
    """Train for some epochs. A run that has stopped stays as it is, and has records of NaN."""
    mesh, count = make_mesh(len(pairs), data_parallel), len(pairs)
    pairs = [*pairs, *[*pairs[-1:]] * (-count % (mesh.shape[RUNS] if mesh else 1))]

    def go(lane: list[tuple[Run, State]]) -> list[tuple[State, list[Record]]]:
        records = []
        for epoch in epochs:
            results = _epoch(method, mesh, schedule, epoch, lane, held)
            lane = [(run, state) for (run, _), (state, _) in zip(lane, results, strict=True)]
            records.append([record for _, record in results])
        return [(state, list(own)) for (_, state), *own in zip(lane, *records, strict=True)]

    lanes = [pairs] if mesh is not None or jax.default_backend() != "cpu" else [[pair] for pair in pairs]
    # A lane spends part of its time waiting for Python's lock or for XLA, and a second one fills the core.
    return [each for lane in in_threads(go, lanes, per_core=2) for each in lane][:count]


def _in_stretches(
    method: Method, mesh: Mesh | None, schedule: Schedule, epoch: int, lane: list[tuple[Run, State]]
) -> Trained:
    """With batches that the host gathers."""
    # Alone, a run has no axis of runs, and stays on its device from epoch to epoch.
    alone = mesh is None and len(lane) == 1

    def joined(parts: list[_T]) -> _T:
        return parts[0] if alone else place(stack(parts), mesh, RUNS)

    learners, sums = joined([state.learner for _, state in lane]), np.zeros((len(lane), 3))
    for each in zip(*(stretches(run, schedule, epoch) for run, _ in lane), strict=True):
        learners, reports = run_steps(
            method, mesh, learners, joined([part for part, _ in each]), np.int32(each[0][1])
        )
        sums += fetch(reports)
    apart = [learners] if alone else _unstacked(fetch(learners), len(lane))
    errors = [
        validation_error(method, own.params, run) if state.active else np.nan
        for own, (run, state) in zip(apart, lane, strict=True)
    ]
    return apart, sums, [agreed(each, mesh) for each in errors]


def _on_the_device(
    method: Method, held: Resident, schedule: Schedule, epoch: int, lane: list[tuple[Run, State]]
) -> Trained:
    draws = stack([draws_of(run, schedule, epoch, own) for (run, _), own in zip(lane, held.starts, strict=True)])
    learners = stack([state.learner for _, state in lane])
    learners, sums, errors = jax.device_get(run_epoch(method, held.tables, learners, draws, held.validation))
    return _unstacked(learners, len(lane)), sums, errors.tolist()


@in_float32
def _epoch(
    method: Method,
    mesh: Mesh | None,
    schedule: Schedule,
    epoch: int,
    lane: list[tuple[Run, State]],
    held: Resident | None,
) -> list[tuple[State, Record]]:
    results = [(state, Record(*[np.nan] * len(Record._fields))) for _, state in lane]
    if not any(state.active for _, state in lane):
        return results
    own = schedule, epoch, lane
    trained = _on_the_device(method, held, *own) if held else _in_stretches(method, mesh, *own)
    for index, (learner, sums, error) in enumerate(zip(*trained, strict=True)):
        if (state := lane[index][1]).active:
            loss, effective, fast = sums / schedule.steps
            record = Record(loss, error, effective, fast)
            results[index] = _judged(state._replace(learner=learner), record, schedule, epoch), record
    return results


def validation_error(method: Method, params: Params, run: Run) -> float:
    """The weighted mean squared error on the run's held-out rows; of several heads, the geometric mean."""
    rows = run.validation
    if hasattr(method, "heads"):
        errors = heads(method, [params], rows)[0][:, 0].astype(float) - rows.outcome[:, None]
        return float(np.exp(np.log(np.average(errors**2, axis=0, weights=rows.weight)).mean()))
    errors = predict(method, [params], rows.covariates, rows.dose[:, None])[:, 0, 0].astype(float) - rows.outcome
    return float(np.average(errors**2, weights=rows.weight))


def _judged(state: State, record: Record, schedule: Schedule, epoch: int) -> State:
    """Keep the best epoch, and stop the run if it has diverged or has ceased to improve."""
    if not np.isfinite(record.train_loss + record.validation_loss):
        return state._replace(active=False, diverged=True)
    # Pre-training only prepares the weights, so its epochs do not compete.
    if epoch < schedule.pretrain:
        return state
    if record.validation_loss < state.best_loss:
        return state._replace(best_params=state.learner.params, best_loss=record.validation_loss, best_epoch=epoch)
    return state._replace(active=epoch - state.best_epoch < schedule.patience)
