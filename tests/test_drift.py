"""A gap between the samples: when it is drift, how much is taken off, and the doubt that is left."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from conftest import NO_NETWORK
from scipy.special import ndtr
from test_assumptions import ENDS, covers, draw, fit, stages, warns

from learn_jax import LongTermDoseResponse
from learn_jax.bridge.drift import _quietness, measure_gap
from learn_jax.bridge.history import Premise
from learn_jax.bridge.reader import fit_reader
from learn_jax.datasets import generate
from learn_jax.diagnostics.warnings import drift_findings

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")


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
