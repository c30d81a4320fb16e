"""A random world in which `latent` holds, with its two clean tables and its true effect."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

STEPS = ["s1", "s2", "s3"]


class Case(NamedTuple):
    """The arguments of a fit, a question, and its true answer."""

    history: pd.DataFrame
    trial: pd.DataFrame
    columns: dict[str, Any]
    ends: dict[str, float]
    truth: float


@dataclass(frozen=True)
class World:
    """Doses run from 0 to 10. The covariate x1 changes the effect, and x2 drives both the dose and the outcome."""

    lean: float  #: of the history's dose toward the hidden cause
    effect: float  #: of the whole range of doses on the steps
    bend: float
    direct: float
    outcome: str  #: "amount", "yes or no" or "count"
    arms: bool  #: whether the trial has three
    floored: bool = False  #: whether a step cannot fall below 0
    leavers: bool = False  #: whether units leave after a poor step; their later steps and their outcome are then 0

    @classmethod
    def draw(cls, rng: np.random.Generator, **fixed: Any) -> "World":
        lean, effect = rng.choice([-1, 1], 2) * rng.uniform([0.3, 1.5], [1.2, 2.5])
        kind = str(rng.choice(["amount", "amount", "yes or no", "count"]))
        return cls(
            lean, effect, rng.uniform(-0.5, 0.5), rng.uniform(0, 0.3) * effect, kind, rng.random() < 0.3, **fixed
        )

    def table(self, rng: np.random.Generator, rows: int, dose: str | float) -> pd.DataFrame:
        """With the `dose` "chosen", "random", or one for all. `mean` is the outcome without its noise."""
        x, hidden, noise = rng.normal(size=(rows, 3)), rng.normal(size=rows), rng.normal(size=(rows, 4))
        chance, stays = rng.random(rows), rng.logistic(size=(rows, 2))
        doses = {
            "chosen": 10 * ndtr((self.lean * hidden + 0.6 * x[:, 1] + noise[:, 3]) / 1.4),
            "random": 2 + 3 * np.floor(3 * chance) if self.arms else 10 * chance,
        }
        given = doses[dose] if isinstance(dose, str) else np.full(rows, dose)
        share = given / 10 - 0.5
        moved = self.effect * share * (1 + 0.4 * np.tanh(x[:, 0]) + self.bend * share)
        steps = (hidden + 0.5 * x[:, 0] + 0.3 * x[:, 2] + moved)[:, None] + 0.6 * noise[:, :3]
        steps = steps.clip(0) if self.floored else steps
        gone = np.c_[np.zeros(rows, bool), np.maximum.accumulate(steps[:, :2] + stays < -2, axis=1)] & self.leavers
        level = steps.mean(axis=1) + 0.6 * x[:, 1] + self.direct * share
        mean = {"amount": 10 + level, "yes or no": expit(level - 0.5), "count": np.exp(1 + 0.35 * level)}[
            self.outcome
        ]
        drawn = {"yes or no": rng.random(rows) < mean.clip(0, 1), "count": rng.poisson(mean)}
        outcome = drawn.get(self.outcome, mean + 0.7 * rng.normal(size=rows))
        table = pd.DataFrame(
            np.c_[x, given, np.where(gone, np.nan, steps)], columns=["x1", "x2", "x3", "dose", *STEPS]
        )
        return table.assign(y=outcome * ~gone[:, -1] * 1.0, mean=mean * ~gone[:, -1])

    def case(self, rng: np.random.Generator, rows: tuple[int, int]) -> Case:
        """The truth is that of 100,000 further units, each at both doses."""
        history, trial = self.table(rng, rows[0], "chosen"), self.table(rng, rows[1], "random")
        low, high = (self.table(np.random.default_rng(0), 100_000, dose)["mean"].mean() for dose in (2.0, 8.0))
        columns = {"dose": "dose", "outcome": "y", "short_term": STEPS, "covariates": ["x1", "x2", "x3"]}
        return Case(
            history.drop(columns="mean"), trial.drop(columns=["y", "mean"]), columns, {"T0": 2, "T1": 8}, high - low
        )
