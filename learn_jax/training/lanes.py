"""Training on batches that the host gathers, a few epochs at a time.

A lane is the runs that one call advances. On an accelerator, or on several devices, one lane holds them all, under
`vmap`. A single CPU gains little from that, so there each run has a lane, and threads share out the lanes.
"""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from learn_jax.cluster import spreading, workers
from learn_jax.methods import Method, Params
from learn_jax.threads import in_threads
from learn_jax.training import checkpoints
from learn_jax.training.batches import Run, Schedule, stretches
from learn_jax.training.devices import RUNS, agreed, fetch, in_float32, make_mesh, place
from learn_jax.training.ensemble import heads, predict
from learn_jax.training.state import Leg, State, judged, stack, unstacked
from learn_jax.training.step import Record, run_steps

_T = TypeVar("_T")
#: Each run's state after some epochs, and its record of each.
_Advanced = list[tuple[State, list[Record]]]


def in_lanes(
    method: Method, schedule: Schedule, runs: Sequence[Run], first: State, epochs: range, data_parallel: bool
) -> Iterator[Leg]:
    """Train until the `epochs` are over, or all runs have stopped."""
    states, leap, go_on = unstacked(first), 1, _advancing(method, schedule, data_parallel, runs)
    while epochs and any(state.active for state in states):
        now, epochs, start = epochs[:leap], epochs[leap:], time.perf_counter()
        states, records = map(list, zip(*go_on(now, states), strict=True))
        # Lanes meet about ten times between checkpoints, which changes no result. Processes must stay in step.
        if jax.process_count() == 1:
            leap = max(1, int(len(now) * checkpoints.SECONDS_BETWEEN / 10 / (time.perf_counter() - start)))
        yield Leg(np.array(records), stack(states))


def _advancing(
    method: Method, schedule: Schedule, data_parallel: bool, runs: Sequence[Run]
) -> Callable[[range, list[State]], _Advanced]:
    """What trains the runs for some epochs. Unless they split each batch, a cluster's workers share them out."""
    if data_parallel or not workers():
        return lambda epochs, states: _advance(
            method, schedule, data_parallel, epochs, [*zip(runs, states, strict=True)]
        )

    def of_group(item: tuple[np.ndarray, range, list[State]]) -> _Advanced:
        return _advancing(method, schedule, False, [runs[index] for index in item[0]])(*item[1:])

    spread, groups = spreading(of_group), np.array_split(np.arange(len(runs)), min(workers(), len(runs)))
    return lambda epochs, states: [
        *itertools.chain(*spread((own, epochs, [states[index] for index in own]) for own in groups))
    ]


def _advance(
    method: Method, schedule: Schedule, data_parallel: bool, epochs: range, pairs: Sequence[tuple[Run, State]]
) -> _Advanced:
    mesh, count = make_mesh(len(pairs), data_parallel), len(pairs)
    pairs = [*pairs, *[*pairs[-1:]] * (-count % (mesh.shape[RUNS] if mesh else 1))]

    def go(lane: list[tuple[Run, State]]) -> _Advanced:
        records = []
        for epoch in epochs:
            results = _epoch(method, mesh, schedule, epoch, lane)
            lane = [(run, state) for (run, _), (state, _) in zip(lane, results, strict=True)]
            records.append([record for _, record in results])
        return [(state, list(own)) for (_, state), *own in zip(lane, *records, strict=True)]

    lanes = [pairs] if mesh is not None or jax.default_backend() != "cpu" else [[pair] for pair in pairs]
    # A lane spends part of its time waiting for Python's lock or for XLA, and a second one fills the core.
    return [each for lane in in_threads(go, lanes, per_core=2) for each in lane][:count]


@in_float32
def _epoch(
    method: Method, mesh: Mesh | None, schedule: Schedule, epoch: int, lane: list[tuple[Run, State]]
) -> list[tuple[State, Record]]:
    if not any(state.active for _, state in lane):
        return [(state, Record(*[np.nan] * len(Record._fields))) for _, state in lane]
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
    apart, results = [learners] if alone else unstacked(fetch(learners)), []
    for (run, state), learner, (loss, *shares) in zip(lane, apart, sums / schedule.steps, strict=True):
        error = agreed(_validation_error(method, learner.params, run) if state.active else np.nan, mesh)
        results.append(judged(state._replace(learner=learner), Record(loss, error, *shares), schedule, epoch))
    return results


def _validation_error(method: Method, params: Params, run: Run) -> float:
    """The weighted mean squared error on the run's held-out rows; of several heads, the geometric mean."""
    rows = run.validation
    if hasattr(method, "heads"):
        errors = heads(method, [params], rows)[0][:, 0].astype(float) - rows.outcome[:, None]
        return float(np.exp(np.log(np.average(errors**2, axis=0, weights=rows.weight)).mean()))
    errors = predict(method, [params], rows.covariates, rows.dose[:, None])[:, 0, 0].astype(float) - rows.outcome
    return float(np.average(errors**2, weights=rows.weight))
