"""A bridge in place of the history, for one experiment's curves and decisions.

The bridge imputes the experiment's outcomes. That is then fitted as an experiment alone, which takes the
bridge's errors on.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.bridge.assumptions.partial import shown
from learn_jax.bridge.push import PUSHING
from learn_jax.data.cells import key
from learn_jax.data.encoding import Prepared
from learn_jax.data.reading import as_frame
from learn_jax.data.tables import FEWEST_ROWS, OBSERVATIONAL
from learn_jax.designs import Findings
from learn_jax.errors import InputError
from learn_jax.portfolio.forecasts import Forecaster
from learn_jax.portfolio.learning import Learned, request_of
from learn_jax.score import Imputed, Sampling, Variances, on_the_dose, score
from learn_jax.treatment import are_arms, dose_columns
from learn_jax.warnings import AssumptionWarning, UnusedOutcomesWarning, of_kind, warn


def _in_part(
    forecaster: Forecaster, dose: np.ndarray, sampling: Sampling, values: np.ndarray
) -> tuple[float, float]:
    """Under `partial`: by how many times m − h the estimate moves, and the error of that factor."""
    correction = values[:, 0] - values[:, 1]
    along = dose_columns(on_the_dose(sampling, dose, correction)[0] if are_arms(dose) else dose)
    columns, flat = np.c_[along, np.ones(len(dose))], Variances(np.ones(2), np.zeros(2), 1)
    first, second, third = (
        score(sampling, Imputed.measured(own), columns, flat, np.eye(2, 1)).estimate for own in values.T
    )
    found = shown(first.beside(second).beside(third), forecaster.imputer.explained)
    likely, most = 1 / found.likely - 1, 1 / found.least - 1
    return likely, max(likely, most - likely) / np.sqrt(2)


def _with_errors(
    learned: Learned,
    forecaster: Forecaster,
    table: np.ndarray,
    prepared: Prepared,
    sampling: Sampling,
    imputed: Imputed,
) -> tuple[Imputed, Findings]:
    """`table` has the `Columns`' values and loadings. Rows with gaps have 0, and the others speak for them."""
    rows, encoder, imputer, line = prepared.experimental, prepared.encoder, forecaster.imputer, forecaster.line
    scale, (values, loadings) = (
        imputer.read.encoder.outcome_scale / encoder.outcome_scale,
        np.hsplit(table[rows.row], [4]),
    )
    errors, change, notes = imputer.bridge.errors, np.zeros(rows.size), list[str]()
    if line:
        # An arm is one test. Of an amount, the lowest dose against the highest is.
        shapes = (
            rows.dose[:, None] == encoder.arms.listed[1:]
            if encoder.arms
            else (rows.dose[:, None] - rows.dose.min()) / np.ptp(rows.dose)
        )
        loadings[:, -1], change = shapes.sum(axis=1), line.slopes[-1] * shapes.sum(axis=1)
        imputed = imputed.doubting("the line", scale * np.c_[loadings @ line.errors.T, line.scatter * shapes])
    else:
        imputed = imputed.with_errors(scale * loadings, errors)
    if imputer.curve:
        factor, error = _in_part(forecaster, rows.dose, sampling, values[:, :3])
        change = factor * (values[:, 0] - values[:, 1])
        imputed = imputed.doubting("share shown", scale * error * (values[:, :1] - values[:, 1:2]))
    if imputer.push and forecaster.doubts_push:
        error = imputer.push.error(on_the_dose(sampling, rows.dose, values[:, 3])[1])
        imputed = imputed.doubting("still pushing", scale * error * values[:, 3:])
        notes = of_kind(AssumptionWarning, [PUSHING] * (error > imputer.push.size / 2))
    imputed = imputed._replace(
        values=imputed.values + scale * change, members=imputed.members + scale * change[:, None]
    )
    assumption = "sustained" if line and not learned.past else learned.summary["assumption"]
    return imputed, ({"bridge": learned.summary, "assumption": assumption}, notes)


def lend(learned: Learned, trial: Any, columns: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The experiment with its imputed outcomes, and the arguments of `fit` for it, from those that were given."""
    forecaster, read = learned.forecaster(columns.get("sustained")), learned.imputer.read
    roles, covariates = read.encoder.roles, [each.name for each in read.encoder.covariates]
    for name in ("outcome", "short_term", "covariates", "missing", "sample", "unit", "event"):
        if columns.get(name) is not None:
            raise InputError(f"A bridge knows its columns, and takes a row for each unit. Leave {name} out.")
    further = np.hstack(
        [columns.get(name) or [] for name in ("dose", "cluster", "sample_weight", "instrument", "strata")]
    )
    request = request_of(learned.imputer, *further.tolist())
    frame = as_frame(trial, "experimental table", request)
    (own, whole, _), rows = forecaster.columns(frame), read(frame)[0]
    if np.isnan(rows.dose).mean() > 0.01:
        raise InputError(
            "The experiment has doses that the bridge's history never held. Fit on that history, or on a bridge "
            "without a dose."
        )
    if whole.sum() < FEWEST_ROWS[OBSERVATIONAL]:
        raise InputError(
            f"With a bridge, {FEWEST_ROWS[OBSERVATIONAL]} rows need all steps, and {whole.sum()} have. Fit on the "
            "history."
        )
    unused = (
        "A fit on a bridge does not use the experiment's own outcomes. To use them, fit on the history, or on None."
    )
    warn([unused] * bool((~np.isnan(rows.outcome)).any()), UnusedOutcomesWarning)
    outcome = np.where(whole, read.encoder.outcome_mean + read.encoder.outcome_scale * own.values[:, 0], np.nan)
    frame = frame.drop(columns=[name for name in frame if key(name) == key(roles.outcome)]).assign(
        **{roles.outcome: outcome}
    )
    table = np.c_[own.values, own.loadings] * whole[:, None] * len(whole) / whole.sum()
    known: dict[str, Any] = {"outcome": roles.outcome, "covariates": covariates, "sustained": None}
    known |= {"short_term": [[name for name in step if name in read.names] for step in roles.short_term]}
    known |= {
        "missing": {
            name: codes for name, codes in read.encoder.missing.items() if name in [*covariates, *read.names]
        }
    }
    labels = [
        *np.atleast_1d(columns.get("categorical", ())),
        *(each.name for each in read.encoder.covariates if each.levels),
    ]
    return frame, columns | known | {
        "categorical": labels,
        "lent": partial(_with_errors, learned, forecaster, table),
    }
