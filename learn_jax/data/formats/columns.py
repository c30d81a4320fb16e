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


def tidy(text: pa.Array | pa.ChunkedArray) -> pd.Series:
    """`cells.label` of each cell, and gaps for the words that mean one."""
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    # Cells that seldom repeat, as identifiers do, are not worth collecting.
    distinct = text.dictionary_encode() if 2 * len(text[:2000].unique()) < len(text[:2000]) else None
    labels = text if distinct is None else distinct.dictionary
    data = np.frombuffer(labels.buffers()[2] or b"", np.uint8)
    if ((data <= 32) | (data > 126)).any():
        odd = pc.match_substring_regex(labels, r"[^ -~]|^ | $|  ")
        labels = pc.replace_with_mask(labels, odd, as_text([*map(cells.label, labels.filter(odd).to_pylist())]))
    words = as_text([*GAPS, "n.a."])
    if pc.any(pc.is_in(pc.ascii_lower(labels.filter(pc.less(pc.binary_length(labels), 5))), words)).as_py():
        gaps = pc.is_in(pc.ascii_lower(labels), words)
        others = labels.filter(pc.invert(gaps))[:2000]
        # Among short codes in capitals, such as EU and AS, NA is one of them.
        if pc.all(pc.match_substring_regex(others, "^[A-Z]{2,5}$")).as_py() and not cells.is_truth(
            others.to_pandas()
        ):
            gaps = pc.and_(gaps, pc.not_equal(labels, "NA"))
        labels = pc.if_else(gaps, None, labels)
    return (labels if distinct is None else labels.take(distinct.indices)).to_pandas()


def frame_of(names: Sequence[str], columns: Sequence[pd.Series | np.ndarray], decimal: str | None) -> pd.DataFrame:
    """The frame remembers the `decimal` mark, for text that turns out to be numbers once its role is known."""
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(list(names), axis=1)
    frame.attrs |= {} if decimal is None else {"decimal": decimal}
    return frame
