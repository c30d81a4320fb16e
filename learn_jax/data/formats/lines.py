"""The rows of a delimited file, as columns of text."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.csv

from learn_jax.data.formats.grid import filled, named_width
from learn_jax.errors import InputError

BLOCK = 2**19  # cells


def records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[list[str], list[str]]]:
    """Each record's cells, and its lines."""
    raw: list[str] = []

    def kept() -> Iterator[str]:
        for line in lines:
            raw.append(line)
            yield line.strip("\ufeff\x1a")  # The marks of a file's start and, in DOS, of its end.

    csv.field_size_limit(max(csv.field_size_limit(), 2**30))
    for row in csv.reader(kept(), delimiter=delimiter, skipinitialspace=True):
        yield row, raw.copy()
        raw.clear()


class Body(NamedTuple):
    """What follows the header."""

    path: Path
    delimiter: str
    names: list[str]
    places: list[int]  #: of the columns that are read
    blank_rows: bool  #: whether a row of empty cells counts

    def table(self, lines: Iterator[str], number: int) -> pa.Table:
        """Of the `lines`, the first of which has this `number` in the file."""
        schema = pa.schema({str(place): pa.string() for place in self.places})
        tables = [schema.empty_table()]
        while block := list(itertools.islice(lines, max(256, BLOCK // len(self.names)))):
            if (table := self._plain(block, schema)) is not None:
                number += len(block)
            else:
                rows, number = self._checked(itertools.chain(block, lines), number, number + len(block))
                table = pa.table([[row[place] for row in rows] for place in self.places], schema=schema)
            tables.append(table)
        return pa.concat_tables(tables)

    def _plain(self, block: list[str], schema: pa.Schema) -> pa.Table | None:
        """The block, if each line is one full row. Arrow reads those several times as fast as `csv` does."""
        text, blank = "".join(block), f' \t\r\n"{self.delimiter}'
        # Arrow would keep the quotes of a cell that starts with a space, and close those that a block leaves open.
        spaced = '"' in text and any(f'{start} "' in f"\n{text}" for start in (self.delimiter, "\n", " "))
        if spaced or block[-1].count('"') % 2 or "\x1a" in text or not all(line.lstrip(blank) for line in block):
            return None
        content, names = text.encode(), [*map(str, range(len(self.names)))]
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=self.delimiter, invalid_row_handler=lambda _: "skip"),
            pyarrow.csv.ConvertOptions(column_types=schema, include_columns=schema.names),
        )
        return table if len(table) == len(block) else None

    def _checked(self, lines: Iterator[str], number: int, end: int) -> tuple[list[list[str]], int]:
        """The rows that start from line `number` up to `end`, and the number of the next line."""
        rows, width = [], named_width(self.names)
        for row, raw in records(lines, self.delimiter):
            if len(raw) > 1 or (row and row[-1].endswith(("\n", "\r"))):
                self._check_quotes(number, raw)
            if not "".join(row).strip():
                rows += [[""] * width] if self.blank_rows and (len(row) >= width or width == 1) else []
            elif len(row) < width or filled(row[len(self.names) :]):
                raise InputError(
                    f"{self.path}, line {number}: {len(row)} cells, where the header has {len(self.names)}. "
                    "Complete or remove the line, and put quotes around cells that contain the delimiter."
                )
            else:
                rows.append(row)
            if (number := number + len(raw)) >= end:
                break
        return rows, number

    def _check_quotes(self, line: int, lines: list[str]) -> None:
        """A cell of several lines must end where its quotes do, and must not swallow what look like rows."""
        mark = re.escape(self.delimiter)
        cell = rf'(?: *+"(?:[^"]|"")*+" *+|(?! *")[^{mark}\r\n]*+)'
        rows = len(self.names) > 2 and all(each.count(self.delimiter) >= len(self.names) - 1 for each in lines)
        if (rows and len(lines) > 1) or not re.fullmatch(rf"{cell}(?:{mark}{cell})*+[\r\n\x1a]*", "".join(lines)):
            raise InputError(f"{self.path}, line {line}: a quotation mark is never closed. Close or remove it.")
