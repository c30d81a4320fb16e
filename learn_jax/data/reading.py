"""Read a table from a file, however it was saved."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from learn_jax.data.formats import excel, text, typed
from learn_jax.data.formats.request import File, Request, request_for
from learn_jax.data.totals import refuse_totals
from learn_jax.errors import InputError, brief
from learn_jax.storage import PathLike

MOST_BYTES = 4 * 2**30
_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PARQUET = (".parquet", ".pq", ".parq", ".parquet.gzip", ".parquet.gz", ".parquet.snappy")


def as_file(table: Any) -> File | None:
    """The file that `table` names, if it is a path."""
    return table if isinstance(table, File) else File(Path(table)) if isinstance(table, str | os.PathLike) else None


def as_frame(table: Any, name: str, request: Request) -> pd.DataFrame:
    """A pandas frame from any table or Arrow stream, a path, a mapping of columns, or one row."""
    if file := as_file(table):
        return read_file(file, request)
    frame = _as_pandas(table, name)
    # A frame of units to ask about gets an answer for each of its rows.
    return frame if request.blank_rows else typed.without_units(frame, f"the {name}", request)


def _as_pandas(table: Any, name: str) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series | Mapping):
        one_row = all(np.ndim(value) == 0 for _, value in table.items())
        try:
            return pd.DataFrame([dict(table)] if one_row else table)
        except ValueError as error:
            raise InputError(f"The columns of the {name} must be flat, and equally long.") from error
    table = table.collect() if hasattr(table, "collect") else table
    if hasattr(table, "to_pandas"):
        return pd.DataFrame(table.to_pandas())
    if hasattr(table, "__arrow_c_stream__"):
        return typed.frame_of(pa.table(table))
    if isinstance(table, np.ndarray) and table.dtype.names:
        return pd.DataFrame(table)
    raise InputError(f"The {name} must be a data frame, an Arrow stream or a path, not {type(table).__name__}.")


def _by_format(file: File, request: Request) -> pd.DataFrame:
    path, suffix = file.path, file.path.suffix.lower()
    if path.is_dir() or path.name.lower().endswith(_PARQUET):
        return typed.read_parquet(file, request)
    if suffix == ".dta" or suffix in typed.READSTAT:
        return typed.read_statistical(file, request, typed.READSTAT.get(suffix, "dta"))
    if suffix in (".cport", ".sas7bcat"):
        raise InputError(f"{path} is a SAS catalog or CPORT file. Save the table as .sas7bdat, .xpt or CSV.")
    frame = (excel if suffix in _SPREADSHEETS else text).read(file, request, MOST_BYTES)
    refuse_totals([column.to_numpy() for _, column in frame.items() if column.dtype == float], str(path))
    return frame


def read_file(file: File, request: Request) -> pd.DataFrame:
    """What the `request` asks of the `file`."""
    path = file.path
    if file.decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {brief(file.decimal)}.")
    parted = path.is_dir() and (
        path.suffix.lower() == ".parquet"
        or any(path.glob("*=*"))
        or any(path.glob("_delta_log"))
        or any(path.glob("*.parquet"))
    )
    if not path.is_file() and not parted:
        raise InputError(f"There is no file at {path}. Check the path.")
    if path.is_file() and path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path} is larger than {MOST_BYTES // 2**30} GiB. Keep fewer rows or columns.")
    try:
        return _by_format(file, request)
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"There is not enough memory to read {path}. Free some, or keep fewer rows.") from error
    except Exception as error:  # Each format's library fails on a damaged file in ways of its own.
        cause = str(error).strip().rstrip(".")[:200] or type(error).__name__
        raise InputError(f"Cannot read {path}: {cause}. Save it again, as CSV if need be.") from error


def read_table(
    path: PathLike,
    *,
    columns: Sequence[str] = (),
    categorical: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Parquet, Excel, Stata, SPSS or SAS.

    Args:
        path: the file, a partitioned Parquet folder or a Delta table. Text may be gzipped.
        columns: the columns that will be used. They help to find the header, and others are left as text.
        categorical: columns of labels, which stay as they were typed.
        decimal: "." or ",", for numbers such as 1,234 that the file does not settle.
        encoding: the code page of a file that is not Unicode.
        sheet: the Excel sheet, if several hold the columns.

    Example:
        history = read_table("history.csv", categorical=["city"])
    """
    wanted, labels = ([names] if isinstance(names, str) else names for names in (columns, categorical))
    return read_file(File(Path(path), decimal, encoding, sheet), request_for(wanted, labels, others=True))
