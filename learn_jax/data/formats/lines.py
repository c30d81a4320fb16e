"""The body of a delimited file, as batches of text columns: by Arrow where it is regular, else line by line."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from learn_jax.data.formats.characters import BLOCK
from learn_jax.data.formats.grid import filled, named_width
from learn_jax.data.numerals import USUAL_GAPS, as_text
from learn_jax.errors import InputError
from learn_jax.threads import ahead

_BATCH_CELLS = 2**20


class Irregular(Exception):
    """The file needs `Body.by_line`."""


def records(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each record's first line number, its cells, and its lines."""
    raw: list[str] = []

    def kept() -> Iterator[str]:
        for line in lines:
            raw.append(line)
            yield line.rstrip("\x1a")

    csv.field_size_limit(max(csv.field_size_limit(), 2**30))
    for row in csv.reader(kept(), delimiter=delimiter, skipinitialspace=True):
        yield first, row, raw.copy()
        first += len(raw)
        raw.clear()


def text_lines(stream: BinaryIO) -> io.TextIOWrapper:
    """The lines of a UTF-8 stream, with their ends."""
    return io.TextIOWrapper(stream, "utf-8-sig", newline="")


class Body(NamedTuple):
    """What follows the header."""

    path: Path
    source: Callable[[], BinaryIO]
    delimiter: str
    names: list[str]
    header_lines: int
    header_bytes: int
    expected_rows: int  #: a guess
    blank_rows: bool  #: whether a row of empty cells counts

    def by_arrow(self, places: list[int], marks: dict[int, str]) -> Iterator[list[pa.Array]]:
        """The columns at `places`, block by block. Raises `Irregular` unless each line is one full row.

        Those that the first block leaves in `marks`, with their decimal mark, come as floats where they can.
        """
        if len(self.names) == 1:
            raise Irregular
        blank = re.compile(
            rb'(?m)^[ \t"%b]*\r?\n' % (b"" if self.blank_rows else re.escape(self.delimiter.encode()))
        )
        typed = [True]

        def parse(block: bytes, marks: dict[int, str]) -> list[pa.Array]:
            block = block if block.endswith(b"\n") else block.rstrip(b"\x1a") + b"\n"
            try:
                return self._parsed(block, places, marks if all(typed) else {}, not self.blank_rows)
            except Irregular:
                full = blank.sub(b"", block)
                typed.append(len(full) < len(block))
                return self._parsed(full, places, {}, False) if full else []

        def blocks(stream: BinaryIO, size: int) -> Iterator[bytes]:
            while block := stream.read(max(size, 2048 * len(self.names))) + stream.readline():
                yield block

        with self.source() as stream:
            stream.seek(self.header_bytes)
            # A small first block shows which columns are numbers.
            yield from filter(None, (parse(block, {}) for block in itertools.islice(blocks(stream, 0), 1)))
            known = dict(marks)
            yield from filter(None, ahead(lambda block: parse(block, known), blocks(stream, BLOCK)))

    def _parsed(
        self, block: bytes, places: list[int], marks: dict[int, str], suspect_blanks: bool
    ) -> list[pa.Array]:
        names, mark = [str(place) for place in range(len(self.names))], next(iter(marks.values()), ".")
        types = {names[place]: pa.float64() if marks.get(place) == mark else pa.string() for place in places}
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=[*types],
                    null_values=USUAL_GAPS,
                    decimal_point=mark,
                ),
            )
        except pa.ArrowInvalid as error:
            block.decode()  # Another encoding needs another start, and not the slow way.
            raise Irregular from error
        if b'"' in block:
            last = block[block.rfind(b"\n", 0, -1) + 1 :]
            spaced = f'{self.delimiter} "'.encode() in block or b'\n "' in block
            if len(table) != block.count(b"\n") or spaced or last.count(b'"') % 2:
                raise Irregular
        columns, empty = [column.combine_chunks() for column in table.columns], None
        for column in columns if suspect_blanks else ():
            own = column.is_null() if column.type != pa.string() else pc.equal(pc.ascii_trim_whitespace(column), "")
            if not pc.any(empty := own if empty is None else pc.and_(empty, own)).as_py():
                return columns
        if suspect_blanks:
            raise Irregular
        return columns

    def _check_quotes(self, line: int, lines: list[str]) -> None:
        """A cell of several lines must end where its quotes do, and must not swallow what look like rows."""
        mark = re.escape(self.delimiter)
        cell = rf'(?: *+"(?:[^"]|"")*+" *+|(?! *")[^{mark}\r\n]*+)'
        rows = len(self.names) > 2 and all(each.count(self.delimiter) >= len(self.names) - 1 for each in lines)
        if (rows and len(lines) > 1) or not re.fullmatch(rf"{cell}(?:{mark}{cell})*+[\r\n\x1a]*", "".join(lines)):
            raise InputError(f"{self.path}, line {line}: a quotation mark is never closed. Close or remove it.")

    def _rows(self) -> Iterator[list[str]]:
        width = named_width(self.names)
        with self.source() as stream:
            body = itertools.islice(text_lines(stream), self.header_lines, None)
            for line, row, lines in records(body, self.delimiter, self.header_lines + 1):
                if len(lines) > 1 or (row and row[-1].endswith(("\n", "\r"))):
                    self._check_quotes(line, lines)
                if not "".join(row).strip():
                    if self.blank_rows and (len(row) >= width or width == 1):
                        yield [""] * width
                elif len(row) < width or filled(row[len(self.names) :]):
                    raise InputError(
                        f"{self.path}, line {line}: {len(row)} cells, where the header has {len(self.names)}. "
                        "Complete or remove the line, and put quotes around cells that contain the delimiter."
                    )
                else:
                    yield row

    def by_line(self, places: list[int], marks: dict[int, str]) -> Iterator[list[pa.Array]]:
        """As `by_arrow`, for any file, and all as text. A line that is no row is refused by its number."""
        rows = self._rows()
        while batch := list(itertools.islice(rows, 1 + _BATCH_CELLS // len(self.names))):
            yield [as_text([row[place] for row in batch]) for place in places]
