"""An epoch's batches, gathered on the host in one fixed shape, so that a new number of rows compiles nothing."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from learn_jax.methods import Batch, Hyper
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.shards import NO_SHARDS, Shards
from learn_jax.training.step import Stretch

# The device takes up to this many steps in one call, and is handed about this many cells of covariates.
_MOST_STEPS, _CELLS = 16, 2**21
# However large the table, each row is seen this many times.
_FEWEST_EPOCHS = 3
# A batch of up to this many rows keeps its size on any table. A larger one shrinks toward the table's.
_ALWAYS_WHOLE = 512


class Run(NamedTuple):
    """One training run: its randomness, its traced settings, its tables and its rows of them."""

    seed: tuple[int, int]
    hyper: Hyper
    observational: Sample
    experimental: Sample
    train_rows: np.ndarray
    experiment_rows: np.ndarray
    validation: Sample
    start: Any = None  #: parameters to go on from
    rest: Shards[Sample] = NO_SHARDS  #: further rows of a large history


class Schedule(NamedTuple):
    """What runs must share to train side by side."""

    rows: int  #: drawn in each epoch
    batch_size: int
    experiment_batch_size: int
    pretrain: int  #: epochs
    total: int
    patience: int
    decay: bool

    @property
    def steps(self) -> int:
        """The steps in an epoch."""
        return -(-self.rows // self.batch_size)


def make_schedule(settings: Settings, rows: int, experimental_rows: int) -> Schedule:
    """The epochs for a training set of `rows` rows."""
    sizes = (
        min(size, max(_ALWAYS_WHOLE, 1 << (count - 1).bit_length()))
        for size, count in ((settings.batch_size, rows), (settings.experiment_batch_size, experimental_rows))
    )
    budget = math.ceil(settings.steps / math.ceil(rows / settings.batch_size))
    budget = max(min(budget, settings.most_epochs or budget), _FEWEST_EPOCHS)
    pretrain = settings.pretrain_epochs
    if pretrain is None:
        pretrain = budget // 5 if settings.epochs is None else settings.epochs // 4
    total = max(budget, pretrain + 1) if settings.epochs is None else pretrain + settings.epochs
    return Schedule(rows, next(sizes), next(sizes), pretrain, total, settings.patience, settings.decay)


def _draw(rng: np.random.Generator, sample: Sample, rows: np.ndarray, count: int) -> np.ndarray:
    """`count` of `rows` in random order, each as often as its weight asks, to within one (systematic sampling).

    So sample weights reach every method, whatever its loss.
    """
    order = rng.permutation(rows)
    if sample.weight is None:
        return np.resize(order, count)
    edges = np.cumsum(sample.weight[order])
    return rng.permutation(order[np.searchsorted(edges, (np.arange(count) + rng.uniform()) / count * edges[-1])])


def _length(run: Run, schedule: Schedule) -> int:
    """The steps in a stretch."""
    cells = (schedule.batch_size + schedule.experiment_batch_size) * run.observational.covariates.shape[1]
    return int(np.clip(_CELLS // cells, 1, _MOST_STEPS))


def _shard_order(run: Run, schedule: Schedule, epoch: int) -> list[int]:
    """The shards' numbers, and −1 for the first sample, in a random order that a job's runs share."""
    return (np.random.default_rng([run.seed[0], epoch, schedule.rows]).permutation(len(run.rest) + 1) - 1).tolist()


def _rows_drawn(run: Run, schedule: Schedule, size: int) -> int:
    """How many rows a run draws from a sample of this `size`: as many as are its own, in whole stretches."""
    multiple = schedule.batch_size * _length(run, schedule)
    return max(int((run.train_rows < size).sum()) // multiple, 1) * multiple


def _portions(run: Run, schedule: Schedule, epoch: int) -> Iterator[tuple[Sample, np.ndarray, int]]:
    """Samples of the history, each with the run's rows and how many to draw, until the epoch is full.

    Each run takes as large a part of a shard as of the first sample.
    """
    count = schedule.rows
    for number in itertools.cycle(_shard_order(run, schedule, epoch)):
        sample = run.observational if number < 0 else run.rest.get(number)
        size = min(count, _rows_drawn(run, schedule, sample.size)) if run.rest else count
        yield sample, run.train_rows[run.train_rows < sample.size], size
        if (count := count - size) == 0:
            return


def _gathered(sample: Sample, rows: np.ndarray, length: int) -> Sample:
    """The batches `rows` (steps, size), and empty ones up to `length` steps."""
    parts = [np.zeros((length, rows.shape[1], *part.shape[1:]), part.dtype) for part in sample[:5]]
    for part, target in zip(sample, parts, strict=False):
        np.take(part, rows, axis=0, out=target[: len(rows)], mode="clip")
    return Sample(*parts)


def stretches(
    run: Run, schedule: Schedule, epoch: int, gather: Callable[..., Any] = _gathered
) -> Iterator[tuple[Stretch, int]]:
    """An epoch of a run, with the number of real steps in each stretch."""
    rng, steps = np.random.default_rng([*run.seed, epoch]), schedule.steps
    size, part, length = schedule.batch_size, schedule.experiment_batch_size, _length(run, schedule)
    draws = ((sample, _draw(rng, sample, rows, count)) for sample, rows, count in _portions(run, schedule, epoch))
    before, (sample, order) = 0, next(draws)
    pool = _draw(rng, run.experimental, run.experiment_rows, len(run.experiment_rows))
    for start in range(0, steps, length):
        if start * size == before + len(order):
            before, (sample, order) = start * size, next(draws)
        index, count = start + np.arange(length), min(length, steps - start)
        places, others = (index[:, None] * each + np.arange(each) for each in (size, part))
        fields: Any = (
            gather(sample, order[(places[:count] - before) % len(order)], length),
            (places < schedule.rows).astype(np.float32),
            gather(run.experimental, pool[others[:count] % len(pool)], length),
            np.full(length, epoch < schedule.pretrain),
        )
        hyper = np.tile(np.array(run.hyper, np.float32), (length, 1))
        if schedule.decay:
            cosine = 0.5 + 0.5 * np.cos(np.pi * (epoch + index / steps) / schedule.total)
            hyper[:, Hyper._fields.index("learning_rate")] *= cosine
        yield Stretch(rng.integers(2**32, size=2, dtype=np.uint32), Batch(*fields), hyper), count
