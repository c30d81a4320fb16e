"""Deal the rows of a large history at random: a first sample, which stays in memory, and further shards.

A row's shard follows from its place in the table alone. So each shard is a fair sample however the rows are sorted,
and a frame is dealt exactly as the Parquet files that hold the same rows. Of several hosts, each reads a share of
the files, and is handed the first sample and a share of the shards.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from learn_jax.data.formats.parquet_blocks import Blocks, blocks_of
from learn_jax.data.formats.request import File, Request
from learn_jax.data.formats.typed import frame_of, with_numbers
from learn_jax.data.reading import as_file, as_frame
from learn_jax.errors import InputError
from learn_jax.hosts import Team, from_each, swap, team
from learn_jax.shards import NO_SHARDS, Shards, Spool, tracked

#: The rows of the first sample, and about those of each further shard. They set the memory.
FIRST_ROWS, SHARD_ROWS = 1_000_000, 250_000
MOST_STREAMED_ROWS = 200_000_000


class Hand(NamedTuple):
    """Some rows of a table."""

    frame: pd.DataFrame
    places: np.ndarray | None = None  #: of those rows in the table; None if they are all


def _count(rows: int) -> int:
    """The number of further shards."""
    return max(0, (rows - FIRST_ROWS) // SHARD_ROWS)


def shard_of(places: np.ndarray, rows: int) -> np.ndarray:
    """For these `places` in a table of so many `rows`: −1 for the first sample, or the number of a shard."""
    position = pd.util.hash_array(places.astype(np.int64)) / 2.0**64 * rows
    return (
        np.floor((position - FIRST_ROWS) / (rows - FIRST_ROWS) * _count(rows))
        .clip(-1, _count(rows) - 1)
        .astype(np.int16)
    )


def _of_frame(frame: pd.DataFrame) -> Callable[[int], Hand]:
    shard = shard_of(np.arange(len(frame)), len(frame))
    return lambda number: Hand(frame.take(places := np.flatnonzero(shard == number)), places)


def _parcels(blocks: Blocks, team: Team, progress: bool | None) -> Iterator[list[tuple[pa.Table, np.ndarray]]]:
    """Each block of this host's files, as the rows that each host is to hold, with their places."""
    own, start = blocks.share(*team) if team.size > 1 else (blocks, 0)
    numbers = [[-1, *Team(host, team.size).own(range(_count(blocks.rows)))] for host in range(team.size)]
    for table in tracked(own.tables(SHARD_ROWS), -(-own.rows // SHARD_ROWS), "Reading the history", progress):
        table, places = table.replace_schema_metadata().combine_chunks(), start + np.arange(len(table))
        shard, start = shard_of(places, blocks.rows), start + len(table)
        held = (np.isin(shard, each) for each in numbers)
        yield [(table if rows.all() else table.filter(rows), places[rows]) for rows in held]


def _has_units(blocks: Blocks, request: Request) -> bool:
    """As the first host finds, whose share has the first rows."""
    first = team().number == 0
    return any(from_each(lambda: first and blocks.has_units(SHARD_ROWS, request)))


def _of_parquet(blocks: Blocks, file: File, request: Request, progress: bool | None) -> Callable[[int], Hand]:
    """One pass over the files, which leaves the pieces of this host's shards in a temporary file."""
    spool, pieces = Spool(), defaultdict(list)
    read = partial(next, _parcels(blocks, team(), progress), [None] * team().size)
    while received := [*filter(None, swap(read))]:
        for table, places in (each for each in received if len(each[1])):
            order = np.argsort(shard := shard_of(places, blocks.rows), kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(shard[order])) + 1):
                pieces[shard[own[0]]].append((places[own[0]], spool.put((table.take(own), places[own]))))

    def hand(number: int) -> Hand:
        tables, places = zip(*(spool.get(piece) for _, piece in sorted(pieces[number])), strict=True)
        frame = with_numbers(frame_of(pa.concat_tables(tables)), blocks.data.schema.names, file, request)
        return Hand(frame, np.concatenate(places))

    return hand


def deal(table: Any, name: str, request: Request, progress: bool | None) -> tuple[Hand, Shards[Hand]]:
    """The first sample and the further shards. A table that would fill no further shard is all in the first."""
    blocks = blocks_of(file, request) if (file := as_file(table)) else None
    if blocks and blocks.rows > MOST_STREAMED_ROWS:
        raise InputError(
            f"The {name} has {blocks.rows:,} rows, which is past the limit of {MOST_STREAMED_ROWS:,}. Take a "
            "random sample of the rows."
        )
    if file and blocks and _count(rows := blocks.rows) and not _has_units(blocks, request):
        hand = _of_parquet(blocks, file, request, progress)
    elif _count(rows := len(frame := as_frame(table, name, request))):
        hand = _of_frame(frame)
    else:
        return Hand(frame), NO_SHARDS
    first = hand(-1)
    return first, Shards(hand, _count(rows), rows - len(first.frame), progress)
