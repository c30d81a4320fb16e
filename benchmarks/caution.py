"""What the default's caution costs on the generators, where `latent` holds: in width, in error, and in gains."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.accuracy import EFFECT, PAPER_EFFECT, SMALL
from benchmarks.common import Results, results_parser, show, under_latent
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import GENERATORS, MISE_DOSES, generate

UNITS = 500


def measure(name: str, seed: int) -> dict[str, float]:
    """One fit, under both assumptions. A win is the true gain of `allocate` over the best single dose."""
    seed += 1000 * (1 + list(GENERATORS).index(name))
    data, ends = generate(name, seed, **SMALL | {"test_rows": UNITS}), PAPER_EFFECT if name == "paper" else EFFECT
    model = LongTermDoseResponse(seed=seed, dose_range=(0, 1))
    model.fit(data.observational, data.experimental, **data.columns)
    truth, found = data.true_curves(), {"warned": float(bool(model.fitted.metrics["warnings"]))}
    budget = data.experimental["dose"].quantile(0.4) if name == "paper" else 0.4
    for label, own in (("partial", model), ("latent", under_latent(model))):
        doses = own.allocate(data.test, budget * UNITS).doses
        reached = np.mean([*map(np.interp, doses, [MISE_DOSES] * UNITS, truth)])
        found[f"{label} width"] = np.ptp(own.ate_interval(**ends))
        found[f"{label} mise"] = data.mise(own.predict(data.test, MISE_DOSES))["conditional_mise"]
        found[f"{label} win"] = (reached - truth[:, budget >= MISE_DOSES].mean(axis=0).max()) / data.observational[
            "y"
        ].std()
    return found


def make_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Each figure under `partial`, over that under `latent`."""
    widths = (runs["partial width"] / runs["latent width"]).groupby(runs["data"]).median()
    means = runs.groupby("data").mean(numeric_only=True)
    errors = means["partial mise"] / means["latent mise"]
    cells = {
        "width of the average effect's interval, median": [widths.median(), widths],
        "unit MISE, geometric mean": [np.exp(np.log(errors).mean()), errors],
    }
    rows = {name: [f"{all_:.2f}", f"{own.max():.2f}, on `{own.idxmax()}`"] for name, (all_, own) in cells.items()}
    rows["what `allocate` wins, in all"] = [f"{means['partial win'].sum() / means['latent win'].sum():.2f}", ""]
    return pd.DataFrame(rows, [f"{len(runs)} fits", "at most"]).T


def main() -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options = results_parser(__doc__, "runs/caution", [*GENERATORS])
    options.add_argument("--seeds", type=int, nargs=2, default=(0, 6), metavar=("FIRST", "COUNT"))
    flags = options.parse_args()
    results = Results(flags.out / "caution.csv", flags.lane)
    for name in flags.parts:
        results.each("caution", name, "default", range(flags.seeds[0], sum(flags.seeds)), partial(measure, name))
    show("caution", make_table(results.frame("caution")), flags.publish)


if __name__ == "__main__":
    main()
