"""The bridge: that it needs no experiment, and that a user's regressor can join its learners."""

import json

import numpy as np
import pytest
from conftest import COLUMNS, FLAGS, people
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from learn_jax import InputError, LongTermDoseResponse, Settings, load, train
from learn_jax.bridge import History, Premise, quick_bridge
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles
from learn_jax.learners import IDENTITY

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
ENDS = {"T0": 10, "T1": 50}


def test_a_bridge_from_the_history_alone_imputes_as_least_squares_does(tables):
    prepared = prepare(*tables, assign_roles(**COLUMNS))
    history, table = History.of(prepared._replace(experimental=None), Settings(), 0), prepared.experimental
    imputed = quick_bridge(history, Premise(), [IDENTITY], ["linear"]).bridge.impute(table, history.steps_of(table))
    seen, read = (
        np.c_[np.vander(s.dose, 3), s.covariates, s.short_term[..., 0]].astype(float) for s in prepared.samples
    )
    weights = read @ np.linalg.pinv(seen, 1e-5)
    residuals = history.sample.outcome - seen @ np.linalg.lstsq(seen, history.sample.outcome, 1e-5)[0]
    error = np.linalg.norm(weights.mean(axis=0) * residuals)
    assert imputed.values.mean() == pytest.approx(weights.mean(axis=0) @ history.sample.outcome, abs=error / 5)
    assert imputed.errors.times(imputed.loadings.mean(axis=0)[:, None]).stderr[0] == pytest.approx(error, rel=0.05)


def test_a_regressor_that_knows_the_bridges_form_takes_it_over_and_mends_the_effect(tmp_path):
    def squared(table):
        return ((table["q1"] + table["q2"] - 160) / 10) ** 2

    history, everyone = people(2000, 0), people(400_000, 2, True)
    history = history.assign(income=squared(history) + np.random.default_rng(0).normal(size=2000))
    truth = np.diff(squared(everyone).groupby(everyone["hours"]).mean()[[10, 30]])[0]
    regressor, trial = make_pipeline(PolynomialFeatures(), LinearRegression()), people(2000, 1, True)
    plain, mended = (
        LongTermDoseResponse(learners="linear", link="identity", bridge_learner=own).fit(history, trial, **COLUMNS)
        for own in (None, regressor)
    )
    assert mended.summary()["learners"]["bridge"]["Pipeline"] > 0.9 and "Pipeline" in str(mended.summary())
    assert abs(mended.ate(T0=10, T1=30) - truth) < abs(plain.ate(T0=10, T1=30) - truth) / 2
    assert clone(mended).get_params()["bridge_learner"] is regressor and not hasattr(regressor[1], "coef_")
    mended.save(tmp_path / "model", rows=True)
    assert load(tmp_path / "model").ate_interval(**ENDS) == pytest.approx(mended.ate_interval(**ENDS))


def test_a_regressor_gets_the_outcome_in_its_own_units_and_is_not_refitted_from_its_name(tables, tmp_path):
    history = tables[0].assign(income=(tables[0]["income"] - tables[0]["income"].median()).clip(0).round())
    model = LongTermDoseResponse(learners="linear", link="identity", bridge_learner=PoissonRegressor(alpha=0.1))
    errors = model.fit(history, tables[1], **COLUMNS).fitted.metrics["bridge_errors"]
    assert errors["PoissonRegressor"] < 0.7 * history["income"].var()
    model.save(tmp_path / "model", rows=True)
    with pytest.raises(InputError, match="does not keep its bridge_learner"):
        load(tmp_path / "model").fit(history, tables[1], **COLUMNS)


def test_a_random_regressor_follows_the_seed(tables):
    model = LongTermDoseResponse(learners="linear", bridge_learner=ExtraTreesRegressor(5))
    first, second = (clone(model).fit(*tables, **COLUMNS).fitted.metrics["bridge_errors"] for _ in range(2))
    assert first == second and first["ExtraTreesRegressor"] > first["linear"]


@pytest.mark.parametrize(
    "regressor, message",
    [
        (LinearRegression, "must be a scikit-learn regressor"),
        (3, "must be a scikit-learn regressor"),
        ("os.system", "Unknown scikit-learn regressor"),
        (LogisticRegression(), "LogisticRegression cannot be fitted"),
    ],
)
def test_what_is_no_regressor_is_refused(tables, regressor, message):
    with pytest.raises(InputError, match=message):
        LongTermDoseResponse(learners="linear", bridge_learner=regressor).fit(*tables, **COLUMNS)


def test_the_command_line_takes_a_regressor_by_name(tables, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("learn_jax.report.page.render", lambda *_: "A report.")
    for name, table in zip("oe", tables, strict=True):
        table.to_csv(f"{name}.csv", index=False)
    flags = ["--observational", "o.csv", "--experimental", "e.csv", *FLAGS, "--out", "run"]
    assert train.main([*flags, "--set", "learners=linear", "bridge_learner=HuberRegressor"]) == 0
    assert "HuberRegressor" in json.loads((tmp_path / "run" / "metrics.json").read_text("utf-8"))["bridge_errors"]
