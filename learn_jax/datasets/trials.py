"""Real randomized trials, split into a confounded sample and a short-term experiment."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from learn_jax.datasets.loaders import STAR_COLUMNS, split_star


class RealTrial(NamedTuple):
    """How a trial's file is split, and which doses are compared."""

    file: str
    doses: tuple[float, float]
    selected_on: str = ""  #: a short-term column; STAR has its own split
    sign: int = 1
    experiment_share: float = 0.25

    def columns(self, table: pd.DataFrame) -> dict[str, Any]:
        """The keyword arguments of `fit`."""
        if not self.selected_on:
            return STAR_COLUMNS
        short_term, covariates = ([name for name in table if name.startswith(kind)] for kind in ("s_", "x_"))
        return {"dose": "dose", "outcome": "y", "short_term": short_term, "covariates": covariates}

    def complete(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows that the splits draw from."""
        columns = self.columns(table)
        needed = [] if self.selected_on else [columns["dose"], *columns["covariates"]]
        return table.dropna(subset=[columns["outcome"], *columns["short_term"], *needed])

    def split(self, table: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A random share is the experiment. Each other row is kept with odds that tie its dose to its outcome."""
        if not self.selected_on:
            return split_star(table, seed)
        table, rng = self.complete(table), np.random.default_rng(seed)
        rank, dose = ((v - v.mean()) / v.std() for v in (table[self.selected_on].rank(), table["dose"]))
        experiment = rng.permutation(len(table)) < round(self.experiment_share * len(table))
        kept = rng.uniform(size=len(table)) < expit(self.sign * 1.5 * (rank * dose).to_numpy())
        return table[kept & ~experiment], table[experiment].drop(columns="y")


TRIALS = {
    "STAR": RealTrial("star/kindergarten.csv", (15, 23)),
    "RAND": RealTrial("trials/rand_hie.csv", (0, 95), "s_logspend_y2"),
    "ACTG 193A": RealTrial("trials/actg193a.csv", (1, 3), "s_logcd4_w16", -1, 0.3),
    "IST": RealTrial("trials/ist.csv.gz", (0, 12.5), "s_discharged14", 1, 0.1),
}
