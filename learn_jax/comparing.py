"""One effect under each assumption."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.bridge.assumptions import ASSUMPTIONS
from learn_jax.diagnostics.warnings import own_backtest
from learn_jax.errors import DataWarning, InputError
from learn_jax.estimator import LongTermDoseResponse, settings_among
from learn_jax.questions import Asking
from learn_jax.settings import OPEN_SHARE, one_of, require
from learn_jax.warnings import warn


def _note(metrics: dict[str, Any]) -> str:
    """What the data say against a fit's own assumption."""
    notes, test = [*metrics["assumption_warnings"]], own_backtest(metrics)
    if test and test["failed"]:
        notes.append(f"The backtest fails on {test['column']!r}.")
    return " ".join(notes)


def compare_assumptions(
    history: Any,
    trial: Any = None,
    *,
    T0: Any,
    T1: Any,
    assumptions: Collection[str] = ASSUMPTIONS.keys(),
    alpha: float = 0.05,
    **columns: Any,
) -> pd.DataFrame:
    """A frame of assumption, estimate, lower, upper and note: the average effect of `T1` over `T0`, under each.

    `columns` are the arguments of `fit`, and any of `LongTermDoseResponse`. An assumption that these tables cannot
    serve has no numbers, and its note says why. The last line, "all", has the interval that holds if any one of the
    others does. Give the frame to `report` as its `comparison`.

    Args:
        history, trial: the two tables.
        T0, T1: the dose to compare with, and the dose whose effect is wanted.
        assumptions: the names of those to try.
        alpha: 0.05 gives 95% intervals.

    Example:
        table = compare_assumptions(history, trial, T0=0, T1=50, **COLUMNS)
    """
    names = [assumptions] if isinstance(assumptions, str) else list(assumptions)
    require("alpha", alpha, OPEN_SHARE)
    for name in names or [""]:
        require("Each of assumptions", name, one_of(*ASSUMPTIONS))
    settings = settings_among(columns)
    rows, errors, general = list[list[Any]](), list[InputError](), list[str]()
    for name in names:
        model = LongTermDoseResponse(**settings, assumption=name)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                metrics = model.fit(history, trial, **columns).fitted.metrics
        except InputError as error:
            errors.append(error)
            rows.append([name, np.nan, np.nan, np.nan, str(error)])
            continue
        # What is wrong with the tables is said once.
        general = general or [each for each in metrics["warnings"] if each not in metrics["assumption_warnings"]]
        effect = model.ate_inference(T0=T0, T1=T1)
        ends = model.fitted.curves.encoder.shown(Asking(model.fitted).ends(T0, T1))
        rows.append([name, effect.estimate, *effect.interval(alpha), _note(metrics)])
    if len(errors) == len(names):
        raise errors[0]
    warn(general)
    lower, upper = np.array([row[2:4] for row in rows]).T
    rows.append(
        ["all", np.nan, np.nanmin(lower), np.nanmax(upper), "It holds under each assumption that was not refused."]
    )
    result = pd.DataFrame(rows, columns=["assumption", "estimate", "lower", "upper", "note"])
    result.attrs = {"T0": ends[0], "T1": ends[1], "alpha": float(alpha)}
    return result
