"""Times, or errors, beside an earlier release's. Run it in a git checkout, and for times on an idle machine."""

import contextlib
import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import DEFAULT, SEEDS, compute
from benchmarks.common import ROOT, Results, figure, parser, show
from learn_jax.datasets import GENERATORS, MISE_DOSES, generate

RELEASE, ROUNDS = "ac0bf0e", 5
_FITS = """
import json, time, warnings, numpy as np
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import generate

warnings.simplefilter("ignore")
seconds = []
for seed, more in enumerate((0, 3)):
    data = generate("trial", seed, observational_rows=5000 + more, experimental_rows=500 + more)
    start = time.perf_counter()
    model = LongTermDoseResponse().fit(data.observational, data.experimental, **data.columns)
    seconds.append(time.perf_counter() - start)
units, start = generate("trial", 1, test_rows=1_000_000).test, time.perf_counter()
model.predict(units, np.linspace(0.05, 0.95, 20))
print(json.dumps([*seconds, time.perf_counter() - start]))
"""
_CURVES = """
import pickle, sys, warnings
from learn_jax import LongTermDoseResponse

warnings.simplefilter("ignore")
cases, doses = pickle.load(sys.stdin.buffer)
curves = [
    LongTermDoseResponse(seed=seed, dose_range=(0, 1)).fit(*tables, **columns).predict(units, doses)
    for seed, tables, columns, units in cases
]
pickle.dump(curves, sys.stdout.buffer)
"""


def earlier_errors(folder: Path, name: str, seeds: list[int]) -> list[dict[str, float]]:
    """The MISE of the package in `folder`, on today's draws of a generator."""
    draws = {seed: generate(name, seed) for seed in seeds}
    cases = [(seed, (own.observational, own.experimental), own.columns, own.test) for seed, own in draws.items()]
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}
    found = subprocess.check_output(
        [sys.executable, "-c", _CURVES], input=pickle.dumps((cases, MISE_DOSES)), **options
    )
    return [own.mise(curves) for own, curves in zip(draws.values(), pickle.loads(found), strict=True)]


def timed(folder: Path) -> list[float]:
    """Seconds for a first fit, a second fit and a prediction, by the package in `folder`."""
    return json.loads(subprocess.check_output([sys.executable, "-c", _FITS], cwd=folder, env=cold(folder)))


def cold(folder: Path) -> dict[str, str]:
    """The environment of a process that imports the package in `folder`, and has no compiled programs."""
    return os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}


@contextlib.contextmanager
def checked_out(commit: str = RELEASE) -> Iterator[Path]:
    """A folder with the package as it was at this commit."""
    archive = subprocess.check_output(["git", "archive", commit, "learn_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def times(folder: Path) -> pd.DataFrame:
    """The medians of rounds in which the two take turns."""
    ours, theirs = np.median([[timed(ROOT), timed(folder)] for _ in range(ROUNDS)], axis=0)
    rows = {"seconds": ours, "seconds of the earlier release": theirs, "ratio": ours / theirs}
    tasks = ["first fit, 5,000 + 500 rows", "second fit, 5,003 + 503 rows", "predict a million units at 20 doses"]
    return pd.DataFrame(rows, index=tasks)


def errors(folder: Path, commit: str, results: Results) -> pd.DataFrame:
    """On the draws of the table of peers. The last row is the geometric mean."""
    compute("default", results)
    for name in GENERATORS:
        results.cell("errors", name, commit, SEEDS, partial(earlier_errors, folder, name))
    means = results.frame("errors").pivot_table("conditional_mise", "data", "method", sort=False)
    table = means[[DEFAULT, commit]].set_axis(["MISE", "MISE of the earlier release"], axis=1)
    table.loc["all"] = np.exp(np.log(table).mean())
    return table.assign(ratio=table.iloc[:, 0] / table.iloc[:, 1])


def main() -> None:
    """Print the table."""
    options = parser(__doc__)
    options.add_argument("--commit", default=RELEASE, help="the release to compare with")
    options.add_argument("--errors", action="store_true", help="compare the MISE on each generator, not the times")
    options.add_argument("--out", type=Path, default=Path("runs/release"), help="where --errors keeps its results")
    flags = options.parse_args()
    with checked_out(flags.commit) as folder:
        table = errors(folder, flags.commit, Results(flags.out / "release.csv")) if flags.errors else times(folder)
    show("release", table.map(figure), flags.publish)


if __name__ == "__main__":
    main()
