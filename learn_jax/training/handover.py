"""Hosts hand each other the shards that an epoch draws on, so that its batches are those of one process.

They cannot meet while they train, so all of it happens before the epoch.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from learn_jax.hosts import from_each, team
from learn_jax.sample import Sample
from learn_jax.shards import Shards, Spool
from learn_jax.training.batches import Run, Schedule, rows_drawn, shard_order


def with_shards_at_hand(runs: Sequence[Run], schedule: Schedule, epoch: int) -> list[Run]:
    """The runs, each of which any host can now train for this epoch."""
    result: list[Run] = []
    for (rest, _), group in itertools.groupby(runs, lambda run: (run.rest, run.seed[0])):
        own = [*group]
        at_hand = _received(own, schedule, epoch) if rest and team().size > 1 else rest
        result += [run._replace(rest=at_hand) for run in own]
    return result


def _received(runs: Sequence[Run], schedule: Schedule, epoch: int) -> Shards[Sample]:
    """For the runs of one job. A late epoch may draw on more shards than memory holds, so they wait in a file."""
    rest, order = runs[0].rest, shard_order(runs[0], schedule, epoch)
    next_of_own = partial(_next, rest, (number for number in order if number in rest.own))
    spool, places, sizes, drawn = Spool(), {}, {-1: runs[0].observational.size}, np.zeros(len(runs))
    for wanted in order:
        while wanted not in sizes:
            for number, fields in itertools.chain(*from_each(next_of_own)):
                sample = Sample(*fields)
                places[number], sizes[number] = spool.put(sample), sample.size
        drawn += [rows_drawn(run, schedule, sizes[wanted]) for run in runs]
        if drawn.min() >= schedule.rows:
            break
    return replace(rest, get=lambda number: spool.get(places[number]))


def _next(rest: Shards[Sample], waiting: Iterator[int]) -> list[tuple[int, Sample]]:
    """This host's next shard with its number, if it has one left."""
    return [(number, rest.get(number)) for number in itertools.islice(waiting, 1)]
