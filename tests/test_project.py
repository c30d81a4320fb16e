"""The docs' examples run, the study's tables come from its file, and imports run one way."""

import ast
import dataclasses
import inspect
import re
import textwrap

import pandas as pd
import pytest
from conftest import OWN_METHODS, ROOT

import learn_jax
from benchmarks import accuracy, assumptions, common, decisions, growth, studies, trials
from benchmarks.study import runner, tables
from benchmarks.study.__main__ import main as run_study
from learn_jax import InputError, LongTermDoseResponse, Settings
from learn_jax.datasets.drivers import drivers
from learn_jax.methods import METHODS, settings_for

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FROM_THE_WHEEL = ("README", "tutorial")  # .ci/run runs these.
LAYERS = "__main__ train predict plan example inference | cli | comparing | estimator | answers | questions report"
LAYERS += " | model_file | fitting | fitted"
BASE = "decisions diagnostics | studies | assumptions | grounding | training | methods | nn ot data datasets"
SHARED = "storage settings shards warnings | hosts | sample errors threads"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text("utf-8") and page.stem not in FROM_THE_WHEEL],
    ids=lambda p: p.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    tables = drivers(0, 1200, 300)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(METHODS, "straight", None)
    tables[0].to_csv("history.csv", index=False)
    tables[1].to_csv("trial.csv", index=False)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
        exec(code, names)
    for model in (value for value in names.values() if isinstance(value, LongTermDoseResponse)):
        assert model.average_curve().notna().all(axis=None)


def test_the_reference_names_every_method_and_setting():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    public = [name for name in dir(LongTermDoseResponse) if not name.startswith("_")]
    for name in [*public, *OWN_METHODS, *(each.name for each in dataclasses.fields(Settings))]:
        assert re.search(rf"`{name}[`(]", text), name


@pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
def test_every_public_call_names_its_arguments_and_has_an_example(model, tables, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables[0].to_csv("history.csv", index=False)
    calls = [own for name, own in inspect.getmembers(LongTermDoseResponse, callable) if name[0] != "_"]
    calls += [own for name in learn_jax.__all__ if inspect.isfunction(own := getattr(learn_jax, name))]
    for call in calls:
        text, _, example = inspect.getdoc(call).partition("Example:\n")
        assert example and all(name in text for name in inspect.signature(call).parameters if name != "self"), call
        code = compile(textwrap.dedent(example), call.__name__, "exec")
        # Those that fit are run with the pages' examples.
        if "COLUMNS" not in example:
            exec(
                code,
                {n: getattr(learn_jax, n) for n in learn_jax.__all__} | {"model": model, "units": tables[0][:50]},
            )


def test_troubleshooting_names_every_kind_of_warning():
    text, kinds = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8"), vars(learn_jax.warnings)
    assert [name for name in kinds if name.endswith("Warning") and f"`{name}`" not in text] == []


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_docs_hold_the_tables_of_the_committed_results():
    folder, text = ROOT / "benchmarks" / "results", "".join(page.read_text("utf-8") for page in PAGES)
    made = tables.make_tables(common.Results(folder / "study.csv"))
    made |= accuracy.make_tables(common.Results(folder / "accuracy.csv"))
    made |= growth.make_tables(common.Results(folder / "growth.csv"))
    made |= studies.make_tables(common.Results(folder / "studies.csv"))
    made |= trials.make_tables(common.Results(folder / "trials.csv"))
    made |= decisions.make_tables(common.Results(folder / "decisions.csv"))
    made |= assumptions.make_tables(common.Results(folder / "assumptions.csv"))
    shown = dict(re.findall(r"<!-- ([\w-]+) -->\n(.*?)\n<!-- end -->", text, re.S))
    timed = re.findall(r"<!-- ([\w-]+) -->", (ROOT / "docs" / "speed.md").read_text("utf-8"))
    assert {"worlds", "gains", "rq1", "rq2", "rq3", "peers", "coverage", "trials"} <= shown.keys()
    for name in shown.keys() - timed:
        assert common.show(name, made[name], publish=False) == shown[name], name


def test_the_readme_repeats_the_figures_of_the_committed_results():
    folder, text = ROOT / "benchmarks" / "results", " ".join(PAGES[0].read_text("utf-8").split())
    made = accuracy.make_tables(common.Results(folder / "accuracy.csv"))
    ratios, covered = made["peers"]["ratio to its MISE"], made["coverage"][["covered", "unit curves"]]
    worst = [min(own, key=lambda share: int(share[:-1])) for _, own in covered.items()]
    splits = trials.make_tables(common.Results(folder / "trials.csv"))["trials"]["covered"]["all"]
    assert f"{ratios.min()} to {ratios.max()} times" in text and f"in {splits} splits" in text
    assert "{} of average effects and {} of".format(*covered.loc["all"]) in text
    assert "in the worst cases, {} and {}".format(*worst) in text


def test_the_quick_study_runs_and_keeps_its_cells(tmp_path, monkeypatch, quick_compiler):
    arguments = ["--config", str(ROOT / "configs" / "study-quick.toml"), "--out", str(tmp_path)]
    run_study(arguments)
    first = (tmp_path / "study.csv").read_text("utf-8")
    parts = {"tuning", "rq1", "same-optimizer", "by-dose", "full-schedule", "probes", "rq4", "rq5"}
    assert set(pd.read_csv(tmp_path / "study.csv")["part"]) == parts
    assert "## rq3" in (tmp_path / "tables.md").read_text("utf-8") and (tmp_path / "study.png").exists()
    monkeypatch.setattr(runner, "train_jobs", lambda *_: pytest.fail("a finished cell ran again"))
    run_study(arguments)
    assert (tmp_path / "study.csv").read_text("utf-8") == first
    with pytest.raises(InputError, match="another budget"):
        run_study(["--config", str(ROOT / "configs" / "study.toml"), "--out", str(tmp_path)])


def test_the_study_on_the_papers_schedule_is_a_valid_config(tmp_path):
    plan = runner.load_plan(ROOT / "configs" / "study-paper.toml", tmp_path)
    assert {settings_for("learn", plan.budget | candidate).epochs for candidate in plan.candidates} == {400}


def test_imports_run_one_way_and_the_core_is_pure():
    depth = {"": 99} | {
        name: level
        for level, names in enumerate(f"{LAYERS} | {BASE} | {SHARED}".split("|"))
        for name in names.split()
    }
    for path in (ROOT / "learn_jax").rglob("*.py"):
        own = path.relative_to(ROOT / "learn_jax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if own != "__init__" else ():
            modules = [node.module] if isinstance(node, ast.ImportFrom) else []
            for module in modules + ([alias.name for alias in node.names] if isinstance(node, ast.Import) else []):
                top, layer, *_ = [*module.split("."), ""]
                assert top != "learn_jax" or layer == own or depth[layer] > depth[own], (path, module)
                assert top != "torch" and (top not in ("pandas", "pathlib") or own not in ("nn", "ot", "methods"))


def test_decisions_and_diagnostics_use_only_what_grounding_exports():
    paths = [path for folder in ("decisions", "diagnostics") for path in (ROOT / "learn_jax" / folder).glob("*.py")]
    inner = [path.name for path in paths if "learn_jax.grounding." in path.read_text("utf-8")]
    assert paths and inner == []
