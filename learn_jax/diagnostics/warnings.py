"""Plain statements of what makes a curve doubtful."""

from typing import Any

import numpy as np

from learn_jax import tuning
from learn_jax.bridge import Drift, Gap
from learn_jax.data.encoder import Encoder
from learn_jax.designs import Findings
from learn_jax.score import MOST_LEVERAGE
from learn_jax.warnings import (
    AssumptionWarning,
    BacktestWarning,
    DriftWarning,
    OverlapWarning,
    SmallSampleWarning,
    TrainingWarning,
    of_kind,
)

SMALL_EXPERIMENT = 100
# A warning starts at this. No answer turns on it.
_LEAST_OVERLAP = 0.25
# Drift is called out at this level, if it also moves the curve by this share of the outcome's deviation.
_DRIFT_LEVEL, _DRIFT_MATTERS = 0.01, 0.1


def drift_findings(gap: Gap | None, taken_off: Drift | None, slopes: np.ndarray, encoder: Encoder) -> Findings:
    """The summary's `drift`, and warnings. `slopes` (d,) turn short-term outcomes into the standardized outcome."""
    if gap is None:
        return {}, []
    drift, scale = gap.drift.times(slopes[:, None]), encoder.outcome_scale
    size, p_value = float(drift.value[0]), float(drift.p_value[0])
    message = (
        "At the same doses and covariates, the experiment's short-term outcomes differ from the history's by a gap "
        f"that moves the whole curve by {size * scale:.3g}. With drift off, it is taken for confounding, which "
        "biases the curve's level, and its effects too unless the bridge is straight. If it may be drift, as "
        "between a good and a bad year, leave drift at its default."
    )
    shown = p_value < _DRIFT_LEVEL and abs(size) > _DRIFT_MATTERS
    figures = {
        "applied": taken_off is not None,
        "size": size * scale,
        "taken_off": float(taken_off.size.value @ slopes * scale) if taken_off else 0.0,
        "p_value": p_value,
        "unclear": bool(max(abs(size), abs(gap.plain @ slopes)) > _DRIFT_MATTERS and not (shown and gap.tried)),
    }
    return {"drift": figures}, of_kind(DriftWarning, [message] * (shown and taken_off is None))


def own_backtest(metrics: dict[str, Any]) -> dict[str, Any] | None:
    """The summary's `backtest`, if it tried the bridge that the fit itself has."""
    test, own = metrics["backtest"], metrics["assumption"]
    return test if test and own in ("partial", "latent", test["assumption"]) else None


def warnings_for(metrics: dict[str, Any], network_failure: str, leverage: float) -> list[str]:
    """From the summary's figures, what went wrong in training, and the largest leverage in the experiment."""
    shared, rows = metrics["overlap"], metrics["rows"]["experimental"]["rows_used"]
    low, high = metrics.get("supported_doses", (0, 0))  # Arms have none.
    checks = [
        (
            SmallSampleWarning,
            rows < SMALL_EXPERIMENT,
            f"The experiment is too small to correct much: {rows} rows, where {SMALL_EXPERIMENT} is a minimum. "
            "Expect wide and rough intervals.",
        ),
        (
            SmallSampleWarning,
            leverage > MOST_LEVERAGE,
            "A single row or cluster of the experiment decides part of the curve, as when it is alone at its dose. "
            "Its noise cannot be measured, so intervals near that dose are too narrow.",
        ),
        (
            TrainingWarning,
            bool(network_failure),
            f"The network was left out, and the other learners give the curve. {network_failure}",
        ),
        (
            OverlapWarning,
            low < high and (shared["doses"] < 0.35 or shared["observational_doses_in_experimental_range"] < 0.6),
            f"The doses of the two samples overlap poorly. Trust the curve only from {low:.4g} to {high:.4g}, "
            "and only near doses that both samples hold.",
        ),
        (
            OverlapWarning,
            shared["covariates"] < _LEAST_OVERLAP,
            "The covariates of the two samples overlap poorly: the experiment holds other kinds of units. "
            "Its correction may not carry over to the observational sample.",
        ),
        (
            OverlapWarning,
            shared["experimental_dose_explained"] > tuning.MOSTLY_EXPLAINED,
            "The experiment's dose is nearly a function of the covariates. It cannot show what another dose "
            "would do to the same unit, so the curves rest on the model's form, and their bands are wide.",
        ),
        (
            AssumptionWarning,
            not metrics["correction"]["applied"] and metrics["hidden_confounding_p_value"] < 0.01,
            "The experiment shows hidden confounding, and this method does not remove it. "
            "Use learn-grounded, or set grounding to true.",
        ),
    ]
    if test := own_backtest(metrics):
        message = (
            f"The backtest fails. From the earlier steps, the effect on {test['column']!r} would be put at "
            f"{test['estimated']:.3g}, and the experiment measured {test['measured']:.3g}. If the bridge "
            f"misses the outcome as much, its effect is off by {test['size']:.3g}, and the interval does not allow "
            "for all of that. See compare_assumptions and sensitivity."
        )
        checks.append((BacktestWarning, test["failed"], message))
    return [note for kind, failed, message in checks if failed for note in of_kind(kind, [message])]
