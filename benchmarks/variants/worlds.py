"""A world of arms in which `latent` holds, with known effects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

COLUMNS: dict[str, Any] = {
    "dose": "arm",
    "outcome": "y",
    "short_term": ["s1", "s2", "s3"],
    "covariates": ["x1", "x2"],
}


class World(NamedTuple):
    """Arrays are (arms,). The outcome has a mean of 0 in an arm that does nothing."""

    through_steps: np.ndarray
    direct: np.ndarray | float = 0.0
    by_x1: np.ndarray | float = 0.0  #: how much more an arm does for one more unit of x1
    lean: float = 0.8  #: of the history's choice toward the hidden cause, which suits each arm by chance

    @property
    def effects(self) -> np.ndarray:
        """Of each arm over the first."""
        return (total := self.through_steps + self.direct) - total[0]

    def table(self, rng: np.random.Generator, rows: int, lean: float) -> pd.DataFrame:
        """With a `lean` of 0, arms are drawn by lot."""
        count, (x1, x2, hidden) = len(self.through_steps), rng.normal(size=(3, rows))
        suits = rng.permutation(np.linspace(-1, 1, count))
        arm = (lean * np.outer(hidden + 0.5 * x2, suits) + rng.gumbel(size=(rows, count))).argmax(axis=1)
        moved = self.through_steps[arm] + np.broadcast_to(self.by_x1, count)[arm] * x1
        steps = (hidden + 0.5 * x1 + moved)[:, None] + rng.normal(0, 0.5, (rows, 3))
        outcome = (
            steps.mean(axis=1) + 0.5 * x2 + np.broadcast_to(self.direct, count)[arm] + rng.normal(0, 0.5, rows)
        )
        columns = {"x1": x1, "x2": x2, "arm": [f"arm {k}" for k in arm], "y": outcome}
        return pd.DataFrame(columns | dict(zip(COLUMNS["short_term"], steps.T, strict=True)))

    def tables(self, rng: np.random.Generator, history: int, trial: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """With so many rows."""
        return self.table(rng, history, self.lean), self.table(rng, trial, 0.0).drop(columns="y")
