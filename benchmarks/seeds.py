"""Whole fits of `learn` on five seeds, beside PyTorch, with compilation counted. Run it on an idle machine."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing.synchronize import Barrier
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from benchmarks.common import figure, in_new_process, parser, prepared, show
from benchmarks.speed import SETTINGS, beside
from learn_jax.datasets import generate
from learn_jax.methods import METHODS
from learn_jax.threads import usable_cores
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, train_jobs

SEEDS = range(5)


class Peer(NamedTuple):
    """A way to run PyTorch."""

    algebra: bool
    compiled: bool
    workers: int  #: processes, which share the cores


def _jobs() -> list[Job]:
    data = {seed: prepared(generate("paper", seed)) for seed in SEEDS}
    return [Job(METHODS["learn"], SETTINGS, seed, d.observational, d.experimental) for seed, d in data.items()]


def ours() -> tuple[float, float]:
    """Seconds for all seeds, and their mean validation error."""
    jax.config.update("jax_enable_compilation_cache", False)
    jobs, start = _jobs(), time.perf_counter()
    errors = [networks.validation_loss for networks in train_jobs(jobs, Watch(False))]
    return time.perf_counter() - start, float(np.mean(errors))


def _start_worker(threads: int, cache: str, ready: Barrier) -> None:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    from benchmarks.torch_learn import torch

    torch.set_num_threads(threads)
    ready.wait()


def _torch_fit(peer: Peer, job: Job) -> float:
    from benchmarks.torch_learn import fit, objective_for

    objective = objective_for(peer.algebra, peer.compiled)
    return fit(job.observational, job.experimental, job.settings, job.seed, objective)[1]


def theirs(peer: Peer) -> tuple[float, float]:
    """As `ours`. The clock starts when all workers have imported PyTorch, and their compiler's cache is empty."""
    context = multiprocessing.get_context("spawn")
    jobs, ready = _jobs(), context.Barrier(peer.workers + 1)
    with tempfile.TemporaryDirectory() as cache:
        setup = max(1, usable_cores() // peer.workers), cache, ready
        with ProcessPoolExecutor(peer.workers, context, _start_worker, setup) as pool:
            pending = pool.map(partial(_torch_fit, peer), jobs)
            ready.wait(timeout=300)
            start, errors = time.perf_counter(), list(pending)
            return time.perf_counter() - start, float(np.mean(errors))


def main() -> None:
    """Ours run before and after PyTorch's, and each ratio is to the mean of the two."""
    flags = parser(__doc__).parse_args()
    peers = {
        "PyTorch, literal, one seed after another": Peer(False, False, 1),
        "PyTorch, our algebra, a process for each seed": Peer(True, False, len(SEEDS)),
        # Each process compiles for itself, so more of them than cores would lose.
        "torch.compile, our algebra, a process for each core": Peer(True, True, min(usable_cores(), len(SEEDS))),
    }
    before, others, after = in_new_process(ours), [*map(theirs, peers.values())], in_new_process(ours)
    base = (before[0] + after[0]) / 2
    rows = {"JAX, first run": (figure(before[0]), figure(before[1]))}
    rows |= {name: (beside(t, t / base), figure(error)) for name, (t, error) in zip(peers, others, strict=True)}
    rows["JAX, second run"] = figure(after[0]), figure(after[1])
    show("seeds", pd.DataFrame(rows, index=["five seeds, s", "validation error"]).T, flags.publish)


if __name__ == "__main__":
    main()
