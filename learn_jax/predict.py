"""Predict each unit's long-term outcome at the given doses, with intervals, from a saved model."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from learn_jax.cli import shell
from learn_jax.errors import InputError

_RESULT_COLUMNS = ("row", "dose", "estimate", "lower", "upper")
_NAME = "python -m learn_jax.predict"


def parser(name: str = _NAME) -> argparse.ArgumentParser:
    """The command's flags."""
    result = argparse.ArgumentParser(
        prog=name,
        description=f"{__doc__} The file has a line for each unit and dose: {', '.join(_RESULT_COLUMNS)}.",
        epilog="example: learn-jax predict --model runs/1/model.safetensors --units new.csv "
        "--doses 10 20 --keep id --out predicted.csv",
    )
    add = result.add_argument
    add("--model", type=Path, required=True, metavar="FILE", help="the model.safetensors of a run")
    add("--units", type=Path, required=True, metavar="FILE", help="a table with the covariates")
    add(
        "--doses", nargs="+", required=True, metavar="DOSE", help="in the units of the fit; or arms, levers as 10,6"
    )
    add("--out", type=Path, required=True, metavar="FILE", help="the file to write: .csv, .parquet or .xlsx")
    add("--alpha", type=float, default=0.05, help="0.05, the default, gives 95%% intervals")
    add("--keep", nargs="+", default=[], metavar="COLUMN", help="columns to copy over, such as an identifier")
    add("--overwrite", action="store_true", help="replace the file if it exists")
    shell.add_reading_flags(result)
    return result


def _predict(flags: argparse.Namespace) -> None:
    if flags.out.exists() and not flags.overwrite:
        raise InputError(f"{flags.out} already exists. Choose another --out, or pass --overwrite.")
    if flags.out.resolve() in (flags.model.resolve(), flags.units.resolve()):
        raise InputError(f"{flags.out} is an input of this command. Choose another --out.")
    if clash := set(flags.keep) & set(_RESULT_COLUMNS):
        raise InputError(f"The output has a column {clash.pop()!r} of its own. Rename yours to keep it.")
    shell.use_compilation_cache()
    from learn_jax.cli.prediction import Prediction
    from learn_jax.estimator import LongTermDoseResponse, load
    from learn_jax.storage import check_writable

    check_writable(flags.out.parent)
    units: Any = shell.named_file(vars(flags), "units")
    if not isinstance(model := load(flags.model), LongTermDoseResponse):
        raise InputError(f"{flags.model} is a bridge, which has no curves. Give it to learn-jax effects, or train.")
    count = Prediction(model, flags.doses, flags.alpha, flags.keep).write(units, flags.out)
    print(f"Wrote {count:,} units at {len(flags.doses)} doses to {flags.out}.")


def main(arguments: Sequence[str] | None = None, name: str = _NAME) -> int:
    """Run the command, which is called by this `name`, and return its exit code."""
    flags = parser(name).parse_args(arguments)
    return shell.run(lambda: _predict(flags))


if __name__ == "__main__":
    sys.exit(main())
