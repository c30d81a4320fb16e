"""A table that is larger than the first sample. Here, that sample and the shards are made small."""

import numpy as np
import pandas as pd
import pytest
from arms import TIMED, by_choice, by_lot, timed, two_arms
from conftest import COLUMNS, NO_NETWORK, people

from learn_jax import InputError, LongTermDoseResponse
from learn_jax.data import dealing
from learn_jax.sample import Sample
from learn_jax.shards import Shards
from learn_jax.training.batches import Run, Schedule, stretches
from learn_jax.warnings import FileWarning

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
QUICK, ENDS = NO_NETWORK | {"assumption": "latent"}, {"T0": 0, "T1": 60}
TRIAL = people(3000, 1, experiment=True)


@pytest.fixture
def small(monkeypatch):
    def shrink():
        monkeypatch.setattr(dealing, "HISTORY_ROWS", (2000, 2500))

    return shrink


def noisy(rows):
    """The history's noise is most of the error, so that every row of it counts."""
    table = people(rows, 0)
    return table.assign(income=table["income"] + np.random.default_rng(7).normal(0, 40, rows))


def effect(history, trial=TRIAL, settings=QUICK, **columns):
    model = LongTermDoseResponse(**settings).fit(history, trial, **COLUMNS | columns)
    return model.ate(**ENDS), np.ptp(model.ate_interval(**ENDS)) / 3.92, model


def test_sorted_files_give_the_frames_answer_and_that_of_all_rows_at_once(small, tmp_path, capsys, monkeypatch):
    history = noisy(12_000).sort_values("hours", ignore_index=True)
    history = history.assign(q1=history["q1"].mask(history.index % 10 == 0), w=1 + history.index % 3)
    history.loc[::50, "income"] = np.nan
    for number, part in enumerate(np.array_split(history.index, 3)):
        history.loc[part].to_parquet(tmp_path / f"{number}.parquet", row_group_size=700)
    settings = QUICK | {"learners": "linear"}
    whole, error, all_at_once = effect(history, settings=settings, sample_weight="w")
    small()
    monkeypatch.setattr("learn_jax.data.formats.typed.read_parquet", lambda *_: pytest.fail("it was read whole"))
    streamed, own_error, model = effect(tmp_path, settings=settings, sample_weight="w", progress=True)
    assert "Scoring the history" in capsys.readouterr().err
    assert (streamed, own_error) == effect(history, settings=settings, sample_weight="w")[:2]
    assert streamed == pytest.approx(whole, abs=0.3 * error) and own_error == pytest.approx(error, rel=0.1)
    for key in ("rows", "population_rows"):
        assert model.fitted.metrics[key] == all_at_once.fitted.metrics[key]


def test_a_row_of_units_is_skipped_as_in_a_small_file(small, tmp_path):
    small()
    history, units = people(5000, 0), {"age": "years", "hours": "h", "q1": "EUR", "q2": "EUR", "income": "EUR"}
    pd.concat([pd.DataFrame([units]), history.astype(str)]).to_parquet(path := tmp_path / "h.parquet", index=False)
    with pytest.warns(FileWarning, match="skipped, as units") as caught:
        assert effect(path)[:2] == pytest.approx(effect(history)[:2])
    assert sum("as units" in str(each.message) for each in caught) == 1


def test_a_cluster_that_spans_the_shards_counts_once(small):
    history = noisy(400)
    history = history.loc[history.index.repeat(30)].assign(person=lambda t: t.index).reset_index(drop=True)
    error = effect(history, cluster="person")[1]
    small()
    assert effect(history, cluster="person")[1] == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("assumption", ["surrogate", "equal-bias"])
def test_other_assumptions_and_censoring_take_every_shard(small, assumption):
    history, trial = two_arms(12_000, 0, by_choice), timed(two_arms(6000, 1, by_lot), 6.5)
    history, settings = (
        timed(history, np.random.default_rng(0).uniform(4, 60, 12_000)),
        # Drift is read from the first sample alone, and its doubt would hide what the shards add.
        QUICK | {"assumption": assumption, "drift": False},
    )
    whole, error, _ = effect(history, trial, settings, **TIMED)
    small()
    streamed, own_error, _ = effect(history, trial, settings, **TIMED)
    assert streamed == pytest.approx(whole, abs=0.7 * error) and own_error == pytest.approx(error, rel=0.15)


def test_the_default_learners_score_the_shards(small):
    whole, error, _ = effect(history := noisy(12_000), settings={})
    small()
    assert effect(history, settings={})[:2] == pytest.approx((whole, error), abs=0.5 * error)


@pytest.mark.parametrize("columns", [{}, {"sample_weight": "w"}, {"cluster": "team"}, {"dose": "arm"}], ids=str)
def test_an_experiment_in_shards_gives_the_answers_of_all_its_rows(columns, monkeypatch, tmp_path):
    history, trial = people(6000, 0), people(24_000, 1, experiment=True).sort_values("hours", ignore_index=True)
    trial = trial.assign(w=1 + trial.index % 3, team=trial.index // 4, income=np.nan)
    trial.loc[::7, "q1"] = trial.loc[::91, "q2"] = np.nan
    history, trial = (
        each.assign(arm=pd.cut(each["hours"], [-1, 20, 40, 60], labels=[*"abc"]).astype(str))
        for each in (history, trial)
    )
    trial.to_parquet(path := tmp_path / "trial.parquet", row_group_size=5000)
    ends = {"T0": "a", "T1": "c"} if "dose" in columns else ENDS

    def fit(table=path):
        model = LongTermDoseResponse(**QUICK).fit(history, table, **COLUMNS | columns)
        lower, upper = model.effect_interval(history[:200], **ends)
        return model.ate_inference(**ends), (lower + upper) / 2, upper - lower, model.fitted.metrics["rows"]

    (whole, units, widths, rows), of_few = fit(), fit(trial[::8])[2]
    monkeypatch.setattr(dealing, "EXPERIMENT_ROWS", (3000, 3000))
    monkeypatch.setattr("learn_jax.data.formats.typed.read_parquet", lambda *_: pytest.fail("it was read whole"))
    streamed, own_units, own_widths, own_rows = fit()
    assert streamed.estimate == pytest.approx(whole.estimate, abs=0.3 * whole.stderr)
    assert streamed.stderr == pytest.approx(whole.stderr, rel=0.15)
    assert np.mean(np.abs(own_units - units) / widths) < 0.15 and own_widths.mean() < 0.8 * of_few.mean()
    assert own_rows["experimental"]["rows_used"] == rows["experimental"]["rows_used"]


def test_what_is_counted_in_one_part_of_a_large_experiment_says_so(monkeypatch):
    monkeypatch.setattr(dealing, "EXPERIMENT_ROWS", (1000, 1000))
    history, trial = people(1000, 0), TRIAL
    slipped = trial.assign(q2=trial["q2"].mask(trial.index < 4, 99999))
    aged = history.assign(age=history["age"].mask(history.index < 1, 52000))
    warned = LongTermDoseResponse(**QUICK).fit(aged, slipped, **COLUMNS).fitted.metrics["warnings"]
    assert ["may hold more" in each for each in warned if "52000" in each] == [False]
    assert (named := [each for each in warned if "99999" in each]) and all("may hold more" in n for n in named)
    history, trial = (t.assign(hours=np.where(t.index % 2, "a", "b")) for t in (history, trial))
    trial.loc[:15, "hours"] = "rare"
    with pytest.raises(InputError, match=r"'rare' has only \d rows in the [\d,]+ that were drawn"):
        LongTermDoseResponse(**QUICK).fit(history, trial, **COLUMNS)


def test_an_experiment_whose_outcomes_have_come_is_held_whole(monkeypatch):
    trial = TRIAL.assign(income=(TRIAL["q1"] + TRIAL["q2"]).mask(TRIAL.index % 2 == 0))
    whole = effect(people(1000, 0), trial)[:2]
    monkeypatch.setattr(dealing, "EXPERIMENT_ROWS", (1000, 1000))
    assert effect(people(1000, 0), trial)[:2] == whole


def test_the_average_is_over_all_of_the_historys_units(monkeypatch):
    """Units' effects differ by far more than the noise, and half of the largest lack their outcome."""

    def table(rows, seed):
        rng = np.random.default_rng(seed)
        x, dose = rng.normal(size=rows), rng.uniform(size=rows)
        step = dose * (x + x**2) + rng.normal(0, 0.05, rows)
        return pd.DataFrame({"x": x, "dose": dose, "s": step, "y": step + rng.normal(0, 0.05, rows)})

    history, trial = table(60_000, 0), table(6000, 1).drop(columns="y")
    history["y"] = history["y"].mask((history["x"] > 1) & (history.index % 2 == 0))
    monkeypatch.setattr(dealing, "HISTORY_ROWS", (15_000, 15_000))
    columns = {"dose": "dose", "outcome": "y", "short_term": ["s"], "covariates": ["x"]}
    found = LongTermDoseResponse(**QUICK).fit(history, trial, **columns).ate_inference(T0=0.1, T1=0.9)
    effects = 0.8 * (history["x"] + history["x"] ** 2)
    # A plain mean of 10,000 rows has an error of 0.014.
    assert found.estimate == pytest.approx(effects.mean(), abs=0.006)
    assert effects.sem() < found.stderr < 1.5 * effects.sem()


def test_an_epoch_draws_from_every_shard_and_leaves_a_part_of_each_out():
    def sample(start, size):
        own = np.arange(start, start + size, dtype=np.float32)
        return Sample(own[:, None], own, own[:, None, None], own[:, None, None] > 0, own)

    first, rest = sample(0, 256), Shards(lambda number: sample(256 + 128 * number, 128), 5, 640)
    run = Run((0, 0), (0.0,) * 6, first, first, np.flatnonzero(np.arange(256) % 4), np.arange(8), first, None, rest)
    drawn = [
        each[1].observational.dose[:count] for each, count in stretches(run, Schedule(672, 2, 2, 0, 1, 1, False), 0)
    ]
    assert sorted(np.concatenate(drawn).ravel()) == [row for row in range(896) if row % 4]


def test_a_fault_in_any_shard_is_named_by_its_row_before_training(small, tmp_path, monkeypatch):
    small()
    history, row = (
        people(12_000, 0),
        int(np.flatnonzero(dealing.shard_of(np.arange(12_000), 12_000, 2000, 4) == 3)[-1]),
    )
    history.assign(age=history["age"].mask(history.index == row, 52_000)).to_parquet(path := tmp_path / "h.parquet")
    assert f"52000 in data row {row + 1}," in effect(path)[2].fitted.metrics["warnings"][0]
    monkeypatch.setattr("learn_jax.estimator.fit_tasks", lambda *_: pytest.fail("training began"))
    history.assign(q2=history["q2"].mask(history.index == row, np.inf)).to_parquet(path)
    with pytest.raises(InputError, match=f"'q2' .* infinite .* data row {row + 1}"):
        effect(path)
    monkeypatch.setattr(dealing, "MOST_STREAMED_ROWS", 11_999)
    with pytest.raises(InputError, match="12,000 rows, which is past the limit of 11,999"):
        effect(path)
