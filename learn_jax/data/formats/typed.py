"""Formats whose columns have types: Parquet, Stata, SPSS and SAS."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset

from learn_jax.data import cells
from learn_jax.data.formats.columns import settle
from learn_jax.data.formats.grid import HEAD, matches, rows_of_units
from learn_jax.data.formats.request import File, Request
from learn_jax.data.numerals import Readings, as_text
from learn_jax.errors import InputError
from learn_jax.warnings import FileWarning, warn

#: Reading ahead would hold the file's bytes, twice, beside the table.
ONE_READ = pyarrow.dataset.ParquetFragmentScanOptions(pre_buffer=False)
#: By suffix, the name of pyreadstat's function.
READSTAT = {
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".xport": "xport",
}


def with_numbers(frame: pd.DataFrame, header: list[str], file: File, request: Request) -> pd.DataFrame:
    """Numbers that were stored as text are read if a decimal mark is given, and otherwise left to their role."""
    used = [name for name in frame if request.interprets(name)] if request.wanted or file.decimal else []
    textual = [name for name in used if pd.api.types.infer_dtype(frame[name]) == "string"]
    readings = {name: Readings(as_text(frame[name])) for name in textual}
    decimal = settle(readings.values(), file)
    for name, own in readings.items():
        where = f"Column {name!r} of {file.path}"
        if own.parts and not own.like_labels and file.decimal:
            frame[name] = own.values(decimal, where)
        elif len(own.parts) == 2 and own.doubt and "," not in own.doubt and not decimal:
            doubt = f"{where} holds text such as {own.doubt!r}. If its point marks thousands, give --decimal ','"
            warn([f"{doubt} or read_table(path, decimal=',')."], FileWarning)
    frame.attrs |= ({"decimal": decimal} if decimal else {}) | (
        {"header": header} if len(header) > frame.shape[1] else {}
    )
    return frame


def without_units(frame: pd.DataFrame, where: Path | str, request: Request) -> pd.DataFrame:
    """A table that was converted from text may still have its row of units, or of dashes. One of names stays."""
    if all(kind.kind in "biuf" for name, kind in frame.dtypes.items() if request.interprets(name)) and any(
        map(request.interprets, frame)
    ):
        return frame
    head, unnamed = frame.head(HEAD).astype(object), request.wanted - {*map(cells.key, frame.columns)}
    rows = head.where(head.notna(), "").to_numpy().tolist()
    if not rows or matches(rows[0], unnamed) or not (skipped := rows_of_units(rows, where)):
        return frame
    return frame.iloc[skipped:] if any(frame.index.names) else frame.iloc[skipped:].reset_index(drop=True)


def _partitions(path: Path, files: list[str]) -> pa.Schema:
    """The columns that folders such as year=2024 name. One is a number only if that loses nothing, as 007 would."""
    folders = {
        folder for file in files for folder in Path(os.path.relpath(file, path)).parent.parts if "=" in folder
    }
    values = dict[str, list[str]]()
    for name, _, value in sorted(folder.partition("=") for folder in folders):
        values.setdefault(unquote(name), []).append(value)
    whole = re.compile(r"0|-?[1-9][0-9]{0,17}|__HIVE_DEFAULT_PARTITION__")
    return pa.schema(
        {name: pa.int64() if all(map(whole.fullmatch, own)) else pa.string() for name, own in values.items()}
    )


def _open_delta(path: Path) -> pyarrow.dataset.Dataset:
    """Only the log says which of the folder's files still count."""
    try:
        import deltalake
    except ImportError as error:
        raise InputError(f"{path} is a Delta table. To read it, install learn-jax[delta].") from error
    return deltalake.DeltaTable(str(path)).to_pyarrow_dataset()


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    """The widest of a column's types in several files; or text, if they have nothing else in common."""
    if len(kinds) > 1:
        kinds = {each.value_type if pa.types.is_dictionary(each) else each for each in kinds}
    try:
        schemas = [pa.schema({"": pa.large_string() if each == pa.string_view() else each}) for each in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowTypeError:
        return pa.large_string()


def open_parquet(path: Path) -> pyarrow.dataset.Dataset:
    """A file, a folder, or a Delta table."""
    if (path / "_delta_log").is_dir():
        return _open_delta(path)
    for table in (each for each in path.resolve().parents if (each / "_delta_log").is_dir()):
        raise InputError(f"{path} is a part of a Delta table, and may hold rows that were deleted. Give {table}.")
    path = path.absolute()  # A cluster's workers start in other folders.
    data, kinds = pyarrow.dataset.dataset(path, format="parquet"), dict[str, list[pa.DataType]]()
    for field in (field for file in data.get_fragments() for field in file.physical_schema):
        kinds.setdefault(field.name, []).append(field.type)
    if len(kinds) < len(data.schema):
        return data  # A name comes twice, which is refused if it is used.
    stored = pa.schema({name: _common_type({*own}) for name, own in kinds.items()})
    # What pandas noted of the first file's types holds only if the others agree.
    stored = (
        stored.with_metadata(data.schema.metadata or {})
        if all(len({*own}) == 1 for own in kinds.values())
        else stored
    )
    in_folders = _partitions(path, data.files) if path.is_dir() else []
    named = pa.schema(
        [
            stored.field(f.name) if f.name in kinds else f
            for f in in_folders
            if len(kinds.get(f.name, [])) < len(data.files)
        ]
    )
    schema, partitioning = pa.unify_schemas([stored, named]), pyarrow.dataset.HivePartitioning(named)
    return pyarrow.dataset.dataset(path, schema, "parquet", partitioning=partitioning if len(named) else None)


def frame_of(table: pa.Table) -> pd.DataFrame:
    """The table as a frame, with every digit of its whole numbers."""
    frame = table.to_pandas()
    for name in table.column_names:
        kind = table.schema.field(name).type
        # Floats, which pandas takes for whole numbers with gaps, would lose the last digits of an identifier.
        if pa.types.is_integer(kind) and name in frame and (frame[name].abs() >= 2**53).any():
            frame[name] = pd.array(table[name].to_pylist(), "UInt64" if pa.types.is_uint64(kind) else "Int64")
    return frame


def read_parquet(file: File, request: Request) -> pd.DataFrame:
    """A file, or a partitioned folder. An index that has a name is a column."""
    data = open_parquet(file.path)
    stored = data.schema.pandas_metadata or {}
    index = [name for name in stored.get("index_columns", []) if isinstance(name, str)]
    whole = len(stored.get("column_indexes", [])) > 1 or not request.wanted or request.others
    names = data.schema.names
    columns = None if whole else [n for n in names if request.reads(n) or n in index] or names[:1]
    frame = frame_of(data.to_table(columns=columns, fragment_scan_options=ONE_READ))
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    return with_numbers(without_units(frame, file.path, request), names, file, request)


def _labelled(frame: pd.DataFrame, value_labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """A column with labels for most of its values becomes a category. `attrs` keeps the numbers behind them."""
    numbers = {}
    for name in [name for name in value_labels if name in frame and frame[name].dtype.kind in "iuf"]:
        labels = {code: text for code, text in value_labels[name].items() if not isinstance(code, str)}
        counts = Counter(map(cells.key, labels.values()))
        labels = {c: t if counts[cells.key(t)] == 1 and t.strip() else f"{t} ({c:g})" for c, t in labels.items()}
        numbers[name] = {text: float(code) for code, text in labels.items()}
        values = np.unique(frame[name].dropna()).tolist()
        if 2 * sum(value in labels for value in values) > len(values):
            codes = pd.Index(values).get_indexer(frame[name])
            frame[name] = pd.Categorical.from_codes(codes, [labels.get(v, v) for v in values], ordered=True)
    frame.attrs |= {"value_labels": numbers} if numbers else {}
    return frame


def _read_stata(file: File, names: list[str], request: Request) -> pd.DataFrame:
    """Before version 14, Stata did not record its code page, and pandas takes Latin-1."""
    with open(file.path, "rb") as stream:
        start = stream.read(31)
    old, places = not start.startswith(b"<") or start.endswith(b"117"), request.places(names)
    with pd.read_stata(file.path, convert_categoricals=False, iterator=True) as reader:
        stored = [*reader.variable_labels()]
        frame = reader.read(columns=[stored[place] for place in places])
    frame = frame.set_axis([names[place] for place in places], axis=1)
    for name in (name for name in frame if old and pd.api.types.infer_dtype(frame[name]) == "string"):
        foreign = [text for text in frame[name].unique() if not text.isascii()]
        if file.encoding:
            frame[name] = frame[name].replace(
                {text: text.encode("latin-1").decode(file.encoding) for text in foreign}
            )
        elif foreign:
            message = (
                f"{file.path} does not say its code page, so column {name!r} was read as Latin-1: {foreign[0]!r}."
            )
            warn([f"{message} If that is wrong, give --encoding or read_table(path, encoding=...)."], FileWarning)
    return frame


def read_statistical(file: File, request: Request, kind: str) -> pd.DataFrame:
    """A file of pyreadstat's `kind`. Values that it declares to be missing are gaps."""
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{kind}")
    options = {"encoding": file.encoding} if file.encoding and kind != "por" else {}
    about = reader(str(file.path), metadataonly=True, **options)[1]
    names = [about.column_names[place] for place in request.places(about.column_names)]
    if kind == "dta":
        frame = _read_stata(file, about.column_names, request)
    else:
        frame, labelled = reader(str(file.path), usecols=names, **options)
        about.variable_value_labels = labelled.variable_value_labels
    frame = _labelled(without_units(frame, file.path, request), about.variable_value_labels)
    return with_numbers(frame, about.column_names, file, request)
