"""The summary of a fit: its figures and its warnings. docs/api.md lists the keys."""

from typing import Any

import numpy as np

from learn_jax.diagnostics import confounding, overlap, sensitivity, slips
from learn_jax.diagnostics.backtest import backtest
from learn_jax.diagnostics.split import ThroughSteps
from learn_jax.diagnostics.warnings import drift_findings, warnings_for
from learn_jax.fitted import Fitted
from learn_jax.fitting.grounding import Grounded
from learn_jax.fitting.groundwork import Groundwork
from learn_jax.fitting.path import fit_path
from learn_jax.learners import LEARNERS, NETWORKS
from learn_jax.score import entropy
from learn_jax.training.replication import Networks
from learn_jax.training.restarts import Settled
from learn_jax.training.step import Record
from learn_jax.treatment import fit_support
from learn_jax.warnings import AssumptionWarning, of_kind


def _of_learners(work: Groundwork, joint: Settled | None, grounded: Grounded) -> dict[str, Any]:
    curve, bridge, encoder = grounded.fit.surface.columns.stack, grounded.bridge.bridge.stack, work.history.encoder
    errors = {name: error * encoder.outcome_scale**2 for name, error in grounded.bridge.errors.items()}
    none, attention = dict.fromkeys([*LEARNERS, *NETWORKS], 0.0), {}
    if joint and "sequence" in errors:
        # Each step goes by the name of its first column.
        names = [
            str(encoder.roles.short_term[step][0])
            for step in np.unique(work.history.step_of_column[work.premise.learned])
        ]
        attention = dict(zip(names, joint.attention.tolist(), strict=True))
    shares = {"curve": none | curve.shares, "bridge": none | dict.fromkeys(errors, 0.0) | bridge.shares}
    return {
        "link": curve.link.name,
        "bridge_link": bridge.link.name,
        "learners": shares | {"correction": grounded.fit.shares},
        "bridge_errors": errors,
        "attention": attention,
    }


def _of_training(networks: Networks | None, joint: Settled | None, outcome_scale: float) -> dict[str, Any]:
    fast = Record(*networks.history.T).fast_share[networks.pretrain_epochs :] if networks else np.empty(0)
    return {
        "epochs": networks.history.shape[1] if networks else 0,
        "joint_steps": joint.steps if joint else 0,
        "validation_mse": networks.validation_loss * outcome_scale**2
        if networks and not networks.failure
        else None,
        "fast_path_share": float(np.nanmean(fast)) if np.isfinite(fast).any() else 0.0,
    }


def diagnosed(work: Groundwork, networks: Networks | None, joint: Settled | None, grounded: Grounded) -> Fitted:
    """The model, with its summary."""
    (method, settings, seed, prepared), scorer = work.task, grounded.scorer
    curves, rows, imbalance = scorer.curves, grounded.kept, grounded.fit.surface.columns.imbalance
    support = fit_support(prepared.encoder, prepared.observational.dose, prepared.experimental.dose)
    ends = np.array(support.common_doses)
    effect = curves.average(grounded.population, ends[None], True).modelled.scaled(curves.scale)
    balance, weights = overlap.weights_and_balance(
        work.task.job, work.history, work.steps, networks, grounded.samples, rows
    )
    alphas = scorer.weights(grounded.population, ends)
    gains = sensitivity.outcome_gains(scorer, grounded.bridge.seen.outcome[rows])
    findings = [*grounded.findings, drift_findings(work.gap, work.drift, work.reader.slopes, prepared.encoder)]
    is_compared = prepared.history_dose is None and not prepared.alone
    hidden = confounding.p_value(scorer, grounded.history_curve) if is_compared else None
    path, of_path = fit_path(work, grounded, ends)
    findings.append(of_path)
    metrics = {
        "method": method,
        "seed": seed,
        "rows": prepared.counts,
        **({"experiment_alone": True} if prepared.alone else {}),
        "population_rows": prepared.population_rows,
        **support.figures,
        **_of_learners(work, joint, grounded),
        "training": _of_training(networks, joint, prepared.encoder.outcome_scale),
        "transport_entropy": entropy(len(rows)) if settings.bridge_weights == "transport" else None,
        "transport_share": grounded.fit.transport_share,
        "overlap": overlap.overlap(prepared, imbalance.overlap, imbalance.explained),
        **balance,
        "hidden_confounding_p_value": hidden,
        **confounding.experiment_says(prepared, curves, grounded.samples.imputed.values, grounded.fit.correction),
        "assumption": settings.assumption,
        "assumption_warnings": [*work.premise.warnings],
        **work.premise.figures,
        **{key: value for figures, _ in findings for key, value in figures.items()},
        "backtest": None
        if prepared.alone or path
        else backtest(
            work.history, prepared.experimental, work.steps, work.sampling, work.premise.sees_dose, ends, effect
        ),
        "known_strengths": sensitivity.benchmarks(scorer, alphas[1], gains),
    }
    if (test := metrics["backtest"]) and not grounded.reliance:
        # The experiment's own outcomes allow for any miss.
        test |= {"allowed_for": test["missed"], "missed": False, "failed": False}
    through_steps = None
    if grounded.reliance and settings.grounding and not path:
        through_steps = ThroughSteps(
            grounded.reliance.through_steps.pooled(), grounded.reliance.of_history.explained
        )
    metrics["warnings"] = [
        *prepared.warnings,
        *warnings_for(metrics, networks.failure if networks else "", grounded.fit.average.leverage),
        *slips.slips(prepared, work.sampling, alphas, "lost" in metrics),
        *of_kind(AssumptionWarning, work.premise.warnings),
        *(note for _, notes in findings for note in notes),
    ]
    drawn = (
        networks.history if networks else np.empty((0, 0, len(Record._fields))),
        weights,
        overlap.dose_counts(prepared),
    )
    return Fitted(
        curves,
        grounded.population,
        scorer if settings.grounding else None,
        *drawn,
        metrics,
        None,
        through_steps,
        path,
    )
