"""Train any number of runs side by side: folds, seeds and sweeps are all runs."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from rich.console import Console
from rich.progress import Progress

from learn_jax.hosts import in_turn
from learn_jax.methods import Method
from learn_jax.training import checkpoints
from learn_jax.training.batches import Run, Schedule
from learn_jax.training.devices import in_float32, is_writer
from learn_jax.training.handover import with_shards_at_hand
from learn_jax.training.lanes import State, advance, first_state
from learn_jax.training.step import Record


class Watch(NamedTuple):
    """How a long fit shows its progress and keeps it."""

    progress: bool | None = None  #: show a bar; by default, on a terminal
    checkpoints: Path | None = None  #: a folder to save to and resume from


def _advance(
    method: Method, schedule: Schedule, epochs: range, data_parallel: bool, runs: Sequence[Run], states: list[State]
) -> tuple[list[State], np.ndarray]:
    """The states after these epochs, and their records. Unless they split each batch, hosts share out the runs."""

    def here(own: Sequence[tuple[Run, State]]) -> list[tuple[list[Any], list[Record]]]:
        results = advance(method, schedule, epochs, data_parallel, own)
        return [(jax.tree.leaves(state), records) for state, records in results]

    pairs = list(zip(with_shards_at_hand(runs, schedule, epochs.start), states, strict=True))
    leaves, records = zip(*(here(pairs) if data_parallel else in_turn(here, pairs)), strict=True)
    with np.errstate(over="ignore"):  # The last loss of a run that diverges is past float32.
        table = np.array(records, np.float32)
    return [jax.tree.unflatten(jax.tree.structure(states[0]), own) for own in leaves], table


@in_float32
def train(
    method: Method, schedule: Schedule, runs: Sequence[Run], data_parallel: bool, watch: Watch, label: str
) -> tuple[list[State], np.ndarray]:
    """Each run's last state, and (runs, epochs, fields of `Record`), which is NaN after a run has stopped."""
    states = [first_state(method, run) for run in runs]
    history = np.empty((len(runs), 0, len(Record._fields)), np.float32)
    checkpoint = None
    if watch.checkpoints:
        checkpoint = checkpoints.Checkpoint(watch.checkpoints, f"{method} {schedule}", [run[:-1] for run in runs])
        states, history = checkpoint.restore((states, history))

    def running() -> bool:
        return history.shape[1] < schedule.total and any(state.active for state in states)

    console = Console(stderr=True)
    shown = is_writer() and (console.is_terminal if watch.progress is None else watch.progress)
    with Progress(console=console, disable=not shown, transient=console.is_terminal) as bar:
        task = bar.add_task(label, total=schedule.total, completed=history.shape[1])
        leap = 1
        while running():
            epochs, start = range(history.shape[1], schedule.total)[:leap], time.perf_counter()
            states, records = _advance(method, schedule, epochs, data_parallel, runs, states)
            # Lanes meet about ten times between checkpoints, which changes no result. Hosts meet every epoch.
            if jax.process_count() == 1:
                leap = max(1, int(len(epochs) * checkpoints.SECONDS_BETWEEN / 10 / (time.perf_counter() - start)))
            history = np.concatenate([history, records], axis=1)
            if checkpoint and (not running() or checkpoint.due()):
                checkpoint.save(states, history)
            bar.advance(task, len(epochs))
    return states, history
