"""Gains, rules, groups, bands and plans, against a known truth."""

import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, FLAGS, NO_NETWORK, ROOT, people, true_income
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from learn_jax import DataWarning, InputError, LongTermDoseResponse, load, plan, plan_experiment
from learn_jax.datasets import generate
from learn_jax.decisions import targeting
from learn_jax.score import Estimate
from learn_jax.treatment.support import gaps_in

UNITS = people(600, 7)


def fit(keep, keep_in_trial=None):
    history, trial = people(4000, 2), people(4000, 3, experiment=True)
    return LongTermDoseResponse(**NO_NETWORK).fit(
        history.query(keep), trial.query(keep_in_trial or keep)[:400], **COLUMNS
    )


def test_one_effect_for_all_claims_no_gain_and_loses_nothing(tmp_path):
    model, units = fit("city != 'Zürich'"), UNITS.query("city != 'Zürich'")
    with pytest.warns(DataWarning, match="not yet shown"):
        shared, best = model.allocate(units, 20 * len(units)), model.best_dose(units, cost=0.5)
    assert shared.gain_interval[0] < 0 < shared.gain_interval[1]
    # One unit's 60 hours may be left unspent.
    assert true_income(units, shared.doses).sum() == pytest.approx(true_income(units, 20).sum(), abs=30)
    grid = model.fitted.support.candidates()
    np.testing.assert_array_equal(best, grid[(model.predict(units, grid) - 0.5 * grid).argmax(axis=1)])
    assert model.dose_rule(cost=0.5).gain_interval[0] <= 0 and model.summary()["heterogeneity_p_value"] > 0.05
    page = model.report(tmp_path / "report.html", cost=0.5).read_text("utf-8")
    assert "no subgroups are drawn" in page and "its own dose" not in page
    assert ("not yet shown" in page) == (len(set(best)) > 1)
    top = model.targeting_curve(T0=10, T1=40)
    assert ((top["lower"] < 15) & (top["upper"] > 15)).all()


def test_the_targeting_curve_falls_from_the_best_third_to_the_average(model):
    top = model.targeting_curve(T0=10.5, T1=40.5)
    truth = 15 + 15 * np.minimum(1 / 3 / top["share"], 1)
    assert [*top] == ["share", "estimate", "lower", "upper"] and truth.between(top["lower"], top["upper"]).all()
    assert top["lower"][2] > top["estimate"].iloc[-1] == pytest.approx(model.ate(T0=10.5, T1=40.5))


@given(st.lists(st.integers(0, 2), min_size=1, max_size=30), st.floats(0.1, 0.9))
def test_tied_units_share_the_last_places(effects, share):
    effects = np.array(effects, float)
    top = targeting._membership(effects, targeting._cut(effects, share))
    assert top.mean() == pytest.approx(share, abs=1e-6) and (np.diff(top[np.argsort(effects)]) >= 0).all()


def test_the_slope_is_that_of_the_units_asked_about(model):
    everyone, zurich = (
        model.average_slope(alpha=0.01),
        model.average_slope([20, 40], UNITS.query("city == 'Zürich'")),
    )
    assert [*everyone] == ["dose", "estimate", "lower", "upper"]
    assert ((everyone["lower"] < 2 / 3) & (everyone["upper"] > 2 / 3)).mean() > 0.9
    assert ((zurich["lower"] > 0) & (zurich["lower"] < 1) & (zurich["upper"] > 1)).all()
    half = np.ptp(model.summary()["supported_doses"]) / 20
    rise = model.ate(T0=30 - half, T1=30 + half)
    assert model.average_slope(30)["estimate"][0] == pytest.approx(rise / 2 / half, rel=1e-4)


def test_a_loaded_model_finds_the_rule_the_groups_and_their_true_sizes(model, tmp_path):
    model.save(tmp_path / "model", rows=True)
    loaded = load(tmp_path / "model")
    rule = loaded.dose_rule(cost=0.75)
    doses = rule.predict(UNITS[["city"]])
    assert str(rule) == str(model.dose_rule(cost=0.75)) and ((doses > 30) == (UNITS["city"] == "Zürich")).all()
    true_gain = (true_income(UNITS, doses) - true_income(UNITS, rule.uniform_dose)).mean()
    assert 0 < rule.gain_interval[0] < true_gain - 0.75 * (doses.mean() - rule.uniform_dose) < rule.gain_interval[1]
    groups = loaded.group_effects(UNITS, by="city", T0=10, T1=40).set_index("group")
    truth = pd.Series({"Lima": 15, "Oslo": 15, "Zürich": 30})
    assert truth.between(groups["lower"], groups["upper"]).all() and (groups["upper"] - groups["lower"]).max() < 10
    assert groups["units"].to_dict() == UNITS["city"].value_counts().to_dict()
    summary = loaded.summary()
    assert summary["heterogeneity_p_value"] < 0.001 and summary["flat_curve_p_value"] < 0.001
    assert summary["effect_by_quarter"][3]["lower"] > summary["effect_by_quarter"][0]["upper"]


def test_groups_by_a_number_and_by_a_column_that_is_no_covariate(model):
    assert model.group_effects(UNITS, "age", T0=10, T1=40)["units"].between(120, 180).tolist() == [True] * 4
    with pytest.warns(DataWarning, match="no covariate"):
        teams = model.group_effects(UNITS.assign(team=["a", "b"] * 300), "team", T0=10, T1=40)
    assert teams["estimate"][0] == pytest.approx(model.ate(UNITS[::2], T0=10, T1=40))


@pytest.mark.filterwarnings("ignore:The data show", "ignore:A gain over")
@pytest.mark.parametrize(
    "keep, gap", [("hours == 0 or 20 <= hours <= 40", [0, 20]), ("hours in (20, 40)", [20, 40])]
)
def test_no_advice_falls_in_a_gap(keep, gap):
    model = fit(keep)
    assert model.summary()["dose_gaps"] == [gap]
    advice = [model.allocate(UNITS, np.mean(gap) * len(UNITS)).doses, model.average_curve()["dose"]]
    advice += [model.best_dose(UNITS, cost=0.75), model.dose_rule(cost=0.75).predict(UNITS)]
    assert not pd.Series(np.concatenate(advice)).between(*gap, inclusive="neither").any()
    with pytest.warns(DataWarning, match="lies in a gap"):
        model.predict(UNITS, [np.mean(gap)])
    assert "Doses that nobody had" in [text.get_text() for text in model.plot().get_legend().get_texts()]


def test_stretches_between_arms_rest_on_the_history():
    assert fit("hours >= 0", "hours in (10, 30, 50)").summary()["history_only_doses"] == [[10, 30], [30, 50]]


@given(st.integers(0, 1000), st.floats(0.15, 0.6))
def test_a_planted_gap_is_found_despite_a_stray_row(seed, width):
    doses = np.random.default_rng(seed).uniform(size=3000)
    assert gaps_in(np.sort(doses), 1) == []
    doses = np.sort(np.r_[doses[np.abs(doses - 0.5) > width / 2], 0.5])
    np.testing.assert_allclose(gaps_in(doses, 1), [[0.5 - width / 2, 0.5 + width / 2]], atol=0.01)


def test_the_band_for_the_whole_curve(model):
    each, whole = model.average_curve(), model.average_curve(simultaneous=True)
    assert (whole["lower"] < each["lower"]).all() and whole["estimate"].equals(each["estimate"])
    sidak = stats.norm.isf((1 - 0.95**0.2) / 2)
    for shares, expected in ((np.diag([1.0, 2, 3, 4, 5]), sidak), (np.ones((1, 5)), 1.96)):
        draws = Estimate(np.zeros(5), {"rows": shares}).largest_errors()
        assert np.quantile(draws, 0.95) == pytest.approx(expected, abs=0.03)


def test_the_band_holds_the_whole_curve_in_nine_of_ten_samples():
    held = []
    for seed in range(10, 30, 2):
        model = LongTermDoseResponse(**NO_NETWORK).fit(people(1200, seed), people(300, seed + 1, True), **COLUMNS)
        band = model.average_curve(simultaneous=True)
        held.append((100 + 40 + band["dose"] * 2 / 3).between(band["lower"], band["upper"]).all())
    assert sum(held) >= 9


def test_an_earlier_model_refuses_what_needs_scores_and_claims_no_gain(tmp_path):
    old = load(ROOT / "tests" / "fixtures" / "version_2.safetensors")
    calls = old.dose_rule, lambda: old.group_effects(UNITS, "city", T0=10, T1=40)
    calls += old.average_slope, lambda: old.targeting_curve(10, 40)
    for call in (*calls, lambda: old.average_curve(simultaneous=True)):
        with pytest.raises(InputError, match="Fit again"):
            call()
    with pytest.warns(DataWarning, match="its own judge"):
        assert old.allocate(UNITS, 12_000).spent <= 12_000
    assert "its own dose" not in old.report(tmp_path / "report.html", cost=0.75).read_text("utf-8")


def test_a_plan_foretells_the_fit(model, tables, tmp_path, capsys):
    found = plan_experiment(tables[0], T0=10, T1=40, rows=[300, 1200, 10**9], arms=range(61), **COLUMNS)
    assert found["width"][0] == pytest.approx(np.ptp(model.ate_interval(T0=10, T1=40)), rel=0.25)
    assert found["width"].is_monotonic_decreasing and found["width"][2] == pytest.approx(
        found["floor"][2], rel=1e-3
    )
    np.testing.assert_allclose(found["detectable_effect"], found["width"] * 2.802 / 3.92, rtol=1e-3)
    tables[0].to_csv(tmp_path / "history.csv", index=False)
    arguments = [
        "--observational",
        str(tmp_path / "history.csv"),
        *FLAGS,
        "--T0",
        "10",
        "--T1",
        "40",
        "--rows",
        "300",
    ]
    assert plan.main([*arguments, "--arms", *map(str, range(61))]) == 0
    assert f"{found['width'][0]:.2f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"rows": [5]}, "rows must be a whole number"),
        ({"T1": 10}, "the same dose"),
        ({"arms": [0, 60]}, "among the arms"),
        ({"arms": {10: 1, 40: 0}}, "above 0"),
        ({"arms": "many"}, "two or more doses"),
    ],
)
def test_bad_plans_are_refused(tables, changes, message):
    with pytest.raises(InputError, match=message):
        plan_experiment(tables[0], **{"T0": 10, "T1": 40} | changes, **COLUMNS)


def test_a_folds_fit_does_not_trust_trees_that_learned_its_rows():
    data = generate("rules", 101, observational_rows=3000, experimental_rows=300)
    model = LongTermDoseResponse(seed=101, learners="linear,splines,trees")
    fitted = model.fit(data.observational, data.experimental, **data.columns).fitted
    surface = fitted.curves.surface
    assert surface.columns.terms[-1] == ("one", "trees")
    assert fitted.held_out._coefficients[:, -1] == pytest.approx(surface.coefficients[-1], abs=0.5)
