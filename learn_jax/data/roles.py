"""Which column plays which part, and finding it in a table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from learn_jax.data.cells import key, label
from learn_jax.data.study import ARGUMENTS, Study
from learn_jax.errors import InputError, brief, unknown

MOST_SHORT_TERM = 2_000
MOST_COVARIATES = 50_000
MOST_LEVERS = 7


def _names(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


@dataclass(frozen=True)
class Roles:
    """Column names by role. `short_term` has one list of measures for each time step."""

    dose: str
    outcome: str
    short_term: list[list[str]]
    covariates: list[str]
    cluster: str | None = None
    sample_weight: str | None = None
    study: Study = field(default_factory=Study)
    levers: list[str] = field(default_factory=list)  #: if the dose is several columns. `dose` is then their name

    @property
    def measures(self) -> list[str]:
        """The short-term columns, step by step."""
        return [name for step in self.short_term for name in step]

    @property
    def dose_columns(self) -> list[str]:
        return self.levers or [self.dose]

    @property
    def columns(self) -> list[str]:
        """The columns that the observational table must have."""
        return [*self.dose_columns, self.outcome, *self.measures, *self.covariates]

    @property
    def optional(self) -> list[str]:
        """The columns that may be in one table or in both."""
        return [name for name in (self.cluster, self.sample_weight) if name is not None]


class Layout(NamedTuple):
    """How the tables are shaped and coded. The fields are the arguments of `fit`, up to `period`."""

    missing: Any = None
    sample: str | None = None
    experiment: Any = None
    unit: str | None = None
    period: str | None = None
    final: str | None = None  #: in a long table, the measure whose last value is the outcome
    draws_doses: bool = False  #: whether the history needs no dose, and is given some from the experiment
    planned_doses: tuple[Any, ...] = ()  #: those of an experiment that has not been run
    streams: bool = False  #: whether the fit can take a large history in shards
    progress: bool | None = None  #: as in `fit`
    alone: bool = False  #: whether there is only an experiment, which is then its own history
    outcomes: tuple[str, ...] = ()  #: if several are fitted: all of their columns
    net: Mapping[str, float] | None = None  #: if the outcome is a weighted sum of those: the weights
    read: dict[str, Any] | None = None  #: where their fits keep the columns, so that the tables are read once

    @property
    def columns(self) -> list[str]:
        """Those that it names."""
        return [name for name in (self.sample, self.unit, self.period) if name is not None]


def _optional(role: str, value: Any) -> str | None:
    names = _names(value)
    if len(names) > 1:
        raise InputError(f"{role} must be the name of one column, not {len(names):,} values. Put them in a column.")
    return label(names[0]) if names else None


def _study(arguments: dict[str, Any]) -> Study:
    if stray := arguments.keys() - ARGUMENTS:
        raise TypeError(f"fit has no argument {min(stray)!r}")
    given = {name: value.item() if isinstance(value, np.generic) else value for name, value in arguments.items()}
    given |= {role: _optional(role, given.get(role)) for role in ("event", "instrument")}
    given["strata"] = [*dict.fromkeys(map(label, _names(given.get("strata"))))]
    return Study(**{name: value for name, value in given.items() if value is not None})


def assign_roles(
    dose: Any,
    outcome: Any,
    short_term: Any,
    covariates: Any,
    cluster: Any = None,
    sample_weight: Any = None,
    **study: Any,
) -> Roles:
    """Check the column arguments of `fit`."""
    levers = [*map(label, _names(dose))]
    if not 1 <= len(levers) <= MOST_LEVERS:
        raise InputError(f"dose must name from 1 to {MOST_LEVERS} columns, not {len(levers):,}: {brief(dose)}.")
    if len(names := _names(outcome)) != 1:
        raise InputError(
            f"Give exactly one outcome column, not {len(names):,}: {brief(outcome)}. Give its name. "
            "For several, call fit_outcomes."
        )
    steps = [[label(name) for name in _names(step)] for step in _names(short_term)]
    if not steps or not all(steps):
        raise InputError("Give at least one short-term column at every step: they link the two samples.")
    optional = _optional("cluster", cluster), _optional("sample_weight", sample_weight), _study(study)
    named = " and ".join(levers), label(names[0]), steps, [*map(label, _names(covariates))]
    roles = Roles(*named, *optional, levers * (len(levers) > 1))
    for what, count, most in (
        ("short-term columns", len(roles.measures), MOST_SHORT_TERM),
        ("covariates", len(roles.covariates), MOST_COVARIATES),
    ):
        if count > most:
            raise InputError(f"{count:,} {what} are more than the limit of {most:,}. Keep fewer, or pool them.")

    if key(roles.outcome) in map(key, roles.covariates):
        raise InputError(
            f"The long-term outcome {roles.outcome!r} is among the covariates, so it would predict itself. "
            "Remove it: covariates must be measured before the dose."
        )
    parts = ["the dose"] * len(levers) + ["the long-term outcome"]
    parts += ["a short-term outcome"] * len(roles.measures) + ["a covariate"] * len(roles.covariates)
    taken: dict[str, str] = {}
    for name, part in zip(roles.columns, parts, strict=True):
        if key(name) in taken:
            raise InputError(
                f"Column {name!r} is given twice, as {taken[key(name)]} and as {part}. Give each column one role."
            )
        taken[key(name)] = part
    for name in roles.optional:
        if taken.get(key(name), "a covariate") != "a covariate":
            raise InputError(
                f"Column {name!r} is {taken[key(name)]}, so it cannot be the cluster or the sample weight as well. "
                "Name another column."
            )
    roles.study.check(taken)
    return roles


def read_arguments(**arguments: Any) -> tuple[Roles, Layout]:
    """Check all the arguments of `fit` that describe the tables, but for `categorical`."""
    given = {name: arguments.pop(name, None) for name in Layout._fields[: Layout._fields.index("final")]}
    given |= {role: _optional(role, given[role]) for role in ("sample", "unit", "period")}
    layout = Layout(**given)
    if (layout.unit is None) != (layout.period is None):
        raise InputError("A long table needs both unit and period: the columns that say whose row it is, and when.")
    if layout.experiment is not None and layout.sample is None:
        raise InputError("experiment is a value of the column that tells the samples apart. Name that as sample.")
    outcomes = [key(name) for name in _names(arguments.get("outcome"))] if layout.period else []
    for name in (name for step in _names(arguments.get("short_term")) for name in _names(step)):
        if [key(name)] == outcomes:
            layout, arguments["outcome"] = layout._replace(final=label(name)), f"last {label(name)}"
    roles = assign_roles(**arguments)
    for name in layout.columns:
        if [*map(key, roles.columns + layout.columns)].count(key(name)) > 1:
            raise InputError(
                f"Column {name!r} gives the table its shape, so it can have no other role. Name another."
            )
    return roles, layout


def _aliases(name: Any) -> list[Any]:
    """What a column under several header levels also answers to: each level, and all of them joined."""
    levels = [each for each in map(label, name) if each] if isinstance(name, tuple) else []
    levels = [each for each in levels if not each.startswith("Unnamed:")]
    return [*levels, "_".join(levels), " ".join(levels)] if levels else []


def column_names(frame: pd.DataFrame) -> list[Any]:
    """Of a frame's columns and named index levels, and of those that were left in its file."""
    own = [*frame.columns, *(alias for name in frame.columns for alias in _aliases(name)), *frame.index.names]
    return [name for name in dict.fromkeys(own + frame.attrs.get("header", [])) if name is not None]


def absent(frame: pd.DataFrame, name: str, table: str) -> InputError:
    """The error for a column that the frame lacks."""
    if len(frame) and key(name) in (key(cell) for cell in frame.iloc[0] if isinstance(cell, str)):
        return InputError(
            f"Column {name!r} is named in the first row of the {table}, so its header seems to have two levels. "
            "Keep one, or give the file's path, so that both are searched."
        )
    if len(names := column_names(frame)) == 1 and key(name) in map(key, str(names[0]).replace('"', " ").split()):
        return InputError(
            f"The {table} has a single column, and {name!r} is a word in its header, so spaces seem to part the "
            "cells. Save it with commas, semicolons or tabs between them."
        )
    return unknown(
        "column", name, [each for each in column_names(frame) if key(each) != key(name)], f" in the {table}"
    )


def find_columns(frame: pd.DataFrame, names: Sequence[str], table: str) -> dict[str, pd.Series]:
    """The named columns of `frame`, indexed by row from 0. Stray spaces and letter case do not count."""
    places, aliases, levels = defaultdict(list), defaultdict(list), [*map(key, frame.index.names)]
    for place, name in enumerate(frame.columns):
        places[key(name)].append(place)
        for alias in set(map(key, _aliases(name))):
            aliases[alias].append(place)
    found = {}
    for name in names:
        matches = places[key(name)] or aliases[key(name)]
        if len(matches) > 1:
            matches = [place for place in matches if label(frame.columns[place]) == name] or matches
        if len(matches) > 1:
            cause = " under its two header levels" * isinstance(frame.columns, pd.MultiIndex)
            raise InputError(f"The {table} has {len(matches)} columns named {name!r}{cause}. Rename all but one.")
        if matches:
            column = frame.iloc[:, matches[0]]
        elif key(name) in levels and frame.index.names[levels.index(key(name))] is not None:
            column = frame.index.get_level_values(levels.index(key(name))).to_series()
        else:
            raise absent(frame, name, table)
        mixed = column.dtype.kind == "O" and pd.api.types.infer_dtype(column).startswith(("mixed", "unknown"))
        if mixed and any(isinstance(cell, list | dict | set | np.ndarray) for cell in column):
            raise InputError(f"Column {name!r} of the {table} holds lists or records. Give each cell one value.")
        found[name] = column.reset_index(drop=True)
    return found
