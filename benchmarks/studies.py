"""Censored outcomes, refused offers, strata and arriving outcomes: with their arguments, and without."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import Results, figure, results_parser, show
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import REAL_STUDIES, STUDIES, Dataset, generate
from learn_jax.datasets.untidy import colon_arms

SIZES = {"observational_rows": 4000, "experimental_rows": 800, "test_rows": 8000}
WITH, WITHOUT = "with", "without"
# Every choice of design was made on seeds from 100 up.
RUNS, SPLITS = {WITH: range(50), WITHOUT: range(10)}, range(30)
#: An offer shows what a usual dose does, against none.
ENDS, OFFERED = {"T0": 0.25, "T1": 0.75}, {"T0": 0.0, "T1": 0.6}
QUARTERS = {"holds": ({"leak": 0}, range(100)), "fails": ({}, range(30))}


def _naive(tables: tuple[pd.DataFrame, ...], columns: dict[str, Any], arguments: Any) -> tuple[Any, Any]:
    """The nearest call without the `arguments`. An outcome that is censored is left blank."""
    (history, experiment), name = tables, columns["outcome"]
    if "event" in arguments:
        had = (history[arguments["event"]] == 1) & (history[name] <= arguments["horizon"])
        history = history.assign(**{name: (1.0 - had).where(had | (history[name] >= arguments["horizon"]))})
    kept = {key: value for key, value in columns.items() if key not in arguments}
    return (history, experiment), kept | {"experiment_outcomes": False}


def _measure(
    model: LongTermDoseResponse, truth: float, ends: dict[str, float], units: Any = None
) -> dict[str, float]:
    low, high = model.ate_interval(units, **ends)
    test = model.fitted.metrics.get("experiment_outcomes")
    result = {
        "truth": truth,
        "estimate": model.ate(units, **ends),
        "covered": low <= truth <= high,
        "width": high - low,
    }
    return result | ({"rejected": test["p_value"] < 0.05} if test else {})


def _rows_alone(data: Dataset) -> float:
    """The width of least squares on the rows that have their outcome, with a parabola and the covariates."""
    known = data.experimental.dropna(subset="y")
    design = np.c_[np.vander(known["dose"], 3), known[list(data.test)]]
    weights = np.diff(np.vander([*ENDS.values()], 3), axis=0)[0] @ np.linalg.pinv(design)[:3]
    errors = known["y"] - design @ np.linalg.lstsq(design, known["y"])[0]
    return 3.92 * float(np.sqrt(((weights * errors) ** 2).sum() / (1 - design.shape[1] / len(known))))


def simulated(name: str, options: dict[str, float], how: str, seed: int) -> dict[str, float]:
    """One run. With one seed, generators would share their noise."""
    seed += 1000 * (1 + list(STUDIES).index(name))
    data, arguments = generate(name, seed, **SIZES, **options), STUDIES[name](seed).arguments
    tables, columns = (data.observational, data.experimental), data.columns
    tables, columns = (tables, columns) if how == WITH else _naive(tables, columns, arguments)
    model = LongTermDoseResponse(seed=seed, dose_range=(0, 1)).fit(*tables, **columns)
    ends = OFFERED if "instrument" in arguments else ENDS
    result = _measure(model, np.diff(data.true_curves(ends.values())).mean(), ends)
    band = model.average_curve(np.linspace(0.05, 0.95, 10))
    curve = data.true_curves(band["dose"]).mean(axis=0)
    result["curve_covered"] = ((band["lower"] <= curve) & (curve <= band["upper"])).mean()
    return result | ({"alone": _rows_alone(data)} if options.get("share") else {})


def answer(name: str, table: pd.DataFrame) -> float:
    """From all randomized rows: Kaplan and Meier's estimate, or one or two stages of least squares."""
    study = REAL_STUDIES[name]
    if "event" in study.arguments:
        arms = [arm for _, arm in colon_arms(table).groupby("dose")]
        times = [stats.CensoredData.right_censored(arm["days"], arm["died"] == 0) for arm in arms]
        alive = [stats.ecdf(each).sf.evaluate(study.arguments["horizon"]) for each in times]
        return float(alive[1] - alive[0])
    rows = (table[table["source"] == "trial"] if "source" in table else table).dropna(subset=study.outcome)
    x = rows[study.columns(table)["covariates"]]
    design, drawn = (
        np.c_[rows[k], x.fillna(x.mean()), np.ones(len(x))]
        for k in ("dose", study.arguments.get("instrument", "dose"))
    )
    return float(np.linalg.solve(drawn.T @ design, drawn.T @ rows[study.outcome])[0])


def real(name: str, table: pd.DataFrame, how: str, seed: int) -> dict[str, float]:
    """One split. NSW's answer is for the trial's own women."""
    study = REAL_STUDIES[name]
    tables, columns = study.split(table, seed), study.columns(table) | study.arguments
    tables, columns = (tables, columns) if how == WITH else _naive(tables, columns, study.arguments)
    units = table[table["source"] == "trial"] if "source" in table else None
    return _measure(
        LongTermDoseResponse(seed=seed).fit(*tables, **columns), answer(name, table), {"T0": 0, "T1": 1}, units
    )


def _count(values: pd.Series) -> str:
    return f"{values.sum():.0f} of {values.count()}" if values.count() else ""


def _over_truth(runs: pd.DataFrame) -> str:
    errors = (runs["estimate"] - runs["truth"]) / runs["truth"].mean()
    return f"{1 + errors.mean():.2f} ± {errors.sem():.2f}"


def _simulated_table(runs: pd.DataFrame) -> pd.DataFrame:
    lines = {}
    for name in filter(set(runs["data"]).__contains__, STUDIES):
        own, naive = (runs[(runs["data"] == name) & (runs["method"] == how)] for how in (WITH, WITHOUT))
        ratios = [*map(_over_truth, (own, naive))]
        lines[f"`{name}`"] = {
            "estimate over truth": ratios[0],
            "covered": _count(own["covered"]),
            "average curve covered": f"{own['curve_covered'].mean():.0%}",
            "without: estimate over truth": ratios[1],
            "without: covered": _count(naive["covered"]),
        }
    covered = runs[runs["method"] == WITH]["covered"]
    return pd.DataFrame(lines | {"all": {"covered": f"{covered.mean():.1%} ± {covered.sem():.1%}"}}).T


def _quarter_table(runs: pd.DataFrame) -> pd.DataFrame:
    lines = {
        f"the assumption {name}": {
            "test rejects": _count(own["rejected"]),
            "covered": _count(own["covered"]),
            "width, over that of those rows alone": f"{own['width'].mean() / own['alone'].mean():.2f}",
        }
        for name, own in runs.groupby("data", sort=False)
    }
    return pd.DataFrame(lines).T


def _real_table(runs: pd.DataFrame) -> pd.DataFrame:
    lines = dict[str, dict[str, str]]()
    for (name, how), own in runs.groupby(["data", "method"], sort=False):
        line = lines.setdefault(name, {"answer": figure(own["truth"].mean())})
        line[f"{how}: mean ± half width"] = f"{figure(own['estimate'].mean())} ± {figure(own['width'].mean() / 2)}"
        line[f"{how}: covered"] = _count(own["covered"])
    return pd.DataFrame(lines).T


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """A table for each part that has results."""
    makers = {"studies": _simulated_table, "quarter": _quarter_table, "real-studies": _real_table}
    return {part: make(runs) for part, make in makers.items() if len(runs := results.frame(part))}


def main() -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options = results_parser(__doc__, "runs/studies", ["studies", "quarter", "real-studies"])
    options.add_argument("--data", type=Path, help="the folder with your copy of trials/")
    options.add_argument("--studies", nargs="+", choices=STUDIES, default=[*STUDIES], help="of the part studies")
    flags = options.parse_args()
    results = Results(flags.out / "studies.csv", flags.lane)
    for how, seeds in RUNS.items():
        for name in flags.studies if "studies" in flags.parts else ():
            results.each("studies", name, how, seeds, partial(simulated, name, {}, how))
        for name, study in REAL_STUDIES.items() if "real-studies" in flags.parts and flags.data else ():
            results.each(
                "real-studies", name, how, SPLITS, partial(real, name, pd.read_csv(flags.data / study.file), how)
            )
    for name, (world, seeds) in QUARTERS.items() if "quarter" in flags.parts else ():
        results.each("quarter", name, WITH, seeds, partial(simulated, "arriving", world | {"share": 0.25}, WITH))
    for name, table in make_tables(results).items():
        show(name, table, flags.publish)


if __name__ == "__main__":
    main()
