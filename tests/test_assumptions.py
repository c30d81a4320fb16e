"""Each assumption where it holds, the checks where it does not, and the bound on a hidden cause."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, NO_NETWORK, NO_NETWORK_FLAGS, ROOT
from scipy.special import ndtr

from benchmarks.assumptions import true_shares
from learn_jax import InputError, LongTermDoseResponse, Settings, compare_assumptions, load, train
from learn_jax.bridge.drift import _quietness, measure_gap
from learn_jax.bridge.history import History, Premise
from learn_jax.bridge.reader import fit_reader
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles
from learn_jax.datasets import generate
from learn_jax.designs import sampling_of
from learn_jax.diagnostics.backtest import backtest, effect_of_dose
from learn_jax.diagnostics.warnings import drift_findings
from learn_jax.sample import Sample
from learn_jax.score import Estimate, Imputed, Sampling

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
ENDS = {"T0": 0.25, "T1": 0.75}


def draw(name, **options):
    data = generate(name, 0, **{"observational_rows": 3000, "experimental_rows": 600} | options)
    return data, np.diff(data.true_curves(ENDS.values())).mean()


def fit(data, history=None, **settings):
    history = data.observational if history is None else history
    return LongTermDoseResponse(**NO_NETWORK | settings).fit(history, data.experimental, **data.columns)


def covers(model, effect):
    lower, upper = model.ate_interval(**ENDS)
    return lower < effect < upper


def warns(model, words):
    return any(words in message for message in model.fitted.metrics["warnings"])


@pytest.mark.parametrize("world, assumption", [("lasting-trait", "persistent"), ("equal-bias", "equal-bias")])
def test_an_assumption_is_right_where_latent_is_wrong_and_says_so(world, assumption, tmp_path):
    data, effect = draw(world, observational_rows=8000)
    plain, model = fit(data, assumption="latent"), fit(data, assumption=assumption)
    assert not covers(plain, effect) and warns(plain, "backtest fails")
    assert covers(model, effect) and model.fitted.metrics["warnings"] == [] and covers(fit(data), effect)
    model.save(tmp_path / "model", rows=True)
    loaded = load(tmp_path / "model")
    assert loaded.ate_interval(**ENDS) == model.ate_interval(**ENDS) and loaded.settings.assumption == assumption
    groups = loaded.group_effects(data.test, "x7", **ENDS)
    assert (groups["lower"] < effect).all() and (effect < groups["upper"]).all()


def test_persistent_equals_two_stage_least_squares():
    data, _ = draw("lasting-trait", observational_rows=8000, experimental_rows=4000)
    history, trial = data.observational, data.experimental

    def design(table, *steps):
        return np.c_[np.vander(table["dose"], 3), table.filter(regex="^x"), table[[*steps]]]

    early = design(history, "s2", "s1")
    bridge = np.linalg.solve(early.T @ design(history, "s2", "s3"), early.T @ history["y"])
    curve = np.linalg.lstsq(design(trial), design(trial, "s2", "s3") @ bridge)[0]
    assert fit(data, assumption="persistent").ate(**ENDS) == pytest.approx(curve[:2].sum() / 2, abs=0.1)


def test_a_weak_instrument_is_widened_or_refused():
    assert warns(fit(draw("lasting-trait", observational_rows=600)[0], assumption="persistent"), "are widened")
    with pytest.raises(InputError, match=r"instrument .* is weak"):
        fit(draw("chain")[0], assumption="persistent")


def test_a_surrogate_needs_no_dose_and_is_tested_where_there_is_one(tmp_path):
    data, effect = draw("mediated")
    without = data.observational.drop(columns="dose")
    for history in (without, without.assign(dose=0), without.assign(dose=np.nan)):
        with pytest.raises(InputError, match="assumption='surrogate'"):
            fit(data, history)
    model, tested = fit(data, without, assumption="surrogate"), fit(data, assumption="surrogate", drift=False)
    # Without the dose, the history cannot show that its work is done, which may add to the error.
    assert covers(model, effect) and model.ate(**ENDS) == pytest.approx(tested.ate(**ENDS), abs=0.005)
    assert tested.fitted.metrics["surrogate_p_value"] > 0.01 and "surrogate_p_value" not in model.summary()
    assert warns(fit(draw("chain")[0], assumption="surrogate"), "dose still predicts")
    assert "alone would put" not in model.report(tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match="drift needs the history's doses"):
        fit(data, without, assumption="surrogate", drift=True)


def test_drift_is_taken_off_by_default():
    (data, _), (calm, _) = draw("drifting"), draw("chain")
    plain, model, level = fit(data, drift=False), fit(data), data.true_curves([0.5]).mean()
    assert warns(plain, "With drift off") and plain.average_curve([0.5])["lower"][0] > level + 0.5
    _, _, lower, upper = model.average_curve([0.5]).iloc[0]
    assert lower < level < upper and model.fitted.metrics["warnings"] == []
    pd.testing.assert_frame_equal(*(fit(each, drift=True).average_curve() for each in (data, calm)), atol=1e-3)
    assert fit(calm).fitted.metrics["warnings"] == []


def spending(rng, rows, dose=None, better=0.0):
    """Steps that are often 0, and an outcome that counts those that are not. The history chooses its `dose`."""
    x, hidden, noise = rng.normal(size=(3, rows))
    dose = 1 / (1 + np.exp(-hidden - 0.5 * x - noise)) if dose is None else dose
    steps = np.maximum((dose + 0.3 * x + 0.6 * hidden - 0.3 + better)[:, None] + rng.normal(size=(rows, 3)), 0)
    outcome = (steps > 0).sum(axis=1) + 0.2 * steps.sum(axis=1) + rng.normal(0, 0.5, rows)
    return pd.DataFrame(steps, columns=["s1", "s2", "s3"]).assign(x=x, dose=dose, y=outcome)


def test_drift_moves_no_row_off_a_mass_at_which_the_bridge_jumps():
    rng = np.random.default_rng(0)
    truth = np.array([spending(rng, 200_000, dose)["y"].mean() for dose in ENDS.values()])
    tables = spending(rng, 5000), spending(rng, 2000, rng.random(2000), better=-0.4).drop(columns="y")
    model = LongTermDoseResponse(learners="linear,splines,trees")
    model.fit(*tables, dose="dose", outcome="y", short_term=["s1", "s2", "s3"], covariates=["x"])
    curve = model.average_curve([*ENDS.values()])
    assert model.summary()["learners"]["bridge"]["trees"] > 0.5 and model.summary()["drift"]["taken_off"] < -0.1
    assert curve["estimate"].to_numpy() == pytest.approx(truth, abs=0.4)
    assert (curve["lower"] < truth).all() and (truth < curve["upper"]).all() and covers(model, np.ptp(truth))


@pytest.mark.parametrize("prices", [0.6, 1.5])
def test_steps_that_drift_in_proportion_are_covered(prices):
    rng, steps = np.random.default_rng(1), ["s1", "s2", "s3"]
    truth = np.array([spending(rng, 200_000, dose)[steps].sum(axis=1).mean() for dose in ENDS.values()])
    history, trial = spending(rng, 8000), spending(rng, 8000, rng.random(8000)).drop(columns="y")
    history["y"] = history[steps].sum(axis=1) + rng.normal(0, 0.5, len(history))
    trial[steps] *= prices
    model = LongTermDoseResponse(**NO_NETWORK, assumption="latent")
    model.fit(history, trial, dose="dose", outcome="y", short_term=steps, covariates=["x"])
    assert covers(model, np.ptp(truth))
    assert model.average_curve([0.5])["estimate"][0] == pytest.approx(truth.mean(), rel=0.12)


def test_drift_does_not_scale_the_effect_on_a_yes_or_no_outcome():
    data = draw("rare-event", observational_rows=8000, experimental_rows=2000)[0]
    steps = data.columns["short_term"]
    better = replace(data, experimental=data.experimental.assign(**{s: data.experimental[s] + 1.5 for s in steps}))
    calm = fit(data, assumption="latent", folds=4).ate(**ENDS)
    drifted, left_in = (
        fit(better, assumption="latent", folds=4, drift=each).ate(**ENDS) for each in ("auto", False)
    )
    assert drifted == pytest.approx(calm, rel=0.1) and left_in / calm > 1.5


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"assumption": "equal_bias"}, "'persistent' or 'equal-bias'"),
        ({"assumption": "persistent"}, "three or more short-term steps"),
        ({"assumption": "equal-bias", "same_scale": "q3"}, "Unknown short-term column 'q3'"),
        ({"assumption": "equal-bias", "link": "log"}, "Set link to 'identity'"),
        ({"method": "learn", "drift": True}, "Set grounding to true"),
    ],
)
def test_what_an_assumption_cannot_do_is_refused(tables, settings, message):
    with pytest.raises(InputError, match=message):
        LongTermDoseResponse(**settings).fit(*tables, **COLUMNS)


def test_the_bound_equals_the_bias_of_a_variable_that_is_left_out():
    """With linear paths, the bound is reached: the cause is as harmful as its two shares allow."""
    rng = np.random.default_rng(0)

    def table(rows, chosen):
        cause, x = rng.normal(size=(2, rows))
        dose = (0.6 * cause + 0.8 * rng.normal(size=rows)) if chosen else rng.normal(size=rows)
        step = dose + x + rng.normal(size=rows)
        return pd.DataFrame({"a": dose, "x": x, "u": cause, "s": step, "y": step + cause + rng.normal(size=rows)})

    tables, columns = (
        (table(8000, True), table(2000, False).drop(columns="y")),
        {"dose": "a", "outcome": "y", "short_term": ["s"]},
    )
    short, long = (
        LongTermDoseResponse(**NO_NETWORK, assumption="latent").fit(*tables, **columns, covariates=c)
        for c in (["x"], ["x", "u"])
    )
    known = long.sensitivity(-1, 1).benchmarks.set_index("left_out").loc["u"]
    # A benchmark is a gain, R² / (1 − R²): the strength of a further cause that is as strong as u.
    assert known[:2].tolist() == pytest.approx([0.64, 0.36 / 0.64], abs=0.06)
    found = short.sensitivity(T0=-1, T1=1, outcome_share=0.64 / 1.64, dose_share=0.36)
    assert np.ptp(found.bounds) / 2 == pytest.approx(short.ate(T0=-1, T1=1) - long.ate(T0=-1, T1=1), rel=0.1)
    assert found.interval[0] < 2 < short.ate_interval(T0=-1, T1=1)[0]
    assert short.sensitivity(-1, 1, *[found.robustness_value] * 2).bounds[0] == pytest.approx(0, abs=1e-9)
    assert short.sensitivity(-1, 1, 0, 0).interval == short.ate_interval(T0=-1, T1=1)
    assert "could vanish" in found.plot().get_legend().get_texts()[0].get_text() and "could vanish" in str(found)


def test_the_interval_holds_at_the_true_strength_of_a_leak():
    model = fit(draw("no-effect", leak=1.0)[0], assumption="latent")
    found = model.sensitivity(*ENDS.values(), *true_shares("no-effect", 0, 1.0, 20_000))
    assert not covers(model, 0) and found.interval[0] < 0
    with pytest.raises(InputError, match="dose_share must be"):
        model.sensitivity(**ENDS, dose_share=1)
    with pytest.raises(InputError, match="Fit again"):
        load(ROOT / "tests" / "fixtures" / "version_2.safetensors").sensitivity(10, 40)


def test_a_comparison_keeps_the_refusals_and_reaches_the_report(tables, tmp_path):
    with pytest.raises(InputError, match="Unknown column 'wage'"):
        compare_assumptions(*tables, T0=10, T1=40, **COLUMNS | {"outcome": "wage"})
    flags = ["--generator", "equal-bias", "--option", "observational_rows=3000", "--assumption", "equal-bias"]
    flags += [*NO_NETWORK_FLAGS, "--compare-assumptions", "--out", str(tmp_path)]
    assert train.main(flags) == 0
    found = pd.read_csv(tmp_path / "assumptions.csv", index_col="assumption")
    assert [*found] == ["estimate", "lower", "upper", "note"] and "is weak" in found["note"]["persistent"]
    assert found["lower"]["latent"] > found["estimate"]["equal-bias"] and "backtest" in found["note"]["latent"]
    assert found.iloc[-1, 1:3].tolist() == [found["lower"][:-1].min(), found["upper"][:-1].max()]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "under every assumption" in page and "biases s3 by as much" in page and "Not fitted." in page


def effect_within(error):
    return Estimate(np.zeros(1), {"rows": np.full((1, 1), error)})


def stages(data, trial):
    """The history; the population; and the experiment, with its steps and its sampling."""
    prepared = prepare(data.observational, trial, assign_roles(**data.columns))
    history, rows = History.of(prepared, Settings(), 0), prepared.experimental
    return history, prepared.population, (rows, history.steps_of(rows), sampling_of(prepared, history.projection))


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_a_cause_that_acts_through_the_dose_is_no_drift(shift):
    data = generate("trial", 100, observational_rows=6000, experimental_rows=2000)
    steps = data.columns["short_term"]
    trial = data.experimental.assign(
        **{s: data.experimental[s] + shift * data.observational[s].std() for s in steps}
    )
    history, population, experiment = stages(data, trial)
    gap = measure_gap(history, population, *experiment)
    figures, warned = drift_findings(gap, None, fit_reader(history, Premise()).slopes, history.encoder)
    assert gap.drift.value == pytest.approx(shift, abs=0.06) and gap.plain[-1] < shift - 0.1
    assert bool(warned) == bool(shift) != figures["drift"]["unclear"]


def often_none(rng, rows, rule, through_dose, lottery):
    """Half get no dose, or two fifths the most. A `lottery` deals the same doses at random."""
    x, hidden, noise, lot = rng.normal(size=(4, rows))
    rank, lot = ndtr((0.6 * x + hidden + noise) / 1.54), ndtr(lot)
    doses = {
        "threshold": (2 * rank - 1).clip(0),
        "cap": (rank / 0.6).clip(max=1),
        "who": (rank > 0.5) * lot,
        "how much": (lot > 0.5) * rank,
    }
    dose = rng.permutation(doses[rule]) if lottery else doses[rule]
    steps = (x + (dose > 0) + 2 * dose + hidden * (2 * dose if through_dose else 1))[:, None]
    table = pd.DataFrame(steps + rng.normal(0, 0.5, (rows, 2)), columns=["s1", "s2"]).assign(x=x, dose=dose)
    return table.assign(y=table["s1"] + table["s2"] + rng.normal(size=rows))


@pytest.mark.parametrize("through_dose", [False, True])
@pytest.mark.parametrize("rule", ["threshold", "cap", "who", "how much"])
def test_a_mass_of_doses_is_no_drift_however_it_was_chosen(rule, through_dose):
    rng = np.random.default_rng(7)
    history, trial = (often_none(rng, 10_000, rule, through_dose, lottery) for lottery in (False, True))
    columns = {"dose": "dose", "outcome": "y", "short_term": ["s1", "s2"], "covariates": ["x"]}
    data = SimpleNamespace(observational=history, columns=columns)
    history, population, experiment = stages(data, trial.drop(columns="y"))
    taken = measure_gap(history, population, *experiment).shrunk(np.ones(2), 0.0).size
    assert (np.abs(taken.value) <= (1.96 * taken.stderr if through_dose else 0.02)).all()


@pytest.mark.parametrize("arms", [[0.0, 1.0], ["a", "b", "c"]], ids=["two doses", "three arms"])
@pytest.mark.parametrize("differs", ["nothing", "the cause's effect", "the noise"])
def test_the_drift_among_arms_is_covered_whatever_differs_between_them(differs, arms):
    rng = np.random.default_rng(7)

    def table(chosen, drift):
        x, hidden, push, noise, rest = rng.normal(size=(5, 20_000))
        arm = (ndtr((hidden + push) / 2**0.5 if chosen else push) * len(arms)).astype(int)
        effect, spread = (
            0.2 + arm / arm.max() if differs == own else 0.5 for own in ("the cause's effect", "the noise")
        )
        step = x + arm + effect * hidden + spread * noise
        return pd.DataFrame({"x": x, "dose": np.array(arms)[arm], "s": step + drift, "y": step + rest})

    columns = {"dose": "dose", "outcome": "y", "short_term": ["s"], "covariates": ["x"]}
    data = SimpleNamespace(observational=table(True, 0), columns=columns)
    history, population, experiment = stages(data, table(False, 0.5).drop(columns="y"))
    drift = measure_gap(history, population, *experiment).drift.times(np.diag(history.step_scales))
    assert abs(drift.value - 0.5) < 1.96 * drift.stderr < (0.03 if differs == "nothing" else 0.45)


def test_an_arm_of_one_row_does_not_pass_for_a_quiet_one():
    arm, residuals = np.r_[0, np.ones(1000)], np.r_[0, np.resize([-1.0, 1.0], 1000)][:, None]
    assert _quietness(arm, residuals)[0] == pytest.approx(_quietness(arm, residuals)[1], rel=0.01)


def test_drift_that_is_left_in_widens_the_band_also_where_the_bridge_is_flat():
    """Most of the history got a dose that the trial never gave. The drift puts dose 0.5 at the parabola's foot."""
    rng = np.random.default_rng(7)
    x, hidden, noise, rest = rng.normal(size=(4, 12_000))
    in_trial, dose = np.arange(12_000) < 4000, rng.random(12_000)
    dose = np.where(in_trial | (hidden > 0.3), dose, 0.3)
    step = 2 * dose + 0.3 * hidden + 0.3 * noise
    table = pd.DataFrame({"x": x, "dose": dose, "s": step - in_trial, "y": step**2 + 0.3 * rest})
    model = LongTermDoseResponse(**NO_NETWORK, assumption="latent")
    model.fit(
        table[~in_trial],
        table[in_trial].drop(columns="y"),
        dose="dose",
        outcome="y",
        short_term=["s"],
        covariates=["x"],
    )
    band = model.average_curve([0.4, 0.5, 0.6])
    truth = 4 * np.array([0.4, 0.5, 0.6]) ** 2 + 0.18
    assert ((band["lower"] < truth) & (truth < band["upper"])).all()


@pytest.mark.parametrize("lacks", ["the mass at none", "the middle doses"])
def test_no_drift_is_taken_off_where_the_experiment_lacks_the_doses_that_would_show_it(lacks):
    rng = np.random.default_rng(7)

    def table(dose):
        x, hidden, noise = rng.normal(size=(3, 8000))
        dose = dose(hidden + noise)
        return pd.DataFrame({"x": x, "dose": dose, "s": x + dose + hidden, "y": hidden + rng.normal(size=8000)})

    history = table(ndtr if "middle" in lacks else lambda push: (push > 0) * rng.random(8000))
    trial = table(lambda _: rng.choice([0.8, 0.9] if "middle" in lacks else [0.25, 0.5, 0.75], 8000))
    columns = {"dose": "dose", "outcome": "y", "short_term": ["s"], "covariates": ["x"]}
    data = SimpleNamespace(observational=history, columns=columns)
    history, population, experiment = stages(data, trial.drop(columns="y"))
    gap = measure_gap(history, population, *experiment)
    taken = gap.shrunk(np.ones(1), 0.0).size
    assert np.abs(taken.value).max() < 0.01 and (taken.stderr >= 0.95 * np.abs(gap.drift.value)).all()
    assert np.abs(gap.drift.value).min() > 0.1
    figures, warned = drift_findings(gap, None, np.ones(1), history.encoder)
    assert len(warned) == 1 and figures["drift"]["unclear"]


def test_the_backtest_does_not_credit_the_dose_with_the_sites_that_got_more_of_it():
    data, _ = draw("unequal-odds", experimental_rows=1500)
    history, _, experiment = stages(data, trial := data.experimental)
    found = backtest(history, *experiment, True, np.array([0.25, 0.75]), effect_within(0.0))
    within_sites = np.c_[trial["dose"], pd.get_dummies(trial.filter(regex="^x"))].astype(float)
    effect = np.linalg.lstsq(within_sites, trial[found["column"]])[0][0] * np.diff(found["doses"])[0]
    assert [found["estimated"], found["measured"]] == pytest.approx([effect, effect], rel=0.15)
    assert found["least_size"] == 0


def test_a_backtest_that_may_miss_by_less_than_the_effects_error_does_not_warn():
    data = draw("equal-bias")[0]
    history, _, experiment = stages(data, data.experimental)
    test = partial(backtest, history, *experiment, True, np.array([0.25, 0.75]))
    least = test(effect_within(0.0))["least_size"]
    assert [test(effect_within(share * least))["failed"] for share in (0.9, 1.1)] == [True, False]

    # The miss is upward, so only a range that reaches down allows for it.
    own = effect_within(0.1 * least)
    down, up = (test(own._replace(ends=(own, own._replace(value=np.array([end]))))) for end in (-least, least))
    assert down["allowed_for"] and not down["failed"] and up["failed"] and not up["allowed_for"]

    # The same miss, beside an outcome in which the dose leaves no mark of a bias.
    noise = np.random.default_rng(0).normal(size=history.sample.size)
    history = history._replace(sample=history.sample._replace(outcome=history.steps.values.sum(axis=1) + noise))
    found = backtest(history, *experiment, True, np.array([0.25, 0.75]), effect_within(0.0))
    assert found["missed"] and not found["failed"]


@pytest.mark.parametrize("direct, least, most", [(0, 0.02, 0.09), (1, 0.9, 1), (-1, 0.9, 1)])
def test_the_test_of_a_direct_effect_holds_its_level_in_clusters_and_has_power(direct, least, most):
    rng, cluster, rejected = np.random.default_rng(0), np.arange(2000) // 4, []
    for _ in range(300):
        dose = rng.uniform(size=500)[cluster]
        steps = dose[:, None] + rng.normal(size=(2000, 2))
        outcome = steps.sum(axis=1) + direct * dose + rng.normal(size=500)[cluster]
        history = Sample(steps, dose, steps, steps, outcome, cluster=cluster)
        given = Sampling.of("", history), Imputed.measured(outcome), steps
        rejected.append(effect_of_dose(history, *given, np.array([0.25, 0.75])).p_value[0] < 0.05)
    assert least <= np.mean(rejected) <= most
