"""The whole way from prepared tables to a fitted model: train, ground, diagnose."""

import operator
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from learn_jax.data.encoding import Prepared
from learn_jax.decisions.support import dose_support
from learn_jax.diagnostics import confounding, overlap
from learn_jax.diagnostics.warnings import warnings_for
from learn_jax.errors import DataWarning, DivergedError, InputError
from learn_jax.fitted import Fitted
from learn_jax.grounding.bridge import BridgeInputs, bridge_inputs, bridge_job, fit_bridge
from learn_jax.grounding.curves import GroundedCurves, Population, fit_surface
from learn_jax.grounding.design import fit_design
from learn_jax.grounding.evidence import keep_evidence
from learn_jax.grounding.features import screen
from learn_jax.grounding.learners import learn
from learn_jax.grounding.links import Link, choose_link
from learn_jax.grounding.regression import Target
from learn_jax.grounding.scores import score
from learn_jax.grounding.weights import weigh
from learn_jax.methods import METHODS
from learn_jax.settings import LEARNERS, Settings
from learn_jax.threads import in_threads
from learn_jax.training.checkpoints import outdated
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, Networks, train_jobs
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

    @property
    def learners(self) -> list[str]:
        """The names of the learners to stack."""
        return self.settings.learners.replace(" ", "").split(",")


def fit_tasks(tasks: Sequence[Task], watch: Watch) -> list[Fitted]:
    """Fit all tasks, training side by side whatever can be."""
    links = [_checked_link(task) for task in tasks]
    for message in outdated(watch.checkpoints):
        warnings.warn(message, DataWarning, stacklevel=4)
    networks = train_jobs([task.job for task in tasks], watch, "Training the curve")
    # Tasks on the same data have the same inputs. With the same seed too, as in a sweep, they have the same bridge.
    distinct = {id(task.prepared): task.prepared for task in tasks}
    projections = {key: screen(prepared.observational) for key, prepared in distinct.items()}
    inputs = {
        key: bridge_inputs((p.observational, p.experimental), projections[key]) for key, p in distinct.items()
    }
    keys = [(id(task.prepared), task.seed) for task in tasks]
    wanted = list({key: None for key, task in zip(keys, tasks, strict=True) if "network" in task.learners})
    trained = train_jobs([bridge_job(inputs[key], seed) for key, seed in wanted], watch, "Training the bridge")
    bridges = {key: each.ensemble for key, each in zip(wanted, trained, strict=True) if not each.failure}
    # The matrices are small, and the cores do more on whole learners than on parts of a product.
    with threadpool_limits(1, "blas"):
        return [
            _ground(task, link, own, projections[key[0]], inputs[key[0]], bridges.get(key))
            for task, link, own, key in zip(tasks, links, networks, keys, strict=True)
        ]


def _checked_link(task: Task) -> Link:
    """The task's link, once it is clear that the settings suit the data."""
    prepared, folds = task.prepared, task.settings.folds
    if (units := min(prepared.observational.independent_units, prepared.experimental.independent_units)) < folds:
        raise InputError(f"{units} clusters cannot fill {folds} folds. Set folds to {units} or fewer.")
    encoder = prepared.encoder
    return choose_link(
        task.settings.link, prepared.observational.outcome, encoder.outcome_mean, encoder.outcome_scale
    )


def _ground(
    task: Task,
    link: Link,
    networks: Networks,
    projection: np.ndarray,
    inputs: BridgeInputs,
    bridge_network: Ensemble | None,
) -> Fitted:
    settings, seed, prepared = task.settings, task.seed, task.prepared
    samples = observational, _ = prepared.observational, prepared.experimental
    fold = observational.folds(settings.folds, seed)
    target = Target(link, link.modelled(observational.outcome), observational.masses, fold)
    network = networks.ensemble if settings.grounding and not networks.failure else None
    stages: list[Callable[[], Any]] = [
        partial(learn, observational, target, projection, network, task.learners, seed),
        partial(fit_bridge, inputs, link, bridge_network, task.learners, seed),
    ]
    curve, bridge = in_threads(operator.call, stages)
    designed = fit_design(samples, curve, bridge, seed)
    weighted = weigh(inputs, bridge, designed, settings.bridge_weights, seed)
    scored = score(inputs, bridge, designed, weighted)
    if not (np.isfinite(scored.estimate.coefficients).all() and np.isfinite(scored.estimate.root).all()):
        raise DivergedError("The fit diverged in grounding. Look for extreme values in the tables.")
    surface = fit_surface(designed.design, scored.estimate, observational)
    curves = GroundedCurves(prepared.encoder, networks.ensemble, surface, settings.grounding)

    balance, weights = overlap.weights_and_balance(task.job, inputs, networks, weighted.plan_weights)
    fast = Record(*networks.history.T).fast_share[networks.pretrain_epochs :]
    shares = {"curve": curve.stack.shares, "bridge": bridge.shares}
    metrics: dict[str, Any] = {
        "method": task.method,
        "seed": seed,
        "rows": prepared.counts,
        **overlap.dose_ranges(prepared),
        "link": link.name,
        "learners": {name: dict(zip(LEARNERS, each.tolist(), strict=True)) for name, each in shares.items()},
        "training": {
            "epochs": networks.history.shape[1],
            "validation_mse": networks.validation_loss * prepared.encoder.outcome_scale**2,
            "fast_path_share": float(np.nanmean(fast)) if np.isfinite(fast).any() else 0.0,
        },
        **balance,
        "transport_entropy": weighted.epsilon,
        "overlap": overlap.overlap(prepared, designed.design.balance),
        "hidden_confounding_p_value": confounding.confounding_p_value(samples, curve, bridge, designed),
        **confounding.experiment_says(samples, curves, designed, weighted.readings, scored),
    }
    metrics |= dose_support(prepared, metrics["supported_doses"])
    metrics["warnings"] = prepared.warnings + warnings_for(metrics, networks.failure, scored.leverage)

    count = min(_REFERENCE_ROWS, max(_REFERENCE_CELLS // observational.covariates.shape[1], 200))
    kept = np.sort(np.random.default_rng(seed).permutation(observational.size)[:count])
    evidence = keep_evidence(samples, inputs, bridge, scored.meat, kept, settings.folds, seed)
    population = Population(observational.take(kept).weight, evidence.observational.cluster)
    drawn = networks.history, weights, overlap.dose_counts(prepared)
    units = evidence.observational.units
    return Fitted(curves, units, population, *drawn, metrics, evidence if settings.grounding else None)
