"""Training on an accelerator. Tables and parameters stay there; an epoch of all runs is one `scan` under `vmap`.

The host sends only the places of the rows that each step draws. They are those of `stretches`, so the result is
the CPU's, up to rounding.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from learn_jax.methods import Batch, Hyper, Method
from learn_jax.sample import Sample
from learn_jax.threads import ahead
from learn_jax.training.batches import Run, Schedule, stretches
from learn_jax.training.state import Leg, State, judged, stack
from learn_jax.training.step import Learner, Record, train_step

# Larger tables stay on the host, as do shards.
_MOST_BYTES = 2**32


class Resident(NamedTuple):
    """What some runs learn from, on the device."""

    tables: tuple[Sample, Sample]  #: their histories, end to end; and their experiments
    starts: np.ndarray  #: (runs, 2) where each run's own begin
    validation: Sample  #: (runs, rows, ...) with weights that add up to 1


class Draws(NamedTuple):
    """Of each step in an epoch."""

    key: Any  #: of its stretch
    place: Any  #: in that
    batch: Batch  #: with the rows' places in place of the rows
    hyper: Any


def _end_to_end(samples: Sequence[Sample]) -> tuple[Sample, list[int]]:
    """Runs that share a table share its rows here."""
    distinct = {id(each.dose): Sample(*each[:5]) for each in samples}
    starts = dict(zip(distinct, np.cumsum([0, *(each.size for each in distinct.values())]), strict=False))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *distinct.values()), [
        starts[id(each.dose)] for each in samples
    ]


def resident(runs: Sequence[Run]) -> Resident | None:
    """None on a CPU, which gains nothing by it; on several devices; and for tables that are too large."""
    if jax.default_backend() == "cpu" or jax.device_count() > 1 or any(run.rest for run in runs):
        return None
    history, first = _end_to_end([run.observational for run in runs])
    experiment, second = _end_to_end([run.experimental for run in runs])
    if sum(each.nbytes for each in jax.tree.leaves((history, experiment))) > _MOST_BYTES:
        return None
    rows, padded = np.arange(max(run.validation.size for run in runs)), []
    for own in (run.validation for run in runs):
        weights = np.pad(own.masses / own.masses.sum(), (0, len(rows) - own.size)).astype(np.float32)
        padded.append(Sample(*own[:5]).take(rows % own.size)._replace(weight=weights))
    tables, validation = jax.device_put(((history, experiment), stack(padded)))
    return Resident(tables, np.column_stack([first, second]).astype(np.int32), validation)


def draws_of(run: Run, schedule: Schedule, epoch: int, starts: np.ndarray) -> Draws:
    """For a run whose tables begin at these `starts` (2,)."""
    parts = []
    for (key, batch, hyper), count in stretches(run, schedule, epoch, lambda _, rows, __: rows.astype(np.int32)):
        own = Batch(
            batch.observational + starts[0],
            batch.mask[:count],
            batch.experimental + starts[1],
            batch.pretraining[:count],
        )
        parts.append(Draws(np.tile(key, (count, 1)), np.arange(count), own, hyper[:count]))
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def _validation_error(method: Any, learner: Learner, rows: Sample) -> Array:
    """As `lanes._validation_error`."""
    with jax.default_matmul_precision("highest"):
        if hasattr(method, "heads"):
            predicted = method.heads(learner.params, rows)[0]
        else:
            predicted = method.predict(learner.params, rows.covariates, rows.dose.clip(0, 1))[:, None]
        return jnp.exp(jnp.log(rows.weight @ (predicted - rows.outcome[:, None]) ** 2).mean())


# The products of cuBLAS are about as fast as those that XLA would generate, and halve the time of compiling.
@partial(jax.jit, static_argnums=0, compiler_options={"xla_gpu_enable_triton_gemm": False})
def run_epoch(
    method: Method,
    schedule: Schedule,
    tables: tuple[Sample, Sample],
    validation: Sample,
    states: State,
    draws: Draws,
    epoch: Array,
) -> tuple[State, Array]:
    """For stacked runs: their states after the epoch, and their records (runs, fields of `Record`)."""

    def step(learner: Learner, own: Draws) -> tuple[Learner, Array]:
        rows, experiment = tables[0].take(own.batch.observational), tables[1].take(own.batch.experimental)
        batch = own.batch._replace(observational=rows, experimental=experiment)
        after, report = train_step(
            method, jax.random.fold_in(own.key, own.place), learner, batch, Hyper(*own.hyper)
        )
        return after, jnp.array(report, jnp.float32)

    def one(state: State, own: Draws, rows: Sample) -> tuple[State, Array]:
        learner, reports = lax.scan(step, state.learner, own)
        loss, *shares = reports.mean(axis=0)
        record = Record(loss, _validation_error(method, learner, rows), *shares)
        after, record = judged(state._replace(learner=learner), record, schedule, epoch, jnp)
        return after, jnp.array(record)

    return jax.vmap(one)(states, draws, validation)


def on_the_device(
    method: Method, schedule: Schedule, runs: Sequence[Run], states: State, epochs: range, held: Resident
) -> Iterator[Leg]:
    """Train until the `epochs` are over, or all runs have stopped. The host draws the next epoch meanwhile."""

    def drawn(epoch: int) -> tuple[Draws, np.int32]:
        draws = [draws_of(run, schedule, epoch, own) for run, own in zip(runs, held.starts, strict=True)]
        return stack(draws), np.int32(epoch)

    states = jax.device_put(states)
    for draws, epoch in ahead(drawn, epochs, most_threads=1):
        if not np.asarray(states.active).any():
            return
        states, records = run_epoch(method, schedule, held.tables, held.validation, states, draws, epoch)
        yield Leg(np.asarray(records)[:, None], states)
