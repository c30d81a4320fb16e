"""Codes for a missing value: those that the user names, and those that give themselves away."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.data import cells, numerals
from learn_jax.errors import InputError, brief, unknown
from learn_jax.settings import is_number
from learn_jax.warnings import quoting

Codes = list[float | str]

_CODE = re.compile(r"-?(9+[5-9]0?|9{2,}\.9+|8{2,}|7{2,}|6{3,}|9{3,}0+)|-[1-9]|-100+|9")
_NO_ANSWER = re.compile(
    r"refus|declin|n.t know|not know|missing|no answer|not (answered|applicable|asked|stated|ascertained)|inapplic"
)
# This many distinct values at each end of a column may be codes.
_ENDS = 6


def codes_by_column(missing: Any, names: Sequence[str]) -> dict[str, Codes]:
    """Check the `missing` argument, and spell it out for each of the columns `names`."""
    known, result = {cells.key(name): name for name in names}, dict[str, Codes]()
    given = missing if isinstance(missing, Mapping) else dict.fromkeys(names, () if missing is None else missing)
    for name, codes in given.items():
        if cells.key(name) not in known:
            raise unknown("column", name, names, " under missing")
        for code in [codes] if isinstance(codes, str) or not np.iterable(codes) else codes:
            if not (is_number(code) or isinstance(code, str)):
                raise InputError(f"missing must hold numbers or words, such as [-99, 999], not {brief(code)}.")
            number = numerals.parse(numerals.as_text([code]), ".")[0][0] if isinstance(code, str) else code
            result.setdefault(known[cells.key(name)], []).append(code if np.isnan(number) else float(number))
    return result


def without_codes(column: pd.Series, codes: Codes) -> pd.Series:
    """The column, with gaps in place of the `codes`."""
    if not codes or column.dtype.kind in "bMm":
        return column
    numbers = [c for c in codes if not isinstance(c, str)]
    words = [cells.key(c) for c in codes if isinstance(c, str)]
    numbers += [number for name, number in cells.value_labels(column).items() if cells.key(name) in words]
    if pd.api.types.is_numeric_dtype(column):
        return column.mask(column.isin(np.array(numbers, np.float32 if column.dtype == np.float32 else float)))
    places, keys = cells.distinct_keys(column)
    column = column.mask(np.append(keys.isin(words), False)[places])
    stored, text = cells.split_numbers(column)
    mark = numerals.Readings(text).clue or column.attrs.get("decimal") or "."
    return column.mask(np.isin(stored, numbers) | np.isin(numerals.parse(text, mark)[0], numbers))


def _stands_apart(code: float, count: int, rest: np.ndarray) -> bool:
    """`rest` is sorted, and has no value as far out as the code."""
    if len(rest) < 2 or rest[0] == rest[-1] or rest[0] <= code <= rest[-1]:
        return False
    gap, (low, high) = max(rest[0] - code, code - rest[-1]), np.quantile(rest, [0.01, 0.99])
    if code < 0 <= rest[0] and (gap > 1 or rest[-1] > 10):
        return True
    if abs(code) < 10:
        return count > 2 and gap > 2 and gap > (high - low) / 2
    return gap > (high - low) / (2 if count > 1 else 0.5) or (count > 2 and f"{abs(code):.0f}".startswith("9999"))


def suspects(column: pd.Series, values: np.ndarray, where: str) -> list[str]:
    """A warning for those of a column's `values` that look like codes, by their digits or by their value label."""
    named = {number: name for name, number in cells.value_labels(column).items()}
    found = [code for code, name in named.items() if _NO_ANSWER.search(name.lower()) and (values == code).any()]
    rest = np.sort(values[~np.isnan(values) & ~np.isin(values, found)])
    distinct, counts = np.unique(rest, return_counts=True)
    for end in (slice(None, _ENDS), slice(None, -_ENDS - 1, -1)):
        outer = list(zip(distinct[end].tolist(), counts[end].tolist(), strict=True))
        run = next((i for i, (value, _) in enumerate(outer) if not _CODE.fullmatch(f"{value:.10g}")), len(outer))
        # Codes come in runs, such as 97, 98 and 99. The longest run that stands apart counts.
        for length in range(run, 0, -1):
            codes = [value for value, _ in outer[:length]]
            others = rest[~np.isin(rest, codes)]
            if _stands_apart(codes[-1], sum(count for _, count in outer[:length]), others):
                found, rest = found + codes, others
                break
    shown = [f"{code:.10g}" for code in sorted(found)]
    listed = [
        f"{text}{f' ({named[code]!r})' if code in named else ''} in {(values == code).sum():,} rows"
        for code, text in zip(sorted(found), shown, strict=True)
    ]
    cause = "which looks like a code for a missing value, and is taken as data. If it is a code,"
    spoken = (
        f"{where} has {' and '.join(listed)}, {cause} pass missing={{{str(column.name)!r}: [{', '.join(shown)}]}}, "
        f"or --missing {' '.join(shown)}."
    )
    return [quoting(spoken, f"{where} has a value {cause} name it under missing.")] * bool(found)
