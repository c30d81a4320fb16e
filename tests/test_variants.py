"""Doses that are labels, one lever or two, and what they cost."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import NO_NETWORK, NO_NETWORK_FLAGS

from benchmarks.variants.simulated import best_value
from benchmarks.variants.worlds import COLUMNS, World
from learn_jax import InputError, LongTermDoseResponse, load, plan_experiment, predict, train
from learn_jax.decisions.arms import winner
from learn_jax.decisions.doses import spend
from learn_jax.score import Estimate
from learn_jax.warnings import OverlapWarning

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
WORLD = World(np.array([0, 1.5, 0, -0.5]), direct=np.array([0, 0, 0.3, 0]), by_x1=np.array([0, 0, 1.0, 0]))
NAMES = {"arm 0": "control", "arm 1": "=B<b>$x$", "arm 2": "007", "arm 3": "A"}


def fit(history, trial, settings=NO_NETWORK, **columns):
    return LongTermDoseResponse(**settings).fit(history, trial, **COLUMNS | columns)


def renamed(tables, names):
    return [table.assign(arm=table["arm"].map(names)) for table in tables]


def holds(model, truth, **ends):
    lower, upper = model.ate_interval(**ends, alpha=0.005)
    return lower < truth < upper and upper - lower < 2


@pytest.fixture(scope="module")
def tables():
    return renamed(WORLD.tables(np.random.default_rng(0), 2500, 1000), NAMES)


@pytest.fixture(scope="module")
def model(tables):
    return fit(*tables, settings={})


def test_each_arm_has_its_own_effect(model):
    effects = model.arm_effects()
    assert effects["arm"].tolist() == ["007", "=B<b>$x$", "A"]
    assert effects["estimate"].to_numpy() == pytest.approx([0.3, 1.5, -0.5], abs=0.25)
    assert effects.iloc[1, 1:].tolist() == pytest.approx(
        [model.ate(T0="Control ", T1=NAMES["arm 1"]), *model.ate_interval(T0="control", T1=NAMES["arm 1"])],
        abs=1e-4,
    )
    assert (model.arm_effects(simultaneous=True)["upper"] > effects["upper"]).all()
    assert model.best_arm().arm == "=B<b>$x$" and model.best_arm(maximize=False).arm == "A"
    assert model.summary()["effect"]["doses"] == ["control", "=B<b>$x$"]


def test_a_winner_among_twenty_is_not_smoothed_into_its_neighbours():
    tables = World(np.eye(20)[7] * 1.5).tables(np.random.default_rng(1), 3000, 3000)
    best = fit(*renamed(tables, {f"arm {k}": k for k in range(20)}), categorical=["arm"]).best_arm()
    assert best.arm == 7 and best.lower < 1.5 < best.upper and best.estimate == pytest.approx(1.5, abs=0.3)


@pytest.mark.parametrize("truth", [np.zeros(20), np.eye(20)[0] * 2, np.eye(20)[0] * 9])
def test_the_winner_is_median_unbiased_and_covered(truth):
    rng, root = np.random.default_rng(0), np.r_[np.eye(20), -np.ones((1, 20))] / 2**0.5
    found = [winner(Estimate(truth + rng.normal(size=21) @ root, {"": root}), 0.2) for _ in range(100)]
    errors = np.array([np.subtract(band, truth[place]) for place, band in found])
    assert 0.37 < np.mean(errors[:, 0] > 0) < 0.63 and 0.7 < np.mean((errors[:, 1] < 0) & (errors[:, 2] > 0)) < 0.9


def test_renaming_or_reordering_the_arms_changes_nothing(tables):
    names = dict(zip(NAMES.values(), "zbya", strict=True))
    others = [t.assign(arm=pd.Categorical(t["arm"], [*"yzab"], ordered=True)) for t in renamed(tables, names)]
    first, second = fit(*tables), fit(*others)
    units = tables[0][:20]
    np.testing.assert_array_equal(
        first.predict_band(units, [*names]), second.predict_band(units, [*names.values()])
    )
    assert first.ate_interval(T0="A", T1="007") == second.ate_interval(T0="a", T1="y")


def test_two_labels_are_the_doses_0_and_1():
    tables = World(np.array([0, 1.0])).tables(np.random.default_rng(2), 1500, 500)
    labelled, numbered = fit(*tables), fit(*renamed(tables, {"arm 0": 0, "arm 1": 1}))
    expected = numbered.ate_inference(T0=0, T1=1)
    assert labelled.ate_interval(T0="arm 0", T1="arm 1") == pytest.approx(
        expected.interval(), abs=expected.stderr / 10
    )


def test_two_levers_have_their_effects_and_an_interaction(tmp_path):
    tables = World(np.array([0, 1.0, 0.4, 2.4])).tables(np.random.default_rng(3), 2500, 1600)
    tables = [
        t.assign(percent=10 * (k := t["arm"].str[-1].astype(int)).mod(2), months=6 * (k // 2)) for t in tables
    ]
    model = fit(*tables, dose=["percent", "months"])
    levers = {each["effect"]: each["estimate"] for each in model.summary()["levers"]}
    expected = {"percent 10 over 0": 1.5, "months 6 over 0": 0.9, "percent 10 over 0 × months 6 over 0": 1.0}
    assert levers == pytest.approx(expected, abs=0.3) and holds(model, 2.4, T0=(0, 0), T1=(10, 6))
    assert set(model.best_dose(tables[0][:9])) == {(10, 6)}
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").ate(T0=(0, 0), T1=[10, 6]) == pytest.approx(model.ate(T0=(0, 0), T1=(10, 6)))
    with pytest.raises(InputError, match="a tuple with a value for each of percent, months"):
        model.ate(T0=0, T1=10)


@pytest.mark.parametrize("held", [["control", "007", "A"], ["control"]])
def test_an_arm_that_the_history_never_held_rests_on_the_steps_and_says_so(held, tmp_path):
    history, trial = renamed(WORLD._replace(lean=0).tables(np.random.default_rng(4), 6000, 1000), NAMES)
    model = fit(history[history["arm"].isin(held)], trial)
    assert holds(model, 1.5, T0="control", T1="=B<b>$x$") and "=B<b>$x$" in model.summary()["new_arms"]
    assert "rests on the steps alone" in " ".join(model.summary()["warnings"])
    assert "doses that the history lacks" in set(model.ate_inference(T0="control", T1="=B<b>$x$").scores["sample"])


def test_groups_rules_targeting_and_drivers_take_arms(model, tables):
    ends, units = {"T0": "control", "T1": "007"}, tables[0][:400]
    assert np.diff(model.group_effects(None, "x1", **ends)["estimate"]).min() > 0
    assert model.targeting_curve(**ends)["lower"].iloc[0] > model.ate(**ends)
    rule = model.dose_rule(1, cost={"007": 0, "A": 0, "=B<b>$x$": 1.5})
    assert "x1 >" in str(rule) and "arm = 007" in str(rule) and rule.gain_interval[0] > 0
    assert set(rule.predict(units[units["x1"] > 1])) == {"007"}
    drivers = model.effect_drivers(**ends).set_index("covariate")
    assert (
        drivers["estimate"].to_dict() == pytest.approx({"x1": 1, "x2": 0}, abs=0.25)
        and drivers["stderr"].max() < 0.15
    )
    own = np.where(units["x1"] > 0, "007", "control")
    assert holds(model, ((units["x1"] + 0.3) * (units["x1"] > 0)).mean(), units=units, T0="control", T1=own)


def test_a_plan_takes_arms(model, tables):
    plan = plan_experiment(tables[0], T0="control", T1="A", arms=[*NAMES.values()], rows=[1000], **COLUMNS)
    assert plan["width"][0] == pytest.approx(np.ptp(model.ate_interval(T0="control", T1="A")), rel=0.35)


@pytest.mark.parametrize("seed", range(5))
def test_spending_keeps_to_the_budget_and_is_within_one_unit_of_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    values, costs = rng.normal(size=(200, 5)), rng.exponential(size=(200, 5)).round(seed) * (np.arange(5) > 0)
    chosen = np.arange(200), spend(values, costs, budget := rng.uniform(5, 80))
    assert costs[chosen].sum() <= budget
    assert values[chosen].sum() >= best_value(values, costs, budget) - np.ptp(values, axis=1).max()


def test_costs_differ_by_person_and_by_arm(model, tables):
    units = tables[0][:500].assign(price=np.random.default_rng(0).uniform(0, 3, 500))
    cost, arms = {"=B<b>$x$": "price", "007": 0.5, "A": units["price"][::-1]}, [*NAMES.values()]
    costs, curves = (
        np.c_[0 * units["price"], units["price"], np.full(500, 0.5), units["price"]],
        model.predict(units, arms),
    )
    assert model.best_dose(units, cost).tolist() == [arms[k] for k in (curves - costs).argmax(axis=1)]
    plan, gains = model.allocate(units, 120, cost), curves - curves[:, :1]
    chosen = np.arange(500), [*map(arms.index, plan.doses)]
    assert plan.spent == pytest.approx(costs[chosen].sum()) and plan.spent <= 120
    assert gains[chosen].sum() > 0.99 * best_value(gains, costs, 120) and plan.gain_interval[0] > 0


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda m, u: m.ate(T0="control", T1="AA"), "Unknown arm 'AA' in T1.*Did you mean 'A'"),
        (lambda m, u: m.best_dose(u, {"007": -1, "A": 0, "=B<b>$x$": 0}), "0 or more, but it is -1"),
        (lambda m, u: m.best_dose(u, {"007": 1}), "cost has none for arm"),
        (lambda m, u: m.best_dose(u, 2), "give the cost of each"),
        (lambda m, u: m.allocate(u, 5), "a budget needs a cost"),
        (lambda m, u: m.average_slope(), "Arms have no order"),
        (lambda m, u: m.ate_inference(T0="control", T1="A", relative=True), "clearly above zero"),
    ],
)
def test_a_bad_question_names_its_cause(model, tables, call, words):
    with pytest.raises(InputError, match=words):
        call(model, tables[0][:9])


def test_bad_arms_name_their_cause(tables):
    history, trial = tables
    with pytest.raises(InputError, match="Arm 'typo' has only 3 rows"):
        fit(history, trial.assign(arm=trial["arm"].mask(trial.index < 3, "typo")))
    with pytest.raises(InputError, match="has 254 arms, and needs from 2 to 200"):
        fit(history, trial.assign(arm=[f"v{k % 250}" for k in range(len(trial))]))
    for settings in ({"method": "learn"}, {"learners": "linear,joint"}):
        with pytest.raises(InputError, match=r"holds labels, which '(learn|joint)' cannot take"):
            fit(history, trial, settings)


def test_the_commands_take_arms_and_labels_stay_text(tables, tmp_path):
    for name, table in zip(("h.csv", "t.csv"), tables, strict=True):
        table.to_csv(tmp_path / name, index=False)
    flags = ["--observational", str(tmp_path / "h.csv"), "--experimental", str(tmp_path / "t.csv"), "--dose", "arm"]
    flags += ["--outcome", "y", "--short-term", "s1", "s2", "s3", "--covariates", "x1", "x2", *NO_NETWORK_FLAGS]
    flags += [
        "--T0",
        "A",
        "--T1",
        "007",
        "--cost",
        "007=0.5",
        "A=0",
        "=B<b>$x$=1.5",
        "--out",
        str(out := tmp_path / "run"),
    ]
    assert train.main(flags) == 0
    effect = json.loads((out / "metrics.json").read_text("utf-8"))["effect"]
    assert effect["doses"] == ["A", "007"] and effect["lower"] < 0.8 < effect["upper"]
    page = (out / "report.html").read_text("utf-8")
    assert "=B&lt;b&gt;$x$" in page and "<b>" not in page and "the costs to be those that were given" in page
    assert pd.read_csv(out / "curve.csv", dtype=str)["dose"].tolist() == ["control", "007", "'=B<b>$x$", "A"]
    flags = ["--model", str(out / "model.safetensors"), "--units", str(tmp_path / "t.csv"), "--doses", "007", "a"]
    assert predict.main([*flags, "--out", str(tmp_path / "p.parquet")]) == 0
    assert pd.read_parquet(tmp_path / "p.parquet")["dose"][:2].tolist() == ["007", "A"]


@pytest.mark.parametrize("labels", [True, False], ids=["arms", "an amount"])
def test_a_dose_that_the_history_kept_from_some_units_is_not_taken_to_act_alike_on_them(labels):
    world, rng = World(np.array([0, 0.2])), np.random.default_rng(2)
    history, trial = world.tables(rng, 3000, 1000)
    history = history[(history["arm"] == "arm 0") | (history["x1"] < 0)]
    names = {"arm 0": "none", "arm 1": "discount"} if labels else {"arm 0": 0, "arm 1": 15}
    with pytest.warns(OverlapWarning, match="never gave such a dose to such a unit"):
        model = fit(*renamed([history, trial], names))
    # Any direct effect among the others suits these tables, such as -1 for the third of the history that they are.
    lower, upper = model.ate_interval(T0=names["arm 0"], T1=names["arm 1"])
    assert lower < 0.2 - (history["x1"] > 0).mean() and upper > 0.2


def test_a_small_arm_without_a_rare_event_is_not_certain():
    trial = WORLD.table(rng := np.random.default_rng(3), 3000, 0.0)
    trial["arm"] = rng.choice(["control", "B", "C"], 3000, p=[0.9, 0.05, 0.05])
    trial["y"] = (rng.random(3000) < 0.01) * (trial["arm"] != "B")
    lower, upper = fit(None, trial).ate_interval(T0="control", T1="B")
    assert lower < -0.01 and upper > 0


@pytest.mark.parametrize("side", [0, 1])
def test_a_control_that_is_left_blank_is_refused(tables, side):
    given = [*tables]
    given[side] = given[side].assign(arm=given[side]["arm"].replace("control", None))
    given[0] = given[0] if side == 0 else given[0][given[0]["arm"] != "control"]
    with pytest.raises(InputError, match=r"empty in 2\d% .* If empty means none"):
        fit(*given)


def test_the_winner_of_a_near_tie_is_not_put_below_every_arm():
    band = winner(Estimate(np.array([1.0, 0.999, 0.5]), {"rows": np.eye(3)}), 0.05)[1]
    assert band.lower < band.estimate == 0.5 <= band.upper


@pytest.mark.parametrize("assumption", ["latent", "surrogate"])
def test_a_dose_between_the_only_two_that_the_bridge_saw_is_read_straight(assumption):
    history, trial = renamed(
        World(np.array([0, 1.0])).tables(np.random.default_rng(5), 2000, 1000), {"arm 0": 0, "arm 1": 100}
    )
    if assumption == "latent":
        trial.loc[trial["arm"] == 100, "arm"] = np.resize([50, 100], (trial["arm"] == 100).sum())
    else:
        trial = trial.groupby("arm").head(400)  # The median of its doses is then neither.
    model = fit(history, trial, {"learners": "splines", "assumption": assumption}, sustained=False)
    assert model.ate(T0=0, T1=trial["arm"][trial["arm"] > 0].min()) == pytest.approx(1, abs=0.25)
