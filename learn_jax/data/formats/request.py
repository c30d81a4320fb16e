"""A file with the options that settle what it leaves open, and what is wanted from it."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from learn_jax.data.cells import key


class File(NamedTuple):
    """As the arguments of `read_table`."""

    path: Path
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class Request(NamedTuple):
    """Columns by their keys. A column's role decides how it is read."""

    wanted: frozenset[str] = frozenset()  #: none stands for all
    labels: frozenset[str] = frozenset()  #: those of the wanted that stay as they were typed
    others: bool = False  #: whether columns that are not wanted come too, as they were typed
    blank_rows: bool = False  #: whether a row of empty cells is a unit
    taken_sheet: str | None = None  #: the sheet that holds the other sample
    optional: frozenset[str] = frozenset()  #: those of the wanted that the table may lack
    also: frozenset[str] = frozenset()  #: further ones that come as they were typed, and help to find nothing

    def reads(self, name: Any) -> bool:
        """Whether the column comes at all."""
        return self.others or not self.wanted or key(name) in self.wanted or key(name) in self.also

    def interprets(self, name: Any) -> bool:
        """Whether the column may be taken for numbers."""
        return (not self.wanted or key(name) in self.wanted) and key(name) not in self.labels

    def places(self, names: list[Any]) -> list[int]:
        """Of the columns that come. At least one does, so that the rows are counted."""
        return [place for place, name in enumerate(names) if self.reads(name)] or [0]


def request_for(names: Iterable[Any], labels: Iterable[Any] = (), **options: Any) -> Request:
    """For columns by their names."""
    return Request(frozenset(map(key, names)), frozenset(map(key, labels)), **options)
