"""Time, memory and accuracy of the default method as the data grow. Run it on an idle machine."""

import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from benchmarks.common import figure, in_new_process, interleaved, parser, peak_gib, show
from learn_jax import LongTermDoseResponse, load, train
from learn_jax.datasets import GENERATORS, MISE_DOSES, generate

# Observational rows, experimental rows and covariates. Those past the generator's 15 are noise.
CASES = [(10_000, 500, 15), (100_000, 2_000, 15), (1_000_000, 20_000, 15), (10_000, 500, 4_000)]
#: Files of the history, and rows of the experiment.
LARGEST, FILE_ROWS = [(1, 10_000), (10, 100_000), (50, 200_000)], 1_000_000


def measure(rows: int, experimental_rows: int, covariates: int) -> dict[str, str]:
    """Fit, with compilation and intervals counted; then predict every observational unit at 20 doses."""
    data, rng = (
        generate("trial", 0, observational_rows=rows, experimental_rows=experimental_rows),
        np.random.default_rng(0),
    )
    noise = [f"noise{j}" for j in range(covariates - 15)]
    observational, experimental, test = (
        pd.concat(
            [table, pd.DataFrame(rng.standard_normal((len(table), len(noise)), np.float32), columns=noise)], axis=1
        )
        for table in (data.observational, data.experimental, data.test)
    )
    start = time.perf_counter()
    model = LongTermDoseResponse().fit(observational, experimental, **data.columns | {"covariates": list(test)})
    model.average_curve()
    fitted, fit_peak = time.perf_counter(), f"{peak_gib():.2f}"
    model.predict(observational, np.linspace(0.05, 0.95, 20))
    predicted, peak = time.perf_counter(), f"{peak_gib():.2f}"
    some, doses = observational[:10_000], np.linspace(0.05, 0.95, 20)
    calls = {name: partial(getattr(model, name), some, doses) for name in ("predict", "predict_interval")}
    seconds = interleaved(calls, rounds=7, warm=False)
    return {
        "covariates": f"{covariates:,}",
        "fit, s": figure(fitted - start),
        "peak GiB": fit_peak,
        "predict, s": figure(predicted - fitted),
        "peak GiB after that": peak,
        "predict_interval, times as long": figure(seconds["predict_interval"] / seconds["predict"]),
        "conditional MISE": figure(data.mise(model.predict(test, MISE_DOSES))["conditional_mise"]),
    }


def write_tables(folder: Path, files: int, experimental_rows: int) -> list[str]:
    """Write the history's further files, the experiment, and units with their truth. Returns the flags."""
    world = GENERATORS["trial"](0)
    (folder / "history").mkdir(exist_ok=True)
    for number in range(len([*(folder / "history").iterdir()]), files):
        world.draw(number, FILE_ROWS, 1, 1).observational.to_parquet(folder / "history" / f"{number:03}.parquet")
    data = world.draw(0, 1, experimental_rows, 2000)
    data.experimental.to_parquet(folder / "trial.parquet")
    data.test.to_parquet(folder / "units.parquet")
    np.save(folder / "truth.npy", data.true_curves())
    columns = data.columns
    return [
        *("--dose", columns["dose"], "--outcome", columns["outcome"]),
        *("--short-term", *columns["short_term"], "--covariates", *columns["covariates"]),
    ]


def run_command(folder: Path, flags: list[str]) -> tuple[float, float, float]:
    """Seconds, peak GiB and conditional MISE of the `train` command, from Parquet files to the report."""
    jax.config.update("jax_enable_compilation_cache", False)
    history, trial = (str(folder / name) for name in ("history", "trial.parquet"))
    out, start = folder / "run", time.perf_counter()
    if train.main(["--observational", history, "--experimental", trial, "--out", str(out), "--overwrite", *flags]):
        raise RuntimeError("The command failed.")
    seconds, peak = time.perf_counter() - start, peak_gib()
    curves = load(out / "model.safetensors").predict(folder / "units.parquet", MISE_DOSES)
    return seconds, peak, float(np.trapezoid((curves - np.load(folder / "truth.npy")) ** 2, MISE_DOSES).mean())


def command_table(most_files: int) -> pd.DataFrame:
    """The largest tables, each in a new process."""
    rows = {}
    with tempfile.TemporaryDirectory() as name:
        for files, experimental_rows in (each for each in LARGEST if each[0] <= most_files):
            flags = in_new_process(write_tables, folder := Path(name), files, experimental_rows)
            seconds, peak, error = in_new_process(run_command, folder, flags)
            line = {"seconds": figure(seconds), "peak GiB": f"{peak:.2f}", "conditional MISE": figure(error)}
            rows[f"{files * FILE_ROWS:,} + {experimental_rows:,}"] = line
            print(line, flush=True)
    return pd.DataFrame(rows).T


def main() -> None:
    """Print the chosen tables."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["scale", "largest"])
    arguments.add_argument("--millions", type=int, default=50, help="the most rows; fifty need 25 GB of disk")
    flags = arguments.parse_args()
    if flags.only != "largest":
        names = [f"{first:,} + {second:,}" for first, second, _ in CASES]
        show("scale", pd.DataFrame([in_new_process(measure, *case) for case in CASES], names), flags.publish)
    if flags.only != "scale":
        show("largest", command_table(flags.millions), flags.publish)


if __name__ == "__main__":
    main()
