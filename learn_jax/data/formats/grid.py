"""Find the header in rows of cells, as a text file or a spreadsheet has them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from learn_jax.data import cells
from learn_jax.data.numerals import GAPS, MARKS, as_text, parse
from learn_jax.errors import InputError, brief
from learn_jax.warnings import FileWarning, warn

HEAD = 50  # rows that are searched for the delimiter and the header
_COMPARED = 50  # columns that are searched for a row of units


def matches(row: Sequence[Any], wanted: frozenset[str]) -> int:
    """How many of the wanted names a row holds."""
    return len(wanted.intersection(map(cells.key, row))) if wanted else 0


def filled(row: Sequence[Any]) -> int:
    """How many cells hold something."""
    return sum(bool(str(cell).strip()) for cell in row)


def _joined(upper: Sequence[Any], lower: Sequence[Any], wanted: frozenset[str]) -> list[Any]:
    """The names of a header of two rows."""
    return [
        above
        if not cells.label(below) or (cells.key(above) in wanted and cells.key(below) not in wanted)
        else below
        for above, below in zip(upper, lower, strict=False)
    ]


def _kind(cell: Any) -> str:
    text = cells.key(cell)
    number = any(not parse(as_text([text]), mark)[1][0] for mark in MARKS)
    return "gap" if text in GAPS else "number" if number else "word"


def _over_numbers(row: Sequence[Any], below: Sequence[Sequence[Any]]) -> int:
    """How many words of the `row` stand over a column of numbers."""
    columns = zip(row[:_COMPARED], *below, strict=False)
    return sum(_kind(first) == "word" and {*map(_kind, own)} - {"gap"} == {"number"} for first, *own in columns)


def _holds_dashes(row: Sequence[Any], below: Sequence[Sequence[Any]]) -> bool:
    """Single signs may be labels, as of a blood group, so they count only over numbers."""
    text = "".join(str(cell).strip() for cell in row)
    if not re.fullmatch(r"[-–—=_:+|\s]+", text):
        return False
    return len(text) > filled(row) or _over_numbers(row, below) > 0


def _holds_units(row: Sequence[Any], below: Sequence[Sequence[Any]]) -> bool:
    """Whether the `row` has no number, two words over columns of numbers, and no label of the rows `below`."""
    if "number" in map(_kind, row[:_COMPARED]) or len(below) < 3 or _over_numbers(row, below) < 2:
        return False
    columns = zip(row[:_COMPARED], *below, strict=False)
    return not any(_kind(first) == "word" and cells.key(first) in map(cells.key, own) for first, *own in columns)


def rows_of_units(head: Sequence[Sequence[Any]], where: Path | str) -> int:
    """How many of the first rows under the names, `head`, hold dashes or units of measure: at most two."""
    for count, row in enumerate(head[:2]):
        if _holds_dashes(row, head[2:]):
            continue
        if not _holds_units(row, head[2:]):
            return count
        shown = brief(", ".join(cells.label(cell) for cell in row if cells.label(cell)))
        message = f"In {where}, the row {shown} under the header is skipped, as units of measure."
        warn([f"{message} If it is someone's row, empty the cells that lack a number."], FileWarning)
    return len(head[:2])


def find_header(
    head: Sequence[Sequence[Any]], wanted: frozenset[str], path: Path, tied: Sequence[int] = ()
) -> tuple[int, list[str]]:
    """As `_names`. Rows of dashes or of units under the names count to the header."""
    last, names = _names(head, wanted, path, tied)
    return last + rows_of_units(head[last + 1 :], path), names


def _names(
    head: Sequence[Sequence[Any]], wanted: frozenset[str], path: Path, tied: Sequence[int]
) -> tuple[int, list[str]]:
    """The place of the header's last row among the filled rows `head`, and the names.

    It is the first row with the most wanted names, and half full. It has a second row if that adds wanted names, or
    if merged cells have `tied` it to the next.
    """
    if not head:
        raise InputError(f"{path} is empty. It needs a header and a row for each unit.")
    counts, found = [filled(row) for row in head], [matches(row, wanted) for row in head]
    last = max(range(len(head)), key=lambda i: (found[i], 2 * counts[i] > max(counts)))
    names = head[last]
    for upper in range(max(last - 1, 0), min(last + 1, len(head) - 1)):
        both = _joined(head[upper], head[upper + 1], wanted)
        if (upper in tied or matches(both, wanted) > max(found)) and len(both) == len(names):
            return upper + 1, [*map(cells.label, both)]
    return last, [*map(cells.label, names)]


def named_width(names: list[str]) -> int:
    """The number of columns, without those at the end that have no name."""
    return max((index for index, name in enumerate(names) if name), default=0) + 1


def refuse_named_totals(row: Sequence[Any], path: Path) -> None:
    """Raise if the last `row` calls itself a total."""
    first = next((cell for cell in row if str(cell).strip()), "")
    if cells.key(first).rstrip(":") in ("total", "totals", "grand total", "sum"):
        raise InputError(f"{path} ends in a row of totals, {first!r}. Remove it: each row must be one unit.")
