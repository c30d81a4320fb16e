"""Numbers from text, a whole column at a time, under either decimal mark."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from learn_jax.errors import InputError

MARKS = (".", ",")
#: What stands for a gap, in lower case. Those with a point are Stata's and SAS's.
GAPS = ("", "na", "n/a", "n.a", "nan", "null", "#n/a", "<na>", ".", "._", *(f".{chr(c)}" for c in range(97, 123)))
USUAL_GAPS = ["", "NA", "N/A", "#N/A", "NULL", "null", "."]
INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff"))
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}

_SPACES = " \u00a0\u202f\u2009'’"
_OTHER = {".": ",", ",": "."}
_GAPS = pa.array([*GAPS, "n.a.", "na."])
# This many cells are tried first, so that a column of words, or the wrong mark, costs next to nothing.
_TRIAL = 64


def _pattern(mark: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_SPACES}][0-9]{{3}})+)"
    return rf"^[-+]?(?:(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)$"


def as_text(values: Any) -> pa.Array:
    """Strings and gaps as one Arrow array."""
    text = pa.array(values, pa.string(), from_pandas=True)
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _holds(text: pa.Array, part: str) -> bool:
    """Whether `part` is anywhere in the bytes behind `text`."""
    data = text.buffers()[2]
    return data is not None and part.encode() in data.to_pybytes()


def _cast(text: pa.Array, mark: str) -> np.ndarray:
    plain = pc.replace_substring(text, ",", ".") if mark == "," else text
    return pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False)


def parse(text: pa.Array, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers that `text` spells with this decimal mark, with NaN for the rest; and which are no gaps."""
    if not _holds(text, _OTHER[mark]):
        gappy = _holds(text, "N") or pc.min(pc.binary_length(text)).as_py() == 0
        try:
            plain = pc.if_else(pc.is_in(text, as_text(USUAL_GAPS)), None, text) if gappy else text
            return _cast(plain, mark), np.zeros(len(text), bool)
        except pa.ArrowInvalid:
            pass
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        distinct, odd = text.dictionary_encode(), INVISIBLE | FULL_WIDTH | {ord("−"): "-"}
        tidy = [" ".join(cell.translate(odd).split()) for cell in distinct.dictionary.to_pylist()]
        text = as_text(tidy).take(distinct.indices)
    text = pc.ascii_lower(pc.ascii_trim_whitespace(text))
    valid = pc.match_substring_regex(text, _pattern(mark))
    unread = pc.and_(pc.invert(valid), pc.invert(pc.is_in(text, _GAPS))).fill_null(False)
    digits = pc.if_else(valid, text, None)
    for part in _OTHER[mark] + _SPACES:
        digits = pc.replace_substring(digits, part, "") if _holds(digits, part) else digits
    return _cast(digits, mark), unread.to_numpy(zero_copy_only=False)


def _under_each_mark(text: pa.Array) -> dict[str, np.ndarray]:
    found, first = dict[str, np.ndarray](), pa.concat_arrays([text[:_TRIAL]])
    for mark in MARKS:
        if found and not any(_holds(text, each) for each in MARKS):
            found[mark] = found["."]
        elif not parse(first, mark)[1].any() and not (both := parse(text, mark))[1].any():
            found[mark] = both[0]
    return found


def _like_labels(text: pa.Array, values: np.ndarray) -> bool:
    """Whether floats would lose leading zeros or last digits."""
    if (values[:_TRIAL] > np.floor(values[:_TRIAL])).any():
        return False
    text = pc.ascii_trim_whitespace(text)
    odd = text.filter(pc.or_(pc.starts_with(text, "0"), pa.array(np.abs(values) >= 2**53)))
    return bool(pc.any(pc.match_substring_regex(odd, r"^(0[0-9]{2,}|-?[0-9]{16,})$")).as_py())


def _like_lists(text: pa.Array) -> bool:
    """Whether each cell with a comma could be two answers, such as "1,2" or "2,4"."""
    cells = (cell.as_py() or "" for cell in text)
    return all(re.fullmatch(r"([1-9][0-9]?),(?!\1$)[1-9][0-9]?", cell.strip()) for cell in cells if "," in cell)


class Readings:
    """What a column of text says under each decimal mark that can read all of it."""

    def __init__(self, text: pa.Array) -> None:
        self.parts = _under_each_mark(text)  #: by mark, the numbers
        marks = list(self.parts)
        self.like_labels = bool(marks) and _like_labels(text, self.parts[marks[0]])
        #: The mark that this column shows its file to use.
        self.clue = marks[0] if marks == ["."] or (marks == [","] and not _like_lists(text)) else None
        self.doubt: str | None = None  #: a cell that the two marks read differently, with a comma if any has one
        if len(marks) == 2:
            differing = text.filter(pa.array((self.parts["."] != self.parts[","]) & ~np.isnan(self.parts["."])))
            commas = differing.filter(pc.match_substring(differing, ","))
            self.doubt = next((each[0].as_py() for each in (commas, differing) if len(each)), None)

    def values(self, decimal: str | None, where: str) -> np.ndarray:
        """The numbers. Where the readings differ, `decimal` decides, or custom if it is None; "" leaves it open."""
        if len(self.parts) == 1:
            decimal = next(iter(self.parts))
        elif self.doubt and not decimal and (decimal == "" or "," in self.doubt):
            raise InputError(
                f"{where} is ambiguous: the mark in {self.doubt!r} may be a decimal mark or a thousands separator. "
                "Name the decimal mark, with --decimal or read_table(path, decimal=...), or convert the column to "
                "numbers."
            )
        return self.parts[decimal or "."]
