"""From the trained learners to the curves: join the bridge, the designs, the score and the unit curves."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import held_out
from learn_jax.bridge import FittedBridge, Learned, fit_bridge, heads_of
from learn_jax.bridge.assumptions import WITHOUT_DOSE
from learn_jax.bridge.push import fit_push
from learn_jax.curves import (
    Curves,
    Fit,
    Scorer,
    Units,
    fit_columns,
    fit_initial,
    fit_surface,
    standing_for,
)
from learn_jax.curves.spread import fit_spread, weighted_by_precision
from learn_jax.data.encoding import Prepared
from learn_jax.designs import Findings, designs_of
from learn_jax.errors import DivergedError
from learn_jax.fitting.doubts import (
    at_one_dose,
    with_drift_error,
    with_new_arms,
    with_push,
    with_rare_outcomes,
    with_units_never_given,
    with_untried_doses,
)
from learn_jax.fitting.groundwork import Groundwork
from learn_jax.fitting.reliance import Reliance, fit_reliance
from learn_jax.learners import Featurize, Network, Splines, mix
from learn_jax.sample import Sample
from learn_jax.score import EXPERIMENTAL, OBSERVATIONAL, Imputed, Rows, Samples, Sampling
from learn_jax.shards import Shards
from learn_jax.training.replication import Networks
from learn_jax.training.restarts import Settled
from learn_jax.treatment import Treatment, are_arms, fit_treatment


class Grounded(NamedTuple):
    """The model's curves, and what the summary tells of how they came about."""

    scorer: Scorer
    population: Units
    fit: Fit
    samples: Samples  #: with all of the experiment's rows
    bridge: Learned
    findings: list[Findings]
    kept: np.ndarray  #: the places of the history's rows that the model keeps
    history_curve: np.ndarray  #: η_o at those, held out
    reliance: Reliance | None  #: None if the experiment's own outcomes stand in for the bridge


def _some(sample: Sample, most: int, seed: int) -> np.ndarray:
    """The rows that a model keeps: at `most` so many, and fewer of a table that is wider than the learners take."""
    count = most * tuning.MOST_COLUMNS // max(sample.covariates.shape[1], tuning.MOST_COLUMNS)
    return np.sort(np.random.default_rng(seed).permutation(sample.size)[:count])


def _direct(work: Groundwork, bridge: FittedBridge, imputed: Imputed) -> Imputed:
    """What the dose adds to the `imputed` outcomes, given the steps, on the link's modelled scale."""
    experiment, factor = work.task.prepared.experimental, work.curve.problem.target.link.factor
    held = at_one_dose(
        bridge, experiment, work.steps, 0 if are_arms(experiment.dose) else np.median(experiment.dose)
    )
    values, loadings = imputed.values - held.values, imputed.loadings - held.loadings
    return imputed._replace(values=factor * values, loadings=loadings, errors=imputed.errors.scaled(factor))


def _doubted(work: Groundwork, learned: Learned, imputed: Imputed) -> tuple[Imputed, Findings]:
    """With the errors of the bridge that the history's rows cannot show."""
    (_, settings, _, prepared), premise = work.task, work.premise
    own = learned.bridge, prepared.experimental, work.steps
    if work.drift:
        imputed = with_drift_error(*own, imputed, work.drift)
    known = learned.seen.dose[work.reader.whole(work.history.sample, work.history.steps)]
    if prepared.encoder.arms and settings.assumption not in WITHOUT_DOSE:
        known = known if prepared.history_dose is None else prepared.history_dose[~np.isnan(prepared.history_dose)]
        imputed = with_new_arms(*own, imputed, known)
    elif premise.sees_dose:
        imputed = with_untried_doses(*own, imputed, known)
    if premise.doubts is not None:
        imputed = imputed.doubting("forecast", work.steps.values @ premise.doubts)
    if premise.sees_dose and not prepared.alone:
        return with_units_never_given(work.history, prepared.experimental, imputed)
    if (
        premise.may_miss_a_push
        and prepared.encoder.roles.study.sustained is None
        and (push := fit_push(work.history, learned))
    ):
        return with_push(push, prepared.experimental, work.steps, work.sampling, imputed)
    return imputed, ({}, [])


def _samples(
    work: Groundwork, learned: Learned, imputed: Imputed, kept: np.ndarray
) -> tuple[Samples, list[Findings]]:
    """The history's `kept` rows, and the experiment's, whose outcomes each design has had its say in."""
    _, settings, seed, prepared = work.task
    experiment, link, findings = prepared.experimental, work.curve.problem.target.link, [*work.findings]
    seen, fold = work.reader(experiment, work.steps), experiment.folds(settings.folds, seed)
    # The first loadings are Φ itself. A design may replace them.
    balanced = imputed.loadings[:, : len(learned.bridge.correction)]
    imputed, doubts = _doubted(work, learned, imputed)
    if prepared.alone:
        # The bridge learned from these very rows, so each takes the member that never saw it.
        own = held_out(imputed.members, fold)
        imputed = imputed._replace(values=own[:, 0], members=own + 0 * imputed.members)
    for design in designs_of(prepared):
        imputed, found = design.imputed(prepared, seen, work.sampling, imputed)
        findings.append(found)
    findings += [doubts] * imputed.by_bridge
    imputed = with_rare_outcomes(experiment, imputed).modelled(link)
    rows = work.reader.rows(experiment, seen, fold, balanced, imputed.values, work.sampling)
    history, residuals = learned.rows(work.history, kept, link)
    # Outcomes that do not rest on the bridge need no correction from the history.
    residuals = residuals if imputed.by_bridge else 0 * residuals
    step, width = work.history.step_of_column[work.premise.learned], rows.steps.shape[1]
    step = step if len(step) == width else np.full(width, -1)
    return Samples(history, residuals, rows, imputed, step), findings


def _further(work: Groundwork, bridge: FittedBridge, treatment: Treatment) -> Shards[Rows]:
    """The shards of a large experiment, as its first sample was imputed and weighted."""
    (_, settings, seed, prepared), link = work.task, work.curve.problem.target.link
    steps_of, folds, drift = work.history.steps_of, settings.folds, work.drift

    def imputed(enrolled: Sample) -> Rows:
        shard = enrolled.take(enrolled.observed.any(axis=(1, 2)))
        steps = steps_of(shard, slopes=bridge.reader.slopes)
        steps = drift.off(steps) if drift else steps
        found = bridge.impute(shard, steps).modelled(link)
        own = shard.folds(folds, seed), found.loadings, found.values, Sampling.of(EXPERIMENTAL, shard)
        rows = bridge.reader.rows(shard, bridge.reader(shard, steps), *own)
        return weighted_by_precision(rows, treatment, tuning.UNSEEN)

    return prepared.rest_of_experiment.map(imputed)


def _population(prepared: Prepared, featurize: Featurize, seed: int) -> tuple[Sample, Units]:
    """Some of the history's rows, which stand for all."""
    everyone = prepared.population
    few = everyone.take(_some(everyone, tuning.SUBSAMPLE // 2, seed))
    few = standing_for(few, everyone, prepared.rest_of_population, featurize)
    units = prepared.population_rows if everyone.cluster is None else everyone.independent_units
    return few, Units(few.units, Sampling.of(OBSERVATIONAL, few), True, share=few.independent_units / units)


def ground(work: Groundwork, networks: Networks | None, joint: Settled | None) -> Grounded:
    """`networks` are the method's own, and `joint` is the joint step, where those were trained."""
    _, settings, seed, prepared = work.task
    problem, names = work.curve.problem, settings.learner_names
    (history, experiment), link = prepared.samples, problem.target.link
    heads = heads_of(joint, work.reader, work.bridge.problem.target.link, link)

    # The bridge, and the experiment's imputed outcomes.
    learned = fit_bridge(work.history, work.premise, work.reader, *work.bridge.beside(heads.bridge))
    imputed = learned.bridge.impute(experiment, work.steps)
    samples, findings = _samples(work, learned, imputed, kept := _some(history, tuning.SUBSAMPLE // 2, seed))

    # The history's curve. The network of a method without grounding is kept out of this second opinion.
    network = networks.ensemble if networks and not networks.failure else None
    own = {"network": Network(link, network)} if network and settings.grounding else {}
    stack, eta = mix(*work.curve.beside(heads.curve | own))
    treatment = fit_spread(fit_treatment(history.dose, experiment.dose), stack, samples.history, eta[kept])
    samples = samples._replace(experiment=weighted_by_precision(samples.experiment, treatment, tuning.UNSEEN))

    # The experiment corrects it.
    splines = cast(Splines, problem.fitted("splines")) if {"splines", "trees"} & {*names} else None
    initial = fit_initial(stack, splines, samples.experiment, work.imbalance.fixed, treatment.grid)
    initial = initial._replace(same_rows=prepared.alone)
    causal = heads.curve["joint"]._replace(causal=True) if heads.curve else None
    columns = fit_columns(initial, causal, treatment, work.imbalance, prepared.population)
    population, units = _population(prepared, stack.features.unit, seed)
    trees = work.task.patience if "trees" in names else None
    rest = _further(work, learned.bridge, treatment)
    fit = fit_surface(columns, samples, rest, population, trees, match=settings.bridge_weights == "transport")
    if not (np.isfinite(fit.surface.root).all() and np.isfinite(fit.surface.shift).all()):
        raise DivergedError("The fit diverged in grounding. Look for extreme values in the tables.")

    # How far the bridge is trusted.
    curves, reliance = Curves(prepared.encoder, fit.surface, None if settings.grounding else network), None
    if samples.imputed.by_bridge:
        reliance = fit_reliance(samples, link.mean(eta[kept]), _direct(work, learned.bridge, imputed), fit)
        if work.premise.shown:
            shown = work.premise.shown(
                reliance.slopes(experiment.dose, history.dose), reliance.of_history.explained
            )
            curves = replace(curves, shown=shown, of_history=reliance.of_history)

    # What the model keeps for further questions.
    rows = _some(experiment, tuning.SUBSAMPLE, seed)
    fewer = samples._replace(
        experiment=samples.experiment._replace(sampling=fit.sampling).take(rows), imputed=samples.imputed.take(rows)
    )
    scorer = Scorer(curves, fewer, (fit.average.weights[rows] * experiment.size / len(rows)).astype(np.float32))
    return Grounded(scorer, units, fit, samples, learned, findings, kept, eta[kept], reliance)
