"""Studies with two arms, which several files of tests share."""

import numpy as np
import pytest
from conftest import COLUMNS, NO_NETWORK, people

from learn_jax import LongTermDoseResponse

TIMED = {"outcome": "months", "event": "left", "horizon": 24}
ENDS = {"T0": 0, "T1": 60}


def fit(history, trial, settings=None, **columns):
    """The trials here have their outcomes, which are left aside unless a test asks for them."""
    model = LongTermDoseResponse(**NO_NETWORK | (settings or {}))
    return model.fit(history, trial, **COLUMNS | {"experiment_outcomes": False} | columns)


def holds(model, truth, **ends):
    low, high = model.ate_interval(**ends or ENDS, alpha=0.01)
    return low < truth < high


def two_arms(rows, seed, dose):
    """`dose` is a function of the generator and of hidden talent. The effect of 60 hours is 6 for all."""
    rng = np.random.default_rng(seed)
    table, talent = people(rows, seed)[["age", "city"]], rng.normal(size=rows)
    talent = np.random.default_rng([seed, 1]).permutation(talent)
    table = table.assign(hours=60 * dose(rng, talent))
    level = table["age"] / 4 + table["hours"] / 10 + 4 * talent
    table = table.assign(q1=level / 2 + rng.normal(0, 0.5, rows), q2=level / 2 + rng.normal(0, 0.5, rows))
    return table.assign(income=table["q1"] + table["q2"] + rng.normal(size=rows))


def by_lot(rng, talent):
    return rng.uniform(size=len(talent)) < 0.5


def by_choice(rng, talent):
    return talent + rng.normal(size=len(talent)) > 0


def offered(rows, seed):
    offer = np.arange(rows) % 2
    return two_arms(rows, seed, lambda rng, talent: offer * by_choice(rng, talent)).assign(offer=offer)


def timed(table, followed, seed=0, cut=True):
    """Months until someone leaves. Steps are measured at months 3 and 6."""
    time = np.random.default_rng(seed).exponential(22 * np.exp((table["q1"] + table["q2"] - 13) / 10))
    table = table.assign(months=np.minimum(time, followed), left=(time <= followed) * 1).drop(columns="income")
    steps = {name: table[name].where(table["months"] > month * cut) for name, month in (("q1", 3), ("q2", 6))}
    return table.assign(**steps)


@pytest.fixture(scope="module")
def history():
    return two_arms(3000, 0, by_choice)


@pytest.fixture(scope="module")
def trial():
    return two_arms(1000, 1, by_lot)
