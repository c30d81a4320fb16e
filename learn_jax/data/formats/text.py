"""CSV and its kin."""

import codecs
import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from learn_jax.data.formats.characters import utf8_source
from learn_jax.data.formats.columns import frame_of, settle, tidy
from learn_jax.data.formats.grid import HEAD, filled, find_header, matches, named_width, refuse_named_totals
from learn_jax.data.formats.lines import Body, Irregular, records, text_lines
from learn_jax.data.formats.request import File, Request
from learn_jax.data.numerals import Readings


def _find_body(file: File, request: Request, most_bytes: int, trusting: bool) -> Body:
    source = utf8_source(file.path, file.encoding, most_bytes, trusting)
    with source() as stream:
        marked = stream.read(3) == codecs.BOM_UTF8
        stream.seek(0)
        lines = list(itertools.islice(text_lines(stream), 8 * HEAD))

    def head(delimiter: str) -> list[tuple[int, list[str], list[str]]]:
        return list(itertools.islice((each for each in records(lines, delimiter) if filled(each[1])), HEAD))

    def evenness(delimiter: str) -> tuple[int, int, int]:
        rows = [row for _, row, _ in head(delimiter)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return max((matches(row, request.wanted) for row in rows), default=0), count, width

    delimiter = max(",;\t|", key=evenness)
    if len(request.wanted) == 1 and evenness(delimiter)[1] == 0:
        delimiter = "\t"
    found = head(delimiter)
    last, names = find_header([row for _, row, _ in found], request.wanted, file.path)
    count = found[last][0] + len(found[last][2]) - 1
    size = len(codecs.BOM_UTF8) * marked + len("".join(lines[:count]).encode())
    expected = file.path.stat().st_size * len(lines) // sum(map(len, lines)) * 11 // 10
    return Body(file.path, source, delimiter, names, count, size, expected, request.blank_rows)


def _frame(
    body: Body,
    batches: Callable[[list[int], dict[int, str]], Iterator[list[pa.Array]]],
    file: File,
    request: Request,
) -> pd.DataFrame:
    """Numbers are read batch by batch, and their text is let go. A column whose words come late is read again."""
    names = body.names[: named_width(body.names)]
    places = request.places(names)
    readings = {place: Readings(room=body.expected_rows) for place in places if request.interprets(names[place])}
    texts: dict[int, list[pa.Array]] = {place: [] for place in places}
    last, late, marks = list[Any](), set[int](), dict[int, str]()
    for index, batch in enumerate(batches(places, marks)):
        last = [column[-1].as_py() or "" for column in batch] if len(batch[0]) else last
        for place, column in zip(places, batch, strict=True):
            if place in readings:
                readings[place].add(column)
                if not readings[place].parts or readings[place].like_labels:
                    del readings[place]
                    late |= {place} if index else set()
                elif clue := readings[place].clue:
                    marks[place] = clue
            if place not in readings and place not in late:
                texts[place].append(column)
    for batch in batches(sorted(late), {}) if late else ():
        for place, column in zip(sorted(late), batch, strict=True):
            texts[place].append(column)
    refuse_named_totals(last[:1], file.path)
    decimal = settle(readings.values(), file, body.delimiter != ";")

    def column_at(place: int) -> pd.Series:
        if place in readings:
            return pd.Series(
                readings.pop(place).values(decimal, f"Column {names[place]!r} of {file.path}"), copy=False
            )
        text = pa.chunked_array(texts.pop(place), pa.string())
        if request.interprets(names[place]):
            return tidy(text)
        return pc.utf8_ltrim(text, " ").to_pandas()

    frame = frame_of([names[place] for place in places], [*map(column_at, places)], decimal)
    frame.attrs |= {} if len(places) == len(names) else {"header": names}
    return frame


def _read(body: Body, file: File, request: Request) -> pd.DataFrame:
    with contextlib.suppress(Irregular):
        return _frame(body, body.by_arrow, file, request)
    return _frame(body, body.by_line, file, request)


def read(file: File, request: Request, most_bytes: int) -> pd.DataFrame:
    """The table in a text file."""
    try:
        return _read(_find_body(file, request, most_bytes, True), file, request)
    except UnicodeDecodeError:
        return _read(_find_body(file, request, most_bytes, False), file, request)
