"""Spreadsheets."""

import contextlib
import datetime
import itertools
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook, CellError

from learn_jax.data import cells
from learn_jax.data.formats import opendocument
from learn_jax.data.formats.columns import frame_of, settle, tidy
from learn_jax.data.formats.grid import HEAD, filled, find_header, matches, named_width, refuse_named_totals
from learn_jax.data.formats.request import File, Request
from learn_jax.data.numerals import Readings, as_text
from learn_jax.errors import InputError, unknown

# A formula with no saved value, or with the 0 that some programs save in its place.
_UNSAVED = re.compile(rb"(?:</f>|<f [^>]*/>)(?:<v\s*/>|<v>0?</v>)?</c>")


def _choose_sheet(book: CalamineWorkbook, file: File, request: Request) -> str:
    if file.sheet is not None:
        if str(file.sheet) not in book.sheet_names:
            raise unknown("sheet", file.sheet, book.sheet_names, f" in {file.path}")
        return str(file.sheet)
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    scores = {}
    for name in book.sheet_names:
        if head := book.get_sheet_by_name(name, load_merged_cells=False).to_python(nrows=HEAD):
            scores[name] = matches([*itertools.chain(*head)], request.wanted), name != request.taken_sheet
    best = [name for name in scores if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{file.path} has several sheets that could be the table: {', '.join(best)}. Choose one, with "
            "read_table(path, sheet=...), or with --sheet, --observational-sheet or --experimental-sheet."
        )
    return (best or book.sheet_names)[0]


def _filled_in(book: CalamineWorkbook, name: str, path: Path) -> tuple[list[list[Any]], set[int]]:
    """The cells of a sheet, with merged ones filled; and the rows that a merge ties to the next."""
    ods = path.suffix.lower() == ".ods"
    sheet = book.get_sheet_by_name(name, load_merged_cells=not ods)
    rows = [[*map(_plain, row)] for row in sheet.to_python(skip_empty_area=False, preserve_errors=True)]
    merged, tied = opendocument.mend(rows, path, name) if ods else sheet.merged_cell_ranges, set[int]()
    for (top, left), (bottom, right) in merged:
        if top < len(rows) and left < len(rows[top]):
            value = rows[top][left]
            tied |= {top} if bottom == top + 1 else set()
            # Text that runs across columns is a title, a note or the name of a group of columns.
            across = 1 if isinstance(value, str) else min(right + 1, len(rows[top])) - left
            for row in rows[top : bottom + 1]:
                row[left : left + across] = [value] * across
    return rows, tied


def _refuse_unsaved(path: Path, sheet: str, first_row: int, names: dict[int, str]) -> None:
    """Raise if formulas in the columns `names`, by place, were never worked out."""
    import openpyxl

    with contextlib.ExitStack() as stack:
        books = [
            stack.enter_context(contextlib.closing(openpyxl.load_workbook(path, read_only=True, data_only=saved)))
            for saved in (False, True)
        ]
        rows = zip(*(book[sheet].iter_rows(min_row=first_row) for book in books), strict=True)
        found = [saved for pair in rows for cell, saved in zip(*pair, strict=True) if cell.data_type == "f"]
        only_zeros = len(found) >= 5 and all(cell.value == 0 for cell in found)
    for cell in found:
        if cell.column - 1 in names and (only_zeros or (cell.value is None and cell.data_type == "n")):
            raise InputError(
                f"Column {names[cell.column - 1]!r} of {path} has formulas with no saved values, from cell "
                f"{cell.coordinate} on. Open it in a spreadsheet program, let it calculate, and save it again."
            )


def _plain(cell: Any) -> Any:
    if isinstance(cell, CellError):
        return cell.value
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    return datetime.datetime.combine(cell, datetime.time()) if type(cell) is datetime.date else cell


def read(file: File, request: Request, most_bytes: int) -> pd.DataFrame:
    """The table in the sheet that has its columns. The frame's `attrs` name that sheet."""
    path, doubtful = file.path, False
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > most_bytes:
                raise InputError(f"{path} unpacks to more than {most_bytes // 2**30} GiB. Save it as Parquet.")
            parts = (name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name))
            doubtful = any(_UNSAVED.search(archive.read(name)) for name in parts)
    with CalamineWorkbook.from_path(path) as book:
        sheet = _choose_sheet(book, file, request)
        rows, tied = _filled_in(book, sheet, path)
    head = list(itertools.islice((index for index, row in enumerate(rows) if filled(row)), HEAD))
    ties = [place for place, index in enumerate(head) if index in tied and index + 1 in head]
    last, names = find_header([rows[index] for index in head], request.wanted, path, ties)
    names = names[: named_width(names)]
    places = request.places(names)
    body = [row for row in rows[head[last] + 1 :] if request.blank_rows or filled(row)]
    refuse_named_totals(body[-1] if body else [], path)
    if doubtful:
        used = {
            place: names[place]
            for place in places
            if not request.wanted or cells.key(names[place]) in request.wanted
        }
        _refuse_unsaved(path, sheet, head[last] + 2, used)

    columns = {place: pd.Series([row[place] for row in body], dtype=object) for place in places}
    split = {place: cells.split_numbers(columns[place]) for place in places if request.interprets(names[place])}
    readings = {place: Readings(text) for place, (_, text) in split.items()}
    decimal = settle(readings.values(), file)
    for place, own in readings.items():
        if own.parts and not own.like_labels:
            spelled = own.values(decimal, f"Column {names[place]!r} of {path}")
            columns[place] = pd.Series(np.where(np.isnan(spelled), split[place][0], spelled))
        elif own.parts or np.isnan(split[place][0]).all():
            columns[place] = tidy(as_text(columns[place].map(cells.label)))
        else:
            # Stored numbers stay numbers among the words: as text, they would need a decimal mark.
            words = tidy(split[place][1]).astype(object)
            columns[place] = words.where(np.isnan(split[place][0]), columns[place])
    frame = frame_of([names[place] for place in places], [*columns.values()], decimal)
    frame.attrs |= {"sheet": sheet, "header": names}
    return frame
