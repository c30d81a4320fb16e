"""Train any number of runs side by side: folds, seeds and sweeps are all runs."""

import itertools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from rich.console import Console
from rich.progress import Progress

from learn_jax.cluster import spreading, workers
from learn_jax.methods import Method
from learn_jax.training import checkpoints
from learn_jax.training.batches import Run, Schedule
from learn_jax.training.devices import in_float32, is_writer
from learn_jax.training.lanes import State, advance, first_state
from learn_jax.training.resident import resident
from learn_jax.training.step import Record

Advanced = list[tuple[State, list[Record]]]


class Watch(NamedTuple):
    """How a long fit shows its progress and keeps it."""

    progress: bool | None = None  #: show a bar; by default, on a terminal
    checkpoints: Path | None = None  #: a folder to save to and resume from


def _advancing(
    method: Method, schedule: Schedule, data_parallel: bool, runs: Sequence[Run]
) -> Callable[[range, list[State]], Advanced]:
    """What trains the runs for some epochs. Unless they split each batch, a cluster's workers share them out."""
    if data_parallel or not workers():
        held = resident(runs)
        return lambda epochs, states: advance(
            method, schedule, data_parallel, held, epochs, [*zip(runs, states, strict=True)]
        )

    def of_group(item: tuple[np.ndarray, range, list[State]]) -> Advanced:
        return _advancing(method, schedule, False, [runs[index] for index in item[0]])(*item[1:])

    spread, groups = spreading(of_group), np.array_split(np.arange(len(runs)), min(workers(), len(runs)))
    return lambda epochs, states: [
        *itertools.chain(*spread((own, epochs, [states[index] for index in own]) for own in groups))
    ]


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
        leap, go_on = 1, _advancing(method, schedule, data_parallel, runs)
        while running():
            epochs, start = range(history.shape[1], schedule.total)[:leap], time.perf_counter()
            states, records = map(list, zip(*go_on(epochs, states), strict=True))
            # Lanes meet about ten times between checkpoints, which changes no result. Processes must stay in step.
            if jax.process_count() == 1:
                leap = max(1, int(len(epochs) * checkpoints.SECONDS_BETWEEN / 10 / (time.perf_counter() - start)))
            with np.errstate(over="ignore"):  # The last loss of a run that diverges is past float32.
                history = np.concatenate([history, np.array(records, np.float32)], axis=1)
            if checkpoint and (not running() or checkpoint.due()):
                checkpoint.save(states, history)
            bar.advance(task, len(epochs))
    return states, history
