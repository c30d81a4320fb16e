"""From jobs to runs: seeds, sweep points and folds are trained side by side."""

from collections import defaultdict
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from learn_jax.errors import DivergedError
from learn_jax.methods import Method, build, hyper_of
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.shards import NO_SHARDS, Shards
from learn_jax.training.batches import Run, Schedule, make_schedule
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.loop import Watch, train
from learn_jax.training.state import State

# More validation rows than this would slow each epoch, and not change where training stops.
_MOST_VALIDATION_ROWS = 8192
# A run whose validation error is this many times that of a constant has failed, finite or not.
_HOPELESS = 10.0


class Job(NamedTuple):
    """One fit. With `settings.grounding` it is cross-fitted, with a member for each fold."""

    kind: type[Method]
    settings: Settings
    seed: int
    observational: Sample
    experimental: Sample
    schedule: Schedule | None = None  #: by default, that of the settings
    start: Ensemble | None = None  #: networks to go on from
    rest: Shards[Sample] = NO_SHARDS  #: further rows of a large history


class Networks(NamedTuple):
    """What training leaves of a job."""

    ensemble: Ensemble
    validation_loss: float  #: mean squared error of the standardized outcome on held-out rows
    history: np.ndarray  #: (members, epochs, fields of `Record`)
    pretrain_epochs: int
    failure: str  #: what went wrong and what would help; empty if nothing did


def train_jobs(jobs: Sequence[Job], watch: Watch, label: str = "Training") -> list[Networks]:
    """Train the jobs. Those that differ only in seed, data values or `Hyper` share one loop.

    A failed network raises `DivergedError`, unless it is cross-fitted: grounding has other learners.
    """
    groups, runs = defaultdict(list), [runs_of(job) for job in jobs]
    for index, job in enumerate(jobs):
        method = build(job.kind, job.settings, job.observational.short_term.shape[1:])
        rows = sum(len(run.train_rows) for run in runs[index]) // len(runs[index])
        schedule = job.schedule or make_schedule(job.settings, rows, job.experimental.size)
        groups[method, schedule, job.settings.data_parallel, job.observational.covariates.shape[1]].append(index)
    results: dict[int, Networks] = {}
    for (method, schedule, data_parallel, _), indices in groups.items():
        states, history = train(
            method, schedule, [r for i in indices for r in runs[i]], data_parallel, watch, label
        )
        # The optimizer's state stays where it is.
        states, start = jax.device_get(states._replace(learner=None)), 0
        for index in indices:
            own, start = slice(start, start + len(runs[index])), start + len(runs[index])
            results[index] = _networks(
                method, runs[index], jax.tree.map(itemgetter(own), states), history[own], schedule.pretrain
            )
            if results[index].failure and not jobs[index].settings.grounding:
                raise DivergedError(results[index].failure)
    return [results[index] for index in range(len(jobs))]


def _networks(method: Method, runs: list[Run], states: State, history: np.ndarray, pretrain: int) -> Networks:
    errors = states.best_loss
    worst = max(
        error / max(1.0, np.mean(run.validation.outcome**2)) for run, error in zip(runs, errors, strict=True)
    )
    failure = ""
    if states.diverged.any():
        failure = "Training diverged: the loss was not finite. Lower learning_rate, or balance, and fit again."
    elif worst > _HOPELESS:
        memorized = history[:, :pretrain, 1].min(initial=np.inf) < _HOPELESS
        advice = "Set pretrain_epochs to 0, or lower steps" if memorized else "Lower learning_rate, or balance"
        failure = (
            f"Training diverged: its best validation error is {worst:.3g} times the outcome's variance. "
            f"{advice}, and fit again."
        )
    ran = ~np.isnan(history).all(axis=(0, 2))
    ensemble = Ensemble(method, states.best_params)
    return Networks(ensemble, float(np.mean(errors)), history[:, ran], pretrain, failure)


def runs_of(job: Job) -> list[Run]:
    """A job's runs. Member k of a cross-fit never trains on fold k, in either sample."""
    count, cross_fit = job.settings.folds, job.settings.grounding
    samples = job.observational, job.experimental
    first, second = (sample.folds(count, job.seed) for sample in samples)
    runs = []
    for fold in range(count if cross_fit else 1):
        held = np.random.default_rng([job.seed, fold]).permutation(np.flatnonzero(first == fold))
        rows = np.flatnonzero(first != fold), np.flatnonzero((second != fold) | (not cross_fit))
        validation = job.observational.take(held[:_MOST_VALIDATION_ROWS])
        start = job.start and job.start.members[fold]
        runs.append(Run((job.seed, fold), hyper_of(job.settings), *samples, *rows, validation, start, job.rest))
    return runs
