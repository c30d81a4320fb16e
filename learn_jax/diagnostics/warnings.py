"""Plain statements of what makes a curve doubtful."""

from typing import Any

from learn_jax.grounding import MOST_LEVERAGE, MOSTLY_EXPLAINED
from learn_jax.warnings import (
    AssumptionWarning,
    BacktestWarning,
    OverlapWarning,
    SmallSampleWarning,
    TrainingWarning,
    of_kind,
)

SMALL_EXPERIMENT = 100
# A warning starts at this. No answer turns on it.
_LEAST_OVERLAP = 0.25


def warnings_for(metrics: dict[str, Any], network_failure: str, leverage: float) -> list[str]:
    """From the summary's figures, what went wrong in training, and the largest leverage in the experiment."""
    shared, rows = metrics["overlap"], metrics["rows"]["experimental"]["rows_used"]
    low, high = metrics["supported_doses"]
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
            shared["doses"] < 0.35 or shared["observational_doses_in_experimental_range"] < 0.6,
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
            shared["experimental_dose_explained"] > MOSTLY_EXPLAINED,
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
    if (
        (test := metrics["backtest"])
        and test["assumption"] == metrics["assumption"]
        and "experiment_outcomes" not in metrics
    ):
        message = (
            f"The backtest fails. From the earlier steps, the effect on {test['column']!r} would be put at "
            f"{test['estimated']:.3g}, and the experiment measured {test['measured']:.3g}. If the assumption "
            f"{test['assumption']!r} fails as much for the outcome, its effect is off by {test['size']:.3g}, "
            "and its interval does not allow for that. See compare_assumptions and sensitivity."
        )
        checks.append((BacktestWarning, test["failed"], message))
    return [note for kind, failed, message in checks if failed for note in of_kind(kind, [message])]
