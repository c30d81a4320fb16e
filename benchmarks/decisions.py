"""Whether gains, rules, bands and plans hold up against a known truth, and on two real trials."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Results, figure, results_parser, show
from learn_jax import LongTermDoseResponse, plan_experiment
from learn_jax.datasets import GENERATORS, TRIALS, Dataset
from learn_jax.datasets.field import Rules
from learn_jax.decisions.doses import spend
from learn_jax.decisions.gains import Aim

SIZES, UNITS, DOSES = (3000, 300), 1000, np.linspace(0, 1, 51)
ENDS = {"T0": 0.25, "T1": 0.75}
SLOPE_DOSES = np.linspace(0.1, 0.9, 5)
# Every choice of design was made on seeds from 100 up.
RUNS = {"gains": 50, "rule": 20, "plans": 10, "IST": 20}


class PlantedRule(Rules):
    """The dose helps those with x12 above 0 and x20 up to 0.5, and harms all others."""

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return dose * (3.0 * ((x[:, 11] > 0) & (x[:, 19] <= 0.5)) - 1.8)


def _fit(world: Any, seed: int, sizes: tuple[int, int] = SIZES) -> tuple[Dataset, LongTermDoseResponse]:
    data = world(seed).draw(seed, *sizes, 20 * UNITS)
    return data, LongTermDoseResponse(seed=seed).fit(data.observational, data.experimental, **data.columns)


def _truth(world: Any, seed: int, data: Dataset, doses: np.ndarray) -> np.ndarray:
    """True curves (`UNITS`, doses) of the first test units."""
    x = data.test[:UNITS].to_numpy()
    return np.stack([world(seed).conditional_mean(x, np.full(len(x), dose)) for dose in doses], axis=1)


def _at(curves: np.ndarray, doses: Any) -> float:
    """The mean of `curves` (n, `DOSES`) at one dose, or at each unit's own."""
    return np.mean(
        [np.interp(d, DOSES, c) for d, c in zip(np.broadcast_to(doses, len(curves)), curves, strict=True)]
    )


def _checks(data: Dataset, model: LongTermDoseResponse) -> dict[str, float]:
    """The shares of the targeting curve and of the slopes that are covered. The ranking is that of `effect`."""
    top, slopes = model.targeting_curve(**ENDS), model.average_slope(SLOPE_DOSES)
    effects = np.diff(data.true_curves(ENDS.values()))[:, 0][np.argsort(-model.effect(data.test, **ENDS))]
    true_top = pd.Series([effects[: round(share * len(effects))].mean() for share in top["share"]])
    true_slopes = pd.Series(
        (data.true_curves(SLOPE_DOSES + 1e-3) - data.true_curves(SLOPE_DOSES)).mean(axis=0) / 1e-3
    )
    return {
        "targeting_covered": true_top.between(top["lower"], top["upper"]).mean(),
        "slope_covered": true_slopes.between(slopes["lower"], slopes["upper"]).mean(),
    }


def gains(name: str, seed: int) -> dict[str, float]:
    """A budget of 0.4 for each unit, the test that effects differ, and the band for the whole curve."""
    data, model = _fit(GENERATORS[name], seed)
    truth, plan = _truth(GENERATORS[name], seed, data, DOSES), model.allocate(data.test[:UNITS], 0.4 * UNITS)
    uniform, summary = _at(truth, plan.uniform_dose), model.summary()
    band = model.average_curve(model.fitted.support.round_doses, simultaneous=True)
    average = data.true_curves(band["dose"]).mean(axis=0)
    best = _at(truth, DOSES[spend(truth, DOSES, 0.4 * UNITS)]) - truth[:, DOSES <= 0.4].mean(axis=0).max()
    return _checks(data, model) | {
        "claimed": plan.gain_interval[0] > 0,
        "gain": plan.gain,
        "true_gain": (true_gain := _at(truth, plan.doses) - uniform),
        "covered": plan.gain_interval[0] - 1e-9 <= true_gain <= plan.gain_interval[1] + 1e-9,
        "best_gain": best,
        "differ": summary["heterogeneity_p_value"] < 0.05,
        "not_flat": summary["flat_curve_p_value"] < 0.05,
        "band_holds": ((band["lower"] <= average) & (average <= band["upper"])).all(),
    }


def rule(sizes: tuple[int, int], seed: int) -> dict[str, float]:
    """Whether a rule of depth 2 asks about just the two planted covariates."""
    data, model = _fit(PlantedRule, seed, sizes)
    found, truth = model.dose_rule(depth=2), _truth(PlantedRule, seed, data, DOSES)
    doses = found.predict(data.test[:UNITS])
    true_gain = _at(truth, doses) - _at(truth, found.uniform_dose)
    return {
        "found": {each.covariate.name for each in found.tree.conditions()} == {"x12", "x20"},
        "claimed": found.gain_interval[0] > 0,
        "covered": found.gain_interval[0] - 1e-9 <= true_gain <= found.gain_interval[1] + 1e-9,
    }


def plans(name: str, rows: int, seed: int) -> dict[str, float]:
    """The planned width, and that of a fit on such an experiment."""
    data, model = _fit(GENERATORS[name], seed, (SIZES[0], rows))
    plan = plan_experiment(data.observational, **ENDS, rows=[rows], arms=DOSES, **data.columns)
    return {"planned": plan["width"][0], "fitted": np.ptp(model.ate_interval(**ENDS))}


def rand_plan(table: pd.DataFrame, seed: int) -> dict[str, float]:
    """As `plans`, with the trial's own arms and families."""
    trial = TRIALS["RAND"]
    (history, experiment), columns = trial.split(table, seed), trial.columns(table) | {"cluster": "family"}
    ends = dict(zip(ENDS, trial.doses, strict=True))
    plan = plan_experiment(history, **ends, rows=[len(experiment)], arms=experiment["dose"], **columns)
    model = LongTermDoseResponse(seed=seed).fit(history, experiment, **columns)
    return {"planned": plan["width"][0], "fitted": np.ptp(model.ate_interval(**ends))}


def ist(table: pd.DataFrame, seed: int) -> dict[str, float]:
    """Whether any kind of advice claims a gain from tailoring, on a trial that shows none."""
    trial = TRIALS["IST"]
    model = LongTermDoseResponse(seed=seed).fit(*trial.split(table, seed), **trial.columns(table))
    units = trial.complete(table)[:UNITS]
    return {
        "allocate": model.allocate(units, 5.0 * UNITS, maximize=False).gain_interval[0] > 0,
        "best_dose": model.fitted.tailoring(Aim(-1)).gain.shown,
        "dose_rule": model.dose_rule(maximize=False).gain_interval[0] > 0,
    }


def _count(values: pd.Series) -> str:
    return f"{values.sum():.0f} of {len(values)}"


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """A table for each part that has results."""
    tables, done = {}, set(results.frame()["part"])
    if "gains" in done:
        runs, rows = results.frame("gains"), {}
        for name, own in runs.groupby("data", sort=False):
            won = own["true_gain"].sum() / own["best_gain"].sum() if own["best_gain"].mean() > 0.01 else np.nan
            rows[f"`{name}`"] = {
                "gain claimed": _count(own["claimed"]),
                "claim holds the true gain": _count(own["covered"][own["claimed"] > 0]) if won > 0 else "",
                "share of the best gain": f"{won:.0%}" if won > 0 else "none to win",
                "effects differ": _count(own["differ"]),
                "curve not flat": _count(own["not_flat"]),
                "band holds the curve": _count(own["band_holds"]),
            }
        rows["all"] = {"band holds the curve": f"{runs['band_holds'].mean():.1%} ± {runs['band_holds'].sem():.1%}"}
        tables["gains"] = pd.DataFrame(rows).T
        shares = pd.concat([runs, runs.assign(data="all")]).groupby("data", sort=False)
        shares = shares[["targeting_covered", "slope_covered"]].agg(lambda v: f"{v.mean():.1%} ± {v.sem():.1%}")
        tables["targeting"] = shares.set_axis(["`targeting_curve`", "`average_slope`"], axis=1)
    if "rule" in done:
        rows = {
            name: {
                "just the two covariates": _count(own["found"]),
                "gain claimed": _count(own["claimed"]),
                "claim holds the true gain": _count(own["covered"][own["claimed"] > 0]),
            }
            for name, own in results.frame("rule").groupby("data", sort=False)
        }
        tables["rule"] = pd.DataFrame(rows).T
    if "plans" in done:
        rows = {}
        for name, own in results.frame("plans").groupby("data", sort=False):
            ratio = own["planned"] / own["fitted"]
            rows[name] = {key: figure(own[key].mean()) for key in ("planned", "fitted")}
            rows[name] |= {
                "ratio": f"{ratio.mean():.2f} ± {ratio.sem():.2f}",
                "within a quarter": _count(ratio.between(0.75, 1.25)),
            }
        tables["plans"] = pd.DataFrame(rows).T
    if "IST" in done:
        own = results.frame("IST")
        claims = {f"`{name}`": _count(own[name]) for name in ("allocate", "best_dose", "dose_rule")}
        tables["ist"] = pd.DataFrame({"splits with a gain claimed": claims}).T
    return tables


def main() -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options = results_parser(__doc__, "runs/decisions", list(RUNS))
    options.add_argument("--data", type=Path, help="the folder with your copy of trials/")
    options.add_argument("--seeds", type=int, nargs=2, metavar=("FIRST", "COUNT"), help="other seeds, to design on")
    flags = options.parse_args()
    results = Results(flags.out / "decisions.csv", flags.lane)
    real = {name: pd.read_csv(flags.data / TRIALS[name].file) for name in ("RAND", "IST")} if flags.data else {}
    cells: dict[str, dict[str, Any]] = {
        "gains": {name: partial(gains, name) for name in ("constant", "no-effect", "peak", "diminishing", "rules")},
        "rule": {f"{o:,} + {e:,} rows": partial(rule, (o, e)) for o, e in (SIZES, (8000, 1000))},
        "plans": {
            f"`{n}`, {r:,} rows": partial(plans, n, r) for n in ("trial", "counts", "faint") for r in (200, 2000)
        },
        "IST": {"IST": partial(ist, real["IST"])} if real else {},
    }
    cells["plans"] |= {"RAND": partial(rand_plan, real["RAND"])} if real else {}
    for part in flags.parts:
        first, count = flags.seeds or (0, RUNS[part])
        for name, run in cells[part].items():
            results.each(part, name, "learn-grounded", range(first, first + count), run)
    for name, table in make_tables(results).items():
        show(name, table, flags.publish)


if __name__ == "__main__":
    main()
