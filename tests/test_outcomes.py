"""Several outcomes, an experiment alone, and what a referee asks for."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from conftest import NO_NETWORK, NO_NETWORK_FLAGS

from benchmarks.variants.worlds import COLUMNS, World
from learn_jax import InputError, LongTermDoseResponse, fit_outcomes, load, train

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
WORLD, ENDS = World(np.array([0, 1.0, 0.5]), by_x1=np.array([0, 0.5, 0])), {"T0": "arm 0", "T1": "arm 1"}
SHARED = (
    {name: value for name, value in COLUMNS.items() if name != "outcome"} | NO_NETWORK | {"assumption": "latent"}
)


@pytest.fixture(scope="module")
def tables():
    history, trial = WORLD.tables(rng := np.random.default_rng(0), 2000, 600)
    twice = (10 + 2 * history["y"] + rng.normal(0, 0.2, 2000)).mask(rng.random(2000) < 0.05)
    return history.assign(twice=twice, shop=np.arange(2000) // 4), trial.assign(shop=np.arange(600) // 4 + 450)


@pytest.fixture(scope="module")
def outcomes(tables):
    return fit_outcomes(*tables, outcomes=["y", "twice"], cluster="shop", **SHARED)


def test_each_outcome_is_its_own_fit_and_their_errors_are_joint(outcomes, tables):
    own = LongTermDoseResponse(assumption="latent", **NO_NETWORK).fit(
        *tables, **COLUMNS | {"outcome": "twice"}, cluster="shop"
    )
    effects = outcomes.effects(**ENDS).set_index("outcome")
    assert effects.loc["twice", ["lower", "upper"]].tolist() == pytest.approx(own.ate_interval(**ENDS))
    first, second = (outcomes[name].ate_inference(**ENDS) for name in outcomes)
    assert (second - 2 * first).stderr < second.stderr / 3 and (second + 2 * first).stderr > 1.8 * second.stderr
    with pytest.raises(InputError, match="different fits"):
        first + own.ate_inference(**ENDS)


def test_a_net_value_is_the_weighted_sum_and_its_report_shows_each_outcome(outcomes, tmp_path):
    net = outcomes.net({"y": -1, "Twice": 3})
    first, second = (outcomes[name].ate_inference(**ENDS) for name in outcomes)
    found, summed = net.ate_inference(**ENDS), 3 * second - first
    assert found.interval() == pytest.approx(summed.interval(), abs=summed.stderr / 2)
    page = net.report(tmp_path / "report.html").read_text("utf-8")
    assert "-1 × y and 3 × twice" in page and re.search(r"<td>twice</td><td>[12]\.\d+ \(", page)
    for weights, words in (
        ({"z": 1}, "Unknown outcome 'z'"),
        ({"y": 0}, "not all 0"),
        ({"y": "a"}, "weight of 'y'"),
    ):
        with pytest.raises(InputError, match=words):
            outcomes.net(weights)


def test_the_command_fits_several_outcomes(tables, tmp_path):
    for name, table in zip(("h.parquet", "t.parquet"), tables, strict=True):
        table.to_parquet(tmp_path / name)
    flags = ["--observational", str(tmp_path / "h.parquet"), "--experimental", str(tmp_path / "t.parquet")]
    flags += [
        "--dose",
        "arm",
        "--outcome",
        "y",
        "twice",
        "--net",
        "y=1",
        "twice=-1",
        "--short-term",
        "s1",
        "s2",
        "s3",
    ]
    assert (
        train.main([*flags, "--covariates", "x1", *NO_NETWORK_FLAGS, "--minimize", "--out", str(tmp_path / "run")])
        == 0
    )
    assert pd.read_csv(tmp_path / "run" / "effects.csv")["estimate"].tolist() == pytest.approx([1, 2], rel=0.3)
    assert json.loads((tmp_path / "run" / "metrics.json").read_text("utf-8"))["effect"]["upper"] < 0
    assert load(tmp_path / "run" / "outcome-2" / "model.safetensors").ate(**ENDS) == pytest.approx(2, rel=0.3)


def test_an_experiment_alone_is_sharper_than_the_outcomes_that_have_come(tmp_path):
    trial = WORLD.table(rng := np.random.default_rng(1), 1500, 0.0)
    trial["y"] = trial["y"].where(rng.random(1500) < np.where(trial["s3"] > 0, 0.3, 0.15))
    model = LongTermDoseResponse(**NO_NETWORK).fit(None, trial, **COLUMNS)
    effect, arrived = model.ate_inference(**ENDS), trial.groupby("arm")["y"].sem()[:2]
    assert abs(effect.estimate - 1) < 3 * effect.stderr and 0.05 < effect.stderr < 0.7 * np.hypot(*arrived)
    assert "observational" not in re.sub(
        "<details>.*</details>", "", model.report(tmp_path / "r").read_text("utf-8"), flags=re.S
    )
    with pytest.raises(InputError, match="Without a history, the experiment needs 50 rows"):
        model.fit(None, trial[:100], **COLUMNS)
    with pytest.raises(InputError, match=r"A history alone shows .* plan_experiment"):
        model.fit(trial, **COLUMNS)


def test_the_drivers_are_least_squares_on_the_true_effects():
    history, trial = WORLD.tables(np.random.default_rng(2), 3000, 3000)
    tables = [t.assign(x1=10 * t["x1"] + 50, kind=np.where(t["x2"] > 1, "rare", "usual")) for t in (history, trial)]
    model = LongTermDoseResponse(**NO_NETWORK).fit(*tables, **COLUMNS | {"covariates": ["x1", "x2", "kind"]})
    drivers = model.effect_drivers(**ENDS)
    assert drivers["covariate"].tolist() == ["x1", "x2", "kind: rare over usual"]
    assert (abs(drivers["estimate"] - [0.05, 0, 0]) < 3 * drivers["stderr"]).all() and drivers["lower"][0] > 0.03
    # With a variance of 1.1 in each arm of 1,000 rows, and a deviation of 10.
    assert drivers["stderr"][0] == pytest.approx(np.sqrt(2 * 1.1 / 1000) / 10, rel=0.35)
    high = tables[0][tables[0]["x1"] > 55]
    found, whole = model.sensitivity(**ENDS, units=high), model.sensitivity(**ENDS)
    assert found.estimate == model.ate(high, **ENDS)
    # The weights fall on that share of the rows.
    assert found.scale == pytest.approx(whole.scale * (3000 / len(high)) ** 0.5, rel=0.15)


def test_a_report_leads_with_the_effect_that_is_asked_for_unless_there_is_a_cost(tmp_path):
    from learn_jax.datasets.drivers import COLUMNS, drivers

    history, trial = drivers(0, 1500, 500)
    model = LongTermDoseResponse(**NO_NETWORK).fit(history, trial, **COLUMNS)
    page = " ".join(model.report(tmp_path / "r", T0=0, T1=50).read_text("utf-8").split())
    lead, lift = page.partition("</section>")[0], model.ate_inference(T0=0, T1=50, relative=True).estimate
    assert "bonus from 0 to 50" in lead and f"a lift of {lift:.1%}" in lead and "best single dose" not in lead
    assert f"of 50 over 0 was {model.ate(T0=0, T1=50):.1f} (" in page.partition('id="methods"')[2]
    assert "Training history" not in page and "Attention" not in page
    # A pound costs most for the old, who then get less.
    units = history[:300].assign(rate=0.002 * (history["age"] - 19) ** 1.3)
    doses, plan = model.best_dose(units, "rate"), model.allocate(units, 300, units["rate"].to_numpy())
    assert np.corrcoef(doses, units["age"])[0, 1] < -0.5 and 0.98 * 300 < plan.doses @ units["rate"] <= 300
    assert "age >" in str(model.dose_rule(1, "rate", units=units))


def test_a_net_value_never_uses_other_outcomes_of_the_experiment_than_its_parts_do():
    rng = np.random.default_rng(4)
    history, trial = (
        each.assign(harm=each["y"] + rng.normal(size=len(each)))
        for each in (WORLD.table(rng, 1500, 0.8), WORLD.table(rng, 600, 0))
    )
    unfinished = fit_outcomes(history, trial.assign(harm=trial["harm"] / 4), outcomes=["y", "harm"], **SHARED)
    with pytest.raises(InputError, match="are used for 'y', but not for 'harm'"):
        unfinished.net({"y": 1, "harm": -1})
    assert "experiment_outcomes" not in unfinished.net({"harm": -1}).summary()
