"""Read a table from a file, however it was saved."""

import codecs
import csv
import gzip
import io
import itertools
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.grid import HEAD, from_rows, matches, with_numbers
from learn_jax.errors import DataWarning, InputError, unknown
from learn_jax.storage import PathLike

MOST_BYTES = 4 * 2**30
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def as_frame(table: Any, name: str, columns: Sequence[str]) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table, a path, a mapping of columns, or one row."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, str | Path):
        return read_table(table, columns=columns)
    if isinstance(table, pd.Series | Mapping):
        one_row = all(np.ndim(value) == 0 for _, value in table.items())
        return pd.DataFrame([dict(table)] if one_row else table)
    table = table.collect() if hasattr(table, "collect") else table
    if hasattr(table, "to_pandas"):
        return pd.DataFrame(table.to_pandas())
    raise InputError(f"The {name} must be a pandas or Polars data frame, or a path, not {type(table).__name__}.")


def read_table(
    path: PathLike,
    *,
    columns: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Parquet, Excel or Stata.

    Args:
        path: the file. Text may be gzipped.
        columns: the columns that will be used. They help to find the header, and others are left as text.
        decimal: "." or ",", for numbers such as 1,234 that the file does not settle.
        encoding: the code page of a text file that is not Unicode.
        sheet: the Excel sheet, if several hold the columns.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not path.is_file():
        raise InputError(f"There is no file at {path}. Check the path.")
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path} is larger than {MOST_BYTES // 2**30} GiB. Keep fewer rows or columns.")
    wanted = {cells.key(name) for name in columns}
    suffix = path.suffix.lower()
    try:
        if suffix in (".parquet", ".pq"):
            return pd.read_parquet(path)
        if suffix == ".dta":
            return _read_stata(path)
        if suffix in (".xlsx", ".xlsm", ".xls"):
            frame, semicolons = from_rows(enumerate(_sheet_rows(path, sheet, wanted), 1), wanted, path), False
        else:
            frame, semicolons = _read_text(path, encoding, wanted)
    except InputError:
        raise
    except Exception as error:  # Each format's library fails on a damaged file in ways of its own.
        raise InputError(f"Cannot read {path}: {error}. Save it again, as CSV if need be.") from error
    return with_numbers(frame, wanted, decimal, semicolons, path)


def _read_stata(path: Path) -> pd.DataFrame:
    """Value labels make a category, unless they name only a few codes of a column of numbers."""
    frame = pd.read_stata(path)
    for name in frame.select_dtypes("category"):
        if frame[name].cat.categories.inferred_type != "string":
            frame[name] = frame[name].astype(object)
    return frame


def _sheet_rows(path: Path, sheet: str | None, wanted: set[str]) -> list[list[Any]]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > MOST_BYTES:
                raise InputError(f"{path} unpacks to more than {MOST_BYTES // 2**30} GiB. Save it as Parquet.")
    book = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    sheets = {name: frame.fillna("").to_numpy().tolist() for name, frame in book.items() if not frame.empty}
    if sheet is not None:
        if sheet not in sheets:
            raise unknown("sheet", sheet, sheets, f" in {path}")
        return sheets[sheet]
    scores = {name: max(matches(row, wanted) for row in rows[:HEAD]) for name, rows in sheets.items()}
    best = [name for name in sheets if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{path} has several sheets that could be the table: {', '.join(best)}. "
            "Choose one, with --sheet or read_table(path, sheet=...)."
        )
    return sheets[best[0]] if best else []


def _decode(content: bytes, encoding: str | None, path: Path) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if marked or encoding:
        return content.decode(marked or str(encoding))
    head = content[:4000]
    if head.count(0) > len(head) // 4:
        return content.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    if 0 in head:
        raise InputError(f"{path} is not a text table. Name it .xlsx, .parquet or .dta if it is one of those.")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        pass
    lenient = content.decode("utf-8", errors="replace")
    broken = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", errors="ignore")) > 5 * broken:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(
            f"{path} is UTF-8, but line {line} has a byte that is not. Correct it, or give --encoding."
        )
    foreign = list(itertools.islice((line for line in io.BytesIO(content) if not line.isascii()), 500))
    # Western text has accents here and there. The detector is sure only of scripts that are all high bytes.
    high = np.frombuffer(b"".join(foreign), np.uint8) > 127
    western = (high[2:] & high[1:-1] & high[:-2]).sum() < 0.1 * high.sum()
    match = None if western else charset_normalizer.from_bytes(b"".join(foreign)).best()
    guess = match.encoding if match else "cp1252"
    warnings.warn(
        f"{path} is not Unicode, and was read as {guess}. If names look wrong, give --encoding or encoding=.",
        DataWarning,
        stacklevel=2,
    )
    return content.decode(guess, errors="backslashreplace")


def _read_text(path: Path, encoding: str | None, wanted: set[str]) -> tuple[pd.DataFrame, bool]:
    with gzip.open(path) if path.suffix.lower() == ".gz" else open(path, "rb") as file:
        content = file.read(MOST_BYTES + 1) if path.suffix.lower() == ".gz" else file.read()
    if len(content) > MOST_BYTES:
        raise InputError(f"{path} unpacks to more than {MOST_BYTES // 2**30} GiB. Save it as Parquet.")
    text = _decode(content, encoding, path).rstrip("\x1a")

    def rows(source: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(source, newline=""), delimiter=delimiter, skipinitialspace=True)
        line = 1
        for row in reader:
            if strict and reader.line_num - line > 20:
                raise InputError(f"{path}, line {line}: a quotation mark is never closed. Close or remove it.")
            yield line, row
            line = reader.line_num + 1

    def evenness(delimiter: str) -> tuple[int, int, int]:
        head = [row for _, row in itertools.islice(rows(text[:130_000], delimiter, False), HEAD)]
        widths = Counter(len(row) for row in head if len(row) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return max((matches(row, wanted) for row in head), default=0), count, width

    delimiter = max(",;\t|", key=evenness)
    if len(wanted) == 1 and evenness(delimiter)[1] == 0:
        delimiter = "\t"
    return from_rows(rows(text, delimiter, True), wanted, path), delimiter == ";"
