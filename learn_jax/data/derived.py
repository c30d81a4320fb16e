"""Columns that are made from others: the arms' codes in place of labels, and a weighted sum of outcomes."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.arms import FEWEST_ROWS, Arms, as_columns, fit_arms, holds_labels
from learn_jax.data.blanks import check_blank_doses
from learn_jax.data.roles import Roles
from learn_jax.data.shapes import Columns
from learn_jax.data.sources import EXPERIMENTAL, OBSERVATIONAL
from learn_jax.settings import FINITE, require
from learn_jax.shards import Shards


def as_amount(dose: Any, name: str) -> float:
    """A dose that must be a number. A flag gives it as text."""
    with suppress(ValueError):
        dose = float(dose) if isinstance(dose, str) else dose
    require(name, dose, FINITE)
    return float(dose)


def with_net(
    columns: Columns, name: str, outcomes: Collection[str], weights: Mapping[str, float] | None
) -> Columns:
    """With the outcome `name` alone of the `outcomes`. Given `weights`, it is their sum."""
    if weights and weights.keys() <= columns.keys():
        total = sum(
            weight * cells.to_numbers(columns[each], f"Column {each!r}") for each, weight in weights.items()
        )
        columns = columns | {name: pd.Series(total, columns[min(weights)].index, name=name)}
    return {each: column for each, column in columns.items() if each == name or each not in outcomes}


def with_arms(
    tables: list[Columns],
    rest: list[Shards[Columns]],
    roles: Roles,
    labels: Collection[str],
    planned: Sequence[Any],
) -> tuple[list[Columns], list[Shards[Columns]], Arms | None, bool]:
    """The tables and shards with codes, if the dose is a label; its arms; and whether the history has under two.

    `labels` are the keys of the columns under `categorical`. Without an experiment, its arms are the
    `planned`, or else the history's.
    """
    levers = roles.dose_columns

    def of_levers(table: Columns) -> list[pd.Series]:
        return [table.get(name, pd.Series(None, table[roles.measures[0]].index, object)) for name in levers]

    if not (roles.levers or cells.key(roles.dose) in labels or holds_labels(of_levers(tables[-1])[0])):
        for dose in planned:
            as_amount(dose, "T0, T1 and each of arms")
        return tables, rest, None, False
    tried = (
        of_levers(tables[1])
        if len(tables) > 1
        else as_columns([*planned], levers, "arms")
        if planned
        else of_levers(tables[0])
    )
    arms = fit_arms(levers, of_levers(tables[0]), tried)
    for name, table in zip((OBSERVATIONAL, EXPERIMENTAL), tables, strict=False):
        # A history without the control matters only if the experiment has one.
        own = arms.codes(of_levers(table))
        if arms.control not in own and (name == EXPERIMENTAL or arms.control is not None):
            check_blank_doses(roles.dose, name, np.isnan(own))
    codes = arms.codes(of_levers(tables[0]))[tables[0][roles.outcome].notna().to_numpy()]
    held = np.flatnonzero(np.bincount(codes[~np.isnan(codes)].astype(int)) >= FEWEST_ROWS)

    def coded(table: Columns, known: Any) -> Columns:
        """A few rows of the history cannot show their arm's direct effect, so they count as without a dose."""
        own, others = arms.codes(of_levers(table)), {k: v for k, v in table.items() if k not in levers}
        index = table[roles.measures[0]].index
        return others | {roles.dose: pd.Series(np.where(np.isin(own, known), own, np.nan), index, name=roles.dose)}

    coders = partial(coded, known=held), partial(coded, known=range(arms.tried))
    tables = [code(table) for code, table in zip(coders, tables, strict=False)]
    return tables, [own.map(code) for code, own in zip(coders, rest, strict=True)], arms, len(held) < 2
