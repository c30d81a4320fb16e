"""Times to an event, against known truths and lifelines."""

import re

import numpy as np
import pandas as pd
import pytest
from arms import ENDS, TIMED, by_choice, by_lot, fit, holds, timed, two_arms
from conftest import COLUMNS
from hypothesis import given
from hypothesis import strategies as st

from learn_jax import InputError
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles
from learn_jax.designs.censored import expected_outcomes, unbiased_outcomes

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")


@pytest.mark.parametrize("restricted_mean", [False, True])
def test_without_censoring_it_is_the_plain_fit(history, trial, restricted_mean):
    history, trial = timed(history, np.inf, cut=False), trial.drop(columns="income")
    plain = history["months"].clip(upper=24) if restricted_mean else (history["months"] > 24) * 1
    expected = fit(history.assign(income=plain), trial).average_curve([0, 60])
    found = fit(history, trial, **TIMED, restricted_mean=restricted_mean).average_curve([0, 60])
    pd.testing.assert_frame_equal(found, expected)


def test_an_event_that_the_historys_dose_all_but_decides():
    """In the history 1% and 99% of the two arms have it."""
    everyone = two_arms(200_000, 9, by_lot)
    truth = np.diff((everyone["income"] > 13).groupby(everyone["hours"]).mean())[0]
    errors, covered = [], []
    for seed in range(0, 12, 2):
        history, trial = two_arms(3000, seed, by_choice), two_arms(1000, seed + 1, by_lot).drop(columns="income")
        model = fit(history.assign(income=(history["income"] > 13) * 1), trial)
        errors.append(model.ate(**ENDS) - truth)
        covered.append(holds(model, truth))
    assert all(covered) and abs(np.mean(errors)) < 0.1


@pytest.mark.parametrize("restricted_mean", [False, True])
def test_survival_agrees_with_lifelines_on_an_unconfounded_table(restricted_mean):
    lifelines = pytest.importorskip("lifelines")
    table = two_arms(8000, 2, by_lot)
    table = timed(table, np.random.default_rng(3).uniform(6, 60 - table["hours"] / 2).round())
    model = fit(table[:4000], table[4000:], **TIMED, restricted_mean=restricted_mean)
    arms = [lifelines.KaplanMeierFitter().fit(arm["months"], arm["left"]) for _, arm in table.groupby("hours")]
    mean = lifelines.utils.restricted_mean_survival_time
    expected = [mean(arm, 24) if restricted_mean else arm.predict(24) for arm in arms]
    found = model.average_curve([0, 60])
    assert (abs(found["estimate"] - expected) < (found["upper"] - found["lower"]) / 2).all()
    far = model.predict_band(table[:200].assign(age=np.linspace(-100, 200, 200)), [0, 60])
    assert np.min(far) >= 0 and np.max(far) <= (24 if restricted_mean else 1)


def test_censoring_may_follow_the_dose_and_the_steps(history, trial):
    lost = 6 + np.random.default_rng(4).exponential(25 * np.exp((history["q2"] - 6) / 3 - history["hours"] / 60))
    everyone = timed(two_arms(400_000, 5, by_lot), np.inf)
    truth = (everyone["months"] > 24).groupby(everyone["hours"]).mean()
    found = fit(timed(history, lost), timed(trial, 6.5), **TIMED).average_curve([0, 60], alpha=0.01)
    assert (found["lower"] < truth.to_numpy()).all() and (truth.to_numpy() < found["upper"]).all()
    # The arms' steps vary unequally, so the doubt about drift would hide what censoring adds to the width.
    found, whole = (
        fit(timed(history, own), timed(trial, 6.5), {"drift": False}, **TIMED).average_curve([0, 60], alpha=0.01)
        for own in (lost, np.inf)
    )
    assert ((found["upper"] - found["lower"]) / (whole["upper"] - whole["lower"])).between(1, 1.5).all()


@given(st.integers(0, 1000), st.booleans())
def test_the_outcome_is_unbiased_if_either_hazard_is_right(seed, event_is_right):
    """An exact sum over all that can happen to one row in four times."""
    event, censoring, wrong = np.random.default_rng(seed).uniform(0.05, 0.6, (3, 4))
    censoring[-1], at_event = 0, np.arange(1.0, 5)
    reached = np.r_[1, ((1 - event) * (1 - censoring)).cumprod()]
    chances = np.r_[reached[:4] * event, reached[:4] * (1 - event) * censoring, reached[4]]
    last, known = np.r_[0:4, 0:4, 3], np.r_[at_event, [np.nan] * 4, 5]
    hazard, stays = (event, 1 - wrong) if event_is_right else (wrong, 1 - censoring)
    expected = expected_outcomes(np.tile(hazard, (9, 1)), at_event, 5.0)
    found = unbiased_outcomes(expected, np.tile(np.r_[1, stays[:-1].cumprod()], (9, 1)), last, known)
    alive = np.r_[1, (1 - event).cumprod()]
    assert chances @ found == pytest.approx(alive[:4] * event @ at_event + 5 * alive[4])


@pytest.mark.parametrize("follow_up", [[], ["months", "left"]])
def test_a_step_after_the_event_is_not_filled_in(history, trial, follow_up):
    whole = timed(trial, 6.5)
    prepared = prepare(timed(history, 40), whole.drop(columns=follow_up), assign_roles(**COLUMNS | TIMED))
    assert prepared.encoder.roles.short_term == [["q1", "still there at q1"], ["q2", "still there at q2"]]
    assert prepared.experimental.size == len(trial) and prepared.experimental.observed.mean() > 0.998
    there = prepared.experimental.short_term[:, :, 1] > 0
    assert (there == whole[["q1", "q2"]].notna()).mean(axis=None) > 0.998
    assert any("taken to have had the event" in each for each in prepared.warnings) == bool(follow_up)


def test_a_horizon_past_the_follow_up_names_the_latest_that_works(history, trial):
    history = timed(history, np.random.default_rng(0).uniform(7, 20, len(history)))
    with pytest.raises(InputError, match="past the follow-up") as error:
        fit(history, trial, **TIMED)
    latest = float(re.search(r"allow is ([\d.]+)\.", str(error.value))[1])
    assert latest == pytest.approx(history["months"].nlargest(10).min(), rel=1e-5)
    assert prepare(history, trial, assign_roles(**COLUMNS | TIMED | {"horizon": latest})).encoder.binary
