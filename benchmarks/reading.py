"""Time and memory of `read_table` on a large CSV file, beside `pandas.read_csv`."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import in_new_process, parser, peak_gib, show
from learn_jax import read_table

ROUNDS = 7


def _write(path: Path, rows: int, german: bool, uneven: bool) -> None:
    """Twenty columns: an identifier, two categories, five of whole numbers, and twelve with decimals."""
    rng = np.random.default_rng(0)
    table = {"id": [f"P{row}" for row in range(rows)], "city": rng.choice(["Zürich", "Oslo", "Lima"], rows)}
    table |= {"member": rng.choice(["yes", "no"], rows)} | {f"n{j}": rng.integers(0, 100, rows) for j in range(5)}
    table |= {f"x{j}": rng.normal(0, 10.0 ** (j % 4), rows).round(2 + j % 5) for j in range(12)}
    with open(path, "w", encoding="utf-8", newline="") as file:
        file.write("Staff survey\n\n" * german)
        marks = {"sep": ";", "decimal": ","} if german else {}
        # A header that is longer than the rows keeps Arrow out, so that case shows what Arrow saves the others.
        file.write(marks.get("sep", ",").join([*table] + [""] * uneven) + "\n")
        pd.DataFrame(table).to_csv(file, index=False, header=False, **marks)


def _measure(path: Path, options: dict[str, Any] | None) -> tuple[float, float]:
    """Seconds and added GiB, of pandas with its `options`, or of learn_jax, which is told nothing."""
    before, start = peak_gib(), time.perf_counter()
    read_table(path) if options is None else pd.read_csv(path, **options)
    return time.perf_counter() - start, peak_gib() - before


def main() -> None:
    """Each read is in a new process, and the two readers take turns."""
    flags, rows, seconds = parser(__doc__).parse_args(), {}, []
    cases = [
        ("clean", 10**5, False, False),
        ("clean", 10**6, False, False),
        ("semicolons, decimal commas, title", 10**6, True, False),
        ("uneven, so read line by line", 10**6, False, True),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for name, count, german, uneven in cases:
            in_new_process(_write, path := Path(folder) / "table.csv", count, german, uneven)
            told = {"sep": ";", "decimal": ",", "skiprows": 2} if german else {}
            runs = [[in_new_process(_measure, path, options) for options in (None, told)] for _ in range(ROUNDS)]
            ours, theirs = np.median(runs, axis=0)
            seconds.append(ours[0])
            rows[f"{count:,} rows, {name}"] = {
                "learn_jax": "{:.2f} s, {:.2f} GiB".format(*ours),
                "pandas": "{:.2f} s, {:.2f} GiB".format(*theirs),
                "ratio of time": f"{ours[0] / theirs[0]:.2f}",
                "ratio of memory": f"{ours[1] / theirs[1]:.2f}" if count > 10**5 else "",
            }
    rows["ten times the rows"] = {"ratio of time": f"{seconds[1] / seconds[0]:.1f}"}
    show("reading", pd.DataFrame(rows).T, flags.publish)


if __name__ == "__main__":
    main()
