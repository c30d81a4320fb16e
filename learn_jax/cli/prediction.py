"""Predictions from a file of units to a file. From Parquet to Parquet, they go a block of units at a time."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from learn_jax.data.formats.parquet_blocks import Blocks, blocks_of
from learn_jax.data.formats.request import File
from learn_jax.data.roles import find_columns
from learn_jax.data.writing import check_format, write_table
from learn_jax.errors import InputError
from learn_jax.estimator import LongTermDoseResponse
from learn_jax.shards import tracked
from learn_jax.storage import replacing

# A block has about this many pairs of a unit and a dose.
_BLOCK_PAIRS = 2**20


class Prediction(NamedTuple):
    """What is asked."""

    model: LongTermDoseResponse
    doses: Sequence[str]
    alpha: float
    keep: Sequence[str]  #: columns to copy over

    def _lines(self, units: pd.DataFrame, kept: dict[str, Any], before: int = 0) -> dict[str, Any]:
        """The columns of the result, for units that have so many `before` them."""
        bands = self.model.predict_band(units, self.doses, self.alpha)
        rows = np.repeat(np.arange(len(units)), len(self.doses))
        lines = {"row": before + rows + 1} | {name: column.take(rows) for name, column in kept.items()}
        arms = self.model.fitted.curves.encoder.arms
        doses = (
            np.array(arms.names)[arms.asked(self.doses, "doses").astype(int)]
            if arms
            else np.array(self.doses, float)
        )
        return lines | {"dose": np.tile(doses, len(units))} | {k: v.ravel() for k, v in bands._asdict().items()}

    def _whole(self, file: File, out: Path) -> int:
        units, kept = self.model.fitted.curves.encoder.units_frame(file, *self.keep), {}
        for name, column in find_columns(units, self.keep, "table of units").items():
            # Stata, SPSS and SAS store an identifier as a float.
            whole = column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**63) | column.isna()).all()
            kept[name] = (column.astype("Int64") if whole else column).array
        check_format(out, len(units) * len(self.doses))
        write_table(pd.DataFrame(self._lines(units, kept)), out)
        return len(units)

    def _streamed(self, blocks: Blocks, out: Path) -> int:
        done, writer, size = 0, None, max(1024, _BLOCK_PAIRS // len(self.doses))
        with replacing(out) as file:
            try:
                for units, kept in tracked(blocks(size, self.keep), -(-blocks.rows // size), "Predicting", None):
                    table = pa.table(self._lines(units, kept, done))
                    writer = writer or pyarrow.parquet.ParquetWriter(file, table.schema)
                    writer.write_table(table)
                    done += len(units)
            except InputError as error:
                raise InputError(f"{error}" + f" Rows are counted from row {done + 1:,}." * (done > 0)) from error
            finally:
                if writer:
                    writer.close()
        return done

    def write(self, file: File, out: Path) -> int:
        """Write the result whole or not at all, and return the number of units."""
        request = self.model.fitted.curves.encoder.request(*self.keep)
        blocks = blocks_of(file, request) if out.suffix.lower() in (".parquet", ".pq") else None
        return self._streamed(blocks, out) if blocks and blocks.typed(request) else self._whole(file, out)
