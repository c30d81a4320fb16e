"""The nearest thing to a check of the assumption: the last short-term step plays the long-term outcome.

Its effect is estimated from the earlier steps, by a quick bridge, and compared with the experiment's own.
"""

from typing import Any

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import FLAT
from learn_jax.bridge import History, Premise, Steps, fill_gaps, quick_bridge
from learn_jax.learners import IDENTITY
from learn_jax.learners.levels import fit_lines
from learn_jax.learners.ridge import Target
from learn_jax.sample import Sample
from learn_jax.score import Estimate, Imputed, Sampling, Variances, balancer, score
from learn_jax.shards import NO_SHARDS
from learn_jax.treatment import dose_columns, fit_dose_basis

# A miss of less than this share of the measured effect is let pass, however large the tables.
_MATTERS = 0.1


def _without_last_step(history: History, rows: np.ndarray, outcome: np.ndarray) -> History:
    """Gaps are filled again, without a look at that step."""
    sample = history.sample.take(rows)
    sample = sample._replace(
        short_term=sample.short_term[:, :-1], observed=sample.observed[:, :-1], outcome=outcome
    )
    steps, fold = fill_gaps(sample, history.projection, sample.observed.any(axis=0)), history.fold[rows]
    settings = history.settings.updated({"bridge_weights": "linear"})
    return history._replace(
        sample=sample, rest=NO_SHARDS, steps=steps, fold=np.unique(fold, return_inverse=True)[1], settings=settings
    )


def _controls(earlier: History, outcome: np.ndarray, experiment: Sample) -> list[np.ndarray]:
    """(n, ·) in each sample: each level's random intercepts and slopes, and the leading covariates.

    Those are for the last step and for the long-term `outcome`. Without them, an experiment whose odds differ by
    site would credit the dose with the sites' own differences.
    """
    history, dose = earlier.sample, earlier.sample.dose - earlier.sample.dose.mean()
    x = [each.covariates @ earlier.projection[:, : tuning.LEADING] for each in (history, experiment)]
    regression = balancer(np.c_[np.ones(history.size), dose_columns(history.dose, 2), x[0]], earlier.sampling, FLAT)
    for values in (outcome, history.outcome):
        target = Target(IDENTITY, regression.residuals(values), history.masses, earlier.fold)
        for line in fit_lines(history.levels, 0 * dose, target, dose):
            if line.members.any():
                x = [
                    np.c_[line(rows.levels).mean(axis=1), own]
                    for rows, own in zip((history, experiment), x, strict=True)
                ]
    return x


def effect_of_dose(
    rows: Sample, sampling: Sampling, values: Imputed, given: np.ndarray, ends: np.ndarray
) -> Estimate:
    """Of the dose on `values`, between the `ends`, `given` (n, ·) some columns; and the last one's slope."""
    basis = fit_dose_basis(rows.dose)
    variances = Variances.of_doses(basis, sampling, values.values, np.full(given.shape[1], FLAT))
    effect = np.r_[np.diff(basis(ends), axis=0)[0], np.zeros(given.shape[1])]
    return score(
        sampling, values, np.c_[basis(rows.dose), given], variances, np.c_[effect, np.eye(len(effect))[-1]]
    ).estimate


def backtest(
    history: History,
    experiment: Sample,
    steps: Steps,
    sampling: Sampling,
    sees_dose: bool,
    doses: np.ndarray,
    effect: Estimate,
) -> dict[str, Any] | None:
    """The summary's `backtest`, between two `doses`; None with a single step, or too few rows.

    `effect` is the long-term one, in the outcome's units. The test has missed if a like miss would surely take that
    past the range that it allows for, by more than its standard error: a 95% interval then covers 83% of the time.
    It fails if the history also shows the mark of a bias, which is a direct effect of the dose.

    Of several measures in the last step, it takes the one that goes most with the outcome.
    """
    encoder, last = history.encoder, history.step_of_column == history.step_of_column.max()
    place = history.last_column
    first, second = (np.flatnonzero(own.measured[:, place]) for own in (history.steps, steps))
    first, second = (rows[:: 1 + len(rows) // tuning.SUBSAMPLE] for rows in (first, second))
    past, trial, ends = history.sample.take(first), experiment.take(second), encoder.encode_dose(doses)
    if (
        last.all()
        or min(past.size, trial.size) < tuning.ROWS_A_CONTROL
        or min(np.ptp(past.dose), np.ptp(trial.dose)) == 0
    ):
        return None
    earlier = _without_last_step(history, first, history.steps.values[first, place])
    bridge = quick_bridge(earlier, Premise(sees_dose=sees_dose), [IDENTITY]).bridge
    # Drift, where it was taken off, stays off.
    kept = experiment.short_term.copy()
    kept[:, history.used] = steps.as_read.values
    trial = trial._replace(short_term=kept[second, :-1], observed=trial.observed[:, :-1])
    imputed = bridge.impute(trial, earlier.steps_of(trial, slopes=bridge.reader.slopes))
    measured = steps.values[second, place]

    x = _controls(earlier, past.outcome, trial)
    controls, own = x[1][:, : trial.size // tuning.ROWS_A_CONTROL], sampling.take(second)
    miss, truth = (
        effect_of_dose(trial, own, each, controls, ends)
        for each in (imputed.less(measured), Imputed.measured(measured))
    )
    outcome = Imputed.measured(past.outcome.astype(float))
    carried = (
        effect_of_dose(past, earlier.sampling, outcome, np.c_[x[0], earlier.sample.outcome], ends).value[1]
        * encoder.outcome_scale
    )
    lower, upper = np.ravel(miss.times(np.array([[carried], [0.0]])).interval(0.05))
    # The biases of the bridge's own answer that the effect allows for, from the first to the last.
    allowed = sorted(float(effect.bridged.value[0] - end.value[0]) for end in effect.ends or [effect])
    least_size, past_range = max(lower, -upper, 0.0), max(lower - allowed[-1], allowed[0] - upper, 0.0)
    matters, error = abs(miss.value[0]) > _MATTERS * abs(truth.value[0]), effect.bridged.stderr[0]
    found: dict[str, Any] = {
        "assumption": "latent" if sees_dose else "surrogate",
        "column": encoder.roles.measures[place],
        "doses": encoder.shown(doses),
        "estimated": float((truth.value[0] + miss.value[0]) * history.step_scales[place]),
        "measured": float(truth.value[0] * history.step_scales[place]),
        "p_value": float(miss.p_value[0]),
        "size": float(miss.value[0] * carried),
        "least_size": float(least_size),
        "allowed_for": bool(matters and least_size > error >= past_range),
        "missed": bool(matters and past_range > error),
    }
    if sees_dose:
        given = np.c_[
            x[0], bridge.reader.columns(bridge.reader(earlier.sample, earlier.steps)).steps, earlier.sample.outcome
        ]
        found["direct_p_value"] = float(effect_of_dose(past, earlier.sampling, outcome, given, ends).p_value[0])
    return found | {"failed": bool(found["missed"] and found.get("direct_p_value", 0) < 0.05)}
