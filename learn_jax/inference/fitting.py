"""The whole way from prepared tables to a fitted model: train, bridge, ground, diagnose."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from learn_jax.data.encoding import Prepared
from learn_jax.errors import DivergedError
from learn_jax.inference import diagnostics
from learn_jax.inference.bridge import BridgeInputs, bridge_inputs, bridge_job, fit_bridge
from learn_jax.inference.curves import Curves
from learn_jax.inference.features import UnitBasis, fit_dose_basis, fit_unit_basis
from learn_jax.inference.grounding import ground
from learn_jax.inference.stacking import held_out
from learn_jax.methods import METHODS
from learn_jax.settings import Settings
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, Networks, assign_folds, train_jobs
from learn_jax.training.step import Record

# A model keeps this many observational units, within this many cells, to average over.
_REFERENCE_ROWS, _REFERENCE_CELLS = 10_000, 4_000_000


class Task(NamedTuple):
    """What to fit."""

    method: str
    settings: Settings
    seed: int
    prepared: Prepared

    @property
    def job(self) -> Job:
        """The training job of the method's networks."""
        return Job(
            METHODS[self.method], self.settings, self.seed, self.prepared.observational, self.prepared.experimental
        )


@dataclass(frozen=True)
class Fitted:
    """Everything that a fit leaves."""

    curves: Curves
    reference: np.ndarray  #: encoded covariates of observational units
    history: np.ndarray  #: (members, epochs, fields of `Record`)
    weights: np.ndarray  #: of a sample of the observational rows
    dose_counts: np.ndarray  #: (3, bins + 1): edges in the user's units, then each sample's counts and a 0
    metrics: dict[str, Any]

    def candidate_doses(self, count: int = 101) -> np.ndarray:
        """Up to `count` doses across the supported range: whole numbers, if the data have no others."""
        low, high = self.metrics["supported_doses"]
        grid = np.linspace(low, high, count)
        return np.unique(np.round(grid)) if self.curves.encoder.whole_doses else grid


def fit_tasks(tasks: Sequence[Task], watch: Watch) -> list[Fitted]:
    """Fit all tasks, training side by side whatever can be."""
    jobs = [task.job for task in tasks]
    networks = train_jobs(jobs, watch, "Training the curve")
    # Tasks on the same data with the same seed, as in a sweep, have the same bridge.
    keys = [(id(task.prepared), task.seed) for task in tasks]
    distinct = dict(zip(keys, jobs, strict=True))
    units = {key: _unit_basis(job) for key, job in distinct.items()}
    inputs = {key: bridge_inputs(job, units[key]) for key, job in distinct.items()}
    trained = train_jobs(
        [bridge_job(job, inputs[key]) for key, job in distinct.items()], watch, "Training the bridge"
    )
    bridges = dict(zip(distinct, trained, strict=True))
    return [
        _finish(task, own, units[key], inputs[key], bridges[key].ensemble)
        for task, own, key in zip(tasks, networks, keys, strict=True)
    ]


def _unit_basis(job: Job) -> UnitBasis:
    x, dose, _, _, outcome = job.observational
    return fit_unit_basis(x, np.column_stack([outcome, dose, outcome * (dose - dose.mean())]))


def _finish(
    task: Task, networks: Networks, units: UnitBasis, inputs: BridgeInputs, bridge_network: Ensemble
) -> Fitted:
    job, prepared, ensemble, grounding = task.job, task.prepared, networks.ensemble, task.settings.grounding
    samples = observational, experimental = job.observational, job.experimental
    doses = fit_dose_basis(observational.dose, experimental.dose)
    bridge = fit_bridge(job, inputs, bridge_network, units, doses)

    members = np.empty((observational.size, 0)), np.empty((experimental.size, 0))
    if grounding:
        on_experiment = ensemble.at_own_doses(experimental)
        first, second = (assign_folds(sample.size, ensemble.size, job.seed) for sample in samples)
        unseen = held_out(on_experiment, second) if ensemble.method.sees_experiment else on_experiment
        members = held_out(ensemble.at_own_doses(observational), first), unseen
    grounded = ground(samples, members, bridge, units, doses)
    if not (np.isfinite(grounded.surface.mean).all() and np.isfinite(grounded.surface.root).all()):
        raise DivergedError("The fit diverged in grounding. Look for extreme values in the tables.")

    scale = prepared.encoder.outcome_scale
    balance, weights = diagnostics.weights_and_balance(job, inputs, ensemble)
    score = None if grounding else diagnostics.network_score(job, ensemble, grounded, bridge.readings)
    fast = Record(*np.moveaxis(networks.history, -1, 0)).fast_share
    metrics = {
        "method": task.method,
        "seed": task.seed,
        "rows": prepared.counts,
        **diagnostics.dose_ranges(prepared),
        "training": {
            "epochs": networks.history.shape[1],
            "validation_mse": networks.validation_loss * scale**2,
            "fast_path_share": float(np.nanmean(fast[:, networks.pretrain_epochs :])),
        },
        **balance,
        "overlap": diagnostics.overlap(prepared, units),
        **diagnostics.experiment_says(grounded, scale, score),
    }
    metrics["warnings"] = prepared.warnings + diagnostics.warnings_for(metrics)

    count = min(_REFERENCE_ROWS, max(_REFERENCE_CELLS // observational.covariates.shape[1], 200))
    kept = np.sort(np.random.default_rng(job.seed).permutation(observational.size)[:count])
    curves = Curves(prepared.encoder, ensemble, grounded.surface, grounding)
    return Fitted(
        curves, observational.covariates[kept], networks.history, weights, _dose_counts(prepared), metrics
    )


def _dose_counts(prepared: Prepared) -> np.ndarray:
    encoder = prepared.encoder
    low, high = encoder.dose_range
    edges = np.linspace(low, high, 21)
    if encoder.whole_doses:
        width = np.ceil((high - low + 1) / 30)
        edges = np.arange(low - 0.5, high + width, width)
    counts = [
        np.histogram(s.dose, encoder.encode_dose(edges))[0] for s in (prepared.observational, prepared.experimental)
    ]
    return np.stack([edges, *(np.append(each, 0) for each in counts)])
