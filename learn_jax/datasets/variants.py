"""The example of a test with variants: what a subscription service offers to customers who are up for renewal.

Agents gave the discount to those who seemed about to leave, which no column records. A discount keeps new
customers, a call keeps those of long standing, and a gift does nothing. Calls also bring complaints.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

#: The keyword arguments of `fit_outcomes`.
COLUMNS: dict[str, Any] = {
    "dose": "offer",
    "outcomes": ["revenue", "complaints"],
    "short_term": ["visits_1", "visits_2", "visits_3"],
    "covariates": ["tenure", "region", "call_cost"],
}
OFFERS = ["control", "discount", "call", "gift"]


def _table(rng: np.random.Generator, rows: int, by_lot: bool) -> pd.DataFrame:
    tenure, hidden = rng.integers(1, 49, rows), rng.normal(size=rows)
    odds = softmax(np.outer(hidden, [0.3, -0.9, 0, 0.3]) * (not by_lot), axis=1)
    offer, new = (rng.random((rows, 1)) > odds.cumsum(axis=1)[:, :-1]).sum(axis=1), expit((18 - tenure) / 3)
    loyalty = hidden + tenure / 48 + (offer == 1) * 1.2 * new + (offer == 2) * 0.9 * (1 - new)
    table = pd.DataFrame({"tenure": tenure, "region": rng.choice(["north", "south", "west"], rows)})
    table = table.assign(call_cost=rng.uniform(4, 20, rows).round(), offer=np.array(OFFERS)[offer])
    table[COLUMNS["short_term"]] = np.round(20 + 4 * loyalty[:, None] + rng.normal(0, 2, (rows, 3))).clip(0)
    revenue = np.round(200 + 30 * loyalty + rng.normal(0, 10, rows), 2)
    complaints = rng.poisson(0.4 * np.exp(-0.3 * loyalty) + 0.3 * (offer == 2))
    return table if by_lot else table.assign(revenue=revenue, complaints=complaints)


def renewals(seed: int = 0, history_rows: int = 8000, trial_rows: int = 2000) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The history and the trial. `tenure` is in months; a year's `revenue` and `call_cost` are in pounds.

    >>> [table.shape for table in renewals()]
    [(8000, 9), (2000, 7)]
    """
    first, second = (np.random.default_rng([seed, stream]) for stream in (1, 2))
    return _table(first, history_rows, False), _table(second, trial_rows, True)
