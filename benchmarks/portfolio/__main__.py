"""One bridge for many tests, in simulation and on STAR; and a dose that stays on."""

from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.common import Results, figure, results_parser, show
from benchmarks.portfolio import large, sustained, tests

#: The runs of each part. Every choice of design was made on seeds from 1,000 up.
RUNS = {"past": 40, "star": 30, "agreement": 4, "large": 1, "sustained": 100, "forecasts": 20}
AGREEMENT = [
    f"{world}, {name}" for world in ("four arms", "three amounts") for name in ("partial", "latent", "surrogate")
]


def _mean(values: pd.Series) -> str:
    return f"{values.mean():z.2f} ± {values.sem():.2f}"


def _of_past(runs: pd.DataFrame) -> dict[str, str]:
    truth = runs["truth"].mean()
    return {
        "covered": f"{runs['covered'].mean():.0%} ± {runs['covered'].sem():.0%}",
        "estimate over truth": _mean(1 + (runs["estimate"] - runs["truth"]) / truth),
        "width": figure(runs["width"].mean()),
        "any note": f"{runs['noted'].mean():.0%}",
        "as a history: covered": f"{runs['users covered'].mean():.0%}",
        "as a history: over truth": f"{runs['users estimate'].mean() / truth:.2f}",
    }


def _of_schools(runs: pd.DataFrame) -> dict[str, str]:
    return {
        arm: f"{runs[f'{arm} estimate'].mean():.1f} ± {runs[f'{arm} half'].mean():.1f} "
        f"for {runs[f'{arm} answer'].mean():.1f}; covered in {runs[f'{arm} covered'].sum():.0f} of {len(runs)}"
        for arm in ("small", "aide")
    } | {"the backtest's coverage": f"{runs['backtest'].mean():.0%}"}


def _of_agreement(runs: pd.DataFrame) -> dict[str, str]:
    return {
        "distance, in standard errors": f"{runs['apart'].mean():.2f}; at most {runs['apart'].max():.2f}",
        "from the fit's answer for the test's "
        "units": f"{runs['own apart'].mean():.2f}; at most {runs['own apart'].max():.2f}",
        "width, over the fit's": f"{runs['width'].mean():.2f}",
        "times as fast": f"{runs['speed'].median():.0f}",
    }


def _of_large(runs: pd.DataFrame) -> dict[str, str]:
    names = {"seconds": "seconds", "ratio": "over reading and predicting", "GiB": "peak memory, GiB"}
    return {name: figure(runs[key].median()) for key, name in names.items()}


def _of_sustained(runs: pd.DataFrame) -> dict[str, str]:
    row = {"truth": f"{runs['truth'].mean():.2f}"}
    for key, name in (("", ""), ("without ", "without: ")):
        row[f"{name}mean ± half width"] = f"{runs[f'{key}estimate'].mean():.2f} ± {runs[f'{key}half'].mean():.2f}"
        row[f"{name}covered; warned"] = f"{runs[f'{key}covered'].mean():.0%}; {runs[f'{key}named'].mean():.0%}"
    return row


def main() -> None:
    """Compute what the results file lacks, and report all that it holds. Two parts need an idle machine."""
    options = results_parser(__doc__, "runs/portfolio", [*RUNS])
    options.add_argument("--data", type=Path, help="the folder with your copies of star/ and trials/")
    options.add_argument("--seeds", type=int, nargs=2, metavar=("FIRST", "COUNT"), help="other seeds, to design on")
    options.add_argument("--rows", type=int, default=50_000_000, help="of the part large, in whole millions")
    flags = options.parse_args()
    results, data = Results(flags.out / "portfolio.csv", flags.lane), flags.data
    cells = {
        "past": ({name: partial(tests.calibrated, name) for name in tests.PAST}, _of_past),
        "star": ({"over regular classes": partial(tests.schools, data)} if data else {}, _of_schools),
        "agreement": ({name: partial(tests.agreement, name) for name in AGREEMENT}, _of_agreement),
        "large": ({f"{large.TESTS:,} tests, {flags.rows:,} rows": partial(large.measure, flags.rows)}, _of_large),
        "sustained": ({name: partial(sustained.simulated, name) for name in sustained.WORLDS}, _of_sustained),
        "forecasts": (
            {name: partial(sustained.real, name, data) for name in sustained.TRIALS if data},
            _of_sustained,
        ),
    }
    for part in flags.parts:
        seeds = range(flags.seeds[0], sum(flags.seeds)) if flags.seeds else range(RUNS[part])
        for name, run in cells[part][0].items():
            results.each(part, name, "default", seeds, run)
    for part in (part for part in RUNS if part in {*results.frame()["part"]}):
        rows = {name: cells[part][1](own) for name, own in results.frame(part).groupby("data", sort=False)}
        show(f"portfolio-{part}", pd.DataFrame(rows).T, flags.publish)


if __name__ == "__main__":
    main()
