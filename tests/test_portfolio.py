"""One bridge for many tests, and past tests that calibrate it."""

import numpy as np
import pandas as pd
import pytest
from conftest import NO_NETWORK, NO_NETWORK_FLAGS, shared_file
from safetensors.numpy import load_file
from scipy import stats

from benchmarks.portfolio.tests import STAR
from benchmarks.variants.worlds import COLUMNS as OF_ARMS
from benchmarks.variants.worlds import World
from learn_jax import Bridge, InputError, LongTermDoseResponse, NotFittedError, load, tuning
from learn_jax.cli.main import main
from learn_jax.datasets.launches import COLUMNS, app_tests
from learn_jax.portfolio import learning
from learn_jax.portfolio.past import Past, fit_line

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
STEPS, PLAIN = COLUMNS["short_term"], {name: COLUMNS[name] for name in ("outcome", "short_term", "covariates")}


@pytest.fixture(scope="module")
def past():
    return app_tests(1, 60)


@pytest.fixture(scope="module")
def bridge(past):
    return Bridge().fit(past, **COLUMNS)


@pytest.fixture(scope="module")
def new():
    return app_tests(2, 30, 1500).drop(columns="spend")


@pytest.fixture(scope="module")
def effects(bridge, new):
    return bridge.effects(new)


def test_past_tests_take_the_place_of_the_users_own_slope(past, new, effects):
    truth = new.groupby("test")["effect"].first()
    users = Bridge().fit(past, **PLAIN).effects(new, dose="variant", control="A", test="test")
    assert np.polyfit(truth, users["estimate"], 1)[0] == pytest.approx(2, abs=0.25)
    assert np.polyfit(truth, effects["estimate"], 1)[0] == pytest.approx(1, abs=0.15)
    assert effects["test"].tolist() == truth.index.tolist() and (effects["note"] == "").all()
    assert ((effects["lower"] < truth.to_numpy()) & (truth.to_numpy() < effects["upper"])).mean() > 0.9
    mean = effects.attrs["mean"]["B"]
    assert mean["lower"] < truth.mean() < mean["upper"] < mean["lower"] + effects["stderr"].mean() * 2


@pytest.mark.parametrize("count, size", [(5, 0.5), (60, 0.0), (60, 0.15), (400, 0.07)])
def test_few_or_weak_tests_give_a_wide_slope_and_not_a_wrong_one(count, size):
    rng, noise, misses = np.random.default_rng(0), np.array([[1, 0.9, 1.0], [0.9, 1, 0.9], [1, 0.9, 1.5]]), []
    for _ in range(80):
        found = np.outer(rng.normal(0, size, count), [1, 1, 0.4]) + rng.multivariate_normal(
            [0] * 3, noise / 100, count
        )
        slopes, covariance, _ = fit_line(
            Past([], [], np.arange(count), found, np.full(count, 0.01), noise, np.eye(2))
        )
        misses.append(abs(slopes[:2].sum() - 0.4) / np.sqrt(covariance[:2, :2].sum()))
    assert np.mean(np.array(misses) < 1.96) >= 0.9


def test_what_past_tests_scatter_is_in_the_interval_and_in_the_backtest(new, effects):
    direct = Bridge(learners="linear").fit(app_tests(3, 80, direct=1.5), **COLUMNS)
    assert direct.effects(new)["stderr"].median() == pytest.approx(1.5, abs=0.35) and effects["stderr"].max() < 0.5
    found = direct.backtest()
    assert 0.88 < found.attrs["coverage"] == found["covered"].mean() and len(found) == 80
    assert found.attrs["agreement"] == (found["early"] == found["late"]).mean() < 0.9


def test_the_backtest_never_sees_the_outcome_that_it_forecasts(bridge):
    other, moved = Bridge(), bridge.learned.past.differences.copy()
    moved[7, -1] += 1
    other._learned = bridge.learned._replace(past=bridge.learned.past._replace(differences=moved))
    first, second = bridge.backtest(), other.backtest()
    assert first["estimate"][7] == second["estimate"][7] and first["covered"][7] and not second["covered"][7]


def test_one_test_is_a_regression_of_the_imputed_outcomes(past, new):
    bridge, one = Bridge(learners="linear").fit(past, **PLAIN), new[:1500]
    # The odds depend on a covariate.
    one = one[(one["variant"] == "A") | (one["age"] > 36)]
    design = np.c_[one["variant"] == "B", one["age"], one["plan"] == "paid", np.ones(len(one))].astype(float)
    slopes, squares = np.linalg.lstsq(design, bridge.impute(one))[:2]
    error = np.sqrt(squares[0] / len(one) * np.linalg.inv(design.T @ design)[0, 0])
    found = bridge.effects(one, dose="variant", control="A", sustained=False)
    assert found["estimate"][0] == pytest.approx(slopes[0], abs=error / 10) and found["stderr"][0] == pytest.approx(
        error, rel=0.05
    )


@pytest.mark.parametrize("assumption", ["partial", "latent", "surrogate"])
def test_effects_and_a_fit_on_the_bridge_agree_with_a_whole_fit(assumption):
    history, trial = World(np.array([0, 0.6, -0.3]), np.array([0, 0.2, 0])).tables(
        np.random.default_rng(0), 3000, 900
    )
    bridge = Bridge(assumption=assumption, **NO_NETWORK).fit(history, **OF_ARMS, control="arm 0")
    whole = LongTermDoseResponse(assumption=assumption, **NO_NETWORK).fit(history, trial, **OF_ARMS)
    lent, found = LongTermDoseResponse(**NO_NETWORK).fit(bridge, trial, dose="arm"), bridge.effects(trial)
    for arm, estimate, stderr in found[["arm", "estimate", "stderr"]].itertuples(index=False):
        theirs, other = (each.ate_inference(T0="arm 0", T1=arm) for each in (whole, lent))
        assert [estimate, other.estimate] == pytest.approx([theirs.estimate] * 2, abs=theirs.stderr / 4)
        assert [stderr, other.stderr] == pytest.approx([theirs.stderr] * 2, rel=0.3)


def test_a_fit_on_past_tests_has_their_errors_and_says_what_it_rests_on(bridge, new, effects, tmp_path):
    model = LongTermDoseResponse(**NO_NETWORK).fit(bridge, new[:1500], dose="variant")
    found = model.ate_inference(T0="A", T1="B")
    assert [found.estimate, found.stderr] == pytest.approx(
        effects.loc[0, ["estimate", "stderr"]].tolist(), abs=0.02
    )
    page = model.report(tmp_path / "page.html").read_text("utf-8")
    assert "This test is like the past ones" in page and "own long-term outcomes" not in page


def test_clusters_are_counted_once(bridge, new):
    one = new[:400].assign(family=np.arange(400))
    alone, repeated = bridge.effects(one), bridge.effects(pd.concat([one] * 4), cluster="family")
    assert repeated[["estimate", "stderr"]].to_numpy() == pytest.approx(alone[["estimate", "stderr"]].to_numpy())


def test_blocks_of_shuffled_parquet_give_the_same(bridge, new, effects, tmp_path, monkeypatch):
    new.sample(frac=1, random_state=0).to_parquet(tmp_path / "tests.parquet", row_group_size=4000)
    monkeypatch.setattr(learning, "BLOCK_ROWS", 5000)
    pd.testing.assert_frame_equal(
        bridge.effects(tmp_path / "tests.parquet").sort_values("test", ignore_index=True), effects
    )


def _shuffled_last_step(own):
    return own.assign(visits_3=own["visits_3"].to_numpy()[::-1])


@pytest.mark.parametrize(
    "change, note, widened",
    [
        (lambda own: own[own["variant"] == "B"], "no control 'A', only B", np.nan),
        (lambda own: own.drop(own.index[own["variant"] == "B"][3:]), "under 5 rows", np.nan),
        (lambda own: own.assign(visits_2=own["visits_2"] * 100), "'visits_2' is so far", np.nan),
        (lambda own: own[(own["variant"] == "A") | (own.index % 4 > 0)], "arms are uneven", False),
        (lambda own: own.assign(age=own["age"] + 10), "units are unlike", False),
        (lambda own: own.assign(**{name: own[name] + 1.5 for name in STEPS}), "unlike the history's, so", False),
        (_shuffled_last_step, "seems stale: the test's last step", True),
        (
            lambda own: own.assign(spend=np.random.default_rng(0).normal(50, 5, len(own))),
            "stale: the test's outcomes",
            True,
        ),
        (
            lambda own: own.assign(
                visits_1=own["visits_1"].mask((own["variant"] == "B") & (own["visits_2"] < 9.5), np.inf)
            ),
            "rows have gaps",
            True,
        ),
    ],
)
def test_one_bad_test_gets_a_note_and_does_not_stop_the_rest(bridge, new, effects, change, note, widened):
    place = effects["estimate"].idxmax()
    bad = new["test"] == effects["test"][place]
    found = bridge.effects(pd.concat([change(new[bad]), new[~bad][:3000]]))
    assert note in found["note"][0] and (found["note"][1:] == "").all() and found["estimate"][1:].notna().all()
    growth = found["stderr"][0] / effects["stderr"][place]
    assert np.isnan(growth) if np.isnan(widened) else (growth > 1.5) == widened


def test_gaps_that_tell_of_the_outcome_are_steps():
    def left(table):
        gone = table["visits_1"] < 9.5
        return table.assign(visits_3=table["visits_3"].mask(gone), spend=table["spend"].mask(gone, 0))

    one = left(app_tests(12, 1, 20_000, size=1.0))
    found = Bridge(**NO_NETWORK).fit(left(app_tests(4, 1, 6000, size=0)), **PLAIN).impute(one)
    assert np.diff(pd.Series(found).groupby(one["variant"]).mean()) == pytest.approx(
        np.diff(one.groupby("variant")["spend"].mean()), rel=0.25
    )


def test_tests_that_share_a_table_are_never_pooled(bridge, tmp_path):
    table = app_tests(5, 2, 3000, size=0).drop(columns="spend")
    first, treated = table["test"] == 5000, table["variant"] == "B"
    table = table.assign(
        test=np.where(first, "Promo", "promo"), **{name: table[name] + 0.5 * first for name in STEPS}
    )
    table = table[(first == treated) | (table.index % 4 == 0)]
    found = bridge.effects(
        table.assign(variant=table["variant"].mask(first & ~treated, "old")), control=["A", "old"]
    )
    assert len(found) == 2 and (found["lower"] < 0).all()
    table["test"] = table["test"].replace("promo", "other")
    assert LongTermDoseResponse(**NO_NETWORK).fit(bridge, table, dose="variant").ate_interval(T0="A", T1="B")[0] < 0
    assert "Current tests" not in bridge.report(tmp_path / "page.html", found[:0]).read_text("utf-8")


def test_a_stored_bridge_imputes_the_same_whatever_the_tuning(monkeypatch):
    past = app_tests(1, 6)
    past[STEPS[-1]] = np.exp(stats.zscore(past[STEPS[-1]]))
    bridge = Bridge(**NO_NETWORK).fit(past, **PLAIN)
    expected = bridge.impute(past[:200])
    for name in [name for name in vars(tuning) if name.isupper()]:
        monkeypatch.setattr(tuning, name, 2 * getattr(tuning, name))
    np.testing.assert_array_equal(bridge.impute(past[:200]), expected)


def _spoiled(factor):
    table = app_tests(1, 8)
    return table.assign(spend=table["spend"] * np.where(table["test"] == 1003, factor, 1))


def test_a_saved_bridge_holds_no_row_and_gives_the_same(bridge, past, new, effects, tmp_path):
    bridge.save(path := tmp_path / "bridge.safetensors")
    pd.testing.assert_frame_equal(load(path).effects(new), effects)
    assert (
        max(max(each.shape) for each in load_file(path).values() if each.dtype != np.uint8) < 500 < len(past) / 50
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda b, new: b.effects(new, control="C"), "no control 'C', only A, B. Name it as control"),
        (lambda b, new: b.effects(new.drop(columns="visits_3")), "'visits_3'.*The bridge needs all of its steps"),
        (lambda b, new: b.effects(new, test="tset"), "Did you mean 'test'"),
        (lambda b, new: b.effects(new[:0]), "no rows"),
        (lambda b, new: b.effects(new, dose="visits_1"), "over 200 values in a test"),
        (lambda b, new: b.effects(new, sustained=9), "Leave sustained out"),
        (
            lambda b, new: LongTermDoseResponse().fit(b, new, dose="variant", short_term=["visits_4"]),
            "Leave short_term out",
        ),
        (lambda b, new: Bridge().fit(app_tests(1, 2), **COLUMNS), "takes 3 past tests"),
        (lambda b, new: Bridge().fit(new, **COLUMNS | {"dose": None}), "need their arms"),
        (lambda b, new: Bridge(learners="linear").fit(app_tests(1, 1), **PLAIN).backtest(), "needs past tests"),
        (lambda b, new: Bridge(assumption="latent").fit(new, **PLAIN), "about the history's dose"),
        (
            lambda b, new: LongTermDoseResponse().fit(
                b, new[:900].assign(visits_1=new["visits_1"] * 7), dose="variant"
            ),
            "another unit",
        ),
        (
            lambda b, new: Bridge(learners="linear").fit(_spoiled(100), **COLUMNS),
            "'1003', 'spend' is on another scale",
        ),
        (lambda b, new: Bridge(learners="linear").fit(_spoiled(0), **COLUMNS), "'1003', 'spend' is always 0"),
        (lambda b, new: Bridge(hidden=3), "Unknown setting of a bridge"),
    ],
)
def test_bad_input_is_refused_with_its_cause(bridge, new, call, message):
    with pytest.raises(InputError, match=message):
        call(bridge, new)
    with pytest.raises(NotFittedError):
        Bridge().effects(new)


def test_the_commands_go_from_parquet_to_parquet_and_labels_stay_text(past, new, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    past.to_parquet("past.parquet")
    new[:3000].assign(test=["=<b>", "007"] * 1500).to_parquet("new.parquet")
    flags = ["--outcome", "spend", "--short-term", *STEPS, "--covariates", "age", "plan", "--dose", "variant"]
    assert (
        main(
            ["bridge", "--observational", "past.parquet", *flags, "--control", "A", "--test", "test", "--out", "b"]
        )
        == 0
    )
    (tmp_path / "job.toml").write_text('bridge = "b"\ntrials = "new.parquet"\nreport = "page.html"\nalpha = 0.5')
    assert main(weekly := ["effects", "--config", "job.toml", "--out", "effects.parquet"]) == 0
    found = pd.read_parquet("effects.parquet")
    assert found["test"].tolist() == ["007", "=<b>"][:: 1 if found["test"][0] == "007" else -1]
    assert (found["upper"] - found["estimate"]).to_numpy() == pytest.approx(
        stats.norm.isf(0.25) * found["stderr"], rel=0.01
    )
    assert "=&lt;b&gt;" in (page := (tmp_path / "page.html").read_text("utf-8")) and "<b>" not in page
    assert main(weekly) == 2 and "already exists" in capsys.readouterr().err and main([*weekly, "--overwrite"]) == 0
    assert main(["backtest", "--bridge", "b", "--out", "past.csv"]) == 0 and len(pd.read_csv("past.csv")) == 60
    assert (
        main(["impute", "--bridge", "b", "--table", "new.parquet", "--keep", "test", "--out", "rows.parquet"]) == 0
    )
    assert pd.read_parquet("rows.parquet")["test"][1] == "007"
    assert pd.read_parquet("rows.parquet")["estimate"].to_numpy() == pytest.approx(load("b").impute(new[:3000]))
    assert (
        main(["train", "--bridge", "b", "--experimental", "new.parquet", "--dose", "variant", *NO_NETWORK_FLAGS])
        == 0
    )
    assert load("runs/1/model.safetensors").summary()["bridge"]["tests"] == 60
    assert main(["predict", "--model", "b", "--units", "new.parquet", "--doses", "A", "--out", "p.csv"]) == 2


def test_the_command_line_forecasts_schools_from_schools(tmp_path, monkeypatch):
    table = pd.read_csv(shared_file("star/grade_one.csv.gz")).query("source == 'trial'")
    monkeypatch.chdir(tmp_path)
    table[table["site"] % 2 == 0].to_csv("past.csv", index=False)
    table[table["site"] % 2 == 1].drop(columns="y").to_csv("new.csv", index=False)
    flags = [
        "--outcome",
        "y",
        "--short-term",
        *np.ravel(STAR["short_term"]),
        "--measures",
        "2",
        "--covariates",
        *STAR["covariates"],
    ]
    assert (
        main(
            [
                "bridge",
                "--observational",
                "past.csv",
                *flags,
                "--dose",
                "arm",
                "--control",
                "regular",
                "--test",
                "site",
                "--out",
                "b",
            ]
        )
        == 0
    )
    assert main(["effects", "--bridge", "b", "--trials", "new.csv", "--out", "effects.csv"]) == 0
    assert pd.read_csv("effects.csv").query("arm == 'small'")["estimate"].mean() == pytest.approx(7, abs=6)
