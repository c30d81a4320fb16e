"""From jobs to runs: seeds, sweep points and folds are stacked, and trained side by side."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from learn_jax.methods import Hyper, Method, build, hyper_of
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.loop import Watch, train
from learn_jax.training.step import Run

# More validation rows than this would slow each epoch, and not change where training stops.
_MOST_VALIDATION_ROWS = 8192


class Job(NamedTuple):
    """One fit. With `settings.grounding` it is cross-fitted, with a member for each fold."""

    kind: type[Method]
    settings: Settings
    seed: int
    observational: Sample
    experimental: Sample


class Networks(NamedTuple):
    """What training leaves of a job."""

    ensemble: Ensemble
    validation_loss: float  #: mean squared error of the standardized outcome on held-out rows
    history: np.ndarray  #: (members, epochs, fields of `Record`)
    pretrain_epochs: int


def assign_folds(rows: int, folds: int, seed: int) -> np.ndarray:
    """The fold of each row. Member k of a cross-fit never trains on fold k, in either sample."""
    return np.random.default_rng([seed, rows]).permutation(rows) % folds


def train_jobs(jobs: Sequence[Job], watch: Watch, label: str = "Training") -> list[Networks]:
    """Train the jobs. Those that differ only in seed, data values or `Hyper` share one compiled loop."""
    groups = defaultdict(list)
    for index, job in enumerate(jobs):
        method = build(job.kind, job.settings, job.observational.short_term.shape[1:])
        fixed = replace(job.settings, **dict.fromkeys(Hyper._fields, 0.0))  # type: ignore[arg-type]
        groups[method, fixed, job.observational.covariates.shape, job.experimental.size].append(index)
    results: dict[int, Networks] = {}
    for (method, *_), indices in groups.items():
        results.update(zip(indices, _train_group(method, [jobs[i] for i in indices], watch, label), strict=True))
    return [results[index] for index in range(len(jobs))]


def _train_group(method: Method, jobs: list[Job], watch: Watch, label: str) -> list[Networks]:
    observational, observational_starts = _join([job.observational for job in jobs])
    experimental, experimental_starts = _join([job.experimental for job in jobs])
    runs = [
        run for each in zip(jobs, observational_starts, experimental_starts, strict=True) for run in _runs(*each)
    ]
    trained = train(method, jobs[0].settings, (observational, experimental), runs, watch, label)
    results = []
    for own in np.split(np.arange(len(runs)), len(jobs)):
        history = trained.history[own]
        ensemble = Ensemble(method, jax.tree.map(lambda x, own=own: x[own], trained.params))
        ran = ~np.isnan(history).all(axis=(0, 2))
        results.append(
            Networks(ensemble, float(trained.validation_loss[own].mean()), history[:, ran], trained.pretrain_epochs)
        )
    return results


def _join(samples: list[Sample]) -> tuple[Sample, list[int]]:
    """One table that holds each distinct sample once, and the row at which each sample starts."""
    distinct = {id(sample): sample for sample in samples}
    starts = [list(distinct).index(id(sample)) * sample.size for sample in samples]
    if len(distinct) == 1:
        return samples[0], starts
    return Sample(*map(np.concatenate, zip(*distinct.values(), strict=True))), starts


def _runs(job: Job, observational_start: int, experimental_start: int) -> list[Run]:
    folds, cross_fit = job.settings.folds, job.settings.grounding
    hyper = Hyper(*np.float32(hyper_of(job.settings)))  # type: ignore[arg-type, misc]

    def split(rows: int, first: int, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows out of and in a fold, in random order, and trimmed so that all folds have one shape."""
        order = np.random.default_rng([job.seed, fold, 1]).permutation(rows).astype(np.int32)
        held = assign_folds(rows, folds, job.seed)[order] == fold
        return first + order[~held][: rows + -rows // folds], first + order[held][: rows // folds]

    runs = []
    for fold in range(folds if cross_fit else 1):
        train_rows, validation_rows = split(job.observational.size, observational_start, fold)
        experiment_rows = experimental_start + np.arange(job.experimental.size, dtype=np.int32)
        if cross_fit:
            experiment_rows, _ = split(job.experimental.size, experimental_start, fold)
        key = np.asarray(jax.random.fold_in(jax.random.PRNGKey(job.seed), fold))
        runs.append(Run(key, hyper, train_rows, validation_rows[:_MOST_VALIDATION_ROWS], experiment_rows))
    return runs
