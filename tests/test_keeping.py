"""What a run writes: nobody's data leaks, and no result is lost."""

import errno
import os
import re
import signal
import stat
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors
from conftest import COLUMNS, FLAGS, NO_NETWORK, people, start_python

from learn_jax import InputError, LongTermDoseResponse, load, train
from learn_jax.cli import folder
from learn_jax.training.checkpoints import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")


def test_a_default_file_and_a_report_hold_no_cell_of_either_table(tmp_path):
    rng, tables = np.random.default_rng(0), []
    for table in (people(900, 0), people(300, 1, experiment=True)):
        numbers = table.select_dtypes("number")
        table = table.assign(
            **numbers + rng.random(numbers.shape), shop=rng.integers(60, size=len(table)).astype(str)
        )
        table.loc[5, ["age", "shop"]], table.loc[6, "q1"] = (52000.321, f"only {len(table)}"), 98765.4321
        tables.append(table)
    tables[0].loc[7, "income"] = 123456.789
    model = LongTermDoseResponse(learners="linear,splines,trees")
    with pytest.warns(Warning, match="52000"):
        model.fit(*tables, **COLUMNS | {"covariates": ["age", "city", "shop"]}, categorical=["shop"])
    cells = np.sort(np.hstack([table.select_dtypes("number").to_numpy().ravel() for table in tables]))

    def quoted(text):
        """The numbers of six digits or more that are a cell, as far as they go."""
        found = {
            n for n in re.findall(r"\d+\.?\d*", text.replace(",", "")) if len(n.replace(".", "").strip("0")) > 5
        }
        return [n for n in found if np.abs(cells - float(n)).min() < 0.6 * 10.0 ** -len(n.partition(".")[2])]

    model.save(tmp_path / "model")
    with safetensors.safe_open(tmp_path / "model", "numpy") as file:
        header, arrays = file.metadata()["header"], [file.get_tensor(name) for name in file.keys()]  # noqa: SIM118
    page = re.sub(r'src="[^"]*"', "", model.report(tmp_path / "report.html").read_text("utf-8"))
    assert quoted("A slip of 52000.3") and not quoted(header) and not quoted(page)
    assert not np.isin(
        cells.astype(np.float32), np.hstack([each.ravel() for each in arrays]).astype(np.float32)
    ).any()
    loaded, alone = load(tmp_path / "model"), tables[0][5:6].assign(age=30)
    shops = loaded.fitted.curves.encoder.covariates[-1]
    assert "only 900" not in header + page and shops.doses[(place := shops.codes(alone["shop"])[0][0])] == 0
    assert place >= 0 and (loaded.predict(alone, [20]) == model.predict(alone, [20])).all()


def test_the_log_link_does_not_give_the_largest_outcome_away(tables):
    history = tables[0].assign(income=tables[0]["income"].abs().mask(tables[0].index == 0, 987.6543))
    model = LongTermDoseResponse(link="log", **NO_NETWORK).fit(history, tables[1], **COLUMNS)
    assert model.average_curve([1e6])["upper"][0] == pytest.approx(990)


def test_a_default_file_gives_the_populations_averages_and_the_report(model, tmp_path):
    model.save(tmp_path / "model")
    bare = load(tmp_path / "model")
    for call in ("average_curve", "average_slope"):
        pd.testing.assert_frame_equal(getattr(bare, call)(), getattr(model, call)(), rtol=0.01)
    for ends in ({"T0": 10.3, "T1": 47}, {"T0": -30, "T1": 200}, {"T0": 10, "T1": 47, "relative": True}):
        ours, theirs = (each.ate_inference(**ends) for each in (bare, model))
        assert [ours.estimate, *ours.interval()] == pytest.approx([theirs.estimate, *theirs.interval()], rel=0.01)
    page = bare.report(tmp_path / "report.html").read_text("utf-8")
    assert "What the answer rests on" in page and "saved without rows" in page


def test_saving_over_a_private_file_keeps_it_private(tables, tmp_path):
    (path := tmp_path / "model").touch(0o600)
    LongTermDoseResponse(**NO_NETWORK).fit(*tables, **COLUMNS).save(path, rows=True)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 and path.stat().st_size > 0


@pytest.fixture
def earlier(tmp_path):
    for name in folder.RESULTS:
        (tmp_path / name).write_text("earlier")
    (tmp_path / "report.html").chmod(0o600)
    return tmp_path


def write_results(out, overwrite):
    with folder.held(out, "a config", overwrite), folder.replacing_results(out, "a config") as new:
        for name in folder.RESULTS[:-3] + folder.RESULTS[-2:]:
            folder.write_atomically(new / name, "new")


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    "fault", [Killed(), OSError(errno.ENOSPC, "No space left on device")], ids=["kill", "disk"]
)
@pytest.mark.parametrize("stage", range(15))
def test_a_fault_at_any_stage_of_writing_loses_nothing(earlier, monkeypatch, stage, fault):
    calls, replace = iter(range(100)), os.replace

    def failing(*paths):
        if next(calls) == stage:
            raise fault
        replace(*paths)

    with monkeypatch.context() as patch, pytest.raises((Killed, InputError)):
        patch.setattr(os, "replace", failing)
        write_results(earlier, True)
    found = [(earlier / name).read_text() for name in folder.RESULTS]
    # No earlier result goes until all the new ones are written. From then on, the same command finishes the run.
    assert found.count("new") == max(stage - 8, 0)
    write_results(earlier, stage < 8)
    assert {path.name: path.read_text() for path in earlier.iterdir()} == dict.fromkeys(
        {*folder.RESULTS} - {"curves.png"}, "new"
    )
    assert stat.S_IMODE((earlier / "report.html").stat().st_mode) == 0o600


def test_two_runs_at_once_do_not_share_a_folder(tables, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("history.csv", "trial.csv"), tables, strict=True):
        table.to_csv(name, index=False)
    command = ["--observational", "history.csv", "--experimental", "trial.csv", *FLAGS, "--set", "learners=linear"]
    with folder.held(None, "another run", False) as first:
        assert train.main([*command, "--out", str(first), "--overwrite"]) == 2
        assert "Another run is writing" in capsys.readouterr().err and train.main(command) == 0
    assert [*Path("runs").iterdir()] == [Path("runs/2")] and not load("runs/2/model.safetensors").fitted.has_rows


def test_a_cut_checkpoint_is_passed_over(tmp_path):
    checkpoint, like = Checkpoint(tmp_path, "a loop", np.ones(3)), (np.zeros(2), np.zeros(1))
    checkpoint.save(np.ones(2), np.ones(1))
    assert checkpoint.restore(like)[0].sum() == 2
    checkpoint.path.write_bytes(checkpoint.path.read_bytes()[:-5])
    assert checkpoint.restore(like) is like


def test_a_command_that_is_stopped_leaves_no_partial_file(tmp_path):
    code = "import time; from learn_jax import storage; from learn_jax.cli import shell\n"
    code += (
        "def write():\n  with storage.replacing('out') as file: file.write(b'part'); file.flush(); time.sleep(60)\n"
    )
    process = start_python("-c", code + "raise SystemExit(shell.run(write))", cwd=tmp_path)
    while process.poll() is None and not any(path.stat().st_size for path in tmp_path.iterdir()):
        time.sleep(0.05)
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 130 and [*tmp_path.iterdir()] == []
