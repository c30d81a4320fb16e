import copy
import itertools
import json
import multiprocessing
import os

import numpy as np
import pandas as pd
import pytest
from conftest import (
    COLUMNS,
    ROOT,
    people,
    true_income,
)
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

from benchmarks.common import under_latent
from learn_jax import DataWarning, InputError, LongTermDoseResponse, NotFittedError, fit_many, load
from learn_jax.decisions.doses import spend

UNITS, DOSES = people(50, 2), [10, 30, 50]


def test_curves_are_right_and_in_the_users_units(model):
    truth = np.column_stack([true_income(UNITS, dose) for dose in DOSES])
    lower, upper = model.predict_interval(UNITS, DOSES)
    assert np.sqrt(np.mean((model.predict(UNITS, DOSES) - truth) ** 2)) < 2
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.85 and np.mean(upper - lower) < 8
    assert (
        model.fitted.curves.uncorrected().predict(model.fitted.population.x, np.array([[50.0]])).mean()
        > truth[:, 2].mean() + 5
    )


def test_the_families_of_results_agree_with_each_other(model):
    curves, curve = model.predict(UNITS, DOSES), model.average_curve(DOSES, UNITS)
    effects, (lower, upper) = model.effect(UNITS, T0=10, T1=50), model.effect_interval(UNITS, T0=10, T1=50)
    np.testing.assert_allclose(effects, curves[:, 2] - curves[:, 0], atol=1e-4)
    narrow = under_latent(model)
    np.testing.assert_allclose(
        np.mean(narrow.effect_interval(UNITS, T0=10, T1=50), axis=0), narrow.effect(UNITS, T0=10, T1=50), atol=1e-4
    )
    np.testing.assert_allclose(curve["estimate"], curves.mean(axis=0))
    assert list(curve) == ["dose", "estimate", "lower", "upper"]
    assert model.ate(UNITS, T0=10, T1=50) == pytest.approx(effects.mean())
    assert model.ate_interval(UNITS[:1], T0=10, T1=50) == pytest.approx((lower[0], upper[0]), abs=1e-4)
    wide, short = (np.diff(narrow.ate_interval(T0=10, T1=50, alpha=alpha))[0] for alpha in (0.05, 0.32))
    assert wide / short == pytest.approx(1.96 / 0.9945, rel=1e-3)


def test_each_unit_may_have_its_own_doses(model):
    own = np.where(np.arange(50) % 2, 30, 50)
    curves = model.predict(UNITS, DOSES)
    expected = np.where(own == 30, curves[:, 1], curves[:, 2]) - curves[:, 0]
    np.testing.assert_allclose(model.effect(UNITS, T0=10, T1=own), expected, atol=1e-4)
    assert model.ate(UNITS, T0=10, T1=own) == pytest.approx(expected.mean(), abs=1e-4)


def test_no_change_of_dose_has_no_effect(model):
    assert not model.effect(UNITS, T0=20, T1=20).any()
    assert not np.any(model.effect_interval(UNITS, T0=20, T1=20)) and model.ate_interval(T0=20, T1=20) == (0, 0)


def test_one_row_no_rows_and_other_column_orders(model):
    expected = model.predict(UNITS, DOSES)
    np.testing.assert_allclose(model.predict(UNITS.iloc[:, ::-1], DOSES), expected)
    for row in (UNITS[3:4], UNITS.iloc[3], UNITS.iloc[3].to_dict()):
        np.testing.assert_allclose(model.predict(row, 30), expected[3:4, 1:2], atol=1e-4)
    assert model.predict(UNITS[:0], DOSES).shape == model.predict_interval(UNITS[:0], DOSES)[0].shape == (0, 3)


def test_doubtful_requests_warn(model):
    with pytest.warns(DataWarning, match="Dose 90 is outside the data"):
        lower, upper = model.predict_interval(UNITS, [30, 90])
    assert ((upper - lower)[:, 1] > 5 * (upper - lower)[:, 0]).all()
    with pytest.warns(DataWarning, match="'city' has levels that were unseen"):
        unseen = model.predict({"age": 40, "city": "Rome"}, 50)
    assert 165 < unseen[0, 0] < 190
    with pytest.warns(DataWarning, match="'age' has values far outside"):
        model.predict({"age": 480, "city": "Oslo"}, 50)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: m.predict(UNITS, [1, np.nan]), "doses must be a finite number"),
        (lambda m: m.predict(UNITS, "ten"), "doses must be a finite number"),
        (lambda m: m.predict(UNITS[["age"]], 1), "Unknown column 'city' in the table of units"),
        (lambda m: m.predict_interval(UNITS, 1, alpha=95), "alpha must be a number between 0 and 1"),
        (lambda m: m.effect(UNITS, T0=[1, 2], T1=3), "one for each of the 50 units"),
        (lambda m: m.ate(UNITS[:0], T0=1, T1=3), "has no rows"),
        (lambda m: m.allocate(UNITS, -5), "cannot give 50 units the lowest dose"),
        (lambda m: m.predict(None, np.ones(10**6)), "limit of 1,000,000,000 predictions"),
    ],
)
def test_bad_requests_are_refused(model, call, message):
    with pytest.raises(InputError, match=message):
        call(model)


def test_arrays_and_series_are_matched_to_the_units(model):
    units = people(6, 5).set_index(pd.Index([*"fedcba"]))
    array, doses = units[["age", "city"]].to_numpy(), pd.Series([5.0, 10, 20, 30, 40, 50], units.index)
    np.testing.assert_array_equal(model.predict(array, [10]), model.predict(units, [10]))
    np.testing.assert_allclose(model.predict(array[2], [10]), model.predict(units, [10])[2:3])
    expected = model.effect(units, T0=10, T1=doses.to_numpy())
    np.testing.assert_array_equal(model.effect(units, T0=10, T1=doses.sort_index()), expected)
    for others, own in ((units, doses.reset_index(drop=True)), (array, doses)):
        with pytest.raises(InputError, match="index does not match"):
            model.ate(others, T0=10, T1=own)
    with pytest.raises(InputError, match="in this order: age, city"):
        model.predict(array[:, :1], [10])


def test_no_error_lists_a_columns_values(model, tables):
    secret = pd.Series(np.r_[np.full(1199, 31.4159), np.nan])
    calls = [lambda: model.predict(tables[0], secret), lambda: model.allocate(tables[0], secret.tolist())]
    for call in (*calls, lambda: LongTermDoseResponse().fit(*tables, **COLUMNS | {"dose": secret})):
        with pytest.raises(InputError, match="of 1,200 values") as error:
            call()
        assert "31.4" not in str(error.value)


def test_the_habits_of_scikit_learn(model, tmp_path):
    twin = clone(model)
    assert twin.get_params() == model.get_params() and twin.get_params()["steps"] == 200 and twin._fitted is None
    assert (
        twin.set_params(method="learn", random_state=3).settings
        == LongTermDoseResponse("learn", steps=200).settings
    )
    assert twin.seed == LongTermDoseResponse(random_state=3).seed == 3 and model.method == "learn-grounded"
    copy.copy(model).set_params(hidden=7).save(tmp_path / "model")
    assert load(tmp_path / "model").settings == model.settings


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_raises_where_it_would_hang():
    old = load(ROOT / "tests" / "fixtures" / "version_2_ungrounded.safetensors")
    old.predict(units := people(3, 0), [10])
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(InputError, match="spawn"):
        pool.apply_async(old.predict, (units, [10])).get(30)


def test_an_unfitted_model_says_so():
    with pytest.raises(NotFittedError, match="Call fit first"):
        LongTermDoseResponse().predict(UNITS, DOSES)


def test_best_doses_weigh_the_cost(model):
    best, zurich = model.best_dose(UNITS, cost=0.75), UNITS["city"] == "Zürich"
    assert best[zurich].min() > 40 and np.median(best[~zurich]) < 15 and (best == best.round()).all()
    low, high = model.summary()["supported_doses"]
    assert (model.best_dose(UNITS[zurich]) == high).all() and (model.best_dose(UNITS, maximize=False) == low).all()


def test_a_budget_goes_to_those_who_gain_most(model):
    result, zurich = model.allocate(UNITS, budget=1000), UNITS["city"] == "Zürich"
    assert 940 < result.spent == result.doses.sum() <= 1000 and result.uniform_dose == 20
    assert result.doses[zurich].mean() > result.doses[~zurich].mean() + 30
    true_gain = (true_income(UNITS, result.doses) - true_income(UNITS, 20)).mean()
    assert 0 < result.gain_interval[0] < true_gain < result.gain_interval[1]


@given(st.integers(0, 999), st.integers(0, 12))
def test_spending_is_within_one_units_gain_of_the_best(seed, budget):
    values, grid = np.random.default_rng(seed).integers(0, 6, (4, 4)).astype(float), np.arange(4.0)
    chosen = spend(values, grid, budget)
    options = [c for c in itertools.product(range(4), repeat=4) if sum(c) <= budget]
    best = max(values[range(4), c].sum() for c in options)
    assert chosen.sum() <= budget and values[range(4), chosen].sum() >= best - np.ptp(values, axis=1).max()


def test_identical_units_still_spend_the_budget():
    assert spend(np.tile(np.arange(5.0), (10, 1)), np.arange(5.0), 20).sum() == 20


def test_the_summary_has_the_diagnostics(model):
    summary = model.summary()
    assert json.loads(json.dumps(summary, allow_nan=False)) == summary
    assert summary["hidden_confounding_p_value"] < 1e-6 and summary["warnings"] == []
    assert summary["validation_score"] < 0.7 * summary["validation_score_uncorrected"]
    assert 5 < summary["correction"]["size"] < 11 and summary["weights"]["used_in_estimate"]
    weights = model.fitted.weights
    assert (
        summary["weights"]["effective_sample_size"] == pytest.approx(1200 / np.mean(weights**2))
        and weights.std() > 0.1
    )
    for name in ("covariates", "dose", "short_term"):
        assert summary["balance"][name]["after"] < summary["balance"][name]["before"] / 10
    assert summary["overlap"]["covariates"] > 0.8
    assert "rows used: 1,200" in str(summary) and "found, p < 0.001" in str(summary)


def test_fitting_many_equals_fitting_each(model, tables):
    models = fit_many([LongTermDoseResponse(seed=seed, steps=200) for seed in (1, 0)], [tables], **COLUMNS)
    np.testing.assert_allclose(
        models[1].predict_interval(UNITS, DOSES), model.predict_interval(UNITS, DOSES), atol=0.02
    )
    assert (models[0].predict(UNITS, DOSES) != models[1].predict(UNITS, DOSES)).all()


def test_a_warning_points_at_the_callers_line(model):
    for call in (lambda: model.predict(UNITS, [900]), lambda: model.ate(T0=0, T1=900)):
        with pytest.warns(DataWarning, match="outside the data") as caught:
            call()
        assert caught[0].filename == __file__
