"""What the cells of a column mean: numbers, yes and no, labels, or nothing."""

import re
import unicodedata
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.errors import InputError

_MISSING = ("", "na", "n/a", "n.a", "nan", "null", "#n/a", "<na>", ".")
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_SPACES = " \u00a0\u202f\u2009'’"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff"))
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def _number_pattern(decimal: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)"
    return rf"[-+]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def label(value: Any) -> str:
    """A name or category as it is shown: text with its spaces tidied, and 1.0 as 1."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(float(value)))
    return " ".join(unicodedata.normalize("NFC", str(value)).translate(_INVISIBLE).split())


def key(value: Any) -> str:
    """The form in which names and categories are compared: letter case and a closing full stop do not count."""
    text = label(value).translate(_FULL_WIDTH).casefold()
    return text[:-1] if text.endswith(".") and text[-2:-1].isalpha() else text


def distinct_keys(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """For each cell, its place among the column's distinct keys, or -1 if it is missing; and those keys."""
    codes, values = pd.factorize(column)
    keys = pd.Series([key(value) for value in values], dtype=object)
    merged, keys_once = pd.factorize(keys.mask(keys.isin(_MISSING)))
    return np.append(merged, -1)[codes], pd.Series(keys_once, dtype=object)


def parse(keys: pd.Series, decimal: str) -> np.ndarray:
    """The numbers that `keys` spell with this decimal mark, and NaN for those that spell none."""
    text = keys.astype("string").str.replace("−", "-")
    text = text.where(text.str.fullmatch(_PATTERNS[decimal]), "nan")
    digits = text.str.replace(f"[{'.' if decimal == ',' else ','}{_SPACES}]", "", regex=True)
    return digits.str.replace(",", ".").to_numpy(object).astype(float)


def readings(keys: pd.Series) -> dict[str, np.ndarray]:
    """The numbers under each decimal mark that can read all of `keys`."""
    found = {mark: parse(keys, mark) for mark in _PATTERNS}
    return {mark: values for mark, values in found.items() if not np.isnan(values).any()}


def choose_reading(
    found: dict[str, np.ndarray], keys: pd.Series, decimal: str | None, where: str, point_is_usual: bool = True
) -> np.ndarray:
    """One of `readings`. Where the two differ, `decimal` decides, or else custom, or else the user must."""
    if len(found) == 1:
        return next(iter(found.values()))
    differing = keys[found["."] != found[","]]
    if decimal or differing.empty or (point_is_usual and not differing.str.contains(",").any()):
        return found[decimal or "."]
    raise InputError(
        f"{where} is ambiguous: the mark in {differing.iloc[0]!r} may be a decimal mark or a thousands separator. "
        "Name the decimal mark, with --decimal or read_table(path, decimal=...), or convert the column to numbers."
    )


def is_truth(column: pd.Series) -> bool:
    """Whether a column holds booleans, or words for them."""
    if pd.api.types.is_numeric_dtype(column):
        return pd.api.types.is_bool_dtype(column)
    keys = distinct_keys(column)[1]
    return len(keys) > 0 and bool(keys.isin(_TRUTH).all())


def numeric_share(column: pd.Series) -> float:
    """The share of a text column's filled cells that are numbers, counting amounts such as $5 and 5%."""
    codes, keys = distinct_keys(column)
    # A few values such as "2 years" are labels. Many are measurements with their unit.
    unit = r"|\s*[^\W\d_]+$" if len(keys) > 20 else ""
    bare = keys.map(lambda text: re.sub(rf"\s*[$€£¥%]\s*|^\(|\)${unit}", "", text))
    numeric = ~(np.isnan(parse(bare, ".")) & np.isnan(parse(bare, ",")))
    return float(numeric[codes[codes >= 0]].mean()) if len(keys) else 1.0


def to_numbers(column: pd.Series, where: str, advice: str = "") -> np.ndarray:
    """A column as floats, with NaN where it is missing. Anything else that is no finite number is refused."""
    if column.dtype.kind in "Mmc":
        raise InputError(f"{where} holds {column.dtype} values. Turn them into plain numbers, such as days.")
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
    else:
        codes, keys = distinct_keys(column)
        found = {".": keys.map(_TRUTH).to_numpy(float)} if keys.isin(_TRUTH).all() else readings(keys)
        if not found:
            unread = min((np.isnan(parse(keys, mark)) for mark in _PATTERNS), key=np.sum)
            row = int(np.argmax(np.append(unread, False)[codes]))
            raise InputError(
                f"{where} should hold numbers, but data row {row + 1} has {column.iloc[row]!r}. "
                f"Write it as a plain number, or leave the cell empty if the value is missing{advice}."
            )
        values = np.append(choose_reading(found, keys, None, where), np.nan)[codes]
    if (huge := np.abs(values) > 1e100).any():
        row = int(huge.argmax())
        raise InputError(
            f"{where} has an infinite or enormous value, {values[row]}, in data row {row + 1}. "
            "Correct it, or leave the cell empty."
        )
    return values
