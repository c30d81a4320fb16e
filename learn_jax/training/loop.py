"""Train any number of runs side by side: folds, seeds and sweeps are all runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import Progress

from learn_jax.cluster import workers
from learn_jax.methods import Method
from learn_jax.training.batches import Run, Schedule
from learn_jax.training.checkpoints import Checkpoint
from learn_jax.training.devices import in_float32, is_writer
from learn_jax.training.lanes import in_lanes
from learn_jax.training.resident import on_the_device, resident
from learn_jax.training.state import State, first_states, stack, unstacked
from learn_jax.training.step import Record


class Watch(NamedTuple):
    """How a long fit shows its progress and keeps it."""

    progress: bool | None = None  #: show a bar; by default, on a terminal
    checkpoints: Path | None = None  #: a folder to save to and resume from


@in_float32
def train(
    method: Method, schedule: Schedule, runs: Sequence[Run], data_parallel: bool, watch: Watch, label: str
) -> tuple[State, np.ndarray]:
    """The runs' last states, and (runs, epochs, fields of `Record`), which is NaN after a run has stopped."""
    states = first_states(method, runs)
    history = np.empty((len(runs), 0, len(Record._fields)), np.float32)
    checkpoint = None
    if watch.checkpoints:
        checkpoint = Checkpoint(watch.checkpoints, f"{method} {schedule}", [run[:-1] for run in runs])
        apart, history = checkpoint.restore((unstacked(states), history))
        states = stack(apart)
    task = method, schedule, runs, states, range(history.shape[1], schedule.total)
    held = None if workers() else resident(runs)
    legs = on_the_device(*task, held) if held else in_lanes(*task, data_parallel)

    console = Console(stderr=True)
    shown = is_writer() and (console.is_terminal if watch.progress is None else watch.progress)
    with Progress(console=console, disable=not shown, transient=console.is_terminal) as progress:
        bar = progress.add_task(label, total=schedule.total, completed=history.shape[1])
        for leg in legs:
            with np.errstate(over="ignore"):  # The last loss of a run that diverges is past float32.
                history, states = np.hstack([history, leg.records.astype(np.float32)]), leg.states
            if checkpoint and checkpoint.due():
                checkpoint.save(unstacked(states), history)
            progress.update(bar, completed=history.shape[1])
    if checkpoint:
        checkpoint.save(unstacked(states), history)
    return states, history
