"""Train any number of runs side by side: folds, seeds and sweeps are all runs."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import Progress

from learn_jax.methods import Method
from learn_jax.training import checkpoints
from learn_jax.training.batches import Run, Schedule
from learn_jax.training.devices import RUNS, in_float32, is_writer, make_mesh
from learn_jax.training.lanes import State, advance, first_state
from learn_jax.training.step import Record


class Watch(NamedTuple):
    """How a long fit shows its progress and keeps it."""

    progress: bool | None = None  #: show a bar; by default, on a terminal
    checkpoints: Path | None = None  #: a folder to save to and resume from


@in_float32
def train(
    method: Method, schedule: Schedule, runs: Sequence[Run], data_parallel: bool, watch: Watch, label: str
) -> tuple[list[State], np.ndarray]:
    """Each run's last state, and (runs, epochs, fields of `Record`), which is NaN after a run has stopped."""
    mesh, count = make_mesh(len(runs), data_parallel), len(runs)
    runs = [*runs, *[runs[-1]] * (-count % (mesh.shape[RUNS] if mesh else 1))]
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
            results = advance(method, mesh, schedule, runs, states, epochs)
            # Lanes meet about ten times between checkpoints, which changes no result. Processes meet every epoch.
            if mesh is None:
                leap = max(1, int(len(epochs) * checkpoints.SECONDS_BETWEEN / 10 / (time.perf_counter() - start)))
            states = [state for state, _ in results]
            with np.errstate(over="ignore"):  # The last loss of a run that diverges is past float32.
                records = np.array([own for _, own in results], np.float32)
            history = np.concatenate([history, records], axis=1)
            if checkpoint and (not running() or checkpoint.due(history.shape[1])):
                checkpoint.save(states, history)
            bar.advance(task, len(epochs))
    return states[:count], history[:count]
