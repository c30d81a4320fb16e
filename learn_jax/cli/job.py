"""Carry out a configuration, and leave its results in a folder."""

import json
import shutil
import textwrap
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from learn_jax.cli.config import FILES, Config, column_arguments
from learn_jax.cli.folder import UNFINISHED, held, is_free, replacing_results
from learn_jax.cli.shell import named_file
from learn_jax.comparing import compare_assumptions
from learn_jax.curves import Units
from learn_jax.data.writing import write_csv
from learn_jax.datasets import MISE_DOSES, Dataset, generate
from learn_jax.errors import InputError
from learn_jax.estimator import LongTermDoseResponse, fit_many, load_bridge
from learn_jax.methods import settings_for
from learn_jax.outcomes import Outcomes, fit_outcomes
from learn_jax.questions import Asking, Question
from learn_jax.report.figures import truth_picture
from learn_jax.report.numbers import label
from learn_jax.report.page import effect_in_words
from learn_jax.report.summary import Summary
from learn_jax.storage import write_atomically
from learn_jax.training.devices import is_writer
from learn_jax.warnings import without_cells


def _as_toml(config: Config) -> str:
    """With every setting spelled out, so that later defaults cannot change the run."""
    settings = {k: v for k, v in asdict(settings_for(config.method, config.settings)).items() if v is not None}
    return tomli_w.dumps({k: v for k, v in asdict(config).items() if v is not None} | {"settings": settings})


def carry_out(config: Config, out: Path | None, overwrite: bool) -> None:
    """Fit every seed, write the results, and print the summary and the effect. Only the first host writes."""
    with held(out, _as_toml(config), overwrite) if is_writer() else nullcontext(out or Path("runs")) as folder:
        _run(config, folder, overwrite and bool(out))


def _run(config: Config, folder: Path, overwrite: bool) -> None:
    unfinished = folder / UNFINISHED
    seeds, data = range(config.seed, config.seed + config.seeds), dict(config.data)
    simulated: list[Dataset | None] = [None] * len(seeds)
    settings = asdict(settings_for(config.method, config.settings))
    models = [LongTermDoseResponse(config.method, seed, **settings) for seed in seeds]
    tables: list[tuple[Any, Any]]
    if "generator" in data:
        name = str(data.pop("generator"))
        draws = [generate(name, seed, **data) for seed in seeds]
        tables, columns, simulated = [(d.observational, d.experimental) for d in draws], draws[0].columns, [*draws]
    else:
        history = load_bridge(data["bridge"]) if "bridge" in data else named_file(data, FILES[0])
        columns, tables = column_arguments(data), [(history, named_file(data, FILES[1]))]
    outcomes, columns = None, columns | {"scheduler": config.scheduler}
    if config.net or np.size(columns["outcome"]) > 1:
        outcomes = _fit_several(config, tables[0], columns | settings | {"checkpoints": unfinished})
        models = [outcomes.net(config.net) if config.net else next(iter(outcomes.values()))]
    else:
        fit_many(models, tables, **columns, checkpoints=unfinished)
    comparisons = [
        _comparison(model, config, tables[index % len(tables)], columns, unfinished)
        if config.compare_assumptions
        else None
        for index, model in enumerate(models)
    ]
    if not is_writer():
        return

    # Results that someone has put there in the meantime stay, and ours go to the next free folder.
    free = (
        nullcontext(folder)
        if overwrite or is_free(folder, _as_toml(config))
        else held(None, _as_toml(config), False)
    )
    with free as folder, replacing_results(folder, _as_toml(config)) as new:
        results = []
        for model, dataset, comparison in zip(models, simulated, comparisons, strict=True):
            place = new if len(models) == 1 else new / f"seed-{model.seed}"
            results.append(
                _write_seed(model, dataset, comparison, replace(config, seed=model.seed, seeds=1), place)
            )
        if outcomes:
            _write_outcomes(outcomes, results[0]["effect"]["doses"], config, new)
        names = [name for name in ("validation_score", "conditional_mise", "unit_mise") if name in results[0]]
        scores = {name: [each[name] for each in results] for name in names}
        if len(models) > 1:
            write_atomically(new / "config.toml", _as_toml(config))
            write_atomically(new / "metrics.json", json.dumps({"seeds": list(seeds), **scores}, indent=2))

    shutil.rmtree(unfinished, ignore_errors=True)
    print("\n".join(line for line in str(Summary(results[0])).splitlines() if not line.startswith("Warning")))
    for name, values in scores.items():
        title = name.replace("_", " ").replace("mise", "MISE")
        if len(values) > 1:
            print(f"{title}: {np.mean(values):.4g} ± {np.std(values, ddof=1):.2g} over {len(values)} seeds")
        elif name != "validation_score":
            print(f"{title}: {values[0]:.4g}")
    print(f"\n{textwrap.fill(effect_in_words(models[0].fitted, _question(models[0], config)), 100)}\n")
    if comparisons[0] is not None:
        print("The effect of going from {} to {}:".format(*map(label, comparisons[0].attrs.values())))
        print(comparisons[0].drop(columns="note").to_string(index=False, na_rep="", float_format="{:.4g}".format))
    print(f"Results are in {folder}. Start with report.html" + (", and curves.png." if simulated[0] else "."))


def _question(model: LongTermDoseResponse, config: Config) -> Question:
    return Asking(model.fitted).question(config.T0, config.T1, config.cost, config.maximize)


def _fit_several(config: Config, tables: tuple[Any, Any], arguments: dict[str, Any]) -> Outcomes:
    if config.seeds > 1 or config.compare_assumptions:
        raise InputError("--seeds and --compare-assumptions take one outcome. Run them for each.")
    return fit_outcomes(
        *tables, outcomes=arguments.pop("outcome"), method=config.method, seed=config.seed, **arguments
    )


def _write_outcomes(outcomes: Outcomes, ends: list[Any], config: Config, folder: Path) -> None:
    write_csv(outcomes.effects(T0=ends[0], T1=ends[1]), folder / "effects.csv")
    for place, model in enumerate(outcomes.values(), 1):
        model.save(folder / f"outcome-{place}" / "model.safetensors", rows=config.rows)
        write_csv(_curve(model), folder / f"outcome-{place}" / "curve.csv")


def _curve(model: LongTermDoseResponse) -> pd.DataFrame:
    curve = model.average_curve()
    return curve.assign(dose=curve["dose"].map(label)) if model.fitted.curves.encoder.arms else curve


def _comparison(
    model: LongTermDoseResponse, config: Config, tables: tuple[Any, Any], columns: dict[str, Any], checkpoints: Path
) -> pd.DataFrame:
    """Between the doses that the report compares."""
    arguments = model.get_params()
    first, second = _question(model, config).headline(model.fitted)[1]["effect"]["doses"]
    del arguments["assumption"]
    arguments |= columns | {"grounding": True, "checkpoints": checkpoints}
    return compare_assumptions(tables[0], tables[1], T0=first, T1=second, **arguments)


def _write_seed(
    model: LongTermDoseResponse,
    dataset: Dataset | None,
    comparison: pd.DataFrame | None,
    config: Config,
    folder: Path,
) -> dict[str, Any]:
    metrics = without_cells(model.summary()) | _question(model, config).headline(model.fitted)[1]
    model.save(folder / "model.safetensors", rows=config.rows)
    write_csv(_curve(model), folder / "curve.csv")
    model.report(
        folder / "report.html",
        T0=config.T0,
        T1=config.T1,
        cost=config.cost,
        maximize=config.maximize,
        comparison=comparison,
    )
    if comparison is not None:
        write_csv(comparison, folder / "assumptions.csv")
    if dataset:
        curves = model.fitted.curves
        x, _ = curves.encoder.encode_units(dataset.test)
        predicted = curves.predict(x, MISE_DOSES[None])
        average = model.fitted.average_band(Units(x), MISE_DOSES, 0.05)
        metrics |= dataset.mise(predicted)
        write_atomically(
            folder / "curves.png", truth_picture(MISE_DOSES, average, predicted, dataset.true_curves())
        )
    write_atomically(folder / "config.toml", _as_toml(config))
    write_atomically(folder / "metrics.json", json.dumps(metrics, indent=2))
    return metrics
