"""Three real studies that need further arguments of `fit`, each split into a history and an experiment."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from learn_jax.datasets.trials import RealTrial

Split = tuple[pd.DataFrame, pd.DataFrame]


class RealStudy(NamedTuple):
    """In each, doses 0 and 1 are compared."""

    file: str
    split: Callable[[pd.DataFrame, int], Split]  #: from the file's table and a seed
    outcome: str
    arguments: dict[str, Any]

    def columns(self, table: pd.DataFrame) -> dict[str, Any]:
        """The keyword arguments of `fit`, but for the further `arguments`."""
        steps = dict[str, list[str]]()
        for name in (name for name in table if name.startswith("s_")):
            steps.setdefault("".join(filter(str.isdigit, name)), []).append(name)
        covariates = [name for name in table if name.startswith("x_")]
        return {"dose": "dose", "outcome": self.outcome, "short_term": [*steps.values()], "covariates": covariates}


def colon_arms(table: pd.DataFrame) -> pd.DataFrame:
    """Those who got no chemotherapy, with a dose of 0, and those who got levamisole and fluorouracil."""
    return table.assign(dose=table["arm"].map({"Obs": 0, "Lev+5FU": 1})).dropna(subset="dose")


def split_colon(table: pd.DataFrame, seed: int) -> Split:
    """As a `RealTrial`: the history ties the dose to a relapse in the second year."""
    trial = RealTrial("", (0, 1), ["s_relapse_y2"], 0.4)
    history, experiment = trial.split(colon_arms(table).rename(columns={"days": "y"}), seed)
    return history.rename(columns={"y": "days"}), experiment.drop(columns="died")


def split_illinois(table: pd.DataFrame, seed: int) -> Split:
    """The history is a random 60% of those who got the offer, and the experiment is everyone else."""
    history = (table["offer"] == 1) & (np.random.default_rng(seed).uniform(size=len(table)) < 0.6)
    return table[history], table[~history].drop(columns=["y_left", "y_gym"])


def split_nsw(table: pd.DataFrame, seed: int) -> Split:
    """The history is the survey, and half of the trial's treated. Half of the others have their outcome."""
    first, second = np.random.default_rng(seed).uniform(size=(2, len(table))) < 0.5
    history = (table["source"] == "survey") | ((table["dose"] == 1) & first)
    return table[history], table.assign(y=table["y"].where(second))[~history]


REAL_STUDIES = {
    "colon": RealStudy("trials/colon.csv", split_colon, "days", {"event": "died", "horizon": 2557}),
    "Illinois, left the job": RealStudy("trials/illinois.csv", split_illinois, "y_left", {"instrument": "offer"}),
    "Illinois, gym visits": RealStudy("trials/illinois.csv", split_illinois, "y_gym", {"instrument": "offer"}),
    "NSW women": RealStudy("trials/nsw_women.csv", split_nsw, "y", {"experiment_outcomes": True}),
}
