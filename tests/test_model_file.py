"""Models that are saved and opened again, in this format and in all earlier ones."""

import dataclasses
import json
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from conftest import (
    COLUMNS,
    NO_NETWORK,
    ROOT,
    finish,
    people,
    start_python,
)

from benchmarks.answers import answers, study
from learn_jax import InputError, LongTermDoseResponse, load, storage, tuning
from learn_jax.schema import SCHEMA

UNITS, DOSES, FIXTURES = people(50, 2), [10, 30, 50], ROOT / "tests" / "fixtures"


def test_a_model_loaded_in_a_new_process_is_the_same(model, tmp_path):
    model.save(tmp_path / "m.safetensors", rows=True)
    UNITS.to_parquet(tmp_path / "u.parquet")
    code = "import learn_jax, numpy; m = learn_jax.load('m.safetensors'); a = 'u.parquet', [10, 30, 50]; "
    finish(start_python("-c", code + "numpy.save('p', [m.predict(*a), *m.predict_interval(*a)])", cwd=tmp_path))
    expected = [model.predict(UNITS, DOSES), *model.predict_interval(UNITS, DOSES)]
    np.testing.assert_allclose(np.load(tmp_path / "p.npy"), expected, rtol=1e-12)
    loaded = load(tmp_path / "m.safetensors")
    assert loaded.summary() == model.summary() and loaded.settings == model.settings


def test_pickle_and_joblib(model, tmp_path):
    joblib.dump(model, tmp_path / "m.joblib")
    for twin in (pickle.loads(pickle.dumps(model)), joblib.load(tmp_path / "m.joblib")):
        pd.testing.assert_frame_equal(twin.average_curve(), model.average_curve())


@pytest.mark.parametrize("version", [*range(1, 5), "2_ungrounded", "2_drnet", "2_scigan", "3_rows", "4_study"])
def test_files_of_every_version_open_whole_and_save_again(version, tmp_path):
    stored = load(FIXTURES / f"version_{version}.safetensors")
    expected = pd.read_csv(FIXTURES / f"version_{version}.csv")
    stored.save(tmp_path / "again", rows=True)
    for each in (stored, load(tmp_path / "again")):
        got = np.column_stack([each.predict(expected, 20), *each.predict_interval(expected, 20)])
        np.testing.assert_allclose(got, expected[["estimate", "lower", "upper"]], rtol=1e-5)
    assert "Average curve" in stored.report(tmp_path / "r.html").read_text("utf-8")


def test_a_file_of_version_3_keeps_its_averages_and_answers_the_rest(tmp_path):
    """The numbers are those that commit b1adde4 gives."""
    load(FIXTURES / "version_3.safetensors").save(tmp_path / "again", rows=True)
    old, units = load(tmp_path / "again"), pd.read_csv(FIXTURES / "version_3.csv")
    assert old.ate_interval(T0=10, T1=40) == pytest.approx((0.9028237, 4.1612783))
    assert old.ate_interval(units, T0=10, T1=40) == pytest.approx((1.6333266, 8.2492251))
    band = old.average_curve([10, 25, 40], simultaneous=True)
    assert band["upper"].tolist() == pytest.approx([1.2969065, 1.7080813, 6.6088003])
    load(FIXTURES / "version_3_rows.safetensors").save(tmp_path / "rows", rows=True)
    old = load(tmp_path / "rows")
    groups, bounds = old.group_effects(None, "city", T0=10, T1=40), old.sensitivity(10, 40).bounds
    assert groups["estimate"].tolist() == pytest.approx([14.4, 15.4, 31.6], abs=1.5)
    assert bounds[0] < old.ate(T0=10, T1=40) < bounds[1] and "Zürich" in str(old.dose_rule(cost=0.75))


def test_a_model_without_rows_predicts_the_same_and_refuses_the_rest_by_name(model, tmp_path):
    model.save(tmp_path / "bare", rows=False)
    load(tmp_path / "bare").save(tmp_path / "again")
    bare, ends = load(tmp_path / "again"), {"T0": 10, "T1": 40}
    np.testing.assert_array_equal(bare.predict_band(UNITS, DOSES), model.predict_band(UNITS, DOSES))
    np.testing.assert_array_equal(bare.effect_interval(UNITS, **ends), model.effect_interval(UNITS, **ends))
    assert str(bare.summary()) == str(model.summary())
    for name in ("group_effects", "allocate", "dose_rule", "sensitivity", "targeting_curve"):
        with pytest.raises(InputError, match=f"^{name} needs rows .* rows=True"):
            getattr(bare, name)()
    with pytest.raises(InputError, match="units=None needs rows"):
        bare.predict(None, DOSES)
    with pytest.raises(InputError, match="given units needs rows"):
        bare.ate(UNITS, **ends)


def test_a_model_without_rows_holds_none_and_does_not_grow(tmp_path):
    sizes = []
    for rows in (1009, 10_007):
        history, trial = (
            t.assign(age=t["age"] + t.index * 1e-5, w=1 + t.index % 3, family=t.index // 2)
            for t in (people(rows, 0), people(rows // 3, 1, True))
        )
        model = LongTermDoseResponse(**NO_NETWORK)
        model.fit(history, trial, **COLUMNS, sample_weight="w", cluster="family")
        ages, held = model.fitted.population.x[:, 0], []
        for keep in (True, False):
            model.save(tmp_path / "m", rows=keep)
            arrays = safetensors.numpy.load_file(tmp_path / "m").values()
            held.append(np.isin(ages, np.hstack([each.ravel() for each in arrays]).astype(np.float32)).sum())
        # The two outer quantiles may be someone's age.
        assert held[0] == len(ages) and held[1] <= 2
        assert not any({len(ages), len(trial)} & {*each.shape} for each in arrays)
        sizes.append((tmp_path / "m").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]


def test_damaged_foreign_and_newer_files_are_refused(model, tmp_path, monkeypatch):
    path = tmp_path / "m.safetensors"
    model.save(path)
    whole = path.read_bytes()
    flipped, edited = whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:], whole.replace(b"hours", b"hourz")
    for content in (
        b"",
        whole[:-100],
        flipped,
        edited,
        pickle.dumps({}),
        safetensors.numpy.save({"a": np.ones(1)}),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged, or is not a learn_jax model"):
            load(path)
    with monkeypatch.context() as future:
        future.setattr(storage, "FORMAT_VERSION", 99)
        model.save(path)
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        load(path)


def test_a_failed_save_leaves_the_earlier_file(model, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m").write_text("earlier", "utf-8")
    monkeypatch.setattr(storage.os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        model.save(tmp_path / "m")
    assert [path.read_text("utf-8") for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
@pytest.mark.parametrize(
    "version, case", [(4, "offers in strata"), (4, "log"), (5, "offers in strata"), (5, "default")]
)
def test_a_stored_model_keeps_every_answer_whatever_the_tuning(version, case, tmp_path, monkeypatch):
    """Each file was written, and answered, by the code of its version."""
    path = FIXTURES / f"version_{version}_{case.replace(' ', '_')}"
    expected, own = json.loads(path.with_suffix(".json").read_text("utf-8")), study(case)
    for name in [name for name in vars(tuning) if name.isupper()]:
        monkeypatch.setattr(tuning, name, 2 * getattr(tuning, name))
    load(path.with_suffix(".safetensors")).save(tmp_path / "again", rows=True)
    found = answers(load(tmp_path / "again"), own, (InputError,))
    for call, values in expected.items():
        np.testing.assert_allclose(found[call], values, atol=1e-4 * np.ptp(expected["ate"]), err_msg=call)


def test_the_schema_is_the_one_that_files_were_written_with():
    listed = json.loads((FIXTURES / "schema.json").read_text("utf-8"))
    assert {kind: " ".join(keys) for kind, (_, keys) in SCHEMA.items()} == listed
    for record, keys in SCHEMA.values():
        assert len(keys) == len(dataclasses.fields(record) if dataclasses.is_dataclass(record) else record._fields)
