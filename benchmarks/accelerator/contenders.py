"""Compiling PyTorch's contenders at their best, and timing them beside JAX."""

import signal
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import pandas as pd

from benchmarks.accelerator.plan import Call, Outcome, Size
from benchmarks.common import interleaved
from benchmarks.speed import REPEATS, beside


def torch_device() -> str:
    """PyTorch's name for the device that JAX uses."""
    if (backend := jax.default_backend()) not in ("cpu", "gpu"):
        raise RuntimeError(f"PyTorch cannot share a {backend}.")
    return "cuda" if backend == "gpu" else "cpu"


def torch_call(work: Call, repeats: int = REPEATS) -> Call:
    """`work` several times, and then one wait for the device."""
    import torch

    on_gpu = torch_device() == "cuda"

    def call() -> None:
        for _ in range(repeats):
            work()
        if on_gpu:
            torch.cuda.synchronize()

    return call


def compiled(function: Callable[..., Any], size: Size) -> Callable[..., Any]:
    """`function` as one CUDA graph. A small run only traces it, which shows that it is one graph."""
    import torch

    if size.small:
        return torch.compile(function, fullgraph=True, dynamic=False, backend="eager")
    graph = torch.compile(function, fullgraph=True, dynamic=False, mode="reduce-overhead")

    def call(*arguments: Any) -> Any:
        # No earlier output is needed any more, so the graph may be replayed over it.
        torch.compiler.cudagraph_mark_step_begin()
        return graph(*arguments)

    return call


def allow_tf32() -> None:
    """Give PyTorch's networks a GPU's fast products, although ours keep full precision."""
    import torch

    torch.set_float32_matmul_precision("high" if jax.default_backend() == "gpu" else "highest")


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Interrupt the block at the deadline, so that one slow compilation does not cost a whole table."""

    def interrupt(*_: Any) -> None:
        raise TimeoutError("It did not compile in time.")

    signal.signal(signal.SIGALRM, interrupt)
    signal.alarm(max(1, round(deadline - time.time())))
    try:
        yield
    finally:
        signal.alarm(0)


def warmed(makers: Mapping[str, Callable[[], Call]], deadline: float) -> tuple[dict[str, Call], list[str]]:
    """The contenders that work, compiled; and what went wrong."""
    from torch._dynamo.utils import counters

    calls, failures = {}, []
    for name, make in makers.items():
        try:
            with until(deadline):
                call = make()
                # PyTorch compiles in the first call, and records its CUDA graphs in the next.
                for _ in range(2):
                    call()
            calls[name] = call
        except Exception:
            failures.append(f"{name}: {traceback.format_exc(limit=-4)}")
        if counters["inductor"].pop("cudagraph_skips", 0):
            failures.append(f"{name} ran without CUDA graphs, so its time is not PyTorch's best.")
    return calls, failures


def race(row: str, makers: Mapping[str, Callable[[], Call]], size: Size, deadline: float) -> Callable[[], Outcome]:
    """Milliseconds for one of a call's `REPEATS`, and how many times as long as JAX each contender takes."""
    calls, failures = warmed(makers, deadline)

    def measure() -> Outcome:
        seconds = interleaved(calls, size.rounds)
        cells = {name: beside(1e3 * t / REPEATS, t / seconds.get("JAX", t)) for name, t in seconds.items()}
        return Outcome(pd.DataFrame(dict.fromkeys(makers, "failed") | cells, [f"{row}, ms"]), failures)

    return measure
