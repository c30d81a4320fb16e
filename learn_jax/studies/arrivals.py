"""Long-term outcomes that have arrived in the experiment take the place of the assumption.

    m* = m + g + R (Y − m − g) / π

R marks the rows whose outcome is in, π is the chance of that, and g is a regression of Y − m on those rows. m* has
the mean of Y if π or g is right, whatever the bridge m is, so the history's sum leaves the score. A good bridge
only makes it more precise (after Kallus and Mao 2020). With every outcome in, m* is Y.
"""

from typing import Any

import numpy as np
from scipy import stats

from learn_jax.grounding import Rows, balanced_score, fit_dose_columns
from learn_jax.grounding.balance import balancer
from learn_jax.grounding.bridge import Bridge, BridgeInputs
from learn_jax.grounding.design import UNSEEN
from learn_jax.grounding.features import LEADING, SUBSAMPLE
from learn_jax.grounding.lottery import Lottery
from learn_jax.grounding.premise import Nuisance, unexplained_errors
from learn_jax.grounding.regression import in_blocks
from learn_jax.sample import Sample
from learn_jax.shards import NO_SHARDS
from learn_jax.studies.chances import FOLDS, LOGIT, assigned, fit_chances, predictors

# No row stands for more than this many times the usual number. Where fewer have arrived, g makes up the rest.
_MOST_WEIGHT = 10


def _chance_of_arrival(experiment: Sample, seen: Sample) -> np.ndarray:
    """(n,): π, held out."""
    if experiment.arrived.all():
        return np.ones(experiment.size)
    arrived, z, fold = experiment.arrived, predictors(experiment, seen), experiment.folds(FOLDS, 0)
    chances = fit_chances(z, experiment, fold, arrived[:, None], np.ones((experiment.size, 1)))
    eta = in_blocks(lambda rows: chances(z[rows], experiment.levels[rows])[:, 0], len(z))[np.arange(len(z)), fold]
    return LOGIT.mean(eta).clip(arrived.mean() / _MOST_WEIGHT)


def _discrepancy_columns(experiment: Sample, imputed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, k): what g is linear in, and the prior variances (k,) of its coefficients."""
    basis, centred = fit_dose_columns(experiment.dose), imputed - imputed.mean()
    dose = basis(experiment.dose)
    columns = np.c_[dose, centred, centred * dose[:, 1], assigned(experiment)]
    return columns, UNSEEN**2 * np.r_[basis.freedom, np.ones(columns.shape[1] - dose.shape[1])]


def matured(experiment: Sample, inputs: BridgeInputs, bridge: Bridge) -> tuple[BridgeInputs, Bridge]:
    """The bridge with m* as its imputed outcomes, and its inputs with the errors that m* has."""
    arrived, imputed, none = experiment.arrived, bridge.imputed.mean(axis=1), np.zeros(len(bridge.residuals))
    weights, some = arrived / _chance_of_arrival(experiment, inputs.experimental), experiment.take(arrived)
    (columns, variances), missed = (
        _discrepancy_columns(experiment, imputed),
        (experiment.outcome - imputed)[arrived],
    )
    masses, noise = some.masses * weights[arrived] / weights[arrived].mean(), np.var(missed) + 1e-12
    regression = balancer(columns[arrived], masses, variances / noise)
    errors = regression.left_out(regression.residuals(missed), some.cluster)[0]
    change = columns @ regression.coefficients(missed)
    change[arrived] = missed + (weights[arrived] - 1) * errors

    # An error of g counts as far as the weights leave its columns unbalanced.
    unbalanced, influences = (1 - weights)[:, None] * columns @ regression.inverse, np.zeros(columns.shape)
    influences[arrived] = columns[arrived] * (masses * errors)[:, None]
    nuisances = [Nuisance((None, e), (none, own)) for e, own in zip(unbalanced.T, influences.T, strict=True)]
    further = [unbalanced * noise / np.sqrt(variances)]
    further += [] if experiment.outcome_errors is None else [experiment.outcome_errors * weights[:, None]]
    nuisances += unexplained_errors(np.hstack(further), 1, len(none))
    # The members' own differences cancel, like the rest of m, in the rows whose outcome is in.
    members = (imputed + change)[:, None] + (1 - weights)[:, None] * (bridge.imputed - imputed[:, None])
    inputs = inputs._replace(nuisances=nuisances, gap_scores=0 * inputs.gap_scores, rest=NO_SHARDS)
    return inputs, bridge._replace(imputed=members, residuals=none)


def forecast_error(
    samples: tuple[Sample, Sample], inputs: BridgeInputs, bridge: Bridge, lottery: Lottery, ends: np.ndarray
) -> dict[str, Any]:
    """The test of the assumption: how far the bridge's effect between the doses `ends` is from the measured one.

    It is on the standardized outcome's scale, and from the rows whose outcome is in.
    """
    history, experiment = samples
    chosen, imputed = (history.spaced(5 * SUBSAMPLE), experiment.arrived), bridge.imputed.mean(axis=1)
    values, rows = (bridge.residuals, imputed - experiment.outcome), []
    for side, (own, m) in enumerate(zip(chosen, (bridge.held_out, imputed), strict=True)):
        sample, seen = samples[side].take(own), inputs[:2][side].take(own)
        features = np.c_[seen.covariates[:, 0], inputs.screened(seen)[:, :LEADING], (m - inputs.known[side])[own]]
        sampling = sample.masses, np.zeros(sample.size, int), sample.cluster
        rows.append(Rows(features, seen.dose, features, inputs.short_term(seen), values[side][own], *sampling))
    read, basis = rows[1]._replace(lottery=lottery.take(chosen[1])), fit_dose_columns(experiment.dose[chosen[1]])
    noise = float(np.var(read.values)) + 1e-12
    variances = lottery.dose_variances(basis, len(read.values), noise) * noise
    columns = basis(rows[0].dose), basis(experiment.dose[chosen[1]])
    found = balanced_score(rows[0], read, columns, variances, np.diff(basis(ends), axis=0).T)
    p_value = 2 * stats.t.sf(
        abs(found.value[0]) / (found.error[0] + 1e-12), min(found.freedom, len(read.values) - 2)
    )
    return {"error": float(found.value[0]), "p_value": float(p_value)}
