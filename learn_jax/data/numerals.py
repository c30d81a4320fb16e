"""Numbers from text, a whole column at a time, under either decimal mark."""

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


class Readings:
    """What a column of text says under each decimal mark that can read all of it. It comes in batches."""

    def __init__(self, *batches: pa.Array, room: int = 0) -> None:
        #: By mark, the numbers so far and `room` for more. The marks share one array while they agree.
        self.parts, self._count = dict.fromkeys(MARKS, np.empty(room)), 0
        self.doubt: str | None = None  #: a cell that the two marks read differently, with a comma if any has one
        self.like_labels = False  #: whether floats would lose leading zeros or last digits
        self._like_lists = True
        for batch in batches:
            self.add(batch)

    def _keep(self, found: dict[str, np.ndarray], size: int) -> None:
        start, self._count, parts = self._count, self._count + size, dict[str, np.ndarray]()
        for mark, values in found.items():
            own = self.parts[mark]
            shared = bool(parts) and own is self.parts["."]
            if shared and values is found["."]:
                parts[mark] = parts["."]
                continue
            if shared or len(own) < self._count:
                own, earlier = np.empty(max(len(own), self._count + start)), own[:start]
                own[:start] = earlier
            own[start : self._count], parts[mark] = values, own
        self.parts = parts

    def add(self, text: pa.Array) -> None:
        """Read on. Once the column has a `clue`, a batch may be floats that were read with it."""
        if text.type == pa.float64():
            self._keep({str(self.clue): text.to_numpy(zero_copy_only=False)}, len(text))
            return
        marked, first = any(_holds(text, mark) for mark in MARKS), pa.concat_arrays([text[:_TRIAL]])
        found, known = dict[str, np.ndarray](), self._count > 0
        for mark in list(self.parts):
            if found and not marked:
                found[mark] = found["."]
            elif (known or not parse(first, mark)[1].any()) and not (both := parse(text, mark))[1].any():
                found[mark] = both[0]
        self._keep(found, len(text))
        if len(found) == 2 and marked and "," not in (self.doubt or ""):
            differing = text.filter((found["."] != found[","]) & ~np.isnan(found["."]))
            commas = differing.filter(pc.match_substring(differing, ","))
            self.doubt = next((each[0].as_py() for each in (commas, differing) if len(each)), self.doubt)
        if found and not self.like_labels:
            values = next(iter(found.values()))
            if not (values[:_TRIAL] > np.floor(values[:_TRIAL])).any():
                odd = pc.or_(pc.starts_with(text, "0"), pa.array(np.abs(values) >= 2**53))
                odd = pc.and_(odd, pc.greater(pc.binary_length(text), 2))
                found_odd = pc.match_substring_regex(text.filter(odd), r"^(0[0-9]{2,}|-?[0-9]{16,})$")
                self.like_labels = bool(pc.any(found_odd).as_py())
        if self._like_lists and "," in found and marked:
            pairs = pc.utf8_trim_whitespace(text.filter(pc.match_substring(text, ",")))
            small = pc.all(pc.match_substring_regex(pairs, r"^[1-9][0-9]?,[1-9][0-9]?$"), min_count=0).as_py()
            self._like_lists = small and all(len(set(p.split(","))) == 2 for p in pairs.unique().to_pylist())

    @property
    def clue(self) -> str | None:
        """The mark that this column shows its file to use. Answers such as "1,2" and "2,4" show none."""
        marks = list(self.parts)
        return marks[0] if len(marks) == 1 and not (marks == [","] and self._like_lists) else None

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
        return self.parts[decimal or "."][: self._count]
