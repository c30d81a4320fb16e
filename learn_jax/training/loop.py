"""Train any number of runs side by side: folds, seeds and sweeps are all runs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from rich.console import Console
from rich.progress import Progress

from learn_jax.errors import DivergedError
from learn_jax.methods import Method, Params
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.training.checkpoints import Checkpoint
from learn_jax.training.devices import RUNS, in_float32, is_writer, make_mesh
from learn_jax.training.lanes import Lanes, first_states
from learn_jax.training.step import Program, Record, Run, Schedule

# However large the table, each row is seen this many times.
_FEWEST_EPOCHS = 3
# A fit whose validation error is this many times that of a constant has failed, finite or not.
_HOPELESS = 10.0


class Watch(NamedTuple):
    """How a long fit shows its progress and keeps it."""

    progress: bool | None = None  #: show a bar; by default, on a terminal
    checkpoints: Path | None = None  #: a folder to save to and resume from


class Trained(NamedTuple):
    """The outcome of stacked runs."""

    params: Params  #: of each run's best epoch, stacked
    validation_loss: np.ndarray  #: (runs,)
    history: np.ndarray  #: (runs, epochs, fields of `Record`); NaN after a run has stopped
    pretrain_epochs: int


def make_schedule(settings: Settings, rows: int) -> Schedule:
    """The epochs for a training set of `rows` rows."""
    budget = max(math.ceil(settings.steps / math.ceil(rows / settings.batch_size)), _FEWEST_EPOCHS)
    pretrain = settings.pretrain_epochs
    if pretrain is None:
        pretrain = budget // 5 if settings.epochs is None else settings.epochs // 4
    total = max(budget, pretrain + 1) if settings.epochs is None else pretrain + settings.epochs
    return Schedule(np.int32(pretrain), np.int32(total), np.int32(settings.patience), np.bool_(settings.decay))


@in_float32
def train(
    method: Method,
    settings: Settings,
    tables: tuple[Sample, Sample],
    runs: Sequence[Run],
    watch: Watch,
    label: str = "Training",
) -> Trained:
    """Train `runs` on the observational and experimental `tables`, with one compiled step for them all."""
    mesh = make_mesh(len(runs), settings.data_parallel)
    spare = -len(runs) % (mesh.shape[RUNS] if mesh else 1)
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *runs, *[runs[-1]] * spare)
    program = Program(method, settings.batch_size, settings.experiment_batch_size, mesh)
    schedule = make_schedule(settings, len(runs[0].train_rows))

    states = first_states(method, stacked, tables[0].take(slice(2)), mesh)
    history = np.empty((len(stacked.key), 0, len(Record._fields)), np.float32)
    checkpoint = None
    if watch.checkpoints:
        checkpoint = Checkpoint(watch.checkpoints, f"{method} {settings}", (stacked, tables))
        states, history = checkpoint.restore((states, history))

    lanes, running = Lanes(program, states, stacked, tables, schedule), states.active.any()
    console = Console(stderr=True)
    shown = is_writer() and (console.is_terminal if watch.progress is None else watch.progress)
    with Progress(console=console, disable=not shown, transient=console.is_terminal) as bar:
        task = bar.add_task(label, total=int(schedule.total), completed=history.shape[1])
        while running and history.shape[1] < schedule.total:
            history = np.concatenate([history, lanes.advance(history.shape[1])[:, None]], axis=1)
            active, diverged = lanes.flags()
            if diverged.any():
                raise _diverged(f"the loss was not finite in epoch {history.shape[1]}")
            running = active.any()
            finished = not running or history.shape[1] == schedule.total
            if checkpoint and (finished or checkpoint.due(history.shape[1])):
                checkpoint.save(lanes.states(), history)
            bar.advance(task)

    states = jax.tree.map(lambda x: x[: len(runs)], lanes.states())
    params, losses = states.best_params, states.best_loss
    for run, loss in zip(runs, losses, strict=True):
        if loss > _HOPELESS * max(1.0, np.mean(tables[0].outcome[run.validation_rows] ** 2)):
            raise _diverged(f"its best validation error is {loss:.3g} times the outcome's variance")
    return Trained(params, losses, history[: len(runs)], int(schedule.pretrain))


def _diverged(symptom: str) -> DivergedError:
    return DivergedError(f"Training diverged: {symptom}. Lower learning_rate, or balance, and fit again.")
