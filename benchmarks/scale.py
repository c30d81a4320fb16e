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
from learn_jax.datasets import MISE_DOSES, generate

# Observational rows, experimental rows and covariates. Those past the generator's 15 are noise.
CASES = [(10_000, 500, 15), (100_000, 2_000, 15), (1_000_000, 20_000, 15), (10_000, 500, 4_000)]
LARGEST = 10_000_000, 100_000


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


def write_tables(folder: Path) -> list[str]:
    """Write the largest tables, a tenth of them, and some new units with their true curves. Returns the flags."""
    data = generate("trial", 0, observational_rows=LARGEST[0], experimental_rows=LARGEST[1])
    for share in (10, 1):
        for name, table in (("history", data.observational), ("trial", data.experimental)):
            table[: len(table) // share].to_parquet(folder / f"{name}-{share}.parquet")
    data.test[:10_000].to_parquet(folder / "units.parquet")
    np.save(folder / "truth.npy", data.true_curves()[:10_000])
    columns = data.columns
    return [
        *("--dose", columns["dose"], "--outcome", columns["outcome"]),
        *("--short-term", *columns["short_term"], "--covariates", *columns["covariates"]),
    ]


def run_command(folder: Path, share: int, flags: list[str]) -> tuple[float, float, float]:
    """Seconds, peak GiB and conditional MISE of the `train` command, from Parquet files to the report."""
    jax.config.update("jax_enable_compilation_cache", False)
    history, trial = (str(folder / f"{name}-{share}.parquet") for name in ("history", "trial"))
    out, start = folder / f"run-{share}", time.perf_counter()
    if train.main(["--observational", history, "--experimental", trial, "--out", str(out), *flags]):
        raise RuntimeError("The command failed.")
    seconds, peak = time.perf_counter() - start, peak_gib()
    curves = load(out / "model.safetensors").predict(folder / "units.parquet", MISE_DOSES)
    return seconds, peak, float(np.trapezoid((curves - np.load(folder / "truth.npy")) ** 2, MISE_DOSES).mean())


def command_table() -> pd.DataFrame:
    """The largest tables beside a tenth of them."""
    with tempfile.TemporaryDirectory() as name:
        flags = in_new_process(write_tables, folder := Path(name))
        runs = {share: in_new_process(run_command, folder, share, flags) for share in (10, 1)}
    rows = {
        f"{LARGEST[0] // share:,} + {LARGEST[1] // share:,}": {
            "seconds": figure(seconds),
            "times as long": figure(seconds / runs[10][0]),
            "peak GiB": f"{peak:.2f}",
            "conditional MISE": figure(error),
        }
        for share, (seconds, peak, error) in runs.items()
    }
    return pd.DataFrame(rows).T


def main() -> None:
    """Print the chosen tables."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["scale", "largest"])
    flags = arguments.parse_args()
    if flags.only != "largest":
        names = [f"{first:,} + {second:,}" for first, second, _ in CASES]
        show("scale", pd.DataFrame([in_new_process(measure, *case) for case in CASES], names), flags.publish)
    if flags.only != "scale":
        show("largest", command_table(), flags.publish)


if __name__ == "__main__":
    main()
