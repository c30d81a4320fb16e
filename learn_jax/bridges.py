"""The commands for one bridge and many tests. Each reads tables, and writes one file whole or not at all."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from learn_jax.cli import config, shell
from learn_jax.errors import InputError, unknown

_COLUMNS = ("outcome", "short_term", "covariates", "dose", "categorical", "cluster", "missing")
_NEEDS = {
    "bridge": ["observational", *_COLUMNS[:3]],
    "effects": ["bridge", "trials"],
    "impute": ["bridge", "table"],
    "backtest": ["bridge"],
}


def parser(name: str, job: str) -> argparse.ArgumentParser:
    """The flags of the command `job`."""
    result = argparse.ArgumentParser(
        prog=name,
        description=__doc__,
        epilog=f"It needs --out, and --{', --'.join(_NEEDS[job])}.".replace("_", "-"),
    )
    add = result.add_argument
    for flag in _NEEDS[job][: 1 if job == "bridge" else 2]:
        add(
            f"--{flag}",
            metavar="FILE",
            help="the file that learn-jax bridge wrote" if flag == "bridge" else "a table",
        )
    if job == "bridge":
        config.add_column_flags(
            lambda flag, **options: flag[2:].replace("-", "_") in (*_COLUMNS, "measures") and add(flag, **options)
        )
        add("--seed", type=int, default=0, metavar="N")
        add("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="such as assumption=latent")
    if job == "effects":
        add("--dose", metavar="COLUMN", help="each row's arm (default: the bridge's)")
        add("--cluster", metavar="COLUMN", help="the groups that were randomized whole")
    if job in ("bridge", "effects"):
        add("--control", nargs="+", metavar="LABEL", help="the arm to compare with; several, if tests differ")
        add("--test", metavar="COLUMN", help="each row's test")
        add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, whose workers then share the work")
    if job == "impute":
        add("--keep", nargs="+", default=[], metavar="COLUMN", help="columns to copy over, such as an identifier")
    if job in ("effects", "impute"):
        config.add_sustained_flags(add)
    if job in ("effects", "backtest"):
        add("--alpha", type=float, default=0.05, help="0.05, the default, gives 95%% intervals")
        add("--report", metavar="FILE", help="also write a page")
    add("--out", metavar="FILE", help="the bridge's file" if job == "bridge" else ".csv, .parquet or .xlsx")
    add("--overwrite", action="store_true", help="replace the files that exist")
    add("--config", type=Path, metavar="FILE", help="a TOML file with these flags as its keys. Flags win")
    shell.add_reading_flags(result)
    return result


def _checked(flags: dict[str, Any], job: str) -> dict[str, Any]:
    """With what the config file adds."""
    for key, value in config.read_toml(flags["config"]).items() if flags["config"] else ():
        if key not in flags:
            raise unknown("config key", key, flags, f" in {flags['config']}")
        is_path = key in ("observational", "bridge", "trials", "table", "out", "report")
        if flags[key] == parser("", job).get_default(key):
            flags[key] = flags["config"].parent / value if is_path else value
    if lacking := [f"--{key.replace('_', '-')}" for key in (*_NEEDS[job], "out") if flags[key] is None]:
        raise InputError(f"Also give {', '.join(lacking)}.")
    given = {Path(flags[key]).resolve() for key in _NEEDS[job][: 1 if job == "bridge" else 2]}
    for path in (Path(flags[key]) for key in ("out", "report") if flags.get(key)):
        if path.resolve() in given or (path.exists() and not flags["overwrite"]):
            raise InputError(
                f"{path} already exists. Choose another name or, unless it is an input, pass --overwrite."
            )
        given.add(path.resolve())
    return flags


def _run(flags: dict[str, Any], job: str) -> None:
    import pandas as pd

    from learn_jax.data.formats.request import request_for
    from learn_jax.data.reading import as_frame
    from learn_jax.data.roles import find_columns
    from learn_jax.data.writing import write_table
    from learn_jax.estimator import load_bridge
    from learn_jax.portfolio.bridge import Bridge

    if job == "bridge":
        columns = {key: own for key, own in config.column_arguments(flags).items() if key in _COLUMNS}
        columns["dose"] = (
            columns["dose"][0]
            if isinstance(columns["dose"], list) and len(columns["dose"]) == 1
            else columns["dose"]
        )
        bridge = Bridge(flags["seed"], **config.assignments(flags["set"]))
        bridge.fit(
            shell.named_file(flags, "observational"),
            **columns,
            **{key: flags[key] for key in ("control", "test", "scheduler")},
        )
        bridge.save(flags["out"])
        print(
            "Wrote a bridge from {rows:,} rows and {tests:,} past tests".format(**bridge.learned.summary),
            f"to {flags['out']}.",
        )
        return
    bridge = load_bridge(flags["bridge"])
    if job == "effects":
        asked = {
            key: flags[key] for key in ("dose", "control", "test", "cluster", "sustained", "alpha", "scheduler")
        }
        frame = bridge.effects(shell.named_file(flags, "trials"), **asked)
    elif job == "impute":
        values = bridge.impute(shell.named_file(flags, "table"), sustained=flags["sustained"])
        request = request_for(flags["keep"], flags["keep"], blank_rows=True)
        kept = (
            find_columns(as_frame(shell.named_file(flags, "table"), "table", request), flags["keep"], "table")
            if flags["keep"]
            else {}
        )
        frame = pd.DataFrame({"row": range(1, len(values) + 1), **kept, "estimate": values})
    else:
        frame = bridge.backtest(flags["alpha"])
        print(
            "Covered: {coverage:.0%}. The early reading made the late decision in {agreement:.0%}.".format(
                **frame.attrs
            )
        )
    write_table(frame, Path(flags["out"]))
    if flags.get("report"):
        bridge.report(flags["report"], frame if job == "effects" else None)
    print(f"Wrote {len(frame):,} lines to {flags['out']}.")


def main(arguments: Sequence[str], name: str) -> int:
    """Run the command that its `name` ends with, and return its exit code."""
    flags = vars(parser(name, job := name.split()[-1]).parse_args(arguments))
    return shell.run(lambda: _run(_checked(flags, job), job))
