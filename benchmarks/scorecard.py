"""Error and coverage of the default, on every generator and real trial, in about 20 minutes on two cores.

It runs the first few seeds of benchmarks.accuracy and benchmarks.trials, and keeps them in those two's own files.
"""

import hashlib
import io
import multiprocessing
import subprocess
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import accuracy, trials
from benchmarks.accuracy import DEFAULT
from benchmarks.common import ROOT, Results, parser, show
from learn_jax import DataWarning
from learn_jax.datasets import GENERATORS, TRIALS

#: Seeds of each generator for the MISE, its runs for coverage, and splits of each trial.
COUNTS = {"errors": 2, "coverage": 8, "trials": 20}
FILES = {"errors": "accuracy.csv", "coverage": "accuracy.csv", "trials": "trials.csv"}


def digest() -> str:
    """Of the package's code, so that a changed estimator starts a new folder, and an unchanged one resumes."""
    code = b"".join(path.read_bytes() for path in sorted((ROOT / "learn_jax").rglob("*.py")))
    return hashlib.sha256(code).hexdigest()[:8]


def measure(out: Path, data: Path, part: str, name: str, count: int) -> None:
    """The first `count` seeds of one generator or trial."""
    warnings.simplefilter("ignore", DataWarning)
    if part == "trials":
        one = partial(trials.measure, name, pd.read_csv(data / TRIALS[name].file), {})
    elif part == "errors":
        one = partial(accuracy.measure_errors, name)
    else:
        one = partial(accuracy.measure_coverage, name, accuracy.SMALL, {})
    Results(out / FILES[part]).each(part, name, DEFAULT, range(count), one)


def runs_of(files: list[Path | io.StringIO]) -> pd.DataFrame:
    """The default's runs: a row for each part, data set and seed, and a column for each metric."""
    lines = (
        pd.concat(map(pd.read_csv, files)).astype({"value": float}).query("method == @DEFAULT and part in @COUNTS")
    )
    return lines.pivot_table("value", ["part", "data", "seed"], "metric")


def tracked(commit: str) -> list[Path | io.StringIO]:
    """The results that a release up to ac0bf0e keeps in git."""
    paths = (f"{commit}:benchmarks/results/{name}" for name in {*FILES.values()})
    return [io.StringIO(subprocess.check_output(["git", "show", path], cwd=ROOT, text=True)) for path in paths]


def errors_of(runs: pd.DataFrame) -> pd.Series:
    """The MISE of each generator, and the root mean square error of each trial."""
    errors = {"errors": runs.loc["errors"]["conditional_mise"].groupby("data").mean()}
    if "trials" in runs.index:
        splits = runs.loc["trials"]
        errors["trials"] = ((splits["estimate"] - splits["answer"]) ** 2).groupby("data").mean() ** 0.5
    return pd.concat(errors)


def scores(runs: pd.DataFrame) -> dict[str, str]:
    """Errors and widths are geometric means over the data sets."""
    errors, coverage = errors_of(runs), runs.loc["coverage"]
    found = {
        "unit MISE": f"{np.exp(np.log(errors['errors']).mean()):.3f}",
        "average effects covered": f"{coverage['covered'].mean():.1%} of {len(coverage)}",
        "their width": f"{np.exp(np.log(coverage['width']).mean()):.2f}",
        "unit curves covered": f"{coverage['curves_covered'].mean():.1%}",
    }
    if "trials" in runs.index:
        splits = runs.loc["trials"]
        covered = splits["answer"].between(splits["lower"], splits["upper"])
        found["error on the real trials"] = f"{np.exp(np.log(errors['trials']).mean()):.3f}"
        found["real trials covered"] = f"{covered.mean():.1%} of {len(covered)}"
    return found


def beside(ours: pd.DataFrame, theirs: pd.DataFrame, label: str) -> pd.DataFrame:
    """Both on the runs that they share, with the ratio of their errors."""
    ours, theirs = ours.align(theirs, "inner", axis=0)
    if "regressions" in ours:
        # A trial's seed may have named another split. The two regressions' answer tells.
        same = np.isclose(ours["regressions"], theirs["regressions"], rtol=1e-4, equal_nan=True)
        ours, theirs = ours[same], theirs[same]
    table = pd.DataFrame({"this code": scores(ours), label: scores(theirs), "ratio": ""})
    for part, own in (errors_of(ours) / errors_of(theirs)).groupby(level=0):
        row = "unit MISE" if part == "errors" else "error on the real trials"
        table.loc[row, "ratio"] = f"{np.exp(np.log(own).mean()):.2f}; at most {own.max():.2f}, on {own.idxmax()[1]}"
    return table


def main() -> None:
    """Compute what the folder lacks, and print the scorecard."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, help="the folder with your copies of star/ and trials/")
    options.add_argument("--out", type=Path, default=Path("runs/scorecard") / digest(), help="where runs are kept")
    options.add_argument("--beside", help="the folder of another scorecard, or the commit ac0bf0e")
    for part, count in COUNTS.items():
        options.add_argument(f"--{part}", type=int, default=count, help="seeds of each data set")
    flags = options.parse_args()
    names = {"trials": TRIALS if flags.data else (), "errors": GENERATORS, "coverage": GENERATORS}
    cells = [(part, name, getattr(flags, part)) for part, own in names.items() for name in own]
    files: list[Path | io.StringIO] = [Results(flags.out / name).path for name in {*FILES.values()}]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(partial(measure, flags.out, flags.data), *zip(*cells, strict=True)))
    table = pd.DataFrame({"this code": scores(runs := runs_of(files))})
    if flags.beside:
        other = Path(flags.beside)
        theirs = runs_of([*other.glob("*.csv")] if other.is_dir() else tracked(flags.beside))
        table = beside(runs, theirs, other.name)
    show("scorecard", table, flags.publish)


if __name__ == "__main__":
    main()
