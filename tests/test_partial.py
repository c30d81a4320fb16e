"""The default assumption, on worlds whose steps show the hidden cause only in part."""

import numpy as np
import pandas as pd
import pytest
from conftest import NO_NETWORK
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from benchmarks.common import under_latent
from learn_jax import LongTermDoseResponse, load, plan_experiment
from learn_jax.bridge.assumptions.partial import shown
from learn_jax.score import Estimate

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
COLUMNS = {"dose": "a", "outcome": "y", "short_term": ["s1", "s2"], "covariates": ["x", "g"]}
ENDS = {"T0": -1, "T1": 1}


def world(rows, seed, lean=0.0, effect=0.3):
    """A trait, which the steps measure with noise, drives the outcome. `lean` ties the dose to it, by group."""
    rng = np.random.default_rng(seed)
    x, trait, g = *rng.normal(size=(2, rows)), rng.integers(2, size=rows)
    lean = np.broadcast_to(lean, 2)[g]
    a = lean * trait + np.sqrt(1 - lean**2) * rng.normal(size=rows)
    state = trait + effect * a + 0.5 * x
    s1, s2, y = state + rng.normal(size=(3, rows))
    return pd.DataFrame({"x": x, "g": g, "a": a, "s1": s1, "s2": s2, "y": y})


def fit(history, trial, **settings):
    return LongTermDoseResponse(**NO_NETWORK, **settings).fit(history, trial.drop(columns="y"), **COLUMNS)


@pytest.fixture(scope="module")
def tables():
    return world(6000, 0, -0.6), world(1200, 1)


@pytest.fixture(scope="module")
def models(tables):
    return fit(*tables), fit(*tables, assumption="latent")


def bands(model, units):
    frames = model.average_curve([-1, 0, 1]), model.average_curve([-1, 0, 1], simultaneous=True)
    frames += model.average_slope([-1, 1]), model.group_effects(None, "g", **ENDS)
    found = [(each["lower"], each["upper"]) for each in frames]
    found += [model.predict_interval(units, [-1, 1]), model.effect_interval(units, **ENDS)]
    found += [model.ate_interval(**ENDS), model.ate_interval(units[units["x"] > 0.5], **ENDS, alpha=0.2)]
    return np.hstack([np.reshape(each, (2, -1)) for each in found])


def test_the_default_covers_where_latent_misses(models):
    default, latent = (model.ate_inference(**ENDS) for model in models)
    assert latent.interval()[1] < 0.3 and default.interval()[0] < 0.6 < default.interval()[1]
    assert abs(default.estimate - 0.6) < abs(latent.estimate - 0.6)
    assert models[0].summary()["warnings"] == [] and "passes" not in str(models[0].summary())


def test_every_interval_holds_latents_which_the_same_fit_gives(models, tables):
    units = tables[0][:200]
    (lower, upper), narrow = (bands(model, units) for model in models)
    assert (lower <= narrow[0] + 1e-9).all() and (narrow[1] <= upper + 1e-9).all()
    assert (upper - lower > 1.05 * np.ptp(narrow, axis=0)).mean() > 0.9
    np.testing.assert_allclose(bands(under_latent(models[0]), units), narrow)


def test_the_answers_agree_with_each_other_and_are_stored(models, tables, tmp_path):
    model, units = models[0], tables[0][:200]
    effect = model.ate_inference(**ENDS)
    assert effect.estimate == pytest.approx(model.effect(tables[0], **ENDS).mean())
    assert (effect.scores["score"] ** 2).sum() == pytest.approx(effect.stderr**2)
    assert np.ptp(effect.interval()) == pytest.approx(3.92 * effect.stderr, rel=1e-3)
    halves = model.ate_inference(T0=-1, T1=0) + model.ate_inference(T0=0, T1=1)
    assert halves.interval() == pytest.approx(effect.interval()) == model.ate_interval(**ENDS)
    model.save(tmp_path / "model", rows=True)
    np.testing.assert_allclose(bands(load(tmp_path / "model"), units), bands(model, units))


def test_the_split_and_the_range_equal_least_squares(models, tables):
    history, trial = tables

    def slopes(table, target, *steps):
        return np.linalg.lstsq(np.c_[table[["a", *steps, "x", "g"]], np.ones(len(table))], target)

    (alone, without, *_), (bridge, left, *_) = (
        slopes(history, history["y"]),
        slopes(history, history["y"], "s1", "s2"),
    )
    through = 2 * slopes(trial, trial[["s1", "s2"]] @ bridge[1:3])[0][0]
    found = models[0].summary()["rests_on"]
    scale, least = np.diff(found["doses"])[0] / 2, found["by_share"][1]
    assert found["steps_explain"] == pytest.approx(1 - left[0] / without[0], abs=0.01)
    assert found["through_steps"]["estimate"] == pytest.approx(scale * through, abs=0.05)
    assert found["through_steps"]["estimate"] + found["history_only"] == pytest.approx(found["effect"]["estimate"])
    correction = through + 2 * bridge[0] - 2 * alone[0]
    assert least["estimate"] == pytest.approx(scale * (2 * alone[0] + correction / least["share"]), abs=0.1)


def test_differences_that_are_only_confounding_are_neither_found_nor_a_gain():
    """The dose does nothing. In one group the able took more of it, and in the other less."""
    tables = world(8000, 2, [0.7, -0.7], effect=0), world(3000, 3, effect=0)
    default, units = fit(*tables), tables[0][:500]
    latent = under_latent(default)
    assert latent.summary()["heterogeneity_p_value"] < 0.01 < 0.05 < default.summary()["heterogeneity_p_value"]
    assert latent.dose_rule(depth=1).gain_interval[0] > 0 >= default.dose_rule(depth=1).gain_interval[0]
    groups, top = default.group_effects(None, "g", **ENDS), default.targeting_curve(**ENDS)
    assert (groups["lower"] < 0).all() and (groups["upper"] > 0).all() and (top["lower"] < 0).all()
    assert default.allocate(units, 0).gain_interval[0] < 0


def test_a_group_with_noisier_steps_gets_a_wider_range():
    def table(rows, seed, lean):
        own, rng = world(rows, seed, lean, effect=0), np.random.default_rng([seed, 1])
        return own.assign(**own[["s1", "s2"]] + 3 * own[["g"]].to_numpy() * rng.normal(size=(rows, 2)))

    model = fit(table(8000, 4, 0.6), table(2000, 5, 0.0))
    groups, units = model.group_effects(None, "g", **ENDS), table(400, 6, 0.0)
    precise, noisy = (model.ate_inference(units[units["g"] == g], **ENDS) for g in (0, 1))
    assert (groups["lower"] < 0).all() and (groups["upper"] > 0).all() and (noisy - precise).p_value > 0.05


@pytest.mark.parametrize("link", ["logit", "log"])
def test_it_holds_under_a_link(link, tables):
    def outcome(table):
        rng = np.random.default_rng(0)
        return rng.binomial(1, expit(2 * table["y"])) if link == "logit" else rng.poisson(np.exp(table["y"] / 3))

    low, high = (world(200_000, 5, effect=0) for _ in range(2))
    truth = outcome(high.assign(y=high["y"] + 0.3)).mean() - outcome(low.assign(y=low["y"] - 0.3)).mean()
    model = fit(tables[0].assign(y=outcome), tables[1], link=link)
    lower, upper = model.ate_interval(**ENDS)
    assert lower < truth < upper and under_latent(model).ate_interval(**ENDS)[1] < truth
    lower, upper = model.predict_interval(tables[0][:300], [-2, 0, 2])
    narrow = np.ptp(under_latent(model).predict_interval(tables[0][:300], [-2, 0, 2]), axis=0)
    assert lower.min() >= 0 and ((upper - lower) / narrow).max() < 10 and (link == "log" or upper.max() <= 1)


def test_a_plan_is_wider_than_latents_and_has_a_floor(tables):
    default, latent = (
        plan_experiment(tables[0], **ENDS, rows=[300, 30_000], assumption=name, **COLUMNS)
        for name in ("partial", "latent")
    )
    assert (default["width"] > 1.2 * latent["width"]).all() and default["floor"][0] > 1.5 * latent["floor"][0]


@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3), st.floats(0.02, 1), st.floats(1e-4, 0.3))
def test_the_shares_are_in_order_and_do_not_depend_on_the_sign_of_the_outcome(slopes, explained, noise):
    found = Estimate(np.array(slopes), {"rows": noise * np.array([[1, 0, 1], [0.5, 0.5, 0]])})
    own = shown(found, explained)
    assert explained**1.2 - 1e-9 <= own.least <= own.likely + 1e-9 <= 1 + 2e-9
    assert own == pytest.approx(shown(found.scaled(-1), explained))
