"""The kinds of study together: combined, stored, refused, and on real tables."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from arms import ENDS, TIMED, by_lot, fit, holds, offered, timed, two_arms
from conftest import COLUMNS, FLAGS, NO_NETWORK_FLAGS, shared_file

from learn_jax import InputError, load, plan_experiment, train
from learn_jax.datasets import REAL_STUDIES

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")


def test_full_take_up_one_stratum_and_no_outcomes_yet_are_the_plain_fit(history, trial):
    trial = trial.assign(offer=np.where(trial["hours"] > 0, "letter", "none"), week="May", income=np.nan)
    model = fit(history, trial, instrument="offer", strata="week", experiment_outcomes=True)
    pd.testing.assert_frame_equal(model.average_curve(), fit(history, trial).average_curve())
    assert "too few outcomes in 'income'" in str(model.summary()) and "effect is everyone's" in str(model.summary())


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
    flags += ["--observational", str(tmp_path / "both.csv"), "--rows", *NO_NETWORK_FLAGS]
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
        (1, "offer", abs, {"experiment_outcomes": "yes"}, "experiment_outcomes must be true, false or 'auto'"),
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
def test_the_command_line_runs_each_real_study(name, answer, tmp_path):
    study = REAL_STUDIES[name]
    table, flags = pd.read_csv(shared_file(study.file)), [*NO_NETWORK_FLAGS]
    for sample, own in zip(("observational", "experimental"), study.split(table, 100), strict=True):
        own.to_csv(tmp_path / f"{sample}.csv", index=False)
        flags += [f"--{sample}", str(tmp_path / f"{sample}.csv")]
    for key, value in (study.columns(table) | study.arguments).items():
        flags += [f"--{key.replace('_', '-')}", *map(str, [] if value is True else np.ravel(value))]
    assert train.main([*flags, "--out", str(tmp_path / "run")]) == 0
    with warnings.catch_warnings(action="ignore"):
        assert holds(load(tmp_path / "run" / "model.safetensors"), answer, T0=0, T1=1)
    assert (tmp_path / "run" / "report.html").exists()
