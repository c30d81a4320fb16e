"""How wide an experiment's interval will be, from the observational sample alone.

    variance = Σ_arms (α_e at the arm)² · its rows · v(arm) + Σ_o (α_o r_o)²

v is the variance of an imputed outcome around the curve. The second term is the floor: no experiment lowers it.
Both depend on how much of the short-term outcomes' rise with the dose is selection. Only the experiment can tell,
so all shares count alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from learn_jax.assumptions import ASSUMPTIONS, Case
from learn_jax.data.encoding import Prepared, prepare
from learn_jax.data.roles import read_arguments
from learn_jax.errors import InputError
from learn_jax.grounding import SUBSAMPLE, cluster_sums, fit_dose_columns
from learn_jax.settings import FINITE, OPEN_SHARE, Settings, is_number, require, whole
from learn_jax.studies.censoring import with_unbiased_outcomes
from learn_jax.warnings import ExtrapolationWarning, warn

# These bound the time: covariates that are balanced, and numbers of steps that are tried.
_MOST_COVARIATES, _MOST_STEPS = 24, 6
_POWER = 0.8  # The convention for a detectable effect.
# Gauss's two points, which average a quadratic in the share of selection exactly.
_SHARES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class _Arms(NamedTuple):
    doses: np.ndarray  # in order
    shares: np.ndarray  # of the rows
    weights: np.ndarray  # α_e of a row, times the number of rows


def _arms(arms: Any, ends: np.ndarray) -> _Arms:
    try:
        given = arms if isinstance(arms, Mapping) else pd.Series(ends if arms is None else arms).value_counts()
        pairs = sorted(given.items())
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) < 2 or not all(is_number(dose) and is_number(share) and share > 0 for dose, share in pairs):
        raise InputError("arms must be two or more doses, or a dict from each dose to its share, above 0.")
    doses, shares = np.array(pairs, float).T
    if ends.min() < doses[0] or ends.max() > doses[-1] or (len(doses) <= 6 and not np.isin(ends, doses).all()):
        raise InputError("T0 and T1 must be among the arms, or within their range if there are more than six.")
    shares /= shares.sum()
    basis = fit_dose_columns(np.repeat(doses, np.ceil(shares * SUBSAMPLE).astype(int)))
    columns, precisions = basis(doses), 1 / basis.variances(SUBSAMPLE) / SUBSAMPLE
    gram = (columns.T * shares) @ columns + np.diag(precisions)
    return _Arms(doses, shares, columns @ np.linalg.solve(gram, np.diff(basis(ends), axis=0)[0]))


def _squared_sums(values: np.ndarray, cluster: np.ndarray | None) -> float:
    """The variance of the sum of `values` (n,), which are independent but within clusters."""
    return float(np.square(cluster_sums(values, cluster)).sum())


def _variances(case: Case, doses: np.ndarray, shares: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The variance that an experiment of one row would leave, and the floor, on the standardized scale."""
    sample, premise = case.prepared.observational, ASSUMPTIONS[case.settings.assumption](case)
    inputs, bridge = case.inputs(premise), case.quick_bridge(premise)
    errors, spread = case.scatter(bridge.held_out, doses)
    dose = sample.dose if case.prepared.history_dose is None else case.prepared.history_dose
    dose = np.where(np.isnan(dose), sample.dose, dose)

    def powers(each: np.ndarray) -> np.ndarray:
        return np.vander((each - dose.mean()) / (dose.std() + 1e-9), 3)

    x, steps = inputs.screened(inputs.observational)[:, :_MOST_COVARIATES], inputs.short_term(inputs.observational)
    own, moved = powers(dose), (shares * alpha) @ powers(doses)
    outcomes = np.column_stack([steps, *inputs.nuisance_effects, bridge.held_out])
    slopes = np.linalg.lstsq(np.c_[own, x], outcomes)[0][:3]
    # Selection hides this much of the bridge's spread within a dose, and the experiment sets it free.
    rise = own @ slopes[:, -1]
    hidden = np.var(rise - x @ np.linalg.lstsq(x, rise)[0])
    # The curve that a surrogate's scatter was taken around has no dose, so all of the rise is in that scatter.
    freed = hidden * (np.mean(_SHARES**2) - (not premise.sees_dose))

    seen = slice(0 if premise.sees_dose else 2, 3)
    features, masses, floor = np.c_[own[:, seen], x, steps], sample.masses / sample.masses.sum(), 0.0
    gram = (features.T * masses) @ features + np.eye(features.shape[1]) / sample.size
    for share in _SHARES:
        changes = (1 - share) * moved @ slopes
        totals = np.r_[moved[seen], 0 * x[0], changes[: steps.shape[1]]]
        weights = masses * (features @ np.linalg.solve(gram, totals))
        scores = weights * bridge.residuals
        for each, change in zip(inputs.nuisances, changes[steps.shape[1] :], strict=False):
            scores = scores + each.influence[0] * (change - weights @ each.effect[0])
        floor += _squared_sums(scores, sample.cluster) / len(_SHARES)
    design_effect = max(_squared_sums(errors, sample.cluster) / (errors @ errors + 1e-300), 1.0)
    return np.array([design_effect * shares @ (alpha**2 * np.maximum(spread + freed, 0)), floor])


def _first_steps(prepared: Prepared, last: int) -> Prepared:
    """Some of the history's rows, as if only the steps up to the `last` had been measured."""
    everyone, roles = prepared.observational, prepared.encoder.roles
    rows = everyone.turns(0) < SUBSAMPLE * everyone.independent_units / everyone.size
    sample = everyone.take(rows)
    sample = sample._replace(short_term=sample.short_term[:, :last], observed=sample.observed[:, :last])
    encoder = replace(prepared.encoder, roles=replace(roles, short_term=roles.short_term[:last]))
    dose = None if prepared.history_dose is None else prepared.history_dose[rows]
    return prepared._replace(encoder=encoder, observational=sample, experimental=sample, history_dose=dose)


def _plan(prepared: Prepared, settings: Settings, arms: _Arms, rows: np.ndarray, alpha: float) -> pd.DataFrame:
    encoder, multiplier, widths = prepared.encoder, stats.norm.isf(alpha / 2), {}
    doses, steps = encoder.encode_dose(arms.doses), len(encoder.roles.short_term)
    for last in np.unique(np.linspace(1, steps, _MOST_STEPS).round().astype(int)):
        case = Case.of(_first_steps(prepared, last), settings, 0)
        try:
            each, floor = _variances(case, doses, arms.shares, arms.weights) * encoder.outcome_scale**2
        except InputError:
            # The assumption may need more steps than these. If it cannot do with all of them, it says why.
            if last == steps:
                raise
            each = floor = np.nan
        floor *= case.prepared.observational.size / prepared.observational.size
        widths[f"width_to_step_{last}"] = width = 2 * multiplier * np.sqrt(each / rows + floor)
    detectable = width / 2 * (1 + stats.norm.ppf(_POWER) / multiplier)
    result = {"rows": rows, "width": width, "detectable_effect": detectable, "floor": 2 * multiplier * floor**0.5}
    return pd.DataFrame(result | widths)


def plan_experiment(
    history: Any,
    *,
    T0: float,
    T1: float,
    rows: Sequence[int] = (200, 500, 2000),
    arms: Sequence[float] | Mapping[float, float] | None = None,
    alpha: float = 0.05,
    assumption: str = "latent",
    same_scale: str | None = None,
    categorical: Sequence[str] = (),
    **columns: Any,
) -> pd.DataFrame:
    """The width of the interval for the average effect of `T1` over `T0`, for experiments of each size.

    Args:
        history: the observational table.
        T0, T1: the dose to compare with, and the dose whose effect is wanted.
        rows: sizes of the experiment, all arms together.
        arms: its doses, in equal shares, or a dict from dose to share. By default, `T0` and `T1`.
        alpha: 0.05 gives 95% intervals.
        assumption, same_scale: the settings that the fit will have.
        categorical, **columns: as in `fit`. With `cluster`, whole clusters like the history's get one dose.

    Returns:
        A frame of rows; width; detectable_effect, which the interval tells from zero in 80% of experiments; floor,
        the width with an endless experiment; and width_to_step_k, if only the first k steps were measured.

    Example:
        plan = plan_experiment(history, T0=0, T1=50, rows=[300, 1000], **COLUMNS)
    """
    sizes = list(rows) if np.iterable(rows) else [rows]
    for name, value, check in (("T0", T0, FINITE), ("T1", T1, FINITE), ("alpha", alpha, OPEN_SHARE)):
        require(name, value, check)
    for size in sizes or [0]:
        require("Each of rows", size, whole(20, 10**12))
    if T0 == T1:
        raise InputError("T0 and T1 are the same dose. Give the two doses to compare.")
    design = _arms(arms, np.array([T0, T1], float))
    settings = Settings().updated({"assumption": assumption, "same_scale": same_scale})
    roles, layout = read_arguments(**columns)
    for name in roles.study.corrections:
        raise InputError(f"plan_experiment plans a plain lottery that has no long-term outcomes. Leave {name} out.")
    layout = layout._replace(draws_doses=assumption == "surrogate", planned_doses=tuple(design.doses))
    prepared = with_unbiased_outcomes(prepare(history, None, roles, categorical, layout=layout))
    (low, high), notes = prepared.encoder.dose_range, prepared.warnings
    if design.doses[0] < low - 0.02 * (high - low) or design.doses[-1] > high + 0.02 * (high - low):
        notes = [*notes, f"The history has doses from {low:g} to {high:g} only. Beyond them, the plan is a guess."]
    warn(notes, ExtrapolationWarning)
    with threadpool_limits(1, "blas"):
        return _plan(prepared, settings, design, np.array(sizes), alpha)
