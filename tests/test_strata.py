"""Experiments that were randomized within strata."""

import numpy as np
import pandas as pd
import pytest
from arms import ENDS, fit, holds, two_arms
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from learn_jax.designs.strata import Strata
from learn_jax.sample import Sample
from learn_jax.score import Randomization, Sampling, balancer

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")


@given(st.integers(0, 1000))
def test_strata_give_their_differences_in_means_weighted_by_size(seed):
    rng = np.random.default_rng(seed)
    stratum = rng.choice(3, 3000, p=[0.2, 0.3, 0.5])
    dose = 1.0 * (rng.uniform(size=3000) < np.array([0.1, 0.5, 0.8])[stratum])
    values = 9 * stratum + dose * rng.normal(size=3)[stratum] + rng.normal(size=3000)
    sample = Sample(dose[:, None], dose, None, None, None, stratum=stratum)
    within = Strata().randomization(sample, np.eye(1), Randomization())
    regression = balancer(np.c_[dose**0, dose], Sampling.of("", sample)._replace(randomization=within), 1e6)
    means = pd.Series(values).groupby([stratum, dose]).mean().unstack()
    expected = (means[1] - means[0]) @ np.bincount(stratum) / 3000
    assert values @ regression.weights(np.array([[0.0], [1]]))[:, 0] == pytest.approx(expected, abs=0.01)


def test_pairs_as_strata_have_the_error_of_a_paired_test(history):
    trial = two_arms(400, 7, lambda *_: np.arange(400) % 2).assign(pair=np.arange(400) // 2)
    trial["income"] += np.repeat(np.random.default_rng(0).normal(0, 20, 200), 2)
    model = fit(history, trial, strata="pair", experiment_outcomes=True)
    differences = np.diff((trial["income"] - trial["age"] / 4).to_numpy().reshape(-1, 2))[:, 0]
    assert model.ate(**ENDS) == pytest.approx(differences.mean(), abs=0.5 * stats.sem(differences))
    assert np.ptp(model.ate_interval(**ENDS)) == pytest.approx(3.92 * stats.sem(differences), rel=0.2)
    assert np.ptp(model.average_curve([0]).iloc[0, 2:]) > 3.92 * 20 / 400**0.5


def test_a_ramp_is_no_effect(history):
    week = np.arange(1000) % 5
    trial = two_arms(1000, 8, lambda rng, _: rng.uniform(size=1000) < 0.1 + 0.2 * week).drop(columns="income")
    trial = trial.assign(
        q1=trial["q1"] + week - 2, q2=trial["q2"] + week - 2, week=week, site=np.arange(1000) // 500
    )
    model = fit(history, trial, strata=["week", "site"])
    assert holds(model, 6) and not holds(fit(history, trial), 6)
    assert model.summary()["strata"]["count"] == 10 and model.summary()["drift"]["p_value"] > 0.01
