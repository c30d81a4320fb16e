"""A dose of labels. Each label, or each combination of several levers' labels, is an arm with a code."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.labels import as_number, labels_of, pooled
from learn_jax.errors import InputError, brief, unknown
from learn_jax.schema import stored

#: An arm needs so many rows in a sample for its noise to be measured there.
MOST_ARMS, FEWEST_ROWS = 200, 10
_CONTROL = re.compile(r"control|none|placebo|baseline|holdout|usual care|no|no[ _-].*|false|0")


def is_control(label: str) -> bool:
    """Whether an arm's label says that it gets nothing."""
    return bool(_CONTROL.fullmatch(cells.key(label)))


@stored("arms", "levers texts numbers tried")
@dataclass(frozen=True)
class Arms:
    """Codes follow the arms' sizes, and never their names. The experiment's arms come first."""

    levers: list[str]  #: the columns
    texts: list[list[str]]  #: (arms, levers) as they were typed
    numbers: list[list[str]]  #: the same, as in `Labels`
    tried: int  #: how many the experiment has

    @property
    def values(self) -> list[Any]:
        """Each arm as users write it: text, a number, or a tuple of those."""
        levers = [
            [*map(pd.to_numeric, own)] if all(as_number(text) == text and len(text) < 16 for text in own) else own
            for own in zip(*self.texts, strict=True)
        ]
        arms = [tuple(np.asarray(each).item() for each in arm) for arm in zip(*levers, strict=True)]
        return arms if len(self.levers) > 1 else [arm[0] for arm in arms]

    @property
    def names(self) -> list[str]:
        return [", ".join(arm) for arm in self.texts]

    @property
    def control(self) -> int | None:
        """The arm whose name says that it gets nothing, if there is just one. "Control" goes first."""
        found = [code for code in range(self.tried) if all(map(is_control, self.texts[code]))]
        found = [code for code in found if "control" in map(cells.key, self.texts[code])] or found
        return found[0] if len(found) == 1 else None

    @property
    def listed(self) -> np.ndarray:
        """The experiment's codes in the order for a table: the control, and then by label."""
        values, control = self.values, self.control
        return np.array(sorted(range(self.tried), key=lambda code: (code != control, values[code])), float)

    def codes(self, columns: Sequence[pd.Series]) -> np.ndarray:
        """(n,): of the rows of the levers' `columns`; NaN for a gap, or for another arm."""
        known, given = [], []
        for lever, column in enumerate(columns):
            own = {texts[lever]: numbers[lever] for texts, numbers in zip(self.texts, self.numbers, strict=True)}
            labels = labels_of(column)
            given.append(np.append(labels.places_in([*own], [*own.values()]), -1)[labels.codes])
            known.append(pd.Index([*own]).get_indexer([texts[lever] for texts in self.texts]))
        found = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(given))
        return np.where(found < 0, np.nan, found)

    def asked(self, given: Any, name: str) -> np.ndarray:
        """(m,): the codes of one of the experiment's arms, or of a list of them, in the argument `name`."""
        columns = as_columns(given, self.levers, name)
        if (stray := ~((codes := self.codes(columns)) < self.tried)).any():
            arm = ", ".join(cells.label(column.iloc[stray.argmax()]) for column in columns)
            names = [self.names[int(code)] for code in self.listed]
            listed = [f"({each})" for each in names] if len(columns) > 1 else names
            raise unknown("arm", arm, listed, f" in {name}: the experiment did not try it")
        return codes


def as_columns(given: Any, levers: Sequence[str], name: str) -> list[pd.Series]:
    """One arm or many, as a column for each lever. With several levers, text such as "10,6" is one arm."""
    arms = np.atleast_1d(np.asarray(given, object)).tolist()
    if len(levers) > 1:
        arms = [arm.split(",") if isinstance(arm, str) and "," in arm else arm for arm in arms]
    table = np.asarray(arms, object)
    if (
        table.size == 0
        or table.ndim > 2
        or (table.shape[-1] != len(levers) and (table.ndim, len(levers)) != (1, 1))
    ):
        one = "a label" if len(levers) == 1 else f"a tuple with a value for each of {', '.join(levers)}"
        raise InputError(f"{name} must be an arm, which is {one}, or a list of arms, not {brief(given)}.")
    return [pd.Series(column, dtype=object) for column in table.reshape(-1, len(levers)).T]


def holds_labels(column: pd.Series) -> bool:
    """Whether most of its cells are words, other than yes and no."""
    if column.dtype.kind in "biufcMm" or cells.is_truth(column) or cells.value_labels(column):
        return False
    cells.refuse_dates(column, f"Column {column.name!r}", ", or list it under categorical")
    return cells.numeric_share(column) < 0.5


def fit_arms(levers: list[str], history: list[pd.Series], experiment: list[pd.Series]) -> Arms:
    """From each table's columns of the `levers`. An arm that only a few of the history's rows have is left out."""
    labels = [pooled(both, True) for both in zip(history, experiment, strict=True)]
    table = np.column_stack([each.codes for each in labels])
    rows = np.flatnonzero((table >= 0).all(axis=1))
    arms, first, arm = np.unique(table[rows], axis=0, return_index=True, return_inverse=True)
    tried = np.bincount(arm[rows >= len(history[0])], minlength=len(arms))
    held = np.bincount(arm, minlength=len(arms)) - tried
    order = [k for k in np.lexsort([first, -tried, -held, tried == 0]) if tried[k] or held[k] >= FEWEST_ROWS]
    if not 2 <= (count := int((tried > 0).sum())) <= len(order) <= MOST_ARMS:
        advice = "Pool the rare ones. If it is an amount, give one column of numbers, which is not categorical."
        raise InputError(
            f"The dose {' and '.join(map(repr, levers))} has {len(order) if count > 1 else count:,} arms, and "
            f"needs from 2 to {MOST_ARMS}. {advice if count > 1 else 'Name the column that was randomized.'}"
        )
    texts = [[each.texts[place] for each, place in zip(labels, arms[k], strict=True)] for k in order]
    numbers = [[each.numbers[place] for each, place in zip(labels, arms[k], strict=True)] for k in order]
    return Arms(levers, texts, numbers, count)
