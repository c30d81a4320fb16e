"""The docs' examples run, the study's tables come from its file, and imports run one way."""

import ast
import dataclasses
import inspect
import re
import textwrap
from functools import partial

import pandas as pd
import pytest
from conftest import OWN_METHODS, ROOT

import learn_jax
from benchmarks import scorecard
from benchmarks.study import runner
from benchmarks.study.__main__ import main as run_study
from learn_jax import InputError, LongTermDoseResponse, Settings, tuning
from learn_jax.bridge.assumptions import ASSUMPTIONS
from learn_jax.datasets.drivers import drivers
from learn_jax.designs import DESIGNS
from learn_jax.learners import LEARNERS
from learn_jax.methods import METHODS, settings_for
from learn_jax.schema import SCHEMA

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
FROM_THE_WHEEL = ("README", "tutorial", "variants", "tests")  # .ci/run runs these.
LAYERS = "__main__ train predict plan example bridges | cli | comparing outcomes | estimator | answers portfolio"
LAYERS += " | report | questions | costs model_file | fitting | fitted | headline | effect sums"
BASE = "decisions diagnostics | curves | designs | bridge | score | learners | treatment | training | methods"
BASE += " | nn ot data datasets"
SHARED = "arrays | storage settings shards warnings | cluster | sample errors threads schema tuning"


def _restore(registry, before):
    registry.clear()
    registry.update(before)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text("utf-8") and page.stem not in FROM_THE_WHEEL],
    ids=lambda p: p.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    tables = drivers(0, 1200, 300)
    monkeypatch.chdir(tmp_path)
    for registry in (METHODS, LEARNERS, ASSUMPTIONS, DESIGNS, SCHEMA):
        request.addfinalizer(partial(_restore, registry, dict(registry)))
    tables[0].to_csv("history.csv", index=False)
    tables[1].to_csv("trial.csv", index=False)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
        exec(code, names)
    for model in (value for value in names.values() if isinstance(value, LongTermDoseResponse)):
        assert model.average_curve().notna().all(axis=None)
    if page.stem == "architecture":
        names["extended"].save("model", rows=True)
        extended = learn_jax.load("model")
        assert extended.summary()["learners"]["curve"].keys() >= {"mean"}
        masses = extended.fitted.scorer.samples.experiment.sampling.masses
        assert masses[:60].sum() == pytest.approx(masses[60:].sum(), rel=0.15)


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
        if "COLUMNS" not in example and "model_of_" not in example:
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


def test_the_readme_repeats_the_figures_of_the_docs():
    text, page = " ".join(PAGES[0].read_text("utf-8").split()), (ROOT / "docs" / "accuracy.md").read_text("utf-8")

    def table(name):
        lines = re.search(rf"<!-- {name} -->\n(.*?)\n<!-- end -->", page, re.S)[1].splitlines()
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
        return pd.DataFrame(rows, columns=header).set_index("")

    ratios, covered = table("peers")["ratio to its MISE"], table("coverage")[["covered", "unit curves"]]
    assert f"{ratios.min()} to {ratios.max()} times" in text
    shares, errors = (
        sorted(table("selection")[name], key=lambda cell: float(cell.rstrip("%"))) for name in ("covered", "error")
    )
    assert f"cover {shares[0]} to {shares[-1]} of the time. The error is {errors[0]} to {errors[-1]} times" in text
    assert "{} of average effects and {} of".format(*covered.loc["all"]) in text


def test_the_chosen_numbers_are_few_and_all_used():
    code = "".join(path.read_text("utf-8") for path in (ROOT / "learn_jax").rglob("*.py"))
    names = [name for name in vars(tuning) if name.isupper()]
    assert len(names) <= 40 and [name for name in names if not re.search(rf"tuning\.{name}\b", code)] == []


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


def test_the_scorecard_compares_only_the_splits_that_both_made():
    rows = [("errors", "peak", 0), ("coverage", "peak", 0), ("trials", "STAR", 0), ("trials", "STAR", 1)]
    same = dict.fromkeys(["conditional_mise", "covered", "width", "curves_covered", "upper"], 1.0)
    index = pd.MultiIndex.from_tuples(rows, names=["part", "data", "seed"])
    theirs = pd.DataFrame(same | {"answer": 0.0, "lower": -1.0, "estimate": 0.5, "regressions": 0.3}, index)
    ours = theirs.assign(estimate=[0.5, 0.5, 0.25, 9.0], regressions=[0.3, 0.3, 0.3, 0.7])
    table = scorecard.beside(ours, theirs, "theirs")
    assert table.loc["error on the real trials", "ratio"] == "0.50; at most 0.50, on STAR"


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
