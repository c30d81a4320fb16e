"""Carry out a configuration, and leave its results in a folder."""

import itertools
import json
import shutil
import textwrap
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from learn_jax.cli.config import FILES, Config, column_arguments
from learn_jax.cli.shell import named_file
from learn_jax.comparing import compare_assumptions
from learn_jax.curves import Units
from learn_jax.data.writing import write_csv
from learn_jax.datasets import MISE_DOSES, Dataset, generate
from learn_jax.errors import InputError
from learn_jax.estimator import LongTermDoseResponse, fit_many
from learn_jax.methods import settings_for
from learn_jax.report.figures import truth_picture
from learn_jax.report.page import effect_in_words
from learn_jax.storage import check_writable, write_atomically
from learn_jax.training.devices import is_writer

_RESULTS = (
    "model.safetensors",
    "curve.csv",
    "assumptions.csv",
    "report.html",
    "curves.png",
    "config.toml",
    "metrics.json",
)
# While this folder exists, the run is unfinished. It holds the checkpoints and the run's configuration.
_UNFINISHED = ".unfinished"


def _as_toml(config: Config) -> str:
    """With every setting spelled out, so that later defaults cannot change the run."""
    settings = {k: v for k, v in asdict(settings_for(config.method, config.settings)).items() if v is not None}
    return tomli_w.dumps(asdict(config) | {"settings": settings})


def _earlier_results(folder: Path) -> list[Path]:
    return [
        place / name for place in (folder, *folder.glob("seed-*")) for name in _RESULTS if (place / name).exists()
    ]


def _is_free(folder: Path, config: Config) -> bool:
    """Whether the folder holds no results, or only those of this same run, cut short."""
    marker = folder / _UNFINISHED / "config.toml"
    return not _earlier_results(folder) or (marker.exists() and marker.read_text("utf-8") == _as_toml(config))


def _choose_folder(out: Path | None, config: Config, overwrite: bool) -> Path:
    """`out`, if it may be written to; by default, the first free folder under runs/."""
    if out is None:
        return next(f for n in itertools.count(1) if _is_free(f := Path("runs") / str(n), config))
    if any(place.exists() and not place.is_dir() for place in (out, *out.parents)):
        raise InputError(f"{out} is a file, or lies inside one. Give a folder as --out.")
    if not overwrite and not _is_free(out, config):
        raise InputError(f"{out} already holds results. Choose another --out, or pass --overwrite.")
    return out


def carry_out(config: Config, out: Path | None, overwrite: bool) -> None:
    """Fit every seed, write the results, and print the summary and the effect."""
    folder = _choose_folder(out, config, overwrite)
    unfinished = folder / _UNFINISHED
    if is_writer():
        check_writable(folder)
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
        columns, tables = column_arguments(data), [(named_file(data, FILES[0]), named_file(data, FILES[1]))]
    fit_many(models, tables, **columns, checkpoints=unfinished)
    comparisons = [
        _comparison(model, tables[index % len(tables)], columns, unfinished) if config.compare_assumptions else None
        for index, model in enumerate(models)
    ]
    if not is_writer():
        return

    if not (overwrite and out) and not _is_free(folder, config):
        # Another run finished there in the meantime.
        folder = _choose_folder(None, config, False)
    write_atomically(folder / _UNFINISHED / "config.toml", _as_toml(config))
    for stale in _earlier_results(folder):
        stale.unlink()
    results = []
    for model, dataset, comparison in zip(models, simulated, comparisons, strict=True):
        place = folder if len(models) == 1 else folder / f"seed-{model.seed}"
        results.append(_write_seed(model, dataset, comparison, replace(config, seed=model.seed, seeds=1), place))
    scores = {
        name: [each[name] for each in results]
        for name in ("validation_score", "conditional_mise", "unit_mise")
        if name in results[0]
    }
    if len(models) > 1:
        write_atomically(folder / "config.toml", _as_toml(config))
        write_atomically(folder / "metrics.json", json.dumps({"seeds": list(seeds), **scores}, indent=2))
    for done in {unfinished, folder / _UNFINISHED}:
        shutil.rmtree(done, ignore_errors=True)

    print("\n".join(line for line in str(models[0].summary()).splitlines() if not line.startswith("Warning")))
    for name, values in scores.items():
        title = name.replace("_", " ").replace("mise", "MISE")
        if len(values) > 1:
            print(f"{title}: {np.mean(values):.4g} ± {np.std(values, ddof=1):.2g} over {len(values)} seeds")
        elif name != "validation_score":
            print(f"{title}: {values[0]:.4g}")
    print(f"\n{textwrap.fill(effect_in_words(models[0].fitted), 100)}\n")
    if comparisons[0] is not None:
        print("The effect of going from {T0:g} to {T1:g}:".format(**comparisons[0].attrs))
        print(comparisons[0].drop(columns="note").to_string(index=False, na_rep="", float_format="{:.4g}".format))
    print(f"Results are in {folder}. Start with report.html" + (", and curves.png." if simulated[0] else "."))


def _comparison(
    model: LongTermDoseResponse, tables: tuple[Any, Any], columns: dict[str, Any], checkpoints: Path
) -> pd.DataFrame:
    """Between the doses that the report compares."""
    arguments, (first, second) = model.get_params(), model.fitted.compared_doses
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
    metrics = dict(model.summary())
    model.save(folder / "model.safetensors")
    write_csv(model.average_curve(), folder / "curve.csv")
    model.report(folder / "report.html", cost=config.cost, maximize=config.maximize, comparison=comparison)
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
