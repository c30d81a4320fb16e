"""From what the user gives to two checked tables of numbers, with a row for each unit."""

import filecmp
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from learn_jax.data import cells, sampling, shapes
from learn_jax.data.arms import Arms
from learn_jax.data.arrivals import arrivals, outcomes_so_far
from learn_jax.data.blanks import blank_outcomes, check_blank_doses, check_blank_zeros
from learn_jax.data.derived import with_arms, with_net
from learn_jax.data.follow_up import check_direction, check_horizon, step_timing, with_follow_up
from learn_jax.data.missing import Codes, codes_by_column, suspects, without_codes
from learn_jax.data.reading import as_file
from learn_jax.data.roles import Layout, Roles
from learn_jax.data.sources import EXPERIMENTAL, NO_DOSE, OBSERVATIONAL, used_columns
from learn_jax.data.study import assignment
from learn_jax.data.totals import refuse_totals
from learn_jax.data.wild import check_units, far_outcomes, without_wild_cells
from learn_jax.errors import InputError
from learn_jax.shards import Shards
from learn_jax.warnings import FileWarning, FollowUpWarning, of_kind

FEWEST_ROWS = {OBSERVATIONAL: 50, EXPERIMENTAL: 20}


class Table(NamedTuple):
    """One sample, in the user's units."""

    name: str
    covariates: dict[str, pd.Series]  #: of all rows but blank lines and footnotes, indexed by their places
    kept: np.ndarray  #: which of those
    places: np.ndarray  #: from here on, the kept rows: where they stand in the table
    dose: np.ndarray
    outcome: np.ndarray
    short_term: np.ndarray  #: (rows, columns)
    cluster: pd.Series | None
    weight: np.ndarray | None
    counts: dict[str, int]
    fingerprint: tuple[int, int]  #: of all rows' doses and short-term outcomes, in any order
    warnings: list[str]
    further: dict[str, np.ndarray]  #: the fields of a `Sample` that the kind of study adds
    population: "Table | None" = None  #: if some of the history's units lack the outcome or the dose: all of them


class Tables(NamedTuple):
    """Both samples. Without an experiment, the first stands for both."""

    both: tuple[Table, Table]
    roles: Roles  #: of the tables with a row for each unit
    missing: dict[str, Codes]
    warnings: list[str]
    rest: list[Shards[Table]]  #: of each sample, if it is large, beyond `both`
    arms: Arms | None  #: if the dose is a label. The tables then hold their codes
    draws_doses: bool  #: as in `Layout`. It also does if the history holds only one arm


def _with_times(
    tables: list[shapes.Columns], rest: Shards[shapes.Columns], roles: Roles
) -> tuple[list[shapes.Columns], Shards[shapes.Columns], Roles, list[str]]:
    """`with_follow_up` of each table and shard, and warnings."""
    marked = partial(with_follow_up, roles=roles, timing=step_timing(tables[0], roles, OBSERVATIONAL))
    found = [marked(own, table=name) for own, name in zip(tables, (OBSERVATIONAL, EXPERIMENTAL), strict=False)]
    notes = [
        f"In the {EXPERIMENTAL}, the steps of {guessed:,} rows end early, and each is taken to have had the event "
        f"by then. If some were lost for another reason, give that table {roles.outcome!r} and "
        f"{roles.study.event!r} so far."
        for *_, guessed in found[1:]
        if guessed
    ]
    return [own for own, *_ in found], rest.map(lambda own: marked(own, table=OBSERVATIONAL)[0]), found[0][1], notes


def gather(observational: Any, experimental: Any, roles: Roles, labels: Sequence[str], layout: Layout) -> Tables:
    """Read, reshape and check the tables. `labels` names the covariates that are categories."""
    if layout.sample and experimental is not None and experimental is not observational:
        raise InputError("With sample, one table holds both samples. Give just that table, or leave sample out.")
    given = [observational] if experimental is None or layout.sample else [observational, experimental]
    given = [experimental] if layout.alone else given
    numbers = [*filter(None, [roles.sample_weight, roles.study.event, roles.study.instrument]), *layout.outcomes]
    missing, notes = codes_by_column(layout.missing, roles.columns + numbers), list[str]()

    def with_gaps(columns: shapes.Columns) -> shapes.Columns:
        columns = {name: without_codes(column, missing.get(name, [])) for name, column in columns.items()}
        return with_net(columns, roles.outcome, layout.outcomes, layout.net)

    read = {} if layout.read is None else layout.read
    tables, rest = read["columns"] = read.get("columns") or used_columns(given, roles, labels, layout)
    tables, rest = [*map(with_gaps, tables * (1 + layout.alone))], [each.map(with_gaps) for each in rest]
    if layout.sample:
        tables = shapes.split_samples(tables[0], layout.sample, layout.experiment, layout.final or roles.outcome)
    if layout.unit and layout.period:
        tables, roles, notes = shapes.widen(tables, roles, layout.unit, layout.period, layout.final)
    tables, rest, arms, one_arm = with_arms(tables, rest, roles, labels, layout.planned_doses)
    if roles.study.event:
        tables, rest[0], roles, found = _with_times(tables, rest[0], roles)
        notes += of_kind(FollowUpWarning, found)
    check = partial(_checked, roles=roles, draws_doses=layout.draws_doses or one_arm, labelled=arms is not None)
    checked = (
        _as_both(tables, check)
        if layout.alone
        else [check(own, name=name) for own, name in zip(tables, (OBSERVATIONAL, EXPERIMENTAL), strict=False)]
    )
    if roles.study.event:
        check_direction(checked[0].further["follow_up"], roles.study)
        check_horizon(checked[0].further["follow_up"], roles.study)
    if len(checked) == 2 and not roles.study.event:
        check_blank_zeros(roles.measures, {own.name: own.short_term for own in checked})
    for place, name in enumerate(roles.measures if len(checked) == 2 else ()):
        check_units(name, [own.short_term[:, place] for own in checked], [own.dose for own in checked])
    if len(checked) == 2 and not layout.alone and checked[0].fingerprint == checked[1].fingerprint:
        same = (
            "The observational and the experimental table are the same table, so neither can check the other. Give "
            "each its own file or sheet (--observational-sheet, --experimental-sheet), or name the column that "
            "tells the samples apart, with sample= or --sample."
        )
        first, second = as_file(observational), as_file(experimental)
        if (
            not (first and second)
            or first.path == second.path
            or filecmp.cmp(first.path, second.path, shallow=False)
        ):
            raise InputError(same)
        notes += of_kind(
            FileWarning, [same.replace("are the same table", "have the same doses and short-term outcomes")]
        )
    further = [
        own.map(partial(check, name=name)) for own, name in zip(rest, (OBSERVATIONAL, EXPERIMENTAL), strict=True)
    ]
    notes += [note for own in checked for note in own.warnings]
    return Tables((checked[0], checked[-1]), roles, missing, notes, further, arms, layout.draws_doses or one_arm)


def _as_both(tables: list[shapes.Columns], check: Callable[..., Table]) -> list[Table]:
    """An experiment alone: its rows that have the outcome are its history."""
    whole = check(tables[1], name=EXPERIMENTAL)
    if (count := whole.further.get("arrived", np.zeros(0)).sum()) < FEWEST_ROWS[OBSERVATIONAL]:
        raise InputError(
            f"Without a history, the experiment needs {FEWEST_ROWS[OBSERVATIONAL]} rows whose long-term outcome "
            f"has come, and it has {int(count) or 'next to none'}. Wait for more, or give a history too."
        )
    return [check(tables[0], name=OBSERVATIONAL)._replace(warnings=[]), whole]


def _checked(columns: shapes.Columns, roles: Roles, name: str, draws_doses: bool, labelled: bool) -> Table:
    """Without the rows that cannot be used. A dose that is `labelled` has been checked."""
    notes, numbers, needs_dose = list[str](), {}, name == EXPERIMENTAL or not draws_doses
    study = roles.study
    columns = {roles.dose: pd.Series(np.nan, columns[roles.measures[0]].index)} | columns
    for column in (roles.dose, *roles.measures, *[roles.outcome] * (name == OBSERVATIONAL)):
        advice = ". If the doses are labels, list the column under categorical" * (column == roles.dose)
        numbers[column] = cells.to_numbers(columns[column], f"Column {column!r} of the {name}", advice)
    if name == EXPERIMENTAL:
        outcomes, notes = outcomes_so_far(columns, roles)
        numbers |= outcomes
    refuse_totals([*numbers.values()][labelled:], f"the {name}")
    for column, given in [*numbers.items()][labelled:]:
        where = f"Column {column!r} of the {name}"
        if column == roles.dose or (name == OBSERVATIONAL and column != roles.outcome):
            # The bridge is right whichever of the history's rows it learns from, if their steps chose them.
            numbers[column], found = without_wild_cells(columns[column], given, where)
        else:
            found = far_outcomes(columns[column], given, where)
        notes += found + suspects(columns[column], numbers[column], where)
    dose, short_term = numbers[roles.dose], np.column_stack([numbers[each] for each in roles.measures])
    outcome = numbers.get(roles.outcome, np.full(len(dose), np.nan))
    useless = np.isnan(outcome) if name == OBSERVATIONAL else np.isnan(short_term).all(axis=1)
    undosed, advice = np.isnan(dose) & needs_dose, f" {NO_DOSE}" * (name == OBSERVATIONAL and needs_dose)
    # The experiment's rows without steps stay for now, since their gaps may tell something.
    kept = usable = ~undosed & ~(useless & (name == OBSERVATIONAL))
    cluster, weight = columns.get(roles.cluster or ""), None
    units = _holds_anything(columns, roles, numbers)
    if name == EXPERIMENTAL and not labelled and not (dose <= 0).any():
        check_blank_doses(roles.dose, name, np.isnan(dose[~useless]))
    lost = ~usable & (name == OBSERVATIONAL) & units
    if roles.sample_weight in columns:
        weight = sampling.weights(
            columns[roles.sample_weight], kept, f"Column {roles.sample_weight!r} of the {name}"
        )
        kept, lost = usable & (weight > 0), lost & (weight > 0)
    if cluster is not None:
        sampling.check_clusters(cluster, kept, f"Column {roles.cluster!r} of the {name}")
    if (used := kept & ~useless).sum() < FEWEST_ROWS[name]:
        raise InputError(
            f"Too few rows: the {name} has {used.sum()} with a dose and an outcome, out of {len(kept)}. "
            f"At least {FEWEST_ROWS[name]} are needed.{advice * bool(undosed.all() and len(dose))}"
        )
    if needs_dose and np.ptp(dose[used]) == 0:
        but = ", but for rows whose outcomes are empty" * bool(np.ptp(dose[~undosed]))
        raise InputError(
            f"The dose {roles.dose!r} is constant in the {name}: always {dose[used][0]:g}{but}. "
            f"A curve needs two or more doses in each sample.{advice}"
        )
    for column, count in zip(roles.measures, (~np.isnan(short_term[kept])).sum(axis=0), strict=True):
        if count < 10:
            raise InputError(f"Short-term column {column!r} has only {count} values in the {name}. Leave it out.")
    counts = {
        "rows_used": int(used.sum()),
        "dropped_without_dose": int(undosed.sum()),
        "dropped_without_outcome": int((useless & ~undosed).sum()),
        "masked_short_term_cells": int(np.isnan(short_term[used]).sum()),
    }
    if weight is not None:
        counts["dropped_without_weight"] = int((usable & ~kept).sum())
    compared = pd.DataFrame(
        dict(
            enumerate(
                np.nan_to_num(each.clip(-1e30, 1e30)).astype(np.float32) for each in (dose, *short_term.T[:8])
            )
        )
    )
    fingerprint = len(dose), int(pd.util.hash_pandas_object(compared, index=False).to_numpy().sum())
    covariates = {each: columns[each] if units.all() else columns[each][units] for each in roles.covariates}
    further = {"follow_up": np.c_[columns[study.time], columns[str(study.event)]][kept]} if study.time else {}
    if name == OBSERVATIONAL and not study.event:
        notes += blank_outcomes(roles.outcome, outcome[units])
    if name == EXPERIMENTAL:
        arrived, found = arrivals(columns, roles, kept, dose, np.where(useless, np.nan, outcome))
        further = further | arrived | assignment(columns, study, kept, dose[kept])
        notes = notes + found

    def table(rows: np.ndarray) -> Table:
        values = (
            columns[roles.dose].index.to_numpy()[rows],
            dose[rows],
            outcome[rows],
            short_term if rows.all() else short_term[rows],
        )
        labels, weights = (each if each is None else each[rows] for each in (cluster, weight))
        return Table(name, covariates, rows[units], *values, labels, weights, counts, fingerprint, notes, further)  # type: ignore[arg-type]

    return table(kept)._replace(population=table(kept | lost)._replace(further={}) if lost.any() else None)


def _holds_anything(columns: shapes.Columns, roles: Roles, numbers: dict[str, np.ndarray]) -> np.ndarray:
    """Which rows are units, and not blank lines or footnotes: they have a number, or most of the covariates."""
    filled = sum(columns[each].notna().to_numpy() for each in roles.covariates)
    return ~np.all([np.isnan(each) for each in numbers.values()], axis=0) | (filled > len(roles.covariates) / 2)
