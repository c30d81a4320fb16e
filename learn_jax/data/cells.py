"""What the cells of a column mean: numbers, yes and no, labels, or nothing."""

import re
import unicodedata
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from learn_jax.data import numerals
from learn_jax.errors import InputError, brief

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d|\d{4})|(?:19|20)\d\d-(?:0[1-9]|1[0-2])"
    rf"|\d\d?[-. ]*{_MONTH}[-., ]*\d{{2,4}}|{_MONTH}\.? \d\d?,? \d{{4}})(?:[t ]\d\d?:\d\d.*)?"
)


def label(value: Any) -> str:
    """A name or category as it is shown: text with its spaces tidied, and 1.0 as 1."""
    if not isinstance(value, str | bool) and isinstance(value, Real) and float(value).is_integer():
        return str(int(value) if isinstance(value, Integral) else int(float(value)))
    return " ".join(unicodedata.normalize("NFC", str(value)).translate(numerals.INVISIBLE).split())


def key(value: Any) -> str:
    """The form in which names and categories are compared: letter case and a closing full stop do not count."""
    text = label(value).translate(numerals.FULL_WIDTH).casefold()
    return text[:-1] if text.endswith(".") and text[-2:-1].isalpha() else text


def distinct_keys(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """For each cell, its place among the column's distinct keys, or -1 if it is missing; and those keys."""
    codes, values = pd.factorize(column)
    keys = pd.Series([key(value) for value in values], dtype=object)
    merged, keys_once = pd.factorize(keys.mask(keys.isin(numerals.GAPS)))
    return np.append(merged, -1)[codes], pd.Series(keys_once, dtype=object)


def value_labels(column: pd.Series) -> dict[str, float]:
    """The numbers behind the labels that a Stata or SPSS file gave this column, by label."""
    return dict(column.attrs.get("value_labels", {}).get(column.name, {}))


def split_numbers(column: pd.Series) -> tuple[np.ndarray, pa.Array]:
    """The cells that are stored as numbers, with NaN for the others; and the others as Arrow text."""
    if isinstance(column.dtype, pd.StringDtype):
        return np.full(len(column), np.nan), numerals.as_text(column)
    (codes, values), named = pd.factorize(column), value_labels(column)
    values = [named.get(value, value) for value in values]
    stored = [isinstance(value, Real | Decimal) and not isinstance(value, bool) for value in values]
    numbers = np.array([*(v if own else np.nan for v, own in zip(values, stored, strict=True)), np.nan], float)
    text = numerals.as_text([None if own else str(v) for v, own in zip(values, stored, strict=True)])
    return numbers[codes], text.take(pa.array(codes, mask=codes < 0))


def _truths(column: pd.Series) -> np.ndarray | None:
    """1 and 0, if the column holds nothing but words for them."""
    for cells in (column.dropna()[:20], column):
        codes, keys = distinct_keys(cells)
        if not keys.isin(_TRUTH).all():
            return None
    return np.append(keys.map(_TRUTH).to_numpy(float), np.nan)[codes] if len(keys) else None


def is_truth(column: pd.Series) -> bool:
    """Whether a column holds booleans, or words for them."""
    if pd.api.types.is_numeric_dtype(column):
        return pd.api.types.is_bool_dtype(column)
    return _truths(column) is not None


def numeric_share(column: pd.Series) -> float:
    """The share of a text column's filled cells that are numbers, counting amounts such as $5 and 5%."""
    codes, keys = distinct_keys(column)
    # A few values such as "2 years" are labels. Many are measurements with their unit.
    unit = r"|\s*[^\W\d_]+$" if len(keys) > 20 else ""
    bare = numerals.as_text([re.sub(rf"\s*[$€£¥%]\s*|^\(|\)${unit}", "", text) for text in keys])
    numeric = ~np.isnan(np.fmax(*(numerals.parse(bare, mark)[0] for mark in numerals.MARKS)))
    return float(numeric[codes[codes >= 0]].mean()) if len(keys) else 1.0


def refuse_dates(column: pd.Series, where: str, advice: str = "") -> None:
    """Raise if most cells of a text column are dates."""
    keys = distinct_keys(column.dropna()[:1000])[1]
    if len(dates := [text for text in keys if re.fullmatch(_DATE, text)]) > len(keys) / 2:
        raise InputError(
            f"{where} holds dates, such as {dates[0]!r}. Turn them into plain numbers, such as days{advice}."
        )


def data_row(column: pd.Series, where: np.ndarray) -> int:
    """The number, from 1, of the first of these rows in its table. `find_columns` makes that the index."""
    return int(column.index[where.argmax()]) + 1


def _spelled(column: pd.Series, where: str, advice: str) -> np.ndarray:
    stored, text = split_numbers(column)
    if not (readings := numerals.Readings(text)).parts:
        refuse_dates(column, where, advice)
        unread = min((numerals.parse(text, mark)[1] for mark in numerals.MARKS), key=np.sum)
        raise InputError(
            f"{where} should hold numbers, but data row {data_row(column, unread)} has "
            f"{brief(column.iloc[int(unread.argmax())])}. Write it as a plain number, or name it under missing "
            f"if it stands for a gap{advice}."
        )
    return np.where(np.isnan(stored), readings.values(column.attrs.get("decimal"), where), stored)


def to_numbers(column: pd.Series, where: str, advice: str = "") -> np.ndarray:
    """A column as floats, with NaN where it is missing. Anything else that is no finite number is refused."""
    if column.dtype.kind in "Mmc":
        raise InputError(f"{where} holds {column.dtype} values. Turn dates into plain numbers, such as days.")
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values = truths if (truths := _truths(column)) is not None else _spelled(column, where, advice)
    if (huge := np.abs(values) > 1e100).any():
        raise InputError(
            f"{where} has an infinite or enormous value, {values[huge][0]}, in data row {data_row(column, huge)}. "
            "Correct it, or leave the cell empty."
        )
    return values
