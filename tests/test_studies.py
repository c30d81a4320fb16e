"""Censored outcomes, refused offers, strata and arriving outcomes, against known truths and plain references."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, FLAGS, people, shared_file, true_income
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from learn_jax import InputError, LongTermDoseResponse, load, plan_experiment, train
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles
from learn_jax.datasets import REAL_STUDIES
from learn_jax.grounding.balance import balancer
from learn_jax.grounding.lottery import lottery_of
from learn_jax.grounding.offers import WEAKEST, Offers
from learn_jax.sample import Sample
from learn_jax.studies.censoring import expected_outcomes, unbiased_outcomes
from learn_jax.warnings import AssumptionWarning, UnusedOutcomesWarning

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
TIMED = {"outcome": "months", "event": "left", "horizon": 24}
ENDS = {"T0": 0, "T1": 60}


def fit(history, trial, settings=None, **columns):
    model = LongTermDoseResponse(**{"steps": 20, "learners": "linear,splines"} | (settings or {}))
    return model.fit(history, trial, **COLUMNS | columns)


def holds(model, truth, **ends):
    low, high = model.ate_interval(**ends or ENDS, alpha=0.01)
    return low < truth < high


def two_arms(rows, seed, dose):
    """`dose` is a function of the generator and of hidden talent. The effect of 60 hours is 6 for all."""
    rng = np.random.default_rng(seed)
    table, talent = people(rows, seed)[["age", "city"]], rng.normal(size=rows)
    talent = np.random.default_rng([seed, 1]).permutation(talent)
    table = table.assign(hours=60 * dose(rng, talent))
    level = table["age"] / 4 + table["hours"] / 10 + 4 * talent
    table = table.assign(q1=level / 2 + rng.normal(0, 0.5, rows), q2=level / 2 + rng.normal(0, 0.5, rows))
    return table.assign(income=table["q1"] + table["q2"] + rng.normal(size=rows))


def by_lot(rng, talent):
    return rng.uniform(size=len(talent)) < 0.5


def by_choice(rng, talent):
    return talent + rng.normal(size=len(talent)) > 0


def offered(rows, seed):
    offer = np.arange(rows) % 2
    return two_arms(rows, seed, lambda rng, talent: offer * by_choice(rng, talent)).assign(offer=offer)


def timed(table, followed, seed=0, cut=True):
    """Months until someone leaves. Steps are measured at months 3 and 6."""
    time = np.random.default_rng(seed).exponential(22 * np.exp((table["q1"] + table["q2"] - 13) / 10))
    table = table.assign(months=np.minimum(time, followed), left=(time <= followed) * 1).drop(columns="income")
    steps = {name: table[name].where(table["months"] > month * cut) for name, month in (("q1", 3), ("q2", 6))}
    return table.assign(**steps)


@pytest.fixture(scope="module")
def history():
    return two_arms(3000, 0, by_choice)


@pytest.fixture(scope="module")
def trial():
    return two_arms(1000, 1, by_lot)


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


def test_full_take_up_one_stratum_and_no_outcomes_yet_are_the_plain_fit(history, trial):
    trial = trial.assign(offer=np.where(trial["hours"] > 0, "letter", "none"), week="May", income=np.nan)
    model = fit(history, trial, instrument="offer", strata="week", experiment_outcomes=True)
    pd.testing.assert_frame_equal(model.average_curve(), fit(history, trial).average_curve())
    assert "too few outcomes in 'income'" in str(model.summary()) and "effect is everyone's" in str(model.summary())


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
    whole = fit(timed(history, np.inf), timed(trial, 6.5), **TIMED).average_curve([0, 60], alpha=0.01)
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
    expected = expected_outcomes(np.tile(hazard, (9, 1))[..., None], at_event, 5.0)
    found = unbiased_outcomes(expected, np.tile(np.r_[1, stays[:-1].cumprod()], (9, 1)), last, known)
    alive = np.r_[1, (1 - event).cumprod()]
    assert chances @ found[:, 0] == pytest.approx(alive[:4] * event @ at_event + 5 * alive[4])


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
    model = fit(tables[0], trial, instrument="offer")
    assert holds(model, 20, T0=0, T1=30) and holds(model, 20, T0=20, T1=50)
    assert np.ptp(model.ate_interval(T0=20, T1=50)) > 2 * np.ptp(model.ate_interval(T0=0, T1=30))
    assert "the offers show only a slope" in str(model.summary())


@pytest.mark.parametrize("correlation", [0.5, 0.9, 1.0])
@pytest.mark.parametrize("concentration", [4, 10, 25, 100])
def test_a_weak_instrument_is_refused_or_covered(correlation, concentration):
    """The two stages' errors, as they are in a large sample."""
    first, other = np.random.default_rng(0).normal(size=(2, 40_000))
    stage, error = concentration**0.5 + first, correlation * first + (1 - correlation**2) ** 0.5 * other
    ratio = error / stage
    t = error / np.sqrt(1 - 2 * correlation * ratio + ratio**2)
    missed = abs(t) > stats.t.isf(0.025, Offers(None, None, None, stage**2).freedom)
    assert (missed & (stage**2 >= WEAKEST)).mean() < 0.056


@given(st.integers(0, 1000))
def test_strata_give_their_differences_in_means_weighted_by_size(seed):
    rng = np.random.default_rng(seed)
    stratum = rng.choice(3, 3000, p=[0.2, 0.3, 0.5])
    dose = 1.0 * (rng.uniform(size=3000) < np.array([0.1, 0.5, 0.8])[stratum])
    values = 9 * stratum + dose * rng.normal(size=3)[stratum] + rng.normal(size=3000)
    lottery = lottery_of(Sample(dose[:, None], dose, None, None, None, stratum=stratum), np.eye(1))
    regression = balancer(np.c_[dose**0, dose], np.ones(3000), np.full(2, 1e6), lottery)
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


def test_all_four_combine_with_clusters_and_weights_and_are_stored(history, tmp_path):
    rng = np.random.default_rng(9)
    tables = [timed(each, rng.uniform(6, 60, len(each))) for each in (history, offered(1200, 9))]
    tables = [t.assign(family=np.arange(len(t)) // 2 + len(t), w=rng.uniform(1, 2, len(t))) for t in tables]
    tables[1]["wave <b>"] = np.arange(1200) // 400
    both = pd.concat([tables[0].assign(part="old"), tables[1].assign(part="new")])
    both.to_csv(tmp_path / "both.csv", index=False)
    flags = [*FLAGS[:3], "months", *FLAGS[4:], "--sample", "part", "--experiment", "new", "--cluster", "family"]
    flags += ["--event", "left", "--horizon", "24", "--restricted-mean", "--instrument", "offer"]
    flags += ["--strata", "wave <b>", "--experiment-outcomes", "--sample-weight", "w", "--out", str(tmp_path / "a")]
    flags += ["--observational", str(tmp_path / "both.csv"), "--set", "steps=20", "learners=linear,splines"]
    assert train.main(flags) == 0
    assert train.main(["--config", str(tmp_path / "a" / "config.toml"), "--out", str(tmp_path / "b")]) == 0
    first, second = (json.loads((tmp_path / each / "metrics.json").read_text("utf-8")) for each in "ab")
    assert first == second and {"survival", "instrument", "strata", "experiment_outcomes"} <= first.keys()
    page = (tmp_path / "a" / "report.html").read_text("utf-8")
    assert "mean months without left up to 24" in page and "within each wave &lt;b&gt;" in page
    model, everyone = load(tmp_path / "a" / "model.safetensors"), timed(two_arms(400_000, 5, by_lot), 24)
    assert json.loads(json.dumps(model.summary())) == first
    assert holds(model, everyone.groupby("hours")["months"].mean().diff().iloc[1])
    groups = model.group_effects(None, "city", **ENDS)
    assert (groups["upper"] - groups["lower"]).max() < 3 * np.ptp(model.ate_interval(**ENDS))


def test_a_plan_takes_a_time_to_an_event_and_refuses_the_rest(history):
    whole, history = (
        timed(history, np.inf, cut=False),
        timed(history, np.resize([8, 16, 30], len(history)), cut=False),
    )
    plain = plan_experiment(whole.assign(income=whole["months"] > 24), **ENDS, **COLUMNS)
    pd.testing.assert_frame_equal(plan_experiment(whole, **ENDS, **COLUMNS | TIMED), plain)
    assert 1.1 < plan_experiment(history, **ENDS, **COLUMNS | TIMED)["floor"][0] / plain["floor"][0] < 3**0.5
    for name, value in {"instrument": "offer", "strata": "week", "experiment_outcomes": True}.items():
        with pytest.raises(InputError, match=f"Leave {name} out"):
            plan_experiment(history, **ENDS, **COLUMNS | TIMED, **{name: value})


def fifth(value):
    return lambda column: column.mask(column.index == 4, value)


@pytest.mark.parametrize(
    ("side", "column", "change", "arguments", "message"),
    [
        (0, "months", fifth(-2), TIMED, "'months' of the observational table holds times, but data row 5 has -2"),
        (0, "left", fifth(2), TIMED, "'left' of the observational table .* row 5 has 2. Write 1 where"),
        (0, "left", lambda c: c.map({0: "alive", 1: "dead"}), TIMED, "'left'.*Write 1 where"),
        (0, "left", abs, TIMED | {"horizon": None}, "give a horizon"),
        (0, "left", abs, TIMED | {"horizon": -1}, "horizon must be a number above 0"),
        (0, "left", abs, TIMED | {"event": None}, "Name the column that says whether"),
        (0, "left", abs, TIMED | {"event": "q1"}, "'q1' is a short-term outcome, so it cannot be the event"),
        (1, "offer", lambda c: 0 * c, {"instrument": "offer"}, "'offer' is constant in the experimental table"),
        (1, "offer", fifth(np.nan), {"instrument": "offer"}, "'offer' .* data row 5 is empty"),
        (1, "offer", lambda c: c.index // 2 % 2, {"instrument": "offer"}, "'offer' is too weak.*more rows"),
        (1, "offer", abs, {"instrument": "ofer"}, "'ofer' in the experimental table. Did you mean 'offer'"),
        (1, "offer", abs, {"instrument": "age"}, "'age' is a covariate, so it cannot be the instrument"),
        (1, "offer", abs, {"strata": "offer"}, "stratum where 'offer' is '0' has only one dose.*merge it"),
        (1, "week", fifth(9), {"strata": "week", "instrument": "offer"}, "'week' is '9' has only one offer"),
        (1, "offer", abs, {"experiment_outcomes": True}, "'income' in the experimental table"),
        (1, "offer", abs, {"experiment_outcomes": "yes"}, "experiment_outcomes must be true or false"),
        (1, "offer", abs, {"instrument": "offer", "settings": {"drift": True}}, "drift cannot be told from"),
        (1, "week", abs, {"strata": "week", "settings": {"grounding": False}}, "strata .*Set grounding to true"),
    ],
)
def test_bad_input_names_the_column_and_the_fix(history, side, column, change, arguments, message):
    trial = offered(400, 1).drop(columns="income").assign(week=np.arange(400) // 100)
    tables = [timed(history[:400], 40).assign(income=history["income"]), trial]
    tables[side][column] = change(tables[side][column])
    with pytest.raises(InputError, match=message):
        fit(*tables, **arguments)


@pytest.mark.parametrize(
    ("name", "answer"), [("colon", 0.142), ("Illinois, left the job", 0.002), ("NSW women", 948)]
)
def test_the_command_line_runs_each_real_study(name, answer, tmp_path, quick_compiler):
    study = REAL_STUDIES[name]
    table, flags = pd.read_csv(shared_file(study.file)), ["--set", "steps=20", "learners=linear,splines"]
    for sample, own in zip(("observational", "experimental"), study.split(table, 100), strict=True):
        own.to_csv(tmp_path / f"{sample}.csv", index=False)
        flags += [f"--{sample}", str(tmp_path / f"{sample}.csv")]
    for key, value in (study.columns(table) | study.arguments).items():
        flags += [f"--{key.replace('_', '-')}", *map(str, [] if value is True else np.ravel(value))]
    assert train.main([*flags, "--out", str(tmp_path / "run")]) == 0
    with warnings.catch_warnings(action="ignore"):
        assert holds(load(tmp_path / "run" / "model.safetensors"), answer, T0=0, T1=1)
    assert (tmp_path / "run" / "report.html").exists()
