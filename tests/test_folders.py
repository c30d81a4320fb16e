"""Parquet folders, Delta tables and Arrow streams."""

import datetime
import sys

import deltalake
import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import COLUMNS

from learn_jax import InputError, LongTermDoseResponse, read_table


def test_a_delta_table_is_read_by_its_log(tmp_path, monkeypatch):
    for pay in ([1, 2], [4, 8, 12]):
        deltalake.write_deltalake(tmp_path, pa.table({"pay": pay}), mode="overwrite")
    assert len([*tmp_path.glob("*.parquet")]) == 2 and read_table(tmp_path)["pay"].tolist() == [4, 8, 12]
    with pytest.raises(InputError, match="part of a Delta table"):
        read_table(next(tmp_path.glob("*.parquet")))
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"Delta table.*learn-jax\[delta\]"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    "first, second, expected",
    [
        (pa.table({"v": pa.array(["a", "b"]).dictionary_encode()}), pa.table({"v": ["c"]}), ["a", "b", "c"]),
        (pa.table({"v": pa.array(["a"], pa.string_view())}), pa.table({"v": ["b"]}), ["a", "b"]),
        (pa.table({"v": [1], "note": [7]}), pa.table({"v": [2], "note": ["seven"]}), [1, 2]),
        (pa.table(pd.DataFrame({"v": pd.array([1, None], "Int64")})), pa.table({"v": [1.5]}), [1, -1, 1.5]),
    ],
    ids=["dictionary", "string_view", "a clash elsewhere", "nullable"],
)
def test_files_that_differ_in_a_type_are_one_table(first, second, expected, tmp_path):
    for number, table in enumerate((first, second)):
        pq.write_table(table, tmp_path / f"{number}.parquet")
    assert read_table(tmp_path, columns=["v"])["v"].astype(object).fillna(-1).tolist() == expected


@pytest.mark.parametrize(
    "stored",
    [pa.array(["x"]).dictionary_encode(), pa.array([datetime.datetime(2024, 1, 1)]), pa.array([0.5], pa.float32())],
    ids=["dictionary", "time", "float"],
)
def test_a_partition_column_may_be_stored_too(stored, tmp_path):
    (tmp_path / "part=its own spelling").mkdir()
    pq.write_table(pa.table({"part": stored, "v": [1]}), tmp_path / "part=its own spelling" / "0.parquet")
    assert read_table(tmp_path)["part"].tolist() == stored.to_pylist()


def test_any_arrow_stream_is_a_table_and_lightgbm_prints_nothing(tables, tmp_path, capfd):
    history, trial = (pa.table(table) for table in tables)
    trial = trial.set_column(1, "city", trial["city"].cast(pa.string_view()))
    pq.write_table(trial, tmp_path / "trial.parquet")
    models = [
        LongTermDoseResponse(learners="trees").fit(*each, **COLUMNS)
        for each in (tables, (duckdb.from_arrow(history), trial.to_reader()), (history, tmp_path / "trial.parquet"))
    ]
    assert len({model.ate(duckdb.from_arrow(history), T0=10, T1=40) for model in models}) == 1
    assert capfd.readouterr() == ("", "")
