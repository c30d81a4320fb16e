"""An average effect as a result: its error, each row's share of that, and sums of effects."""

import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, NO_NETWORK, ROOT, people, true_income
from scipy import stats

from learn_jax import InputError, LongTermDoseResponse, load

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
ENDS = {"T0": 10, "T1": 50}


def linear(history, trial, **columns):
    return LongTermDoseResponse(learners="linear", link="identity").fit(history, trial, **COLUMNS, **columns)


@pytest.mark.parametrize("units", [None, people(200, 4).query("city == 'Oslo'")], ids=["population", "given"])
def test_the_result_is_what_the_other_calls_give(model, units):
    effect = model.ate_inference(units, T0=30, T1=31)
    assert effect.estimate == model.ate(units, T0=30, T1=31)
    assert effect.interval(0.1) == model.ate_interval(units, T0=30, T1=31, alpha=0.1)
    assert np.ptp(effect.interval()) == pytest.approx(2 * 1.959964 * effect.stderr)
    assert np.abs(effect.interval(effect.p_value)).min() == pytest.approx(0, abs=1e-6)
    assert np.linalg.norm(effect.scores["score"]) == pytest.approx(effect.stderr)
    assert str(effect).split()[:6] == ["estimate", "stderr", "p_value", "2.5%", "97.5%", f"{effect.estimate:.4g}"]


@pytest.mark.parametrize("units", [None, people(3, 4)], ids=["population", "given"])
def test_effects_add_with_their_covariance(model, units):
    first, second, whole = (model.ate_inference(units, T0=a, T1=b) for a, b in ((10, 30), (30, 50), (10, 50)))
    assert [(first + second).estimate, (first + second).stderr] == pytest.approx(
        [whole.estimate, whole.stderr], 1e-4
    )
    assert (whole - second).interval() == pytest.approx(first.interval(), 1e-4)
    assert (whole - whole).interval() == (0, 0) and (whole - whole).p_value == 1


def test_effects_of_one_fit_add_after_saving_and_those_of_two_are_refused(model, tables, tmp_path):
    model.save(tmp_path / "model", rows=True)
    assert (load(tmp_path / "model").ate_inference(**ENDS) - model.ate_inference(**ENDS)).stderr < 1e-9
    with pytest.raises(InputError, match="different fits"):
        linear(*tables).ate_inference(**ENDS) - model.ate_inference(**ENDS)
    with pytest.raises(TypeError):
        model.ate_inference(**ENDS) + 1


@pytest.mark.parametrize("side, sample", [(0, "observational"), (1, "experimental")])
def test_a_rows_score_is_what_the_estimate_loses_without_it(side, sample):
    tables = [people(500, 0), people(200, 1, True).assign(hours=np.resize([10, 50], 200))]
    tables[0]["income"] += np.random.default_rng(0).normal(0, 20, 500)
    tables[side].loc[0, "hours"] = np.nan  # This row is dropped, and the others keep their numbers.
    effect = linear(*tables).ate_inference(**ENDS)
    scores = effect.scores.query("sample == @sample").set_index("row")["score"]
    row = scores.abs().idxmax()
    tables[side] = tables[side].drop(index=row)
    assert effect.estimate - linear(*tables).ate(**ENDS) == pytest.approx(scores[row], rel=0.25)


def test_clusters_have_one_score_each_in_the_order_of_their_first_rows(tables):
    history = tables[0].assign(school=[f"s{99 - row % 40}" for row in range(1200)])
    trial = tables[1].assign(school=[f"s{69 - row % 30}" for row in range(300)])
    trial.loc[(trial["school"] == "s59") & (trial["hours"] > 30), ["q1", "q2"]] += 25
    scores = linear(history, trial, cluster="school").ate_inference(**ENDS).scores.dropna()
    assert set(scores["sample"]) == {"cluster"} and scores["row"].tolist() == [*range(60)]
    assert scores["row"][scores["score"].idxmax()] == 40


def test_the_difference_of_two_groups_has_the_error_that_its_draws_show():
    units, errors = people(2000, 99), []
    zurich, others = units[units["city"] == "Zürich"], units[units["city"] != "Zürich"]
    for seed in range(0, 60, 2):
        model = linear(people(600, seed), people(200, seed + 1, True))
        difference = model.ate_inference(zurich, **ENDS) - model.ate_inference(others, **ENDS)
        errors.append((difference.estimate - 20) / difference.stderr)
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.35


def test_a_lift_is_the_ratio_of_two_levels_and_needs_a_base_above_zero(model, tables):
    lift, curve = model.ate_inference(**ENDS, relative=True), model.average_curve([10, 50])["estimate"]
    lower, upper = lift.interval()
    assert lift.estimate == pytest.approx(curve[1] / curve[0] - 1)
    assert lower < true_income(tables[0], 50).mean() / true_income(tables[0], 10).mean() - 1 < upper
    assert lift.stderr == pytest.approx(model.ate_inference(**ENDS).stderr / curve[0], rel=0.2)
    centred = LongTermDoseResponse(**NO_NETWORK).fit(
        tables[0].assign(income=tables[0]["income"] - curve[0]), tables[1], **COLUMNS
    )
    with pytest.raises(InputError, match=r"clearly above zero.*relative=False"):
        centred.ate_inference(**ENDS, relative=True)


@pytest.mark.parametrize("version", ["1", "2_ungrounded", "3", "4"])
def test_earlier_models_give_a_result_too(version):
    old = load(ROOT / "tests" / "fixtures" / f"version_{version}.safetensors")
    effect = old.ate_inference(T0=10, T1=40)
    assert np.linalg.norm(effect.scores["score"]) == pytest.approx(effect.stderr)
    assert (effect.p_value < 0.05) == (np.prod(effect.interval()) > 0)


def test_multiples_and_what_cannot_be_added(model):
    effect = model.ate_inference(**ENDS)
    assert (0.5 * effect + effect * 0.5).interval() == pytest.approx(effect.interval())
    first, second = (model.ate_inference(people(300, seed), **ENDS) for seed in (5, 6))
    with pytest.raises(InputError, match="do not tell these two sets of units apart"):
        first - second
    with pytest.raises(InputError, match="relative and the other is not"):
        effect + model.ate_inference(**ENDS, relative=True)


def test_a_small_group_with_sharp_edges_keeps_its_own_effect():
    def table(rows, rng, randomized):
        x, u = rng.normal(size=(rows, 3)), rng.normal(size=rows)
        dose = rng.uniform(size=rows) if randomized else stats.norm.cdf(u + rng.normal(size=rows))
        step = u + 4 * dose * (x > 0.3).all(axis=1)
        frame = pd.DataFrame(x, columns=["a", "b", "c"])
        return frame.assign(dose=dose, step=step, y=step + 0.3 * rng.normal(size=rows))

    found = []
    for rng in map(np.random.default_rng, range(6)):
        history, trial = table(2000, rng, False), table(1500, rng, True).drop(columns="y")
        model = LongTermDoseResponse(learners="linear", assumption="latent").fit(
            history, trial, dose="dose", outcome="y", short_term=["step"], covariates=["a", "b", "c"]
        )
        found.append(model.ate_inference(history[(history[["a", "b", "c"]] > 0.3).all(axis=1)], T0=0.1, T1=0.9))
    assert np.mean([each.estimate for each in found]) == pytest.approx(3.2, abs=0.35)


def test_the_error_of_a_network_without_grounding_holds_its_distance_from_the_grounded_fit():
    effect = load(ROOT / "tests" / "fixtures" / "version_2_ungrounded.safetensors").ate_inference(T0=10, T1=40)
    assert np.abs(np.subtract(effect.interval(), effect.estimate)).max() < 3 * effect.stderr
    assert "network" in set(effect.scores["sample"])
