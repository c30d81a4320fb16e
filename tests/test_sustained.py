"""A dose that stays on."""

import numpy as np
import pytest

from benchmarks.portfolio.sustained import PERK
from learn_jax import Bridge, InputError, LongTermDoseResponse, load
from learn_jax.datasets.launches import perk
from learn_jax.warnings import AssumptionWarning

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
ENDS, PATH = {"T0": "none", "T1": "perk"}, 0.3 * np.cumsum(0.6 ** np.arange(10))


def tables(push=0.3, level=0.5):
    return perk(0, 8000, level=level), perk(1, 8000, push, level=level).drop(columns="orders_10")


def fit(history, trial, settings=None, **columns):
    return LongTermDoseResponse(learners="linear", **settings or {}).fit(history, trial, **PERK | columns)


@pytest.fixture(scope="module")
def model():
    return fit(*tables(), sustained=10)


def test_the_path_is_measured_and_then_forecast(model):
    path, trial = model.effect_path(**ENDS, alpha=0.01), tables()[1]
    assert path["step"].tolist() == [*range(1, 11)] and path["measured"].sum() == 4
    assert ((path["lower"] < PATH) & (path["upper"] > PATH)).all() and (path["upper"] - path["lower"]).max() < 0.5
    design = np.c_[trial["perk"] == "perk", trial["age"], np.ones(len(trial))]
    assert path["estimate"][:4].to_numpy() == pytest.approx(
        np.linalg.lstsq(design, trial[PERK["short_term"]])[0][0], abs=0.003
    )
    assert path["estimate"].iloc[-1] == pytest.approx(model.ate(**ENDS))


def test_a_level_is_not_taken_for_persistence_and_the_forecast_is_tried(model):
    found = model.summary()["sustained"]
    assert found["persistence"] == pytest.approx(0.6, abs=0.07) and model.summary()["warnings"] == []
    assert [found["estimated"], found["measured"]] == pytest.approx([PATH[3]] * 2, abs=0.1)


def test_a_model_without_rows_keeps_its_path_and_draws_it(model, tmp_path):
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").effect_path(**ENDS).to_numpy(float) == pytest.approx(
        model.effect_path(**ENDS).to_numpy(float)
    )
    assert "The effect over time" in load(tmp_path / "model").report(tmp_path / "page.html").read_text("utf-8")


def test_an_effect_that_wears_off_is_named_and_covered():
    push = 0.5 * 0.7 ** np.arange(10)
    with pytest.warns(AssumptionWarning, match="wears off"):
        lower, upper = fit(*tables(push), sustained=10).ate_interval(**ENDS)
    assert lower < push @ 0.6 ** np.arange(9, -1, -1) < upper


@pytest.mark.parametrize("assumption", ["surrogate", "partial"])
@pytest.mark.parametrize("level", [0, 0.5])
def test_a_dose_that_is_still_pushing_gets_no_narrow_interval(assumption, level):
    with pytest.warns(AssumptionWarning, match="still pushing"):
        lower, upper = fit(*tables(level=level), {"assumption": assumption}).ate_interval(**ENDS)
    assert lower < PATH[-1] < upper and (upper < 2.5 or assumption == "partial")


def test_a_dose_that_has_done_its_work_keeps_its_narrow_interval():
    given, settings = tables(np.eye(10)[0], level=0), {"assumption": "surrogate"}
    found, told = (fit(*given, settings, sustained=each).ate_inference(**ENDS) for each in (None, False))
    assert (
        found.stderr == told.stderr < 0.02
        and fit(*tables(), settings, sustained=False).ate_inference(**ENDS).stderr < 0.05
    )


def test_a_bridge_gives_the_same(model):
    (history, trial), whole = tables(), model.ate_inference(**ENDS)
    bridge = Bridge(learners="linear").fit(history, **PERK | {"dose": None})
    found, lent = (
        bridge.effects(trial, dose="perk", sustained=10),
        LongTermDoseResponse(learners="linear").fit(bridge, trial, dose="perk", sustained=10),
    )
    assert [found["estimate"][0], lent.ate(**ENDS)] == pytest.approx([whole.estimate] * 2, abs=whole.stderr / 4)
    assert found["stderr"][0] == pytest.approx(whole.stderr, rel=0.15)
    assert (
        "wears off" in bridge.effects(tables(0.5 * 0.7 ** np.arange(10))[1], dose="perk", sustained=10)["note"][0]
    )
    without = bridge.effects(trial, dose="perk")
    assert "still pushing" in without["note"][0] and without["upper"][0] > PATH[-1]


@pytest.mark.parametrize(
    "columns, message",
    [
        ({"sustained": 4}, "must come after the last of the 4 short-term steps"),
        ({"sustained": True}, "must be the outcome's step"),
        ({"sustained": 10, "short_term": ["orders_1"]}, "needs two or more"),
        ({"sustained": 10, "short_term": ["orders_1", ["orders_2", "orders_3"]]}, "the same measures at each"),
        ({"sustained": 10, "outcome": "total"}, "at a later step, and no total"),
    ],
)
def test_bad_input_is_refused_with_its_cause(columns, message):
    history, trial = (each[:500] for each in tables())
    with pytest.raises(InputError, match=message):
        fit(history.assign(total=history.filter(like="orders").sum(axis=1)), trial, **columns)


def test_an_effect_that_is_a_share_of_a_measure_that_doubles_is_covered():
    rng, months = np.random.default_rng(0), [*PERK["short_term"], "orders_10"]
    history, trial = (perk(seed, 8000, 1e-9 * seed) for seed in (0, 1))
    for table in (history, trial):
        means = rng.gamma(4, 0.5, len(table)) * np.where(table["perk"] == "perk", 1.2, 1)
        table[months] = rng.poisson(np.outer(means, [1, 1, 1, 1, 2]))
    lower, upper = fit(history, trial.drop(columns="orders_10"), sustained=10).ate_interval(**ENDS)
    assert lower < 0.4 < 0.8 < upper
