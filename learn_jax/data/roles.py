"""Which column plays which part, and finding it in a table."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from learn_jax.data.cells import key, label
from learn_jax.errors import InputError, unknown

MOST_SHORT_TERM = 2_000
MOST_COVARIATES = 50_000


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

    @property
    def measures(self) -> list[str]:
        """The short-term columns, step by step."""
        return [name for step in self.short_term for name in step]

    @property
    def columns(self) -> list[str]:
        """The columns that the observational table must have."""
        return [self.dose, self.outcome, *self.measures, *self.covariates]

    @property
    def optional(self) -> list[str]:
        """The columns that may be in one table or in both."""
        return [name for name in (self.cluster, self.sample_weight) if name is not None]


def _optional(role: str, value: Any) -> str | None:
    names = _names(value)
    if len(names) > 1:
        raise InputError(f"{role} must be the name of one column, not {len(names):,} values. Put them in a column.")
    return label(names[0]) if names else None


def assign_roles(
    dose: Any, outcome: Any, short_term: Any, covariates: Any, cluster: Any = None, sample_weight: Any = None
) -> Roles:
    """Check the column arguments of `fit`."""
    for role, names in (("dose", _names(dose)), ("outcome", _names(outcome))):
        if len(names) != 1:
            raise InputError(
                f"Give exactly one {role} column, not {len(names)}: {names}. "
                f"For several, fit one model for each {role}, or combine them into one number."
            )
    steps = [[label(name) for name in _names(step)] for step in _names(short_term)]
    if not steps or not all(steps):
        raise InputError("Give at least one short-term column at every step: they link the two samples.")
    optional = _optional("cluster", cluster), _optional("sample_weight", sample_weight)
    roles = Roles(
        label(_names(dose)[0]), label(_names(outcome)[0]), steps, [*map(label, _names(covariates))], *optional
    )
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
    parts = ["the dose", "the long-term outcome"]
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
    return roles


def find_columns(frame: pd.DataFrame, names: Sequence[str], table: str) -> dict[str, pd.Series]:
    """The named columns of `frame`. Stray spaces and letter case do not count."""
    places = defaultdict(list)
    for place, name in enumerate(frame.columns):
        places[key(name)].append(place)
    found = {}
    for name in names:
        matches = places[key(name)]
        if len(matches) > 1:
            matches = [place for place in matches if label(frame.columns[place]) == name] or matches
        if not matches:
            raise unknown("column", name, frame.columns, f" in the {table}")
        if len(matches) > 1:
            raise InputError(f"The {table} has {len(matches)} columns named {name!r}. Rename all but one.")
        found[name] = frame.iloc[:, matches[0]]
    return found
