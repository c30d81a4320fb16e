"""The whole way from prepared tables to a fitted model: train, ground, diagnose."""

import operator
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from learn_jax.assumptions import ASSUMPTIONS, Case, drift
from learn_jax.data.encoding import Prepared
from learn_jax.decisions.support import dose_support
from learn_jax.diagnostics import confounding, overlap
from learn_jax.diagnostics.backtest import backtest
from learn_jax.diagnostics.sensitivity import known_strengths
from learn_jax.diagnostics.warnings import warnings_for
from learn_jax.errors import DataWarning, DivergedError, InputError
from learn_jax.fitted import Fitted
from learn_jax.grounding.bridge import BridgeInputs, bridge_job, complete, fit_bridge
from learn_jax.grounding.curves import GroundedCurves, Population, fit_surface
from learn_jax.grounding.design import fit_design
from learn_jax.grounding.evidence import keep_evidence
from learn_jax.grounding.features import screen
from learn_jax.grounding.learners import learn
from learn_jax.grounding.links import IDENTITY, Link, choose_link
from learn_jax.grounding.premise import Premise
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
    # Tasks on the same data share what follows from the data alone; in a sweep, they share the bridge too.
    groundwork, keys = dict[Any, _Groundwork](), list[Any]()
    with threadpool_limits(1, "blas"):
        for task in tasks:
            own = task.settings
            keys.append(key := (id(task.prepared), task.seed, own.assumption, own.drift, own.same_scale))
            groundwork[key] = groundwork.get(key) or _lay_ground(task)
    links = [_checked_link(task, groundwork[key].premise) for task, key in zip(tasks, keys, strict=True)]
    for message in outdated(watch.checkpoints):
        warnings.warn(message, DataWarning, stacklevel=4)
    networks = train_jobs([task.job for task in tasks], watch, "Training the curve")
    wanted = {key: task.seed for key, task in zip(keys, tasks, strict=True) if "network" in task.learners}
    jobs = [bridge_job(groundwork[key].inputs, seed) for key, seed in wanted.items()]
    trained = train_jobs(jobs, watch, "Training the bridge")
    bridges = {key: each.ensemble for key, each in zip(wanted, trained, strict=True) if not each.failure}
    # The matrices are small, and the cores do more on whole learners than on parts of a product.
    with threadpool_limits(1, "blas"):
        return [
            _ground(task, link, own, groundwork[key], bridges.get(key))
            for task, link, own, key in zip(tasks, links, networks, keys, strict=True)
        ]


class _Groundwork(NamedTuple):
    """What follows from the data and the assumption, before anything is trained."""

    projection: np.ndarray
    premise: Premise
    inputs: BridgeInputs
    plain_inputs: BridgeInputs  #: with every short-term outcome, to compare the samples by
    metrics: dict[str, Any]
    warnings: list[str]


def _lay_ground(task: Task) -> _Groundwork:
    settings, prepared = task.settings, task.prepared
    if not settings.grounding and (settings.assumption != "latent" or settings.drift):
        raise InputError(
            "assumption and drift shape the correction, which this method does not make. Set grounding to true."
        )
    samples, projection = prepared[1:3], screen(prepared.observational)
    short_term = complete(samples, projection)
    gap = drift.measure_gap(prepared, projection, short_term)
    short_term = drift.take_off(gap, short_term) if settings.drift else short_term
    case = Case(prepared, projection, short_term, settings, task.seed)
    premise = ASSUMPTIONS[settings.assumption](case)
    inputs = case.inputs(premise)
    drifted, notes = drift.describe_gap(gap, inputs.slopes, prepared, settings.drift)
    ends = prepared.encoder.encode_dose(overlap.dose_ranges(prepared)["common_doses"])
    metrics = {
        "assumption": settings.assumption,
        "assumption_warnings": [*premise.warnings],
        **premise.figures,
        **drifted,
        "backtest": backtest(prepared, projection, short_term, ends, premise.sees_dose),
        "known_strengths": known_strengths(prepared, short_term, ends),
    }
    plain = inputs if premise.learned is None else case.inputs(Premise())
    return _Groundwork(projection, premise, inputs, plain, metrics, [*premise.warnings, *notes])


def _checked_link(task: Task, premise: Premise) -> Link:
    """The task's link, once it is clear that the settings suit the data."""
    prepared, folds = task.prepared, task.settings.folds
    if (units := min(prepared.observational.independent_units, prepared.experimental.independent_units)) < folds:
        raise InputError(f"{units} clusters cannot fill {folds} folds. Set folds to {units} or fewer.")
    if premise.known is not None:
        if task.settings.link not in ("auto", "identity"):
            raise InputError(
                f"The assumption {task.settings.assumption!r} is about differences. Set link to 'identity'."
            )
        return IDENTITY
    encoder = prepared.encoder
    return choose_link(
        task.settings.link, prepared.observational.outcome, encoder.outcome_mean, encoder.outcome_scale
    )


def _ground(
    task: Task,
    link: Link,
    networks: Networks,
    groundwork: _Groundwork,
    bridge_network: Ensemble | None,
) -> Fitted:
    settings, seed, prepared = task.settings, task.seed, task.prepared
    projection, inputs = groundwork.projection, groundwork.inputs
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

    balance, weights = overlap.weights_and_balance(
        task.job, groundwork.plain_inputs, networks, weighted.plan_weights
    )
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
    metrics |= dose_support(prepared, metrics["supported_doses"]) | groundwork.metrics
    if prepared.history_dose is not None:
        metrics["hidden_confounding_p_value"] = None
    metrics["warnings"] = (
        prepared.warnings + warnings_for(metrics, networks.failure, scored.leverage) + groundwork.warnings
    )

    count = min(_REFERENCE_ROWS, max(_REFERENCE_CELLS // observational.covariates.shape[1], 200))
    kept = np.sort(np.random.default_rng(seed).permutation(observational.size)[:count])
    evidence = keep_evidence(samples, inputs, bridge, scored, kept, settings.folds, seed)
    population = Population(observational.take(kept).weight, evidence.observational.cluster)
    drawn = networks.history, weights, overlap.dose_counts(prepared)
    units = evidence.observational.units
    return Fitted(curves, units, population, *drawn, metrics, evidence if settings.grounding else None)
