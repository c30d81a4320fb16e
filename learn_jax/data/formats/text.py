"""CSV and its kin."""

import itertools
from collections import Counter

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from learn_jax.data.formats.characters import open_text
from learn_jax.data.formats.columns import frame_of, settle, tidy
from learn_jax.data.formats.grid import HEAD, filled, find_header, matches, named_width, refuse_named_totals
from learn_jax.data.formats.lines import Body, records
from learn_jax.data.formats.request import File, Request
from learn_jax.data.numerals import Readings
from learn_jax.threads import in_threads


def _head(lines: list[str], delimiter: str) -> list[tuple[list[str], int]]:
    """The first rows that hold something, each with the number of its last line."""
    count = 0
    rows = [(row, count := count + len(raw)) for row, raw in records(lines, delimiter)]
    return [(row, end) for row, end in rows if filled(row)][:HEAD]


def _delimiter(lines: list[str], wanted: frozenset[str]) -> str:
    """The one that shows the `wanted` names. `csv.Sniffer` knows no names, and gives up on a title of two lines."""

    def merit(delimiter: str) -> tuple[int, int, int]:
        rows = [row for row, _ in _head(lines, delimiter)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return max((matches(row, wanted) for row in rows), default=0), count, width

    best = max(",;\t|", key=merit)
    # In a file of one column, a comma further down is a decimal mark.
    return "\t" if len(wanted) == 1 and merit(best)[1] == 0 else best


def _frame(table: pa.Table, body: Body, file: File, request: Request) -> pd.DataFrame:
    names = [body.names[place] for place in body.places]
    used = [index for index, name in enumerate(names) if request.interprets(name)]
    readings = in_threads(lambda index: Readings(table[index].combine_chunks()), used)
    numbers = {index: own for index, own in zip(used, readings, strict=True) if own.parts and not own.like_labels}
    decimal = settle(numbers.values(), file, body.delimiter != ";")

    def column(index: int, name: str) -> pd.Series:
        if index in numbers:
            return pd.Series(numbers[index].values(decimal, f"Column {name!r} of {file.path}"), copy=False)
        text = table[index].combine_chunks()
        return tidy(text) if request.interprets(name) else pc.utf8_ltrim(text, " ").to_pandas()

    return frame_of(names, [column(index, name) for index, name in enumerate(names)], decimal)


def read(file: File, request: Request, most_bytes: int) -> pd.DataFrame:
    """The table in a text file."""
    with open_text(file.path, file.encoding, most_bytes) as stream:
        lines = list(itertools.islice(stream, 8 * HEAD))
        head = _head(lines, delimiter := _delimiter(lines, request.wanted))
        last, names = find_header([row for row, _ in head], request.wanted, file.path)
        named, end = names[: named_width(names)], head[last][1]
        body = Body(file.path, delimiter, names, request.places(named), request.blank_rows)
        table = body.table(itertools.chain(lines[end:], stream), end + 1)
    refuse_named_totals(table[0][-1:].to_pylist(), file.path)
    frame = _frame(table, body, file, request)
    frame.attrs |= {"header": named} if len(named) > frame.shape[1] else {}
    return frame
