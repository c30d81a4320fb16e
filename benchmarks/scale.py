"""Time, memory and accuracy of the default method as the data grow. Run it on an idle machine."""

import time
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import figure, in_new_process, interleaved, parser, peak_gib, show
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import MISE_DOSES, generate

# Observational rows, experimental rows and covariates. Those past the generator's 15 are noise.
CASES = [(10_000, 500, 15), (100_000, 2_000, 15), (1_000_000, 20_000, 15), (10_000, 500, 4_000)]


def measure(rows: int, experimental_rows: int, covariates: int) -> dict[str, str]:
    """Fit, with compilation and intervals counted; then predict every observational unit at 20 doses."""
    data = generate("trial", 0, observational_rows=rows, experimental_rows=experimental_rows)
    rng = np.random.default_rng(0)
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


def main() -> None:
    """Print the table."""
    flags, names = parser(__doc__).parse_args(), [f"{first:,} + {second:,}" for first, second, _ in CASES]
    show("scale", pd.DataFrame([in_new_process(measure, *case) for case in CASES], names), flags.publish)


if __name__ == "__main__":
    main()
