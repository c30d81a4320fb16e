"""Real trials with arms, split into a history that a step chose, and an experiment without its outcome."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import rankdata, zscore

from benchmarks.common import under_latent
from learn_jax import LongTermDoseResponse


class Trial(NamedTuple):
    file: str
    levers: list[str]
    step: str  #: that chooses the history's arms
    experiment_share: float


TRIALS = {
    "STAR, first grade": Trial("star/grade_one.csv.gz", ["arm"], "s_math_g2", 0.25),
    "IST, aspirin by heparin": Trial(
        "trials/ist_factorial.csv.gz", ["dose_aspirin", "dose_heparin"], "s_discharged14", 0.15
    ),
}


@cache
def _complete(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    return table.dropna(subset=["arm", "y", *table.filter(regex="^s_")]).reset_index(drop=True)


def measure(trial: Trial, folder: Path, seed: int) -> dict[str, float]:
    """Each arm over the first. The answer is least squares on all rows, as in benchmarks/trials.py."""
    table, rng = _complete(folder / trial.file), np.random.default_rng(seed)
    steps, covariates = ([*table.filter(regex=kind)] for kind in ("^s_", "^x_"))
    arm = table.groupby(trial.levers).ngroup().to_numpy()
    read = rng.random(len(table)) < trial.experiment_share
    lean = 1.5 * zscore(rankdata(table[trial.step])) * zscore(rng.permutation(arm.max() + 1)[arm])
    seen = ~read & (rng.random(len(table)) < expit(lean))
    x = pd.get_dummies(table[covariates], dummy_na=True, dtype=float)
    design, y = np.c_[np.eye(arm.max() + 1)[arm, 1:], x.fillna(x.mean()), np.ones(len(x))], table["y"].to_numpy()
    bridge = np.c_[design, table[steps]]
    imputed = bridge[read] @ np.linalg.lstsq(bridge[seen], y[seen])[0]
    answer, theirs = (np.linalg.lstsq(*each)[0][: arm.max()] for each in ((design, y), (design[read], imputed)))
    columns = {"dose": trial.levers, "outcome": "y", "short_term": steps, "covariates": covariates}
    model = LongTermDoseResponse(seed=seed).fit(table[seen], table[read].drop(columns="y"), **columns)
    found = {"theirs": float(np.mean((theirs - answer) ** 2))}
    for name, own in (("default", model), ("latent", under_latent(model))):
        effects = own.arm_effects()
        covered = (effects["lower"] <= answer) & (answer <= effects["upper"])
        found |= {f"{name} {place}": each for place, each in enumerate(covered)}
    return found | {"squares": float(np.mean((effects["estimate"] - answer) ** 2))}
