"""Write CSV files in which text stays text."""

from typing import Any

import pandas as pd

from learn_jax.storage import PathLike, write_atomically


def _as_text(value: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write `frame` atomically, in UTF-8 and without its index."""
    safe = frame.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(_as_text))
    write_atomically(path, safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n"))
