"""Times to an event: check them, tell the steps that an event cut off from gaps, and form the outcome."""

import re
from dataclasses import replace
from decimal import ROUND_FLOOR, Context
from typing import NamedTuple

import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.roles import Roles
from learn_jax.data.shapes import Columns
from learn_jax.data.study import Study
from learn_jax.errors import InputError

#: A horizon needs this many rows that were followed up to it. With fewer, one row moves the chance by a tenth.
FEWEST_AT_RISK = 10


class FollowUp(NamedTuple):
    """Both are NaN where either is unknown."""

    time: np.ndarray
    event: np.ndarray  #: 1 if it was seen at that time, and 0 if the row is censored there


class Timing(NamedTuple):
    """Of the d short-term columns."""

    when: np.ndarray  #: (d,) each was measured; −∞ if an earlier event leaves it filled
    fill: np.ndarray  #: (d,) the one value that stands in a cell which an event cut off


def _read(columns: Columns, time: str, event: str, table: str) -> FollowUp:
    """A table without the columns has only unknown rows."""
    if time not in columns or event not in columns:
        return FollowUp(*np.full((2, len(next(iter(columns.values())))), np.nan))
    times = cells.to_numbers(columns[time], f"Column {time!r} of the {table}")
    if (bad := times < 0).any():
        raise InputError(
            f"Column {time!r} of the {table} holds times, but data row {cells.data_row(columns[time], bad)} has "
            f"{times[bad][0]:g}. Count time from the dose, so that it is 0 or more, or name the code under missing."
        )
    advice = "Write 1 where the event was seen, and 0 where the row is censored"
    events = cells.to_numbers(columns[event], f"Column {event!r} of the {table}", f". {advice}")
    if (bad := ~np.isin(events, (0, 1)) & ~np.isnan(events)).any():
        raise InputError(
            f"Column {event!r} of the {table} marks the event, but data row {cells.data_row(columns[event], bad)} "
            f"has {events[bad][0]:g}. {advice}. Of several kinds of event, choose those that count."
        )
    return FollowUp(*np.where(np.isnan(times + events), np.nan, [times, events]))


def latest_horizon(time: np.ndarray, event: np.ndarray) -> float:
    """The latest one that these rows allow. Up to the first that is censored, every outcome is known."""
    followed = np.sort(time)[-FEWEST_AT_RISK:][:1]
    return float(max(followed.max(initial=0), time[event == 0].min(initial=np.inf)))


def check_horizon(follow_up: np.ndarray, study: Study) -> None:
    """Refuse a horizon past the history's `follow_up` (n, 2)."""
    if (study.horizon or 0) > (latest := latest_horizon(*follow_up.T)):
        allowed = Context(prec=6, rounding=ROUND_FLOOR).create_decimal(repr(latest))
        raise InputError(
            f"The horizon {study.horizon:g} is past the follow-up: fewer than {FEWEST_AT_RISK} rows of the "
            f"observational table have {study.time!r} that long. The latest that the data allow is "
            f"{float(allowed):g}. Set horizon to that or less."
        )


def check_direction(follow_up: np.ndarray, study: Study) -> None:
    """Refuse an event column that seems to mark the censored rows: those pile up where the records end."""
    if re.fullmatch(r"(is|still)?[\W_]*(censored|alive|survived)", cells.key(study.event)):
        raise InputError(
            f"Column {study.event!r} looks reversed, by its name. Write 1 where the event was seen, and 0 where it "
            "was not, in a column that is named for the event."
        )
    time, event = follow_up.T
    last = time >= np.quantile(time, 0.98)
    # The times of events thin out, while those of censored rows stop short.
    piled = last.sum() >= FEWEST_AT_RISK and np.ptp(time[last]) < 0.1 * time.max()
    if piled and event[last].mean() > max(0.9, (1 + event.mean()) / 2):
        raise InputError(
            f"Column {study.event!r} looks reversed: its events pile up at the longest {study.time!r}, where "
            "censored rows should. Write 1 where the event was seen, and 0 where it was not. If those last events "
            "are real, take an earlier horizon, and mark them as censored."
        )


def _step_time(time: np.ndarray, blank: np.ndarray) -> float:
    """When a column was measured: the time before which it is mostly `blank`; −∞ if there is none.

    >>> _step_time(np.arange(1.0, 7), np.array([1, 1, 0, 0, 1, 0], bool))
    2.5
    """
    times, place = np.unique(time[known := ~np.isnan(time)], return_inverse=True)
    best = np.r_[0, np.bincount(place, blank[known] - 0.5).cumsum()[:-1]].argmax()
    return float(times[best - 1 : best + 1].mean()) if best else -np.inf


def _mark_steps(
    columns: Columns, follow_up: FollowUp, values: np.ndarray, timing: Timing, roles: Roles
) -> tuple[Columns, int]:
    """The measures `values` (n, d), filled where an event cut them off; and who was still there at each step.

    Without its follow-up, a row whose steps end early is taken to have had the event; those are counted.
    """
    when, fill = timing
    blank, index, timed = np.isnan(values), columns[roles.measures[0]].index, when > -np.inf
    time, event = follow_up.time[:, None], follow_up.event[:, None]
    step = np.repeat(np.arange(len(roles.short_term)), [*map(len, roles.short_term)])
    last = np.where(~blank & timed, step, -1).max(axis=1, keepdims=True)
    guessed = (
        np.isnan(time)
        & timed
        & (step > last)
        & columns.get(roles.dose, pd.Series(1, index)).notna().to_numpy()[:, None]
    )
    ended, result = guessed | ((event == 1) & (time <= when)), Columns()
    for place in np.flatnonzero(timed):
        name = roles.measures[place]
        result[name] = pd.Series(
            np.where((ended & blank)[:, place], fill[place], values[:, place]), index, name=name
        )
    for number in np.unique(step[timed]):
        own, name = timed & (step == number), _still_there(roles.short_term[number])
        there = np.where((last[:, 0] >= number) | (time[:, 0] > when[own].max()), 1.0, np.nan)
        result[name] = pd.Series(np.where(ended[:, own].any(axis=1), 0.0, there), index, name=name)
    return result, int(guessed.any(axis=1).sum())


def _still_there(step: list[str]) -> str:
    return f"still there at {step[0]}"


def _outcome(follow_up: FollowUp, horizon: float, restricted_mean: bool, last_step: float) -> np.ndarray:
    """As if no censored row had the event later. It is unknown for one that left before the `last_step`."""
    time, event = follow_up
    had = (event == 1) & (time <= horizon)
    lost = np.isnan(time) | ((event == 0) & (time <= last_step) & (time < horizon))
    return np.where(lost, np.nan, np.where(had, time, horizon) if restricted_mean else ~had)


def _measures(columns: Columns, roles: Roles, table: str) -> np.ndarray:
    return np.column_stack([cells.to_numbers(columns[m], f"Column {m!r} of the {table}") for m in roles.measures])


def step_timing(history: Columns, roles: Roles, table: str) -> Timing:
    """From the `history`, whose name is `table`."""
    time = _read(history, roles.outcome, str(roles.study.event), table).time
    values = _measures(history, roles, table)
    when = np.array([_step_time(time, blank) for blank in np.isnan(values).T])
    return Timing(when, pd.DataFrame(values).median().to_numpy())


def with_follow_up(columns: Columns, roles: Roles, table: str, timing: Timing) -> tuple[Columns, Roles, int]:
    """A table with the outcome that the horizon asks for; its roles; and how many events were guessed from gaps."""
    study, time, index = roles.study, roles.outcome, columns[roles.measures[0]].index
    event, horizon = str(study.event), float(study.horizon or 0)
    label = f"chance of no {event} by {time} {horizon:g}"
    label = f"mean {time} without {event} up to {horizon:g}" if study.restricted_mean else label
    follow_up = _read(columns, time, event, table)
    marked, guessed = _mark_steps(columns, follow_up, _measures(columns, roles, table), timing, roles)
    further = {time: follow_up.time, event: follow_up.event}
    further[label] = _outcome(follow_up, horizon, study.restricted_mean, timing.when.max())
    columns = columns | marked | {key: pd.Series(each, index, name=key) for key, each in further.items()}
    steps = [[*step, *{_still_there(step)} & marked.keys()] for step in roles.short_term]
    return columns, replace(roles, outcome=label, short_term=steps, study=replace(study, time=time)), guessed
