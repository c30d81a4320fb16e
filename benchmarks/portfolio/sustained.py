"""One run of each part on a dose that stays on."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from learn_jax import LongTermDoseResponse
from learn_jax.datasets.launches import perk

PERK: dict[str, Any] = {"dose": "perk", "outcome": "orders_10", "covariates": ["age"]}
PERK["short_term"] = [f"orders_{month}" for month in (1, 2, 3, 4)]
#: The push in each month, the persistence, and the deviation of the users' own pushes, which give their levels.
WORLDS = {
    "a steady push": (np.full(10, 0.3), 0.6, 0.5),
    "the same, without levels": (np.full(10, 0.3), 0.6, 0.0),
    "a slow build-up": (np.full(10, 0.15), 0.9, 0.1),
    "it loses 10% a step": (0.4 * 0.9 ** np.arange(10), 0.6, 0.5),
    "it loses 30% a step": (0.5 * 0.7 ** np.arange(10), 0.6, 0.5),
}
#: The file, the steps at even spacing, and the two doses.
TRIALS = {
    "RAND, year 3 from years 1 and 2": ("rand_hie.csv", ["s_logspend_y1", "s_logspend_y2"], (0, 95)),
    "risperidone, week 8 from weeks 2, 4 and 6": (
        "schizophrenia.csv",
        ["s_panss_w2", "s_panss_w4", "s_panss_w6"],
        (0, 1),
    ),
}


def _fits(
    tables: tuple[pd.DataFrame, pd.DataFrame],
    columns: dict[str, Any],
    horizon: int,
    ends: Any,
    truth: float,
    seed: int,
) -> dict[str, float]:
    """With `sustained`, and without."""
    found = {"truth": truth}
    for label, sustained in (("", horizon), ("without ", None)):
        model = LongTermDoseResponse(seed=seed, assumption="surrogate", learners="linear,splines,trees")
        effect = model.fit(*tables, **columns, sustained=sustained).ate_inference(T0=ends[0], T1=ends[1])
        lower, upper = effect.interval()
        found |= {
            f"{label}estimate": effect.estimate,
            f"{label}half": (upper - lower) / 2,
            f"{label}covered": lower <= truth <= upper,
        }
        found[f"{label}named"] = any("push" in each for each in model.fitted.metrics["warnings"])
    return found


def simulated(name: str, seed: int) -> dict[str, float]:
    """Four steps of ten are measured, on 5,000 + 3,000 rows."""
    push, persistence, level = WORLDS[name]
    tables = (
        perk(2 * seed, 5000, 0, persistence, level),
        perk(2 * seed + 1, 3000, push, persistence, level).drop(columns="orders_10"),
    )
    return _fits(tables, PERK, 10, ("none", "perk"), push @ persistence ** np.arange(9, -1, -1), seed)


def real(name: str, folder: Path, seed: int) -> dict[str, float]:
    """Half of the controls are the history. The answer is least squares on all rows that have every step."""
    file, steps, doses = TRIALS[name]
    table = pd.read_csv(folder / "trials" / file).dropna(subset=["y", *steps])
    table = table[table["dose"].isin(doses)]
    covariates, treated = [*table.filter(regex="^x_")], table["dose"] == doses[1]
    x = pd.get_dummies(table[covariates] if covariates else table[["site"]].astype(str), dtype=float)
    answer = np.linalg.lstsq(np.c_[treated, np.ones(len(x)), x.fillna(x.mean())], table["y"])[0][0]
    seen = ~treated & (np.random.default_rng(seed).random(len(table)) < 0.5)
    columns = {"dose": "dose", "outcome": "y", "short_term": steps, "covariates": covariates}
    return _fits((table[seen], table[~seen].drop(columns="y")), columns, len(steps) + 1, doses, answer, seed)
