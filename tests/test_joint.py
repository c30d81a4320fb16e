"""The joint step and its GRU: against plain NumPy, and against known curves."""

import re
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, NO_NETWORK, people, true_income
from scipy.special import expit, softmax
from test_methods import sample

from learn_jax import LongTermDoseResponse, load
from learn_jax.bridge.joint import SETTINGS
from learn_jax.methods import Batch, build, hyper_of
from learn_jax.methods.joint import Joint, curve_method
from learn_jax.nn import SeriesReader
from learn_jax.training import batches, restarts, state, step
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.replication import Job, runs_of

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")


def plain_reader(params, series, present):
    """One unit, step by step, with its states kept."""
    state, states = np.zeros(len(params["query"])), []
    for values, clock in zip(series[present], np.linspace(-1, 1, len(series))[present], strict=True):
        read, kept = np.split(np.r_[values, clock, 1] @ params["input"], 3), np.split(state @ params["state"], 3)
        reset, keep = expit(read[0] + kept[0]), expit(read[1] + kept[1])
        states.append(state := (1 - keep) * np.tanh(read[2] + reset * kept[2]) + keep * state)
    attention = np.zeros(len(series))
    attention[present] = softmax(np.array(states) @ params["query"])
    return np.r_[attention[present] @ states, state], attention


def test_the_gru_equals_a_plain_loop_over_hundreds_of_steps_with_gaps():
    rng = np.random.default_rng(0)
    series, present = rng.normal(size=(3, 300, 2)).astype(np.float32), rng.uniform(size=(3, 300)) < 0.7
    shapes = {"input": (4, 15), "state": (5, 15), "query": (5,)}
    params = {name: rng.normal(0, 0.5, shape).astype(np.float32) for name, shape in shapes.items()}
    present[2] = False
    summary, attention = jax.jit(SeriesReader(5).apply)({"params": params}, series, present)
    for unit in range(2):
        expected = plain_reader(params, series[unit], present[unit])
        np.testing.assert_allclose(summary[unit], expected[0], atol=1e-4)
        np.testing.assert_allclose(attention[unit], expected[1], atol=1e-6)
    assert not summary[2].any() and not attention[2].any()


def joint_job(**changes):
    history, experiment = (
        rows._replace(covariates=np.c_[rows.covariates, rows.dose, 0 * rows.dose])
        for rows in (sample(200), sample(40, 1))
    )
    settings = replace(SETTINGS, hidden=6, steps=4, observational_share=0.8, balance=0.0, **changes)
    return Job(partial(Joint, width=4, covariate_count=2), settings, 0, history, experiment)


def test_curves_at_shared_doses_are_the_networks_own():
    job, rng = joint_job(), np.random.default_rng(0)
    method = build(job.kind, job.settings, (2, 1))
    size = jax.eval_shape(method.init, jax.random.key(0), job.observational).size
    params = method.unpacked(np.float32(rng.normal(0, 0.5, (1, size))))["curve"]
    curve, x, doses = Ensemble(curve_method(params), params), rng.normal(size=(600, 2)), rng.uniform(size=30)
    one_by_one = np.hstack([curve.predict(x, np.full((600, 1), dose)) for dose in doses])
    np.testing.assert_allclose(curve.predict(x, doses[None]), one_by_one, atol=2e-4)


def test_the_experiment_teaches_only_the_confounding(quick_compiler):
    job = joint_job()
    method, rows = build(job.kind, job.settings, (2, 1)), job.observational.take(slice(32))
    params, gradient = method.init(jax.random.key(0), rows), jax.jit(jax.grad(method.loss, has_aux=True))

    def given(experiment):
        batch = Batch(rows, np.ones(32, np.float32), experiment, False)
        return method.unpacked(np.asarray(gradient(params, batch, hyper_of(job.settings), None)[0]))

    first, second = (given(job.experimental.take(some)) for some in (slice(20), slice(20, 40)))
    moved = jax.tree.leaves_with_path(jax.tree.map(lambda a, b: not np.allclose(a, b, atol=1e-6), first, second))
    names = {jax.tree_util.keystr(path, simple=True, separator="/") for path, changed in moved if changed}
    assert names == {"curve/confounding/kernel", "curve/confounding/bias", "noise"}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_step_exports_under_vmap_with_all_of_its_terms(platform, quick_compiler):
    job = joint_job(transport="outcomes")
    method, runs = build(job.kind, replace(job.settings, balance=0.1), (2, 1)), runs_of(job)
    schedule = batches.make_schedule(job.settings, 150, 40)
    learners = state.first_states(method, runs).learner
    inputs = state.stack([next(batches.stretches(run, schedule, 0))[0] for run in runs])
    exported = jax.export.export(step.run_steps, platforms=[platform])(method, None, learners, inputs, np.int32(3))
    assert exported.platforms == (platform,) and exported.out_avals[0].shape[0] == 4
    assert not re.search("callback|infeed|outfeed|stablehlo.send|stablehlo.recv", exported.mlir_module())


@pytest.mark.parametrize(
    "before, now, rival, goes_on",
    [(0.5, 0.4, 1.0, True), (0.41, 0.4, 1.0, False), (0.5, 0.4, 0.3, False), (0.9, 0.4, 0.3, True)],
    ids=["improving", "settled", "beaten", "catching up"],
)
def test_training_goes_on_while_it_promises_a_gain(before, now, rival, goes_on):
    first, second = (restarts.Settled(None, None, np.array([error]), 0) for error in (before, now))
    assert restarts._promises(restarts.Goal(None, np.array([rival]), 0.01), first, second) == goes_on


def test_the_user_may_cap_the_steps(tables, model):
    capped = LongTermDoseResponse(steps=1, most_steps=10).fit(*tables, **COLUMNS)
    assert capped.summary()["training"]["joint_steps"] == 10 < model.summary()["training"]["joint_steps"]


@pytest.mark.parametrize("terms, left", [("none", 0.2), ("transport,ipm", 0.5)])
def test_the_joint_step_alone_takes_the_confounding_off(terms, left, tmp_path):
    units, doses = people(300, 9), np.array([15.0, 45])
    settings = NO_NETWORK | {"learners": "joint,sequence", "joint_terms": terms, "folds": 2, "most_steps": 800}
    model = LongTermDoseResponse(**settings).fit(people(4000, 2), people(2000, 3, True), **COLUMNS)
    model.save(tmp_path / "m", rows=True)
    loaded = load(tmp_path / "m")
    np.testing.assert_array_equal(loaded.predict_band(units, doses), model.predict_band(units, doses))
    np.testing.assert_allclose(model.predict(units, doses), model.predict_band(units, doses).estimate, rtol=1e-6)
    curves, truth = loaded.fitted.curves, true_income(units, 45) - true_income(units, 15)

    def error(causal):
        columns = curves.surface.columns
        inputs = columns.stack.features(*curves.encoded(curves.encoder.encode_units(units)[0], doses[None]))
        found = curves.decode(columns.joint._replace(causal=causal).predict(inputs, slice(None)).mean(axis=-1))
        return np.sqrt(np.mean((np.diff(found)[:, 0] - truth) ** 2))

    assert error(causal=True) < left * error(causal=False) and error(causal=False) > 10
    shares = loaded.summary()["learners"]
    assert shares["curve"]["joint"] == shares["bridge"]["sequence"] == 1


def test_the_gru_takes_the_bridge_where_the_order_of_the_steps_matters(tmp_path):
    def table(rows, rng):
        series = rng.normal(size=(rows, 12))
        run = np.arange(12) - np.maximum.accumulate(np.where(series > 0.3, np.arange(12), -1), axis=1)
        frame = pd.DataFrame(series).add_prefix("day ").assign(x=rng.normal(size=rows), a=rng.uniform(size=rows))
        return frame.assign(y=run.max(axis=1) + rng.normal(0, 0.3, rows))

    rng, days = np.random.default_rng(0), [f"day {each}" for each in range(12)]
    model = LongTermDoseResponse(steps=1, folds=2, most_steps=1200)
    model.fit(
        table(3000, rng),
        table(300, rng).drop(columns="y"),
        dose="a",
        outcome="y",
        short_term=days,
        covariates=["x"],
    )
    summary = model.summary()
    assert summary["learners"]["bridge"]["sequence"] > 0.5
    assert summary["bridge_errors"]["sequence"] < summary["bridge_errors"]["trees"]
    assert [*summary["attention"]] == days and sum(summary["attention"].values()) == pytest.approx(1, abs=1e-3)
    assert "no causal claim" in model.report(tmp_path / "report.html").read_text("utf-8")
