"""Deal the rows of a large table at random: a first sample, which stays in memory, and further shards.

A row's shard follows from its place in the table alone. So each shard is a fair sample however the rows are sorted,
and a frame is dealt exactly as the Parquet files that hold the same rows.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from learn_jax.cluster import spreading
from learn_jax.data.formats.parquet_blocks import Blocks, blocks_of
from learn_jax.data.formats.request import File, Request
from learn_jax.data.formats.typed import frame_of, with_numbers
from learn_jax.data.reading import as_file, as_frame
from learn_jax.errors import InputError
from learn_jax.shards import NO_SHARDS, Shards, new_spool, tracked

#: The rows of the first sample, and about those of each further shard. They set the memory.
HISTORY_ROWS, EXPERIMENT_ROWS = (1_000_000, 250_000), (100_000, 100_000)
MOST_STREAMED_ROWS = 200_000_000
_BLOCK_ROWS = 250_000  # Files are read so many rows at a time.


class Hand(NamedTuple):
    """Some rows of a table."""

    frame: pd.DataFrame
    places: np.ndarray | None = None  #: of those rows in the table; None if they are all


def _count(rows: int, sizes: tuple[int, int]) -> int:
    """The number of further shards."""
    return max(0, (rows - sizes[0]) // sizes[1])


def shard_of(places: np.ndarray, rows: int, first: int, count: int) -> np.ndarray:
    """For `places` among so many `rows`: −1 for the `first` sample, or the number of one of `count` shards."""
    position = pd.util.hash_array(places.astype(np.int64)) / 2.0**64 * rows
    return np.floor((position - first) / (rows - first) * count).clip(-1, count - 1).astype(np.int16)


def _of_frame(frame: pd.DataFrame, sizes: tuple[int, int]) -> Callable[[int], Hand]:
    shard = shard_of(np.arange(len(frame)), len(frame), sizes[0], _count(len(frame), sizes))
    return lambda number: Hand(frame.take(places := np.flatnonzero(shard == number)), places)


def _of_parquet(
    blocks: Blocks, file: File, request: Request, sizes: tuple[int, int], progress: bool | None
) -> Callable[[int], Hand]:
    """One pass over the files, which leaves the pieces of each shard on disk."""
    spool, pieces, rows, names = new_spool(), defaultdict(list), blocks.rows, blocks.data.schema.names

    def dealt(part: tuple[Blocks, int]) -> list[tuple[int, Any]]:
        found, start = [], part[1]
        for table in part[0].tables(_BLOCK_ROWS):
            table, places = table.replace_schema_metadata().combine_chunks(), start + np.arange(len(table))
            order, start = np.argsort(shard := shard_of(places, rows, *plan), kind="stable"), start + len(table)
            for own in np.split(order, np.flatnonzero(np.diff(shard[order])) + 1):
                found.append((int(shard[own[0]]), spool.put((table.take(own), places[own]))))
        return found

    parts, plan = blocks.parts(_BLOCK_ROWS), (sizes[0], _count(rows, sizes))
    for number, piece in itertools.chain(
        *tracked(spreading(dealt)(parts), len(parts), f"Reading {file.path.name}", progress)
    ):
        pieces[number].append(piece)

    def hand(number: int) -> Hand:
        tables, places = zip(*(spool.get(piece) for piece in pieces[number]), strict=True)
        frame = with_numbers(frame_of(pa.concat_tables(tables)), names, file, request)
        return Hand(frame, np.concatenate(places))

    return hand


def deal(
    table: Any, name: str, request: Request, sizes: tuple[int, int], progress: bool | None
) -> tuple[Hand, Shards[Hand]]:
    """The first sample and the further shards. A table that would fill no further shard is all in the first."""
    blocks = blocks_of(file, request) if (file := as_file(table)) else None
    if blocks and blocks.rows > MOST_STREAMED_ROWS:
        raise InputError(
            f"The {name} has {blocks.rows:,} rows, which is past the limit of {MOST_STREAMED_ROWS:,}. Take a "
            "random sample of the rows."
        )
    if file and blocks and _count(rows := blocks.rows, sizes) and not blocks.has_units(_BLOCK_ROWS, request):
        hand = _of_parquet(blocks, file, request, sizes, progress)
    elif _count(rows := len(frame := as_frame(table, name, request)), sizes):
        hand = _of_frame(frame, sizes)
    else:
        return Hand(frame), NO_SHARDS
    first = hand(-1)
    return first, Shards(hand, _count(rows, sizes), rows - len(first.frame), progress)
