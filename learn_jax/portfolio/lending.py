"""A bridge in place of the history, for one experiment's curves and decisions.

The bridge imputes the experiment's outcomes. That is then fitted as an experiment alone, which takes the
bridge's errors on.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from learn_jax import tuning
from learn_jax.bridge.assumptions.partial import shown
from learn_jax.data.cells import key
from learn_jax.data.encoding import Prepared
from learn_jax.data.labels import labels_of
from learn_jax.data.reading import as_frame
from learn_jax.data.roles import column_names, find_columns
from learn_jax.data.tables import FEWEST_ROWS, OBSERVATIONAL
from learn_jax.designs import Findings
from learn_jax.errors import InputError
from learn_jax.portfolio import checks
from learn_jax.portfolio.forecasts import Forecaster, controls_among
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
    findings: list[checks.Finding],
    table: np.ndarray,
    prepared: Prepared,
    sampling: Sampling,
    imputed: Imputed,
) -> tuple[Imputed, Findings]:
    """`table` has the `Columns`' values and loadings. Rows with gaps have 0, and the others speak for them."""
    rows, encoder, imputer, line = prepared.experimental, prepared.encoder, forecaster.imputer, forecaster.line
    scale = imputer.read.encoder.outcome_scale / encoder.outcome_scale
    values, loadings = np.hsplit(table[rows.row], [4])
    errors, change = imputer.bridge.errors, np.zeros(rows.size)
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
    error, notes = forecaster.of_push(on_the_dose(sampling, rows.dose, values[:, 3])[1])
    stale = np.linalg.norm([each.widens for each in findings]) * (values[:, 0] - values[:, 0].mean())
    imputed = imputed.doubting("still pushing", scale * error * values[:, 3:]).doubting(
        "stale", scale * stale[:, None]
    )
    notes += [f"The experiment may not suit the bridge. {each.note}" for each in findings]
    imputed = imputed._replace(
        values=imputed.values + scale * change, members=imputed.members + scale * change[:, None]
    )
    assumption = "sustained" if line and not learned.past else learned.summary["assumption"]
    return imputed, ({"bridge": learned.summary, "assumption": assumption}, of_kind(AssumptionWarning, notes))


def _checked(learned: Learned, dose: pd.Series, signs: np.ndarray, whole: np.ndarray) -> list[checks.Finding]:
    """As `effects` checks a test. If it has no clear control, all of its rows stand in."""
    labels, blind = labels_of(dose), learned.imputer.read.unheld is None
    rows = whole & np.isin(labels.codes, controls_among(labels.texts, learned.summary["control"]))
    rows = rows if blind and rows.sum() >= FEWEST_ROWS[OBSERVATIONAL] else whole
    found = checks.of_signs(learned.imputer, learned.usual, signs[rows, :-1].mean(axis=0), rows.sum())
    for each in (each for each in found if each.widens == np.inf):
        raise InputError(f"The experiment does not suit the bridge. {each.note} Give it as the history had it.")
    return found + checks.of_split(np.bincount(labels.codes[labels.codes >= 0])) * (
        len(labels.texts) <= tuning.MANY_ARMS
    )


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
    test = [*map(key, filter(None, [learned.summary["test"]]))]
    frame = as_frame(trial, "experimental table", request._replace(also=request.also | {*test}))
    if test and test[0] in map(key, column_names(frame)):
        # Several tests in one table each had their own odds.
        columns = columns | {
            "strata": [*np.atleast_1d(columns.get("strata") or []).tolist(), learned.summary["test"]]
        }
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
    dose = next(iter(find_columns(frame, [*np.atleast_1d(columns["dose"])], "experimental table").values()))
    findings = _checked(learned, dose, own.signs, whole)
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
        "lent": partial(_with_errors, learned, forecaster, findings, table),
    }
