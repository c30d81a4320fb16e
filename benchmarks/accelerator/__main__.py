"""Check fits on a GPU against the CPU's, and time it beside PyTorch, in under eight minutes.

Compilation takes most of that time, so each part has a process, and all compile at once. When the fits are done,
the parts are timed one after another, on an idle device. A part that crashes or hangs takes no other with it.
"""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.accelerator.agreement import FITS, agreement, describe_device, fitted_curve
from benchmarks.accelerator.plan import FULL, SMALL, Outcome, Size
from benchmarks.accelerator.speeds import PARTS
from benchmarks.accelerator.workers import PartError, Worker
from benchmarks.common import figure, parser, show
from learn_jax.threads import usable_cores


class Report:
    """Prints each table and failure, and adds it to a file at once, so that a killed run leaves what it had."""

    def __init__(self, path: Path, publish: bool) -> None:
        self.path, self.publish, self.failed = path, publish, list[str]()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("# Accelerator check\n", "utf-8")

    def add(self, name: str, outcome: Outcome) -> None:
        """A part's table, and its failures."""
        self._write(f"## {name}\n\n{show(f'accelerator-{name}', outcome.table, self.publish)}")
        for failure in outcome.failures:
            self._fail(name, failure)

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Note an error in the block, and go on after it."""
        try:
            yield
        except Exception as error:
            self._fail(name, str(error) if isinstance(error, PartError) else traceback.format_exc())

    def _fail(self, name: str, reason: str) -> None:
        self.failed.append(name)
        print(f"\nFAILED, {name}: {reason}", flush=True)
        self._write(f"**FAILED, {name}**\n\n```\n{reason.strip()}\n```")

    def _write(self, text: str) -> None:
        with open(self.path, "a", encoding="utf-8") as file:
            file.write(f"\n{text}\n")


def compare_fits(fits: Mapping[str, tuple[Worker, Worker]], report: Report, deadline: float) -> None:
    """The default's standard errors, if it fitted, judge both: the band of `learn` is widened by its bias."""
    references = {}
    for name, (ours, on_cpu) in fits.items():
        with report.part(f"{name}-fit"):
            references[name] = on_cpu.answer(deadline)
            curve, yardstick = ours.answer(deadline), references.get("default", references[name])
            report.add(f"{name}-fit", agreement(name, curve, references[name], yardstick.error))
        ours.stop()
        on_cpu.stop()


def time_parts(parts: Mapping[str, Worker], report: Report, ready_by: float, done_by: float) -> None:
    """Wait until nothing compiles any more; then time one part after another."""
    ready = []
    for name, worker in parts.items():
        with report.part(name):
            worker.answer(ready_by)
            ready.append(name)
    for index, name in enumerate(ready):
        with report.part(name):
            # A part that hangs uses up its own share of the time, and not that of the parts after it.
            share = (done_by - time.time()) / (len(ready) - index)
            report.add(name, parts[name].measure(time.time() + share))
        parts[name].stop()


def run(size: Size, report: Report) -> None:
    """Start all workers, and report what they find."""
    compiled_by, ready_by, done_by = (time.time() + limit for limit in size.limits)
    with ExitStack() as stack:

        def start(function: Callable[..., Any], *arguments: Any, **environment: str) -> Worker:
            worker = Worker(partial(function, *arguments), **environment)
            stack.callback(worker.stop)
            return worker

        # The fits share the cores, where OpenMP's threads would spin while they wait for each other.
        fit = partial(start, fitted_curve, OMP_WAIT_POLICY="PASSIVE")
        device = start(describe_device, size)
        fits = {name: (fit(name, size), fit(name, size, JAX_PLATFORMS="cpu")) for name in FITS}
        parts = {name: start(part, size, compiled_by) for name, part in PARTS.items()}
        with report.part("device"):
            report.add("device", device.answer(ready_by))
        compare_fits(fits, report, ready_by)
        time_parts(parts, report, ready_by, done_by)


def main() -> None:
    """Exit with 1 if any part failed."""
    options, start = parser(__doc__), time.time()
    options.add_argument("--small", action="store_true", help="tiny sizes, to try the command on a CPU")
    options.add_argument("--out", type=Path, default=Path("runs/accelerator"), help="the folder of accelerator.md")
    flags = options.parse_args()
    # The workers share the card with each other and with PyTorch, and each would start a compiler for every core.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", str(max(1, usable_cores() // 4)))
    if flags.small:
        # At these sizes, optimized code and threads cost more time than they save.
        os.environ.update(JAX_DISABLE_MOST_OPTIMIZATIONS="true", OMP_NUM_THREADS="1")
    report = Report(flags.out / "accelerator.md", flags.publish)
    run(SMALL if flags.small else FULL, report)
    print(f"\n{figure(time.time() - start)} s in all. The tables are in {report.path}.", flush=True)
    if report.failed:
        sys.exit(f"Failed: {', '.join(dict.fromkeys(report.failed))}.")


if __name__ == "__main__":
    main()
