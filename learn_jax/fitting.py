"""The whole way from prepared tables to a fitted model: train, ground, diagnose."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from learn_jax.assumptions import ASSUMPTIONS, Case, Premise, drift
from learn_jax.assumptions.backtest import backtest, judged
from learn_jax.data.encoding import Prepared
from learn_jax.decisions.support import dose_support
from learn_jax.diagnostics import confounding, overlap, sensitivity, slips
from learn_jax.diagnostics.warnings import warnings_for
from learn_jax.errors import DivergedError, HostError, InputError
from learn_jax.fitted import Fitted
from learn_jax.grounding import GroundedCurves, Population, Scorer
from learn_jax.grounding.bridge import BridgeInputs, bridge_candidates, fit_bridge
from learn_jax.grounding.combine import Combined, combine, keep_record
from learn_jax.grounding.design import fit_design
from learn_jax.grounding.features import SUBSAMPLE
from learn_jax.grounding.fits import Fits
from learn_jax.grounding.joint import NO_HEADS, Heads, heads_of, joint_goal
from learn_jax.grounding.learners import Candidates, Choices, Learned, choose_link, fit_candidates, mix
from learn_jax.grounding.links import IDENTITY
from learn_jax.grounding.regression import Target, in_blocks
from learn_jax.grounding.transport import entropy
from learn_jax.grounding.trees import Patience
from learn_jax.hosts import from_each, team
from learn_jax.methods import METHODS
from learn_jax.sample import Sample
from learn_jax.settings import LEARNERS, Settings
from learn_jax.studies import findings
from learn_jax.studies.arrivals import forecast_error, matured
from learn_jax.threads import in_threads
from learn_jax.training.checkpoints import outdated
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, Networks, train_jobs
from learn_jax.training.restarts import train_until_settled
from learn_jax.training.step import Record
from learn_jax.warnings import AssumptionWarning, DriftWarning, TrainingWarning, of_kind, warn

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
    def choices(self) -> Choices:
        """The learners to stack. They stop at gains of one experimental row's noise, which f cannot resolve."""
        patience = Patience(1 / self.prepared.experimental.size, self.settings.most_steps or math.inf)
        return Choices(self.settings.learners.replace(" ", "").split(","), patience)


def fit_tasks(tasks: Sequence[Task], watch: Watch) -> list[Fitted]:
    """Fit all tasks, training side by side whatever can be."""
    _check_hosts(tasks)
    # Tasks on the same data share what follows from the data alone; in a sweep, the joint step too.
    groundwork, keys = dict[Any, _Groundwork](), list[Any]()
    with threadpool_limits(1, "blas"):
        for task in tasks:
            _check(task)
            own = task.settings
            key: tuple[Any, ...] = (
                id(task.prepared),
                task.seed,
                own.assumption,
                own.drift,
                own.same_scale,
                own.folds,
                own.link,
            )
            key += own.learners, own.most_steps, own.joint_terms, own.data_parallel
            keys.append(key)
            groundwork[key] = groundwork.get(key) or _lay_ground(task)
    warn(outdated(watch.checkpoints), TrainingWarning)
    networks = train_jobs([task.job for task in tasks], watch, "Training the curve")
    heads = _train_joint(dict(zip(keys, tasks, strict=True)), groundwork, watch)
    # The matrices are small, and the cores do more on whole learners than on parts of a product.
    with threadpool_limits(1, "blas"):
        return [
            _ground(task, own, groundwork[key], heads.get(key, NO_HEADS))
            for task, own, key in zip(tasks, networks, keys, strict=True)
        ]


def _check_hosts(tasks: Sequence[Task]) -> None:
    """Refuse to mix the work of hosts that were given different tasks."""
    own = [(*task[:3], task.prepared.counts, f"{task.prepared.encoder.outcome_scale:.6g}") for task in tasks]
    if len(set(from_each(lambda: repr(own)))) > 1:
        raise HostError("The processes differ in their tables, settings or seeds. Give each the same command.")


def _check(task: Task) -> None:
    """Refuse settings that do not suit each other, or the data."""
    settings, units = task.settings, min(sample.independent_units for sample in task.prepared.samples)
    if not settings.grounding and (settings.assumption != "latent" or settings.drift):
        raise InputError(
            "assumption and drift shape the correction, which this method does not make. Set grounding to true."
        )
    if units < settings.folds:
        raise InputError(f"{units} clusters cannot fill {settings.folds} folds. Set folds to {units} or fewer.")


class _Groundwork(NamedTuple):
    """What follows from the data and the assumption, before any network is trained."""

    case: Case
    premise: Premise
    inputs: BridgeInputs
    candidates: tuple[Candidates, Candidates]  # of the curve, and of the bridge
    metrics: dict[str, Any]
    warnings: list[str]


def _lay_ground(task: Task) -> _Groundwork:
    settings, prepared = task.settings, task.prepared
    case = Case.of(prepared, settings, task.seed)
    findings.check(prepared, settings, case.lottery)
    gap = drift.measure_gap(prepared, case.projection, case.short_term, case.lottery)
    if settings.drift:
        case = case._replace(short_term=drift.take_off(gap, case.short_term))
    premise = ASSUMPTIONS[settings.assumption](case)
    inputs = case.inputs(premise)
    drifted, notes = drift.describe_gap(gap, inputs.slopes, prepared, settings.drift)
    ends = prepared.encoder.encode_dose(overlap.dose_ranges(prepared)["common_doses"])
    figures, doubts = findings.of_design(prepared, case.lottery)
    metrics = figures | {
        "assumption": settings.assumption,
        "assumption_warnings": [*premise.warnings],
        **premise.figures,
        **drifted,
        "backtest": backtest(case, ends, premise.sees_dose),
    }
    candidates = _candidates(task, case, premise, inputs)
    return _Groundwork(
        case,
        premise,
        inputs,
        candidates,
        metrics,
        of_kind(AssumptionWarning, premise.warnings) + of_kind(DriftWarning, notes) + doubts,
    )


def _candidates(task: Task, case: Case, premise: Premise, inputs: BridgeInputs) -> tuple[Candidates, Candidates]:
    """The regressions and trees of the history's curve and of the bridge, side by side."""
    history, links, fold = task.prepared.observational, case.links(premise), case.fold

    def of_curve() -> Candidates:
        # An instrument cancels only errors that add to the outcome on its own scale.
        link = choose_link([IDENTITY] if case.lottery.offers else links, history, case.projection, fold)
        target = Target(link, link.rescaled(history.outcome), history.masses, fold)
        return fit_candidates(history, target, case.projection, task.choices, with_dose_model=True)

    stages: list[Callable[[], Candidates]] = [
        of_curve,
        partial(bridge_candidates, inputs, links, fold, task.choices),
    ]
    # Hosts share out the work within a stage, so they take one at a time.
    curve, bridge = in_threads(operator.call, stages) if team().size == 1 else (stage() for stage in stages)
    return curve, bridge


def _train_joint(tasks: dict[Any, Task], groundwork: dict[Any, _Groundwork], watch: Watch) -> dict[Any, Heads]:
    """The joint step's heads, for those of the `tasks` that ask for any."""
    goals = {}
    for key, task in tasks.items():
        case, premise, inputs, candidates = groundwork[key][:4]
        data = task.prepared.samples, inputs, case.short_term, premise, candidates
        if goal := joint_goal(*data, task.choices, task.settings, task.seed):
            goals[key] = goal
    settled = train_until_settled([goal for goal, _ in goals.values()], watch, "Training the joint step")
    return {key: heads_of(*goal, own) for (key, goal), own in zip(goals.items(), settled, strict=True)}


def _learn(
    task: Task, network: Ensemble | None, groundwork: _Groundwork, heads: Heads
) -> tuple[Learned, Fits, findings.Findings]:
    """Stack the history's curve and the bridge; then the design that corrects the curve."""
    prepared, (of_curve, of_bridge) = task.prepared, groundwork.candidates
    history, experiment = prepared.samples
    folds = of_curve.target.fold, experiment.folds(task.settings.folds, task.seed)
    if network := network if "network" in task.choices.names else None:
        of_curve = of_curve.with_networks({}, network=network).with_held_out(["network"])
    curve = mix(of_curve.with_networks(heads.curve, joint=heads.params))
    bridge = fit_bridge(groundwork.inputs, of_bridge.with_networks(heads.bridges), heads.imputations, heads.impute)
    inputs, lottery, found = groundwork.inputs, groundwork.case.lottery, findings.NONE
    if experiment.arrived is not None:
        doses = overlap.dose_ranges(prepared)["common_doses"]
        test = forecast_error(prepared.samples, inputs, bridge, lottery, prepared.encoder.encode_dose(doses))
        (inputs, bridge), found = matured(experiment, inputs, bridge), findings.of_arrivals(prepared, test, doses)
    modelled = curve.stack.link.rescaled(bridge.held_out), curve.stack.link.rescaled(bridge.imputed.mean(axis=1))
    design = fit_design(prepared.samples, prepared.population, curve, modelled, lottery)
    if lottery.offers:
        x, levels = experiment.covariates, experiment.levels
        lottery = lottery.varying(in_blocks(lambda rows: design.effect_modifiers(x[rows], levels[rows]), len(x)))
    return curve, Fits(history, experiment, prepared.population, folds, inputs, bridge, design, lottery), found


def _kept_rows(sample: Sample, seed: int) -> np.ndarray:
    count = min(_REFERENCE_ROWS, max(_REFERENCE_CELLS // sample.covariates.shape[1], 200))
    return np.sort(np.random.default_rng(seed).permutation(sample.size)[:count])


def _against_history(curve: Learned, fits: Fits, combined: Combined, curves: GroundedCurves) -> dict[str, Any]:
    """What the experiment says of the history's own curve."""
    link, rows = curves.link, fits.history.spaced(SUBSAMPLE)
    uncorrected = link.mean(curve.stack.at_own_doses(fits.experiment).mean(axis=1))
    samples = [fits.history.take(rows), fits.experiment]
    gaps = [
        link.rescaled(fits.bridge.held_out[rows]) - link.mean(curve.held_out[rows]),
        link.rescaled(fits.bridge.imputed.mean(axis=1)) - uncorrected,
    ]
    p_value = confounding.confounding_p_value(
        samples, gaps, [*map(fits.design.selection_columns, samples)], fits.lottery
    )
    values = {"imputed": combined.imputed, "corrected": combined.correction.fitted, "errors": combined.errors}
    said = confounding.experiment_says((fits.history, fits.experiment), curves, uncorrected=uncorrected, **values)
    return {"hidden_confounding_p_value": p_value, **said}


def _describe(task: Task, networks: Networks, heads: Heads, fits: Fits, combined: Combined) -> dict[str, Any]:
    """The summary's figures of the data, the learners and the weights."""
    prepared, stack, imbalance = task.prepared, fits.design.stack, fits.design.imbalance
    fast = Record(*networks.history.T).fast_share[networks.pretrain_epochs :]
    shares = {"curve": stack.shares, "bridge": fits.bridge.shares}
    ranges = overlap.dose_ranges(prepared)
    return {
        "method": task.method,
        "seed": task.seed,
        "rows": prepared.counts,
        "population_rows": prepared.population_rows,
        **ranges,
        **dose_support(prepared, ranges["supported_doses"]),
        "link": stack.link.name,
        "bridge_link": fits.bridge.link.name,
        "learners": {name: dict(zip(LEARNERS, each.tolist(), strict=True)) for name, each in shares.items()}
        | {"correction": combined.shares},
        "bridge_errors": {
            name: error * prepared.encoder.outcome_scale**2 for name, error in fits.bridge.errors.items()
        },
        "training": {
            "epochs": networks.history.shape[1],
            "joint_steps": heads.steps,
            "validation_mse": networks.validation_loss * prepared.encoder.outcome_scale**2,
            "fast_path_share": float(np.nanmean(fast)) if np.isfinite(fast).any() else 0.0,
        },
        "transport_entropy": entropy(fits.history.size) if task.settings.bridge_weights == "transport" else None,
        "transport_share": combined.carried.share,
        "overlap": overlap.overlap(prepared, imbalance.overlap, imbalance.explained),
    }


def _attention(heads: Heads, groundwork: _Groundwork) -> dict[str, float]:
    """The GRU's mean attention on each step that it reads, by the name of the step's first column."""
    if heads.attention is None:
        return {}
    steps = np.unique(groundwork.case.short_term.step[groundwork.premise.columns])
    names = groundwork.case.prepared.encoder.roles.short_term
    return {str(names[step][0]): float(share) for step, share in zip(steps, heads.attention, strict=True)}


def _ground(task: Task, networks: Networks, groundwork: _Groundwork, heads: Heads) -> Fitted:
    settings, prepared, case = task.settings, task.prepared, groundwork.case
    network = networks.ensemble if settings.grounding and not networks.failure else None
    curve, fits, (of_arrivals, doubts) = _learn(task, network, groundwork, heads)
    combined = combine(fits, task.choices, settings.bridge_weights, task.seed)
    if not (np.isfinite(combined.surface.coefficients).all() and np.isfinite(combined.surface.root).all()):
        raise DivergedError("The fit diverged in grounding. Look for extreme values in the tables.")
    curves = GroundedCurves(prepared.encoder, networks.ensemble, combined.surface, settings.grounding)
    balance, weights = overlap.weights_and_balance(
        task.job, case.projection, case.short_term.both, networks, combined.carried.plan_weights
    )
    metrics = (
        _describe(task, networks, heads, fits, combined) | balance | _against_history(curve, fits, combined, curves)
    )
    metrics["attention"] = _attention(heads, groundwork)
    metrics |= (
        groundwork.metrics
        | of_arrivals
        | ({} if prepared.history_dose is None else {"hidden_confounding_p_value": None})
    )

    kept = _kept_rows(fits.history, task.seed)
    some = prepared.population.take(_kept_rows(prepared.population, task.seed))
    record, population = keep_record(fits, combined, kept, task.seed), Population(some.weight, some.cluster)
    scorer = Scorer(curves, record, some.units, population)
    effect = curves.average(scorer.reference, np.array([metrics["common_doses"]]), True, population)
    metrics["backtest"] = judged(metrics["backtest"], effect.modelled.error[0] * curves.scale)
    weighed = scorer.weights(effect)
    gains = sensitivity.outcome_gains(scorer, groundwork.inputs.observational.outcome[kept])
    metrics["known_strengths"] = sensitivity.benchmarks(scorer, weighed, gains)
    metrics["warnings"] = [
        *prepared.warnings,
        *warnings_for(metrics, networks.failure, combined.leverage),
        *slips.slips(prepared, case.lottery, weighed),
        *groundwork.warnings,
        *doubts,
    ]
    drawn = networks.history, weights, overlap.dose_counts(prepared)
    return Fitted(curves, scorer.reference, population, *drawn, metrics, record if settings.grounding else None)
