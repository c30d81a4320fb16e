"""The `train` command on the largest tables: as they grow, on two processes, and beside the last release.

Run it in a git checkout, on an idle Linux machine.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, figure, in_new_process, parser, show
from benchmarks.release import checked_out, cold
from learn_jax.datasets import GENERATORS, MISE_DOSES

#: For so many files of the history, the rows of the experiment.
SIZES, FILE_ROWS, COMPARED = {1: 10_000, 10: 100_000, 50: 200_000}, 1_000_000, 10
_QUESTIONS = """
import json, time, warnings, numpy as np, pandas as pd
from learn_jax import load

warnings.simplefilter("ignore")
model, units, truth = load("run/model.safetensors"), pd.read_parquet("history/000.parquet"), np.load("truth.npz")
start = time.perf_counter()
model.predict(units, np.linspace(0.05, 0.95, 20))
seconds, (low, high) = time.perf_counter() - start, model.ate_interval(T0=0.25, T1=0.75)
errors = (model.predict("units.parquet", truth["doses"]) - truth["curves"]) ** 2
print(json.dumps([seconds, np.trapezoid(errors, truth["doses"]).mean(), (low + high) / 2, (high - low) / 3.92]))
"""


class Measured(NamedTuple):
    """One run, from Parquet files to the report."""

    seconds: float
    peak: float  #: GiB, of the largest process
    predict_seconds: float  #: for a million units at 20 doses
    mise: float
    effect: float
    error: float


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
        *("--observational", "history", "--experimental", "trial.parquet", "--out", "run", "--overwrite"),
        *("--dose", columns["dose"], "--outcome", columns["outcome"]),
        *("--short-term", *columns["short_term"], "--covariates", *columns["covariates"]),
    ]


def measure(folder: Path, flags: list[str], package: Path = ROOT, pinned: int = 0) -> Measured:
    """With one process on all cores, or with so many `pinned` processes, which have a core each."""
    options: dict[str, Any] = {"cwd": folder, "env": cold(package)}
    cores, started, start = sorted(os.sched_getaffinity(0)), [], time.perf_counter()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        among = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", str(pinned), "--process"]
    for number in range(max(pinned, 1)):
        command = [sys.executable, "-m", "learn_jax.train", *flags, *[*among, str(number)] * (pinned > 1)]
        pin = partial(os.sched_setaffinity, 0, [cores[number]] if pinned else cores)
        started.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, preexec_fn=pin, **options))
    _, codes, usage = zip(*(os.wait4(each.pid, 0) for each in started), strict=True)
    if any(codes):
        raise RuntimeError("The command failed.")
    seconds, peak = time.perf_counter() - start, max(each.ru_maxrss for each in usage) / 2**20
    answers = json.loads(subprocess.check_output([sys.executable, "-c", _QUESTIONS], **options))
    print(result := Measured(seconds, peak, *answers), flush=True)
    return result


def _row(run: Measured) -> dict[str, str]:
    return {
        "seconds": figure(run.seconds),
        "peak GiB": f"{run.peak:.2f}",
        "conditional MISE": figure(run.mise),
        "seconds to predict": figure(run.predict_seconds),
    }


def hosts_table(folder: Path, flags: list[str]) -> pd.DataFrame:
    """One process and two."""
    one, two = (measure(folder, flags, pinned=count) for count in (1, 2))
    rows = {
        name: {
            "seconds": figure(run.seconds),
            "times as fast": figure(one.seconds / run.seconds),
            "peak GiB": f"{run.peak:.2f}",
            "average effect": f"{run.effect:.4f} ± {run.error:.4f}",
        }
        for name, run in (("one process on one core", one), ("two processes with a core each", two))
    }
    return pd.DataFrame(rows).T


def main() -> None:
    """Print the tables."""
    options, rows = parser(__doc__), {}
    options.add_argument("--millions", type=int, default=50, help="the most rows; fifty need 25 GB of disk")
    options.add_argument("--skip", nargs="+", choices=["release", "hosts"], default=[])
    flags = options.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for files in (each for each in SIZES if each <= flags.millions):
            arguments = in_new_process(write_tables, folder := Path(name), files)
            rows[size := f"{files * FILE_ROWS:,} + {SIZES[files]:,}"] = _row(measure(folder, arguments))
            if files == COMPARED and "release" not in flags.skip:
                with checked_out() as package:
                    earlier = {size: _row(measure(folder, arguments, package))}
                show("release 0.1", pd.DataFrame(earlier).T, publish=False)
            if files == COMPARED and "hosts" not in flags.skip:
                show("hosts", hosts_table(folder, arguments), flags.publish)
    show("largest", pd.DataFrame(rows).T, flags.publish)


if __name__ == "__main__":
    main()
