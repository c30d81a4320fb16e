"""Two processes on loopback."""

import shutil
import socket
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from conftest import COLUMNS, FLAGS, finish, people, start_python

from learn_jax import LongTermDoseResponse, hosts, load, train
from learn_jax.data import dealing
from learn_jax.errors import HostError
from learn_jax.warnings import Note

COMMAND = """
import sys
from learn_jax import train
from learn_jax.data import dealing
dealing.FIRST_ROWS, dealing.SHARD_ROWS = 5000, 1000
sys.exit(train.main(sys.argv[1:]))
"""
SHARING = """
import sys
from learn_jax import InputError, hosts
from learn_jax.cli import shell

def third(number):
    if number == 3:
        raise InputError("Row 3 is wrong.")

def command():
    shell.join_processes(sys.argv[1], 2, int(sys.argv[2]))
    with hosts.together():
        print(hosts.shared(lambda size: hosts.from_each(lambda: bytes(size))[0], [5, 5_000_000, 0]) == [
            bytes(size) for size in (5, 5_000_000, 0)
        ])
        try:
            hosts.shared(third, range(4))
        except InputError as error:
            print(error, flush=True)
        if sys.argv[2] == "0":
            raise RuntimeError("A fault of its own.")
        __import__("time").sleep(60)

sys.exit(shell.run_among_processes(command))
"""


def test_values_travel_unchanged_and_objects_do_not():
    value = [(1, 2.5, None), {"text": Note("Look.")}, pa.table({"city": ["Zürich", None]}), np.float32(3)]
    assert hosts.unpack(hosts.pack(value)) == value
    table = np.asfortranarray(np.arange(6, dtype=np.int16).reshape(2, 3))
    np.testing.assert_array_equal(hosts.unpack(hosts.pack(table)), table, strict=True)
    with pytest.raises(ValueError, match="pickle"):
        hosts.pack(print)


def test_bad_input_reaches_all_and_the_loss_of_the_first_is_explained(free_address):
    started = [start_python("-c", SHARING, free_address, k) for k in range(2)]
    (first, fault), (second, lost) = (process.communicate(timeout=50) for process in started)
    assert all(each.endswith("True\nRow 3 is wrong.\n") for each in (first, second))
    assert [process.returncode for process in started] == [1, 2]
    assert "A fault of its own" in fault and hosts.LOST in lost


def test_hosts_with_different_tasks_are_refused(tables, monkeypatch):
    monkeypatch.setattr(
        "learn_jax.fitting.from_each", lambda task: [task(), task().replace("'partial'", "'other'")]
    )
    with pytest.raises(HostError, match="same command"):
        LongTermDoseResponse().fit(*tables, **COLUMNS)


def spoil(path):
    """Zeros in place of a Parquet file's rows. Its footer stays."""
    content = path.read_bytes()
    start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    path.write_bytes(content[:4] + bytes(start - 4) + content[start:])


def test_each_reads_its_half_and_after_a_kill_they_reach_the_answer_of_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    history = people(8000, 0).sort_values("hours", ignore_index=True)
    (tmp_path / "whole").mkdir()
    for number in range(4):
        history[2000 * number :][:2000].to_parquet(f"whole/{number}.parquet")
    people(600, 1, experiment=True).to_parquet("trial.parquet")
    for process in range(2):
        shutil.copytree("whole", f"history{process}")
        for number in (2, 3) if process == 0 else (0, 1):
            spoil(tmp_path / f"history{process}" / f"{number}.parquet")
    flags = "--experimental", "trial.parquet", *FLAGS, "--set", "steps=200"
    monkeypatch.setattr(dealing, "FIRST_ROWS", 5000)
    monkeypatch.setattr(dealing, "SHARD_ROWS", 1000)
    monkeypatch.setattr("learn_jax.report.page.render", lambda *_: "Only that of two processes is read.")
    assert train.main([*flags, "--observational", "whole", "--out", "one"]) == 0

    def start():
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--bind", "127.0.0.1"
        own = (("--process", k, "--observational", f"history{k}", "--out", f"run{k}") for k in range(2))
        return [
            start_python("-c", COMMAND, *flags, *address, "--processes", 2, *each, cwd=tmp_path) for each in own
        ]

    first, second = start()
    while first.poll() is None and not (saved := list(tmp_path.glob("run0/*/*.checkpoint"))):
        time.sleep(0.02)
    second.terminate()
    second.communicate()
    assert hosts.LOST in first.communicate(timeout=60)[1] and first.returncode == 2 and saved[0].exists()
    assert ["Results are in" in finish(process) for process in start()] == [True, False]
    assert not (tmp_path / "run1").exists() and "8,000" in (tmp_path / "run0" / "report.html").read_text("utf-8")
    one, two = (pd.read_csv(f"{name}/curve.csv") for name in ("one", "run0"))
    assert ((one - two).abs().max(axis=1) / (one["upper"] - one["lower"]) * 3.92).max() < 0.01
    assert load("run0/model.safetensors").summary()["rows"]["observational"]["rows_used"] == 8000
