"""The order in time of a long table's periods."""

import itertools
import re
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.labels import Labels
from learn_jax.errors import InputError


def _by_numbers(periods: Labels) -> np.ndarray | None:
    """If the labels are numbers, or differ in one number alone, or in a date that starts with its year."""
    if all(periods.numbers):
        return np.argsort(np.array(periods.numbers, float), kind="stable")
    # A minus sign follows no letter or digit, as in "day -7".
    number = r"(?:(?<![^\s(])-)?\d+"
    if len({re.sub(number, "0", key) for key in periods.keys}) > 1:
        return None
    numbers = np.array([[*map(float, re.findall(number, key))] for key in periods.keys])
    dated = all(re.fullmatch(r"\D*\d{4}\D.*", key) for key in periods.keys)
    return np.lexsort(numbers.T[::-1]) if dated or (np.ptp(numbers, axis=0) > 0).sum() == 1 else None


def _by_sequences(periods: Labels, units: list[np.ndarray]) -> np.ndarray | None:
    """The one order in which every unit's rows come, if there is just one, and sorting by name did not make it."""
    count, pairs = len(periods.keys), set[tuple[int, int]]()
    for unit, codes in zip(units, np.split(periods.codes, [len(units[0])]), strict=False):
        rows = np.argsort(unit, kind="stable")
        follows = (np.diff(unit[rows]) == 0) & (np.diff(codes[rows]) != 0)
        pairs |= {*map(tuple, np.unique(np.c_[codes[rows][:-1], codes[rows][1:]][follows], axis=0).tolist())}
    sorter = TopologicalSorter({code: [a for a, b in pairs if b == code] for code in range(count)})
    try:
        order = [*sorter.static_order()]
    except CycleError:
        return None
    names = [periods.keys[code] for code in order]
    # Labels such as "wave a" and "wave b" are meant to be sorted.
    by_name = count > 2 and names == sorted(names) and len({name[:-1] for name in names}) > 1
    return np.array(order) if pairs >= {*itertools.pairwise(order)} and not by_name else None


def in_time(column: pd.Series, periods: Labels, units: list[np.ndarray]) -> np.ndarray:
    """The periods' places in time order. `column` is the first table's, and `units` has each table's codes."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered and not all(periods.numbers):
        return np.argsort(pd.Index([*map(cells.key, column.cat.categories)]).get_indexer(periods.keys))
    if len(periods.keys) == 1:
        return np.zeros(1, int)
    if (order := _by_numbers(periods)) is None and (order := _by_sequences(periods, units)) is None:
        raise InputError(
            f"Neither the labels nor the rows settle the order in time of column {column.name!r}, which has "
            f"{', '.join(map(repr, periods.texts[:5]))}. Give the periods as numbers or ISO dates, such as months "
            "since the dose, or as an ordered pandas Categorical."
        )
    return order
