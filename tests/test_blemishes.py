"""Gaps, rare values and odd tables. Under `latent`, so that a wide interval hides no bias."""

import numpy as np
import pandas as pd
import pytest
from arms import TIMED, by_choice, by_lot, timed, two_arms
from arms import fit as fit_arms
from conftest import COLUMNS, NO_NETWORK
from lifelines import KaplanMeierFitter
from scipy.special import expit

from benchmarks.blemishes.__main__ import draw, measure
from benchmarks.blemishes.kinds import KINDS
from benchmarks.blemishes.worlds import STEPS, World
from learn_jax import InputError, LongTermDoseResponse
from learn_jax.bridge import fill_gaps
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles, read_arguments
from learn_jax.designs import with_outcomes
from learn_jax.sample import Sample
from learn_jax.warnings import ColumnWarning, FollowUpWarning

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")


def case(rows=(3000, 1200), **fixed):
    world = World(
        **{"lean": 1.0, "effect": 2.0, "bend": 0.0, "direct": 0.0, "outcome": "amount", "arms": False} | fixed
    )
    return world.case(np.random.default_rng(0), rows)


def fit(own, learners="linear,splines", **columns):
    model = LongTermDoseResponse(**NO_NETWORK | {"learners": learners}, assumption="latent")
    return model.fit(own.history, own.trial, **own.columns | columns)


def holds(model, own, widest=np.inf):
    lower, upper = model.ate_interval(**own.ends, alpha=0.01)
    return lower < own.truth < upper < lower + widest * abs(own.truth)


def test_a_slice_of_the_benchmark_of_blemishes():
    seeds = range(10_040, 10_040 + len(KINDS))
    runs = pd.DataFrame(measure(seed, **NO_NETWORK) for seed in seeds)
    assert {name for seed in seeds for name in draw(seed)[0]} == {*KINDS} and not runs["refused"].any()
    assert runs["latent covered"].mean() >= 0.85 and runs["latent miss"].max() < 4


@pytest.mark.parametrize("kind, world", [("none", {"leavers": True}), ("zeros are blank", {"floored": True})])
def test_gaps_that_tell_of_the_outcome_are_steps_of_their_own(kind, world):
    own = KINDS[kind](case(**world), None)
    model = fit(own)
    assert holds(model, own, 0.8) and "no s3" in model.fitted.curves.encoder.roles.measures
    assert model.summary()["rows"]["experimental"]["rows_used"] == len(own.trial)


def wandering(rng, rows, dose, shape):
    """Four steps, and an outcome that bends in the last, or jumps where it leaves 0."""
    x, hidden, *noise = rng.normal(size=(7, rows))
    dose = expit(hidden + noise[4]) if dose is None else dose
    steps = [x / 2 + dose + hidden / 2 + 0.3 * noise[0]]
    for own in noise[1:4]:
        steps.append(0.85 * steps[-1] + 0.3 * dose + 0.55 * own)
    outcome = steps[-1] ** 2 if shape == "bend" else 2.0 * (steps[-1] > 1)
    steps = np.transpose(steps) if shape == "bend" else np.transpose(steps).clip(1) - 1
    return pd.DataFrame(steps, columns=[*"pqrs"]).assign(x=x, dose=dose, y=outcome + rng.normal(0, 0.5, rows))


@pytest.mark.parametrize("shape, learners", [("bend", "splines"), ("jump", "splines,trees")])
def test_those_who_drop_out_at_high_doses_do_not_bias_a_bridge_that_bends(shape, learners):
    rng = np.random.default_rng(0)
    truth = np.diff([wandering(rng, 200_000, dose, shape)["y"].mean() for dose in (0.2, 0.8)])[0]
    history, trial = wandering(rng, 4000, None, shape), wandering(rng, 8000, rng.random(8000), shape)
    trial.loc[rng.random(8000) < 0.6 * trial["dose"], [*"qrs"]] = np.nan
    model = LongTermDoseResponse(**NO_NETWORK | {"learners": learners}, assumption="latent")
    model.fit(history, trial.drop(columns="y"), dose="dose", outcome="y", short_term=[*"pqrs"], covariates=["x"])
    lower, upper = model.ate_interval(T0=0.2, T1=0.8)
    assert lower < truth < upper < lower + 0.3 * truth


@pytest.mark.parametrize("kind", ["group", "slope", "bend"])
def test_dropping_out_biases_no_arm_and_no_group_where_the_steps_are_not_straight(kind):
    """The arm acts in one group, or through the first step; or the second step bends in the first."""
    rng, arm, group = np.random.default_rng(0), np.arange(80_000) % 2 * 1.0, np.arange(80_000) // 2 % 2 * 1.0
    first = 0.5 * arm + rng.normal(size=len(arm))
    second = {"group": first + 2 * arm * group, "slope": (1 + arm) * first, "bend": np.logaddexp(0, 3 * first)}[
        kind
    ]
    steps = np.c_[first, second + rng.normal(0, 0.5, len(arm))][..., None]
    measured = np.ones(steps.shape, bool)
    measured[rng.random(len(arm)) < (0.1 + 0.5 * group if kind == "group" else 0.6 * expit(-2 * first)), 1] = False
    sample = Sample(group[:, None], arm, steps * measured, measured, None)
    filled = fill_gaps(sample, np.eye(1), np.ones((2, 1), bool), np.array([0, 1.0]))
    errors = pd.Series(filled.values[:, 1] + filled.passed_on - steps[:, 1, 0])
    assert errors.groupby([arm, group]).mean().abs().max() < 0.03


@pytest.mark.parametrize("cause", ["an arm", "an amount", "a covariate"])
def test_a_value_drawn_for_a_gap_has_the_spread_of_its_own_kind_of_row(cause):
    rng = np.random.default_rng(0)
    dose, x = rng.random((2, 20_000))
    dose = dose.round() if cause == "an arm" else dose
    level, first = x if cause == "a covariate" else dose, rng.normal(size=len(x))
    steps = np.c_[first, first + (0.3 + level) * rng.normal(size=len(x))][..., None]
    measured = np.c_[np.ones(len(x), bool), rng.random(len(x)) > 0.7][..., None]
    sample = Sample(x[:, None], dose, steps * measured, measured, None)
    filled = fill_gaps(sample, np.eye(1), np.ones((2, 1), bool), np.array([0, 1.0]))
    variances = pd.DataFrame({"drawn": ((filled.values + filled.scatter)[:, 1] - first) ** 2})
    variances = variances.assign(true=(0.3 + level) ** 2).groupby(level > 0.5).mean()
    np.testing.assert_allclose(variances["drawn"], variances["true"], rtol=0.1)


def test_a_step_that_one_arm_lacks_is_refused(tables):
    trial = tables[1].assign(hours=np.arange(300) % 2 * 40)
    with pytest.raises(InputError, match=r"'q2' is empty in .* the 150 rows of one arm"):
        LongTermDoseResponse().fit(tables[0], trial.assign(q2=trial["q2"].mask(trial["hours"] > 0)), **COLUMNS)
    trial.loc[trial["hours"] > 0, ["q1", "q2"]] = np.nan
    with pytest.raises(InputError, match="always 0, but for rows whose outcomes are empty"):
        LongTermDoseResponse().fit(tables[0], trial, **COLUMNS)


def test_the_bridge_does_not_learn_from_steps_that_were_filled_in():
    own = case()
    own = own._replace(history=own.history.assign(**own.history[STEPS].mask(own.history["dose"] < 4, axis=0)))
    assert holds(model := fit(own), own, 0.8) and model.fitted.curves.encoder.roles.measures == STEPS


def test_a_blank_confounder_confounds_nothing_and_keeps_what_it_says_of_the_level():
    own = case()
    history, trial = (table.assign(x2=table["x2"].mask(table.index % 3 == 0)) for table in own[:2])
    history["y"] += 3 * own.history["x2"] + 2 * history["x2"].isna()
    model = fit(own._replace(history=history, trial=trial))
    curves = model.predict(history, 5)[:, 0]
    assert model.ate(**own.ends) == pytest.approx(own.truth, abs=0.3)
    assert curves[::3].mean() - curves[1::3].mean() == pytest.approx(2, abs=0.5)


def test_loss_that_the_dose_predicts_is_named_and_bounded():
    own = KINDS["lopsided loss"](clean := case(), None)
    with pytest.warns(FollowUpWarning, match=f"lost {own.trial['s1'].isna().sum()} rows"):
        model = fit(own)
    assert holds(model, own) and model.ate(**own.ends) < own.truth - 0.3 and len(model.summary()["warnings"]) == 1
    by_chance = clean.trial.assign(**clean.trial[STEPS].mask(clean.trial.index.to_series() % 5 == 0, axis=0))
    assert "lost" not in fit(clean._replace(trial=by_chance), "linear").summary()


def test_gaps_in_many_steps_are_filled_from_their_neighbours():
    rng = np.random.default_rng(0)
    series = (rng.normal(size=(500, 300)).cumsum(axis=1) / np.sqrt(np.arange(1, 301)))[..., None]
    seen = rng.random(series.shape) > 0.1
    sample = Sample(rng.normal(size=(500, 1)), rng.random(500), series * seen, seen, None)
    filled = fill_gaps(sample, np.eye(1), seen.any(axis=0)).values
    assert np.std((filled - series[..., 0])[~seen[..., 0]]) < 0.2


def test_rare_outcomes_are_named_and_kept():
    own = case((10_000, 500))
    claims = np.flatnonzero(own.history["dose"] < 3)[:8]
    history = own.history.assign(y=own.history["y"] + 8000 * own.history.index.isin(claims))
    with pytest.warns(ColumnWarning, match=r"'y' .* has 80\d\d.* It is kept"):
        model = fit(own._replace(history=history))
    lower, upper = model.ate_interval(**own.ends)
    assert model.summary()["rows"]["observational"]["rows_used"] == 10_000 and lower < -10 and upper - lower > 10
    assert holds(fit(own._replace(history=history), missing={"y": history["y"][claims].tolist()}), own, 0.8)


@pytest.mark.parametrize("amount", [1, 250])
def test_four_nonzero_outcomes_give_a_band_that_is_sane_and_honest(amount):
    own = case((4000, 1000))
    events = np.flatnonzero(own.history["dose"] < 5)[:4]
    model = fit(own._replace(history=own.history.assign(y=amount * own.history.index.isin(events))))
    band = model.average_curve([1, 5, 9]) / amount
    # No event in 2,000 rows leaves a chance of about 3 in 2,000.
    assert (band["lower"] >= 0).all() and band["upper"].between(0.001, 0.05).all()


def test_a_range_of_units_that_the_trial_lacks_widens_the_interval():
    own = case()
    middling = own.history["x1"].abs() < 0.5
    history = own.history.assign(
        **{name: own.history[name] + 0.3 * own.history["dose"] * middling for name in [*STEPS, "y"]}
    )
    own = own._replace(
        history=history, trial=own.trial[own.trial["x1"].abs() >= 0.5], truth=own.truth + 1.8 * middling.mean()
    )
    assert holds(fit(own), own)


def test_units_whose_dose_the_trial_capped_widen_the_interval():
    own = case()
    history, trial = (
        t.assign(**{name: t[name] + 0.5 * t["dose"] * (t["x1"] > 0.5) for name in [*STEPS, "y"] if name in t})
        for t in own[:2]
    )
    trial = trial[(trial["x1"] <= 0.5) | (trial["dose"] < 4)]
    own = own._replace(history=history, trial=trial, truth=own.truth + 3 * (history["x1"] > 0.5).mean())
    model = fit(own)
    assert holds(model, own) and "absent units" in set(model.ate_inference(**own.ends).scores["sample"])


@pytest.mark.parametrize("side", ["history", "trial"])
def test_blanks_where_the_other_table_writes_0_are_named(side):
    own = case((600, 400), floored=True)
    table = getattr(own, side)
    with pytest.raises(InputError, match=r"'s1' is empty in .* has 0 in .* fill that in"):
        fit(own._replace(**{side: table.assign(**table[STEPS].mask(table[STEPS] == 0))}))


def test_a_step_that_many_have_not_reached_is_not_taken_for_leaving():
    own = case(leavers=True)
    with pytest.raises(InputError, match=r"gap in 's3' tells of the outcome.*have not reached that step"):
        fit(own._replace(trial=own.trial.assign(s3=own.trial["s3"].mask(own.trial.index % 2 == 0))))


def test_an_outcome_that_is_often_blank_and_never_0_is_named():
    own = case((600, 200), leavers=True)
    with pytest.warns(ColumnWarning, match="'y' is empty in .* never 0"):
        fit(own._replace(history=own.history.assign(y=own.history["y"].mask(own.history["y"] == 0))))


def test_a_jump_is_covered():
    own = case((2000, 400), effect=0.0)
    history, trial = (
        table.assign(**{name: table[name] + 2 * (table["dose"] > 5) for name in [*STEPS, "y"] if name in table})
        for table in own[:2]
    )
    lower, upper = fit(own._replace(history=history, trial=trial), "linear,splines,trees").ate_interval(
        T0=4.5, T1=5.5
    )
    assert 0 < lower < 2 < upper


def test_doses_that_only_the_trial_tried_are_covered_and_may_be_advised():
    def table(rows, doses, rng):
        dose, x, noise = rng.choice(doses, rows), *rng.normal(size=(2, rows))
        step = dose / (dose + 5) + 0.3 * noise
        return pd.DataFrame(
            {"dose": dose, "x": x, "s": step, "y": step + dose / (dose + 5) + 0.3 * rng.normal(size=rows)}
        )

    rng = np.random.default_rng(0)
    history, trial = table(3000, [0, 50, 100], rng), table(1200, [0, 5, 10, 25, 50, 100], rng).drop(columns="y")
    model = LongTermDoseResponse(learners="linear,splines", assumption="latent")
    lower, upper = model.fit(
        history, trial, dose="dose", outcome="y", short_term=["s"], covariates=["x"]
    ).ate_interval(T0=0, T1=5)
    assert lower < 1 < upper and np.ptp(model.ate_interval(T0=0, T1=50)) < (upper - lower) / 3
    assert set(model.best_dose(history[:20], cost=0.03)) <= {10, 25}


def periods_of(labels, change=lambda table: table):
    def long(rows, labels, seed):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"id": np.arange(rows).repeat(len(labels)), "visit": labels * rows})
        return change(table.assign(dose=rng.random(rows).repeat(len(labels)), score=rng.random(len(table))))

    columns = {"dose": "dose", "outcome": "score", "short_term": ["score"], "covariates": []}
    roles, layout = read_arguments(**columns, unit="id", period="visit")
    roles = prepare(long(60, labels, 0), long(30, labels[:-1], 1), roles, layout=layout).encoder.roles
    return [name.removeprefix("score ") for name in [*roles.measures, roles.outcome]]


@pytest.mark.parametrize(
    "labels",
    [
        ["month_1_arm_1", "month_2_arm_1", "month_6_arm_1", "month_24_arm_1"],
        ["day -14", "day -7", "day 3", "day 10"],
        ["week 2", "month 1", "month 6", "year 1"],
        ["Jan", "Feb", "Mar", "Apr"],
    ],
)
def test_periods_keep_their_order_when_the_first_unit_misses_one(labels):
    assert periods_of(labels, lambda table: table.drop(index=2)) == labels


@pytest.mark.parametrize(
    "change", [lambda t: t.sort_values(["id", "visit"]), lambda t: t.sample(frac=1, random_state=0)]
)
def test_periods_that_nothing_orders_are_refused(change):
    with pytest.raises(InputError, match=r"order in time of column 'visit'.*as numbers"):
        periods_of(["Jan", "Feb", "Mar", "Apr"], change)
    assert periods_of(["month 1", "month 2", "month 10"], change) == ["month 1", "month 2", "month 10"]


@pytest.mark.parametrize("labels, step", [([10, 11, 12, 1], 1), (["Oct", "Nov", "Dec", "Jan"], -1)])
def test_an_order_that_puts_the_historys_own_period_first_is_refused(labels, step):
    with pytest.raises(InputError, match=f"only the history has '{labels[-1]}'"):
        periods_of(labels, lambda table: table[::step])


def test_an_event_column_that_is_reversed_is_named():
    history = timed(two_arms(500, 0, by_choice), 24.0, cut=False)
    with pytest.raises(InputError, match="'left' looks reversed"):
        fit_arms(history.assign(left=1 - history["left"]), two_arms(200, 1, by_lot), **TIMED)
    staggered = timed(two_arms(2000, 0, by_choice), np.random.default_rng(0).uniform(12, 26, 2000), cut=False)
    with pytest.raises(InputError, match="'left' looks reversed"):
        fit_arms(staggered.assign(left=1 - staggered["left"]), two_arms(200, 1, by_lot), **TIMED)
    with pytest.raises(InputError, match="'is_censored' looks reversed, by its name"):
        fit_arms(
            history.assign(is_censored=history["left"]),
            two_arms(200, 1, by_lot),
            **TIMED | {"event": "is_censored"},
        )


def test_rounding_the_times_does_not_raise_survival():
    rng, rows = np.random.default_rng(0), 30_000
    time, followed = rng.exponential(10, (2, rows))
    table = pd.DataFrame(
        {"y": np.minimum(time, followed), "event": time < followed, "dose": rng.random(rows), "s": 0 * time}
    )
    roles = assign_roles("dose", "y", ["s"], [], event="event", horizon=8)
    encoder = with_outcomes(
        prepare(table.assign(s=rng.random(rows)), table[["dose"]].assign(s=rng.random(rows)), roles)
    ).encoder
    # The standard error is 0.004.
    assert encoder.outcome_mean == pytest.approx(
        KaplanMeierFitter().fit(table["y"], table["event"]).predict(8), abs=5e-4
    )


def test_given_units_keep_their_weights(tmp_path):
    own = case()
    history = own.history.assign(w=np.exp(own.history["x1"]))
    model = fit(own._replace(history=history), sample_weight="w")
    history.to_csv(tmp_path / "history.csv", index=False)
    for units in (history, tmp_path / "history.csv"):
        assert model.ate(units, **own.ends) == pytest.approx(model.ate(**own.ends), abs=1e-6)
    groups = [model.group_effects(units, "x3", **own.ends)["estimate"] for units in (None, history)]
    np.testing.assert_allclose(*groups, atol=1e-6)
    assert model.ate(history.drop(columns="w"), **own.ends) < model.ate(**own.ends) - 0.1
