"""Each assumption where it holds, the checks where it does not, and the bound on a hidden cause."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, NO_NETWORK, NO_NETWORK_FLAGS, ROOT

from benchmarks.assumptions import true_shares
from learn_jax import InputError, LongTermDoseResponse, Settings, compare_assumptions, load, train
from learn_jax.bridge.history import History
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles
from learn_jax.datasets import generate
from learn_jax.designs import sampling_of
from learn_jax.diagnostics.backtest import backtest, effect_of_dose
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
