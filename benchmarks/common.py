"""What the benchmarks share: fair timing, results that survive a restart, and tables for the docs."""

import argparse
import copy
import csv
import io
import multiprocessing
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from learn_jax import DataWarning, LongTermDoseResponse
from learn_jax.data.encoding import Prepared, prepare
from learn_jax.data.roles import assign_roles
from learn_jax.datasets import MISE_DOSES, Dataset
from learn_jax.score import Shown
from learn_jax.storage import write_atomically

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the flag that all benchmarks have."""
    # The benchmarks ask for all doses in [0, 1] on purpose.
    warnings.simplefilter("ignore", DataWarning)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--publish", action="store_true", help="also put the tables into the docs")
    return result


def results_parser(description: str | None, out: str, parts: list[str]) -> argparse.ArgumentParser:
    """A parser for a benchmark that keeps its `Results`."""
    result = parser(description)
    result.add_argument("--parts", nargs="*", choices=parts, default=parts, help="with no names, only the tables")
    result.add_argument("--out", type=Path, default=Path(out), help="the folder of the results file")
    result.add_argument("--lane", type=int, choices=(0, 1), help="only even or odd seeds, to run one on each core")
    return result


def interleaved(contenders: Mapping[str, Callable[[], Any]], rounds: int, warm: bool = True) -> dict[str, float]:
    """Median seconds of each contender. They take turns, so that a slow moment of the machine hits them all.

    With `warm`, each timed call follows an untimed one, which compiles and wakes that library's threads.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            if warm:
                # The other library's idle threads spin for a while, and would take a core.
                time.sleep(0.03)
                call()
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(values)) for name, values in times.items()}


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` where nothing is compiled yet, and where the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def cold() -> dict[str, str]:
    """The environment of a process that imports this package, and has no compiled programs."""
    return os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"}


def peak_gib() -> float:
    """The most memory that this process has held. Linux counts it in KiB, and macOS in bytes."""
    import resource  # Windows has none, and only the benchmarks of memory need it.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def prepared(data: Dataset) -> Prepared:
    """A simulated data set, encoded."""
    return prepare(data.observational, data.experimental, assign_roles(**data.columns), dose_range=(0, 1))


def model_scores(model: Any, data: Dataset) -> dict[str, float]:
    """A fitted estimator's MISE, beside its validation score."""
    return data.mise(model.predict(data.test, MISE_DOSES)) | {
        "validation_score": model.fitted.metrics["validation_score"]
    }


def under_latent(model: LongTermDoseResponse) -> LongTermDoseResponse:
    """A default fit, with the curves and intervals that a second fit under `latent` would give."""
    fitted, result = model.fitted, copy.copy(model)
    curves = replace(fitted.curves, shown=Shown())
    scorer = fitted.scorer and replace(fitted.scorer, curves=curves)
    result._fitted = replace(fitted, curves=curves, scorer=scorer)
    return result


class Results:
    """A CSV file with a line for each seed and metric. A cell is appended whole, and never computed twice."""

    FIELDS = ("part", "data", "method", "seed", "metric", "value")

    def __init__(self, path: Path, lane: int | None = None) -> None:
        self.path, self.lane = path, lane
        if not path.exists():
            write_atomically(path, ",".join(self.FIELDS) + "\n")

    def frame(self, part: str | None = None) -> pd.DataFrame:
        """A row for each part, data set, method and seed, and a column for each metric."""
        lines = pd.read_csv(self.path, dtype={"data": str, "method": str})
        lines = lines if part is None else lines[lines["part"] == part]
        return lines.pivot_table("value", list(self.FIELDS[:4]), "metric", sort=False).reset_index()

    def cell(
        self,
        part: str,
        data: str,
        method: str,
        seeds: Iterable[int],
        run: Callable[[list[int]], list[dict[str, float]]],
    ) -> None:
        """Call `run` on those of `seeds` that the file lacks, and keep the metrics that it gives for each."""
        with open(self.path, newline="", encoding="utf-8") as file:
            done = {row[3] for row in csv.reader(file) if row[:3] == [part, data, method]}
        if not (missing := [seed for seed in seeds if str(seed) not in done]):
            return
        start, text = time.perf_counter(), io.StringIO()
        for seed, metrics in zip(missing, run(missing), strict=True):
            rows = ([part, data, method, seed, name, f"{value:.6g}"] for name, value in metrics.items())
            csv.writer(text, lineterminator="\n").writerows(rows)
        with open(self.path, "a", newline="", encoding="utf-8") as file:
            file.write(text.getvalue())
        print(f"{part}, {data}, {method}: {time.perf_counter() - start:.0f} s", flush=True)

    def each(
        self, part: str, data: str, method: str, seeds: Iterable[int], run: Callable[[int], dict[str, float]]
    ) -> None:
        """A `cell` of this lane's seeds, which are measured one at a time."""
        own = [seed for seed in seeds if self.lane in (None, seed % 2)]
        self.cell(part, data, method, own, lambda missing: [run(seed) for seed in missing])


def figure(value: float) -> str:
    """Three digits, with no exponent."""
    return (
        f"{value:,.0f}"
        if abs(value) >= 999.5
        else np.format_float_positional(value, 3, fractional=False, trim="-", unique=False)
    )


def mean_sd(values: pd.Series) -> str:
    """Mean ± standard deviation."""
    return f"{figure(values.mean())} ± {figure(float(f'{values.std():.2g}'))}"


def show(name: str, table: pd.DataFrame, publish: bool) -> str:
    """Print a table, and return its Markdown. With `publish`, put it between its markers in the docs."""
    rows = [["", *map(str, table.columns)], ["---"] * (table.shape[1] + 1)]
    rows += [[str(index), *map(str, row)] for index, *row in table.fillna("").itertuples()]
    text = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    print(f"\n{name}\n{text}", flush=True)
    for page in DOCS.glob("*.md") if publish else ():
        markers, content = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S), page.read_text("utf-8")
        if markers.search(content):
            write_atomically(page, markers.sub(lambda found: f"{found[1]}{text}\n{found[2]}", content))
    return text


def run_parts(
    description: str | None,
    name: str,
    parts: list[str],
    compute: Callable[[str, Results], None],
    make_tables: Callable[[Results], dict[str, pd.DataFrame]],
) -> None:
    """A benchmark's command: compute what its results file lacks, and report all that it holds."""
    flags = results_parser(description, f"runs/{name}", parts).parse_args()
    results = Results(flags.out / f"{name}.csv", flags.lane)
    for part in flags.parts:
        compute(part, results)
    for title, table in make_tables(results).items():
        show(title, table, flags.publish)
