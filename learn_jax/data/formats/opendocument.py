"""What calamine misses in an .ods sheet: merged cells, and errors that were saved with a value of 0."""

import itertools
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

Cell = tuple[int, int]  #: row and column, from 0

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ERROR = re.compile(r"#\S+[!?]|#N/A|Err:\d+")


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def mend(rows: list[list[Any]], path: Path, sheet: str) -> list[tuple[Cell, Cell]]:
    """Put each error's text into the `rows`, and return the first and the last cell of each merged range."""
    content, merged, row = zipfile.Path(path, "content.xml").read_bytes(), list[tuple[Cell, Cell]](), 0
    if not re.search(rb"-spanned|>#|>Err:", content):
        return merged
    tables = ElementTree.fromstring(content).iter(f"{_TABLE}table")
    for line in next(each for each in tables if each.get(f"{_TABLE}name") == sheet).iter(f"{_TABLE}table-row"):
        column, own_rows = 0, range(row, row := row + _count(line, "rows-repeated"))
        for cell in line:
            columns = range(column, column := column + _count(cell, "columns-repeated"))
            down, across = _count(cell, "rows-spanned") - 1, _count(cell, "columns-spanned") - 1
            if down or across:
                merged += [((r, c), (r + down, c + across)) for r in own_rows for c in columns]
            if _ERROR.fullmatch(shown := cell.findtext("{*}p", "")):
                for r, c in itertools.product(own_rows, columns):
                    rows[r][c] = shown
    return merged
