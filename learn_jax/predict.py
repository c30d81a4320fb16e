"""Predict each unit's long-term outcome at the given doses, with intervals, from a saved model."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from learn_jax.cli import shell
from learn_jax.errors import InputError

_RESULT_COLUMNS = ("row", "dose", "estimate", "lower", "upper")


def parser() -> argparse.ArgumentParser:
    """The command's flags."""
    result = argparse.ArgumentParser(
        prog="python -m learn_jax.predict",
        description=f"{__doc__} The file has a line for each unit and dose: {', '.join(_RESULT_COLUMNS)}.",
        epilog="example: python -m learn_jax.predict --model runs/1/model.safetensors --units new.csv "
        "--doses 10 20 --keep id --out predicted.csv",
    )
    add = result.add_argument
    add("--model", type=Path, required=True, metavar="FILE", help="the model.safetensors of a run")
    add("--units", type=Path, required=True, metavar="FILE", help="a table with the covariates")
    add("--doses", type=float, nargs="+", required=True, metavar="DOSE", help="in the units of the fit")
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
    import numpy as np
    import pandas as pd

    from learn_jax.data.roles import find_columns
    from learn_jax.data.writing import check_format, write_table
    from learn_jax.estimator import load
    from learn_jax.storage import check_writable

    check_writable(flags.out.parent)
    model = load(flags.model)
    units = model.fitted.curves.encoder.units_frame(shell.named_file(vars(flags), "units"), *flags.keep)
    kept = find_columns(units, flags.keep, "table of units")
    check_format(flags.out, len(units) * len(flags.doses))
    bands = model.predict_band(units, flags.doses, flags.alpha)
    rows = np.repeat(np.arange(len(units)), len(flags.doses))
    table = {"row": rows + 1}
    for name, column in kept.items():
        # Stata, SPSS and SAS store an identifier as a float.
        whole = column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**63) | column.isna()).all()
        table[name] = (column.astype("Int64") if whole else column).array.take(rows)
    table |= zip(_RESULT_COLUMNS[1:], [np.tile(flags.doses, len(units)), *map(np.ravel, bands)], strict=True)
    write_table(pd.DataFrame(table), flags.out)
    print(f"Wrote {len(units):,} units at {len(flags.doses)} doses to {flags.out}.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    flags = parser().parse_args(arguments)
    return shell.run(lambda: _predict(flags))


if __name__ == "__main__":
    sys.exit(main())
