"""How right the default method is on simulations: beside its peers, and in its intervals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Results, figure, mean_sd, model_scores, run_parts
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import GENERATORS, Dataset, generate

SEEDS, RUNS = range(5), range(50)  # Every choice of design was made on seeds from 100 to 199.
DEFAULT = "learn-grounded"
WEIGHTS = ["none", "linear", "transport"]
SMALL = {"observational_rows": 3000, "experimental_rows": 300, "test_rows": 200}
LARGE, LARGE_RUNS = SMALL | {"observational_rows": 100_000, "experimental_rows": 10_000}, range(2)
EFFECT, UNIT_DOSES = {"T0": 0.25, "T1": 0.75}, np.linspace(0.05, 0.95, 10)
PAPER_EFFECT = {"T0": 0.6, "T1": 0.9}  # Nine in ten of its doses are above 0.6.
SAME_FOR_ALL = ["constant", "opposed", "faint"]


def _fit(data: Dataset, seed: int, **settings: Any) -> LongTermDoseResponse:
    model = LongTermDoseResponse(seed=seed, dose_range=(0, 1), **settings)
    return model.fit(data.observational, data.experimental, **data.columns)


def measure_errors(name: str, seed: int) -> dict[str, float]:
    """The MISE on one draw."""
    data = generate(name, seed)
    return model_scores(_fit(data, seed), data)


def _peer_errors(name: str, peer: Callable[[Dataset, int], np.ndarray], seed: int) -> dict[str, float]:
    data = generate(name, seed)
    return data.mise(peer(data, seed))


def measure_coverage(name: str, options: dict[str, float], settings: dict[str, Any], seed: int) -> dict[str, float]:
    """The average effect is the population's, which 8,000 further units stand for."""
    # With one seed, generators would share their noise, and their runs would not be independent.
    seed += 1000 * (1 + list(GENERATORS).index(name))
    ends = PAPER_EFFECT if name == "paper" else EFFECT
    data, everyone = generate(name, seed, **options), generate(name, seed, **options | {"test_rows": 8000})
    model, effect = _fit(data, seed, **settings), np.diff(everyone.true_curves(ends.values())).mean()
    low, high = model.ate_interval(**ends)

    def inside(truth: np.ndarray, lower: Any, upper: Any) -> float:
        return float(np.mean((lower <= truth) & (truth <= upper)))

    curves, effects = data.true_curves(UNIT_DOSES), np.diff(data.true_curves(ends.values()))[:, 0]
    average = model.average_curve(UNIT_DOSES, data.test)
    return {
        "effect": effect,
        "error": model.ate(**ends) - effect,
        "covered": low <= effect <= high,
        "width": high - low,
        "average_covered": inside(curves.mean(axis=0), average["lower"], average["upper"]),
        "curves_covered": inside(curves, *model.predict_interval(data.test, UNIT_DOSES)),
        "effects_covered": inside(effects, *model.effect_interval(data.test, **ends)),
        "spread": model.effect(data.test, **ends).std(),
        "warned": bool(model.fitted.metrics["warnings"]),
        "rejected": model.fitted.metrics["hidden_confounding_p_value"] < 0.05,
    }


def compute(part: str, results: Results) -> None:
    """The cells of one part."""
    for name in GENERATORS:
        if part == "coverage":
            results.each(part, name, DEFAULT, RUNS, partial(measure_coverage, name, SMALL, {}))
        if part == "large":
            results.each(part, name, DEFAULT, LARGE_RUNS, partial(measure_coverage, name, LARGE, {}))
        if part == "default":
            results.each("errors", name, DEFAULT, SEEDS, partial(measure_errors, name))
        if part == "peers":
            from benchmarks.peers import PEERS

            for label, peer in PEERS.items():
                results.each("errors", name, label, SEEDS, partial(_peer_errors, name, peer))
    if part == "wrong-bridge":
        sizes = SMALL | {"observational_rows": 8000, "experimental_rows": 2000}
        for kind in WEIGHTS:
            one = partial(measure_coverage, "bent", sizes, {"learners": "linear", "bridge_weights": kind})
            results.each(part, kind, DEFAULT, RUNS, one)
    if part == "unconfounded":
        results.each(
            part,
            "no confounding",
            DEFAULT,
            RUNS,
            partial(measure_coverage, "no-effect", SMALL | {"confounding": 0}, {}),
        )


def _error_tables(errors: pd.DataFrame) -> dict[str, pd.DataFrame]:
    groups = errors.groupby(["data", "method"])["conditional_mise"]
    measured = [name for name in GENERATORS if name in set(errors["data"])]
    means, spread = groups.mean().unstack().reindex(measured), groups.agg(mean_sd).unstack()
    peers = means.drop(columns=DEFAULT).dropna(how="all")
    table = pd.DataFrame({DEFAULT: spread[DEFAULT].reindex(measured)})
    table["best peer"] = peers.idxmin(axis=1)
    table["ratio to its MISE"] = (means[DEFAULT] / peers.min(axis=1)).map("{:.2f}".format, "ignore")
    return {"peers": table}


def _effects(runs: pd.DataFrame, order: list[str]) -> pd.DataFrame:
    groups = runs.groupby("data")
    mean, shares = groups.mean(numeric_only=True), "{:.0%}".format
    table = {
        "runs": groups.size(),
        "true effect": mean["effect"].round(9).map(figure),
        "mean error": mean["error"].map(figure)
        + " ± "
        + groups["error"].sem().map(lambda v: figure(float(f"{v:.2g}"))),
        "root mean square error": groups["error"].agg(lambda errors: figure((errors**2).mean() ** 0.5)),
        "covered": mean["covered"].map(shares),
        "width": mean["width"].map(figure),
        "average curve": mean["average_covered"].map(shares),
        "unit curves": mean["curves_covered"].map(shares),
        "unit effects": mean["effects_covered"].map(shares),
        "confounding found": mean["rejected"].map(shares),
    }
    return pd.DataFrame(table).reindex([name for name in order if name in mean.index])


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """The tables of all parts that have results, by name."""
    errors, coverage, large, wrong, unconfounded = map(
        results.frame, ("errors", "coverage", "large", "wrong-bridge", "unconfounded")
    )
    tables = _error_tables(errors) if "validation_score" in errors else {}
    if len(coverage):
        table = _effects(pd.concat([coverage, coverage.assign(data="all")]), [*GENERATORS, "all"])
        table.loc["all", ["true effect", "mean error", "width"]] = ""
        mean = coverage.groupby("data").mean(numeric_only=True)
        tables["coverage"] = table.drop(columns=["runs", "root mean square error", "confounding found"])
        tables["coverage"]["warned"] = mean["warned"].map("{:.0%}".format)
        spread = (mean["spread"] / mean["effect"]).reindex(SAME_FOR_ALL).map("{:.2f}".format)
        tables["spread"] = spread.to_frame("standard deviation of unit effects, over the effect").T
    if len(large):
        groups = pd.concat([large, large.assign(data="all")]).groupby("data", sort=False)
        table = groups[["curves_covered", "effects_covered"]].agg(lambda v: f"{v.mean():.1%} ± {v.sem():.1%}")
        poor = groups[["curves_covered", "effects_covered"]].mean().min(axis=1) < 0.9
        tables["large"] = table[poor | (table.index == "all")].set_axis(["unit curves", "unit effects"], axis=1)
    if len(wrong):
        tables["wrong-bridge"] = _effects(wrong, WEIGHTS)[
            ["root mean square error", "covered", "width", "average curve"]
        ]
    if len(unconfounded):
        table = _effects(unconfounded, ["no confounding"])
        tables["unconfounded"] = table[["runs", "mean error", "covered", "width", "confounding found"]]
    return tables


if __name__ == "__main__":
    PARTS = ["coverage", "default", "peers", "large", "wrong-bridge", "unconfounded"]
    run_parts(__doc__, "accuracy", PARTS, compute, make_tables)
