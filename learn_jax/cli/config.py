"""A run's configuration: a TOML file, with the flags laid over it."""

import argparse
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from learn_jax.cli.shell import READING
from learn_jax.errors import InputError, unknown
from learn_jax.settings import FLAG, SEED, require, whole

FILES = ("observational", "experimental")
COLUMNS = ("dose", "outcome", "short_term", "covariates")
SAMPLING = ("cluster", "sample_weight")
LAYOUT = ("missing", "sample", "experiment", "unit", "period")
STUDY = ("event", "horizon", "restricted_mean", "instrument", "strata", "experiment_outcomes", "sustained")
SHEETS = tuple(f"{name}_sheet" for name in FILES)
_TABLE_KEYS = (*FILES, "bridge", *COLUMNS, *SAMPLING, *LAYOUT, *STUDY, "categorical", *READING, *SHEETS)


@dataclass(frozen=True)
class Config:
    """`data` names the user's files and columns, or has a `generator` and its options."""

    method: str = "learn-grounded"
    seed: int = 0
    seeds: int = 1
    cost: Any = None
    maximize: bool = True
    data: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    compare_assumptions: bool = False
    rows: bool = False
    T0: Any = None
    T1: Any = None
    net: dict[str, float] | None = None
    scheduler: str | None = None


def add_column_flags(add: Callable[..., Any], required: bool = False) -> None:
    """The flags that give the columns their roles. `add` is a parser's `add_argument`."""
    columns = {"action": "extend", "metavar": "COLUMN", "required": required}
    add("--dose", nargs="+", **columns, help="how much each unit got, or its arm; several columns are levers")
    add("--outcome", nargs="+", **columns, help="the long-term outcome, or several")
    add("--short-term", nargs="+", **columns, help="short-term outcomes, in time order")
    add("--measures", type=int, metavar="N", help="every N short-term columns are one time step (default 1)")
    add("--covariates", nargs="*", **columns, help="what was known before the dose")
    add(
        "--categorical",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="covariates, or a dose, whose numbers are labels",
    )
    add("--cluster", metavar="COLUMN", help="each row's family, school or other group, if rows are not independent")
    add("--sample-weight", metavar="COLUMN", help="sampling weights; like --cluster, in one table or in both")
    add("--missing", nargs="+", action="extend", metavar="CODE", help="codes for a gap: -99 999, or income=9999999")
    add(
        "--sample", metavar="COLUMN", help="if --observational holds both samples: the column that tells them apart"
    )
    add("--experiment", metavar="VALUE", help="its value in the experiment (default: the one with no outcomes)")
    add("--unit", metavar="COLUMN", help="in a long table: whose row it is")
    add("--period", metavar="COLUMN", help="in a long table: when; --short-term then names the measures")
    switch = {"action": "store_true", "default": None}
    add("--event", metavar="COLUMN", help="if the outcome is a time: 1 where the event was seen, 0 where censored")
    add("--horizon", type=float, metavar="TIME", help="the curve is the chance of no event by this time")
    add("--restricted-mean", **switch, help="or the mean time without the event, up to the horizon")
    add(
        "--instrument",
        metavar="COLUMN",
        help="the randomized offer, if people may refuse; --dose is what they took",
    )
    add("--strata", nargs="+", action="extend", metavar="COLUMN", help="within which the experiment randomized")
    add(
        "--experiment-outcomes",
        action=argparse.BooleanOptionalAction,
        help="use the experiment's long-term outcomes so far (default: unless they look unfinished)",
    )
    add_sustained_flags(add)


def add_sustained_flags(add: Callable[..., Any]) -> None:
    """Both give the argument `sustained`."""
    add("--sustained", type=int, metavar="STEP", help="the dose stays on, and the outcome is measured at this step")
    add(
        "--no-sustained",
        dest="sustained",
        action="store_const",
        const=False,
        help="its work is done by the last step",
    )


def column_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `fit` that describe the tables, from flags or from a config file's [data]."""
    arguments = {key: given.get(key) for key in (*COLUMNS, *SAMPLING, *LAYOUT, *STUDY)}
    if given.get("measures") is not None:
        arguments["short_term"] = _in_steps(given["short_term"] or [], given["measures"])
    codes = arguments["missing"]
    if isinstance(codes, list) and any("=" in str(code) for code in codes):
        if not all("=" in str(code) for code in codes):
            raise InputError("Give --missing either codes for all columns, or COLUMN=CODE for each, not both.")
        pairs = [code.rpartition("=") for code in codes]
        arguments["missing"] = {name: [code for own, _, code in pairs if own == name] for name, _, _ in pairs}
    return arguments | {"categorical": given.get("categorical") or ()}


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file, or the reason why it cannot be read."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the config file {path}: {error}. Check its path and its TOML.") from error


def assignments(texts: list[str]) -> dict[str, Any]:
    """From NAME=VALUE pairs."""
    result = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"Write {text!r} as NAME=VALUE.")
        try:
            result[name.strip()] = tomllib.loads(f"value = {value.lower()}")["value"]
        except tomllib.TOMLDecodeError:
            result[name.strip()] = value
    return result


def _by_name(texts: list[str], flag: str) -> Any:
    """NAME=VALUE pairs as a dict; or one cost. A value that is no number names a column."""

    def value(text: str) -> float | str:
        try:
            return float(text)
        except ValueError:
            return text

    if flag == "cost" and len(texts) == 1 and "=" not in texts[0]:
        return value(texts[0])
    if not all("=" in text for text in texts):
        raise InputError(f"Write each part of --{flag} as NAME=VALUE.")
    return {name: value(own) for name, _, own in (text.rpartition("=") for text in texts)}


def _in_steps(columns: list[str], measures: int) -> list[list[str]]:
    if measures < 1 or not columns or len(columns) % measures:
        raise InputError(
            f"--measures {measures} does not divide the {len(columns)} --short-term columns into steps."
        )
    return [columns[start : start + measures] for start in range(0, len(columns), measures)]


def _anchored(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    return {
        key: str((folder / str(v)).resolve()) if key in (*FILES, "bridge", "path") else v for key, v in data.items()
    }


def assemble(flags: argparse.Namespace) -> Config:
    """The checked configuration. Paths in a config file count from that file's folder."""
    stored = read_toml(flags.config) if flags.config else {}
    for key, value in stored.items():
        if key not in Config.__dataclass_fields__:
            raise unknown("config key", key, Config.__dataclass_fields__, f" in {flags.config}")
        if key != "cost" and (key in ("data", "settings", "net")) != isinstance(value, dict):
            raise InputError(
                f"In {flags.config}, data, settings and net are [tables], and other keys are values: see {key}."
            )
    given = {key: value for key, value in vars(flags).items() if value is not None}

    data = _anchored(stored.get("data", {}), flags.config.parent) if flags.config else {}
    changes = {key: given[key] for key in (*_TABLE_KEYS, "generator") if key in given}
    if flags.measures is not None:
        changes["short_term"] = _in_steps(flags.short_term or [], flags.measures)
    if changes.keys() & {"generator", *FILES} and data.get("generator") != changes.get("generator"):
        # The flags name other data, so what the file says of its own no longer applies.
        data = {}
        stored.get("settings", {}).pop("dose_range", None)
    data |= _anchored(changes | assignments(flags.option), Path())
    if "generator" not in data and not data.keys() & set(_TABLE_KEYS):
        data["generator"] = "trial"
    if "generator" not in data:
        _check_tables(data)

    names = "method", "seed", "seeds", "maximize", "compare_assumptions", "rows", "T0", "T1", "scheduler"
    top = {key: given[key] for key in names if key in given}
    top |= {key: _by_name(given[key], key) for key in ("cost", "net") if key in given}
    settings = (
        stored.get("settings", {})
        | assignments(flags.set)
        | {key: given[key] for key in ("link", "assumption", "drift", "same_scale") if key in given}
    )
    if flags.coordinator:
        settings["data_parallel"] = True
    if "generator" in data:
        settings.setdefault("dose_range", [0.0, 1.0])
    config = replace(Config(**stored | top), data=data, settings=settings)
    for name, check in (
        ("seed", SEED),
        ("seeds", whole(1, 1000)),
        ("maximize", FLAG),
        ("compare_assumptions", FLAG),
        ("rows", FLAG),
    ):
        require(name, getattr(config, name), check)
    return config


def _check_tables(data: dict[str, Any]) -> None:
    for key in data:
        if key not in _TABLE_KEYS:
            raise unknown("config key", key, (*_TABLE_KEYS, "generator"), " under [data]")
    needed = ("experimental", "dose") if "bridge" in data else (*FILES * data.keys().isdisjoint(FILES), *COLUMNS)
    if missing := [f"--{key.replace('_', '-')}" for key in needed if key not in data]:
        raise InputError(f"To train on your own tables, also give {', '.join(missing)}.")
