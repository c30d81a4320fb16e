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


def test_outcomes_that_arrive_test_the_assumption_and_replace_it(history, trial):
    misleading = history.assign(income=history["income"] + history["hours"] / 10)
    # The young have theirs sooner.
    arrived = np.random.default_rng(0).uniform(size=len(trial)) < np.where(trial["age"] < 40, 0.4, 0.1)
    some = trial.assign(income=trial["income"].where(arrived))
    with pytest.warns(
        UnusedOutcomesWarning, match=f"has {arrived.sum()} long-term outcomes in 'income', and they are not used"
    ):
        assert not holds(fit(misleading, some), 6)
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
    assert "750 long-term outcomes" in prepare(history, tmp_path / "trial.csv", assign_roles(**COLUMNS)).warnings[0]
