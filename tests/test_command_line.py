import json
import os
import time
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import FLAGS, NO_NETWORK_FLAGS, OWN_METHODS, ROOT, finish, people, shared_file, start_python

from learn_jax import __version__, fit_many, load, predict, train
from learn_jax.cli import job, shell
from learn_jax.cli import main as command
from learn_jax.cli.config import assemble
from learn_jax.datasets import STAR_COLUMNS, TRIALS
from learn_jax.datasets.drivers import true_weeks
from learn_jax.errors import DataWarning
from learn_jax.methods import settings_for

RESULTS = {"model.safetensors", "curve.csv", "metrics.json", "config.toml", "report.html"}


@pytest.fixture
def files(tables, tmp_path, monkeypatch):
    """The flags of a small run. Its report would take longer than its fit, and other tests read whole ones."""
    monkeypatch.setattr("learn_jax.report.page.render", lambda *_: "A report.")
    monkeypatch.chdir(tmp_path)
    tables[0].to_csv("o.csv", index=False)
    tables[1].to_excel("e.xlsx", index=False)
    return ["--observational", "o.csv", "--experimental", "e.xlsx", *FLAGS, *NO_NETWORK_FLAGS]


def names(folder):
    return {path.name for path in folder.iterdir()}


def assert_curve_of(model, path, tolerance=1e-9):
    pd.testing.assert_frame_equal(pd.read_csv(path), model.average_curve(), rtol=tolerance)


def test_a_run_leaves_its_files_repeats_from_its_config_and_overwrites_nothing(
    files, quick_model, tmp_path, capsys
):
    model = quick_model
    assert train.main(files) == 0
    run = tmp_path / "runs" / "1"
    printed, (start, end) = " ".join(capsys.readouterr().out.split()), model.fitted.compared_doses
    assert names(run) == RESULTS and "Hidden confounding" in printed
    assert f"from {start:g} to {end:g} raises income by {model.ate(T0=start, T1=end):.1f} on average." in printed
    assert_curve_of(model, run / "curve.csv")
    assert json.loads((run / "metrics.json").read_text("utf-8")) == load(run / "model.safetensors").summary()

    (run / "curve.csv").write_text("mine", "utf-8")
    assert train.main([*files, "--out", str(run)]) == 2 and "--overwrite" in capsys.readouterr().err
    assert train.main(["--config", str(run / "config.toml")]) == 0
    assert_curve_of(model, tmp_path / "runs" / "2" / "curve.csv")
    assert (run / "curve.csv").read_text("utf-8") == "mine"
    assert train.main([*files, "--out", str(run), "--overwrite"]) == 0
    assert_curve_of(model, run / "curve.csv")


def test_results_that_appear_during_a_run_are_kept(files, tmp_path, monkeypatch):
    def with_a_rival(*arguments, **options):
        fit_many(*arguments, **options)
        (tmp_path / "run" / "curve.csv").write_text("the rival's", "utf-8")

    monkeypatch.setattr("learn_jax.cli.job.fit_many", with_a_rival)
    assert train.main([*files, "--out", "run"]) == 0
    assert names(tmp_path / "run") == {"curve.csv"} and names(tmp_path / "runs" / "1") == RESULTS


def test_a_killed_run_resumes_to_the_same_result(files, model, tmp_path):
    files = [*files[: files.index("--set")], "--set", "steps=200"]
    process = start_python("-m", "learn_jax.train", *files, "--out", "run", cwd=tmp_path)
    while process.poll() is None and not list(tmp_path.glob("run/*/*.checkpoint")):
        time.sleep(0.02)
    process.kill()
    process.communicate()
    assert names(tmp_path / "run") == {".unfinished"}
    assert train.main([*files, "--out", "run"]) == 0
    assert names(tmp_path / "run") == RESULTS
    assert_curve_of(model, tmp_path / "run" / "curve.csv")


CHILD = f"""
import sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import conftest, learn_jax.report.page, learn_jax.train
learn_jax.report.page.render = lambda *_: "A report."
sys.exit(learn_jax.train.main(sys.argv[1:]))
"""


def test_of_two_processes_only_the_first_writes(files, tmp_path, free_address):
    assert train.main([*files, "--out", "alone"]) == 0
    shared = "-c", CHILD, *files, "--coordinator", free_address, "--processes", 2, "--bind", "127.0.0.1"
    started = [start_python(*shared, "--process", k, "--out", f"run{k}", cwd=tmp_path) for k in range(2)]
    assert ["Results are in" in finish(process) for process in started] == [True, False]
    assert names(tmp_path / "run0") == RESULTS and not (tmp_path / "run1").exists()
    assert_curve_of(load("alone/model.safetensors"), tmp_path / "run0" / "curve.csv", 1e-4)


def test_the_example_is_written_twice_and_replaces_nothing(tmp_path, capsys):
    assert [command.main(["example", str(tmp_path)]) for _ in range(2)] == [0, 0]
    history, config = (
        pd.read_csv(tmp_path / "history.csv"),
        assemble(train.parser().parse_args(["--config", str(tmp_path / "config.toml")])),
    )
    assert config.data["experimental"] == str(tmp_path / "trial.csv")
    assert (
        history["bonus"].corr(history["weeks_worked"]) < -0.2
        and (true_weeks(history, 50) > true_weeks(history, 0)).mean() > 0.9
    )
    (tmp_path / "trial.csv").write_text("mine", "utf-8")
    assert command.main(["example", str(tmp_path)]) == 2 and "trial.csv already exists" in capsys.readouterr().err
    assert (tmp_path / "trial.csv").read_text("utf-8") == "mine"


@pytest.mark.parametrize(
    ("arguments", "words"), [(["--version"], f"learn-jax {__version__}"), (["plan", "-h"], "usage: learn-jax plan")]
)
def test_the_command_knows_its_name(arguments, words, capsys):
    with pytest.raises(SystemExit, match="0"):
        command.main(arguments)
    assert capsys.readouterr().out.startswith(words)


def test_a_warning_is_printed_once(capsys):
    def command():
        for _ in range(2):
            with warnings.catch_warnings():
                warnings.warn("Look.", DataWarning, stacklevel=1)

    assert shell.run(command) == 0 and capsys.readouterr().err == "Warning: Look.\n"


def test_seeds_on_simulated_data(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("learn_jax.report.page.render", lambda *_: "A report.")
    sizes = ["observational_rows=400", "experimental_rows=100", "test_rows=50"]
    flags = *NO_NETWORK_FLAGS, "--seed", "3", "--seeds", "2", "--out", str(tmp_path)
    assert train.main(["--option", *sizes, *flags]) == 0
    assert names(tmp_path) == {"seed-3", "seed-4", "config.toml", "metrics.json"}
    assert names(tmp_path / "seed-4") == RESULTS | {"curves.png"}
    errors = json.loads((tmp_path / "metrics.json").read_text("utf-8"))["conditional_mise"]
    assert errors[0] != errors[1] and f"conditional MISE: {np.mean(errors):.4g} ±" in capsys.readouterr().out
    assert tomllib.loads((tmp_path / "seed-4" / "config.toml").read_text("utf-8"))["seed"] == 4


def test_star_through_the_fast_path(tmp_path, quick_compiler):
    flags = [f"--{name}={shared_file(f'star/{name}.csv')}" for name in ("observational", "experimental")]
    for role, columns in STAR_COLUMNS.items():
        flags += [f"--{role.replace('_', '-')}", *np.atleast_1d(columns)]
    flags += "--method", "learn", *NO_NETWORK_FLAGS, "steps=40", "hidden=16", "recurrent=false"
    assert train.main([*flags, "--out", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "metrics.json").read_text("utf-8"))["training"]["fast_path_share"] == 1
    assert pd.read_csv(tmp_path / "curve.csv")["estimate"].between(550, 700).all()


def test_rand_with_its_families_through_the_transport_weights(tmp_path):
    trial, table = TRIALS["RAND"], pd.read_csv(shared_file("trials/rand_hie.csv"))
    flags = ["--cluster", "family", "--out", str(tmp_path / "run")]
    for name, part in zip(("observational", "experimental"), trial.split(table, 100), strict=True):
        part.to_csv(tmp_path / f"{name}.csv", index=False)
        flags += [f"--{name}", str(tmp_path / f"{name}.csv")]
    for role, columns in trial.columns(table).items():
        flags += [f"--{role.replace('_', '-')}", *np.atleast_1d(columns)]
    assert train.main(flags) == 0 and names(tmp_path / "run") == RESULTS
    model = load(tmp_path / "run" / "model.safetensors")
    lower, upper = model.ate_interval(T0=0, T1=95)
    assert lower < -1.103 < upper < 0 and model.summary()["weights"]["used_in_estimate"]
    assert model.summary()["rows"]["experimental"]["clusters"] == part["family"].nunique()


def test_cluster_weight_and_link_have_flags_and_config_keys(tmp_path):
    (tmp_path / "c.toml").write_text(
        "[data]\ncluster = 'a'\nsample_weight = 'w'\n[settings]\nlink = 'log'", "utf-8"
    )
    flags = ["--config", str(tmp_path / "c.toml"), "--observational=o", "--experimental=e", *FLAGS]
    for extra, expected in (([], "a w log"), (["--cluster=b", "--sample-weight=v", "--link=logit"], "b v logit")):
        config = assemble(train.parser().parse_args(flags + extra))
        assert [config.data["cluster"], config.data["sample_weight"], config.settings["link"]] == expected.split()


def test_a_checkpoint_of_an_earlier_release_is_announced_and_passed_over(files, quick_model, tmp_path, capsys):
    (tmp_path / "run" / ".unfinished").mkdir(parents=True)
    (tmp_path / "run" / ".unfinished" / f"{'0' * 24}.checkpoint").write_bytes(b"of format 2")
    assert train.main([*files, "--out", "run"]) == 0 and "starts again" in capsys.readouterr().err
    assert_curve_of(quick_model, tmp_path / "run" / "curve.csv")


def test_flags_win_over_the_config_file():
    flags = [
        "--config",
        str(ROOT / "configs" / "paper.toml"),
        "--method",
        "ltee",
        "--set",
        "epochs=3",
        "decay=True",
    ]
    config = assemble(train.parser().parse_args([*flags, "--option", "beta_u=3"]))
    settings = settings_for(config.method, config.settings)
    assert (config.method, config.data["beta_u"], settings.epochs, settings.decay) == ("ltee", 3, 3, True)
    assert (settings.pretrain_epochs, settings.learning_rate) == (100, 1e-3)
    own = assemble(
        train.parser().parse_args([*flags, "--observational=o", "--experimental=e", *FLAGS, "--measures=2"])
    )
    assert (
        own.data["short_term"] == [["q1", "q2"]]
        and "generator" not in own.data
        and "dose_range" not in own.settings
    )


def test_no_arguments_mean_the_trial_config():
    plain, stored = (assemble(train.parser().parse_args(a)) for a in ([], [f"--config={ROOT}/configs/trial.toml"]))
    assert plain.method == stored.method == "learn-grounded" and plain.data["generator"] == stored.data["generator"]


@pytest.mark.parametrize(
    "extra, config, message",
    [
        (["--dose", "age"], "", "as the dose and as a covariate"),
        (["--method", "vcnt"], "", "Did you mean 'vcnet'"),
        (["--set", "steps"], "", "NAME=VALUE"),
        (["--covariates", "agee"], "", "Unknown column 'agee'"),
        (["--experimental", "absent.csv"], "", "no file at"),
        (["--out", "o.csv"], "", "is a file"),
        (["--measures", "3"], "", "does not divide"),
        (["--seeds", "0"], "", "seeds must be"),
        (["--coordinator", "127.0.0.1:1"], "", "--processes"),
        ([], "metod = 'learn'", "Unknown config key 'metod'.*Did you mean 'method'"),
        ([], "[data]\ndoes = 'a'", "Did you mean 'dose'"),
        ([], "[settings]\nhiden = 3", "Did you mean 'hidden'"),
        ([], "= broken", "Cannot read the config file"),
    ],
)
def test_bad_input_prints_its_message_alone_and_exits_2(files, extra, config, message, tmp_path, capsys):
    (tmp_path / "c.toml").write_text(config, "utf-8")
    assert train.main([*files, "--config", "c.toml", *extra]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert pd.Series([line]).str.contains(message).all() and not (tmp_path / "runs").exists()


def test_predict_writes_intervals_and_keeps_text_as_text(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("m")
    (tmp_path / "u.csv").write_text("id;City;age\n007;Oslo;30,5\n=A1;Lima;50\n", "utf-8")
    flags = ["--model", "m", "--units", "u.csv", "--doses", "10", "20", "--keep", "id", "--out", "p.csv"]
    assert predict.main(flags) == 0
    written, units = pd.read_csv("p.csv"), {"age": [30.5, 50], "city": ["Oslo", "Lima"]}
    assert written["id"].tolist() == ["007", "007", "'=A1", "'=A1"] and written["dose"].tolist() == [10, 20, 10, 20]
    expected = [model.predict(units, [10, 20]), *model.predict_interval(units, [10, 20])]
    np.testing.assert_allclose(written[["estimate", "lower", "upper"]].T, np.reshape(expected, (3, 4)))
    assert predict.main(flags) == 2 and "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name, read", [("p.csv", pd.read_csv), ("p.parquet", pd.read_parquet), ("p.xlsx", pd.read_excel)]
)
def test_predict_writes_the_named_format_and_keeps_every_unit_as_it_was(model, name, read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("m")
    (tmp_path / "u.csv").write_text(
        "id,note,age,city\n-17,=1+1,30,Oslo\n,,,\n9007199254740993,x,50,Lima\n", "utf-8"
    )
    pd.DataFrame({"id": [1001.0], "note": ["a"], "age": [30], "city": ["Oslo"]}).to_stata("u.dta")
    found = []
    for units in ("u.csv", "u.dta"):
        flags = ["--model", "m", "--units", units, "--doses", "10", "--keep", "id", "note", "--out", name]
        assert predict.main([*flags, "--overwrite"]) == 0
        found.append(read(name) if name == "p.parquet" else read(name, dtype=str).fillna(""))
    assert [*map(str, found[0]["id"]), *map(str, found[1]["id"])] == ["-17", "", "9007199254740993", "1001"]
    assert [*map(int, found[0]["row"])] == [1, 2, 3] and found[0]["note"][0] == "'" * (name == "p.csv") + "=1+1"
    assert predict.main([*flags[:-1], "p.dta"]) == 2


def test_parquet_streams_to_the_result_of_one_pass(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("learn_jax.cli.prediction._BLOCK_PAIRS", 1)
    model.save("m", rows=False)
    units = people(3000, 5).assign(ID=pd.array([None] * 2000 + [2**60 + k for k in range(1000)], "Int64"))
    units.to_parquet("units", partition_cols=["city"], row_group_size=300)
    arguments = ["--model", "m", "--units", "units", "--doses", "10", "40", "--keep", "id", "--out", "out.parquet"]
    assert predict.main(arguments) == 0
    found, units = (
        pd.read_parquet("out.parquet", dtype_backend="numpy_nullable"),
        units.sort_values("city", kind="stable"),
    )
    assert found["row"].tolist() == np.repeat(np.arange(1, 3001), 2).tolist()
    assert found["id"][::2].tolist() == units["ID"].tolist()
    expected = np.reshape(model.predict_band(units, [10, 40]), (3, -1)).T
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]].astype(float), expected, rtol=1e-6)

    units.assign(age=np.where(np.arange(3000) == 2500, np.inf, 40)).to_parquet("bad.parquet")
    assert predict.main([*arguments, "--units", "bad.parquet", "--overwrite"]) == 2
    assert (
        "row 453. Correct it, or leave the cell empty. Rows are counted from row 2,049" in capsys.readouterr().err
    )
    assert len(pd.read_parquet("out.parquet")) == 6000 and names(tmp_path) == {
        "m",
        "units",
        "out.parquet",
        "bad.parquet",
    }


def test_a_folder_that_cannot_be_written_is_refused_before_the_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(job, "fit_many", lambda *_, **__: pytest.fail("training began"))
    (tmp_path / "loop").symlink_to(tmp_path / "gone" / "x")
    (tmp_path / "gone").symlink_to(os.devnull)
    assert train.main(["--out", str(tmp_path / "loop" / "run")]) == 2 and "Cannot write" in capsys.readouterr().err


def test_one_long_table_with_codes_has_flags_and_config_keys(tables, tmp_path):
    both = pd.concat([tables[0].assign(source="hr"), tables[1].assign(source="trial")]).reset_index(names="id")
    both.loc[:9, "income"] = -99
    both.melt([c for c in both if c[0] != "q"], var_name="quarter", value_name="score").to_csv(tmp_path / "t.csv")
    flags = ["--observational", str(tmp_path / "t.csv"), *FLAGS[:5], "score", *FLAGS[7:], "--sample", "source"]
    flags += [
        "--unit",
        "id",
        "--period",
        "quarter",
        "--missing",
        "income=-99",
        "--set",
        "steps=20",
        "learners=linear",
    ]
    assert train.main([*flags, "--out", str(tmp_path / "run")]) == 0
    model = load(tmp_path / "run" / "model.safetensors")
    assert model.fitted.metrics["rows"]["observational"]["rows_used"] == 1190
    assert model.ate(T0=10, T1=40) == pytest.approx(20, abs=3)
    stored = assemble(train.parser().parse_args(["--config", str(tmp_path / "run" / "config.toml")]))
    assert stored.data == assemble(train.parser().parse_args(flags)).data


@pytest.mark.parametrize(
    "command, words", [("train", [*OWN_METHODS, "learning_rate"]), ("predict", ["--doses", "example"])]
)
def test_help_loads_no_heavy_library(command, words):
    process = start_python("-X", "importtime", "-m", f"learn_jax.{command}", "--help", COLUMNS="200")
    output, imports = process.communicate()
    assert all(word in output for word in words)
    assert not {"jax", "pandas", "numpy"} & {line.split("|")[-1].strip() for line in imports.splitlines()}
