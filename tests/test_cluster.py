"""Two Dask workers on loopback, and two processes that split each batch."""

import gc
import os
import threading
import time

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, FLAGS, NO_NETWORK, NO_NETWORK_FLAGS, people, start_python
from distributed import Client, LocalCluster, get_task_stream

from learn_jax import Bridge, InputError, LongTermDoseResponse, fit_many, load, train
from learn_jax.cli import shell
from learn_jax.data import dealing
from learn_jax.datasets import launches
from learn_jax.errors import HostError

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
TRIAL = people(600, 1, experiment=True)
CACHE = "jax_compilation_cache_dir", "jax_compilation_cache_max_size"


@pytest.fixture(scope="module")
def client():
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "memory_limit": None,
        # The workers need not compile again what this process has.
        "env": {name.upper(): str(value) for name, value in jax.config.values.items() if name in CACHE},
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as found:
        yield found


@pytest.fixture
def history(tmp_path, monkeypatch):
    """Sorted files, which make a first sample and three shards."""
    monkeypatch.setattr(dealing, "HISTORY_ROWS", (5000, 1000))
    monkeypatch.setattr(dealing, "EXPERIMENT_ROWS", (300, 300))
    monkeypatch.setattr(dealing, "_BLOCK_ROWS", 1000)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "history").mkdir()
    table = people(8000, 0).sort_values("hours", ignore_index=True)
    for number in range(4):
        table[2000 * number :][:2000].to_parquet(f"history/{number}.parquet")
    return "history"


def test_workers_give_the_same_fit_although_one_is_killed_and_leave_no_rows(client, history, tmp_path):
    def kill_one():
        while not any(tmp_path.glob("learn_jax-*/*")):
            time.sleep(0.01)
        os.kill(min(before.values()), 9)

    settings, before = {"learners": "linear,trees,sequence", "most_steps": 40}, client.run(os.getpid)
    expected = LongTermDoseResponse(**settings).fit(history, TRIAL, **COLUMNS)
    threading.Thread(target=kill_one, daemon=True).start()
    found = LongTermDoseResponse(**settings).fit(history, TRIAL, **COLUMNS, scheduler=client)
    pd.testing.assert_frame_equal(found.average_curve(), expected.average_curve(), atol=1e-3)
    assert (
        found.fitted.metrics["rows"] == expected.fitted.metrics["rows"]
        and found.fitted.metrics["training"]["joint_steps"] > 0
    )
    client.wait_for_workers(2)
    gc.collect()
    assert client.run(os.getpid) != before and not any(tmp_path.glob("learn_jax-*"))


def test_seeds_and_tests_are_shared_out(client, tables, tmp_path):
    past, new = launches.app_tests(1, 6), launches.app_tests(2, 4, 40_000)
    new.to_parquet(tmp_path / "tests.parquet", row_group_size=20_000)
    bridge, models = (
        Bridge(**NO_NETWORK).fit(past, **launches.COLUMNS),
        [LongTermDoseResponse(seed=seed, **NO_NETWORK) for seed in (0, 1)],
    )
    for call in (
        lambda **own: bridge.effects(tmp_path / "tests.parquet", **own),
        lambda **own: fit_many(models, [tables], **COLUMNS, **own)[1].average_curve(),
    ):
        with get_task_stream(client) as stream:
            found = call(scheduler=client)
        pd.testing.assert_frame_equal(found, call())
        assert len({task["worker"] for task in stream.data}) == 2


def test_the_command_takes_an_address_and_bad_input_comes_back_from_a_worker(client, history, capsys):
    TRIAL.to_parquet("trial.parquet")
    flags = ["--observational", history, "--experimental", "trial.parquet", *FLAGS, *NO_NETWORK_FLAGS]
    flags += ["--scheduler", client.scheduler.address]
    assert train.main(flags) == 0 and load("runs/1/model.safetensors").fitted.metrics["population_rows"] == 8000
    row = np.flatnonzero(dealing.shard_of(np.arange(2000), 8000, 5000, 3) == 1)[0]
    table = pd.read_parquet("history/0.parquet")
    table.assign(q2=table["q2"].mask(table.index == row, np.inf)).to_parquet("history/0.parquet")
    assert (
        train.main(flags) == 2
        and f"infinite or enormous value, inf, in data row {row + 1}." in capsys.readouterr().err
    )


def test_a_scheduler_that_cannot_work_is_refused(tables):
    with pytest.raises(InputError, match="Cannot reach the scheduler 7"):
        LongTermDoseResponse().fit(*tables, **COLUMNS, scheduler=7)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty,
        pytest.raises(HostError, match="no workers"),
    ):
        LongTermDoseResponse().fit(*tables, **COLUMNS, scheduler=empty)


SHARING = """
import sys, time, numpy as np
from learn_jax import InputError
from learn_jax.cli import shell
from learn_jax.training import devices

def command():
    shell.join_processes(sys.argv[1], 2, int(sys.argv[2]))
    print(devices.of_first_process({"kept": np.arange(300.0)} if sys.argv[2] == "0" else {})["kept"].sum())
    try:
        devices.check_alike("the same")
        devices.check_alike(sys.argv[2])
    except InputError as error:
        print(error, flush=True)
    if sys.argv[2] == "0":
        raise RuntimeError("A fault of its own.")
    time.sleep(60)

sys.exit(shell.run_among_processes(command))
"""


def test_processes_share_a_checkpoint_must_agree_and_explain_the_loss_of_the_first(free_address):
    started = [start_python("-c", SHARING, free_address, k) for k in range(2)]
    (first, fault), (second, lost) = (process.communicate(timeout=50) for process in started)
    assert all("44850.0\nThe processes differ" in each for each in (first, second))
    assert (
        [process.returncode for process in started] == [1, 2]
        and "A fault of its own" in fault
        and shell.LOST in lost
    )
