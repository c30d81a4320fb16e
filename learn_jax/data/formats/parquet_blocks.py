"""Read a Parquet file or folder a block of rows at a time."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset

from learn_jax.data.cells import key
from learn_jax.data.formats.grid import HEAD
from learn_jax.data.formats.request import File, Request
from learn_jax.data.formats.typed import ONE_READ, frame_of, open_parquet, without_units
from learn_jax.errors import InputError
from learn_jax.warnings import FileWarning


class Blocks(NamedTuple):
    """Some columns of a table that is not in memory."""

    data: pyarrow.dataset.Dataset
    names: list[str]
    rows: int

    def tables(self, size: int) -> Iterator[pa.Table]:
        """Of `size` rows or a little more, in the order of the files. Many small files share a block."""
        waiting = list[pa.RecordBatch]()
        options = {"batch_readahead": 0, "fragment_readahead": 0, "use_threads": False}
        try:
            for batch in self.data.to_batches(
                self.names, batch_size=size, fragment_scan_options=ONE_READ, **options
            ):
                waiting.append(batch)
                if sum(map(len, waiting)) >= size:
                    yield pa.Table.from_batches(waiting)
                    waiting = []
        except (OSError, pa.ArrowException) as error:
            raise InputError(
                f"Cannot read the Parquet data: {str(error)[:200].strip()}. Save them again."
            ) from error
        if sum(map(len, waiting)):
            yield pa.Table.from_batches(waiting)

    def _groups(self) -> Iterator[pyarrow.dataset.ParquetFileFragment]:
        return (group for file in self.data.get_fragments() for group in file.split_by_row_group())

    def _of(self, groups: list[pyarrow.dataset.ParquetFileFragment]) -> "Blocks":
        data = pyarrow.dataset.FileSystemDataset(groups, self.data.schema, self.data.format, self.data.filesystem)
        return Blocks(data, self.names, sum(group.row_groups[0].num_rows for group in groups))

    def parts(self, size: int) -> list[tuple["Blocks", int]]:
        """Runs of whole row groups, of about `size` rows or more, each with the place of its first row."""
        groups = [*self._groups()]
        starts = np.cumsum([0, *(group.row_groups[0].num_rows for group in groups)])
        edges = [*np.unique(starts[:-1] // size, return_index=True)[1], len(groups)]
        return [(self._of(groups[first:last]), int(starts[first])) for first, last in itertools.pairwise(edges)]

    def typed(self, request: Request) -> bool:
        """Whether no number is stored as text, whose decimal mark only all rows can settle."""
        kinds = [self.data.schema.field(name).type for name in self.names if request.interprets(name)]
        return all(pa.types.is_integer(k) or pa.types.is_floating(k) or pa.types.is_boolean(k) for k in kinds)

    def has_units(self, size: int, request: Request) -> bool:
        """Whether it starts with a row of units or dashes. The reader of whole tables skips that, and says so."""
        # Arrow finishes a scan that is given up, so this one has the first row group alone.
        first = self._of([next(group for group in self._groups() if group.row_groups[0].num_rows)])
        head = frame_of(next(first.tables(size))[:HEAD].replace_schema_metadata())
        with warnings.catch_warnings(action="ignore", category=FileWarning):
            return len(without_units(head, "", request)) < len(head)

    def __call__(self, size: int, kept: Sequence[str]) -> Iterator[tuple[pd.DataFrame, dict[str, pa.ChunkedArray]]]:
        """Each block as a frame, and its `kept` columns with the types that they have in the file."""
        names = {key(name): name for name in self.names}
        for table in self.tables(size):
            yield frame_of(table.replace_schema_metadata()), {name: table[names[key(name)]] for name in kept}


def blocks_of(file: File, request: Request) -> Blocks | None:
    """None unless the file is Parquet, and has rows, and each column that is needed once.

    Anything else is left to the reader of whole tables, which knows what to say.
    """
    try:
        data = open_parquet(file.path)
        rows = data.count_rows()
    except (OSError, pa.ArrowException):
        return None
    names = [name for name in data.schema.names if request.reads(name)]
    keys = [*map(key, names)]
    is_whole = len({*keys}) == len(keys) and request.wanted - request.optional <= {*keys}
    return Blocks(data, names, rows) if rows and is_whole else None
