"""Write tables in which text stays text."""

import gzip
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from learn_jax.errors import InputError
from learn_jax.storage import PathLike, write_atomically

_EXCEL_ROWS, _EXCEL_DIGITS = 1_048_575, 15
_NOT_WRITTEN = (".xls", ".xlsm", ".xlsb", ".ods", ".dta", ".sav", ".zsav", ".por", ".xpt", ".sas7bdat", ".json")


def _as_text(value: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first. A number is safe."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula and not re.fullmatch(r"-[0-9]+([.,][0-9]+)?", value) else value


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write `frame` atomically, in UTF-8 and without its index; with tabs or gzipped if the name says so."""
    safe, name = frame.copy(deep=False), Path(path).name.lower()
    for column in frame.columns[~frame.dtypes.map(pd.api.types.is_numeric_dtype).astype(bool)]:
        safe[column] = pd.Series([*map(_as_text, frame[column])], frame.index, object)
    delimiter = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
    text = safe.rename(columns=_as_text).to_csv(index=False, sep=delimiter, lineterminator="\r\n")
    write_atomically(path, gzip.compress(text.encode(), 6) if name.endswith(".gz") else text)


def _workbook(frame: pd.DataFrame) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("Sheet1")

    def cell(value: Any) -> Any:
        if (isinstance(value, int) and abs(value) >= 10**_EXCEL_DIGITS) or getattr(value, "tzinfo", None):
            value = str(value)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        result = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        result.data_type = "s"
        return result

    for row in (frame.columns, *zip(*(column.tolist() for _, column in frame.items()), strict=True)):
        sheet.append([*map(cell, row)])
    book.save(file)
    return file.getvalue()


def check_format(path: Path, rows: int) -> None:
    """Refuse a name whose format is not written, or cannot hold so many rows."""
    if path.suffix.lower() in _NOT_WRITTEN:
        raise InputError(
            f"Files of the kind {path.suffix} are not written. End the name in .csv, .parquet or .xlsx."
        )
    if path.suffix.lower() == ".xlsx" and rows > _EXCEL_ROWS:
        raise InputError(f"An Excel sheet cannot hold {rows:,} rows. End the name in .csv or .parquet.")


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write the format that the name says: Parquet, Excel, or else CSV."""
    check_format(path, len(frame))
    if path.suffix.lower() in (".parquet", ".pq"):
        mixed = [name for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("mixed")]
        write_atomically(path, frame.astype(dict.fromkeys(mixed, "string")).to_parquet(index=False))
    elif path.suffix.lower() == ".xlsx":
        write_atomically(path, _workbook(frame))
    else:
        write_csv(frame, path)
