"""From columns of text to a frame: numbers where all cells are numbers, and tidy labels elsewhere."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from learn_jax.data import cells
from learn_jax.data.formats.request import File
from learn_jax.data.numerals import GAPS, Readings, as_text


def settle(readings: Iterable[Readings], file: File, point_is_usual: bool = True) -> str | None:
    """The file's decimal mark, as `Readings.values` takes it. A column that reads one way only settles it."""
    clues = {each.clue for each in readings} - {None}
    return file.decimal or (clues.pop() if len(clues) == 1 else None if point_is_usual else "")


def tidy(text: pa.Array) -> pd.Series:
    """`cells.label` of each cell, and gaps for the words that mean one."""
    distinct = text.dictionary_encode()
    labels = distinct.dictionary
    odd = pc.match_substring_regex(labels, r"[^ -~]|^ | $|  ")
    labels = pc.replace_with_mask(labels, odd, as_text([*map(cells.label, labels.filter(odd).to_pylist())]))
    gaps = pc.is_in(pc.ascii_lower(labels), as_text([*GAPS, "n.a."]))
    others = labels.filter(pc.invert(gaps))[:2000]
    # Among short codes in capitals, such as EU and AS, NA is one of them.
    if pc.all(pc.match_substring_regex(others, "^[A-Z]{2,5}$")).as_py() and not cells.is_truth(others.to_pandas()):
        gaps = pc.and_(gaps, pc.not_equal(labels, "NA"))
    return pc.if_else(gaps, None, labels).take(distinct.indices).to_pandas()


def frame_of(names: Sequence[str], columns: Sequence[pd.Series | np.ndarray], decimal: str | None) -> pd.DataFrame:
    """The frame remembers the `decimal` mark, for text that turns out to be numbers once its role is known."""
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(list(names), axis=1)
    frame.attrs |= {} if decimal is None else {"decimal": decimal}
    return frame
