"""One run of each part on many tests."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import interleaved
from benchmarks.variants.worlds import COLUMNS as OF_ARMS
from benchmarks.variants.worlds import World
from learn_jax import Bridge, LongTermDoseResponse
from learn_jax.datasets import generate
from learn_jax.datasets.launches import COLUMNS, app_tests

#: A strong test moves the steps by about five standard errors, and a weak one by two thirds of one.
STRONG, WEAK, NEW = 0.4, 0.06, 20
#: The number of past tests; their size; that of the new ones; and the deviation of direct effects.
PAST = {
    f"{count} {name}": (count, size, size, 0.0)
    for count in (10, 60, 500)
    for name, size in (("strong", STRONG), ("weak", WEAK))
}
PAST |= {
    "60 weak, and strong new ones": (60, WEAK, STRONG, 0.0),
    "60 strong, with direct effects": (60, STRONG, STRONG, 1.0),
}
STAR: dict[str, Any] = {"outcome": "y", "short_term": [["s_math_g1", "s_read_g1"], ["s_math_g2", "s_read_g2"]]}
STAR |= {"covariates": ["x_female", "x_white", "x_birth_year"], "dose": "arm", "control": "regular", "test": "site"}


def calibrated(name: str, seed: int) -> dict[str, float]:
    """Twenty new tests of 2,000 users, by past tests of 600; and by a bridge that takes those as a history."""
    (count, size, new_size, direct), found = PAST[name], {}
    past, new = app_tests(2 * seed, count, 600, size, direct), app_tests(2 * seed + 1, NEW, 2000, new_size, direct)
    truth, new = new.groupby("test")["effect"].first().to_numpy(), new.drop(columns="spend")
    bridges = {
        "": Bridge(seed).fit(past, **COLUMNS),
        "users ": Bridge(seed).fit(past[:36_000], **COLUMNS | {"dose": None, "test": None}),
    }
    for label, bridge in bridges.items():
        effects = bridge.effects(new, dose="variant", control="A", test="test", sustained=False)
        found[f"{label}covered"] = ((effects["lower"] <= truth) & (truth <= effects["upper"])).mean()
        found[f"{label}estimate"], found[f"{label}width"] = (
            effects["estimate"].mean(),
            (effects["upper"] - effects["lower"]).mean(),
        )
        found[f"{label}noted"] = (effects["note"] != "").mean()
    return found | {"truth": truth.mean()}


def schools(folder: Path, seed: int) -> dict[str, float]:
    """Half of STAR's schools are the past tests. The answer is least squares on all, within schools."""
    table = pd.read_csv(folder / "star/grade_one.csv.gz").query("source == 'trial'")
    table = table.dropna(subset=["arm", "y", *np.ravel(STAR["short_term"])])
    sites, x = np.random.default_rng(seed).permutation(table["site"].unique()), table[STAR["covariates"]]
    design = np.c_[
        table["arm"] == "small", table["arm"] == "aide", x.fillna(x.mean()), pd.get_dummies(table["site"])
    ]
    answers, seen = np.linalg.lstsq(design.astype(float), table["y"])[0], table["site"].isin(sites[::2])
    bridge, found = Bridge(seed).fit(table[seen], **STAR), {}
    effects = bridge.effects(table[~seen].drop(columns="y"))
    for arm, answer in zip(("small", "aide"), answers, strict=False):
        mean, _, upper = effects.attrs["mean"][arm].values()
        half = upper - mean
        found |= {f"{arm} answer": answer, f"{arm} estimate": mean, f"{arm} half": half}
        found[f"{arm} covered"] = abs(mean - answer) <= half
    return found | {"backtest": bridge.backtest().attrs["coverage"]}


def agreement(name: str, seed: int) -> dict[str, float]:
    """One test by a bridge and by a whole fit, with the same assumption, once all is compiled."""
    world, assumption = name.split(", ")
    if world == "four arms":
        rng = np.random.default_rng(seed)
        (history, trial), columns, ends = (
            World(rng.normal(0, 0.4, 4)).tables(rng, 5000, 1000),
            OF_ARMS,
            ["arm 0", "arm 1"],
        )
    else:
        data = generate("arms", seed, observational_rows=5000, experimental_rows=1000, test_rows=10)
        history, trial, columns = data.observational, data.experimental, data.columns
        ends = np.unique(trial["dose"])[[0, -1]].tolist()
    model = LongTermDoseResponse(seed=seed, assumption=assumption)
    bridge = Bridge(seed, assumption=assumption).fit(history, **columns)
    whole, alone = partial(model.fit, history, trial, **columns), partial(bridge.effects, trial, control=ends[0])
    whole()
    start, effect = time.perf_counter(), whole().ate_inference(T0=ends[0], T1=ends[1])
    ratio, own = (
        (time.perf_counter() - start) / interleaved({"": alone}, 5)[""],
        alone().set_index("arm").loc[ends[1]],
    )
    return {
        "own apart": abs(own["estimate"] - model.ate(trial, T0=ends[0], T1=ends[1])) / effect.stderr,
        "apart": abs(own["estimate"] - effect.estimate) / effect.stderr,
        "width": own["stderr"] / effect.stderr,
        "speed": ratio,
    }
