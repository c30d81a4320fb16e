"""How the unit curves improve with the data, beside the peers; and what each learner earns."""

from functools import partial
from typing import Any

import pandas as pd

from benchmarks.common import Results, figure, model_scores, run_parts, under_latent
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import Dataset, generate

DEFAULT = "learn-grounded"
# Every choice of design was made on seeds from 100 up.
GROWING, ROWS, SEEDS = ("trial", "peak", "rules", "products"), (10_000, 100_000, 1_000_000), range(2)
KERNEL_ROWS = 10_000  # Kernel ridge holds a square of the rows.
ABLATED, ABLATION_ROWS, ABLATION_SEEDS = ("peak", "rules", "products"), 20_000, range(4)
# The GRU takes minutes on 28 steps, so this generator is fitted only with it and without.
SERIES, SERIES_VARIANTS = "daily-series", ("learn-grounded", "no GRU")
VARIANTS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "no joint step": {"learners": "linear,splines,trees"},
    "no GRU": {"learners": "linear,splines,trees,joint"},
    "no trees": {"learners": "linear,splines,joint,sequence"},
    "with transport": {"joint_terms": "transport"},
    "with IPM": {"joint_terms": "ipm"},
}


def _data(name: str, rows: int, seed: int) -> Dataset:
    return generate(name, seed, observational_rows=rows, experimental_rows=rows // 10)


def _ours(name: str, rows: int, settings: dict[str, Any], seed: int) -> dict[str, float]:
    data = _data(name, rows, seed)
    model = LongTermDoseResponse(seed=seed, dose_range=(0, 1), **settings)
    metrics = model.fit(data.observational, data.experimental, **data.columns).fitted.metrics
    errors = {f"{learner}_error": error for learner, error in metrics["bridge_errors"].items()}
    # Trees that add nothing are left out, and are then the splines that they start from.
    errors.setdefault("trees_error", errors["splines_error"])
    errors["latent_mise"] = model_scores(under_latent(model), data)["conditional_mise"]
    return model_scores(model, data) | errors | {"sequence_share": metrics["learners"]["bridge"]["sequence"]}


def _peer(name: str, rows: int, peer: Any, seed: int) -> dict[str, float]:
    data = _data(name, rows, seed)
    return data.mise(peer(data, seed))


def compute(part: str, results: Results) -> None:
    """The cells of one part."""
    if part == "ablation":
        for variant, settings in VARIANTS.items():
            for name in ABLATED + (SERIES,) * (variant in SERIES_VARIANTS):
                results.each(part, name, variant, ABLATION_SEEDS, partial(_ours, name, ABLATION_ROWS, settings))
        return
    for rows in ROWS:
        for name in GROWING:
            if part == "default":
                results.each(f"{rows} rows", name, DEFAULT, SEEDS, partial(_ours, name, rows, {}))
                continue
            from benchmarks.peers import PEERS

            for label, peer in PEERS.items():
                if label != "kernel ridge" or rows <= KERNEL_ROWS:
                    results.each(f"{rows} rows", name, label, SEEDS, partial(_peer, name, rows, peer))


def _growth(runs: pd.DataFrame) -> pd.DataFrame:
    lines = {}
    for name in GROWING:
        means = runs[runs["data"] == name].pivot_table("conditional_mise", "part", "method")
        means = means.reindex([f"{rows} rows" for rows in ROWS])
        own, peers = means.pop(DEFAULT), means
        latent = runs[runs["data"] == name].groupby("part")["latent_mise"].mean()
        for rows, (part, error), fall in zip(ROWS, own.items(), own.shift() / own, strict=True):
            if pd.isna(error):
                continue
            line = {"MISE": figure(error), "cut by": f"{fall:.1f}×" if fall > 0 else ""}
            line["under `latent`"] = figure(latent[part])
            if len(others := peers.loc[part].dropna()):
                line |= {"best peer": others.idxmin(), "its MISE": figure(others.min())}
            lines[f"`{name}`, {rows:,} + {rows // 10:,}"] = line
    return pd.DataFrame(lines).T


def _ablation(runs: pd.DataFrame) -> pd.DataFrame:
    errors = runs.pivot_table("conditional_mise", ["data", "seed"], "method", sort=False)
    ratios = errors.div(errors[DEFAULT], axis=0).groupby("data", sort=False)
    table = ratios.agg(lambda each: f"{each.mean():.2f} ± {each.sem():.2f}" if each.count() else "")
    table[DEFAULT] = errors[DEFAULT].groupby("data").mean().map(figure)
    return table.rename(columns={DEFAULT: "MISE of the default"}).T


def _bridges(runs: pd.DataFrame) -> pd.DataFrame:
    means = runs[runs["method"] == DEFAULT].groupby("data", sort=False).mean(numeric_only=True)
    errors = {f"error of `{name}`": means[f"{name}_error"].map(figure) for name in ("linear", "trees", "sequence")}
    return pd.DataFrame(errors | {"share of `sequence`": means["sequence_share"].map("{:.0%}".format)})


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """The tables of all parts that have results, by name."""
    runs = results.frame()
    sized, ablated = runs[runs["part"] != "ablation"], runs[runs["part"] == "ablation"]
    tables = {"growth": _growth(sized)} if DEFAULT in set(sized["method"]) else {}
    tables |= {"sequence": _bridges(ablated)} if len(ablated) else {}
    return tables | ({"ablation": _ablation(ablated)} if ablated["method"].nunique() > 1 else {})


if __name__ == "__main__":
    PARTS = ["default", "peers", "ablation"]
    run_parts(__doc__, "growth", PARTS, compute, make_tables)
