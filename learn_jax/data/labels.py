"""Categories and clusters: labels stay as they were typed, and are matched across tables and formats."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.numerals import GAPS

_NUMBER = re.compile(r"\+?(-?)0*([0-9]+)(?:[.,]([0-9]*?)0*)?")


def as_number(key: str) -> str:
    """One spelling for each number, with every digit kept; "" for a word.

    >>> as_number("02134"), as_number("1,50"), as_number("7.0"), as_number("oslo")
    ('2134', '1.5', '7', '')
    """
    found = _NUMBER.fullmatch(key)
    return f"{found[1]}{found[2]}.{found[3] or ''}".rstrip(".") if found else ""


class Labels(NamedTuple):
    """A column's distinct labels."""

    codes: np.ndarray  #: each cell's place among them, or −1 if it is empty
    texts: list[str]
    numbers: list[str]  #: `as_number` of each, or of the number that it is a value label for

    @property
    def keys(self) -> list[str]:
        """The form in which they are compared."""
        return [cells.key(text) for text in self.texts]

    def without_gaps(self, declared: bool) -> "Labels":
        """Without words for a gap. Among other words, in a column `declared` to hold labels, NA is a label."""
        keys = self.keys
        worded = declared and any(key not in GAPS and not as_number(key) for key in keys)
        kept = np.flatnonzero([key not in GAPS or (worded and key == "na") for key in keys])
        place = np.full(len(keys) + 1, -1)
        place[kept] = np.arange(len(kept))
        return Labels(place[self.codes], [self.texts[i] for i in kept], [self.numbers[i] for i in kept])

    def places_in(self, texts: Sequence[str], numbers: Sequence[str]) -> np.ndarray:
        """Each label's place among others, or −1. A number that finds no twin finds the label for that number."""
        keys, others = self.keys, [cells.key(text) for text in texts]
        places = pd.Index(others, dtype=object).get_indexer(keys)
        if (places >= 0).all():
            return places
        counts, taken = Counter(numbers), set(places.tolist())
        free = {n: i for i, n in enumerate(numbers) if n and counts[n] == 1 and i not in taken}
        for index in np.flatnonzero(places < 0):
            place = free.get(self.numbers[index])
            if place is not None and (as_number(keys[index]) or as_number(others[place])):
                places[index] = place
        return places


def labels_of(column: pd.Series) -> Labels:
    """Cells that differ only in spaces or letter case are one label."""
    (codes, values), named = pd.factorize(column), cells.value_labels(column)
    names = {number: name for name, number in named.items()}
    values = [names.get(value, value) for value in values.tolist()]
    merged, keys = pd.factorize(np.array([cells.key(value) for value in values], object))
    first = [values[index] for index in np.unique(merged, return_index=True)[1]]
    numbers = [as_number(cells.key(named[v]) if v in named else k) for v, k in zip(first, keys, strict=True)]
    return Labels(np.append(merged, -1)[codes], [*map(cells.label, first)], numbers)


def pooled(columns: Sequence[pd.Series], declared: bool) -> Labels:
    """The labels of several tables' columns, end to end, without gaps."""
    result = labels_of(columns[0])
    for own in map(labels_of, columns[1:]):
        places = own.places_in(result.texts, result.numbers)
        new = np.flatnonzero(places < 0)
        places[new] = len(result.texts) + np.arange(len(new))
        result = Labels(
            np.r_[result.codes, np.append(places, -1)[own.codes]],
            result.texts + [own.texts[index] for index in new],
            result.numbers + [own.numbers[index] for index in new],
        )
    return result.without_gaps(declared)
