"""The examples of a firm that tests all the time: many tests of its app, and a perk that stays on."""

from typing import Any

import numpy as np
import pandas as pd

#: The keyword arguments of `Bridge.fit`, for `app_tests`.
COLUMNS: dict[str, Any] = {
    "outcome": "spend",
    "short_term": ["visits_1", "visits_2", "visits_3"],
    "covariates": ["age", "plan"],
}
COLUMNS |= {"dose": "variant", "control": "A", "test": "test"}


def app_tests(seed: int, count: int, rows: int = 600, size: float = 0.4, direct: float = 0.0) -> pd.DataFrame:
    """Tests whose variant B moves the visits by about `size`. Keen users visit more and spend more, so among users
    a visit looks twice as valuable as it is. `effect` is each test's true one, which may be partly `direct`.
    """
    rng, test = np.random.default_rng(seed), np.repeat(np.arange(count), rows)
    moved, past_the_steps = rng.normal(size / 2, size, count)[test], rng.normal(0, direct, count)[test]
    (keen, age), (treated, plan) = rng.normal(size=(2, len(test))), rng.integers(2, size=(2, len(test)))
    visits = (keen + 0.4 * age + 0.5 * plan + moved * treated)[:, None] + rng.normal(size=(len(test), 3))
    spend = 3 * visits.mean(axis=1) + 4 * keen + age + past_the_steps * treated + rng.normal(0, 3, len(test))
    table = pd.DataFrame(
        {"test": 1000 * seed + test, "variant": np.array(["A", "B"])[treated], "age": np.round(40 + 8 * age)}
    )
    table["plan"], table[COLUMNS["short_term"]] = np.array(["free", "paid"])[plan], np.round(10 + visits, 2)
    return table.assign(spend=np.round(50 + spend, 2), effect=3 * moved + past_the_steps)


def perk(seed: int, rows: int, push: Any = 0.0, persistence: float = 0.6, level: float = 0.5) -> pd.DataFrame:
    """Orders in ten months. Each user has a `level`. Half get a perk with this `push`, or one for each month."""
    rng, pushes = np.random.default_rng(seed), np.broadcast_to(push, 10)
    (age, own), given = rng.normal(size=(2, rows)), rng.integers(2, size=rows) * pushes.any()
    table = pd.DataFrame({"age": np.round(40 + 8 * age), "perk": np.array(["none", "perk"])[given]})
    orders = 0 * age
    for month in range(-20, 10):
        orders = (
            level * own
            + 0.2 * age
            + persistence * orders
            + (month >= 0) * pushes[max(month, 0)] * given
            + rng.normal(size=rows)
        )
        table[f"orders_{max(month, 0) + 1}"] = np.round(8 + orders, 2)
    return table
