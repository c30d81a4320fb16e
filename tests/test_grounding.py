"""Whole fits against known answers. Most share one shape of table, and so one compilation."""

import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, NO_NETWORK, shared_file
from scipy.special import expit

from learn_jax import DataWarning, LongTermDoseResponse, read_table
from learn_jax.datasets import MISE_DOSES, STAR_COLUMNS, generate, split_star

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
UNITS = pd.DataFrame({"x": np.linspace(0.15, 0.85, 15), "z": 0.5})


def fit(
    short,
    long=lambda s, rng: s,
    *,
    confounding=1.0,
    trial=None,
    top=1.0,
    steps=1,
    rows=400,
    change=None,
    **settings,
):
    """`short(x, a, u)` is the short-term outcome, and `long(s, rng)` the long-term one."""
    rng, tables = np.random.default_rng(0), []
    for experiment, count in ((False, 2000), (True, rows)):
        x, z, u = *rng.uniform(size=(2, count)), rng.normal(size=count)
        dose = expit(confounding * u + rng.normal(size=count) * 1.2)
        if experiment:
            dose = trial(x, rng) if trial else rng.uniform(size=count)
        dose = np.round(dose * top) if top > 1 else dose
        level = short(x, dose, u)
        noisy = {f"s{t}": level + rng.normal(0, 0.02, count) for t in range(steps)}
        outcome = {"y": long(level, rng)}
        tables.append(pd.DataFrame({"x": x, "z": z, "a": dose, **noisy} | ({} if experiment else outcome)))
    tables = change(*tables, rng) if change else tables
    columns = {"dose": "a", "outcome": "y", "short_term": list(noisy), "covariates": ["x", "z"]}
    return LongTermDoseResponse(steps=400, **settings).fit(*tables, **columns)


def covers(model, truth, doses):
    curve = model.average_curve(doses, UNITS, alpha=0.01)
    return ((curve["lower"] < truth) & (truth < curve["upper"])).all()


def test_the_best_dose_tracks_x():
    model = fit(lambda x, a, u: -((a - x) ** 2) + 0.05 * u)
    np.testing.assert_allclose(model.best_dose(UNITS), UNITS["x"], atol=0.06)


def test_the_slope_of_a_logarithm_falls():
    model = fit(lambda x, a, u: np.log1p(a) + 0.2 * u, top=60)
    doses = np.array([1, 8, 25, 55])
    curve = model.average_curve(doses)["estimate"]
    assert (np.diff(np.diff(curve) / np.diff(doses)) < 0).all()
    np.testing.assert_allclose(curve, np.log1p(doses), atol=0.12)


def test_with_no_effect_and_strong_confounding_the_curve_is_flat():
    model = fit(lambda x, a, u: x + u, confounding=2.0)
    assert covers(model, 0.5, np.linspace(0.05, 0.95, 7)) and abs(model.ate(T0=0.1, T1=0.9)) < 0.3
    assert (
        np.diff(model.fitted.curves.uncorrected().predict(model.fitted.population.x, np.array([[0.1, 0.9]]))).mean()
        > 1.3
    )


def test_with_no_confounding_none_is_found_and_the_curves_agree():
    model = fit(lambda x, a, u: x + a + u, confounding=0.0)
    doses = np.linspace(0.1, 0.9, 5)
    uncorrected = model.fitted.curves.uncorrected().predict(
        model.fitted.curves.encoder.encode_units(UNITS)[0], doses[None]
    )
    assert model.fitted.metrics["hidden_confounding_p_value"] > 0.01 and covers(
        model, uncorrected.mean(axis=0), doses
    )


def test_confounding_is_removed_for_units_that_the_experiment_has_few_of():
    def few_high(observational, experimental, rng):
        return observational, experimental[(experimental["x"] < 0.4) | (rng.uniform(size=len(experimental)) < 0.03)]

    # The dose does nothing, and the confounder is five times as strong at x = 1 as at x = 0.
    model = fit(lambda x, a, u: 5**x * u, rows=1000, change=few_high)
    high = UNITS[UNITS["x"] > 0.7]
    lower, upper = model.ate_interval(high, T0=0.2, T1=0.8)
    x, _ = model.fitted.curves.encoder.encode_units(high)
    uncorrected = np.diff(model.fitted.curves.uncorrected().predict(x, np.array([[0.2, 0.8]]))).mean()
    assert lower < 0 < upper < uncorrected / 2 and abs(model.ate(high, T0=0.2, T1=0.8)) < uncorrected / 4


def test_the_bridge_learns_a_nonlinear_link():
    # E[(2a − 1 + u)²] = (2a − 1)² + 1. A straight bridge would find almost no curve at all.
    model = fit(lambda x, a, u: 2 * a - 1 + u, lambda s, rng: s**2 + rng.normal(0, 0.1, len(s)), rows=3000)
    doses = np.array([0.1, 0.5, 0.9])
    assert covers(model, (2 * doses - 1) ** 2 + 1, doses)
    np.testing.assert_allclose(model.average_curve(doses)["estimate"], (2 * doses - 1) ** 2 + 1, atol=0.25)


def test_transport_weights_remove_most_of_a_wrong_bridges_bias():
    # The bridge is straight, and the truth is E[(2a + u)²] = 4a² + 1.
    world = lambda x, a, u: 2 * a + u, lambda s, rng: s**2 + rng.normal(0, 0.1, len(s))
    doses, errors = np.linspace(0.1, 0.9, 5), {}
    for kind in ("none", "linear", "transport"):
        model = fit(*world, rows=6000, learners="linear", bridge_weights=kind)
        errors[kind] = np.sqrt(np.mean((model.average_curve(doses)["estimate"] - 4 * doses**2 - 1) ** 2))
    assert errors["transport"] < 0.4 * min(errors["none"], errors["linear"])
    assert model.fitted.metrics["transport_share"] > 0.5


def test_a_binary_outcome_stays_a_probability():
    model = fit(lambda x, a, u: 14 * (a - 0.5) + u, lambda s, rng: rng.uniform(size=len(s)) < expit(s))
    doses = np.linspace(-0.2, 1.2, 15)
    values = np.array([model.predict(UNITS, doses), *model.predict_interval(UNITS, doses)])
    curve = model.average_curve([0.05, 0.5, 0.95])
    assert 0 <= values.min() < 0.01 and 0.99 < values.max() <= 1 and curve.iloc[:, 1:].stack().between(0, 1).all()
    np.testing.assert_allclose(curve["estimate"], [0, 0.5, 1], atol=0.07)
    assert model.ate_interval(T0=0, T1=1)[1] <= 1 and model.fitted.metrics["link"] == "logit"


def test_bands_widen_where_the_experiment_has_no_doses():
    model = fit(
        lambda x, a, u: a + u, trial=lambda x, rng: rng.uniform(0, 0.4, len(x)), assumption="latent", drift=False
    )
    curve = model.average_curve([0.2, 0.9])
    width = curve["upper"] - curve["lower"]
    assert width[1] > 4 * width[0] and covers(model, np.array([0.2, 0.9]), [0.2, 0.9])
    assert any("doses of the two samples overlap poorly" in each for each in model.fitted.metrics["warnings"])
    assert model.best_dose(UNITS).max() <= 0.4


def test_a_dose_that_the_covariates_fix_is_called_out():
    model = fit(lambda x, a, u: a + u, trial=lambda x, rng: x)
    assert any("nearly a function of the covariates" in message for message in model.fitted.metrics["warnings"])
    lower, upper = model.ate_interval(T0=0.2, T1=0.8)
    assert lower < 0.6 < upper


def test_a_dose_that_the_covariates_fix_does_not_bend_the_curve_far_from_it():
    data = generate("paper", 104, beta_u=2, test_rows=200)
    model = LongTermDoseResponse(**NO_NETWORK | {"learners": "splines"}, dose_range=(0, 1))
    model.fit(data.observational, data.experimental, **data.columns)
    assert data.mise(model.predict(data.test, MISE_DOSES))["conditional_mise"] < 4


def test_a_small_experiment_of_other_units_is_called_out():
    model = fit(lambda x, a, u: a + u, rows=30, change=lambda o, e, rng: (o, e.assign(z=e["z"] + 2)))
    messages = " ".join(model.fitted.metrics["warnings"])
    assert "experiment is too small" in messages and "covariates of the two samples overlap poorly" in messages


def test_fifty_steps_with_gaps():
    def gaps(*tables):
        rng = tables[2]
        return [t.mask((rng.uniform(size=t.shape) < 0.3) & t.columns.str.startswith("s")) for t in tables[:2]]

    model = fit(lambda x, a, u: x + a + 0.5 * u, steps=50, change=gaps, most_steps=60)
    assert model.ate(T0=0.1, T1=0.9) == pytest.approx(0.8, abs=0.2)


def test_any_method_can_be_grounded_and_says_when_it_is_not(tables):
    with pytest.warns(DataWarning, match="this method does not remove it"):
        plain = LongTermDoseResponse("vcnet", steps=200, learners="linear,splines").fit(*tables, **COLUMNS)
    grounded = LongTermDoseResponse("vcnet", steps=200, grounding=True, learners="linear,splines,network").fit(
        *tables, **COLUMNS
    )
    truth = 40 * (0.5 + 0.5 * (tables[0]["city"] == "Zürich").mean())
    assert plain.ate(T0=10, T1=50) > truth + 10 and grounded.ate(T0=10, T1=50) == pytest.approx(truth, abs=3)
    lower, upper = plain.ate_interval(T0=10, T1=50)
    assert lower < truth < plain.ate(T0=10, T1=50) <= upper
    assert grounded.fitted.metrics["validation_score"] < plain.fitted.metrics["validation_score"]


def test_a_network_that_learned_the_experiment_by_heart_does_not_score_well(quick_compiler):
    data = generate("trial", 7, observational_rows=3000, experimental_rows=60, test_rows=10)
    settings = {"steps": 400, "recurrent": False, "observational_share": 0.1, "batch_size": 128}
    model = LongTermDoseResponse("learn-none", learners="linear,splines,network", **settings).fit(
        data.observational, data.experimental, **data.columns
    )
    # A reading's own noise has a variance of about 25, so no honest score lies far below that.
    assert model.fitted.metrics["validation_score"] > 25


def test_a_network_that_is_not_among_the_learners_is_not_trained(tables, monkeypatch, tmp_path):
    monkeypatch.setattr("learn_jax.training.replication.train", lambda *_: pytest.fail("a network was trained"))
    model = LongTermDoseResponse(**NO_NETWORK).fit(*tables, **COLUMNS)
    assert model.fitted.metrics["training"]["epochs"] == 0
    assert "Training history" not in model.report(tmp_path / "report.html").read_text("utf-8")


def test_the_trial_generator():
    data = generate("trial", 7, observational_rows=3000, experimental_rows=400, test_rows=200)
    model = LongTermDoseResponse(**NO_NETWORK).fit(data.observational, data.experimental, **data.columns)
    assert data.mise(model.predict(data.test, MISE_DOSES))["conditional_mise"] < 3


def test_star_with_its_gaps_and_two_measures_a_step():
    observational, experimental = split_star(read_table(shared_file("star/kindergarten.csv")), 0, keep_gaps=True)
    steps = [[name, name.replace("math", "read")] for name in STAR_COLUMNS["short_term"]]
    model = LongTermDoseResponse(steps=400).fit(observational, experimental, **STAR_COLUMNS | {"short_term": steps})
    counts = model.fitted.metrics["rows"]["observational"]
    assert counts["dropped_without_outcome"] == observational["g3tmathss"].isna().sum() > 0
    assert counts["masked_short_term_cells"] > 0 and counts["imputed_covariate_cells"] > 0
    lower, upper = np.divide(model.ate_interval(T0=15, T1=23), 8)
    assert lower < -0.8 < upper < 1.5
