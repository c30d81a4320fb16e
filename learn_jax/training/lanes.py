"""Stacked runs on their devices, an epoch at a time.

A lane is the runs that one call advances. On an accelerator, or on several devices, one lane holds them all, under
`vmap`. A single CPU gains little from that, so there each run has a lane, and threads share out the lanes.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from learn_jax.methods import Method
from learn_jax.sample import Sample
from learn_jax.training.devices import RUNS, fetch, in_float32, place
from learn_jax.training.step import Program, Record, Run, Schedule, State, run_epoch, start

_T = TypeVar("_T")

# It runs once for each run, so optimizing its code would take longer than it saves.
_start = jax.jit(start, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})


def _split(stacked: _T, mesh: Mesh | None) -> list[_T]:
    if mesh is not None or jax.default_backend() != "cpu":
        return [stacked]
    count = len(jax.tree.leaves(stacked)[0])
    return [jax.tree.map(lambda x, run=run: x[run : run + 1], stacked) for run in range(count)]


def _join(lanes: list[_T]) -> _T:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *fetch(lanes))


def first_states(method: Method, runs: Run, example: Sample, mesh: Mesh | None) -> State:
    """The stacked states before the first epoch, on the host."""
    return _join([_start(method, lane, example) for lane in _split(runs, mesh)])


class Lanes:
    """The states of runs in training. They stay on the devices between epochs."""

    def __init__(
        self, program: Program, states: State, runs: Run, tables: tuple[Sample, Sample], schedule: Schedule
    ) -> None:
        mesh = program.mesh
        self._program, self._tables, self._schedule = program, place(tables, mesh), schedule
        self._states, self._runs = place((_split(states, mesh), _split(runs, mesh)), mesh, RUNS)

    def advance(self, epoch: int) -> np.ndarray:
        """Train for one epoch. Returns (runs, fields of `Record`), with NaN for the runs that had stopped."""
        if len(self._runs) == 1:
            return self._advance(epoch, 0)
        with ThreadPoolExecutor(os.cpu_count()) as threads:
            return np.concatenate(list(threads.map(partial(self._advance, epoch), range(len(self._runs)))))

    @in_float32
    def _advance(self, epoch: int, lane: int) -> np.ndarray:
        active = fetch(self._states[lane].active)
        if not active.any():
            return np.full((len(active), len(Record._fields)), np.nan, np.float32)
        self._states[lane], record = run_epoch(
            self._program, self._states[lane], self._runs[lane], self._tables, np.int32(epoch), self._schedule
        )
        return np.stack(fetch(record), axis=-1)

    def flags(self) -> tuple[Array, Array]:
        """Which runs are active, and which have diverged."""
        return _join([(each.active, each.diverged) for each in self._states])

    def states(self) -> State:
        """The stacked states, on the host."""
        return _join(self._states)
