"""Other shapes that tables come in: both samples in one table, and a row for each unit and period."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.labels import Labels, labels_of, pooled
from learn_jax.data.periods import in_time
from learn_jax.data.roles import MOST_SHORT_TERM, Roles
from learn_jax.errors import InputError, unknown
from learn_jax.warnings import UnusedOutcomesWarning, of_kind

Columns = dict[str, pd.Series]


def _complete(columns: list[pd.Series], role: str) -> Labels:
    """The labels of a column that every row needs."""
    labels, start = pooled(columns, True), 0
    for column in columns:
        if (gaps := labels.codes[start : (start := start + len(column))] < 0).any():
            raise InputError(
                f"Column {column.name!r} names each row's {role}, but data row {cells.data_row(column, gaps)} "
                "is empty. Fill it in, or remove the row."
            )
    return labels


def split_samples(columns: Columns, name: str, experiment: object, outcome: str) -> list[Columns]:
    """The observational rows and the experiment's, by their value in the column `name`.

    Unless the `experiment`'s value is given, it is the one whose rows have no `outcome`.
    """
    labels = _complete([columns[name]], "sample")
    if len(labels.texts) != 2:
        raise InputError(
            f"Column {name!r} must have two values, one for each sample, and has {len(labels.texts):,}. "
            "Recode it, or give two tables."
        )
    if experiment is None:
        known = np.bincount(labels.codes, cells.distinct_keys(columns[outcome])[0] >= 0)
        if (known == 0).sum() != 1:
            raise InputError(
                f"Say which value of column {name!r} marks the experiment, with experiment= or --experiment: "
                f"{labels.texts[0]!r} or {labels.texts[1]!r}."
            )
        place = known.argmin()
    elif (place := labels_of(pd.Series([experiment])).places_in(labels.texts, labels.numbers)[0]) < 0:
        raise unknown("value", experiment, labels.texts, f" in column {name!r}")
    return [
        {key: own[rows] for key, own in columns.items()} for rows in (labels.codes != place, labels.codes == place)
    ]


def _for_each_unit(column: pd.Series, unit: np.ndarray, order: np.ndarray) -> tuple[pd.Series, np.ndarray]:
    """Each unit's first value, with rows taken in this `order`; and the rows that hold another."""
    codes = pd.factorize(column)[0] if column.dtype.kind in "biuf" else labels_of(column).without_gaps(True).codes
    order = order[np.argsort(codes[order] < 0, kind="stable")]
    first = order[np.unique(unit[order], return_index=True)[1]]
    return column.iloc[first], (codes >= 0) & (codes != codes[first][unit])


def widen(
    tables: list[Columns], roles: Roles, unit: str, period: str, final: str | None
) -> tuple[list[Columns], Roles, list[str]]:
    """Long tables with a row for each unit, their roles, and warnings. The steps are the periods that all measured.

    The outcome is the measure `final` in the first table's last period, if that is given.
    """
    periods = _complete([table[period] for table in tables], "period")
    if len(periods.texts) > MOST_SHORT_TERM:
        raise InputError(
            f"Column {period!r} has {len(periods.texts):,} periods. Pool them into {MOST_SHORT_TERM:,}."
        )
    units = [_complete([table[unit]], "unit").codes for table in tables]
    order = in_time(tables[0][period], periods, units)
    times = np.split(np.argsort(order)[periods.codes], [len(tables[0][period])])
    wide, values, notes = list[Columns](), list[np.ndarray](), list[str]()
    reads_outcomes = roles.study.experiment_outcomes is True or roles.study.event
    for table, time, own in zip(tables, times, units, strict=False):
        if (twice := pd.Series(own * len(order) + time).duplicated().to_numpy()).any():
            raise InputError(
                f"Data row {cells.data_row(table[unit], twice)} repeats the {unit!r} and {period!r} of an earlier "
                "row. Keep one row for each unit and period."
            )
        values.append(np.full((own.max(initial=-1) + 1, len(order), len(roles.measures)), np.nan))
        values[-1][own, time] = np.column_stack(
            [cells.to_numbers(table[m], f"Column {m!r}") for m in roles.measures]
        )
        wide.append({})
        for name in (name for name in table if name not in (*roles.measures, period)):
            wide[-1][name], changed = _for_each_unit(table[name], own, np.argsort(time, kind="stable"))
            if changed.any() and name in roles.covariates:
                notes.append(f"Covariate {name!r} changes within units. Each unit's first value is used.")
            elif changed.any() and (name != roles.outcome or table is tables[0] or reads_outcomes):
                raise InputError(
                    f"Column {name!r} varies within a unit, as in data row {cells.data_row(table[name], changed)}."
                    " Give each unit one value. For a measure's last value as the outcome, list it in short_term."
                )
            elif changed.any() and roles.study.experiment_outcomes:
                del wide[-1][name]
                unused = (
                    f"In the experiment, {name!r} changes within units, like an unfinished total. It is not used."
                )
                notes += of_kind(UnusedOutcomesWarning, [unused])
    measured = [~np.isnan(each).all(axis=0) for each in values]

    def column(side: int, time: int, measure: Any) -> dict[str, pd.Series]:
        name = f"{roles.measures[measure]} {periods.texts[order[time]]}"
        return {name: pd.Series(values[side][:, time, measure], wide[side][unit].index, name=name)}

    shared, outcome = np.all(measured, axis=0), roles.outcome
    if final is not None and measured[0][:, (place := roles.measures.index(final))].any():
        last = np.flatnonzero(measured[0][:, place])[-1]
        if measured[-1][last, place] and (only := measured[0][:, place] & ~measured[-1][:, place]).any():
            raise InputError(
                f"By their order, the last {period!r} is {periods.texts[order[last]]!r}, which the experiment has "
                f"too, while only the history has {periods.texts[order[only.argmax()]]!r}. If that is the "
                "later one, give the periods as numbers that count from the dose. If not, leave it out."
            )
        for side, columns in enumerate(wide):
            columns |= column(side, last, place)
        outcome, shared[last:] = next(iter(column(0, last, place))), False
    if not shared.any():
        raise InputError(
            f"The samples share no {period!r} with short-term outcomes. Count periods from the dose in both."
        )
    steps = [[(time, measure) for measure in np.flatnonzero(row)] for time, row in enumerate(shared) if row.any()]
    for side, columns in enumerate(wide):
        columns |= {name: own for step in steps for cell in step for name, own in column(side, *cell).items()}
    names = [[name for cell in step for name in column(0, *cell)] for step in steps]
    return wide, replace(roles, outcome=outcome, short_term=names), notes
