"""Experiments whose long-term outcomes arrive."""

import numpy as np
import pytest
from arms import ENDS, fit, holds
from conftest import COLUMNS
from scipy import stats

from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles
from learn_jax.warnings import AssumptionWarning, UnusedOutcomesWarning

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
LINEAR, AUTO = {"learners": "linear"}, {"experiment_outcomes": "auto"}


def test_outcomes_that_arrive_test_the_assumption_and_replace_it(history, trial):
    misleading = history.assign(income=history["income"] + history["hours"] / 10)
    # The young have theirs sooner.
    arrived = np.random.default_rng(0).uniform(size=len(trial)) < np.where(trial["age"] < 40, 0.4, 0.1)
    some = trial.assign(income=trial["income"].where(arrived))
    assert not holds(fit(misleading, some, experiment_outcomes=False), 6)
    assert (
        holds(default := fit(misleading, some, experiment_outcomes="auto"), 6)
        and default.summary()["warnings"] == []
    )
    with pytest.warns(AssumptionWarning, match="speak against the assumption.*too high by [56]"):
        assert holds(fit(misleading, some, experiment_outcomes=True), 6)
    sound = fit(history, some, experiment_outcomes=True)
    assert sound.summary()["experiment_outcomes"]["p_value"] > 0.05
    alone = stats.linregress(trial["hours"][arrived] / 60, (trial["income"] - trial["age"] / 4)[arrived])
    assert np.ptp(sound.ate_interval(**ENDS)) < 0.8 * 3.92 * alone.stderr
    measured = [fit(each, trial, experiment_outcomes=True).ate(**ENDS) for each in (history, misleading)]
    assert measured[0] == pytest.approx(measured[1], abs=0.02)


def test_an_unused_outcome_may_hold_anything(history, trial, tmp_path):
    trial.assign(income=["pending", "1,234", "1.234", ""] * 250).to_csv(tmp_path / "trial.csv", index=False)
    prepared = prepare(history, tmp_path / "trial.csv", assign_roles(**COLUMNS))
    assert "not used" in prepared.warnings[0] and "'pending'" in prepared.warnings[0]
    assert prepared.experimental.arrived is None


@pytest.mark.parametrize(
    "recorded",
    [
        lambda y: y * np.random.default_rng(0).uniform(0.1, 0.9, len(y)),
        lambda y: 100 * y,
        lambda y: 0.8 * y,
        lambda y: y.mean() + (y - y.mean()) / 2.2,
        lambda y: (y - y.mean()) / y.std(),
        lambda y: 0 * y,
    ],
    ids=["unfinished", "in cents", "nearly finished", "a score in kg", "standardized", "placeholders"],
)
def test_outcomes_unlike_the_historys_are_asked_about_and_not_used(history, trial, recorded):
    with pytest.warns(UnusedOutcomesWarning, match="unfinished totals, or are on another scale.*Are they final"):
        model = fit(history, trial.assign(income=recorded(trial["income"])), LINEAR, **AUTO)
    assert "experiment_outcomes" not in model.summary() and holds(model, 6)


def test_outcomes_of_which_the_least_come_first_are_not_used(history, trial):
    history, trial = (
        t.assign(income=t["income"] + np.random.default_rng(3).normal(0, 4, len(t))) for t in (history, trial)
    )
    early = trial.assign(income=trial["income"].where(trial["income"] < trial["income"].quantile(0.7)))
    assert not holds(fit(history, early, LINEAR, experiment_outcomes=True), 6)
    with pytest.warns(UnusedOutcomesWarning, match="a fair draw"):
        assert holds(fit(history, early, LINEAR, **AUTO), 6)
