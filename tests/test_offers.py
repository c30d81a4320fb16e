"""Offers that people may refuse, against known truths and two-stage least squares."""

import numpy as np
import pandas as pd
import pytest
from arms import ENDS, fit, holds, offered
from conftest import people, true_income
from scipy import stats

from learn_jax.designs.offers import ByOffer
from learn_jax.tuning import WEAKEST

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")


def test_the_instrument_agrees_with_two_stage_least_squares(history):
    trial = offered(2000, 6)
    model = fit(history, trial, instrument="offer", experiment_outcomes=True)
    x = np.c_[pd.get_dummies(trial["city"]), trial["age"]]
    design, drawn = np.c_[trial["hours"] / 60, x], np.c_[trial["offer"], x]
    weights = np.linalg.solve(drawn.T @ design, drawn.T)
    error = np.linalg.norm(weights[0] * (trial["income"] - design @ weights @ trial["income"]))
    assert model.ate(**ENDS) == pytest.approx(weights[0] @ trial["income"], abs=0.2 * error)
    assert np.ptp(model.ate_interval(**ENDS)) == pytest.approx(3.92 * error, rel=0.15)
    forecast = fit(history, trial, instrument="offer")
    assert holds(forecast, 6) and not holds(fit(history, trial), 6)
    assert forecast.summary()["instrument"]["moves_dose_by"] == pytest.approx(30, rel=0.1)


def test_one_offer_shows_a_slope_and_the_band_allows_for_a_bend(tables):
    trial = people(3000, 3).assign(offer=np.arange(3000) % 2)
    change = trial["hours"] * (1 - trial["offer"])
    lost = (true_income(trial, change) - true_income(trial, 0)) / 2
    trial = trial.assign(hours=trial["hours"] - change, q1=trial["q1"] - lost, q2=trial["q2"] - lost)
    model = fit(tables[0], trial.drop(columns="income"), {"assumption": "latent"}, instrument="offer")
    assert holds(model, 20, T0=0, T1=30) and holds(model, 20, T0=20, T1=50)
    assert np.ptp(model.ate_interval(T0=20, T1=50)) > 2 * np.ptp(model.ate_interval(T0=0, T1=30))
    assert "the offers show only a slope" in str(model.summary())


@pytest.mark.parametrize("correlation", [0.5, 0.9, 1.0])
@pytest.mark.parametrize("concentration", [4, 10, 25, 100])
def test_a_weak_instrument_that_is_not_refused_is_covered(correlation, concentration):
    """The two stages' errors, as they are in a large sample."""
    first, other = np.random.default_rng(0).normal(size=(2, 40_000))
    stage, error = concentration**0.5 + first, correlation * first + (1 - correlation**2) ** 0.5 * other
    ratio = error / stage
    t = error / np.sqrt(1 - 2 * correlation * ratio + ratio**2)
    missed = abs(t) > stats.t.isf(0.025, ByOffer(*[None] * 4, stage**2, 0, 0, WEAKEST).freedom)
    assert missed[stage**2 >= WEAKEST].mean() < 0.08 and (missed & (stage**2 >= WEAKEST)).mean() < 0.056
