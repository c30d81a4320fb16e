"""Real randomized trials, split into a confounded sample and a short-term experiment."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import rankdata, zscore

from learn_jax.datasets.loaders import STAR_COLUMNS

#: What may choose the history's doses: nothing, a short-term outcome, covariates that are then hidden, the outcome.
SELECTIONS = ("none", "step", "hidden", "outcome")


def _fitted(covariates: pd.DataFrame, outcome: pd.Series) -> np.ndarray:
    """By least squares."""
    x = pd.get_dummies(covariates, dummy_na=True, dtype=float)
    design = np.c_[x.fillna(x.mean()), np.ones(len(x))]
    return design @ np.linalg.lstsq(design, outcome.to_numpy(float))[0]


class RealTrial(NamedTuple):
    """How a trial's file is split, and which doses are compared."""

    file: str
    doses: tuple[float, float]
    steps: list[str]  #: the short-term columns whose mean chooses the doses under "step"
    experiment_share: float = 0.25
    roles: dict[str, Any] | None = None  #: where the columns are not named dose, y, s_* and x_*

    def columns(self, table: pd.DataFrame) -> dict[str, Any]:
        """The keyword arguments of `fit`, with those covariates that the `table` has."""
        short_term, covariates = ([name for name in table if name.startswith(kind)] for kind in ("s_", "x_"))
        roles = {"dose": "dose", "outcome": "y", "short_term": short_term, "covariates": covariates}
        roles |= self.roles or {}
        return roles | {"covariates": [name for name in roles["covariates"] if name in table]}

    def complete(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows that the splits draw from: those with all of the outcomes, and any covariates in `roles`."""
        columns, named = self.columns(table), (self.roles or {}).get("covariates", [])
        return table.dropna(subset=[columns["dose"], columns["outcome"], *columns["short_term"], *named])

    def split(self, table: pd.DataFrame, seed: int, selection: str = "step") -> tuple[pd.DataFrame, pd.DataFrame]:
        """A random share is the experiment. Each other row is kept with odds that tie its dose to a cause.

        Those are exp(± 1.5 · z(rank of the cause) · z(dose)), with the plus for an even `seed`. Under "hidden", the
        cause is the outcome's regression on the half of the covariates that best predict it, which are dropped.
        """
        table, columns, rng = self.complete(table), self.columns(table), np.random.default_rng(seed)
        outcome, covariates = table[columns["outcome"]], columns["covariates"]
        best = sorted(covariates, key=lambda name: -_fitted(table[[name]], outcome).var())
        hidden = best[: -(-len(best) // 2)] if selection == "hidden" else []
        causes = {"step": table[self.steps].mean(axis=1), "hidden": _fitted(table[hidden or best], outcome)}
        cause = (causes | {"outcome": outcome, "none": outcome})[selection]
        rank, dose = (zscore(each) for each in (rankdata(np.round(cause, 9)), table[columns["dose"]].to_numpy()))
        strength = 0.0 if selection == "none" else 1.5 * (-1) ** seed
        experiment = rng.permutation(len(table)) < round(self.experiment_share * len(table))
        kept, table = rng.uniform(size=len(table)) < expit(strength * rank * dose), table.drop(columns=hidden)
        return table[kept & ~experiment], table[experiment].drop(columns=columns["outcome"])


TRIALS = {
    "STAR": RealTrial("star/kindergarten.csv", (15, 23), STAR_COLUMNS["short_term"], roles=STAR_COLUMNS),
    "RAND": RealTrial("trials/rand_hie.csv", (0, 95), ["s_logspend_y2"]),
    "ACTG 193A": RealTrial("trials/actg193a.csv", (1, 3), ["s_logcd4_w16"], 0.3),
    "IST": RealTrial("trials/ist_factorial.csv.gz", (0, 12.5), ["s_discharged14"], 0.1, {"dose": "dose_heparin"}),
}
