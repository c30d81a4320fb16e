"""Arms on real trials and in simulation; several outcomes; costs; an experiment alone."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Results, results_parser, show
from benchmarks.variants import real, simulated

#: The runs of each part. Every choice of design was made on seeds from 1,000 up, or in the tests.
RUNS = {"arms": 200, "real": 30, "decisions": 200, "outcomes": 3}
ARMS = (2, 6, 40)


def _share(values: pd.Series) -> str:
    return f"{values.mean():.1%}"


def _of_arms(runs: pd.DataFrame) -> dict[str, str]:
    null = runs[runs["flat"] == 1]
    return {
        "contrasts covered": _share(runs["covered"]),
        "under `latent`": _share(runs["latent covered"]),
        "winner covered": _share(runs["winner covered"][runs["flat"] == 0]),
        "if no arm is better": _share(null["winner covered"]),
        "its median error then": f"{null['winner error'].median():z.2f}",
        "uncorrected": f"{null['raw error'].median():z.2f}",
    }


def _of_real(runs: pd.DataFrame) -> dict[str, str]:
    covered, narrow = (runs.filter(regex=f"^{name} ").dropna(axis=1).mean() for name in ("default", "latent"))
    return {
        "contrasts": f"{len(covered)}",
        "covered": f"{covered.min():.0%} to {covered.max():.0%}",
        "under `latent`": f"{narrow.min():.0%} to {narrow.max():.0%}",
        "its error, over the two regressions'": f"{np.sqrt(runs['squares'].mean() / runs['theirs'].mean()):.2f}",
    }


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """A table for each part that has results."""
    tables, done = {}, set(results.frame()["part"])
    for part, row in (("arms", _of_arms), ("real", _of_real)):
        if part in done:
            groups = results.frame(part).groupby("data", sort=False)
            tables[f"variants-{part}"] = pd.DataFrame({name: row(own) for name, own in groups}).T
    if "decisions" in done:
        runs = results.frame("decisions")
        rows = {name: [_share(runs[name]), _share(runs[f"{name}, latent"])] for name in simulated.INTERVALS}
        tables["variants-intervals"] = pd.DataFrame(rows, ["covered", "under `latent`"]).T
        worst = {
            "`allocate`: the most spent, over the budget": f"{runs['spent'].max():.4f}",
            "`allocate`: the least gain, over a linear program's": f"{runs['of the program'].min():.4f}",
            "`net`: its largest distance from the weighted sum, in standard errors": f"{runs['apart'].max():.2f}",
        }
        tables["variants-costs"] = pd.DataFrame({f"in {len(runs)} runs": worst})
    if "outcomes" in done:
        runs = results.frame("outcomes").groupby("data", sort=False)
        tables["variants-outcomes"] = pd.DataFrame(
            {
                "time of five, over one's: first fit": runs["first"].median().map("{:.1f}".format),
                "once all is compiled": runs["time"].median().map("{:.1f}".format),
                "largest distance from its own fit, in standard errors": runs["apart"].max().map("{:.2f}".format),
            }
        )
    return tables


def main() -> None:
    """Compute what the results file lacks, and report all that it holds. `outcomes` needs an idle machine."""
    options = results_parser(__doc__, "runs/variants", [*RUNS])
    options.add_argument("--data", type=Path, help="the folder with your copies of star/ and trials/")
    options.add_argument("--seeds", type=int, nargs=2, metavar=("FIRST", "COUNT"), help="other seeds, to design on")
    flags = options.parse_args()
    results = Results(flags.out / "variants.csv", flags.lane)
    cells = {
        "arms": {f"{count} arms": partial(simulated.arms, count) for count in ARMS},
        "real": {
            name: partial(real.measure, trial, flags.data) for name, trial in real.TRIALS.items() if flags.data
        },
        "decisions": {"3 arms": simulated.decisions},
        "outcomes": {kind: partial(simulated.outcomes, kind) for kind in ("an amount", "arms")},
    }
    for part in flags.parts:
        seeds = range(flags.seeds[0], sum(flags.seeds)) if flags.seeds else range(RUNS[part])
        for name, run in cells[part].items():
            results.each(part, name, "default", seeds, run)
    for name, table in make_tables(results).items():
        show(name, table, flags.publish)


if __name__ == "__main__":
    main()
