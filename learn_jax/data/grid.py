"""Find the table in rows of cells, as a text file or a spreadsheet has them."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from learn_jax.data import cells
from learn_jax.errors import InputError

HEAD = 50  # rows that are searched for the delimiter and the header


def matches(row: Sequence[Any], wanted: set[str]) -> int:
    """How many of the wanted names a row holds."""
    return len(wanted.intersection(map(cells.key, row)))


def _filled(row: Sequence[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def from_rows(numbered: Iterable[tuple[int, list[Any]]], wanted: set[str], path: Path) -> pd.DataFrame:
    """Skip titles and empty rows. The header is the first row with the most wanted names, and half full."""
    rows = ((line, row) for line, row in numbered if any(str(cell).strip() for cell in row))
    head = list(itertools.islice(rows, HEAD))
    if not head:
        raise InputError(f"{path} is empty. It needs a header and a row for each unit.")
    fullest = max(_filled(row) for _, row in head)
    start = max(
        range(len(head)),
        key=lambda i: (matches(head[i][1], wanted), 2 * _filled(head[i][1]) > fullest),
    )
    names = [cells.label(name) for name in head[start][1]]
    width = max(index for index, name in enumerate(names) if name) + 1
    body = []
    for line, row in itertools.chain(head[start + 1 :], rows):
        if len(row) < width or _filled(row[len(names) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells, where the header has {len(names)}. "
                "Complete or remove the line, and put quotes around cells that contain the delimiter."
            )
        body.append(row[:width])
    if body and cells.key(body[-1][0]).rstrip(":") in ("total", "totals", "grand total", "sum"):
        raise InputError(f"{path} ends in a row of totals, {body[-1][0]!r}. Remove it: each row must be one unit.")
    return pd.DataFrame(body, columns=names[:width], dtype=object)


def _plain_decimals(column: pd.Series) -> np.ndarray | None:
    """The quick way for the usual column: plain numbers, one of which shows that the point is a decimal mark."""
    try:
        values = pa.array(column.mask(column == ""), pa.string(), from_pandas=True).cast(pa.float64())
    except pa.ArrowException:
        return None
    shown = column[:1000].str.contains(r"\.(?:\d\d?|\d{4,})$").any()
    return values.to_numpy(zero_copy_only=False) if shown else None


def with_numbers(
    frame: pd.DataFrame, wanted: set[str], decimal: str | None, semicolons: bool, path: Path
) -> pd.DataFrame:
    """Turn columns of numbers into floats. A column that can be read one way only settles the others."""
    plain = [_plain_decimals(column) for _, column in frame.items()]
    # A column that is already read stands in as one cell that needs a decimal point.
    texts = (
        c if values is None else pd.Series(["0.5"]) for (_, c), values in zip(frame.items(), plain, strict=True)
    )
    parsed = [(codes, keys, cells.readings(keys)) for codes, keys in map(cells.distinct_keys, texts)]
    settled = {next(iter(found)) for _, _, found in parsed if len(found) == 1}
    decimal = decimal or (settled.pop() if len(settled) == 1 else None)
    columns = []
    for (name, column), values, (codes, keys, found) in zip(frame.items(), plain, parsed, strict=True):
        if wanted and cells.key(name) not in wanted:
            columns.append(column)
        elif values is not None:
            columns.append(pd.Series(values, name=name))
        elif found:
            # A spreadsheet's own numbers need no decimal mark.
            mark = "." if pd.api.types.infer_dtype(column[codes >= 0]) not in ("string", "mixed") else decimal
            values = cells.choose_reading(found, keys, mark, f"Column {name!r} of {path}", not semicolons)
            columns.append(pd.Series(np.append(values, np.nan)[codes], name=name))
        else:
            columns.append(column.mask(codes < 0).map(cells.label, na_action="ignore"))
    return pd.concat(columns, axis=1)
