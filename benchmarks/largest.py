"""The `train` command on the largest tables: as they grow, and on one Dask worker and two.

Run it on an idle Linux machine.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import cold, figure, in_new_process, parser, show
from learn_jax.datasets import GENERATORS, MISE_DOSES

#: For so many files of the history, the rows of the experiment.
SIZES, FILE_ROWS = {1: 10_000, 3: 30_000, 10: 100_000, 50: 10_000_000}, 1_000_000
_QUESTIONS = """
import json, sys, time, warnings, numpy as np, pandas as pd
from learn_jax import load

warnings.simplefilter("ignore")
model, units, truth = load("run/model.safetensors"), pd.read_parquet("history/000.parquet"), np.load("truth.npz")
start = time.perf_counter()
model.predict(units[: int(sys.argv[1])], np.linspace(0.05, 0.95, 20))
seconds, effect = time.perf_counter() - start, model.ate_inference(T0=0.25, T1=0.75)
of_rows = np.linalg.norm(effect.scores.dropna()["score"])
errors = (model.predict("units.parquet", truth["doses"]) - truth["curves"]) ** 2
print(json.dumps([seconds, np.trapezoid(errors, truth["doses"]).mean(), effect.estimate, effect.stderr, of_rows]))
"""


class Measured(NamedTuple):
    """One run, from Parquet files to the report."""

    seconds: float
    peak: float  #: GiB, of the command's own process
    predict_seconds: float  #: at 20 doses
    mise: float
    effect: float
    error: float
    of_rows: float  #: the part of the standard error that is the rows' noise


def write_tables(folder: Path, files: int) -> list[str]:
    """Write the history's further files, the experiment, and units with their truth. Returns the flags."""
    world = GENERATORS["trial"](0)
    (folder / "history").mkdir(exist_ok=True)
    for number in range(len([*(folder / "history").iterdir()]), files):
        world.draw(number, FILE_ROWS, 1, 1).observational.to_parquet(folder / "history" / f"{number:03}.parquet")
    data = world.draw(0, 1, SIZES[files], 2000)
    data.experimental.to_parquet(folder / "trial.parquet")
    data.test.to_parquet(folder / "units.parquet")
    np.savez(folder / "truth.npz", curves=data.true_curves(), doses=MISE_DOSES)
    columns = data.columns
    return [
        *("--observational", "history", "--experimental", "trial.parquet", "--out", "run", "--overwrite", "--rows"),
        *("--dose", columns["dose"], "--outcome", columns["outcome"]),
        *("--short-term", *columns["short_term"], "--covariates", *columns["covariates"]),
    ]


def measure(folder: Path, flags: list[str], cores: Sequence[int] = (), units: int = FILE_ROWS) -> Measured:
    """On these `cores`; by default, on all. Then it predicts for so many `units`."""
    options: dict[str, Any] = {"cwd": folder, "env": cold()}
    pin, start = partial(os.sched_setaffinity, 0, cores or os.sched_getaffinity(0)), time.perf_counter()
    command = subprocess.Popen(
        [sys.executable, "-m", "learn_jax.train", *flags], stdout=subprocess.DEVNULL, preexec_fn=pin, **options
    )
    _, code, usage = os.wait4(command.pid, 0)
    if code:
        raise RuntimeError("The command failed.")
    seconds, peak = time.perf_counter() - start, usage.ru_maxrss / 2**20
    answers = json.loads(subprocess.check_output([sys.executable, "-c", _QUESTIONS, str(units)], **options))
    print(result := Measured(seconds, peak, *answers), flush=True)
    return result


def _row(run: Measured) -> dict[str, str]:
    return {
        "seconds": figure(run.seconds),
        "peak GiB": f"{run.peak:.2f}",
        "conditional MISE": figure(run.mise),
        "standard error of the average effect": figure(run.error),
        "the rows' part of it": figure(run.of_rows),
        "seconds to predict": figure(run.predict_seconds),
    }


def on_workers(folder: Path, flags: list[str], count: int) -> Measured:
    """Each worker has a core. The command and the scheduler share those cores."""
    from distributed import Client, LocalCluster

    cores, local = (
        sorted(os.sched_getaffinity(0))[:count],
        {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    )
    os.sched_setaffinity(0, cores)
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, memory_limit=None, **local) as cluster,
        Client(cluster) as client,
    ):
        for worker, core in zip(client.nthreads(), cores, strict=True):
            client.run(_pin, core, workers=[worker])
        return measure(folder, [*flags, "--scheduler", cluster.scheduler_address], cores, units=1)


def _pin(core: int) -> None:
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), [core])


def workers_table(folder: Path, flags: list[str]) -> pd.DataFrame:
    """One worker and two."""
    one, two = (in_new_process(on_workers, folder, flags, count) for count in (1, 2))
    rows = {
        name: {
            "seconds": figure(run.seconds),
            "times as fast": figure(one.seconds / run.seconds),
            "average effect": f"{run.effect:.4f} ± {run.error:.4f}",
        }
        for name, run in (("one worker on one core", one), ("two workers with a core each", two))
    }
    return pd.DataFrame(rows).T


def main() -> None:
    """Print the tables."""
    options, rows = parser(__doc__), {}
    options.add_argument(
        "--millions", type=int, nargs="*", choices=SIZES, default=[1, 10, 50], help="fifty need 25 GB of disk"
    )
    options.add_argument(
        "--workers", type=int, nargs="*", choices=SIZES, default=[3], help="the millions that Dask gets"
    )
    flags = options.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for files in sorted({*flags.millions, *flags.workers}):
            arguments = in_new_process(write_tables, folder := Path(name), files)
            if files in flags.millions:
                rows[f"{files * FILE_ROWS:,} + {SIZES[files]:,}"] = _row(measure(folder, arguments))
            if files in flags.workers:
                show("workers", workers_table(folder, arguments), flags.publish)
    if rows:
        show("largest", pd.DataFrame(rows).T, flags.publish)


if __name__ == "__main__":
    main()
