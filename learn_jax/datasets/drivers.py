"""The example: a weekly bonus for delivery drivers, and the weeks of the next year in which they work.

Managers gave most to those who seemed about to quit, which no column records. The bonus keeps new drivers. Those
of long standing who get a large one work too hard, and wear out. The monthly trips show keenness with noise, as
real steps do: they explain about half of what the covariates and the bonus leave of the weeks worked.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, ndtr

#: The keyword arguments of `fit`.
COLUMNS: dict[str, Any] = {
    "dose": "bonus",
    "outcome": "weeks_worked",
    "short_term": ["trips_1", "trips_2", "trips_3"],
    "covariates": ["tenure", "age", "city"],
}
_CITIES = {"Leeds": 0.0, "Bristol": 0.3, "Glasgow": -0.3}
# What a unit of keenness adds to a month's trips, and to the weeks worked.
_TRIPS, _WEEKS = 16.0, 4.0


def _keenness(units: pd.DataFrame, bonus: ArrayLike) -> np.ndarray:
    """On average, for a `bonus` from 0 to 100."""
    new, share = expit((12 - units["tenure"].to_numpy()) / 3), np.asarray(bonus) / 100
    effect = new * share * (5.2 - 2.0 * share) + (1 - new) * share * (2.2 - 2.6 * share)
    return units["city"].map(_CITIES).to_numpy(float) + (units["age"].to_numpy() - 36) / 30 - new + effect


def true_weeks(units: pd.DataFrame, bonus: ArrayLike) -> np.ndarray:
    """The mean weeks that such `units` would work, with one `bonus` for all or one for each."""
    return 24 + _WEEKS * _keenness(units, bonus)


def _table(rng: np.random.Generator, rows: int, by_lot: bool) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "tenure": np.ceil(36 * rng.uniform(size=rows) ** 1.5).astype(int),
            "age": rng.integers(20, 58, rows),
            "city": rng.choice([*_CITIES], rows),
        }
    )
    hidden = rng.normal(size=rows)
    share = rng.uniform(size=rows) if by_lot else ndtr(0.7 * (rng.normal(size=rows) - hidden))
    table["bonus"] = 5 * np.round(20 * share).astype(int)
    keen = _keenness(table, table["bonus"]) + hidden
    trips = np.round(100 + _TRIPS * keen[:, None] + rng.normal(0, 13, (rows, 3))).clip(0).astype(int)
    weeks = 24 + _WEEKS * keen + rng.normal(0, 1.7, rows)
    table[COLUMNS["short_term"]] = trips
    return table if by_lot else table.assign(weeks_worked=np.round(weeks).clip(0, 52).astype(int))


def drivers(seed: int = 0, history_rows: int = 8000, trial_rows: int = 1000) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The history and the trial. `tenure` is in months, and `bonus` in pounds a week.

    >>> [table.shape for table in drivers()]
    [(8000, 8), (1000, 7)]
    """
    first, second = (np.random.default_rng([seed, stream]) for stream in (1, 2))
    return _table(first, history_rows, False), _table(second, trial_rows, True)
