"""From the frames or files that the user gives to the columns that have a role."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

from learn_jax.data import cells, dealing, shapes
from learn_jax.data.dealing import Hand
from learn_jax.data.formats.request import Request, request_for
from learn_jax.data.reading import as_file, as_frame
from learn_jax.data.roles import Layout, Roles, absent, column_names, find_columns
from learn_jax.errors import InputError, unknown
from learn_jax.shards import NO_SHARDS, Shards

OBSERVATIONAL, EXPERIMENTAL = "observational table", "experimental table"
MOST_ROWS = 20_000_000
MOST_CELLS = 2_000_000_000
NO_DOSE = "For a history that never held the dose, set assumption='surrogate', or --assumption surrogate."


def check_size(rows: int, columns: int) -> None:
    """Refuse a table that is past the limits."""
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise InputError(
            f"{rows:,} rows by {columns:,} columns are past the limit of {MOST_ROWS:,} rows and "
            f"{MOST_CELLS:,} cells. Take a random sample of the rows. The default method takes larger tables "
            "if each has a row for each unit, and the experiment is a plain lottery without long-term outcomes."
        )


def _dealt(table: Any, name: str, request: Request, roles: Roles, layout: Layout) -> tuple[Hand, Shards[Hand]]:
    """A large table in shards, if the fit can take them. The other kinds of experiment need all rows at once."""
    study, table = roles.study, table if as_file(table) else as_frame(table, name, request)
    if layout.streams and not layout.columns and name == OBSERVATIONAL:
        return dealing.deal(table, name, request, dealing.HISTORY_ROWS, layout.progress)
    if layout.streams and not (layout.columns or study.of_experiment or study.event):
        hand, rest = dealing.deal(table, name, request, dealing.EXPERIMENT_ROWS, layout.progress)
        outcomes = hand.frame.loc[:, [cells.key(each) in request.also for each in hand.frame]]
        if not (rest and study.experiment_outcomes and outcomes.notna().any(axis=None)):
            return hand, rest
    return Hand(as_frame(table, name, request)), NO_SHARDS


def used_columns(
    given: Sequence[Any], roles: Roles, labels: Sequence[str], layout: Layout
) -> tuple[list[shapes.Columns], list[Shards[shapes.Columns]]]:
    """The columns that have a role, from each of the `given` tables, and from each sample's further shards."""
    result, sheet, files, seen = [], None, [as_file(table) for table in given], dict[str, Any]()
    study = roles.study
    labels = [*labels, *roles.levers, *layout.columns, *filter(None, [roles.cluster]), *roles.study.strata]
    outcomes, rest = [roles.outcome] * (layout.final is None) + [*filter(None, [study.event])], [NO_SHARDS] * 2
    outcomes = [*dict.fromkeys([*outcomes[bool(layout.net) :], *layout.outcomes])]
    for table, name in zip(given, (OBSERVATIONAL, EXPERIMENTAL)[layout.alone :], strict=False):
        needed = outcomes if name == OBSERVATIONAL or study.experiment_outcomes is True else []
        names = [*roles.dose_columns, *needed, *roles.measures, *roles.covariates, *layout.columns]
        names += study.of_experiment * (name == EXPERIMENTAL or bool(layout.sample))
        optional = frozenset(map(cells.key, roles.optional + roles.dose_columns * layout.draws_doses))
        request = request_for(names + roles.optional, labels, taken_sheet=sheet, optional=optional)
        request = request._replace(also=frozenset(map(cells.key, outcomes)))
        hand, shards = _dealt(table, name, request, roles, layout)
        if all(files) and files[0].path.resolve() == files[-1].path.resolve():  # type: ignore[union-attr]
            sheet = hand.frame.attrs.get("sheet")
        present = {cells.key(each): each for each in column_names(hand.frame)}
        names, seen = names + [each for each in roles.optional if cells.key(each) in present], seen | present
        for dose in roles.dose_columns if name == OBSERVATIONAL and not layout.sample else ():
            if cells.key(dose) not in present:
                if not layout.draws_doses:
                    raise InputError(f"{absent(hand.frame, dose, name)} {NO_DOSE}")
                names.remove(dose)
        check_size(len(hand.frame), len(names))
        result.append(_columns(hand, names, name))
        for outcome in outcomes:
            with contextlib.suppress(InputError):
                result[-1] |= _columns(hand, [outcome], name)
        rest[name == EXPERIMENTAL] = shards.map(partial(_columns, names=[*result[-1]], table=name))
    for name in roles.optional:
        if not any(name in columns for columns in result):
            raise unknown("column", name, seen.values(), " in either table")
    return result, rest


def _columns(hand: Hand, names: Sequence[str], table: str) -> shapes.Columns:
    """Indexed by each row's place in its table."""
    found = find_columns(hand.frame, names, table)
    return found if hand.places is None else {name: own.set_axis(hand.places) for name, own in found.items()}
