"""What calamine does not tell of a sheet: which cells hold errors and, in two of the formats, which are merged."""

import contextlib
import io
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

Cell = tuple[int, int]  #: row and column, from 0

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_KIND = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
# The numbers of the records of an .xlsb file.
_ROW, _ERROR_CELLS, _SHEET, _MERGE = 0, (3, 11), 156, 176


class Marks(NamedTuple):
    """Of one sheet."""

    errors: dict[Cell, str]  #: as they are shown, such as #DIV/0!
    merged: list[tuple[Cell, Cell]]  #: the first and the last cell of each range


def _of_xlsx(path: Path, archive: zipfile.ZipFile, sheet: str) -> Marks:
    import openpyxl

    if not any(b't="e"' in archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/")):
        return Marks({}, [])
    with open(path, "rb") as file, contextlib.closing(openpyxl.load_workbook(file, True, data_only=True)) as book:
        cells = (cell for row in book[sheet].iter_rows() for cell in row if cell.data_type == "e")
        return Marks({(cell.row - 1, cell.column - 1): str(cell.value) for cell in cells}, [])


def _of_xls(path: Path, sheet: str) -> Marks:
    import xlrd

    with xlrd.open_workbook(path, on_demand=True, logfile=io.StringIO()) as book:
        own = book.sheet_by_name(sheet)
        cells = ((row, column) for row in range(own.nrows) for column in range(own.ncols))
        wrong = (cell for cell in cells if own.cell_type(*cell) == xlrd.XL_CELL_ERROR)
        return Marks({cell: _ERRORS.get(own.cell_value(*cell), "#ERROR") for cell in wrong}, [])


def _of_ods(content: bytes, sheet: str) -> Marks:
    result, row = Marks({}, []), 0
    if b"-spanned" not in content and b'"error"' not in content:
        return result

    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    tables = ElementTree.fromstring(content).iter(f"{_TABLE}table")
    for line in next(each for each in tables if each.get(f"{_TABLE}name") == sheet).iter(f"{_TABLE}table-row"):
        column, rows = 0, range(row, row := row + count(line, "rows-repeated"))
        for cell in line:
            columns = range(column, column := column + count(cell, "columns-repeated"))
            down, across = count(cell, "rows-spanned") - 1, count(cell, "columns-spanned") - 1
            if cell.get(_KIND) == "error":
                result.errors.update({(r, c): "".join(cell.itertext()).strip() for r in rows for c in columns})
            if down or across:
                result.merged.extend(((r, c), (r + down, c + across)) for r in rows for c in columns)
    return result


def _records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record's number and body. Its number and its length come first, in seven bits a byte."""
    place = 0
    while place < len(content):
        head = [0, 0]
        for which in (0, 1):
            for shift in range(0, 28, 7):
                head[which], place = head[which] | (content[place] & 127) << shift, place + 1
                if content[place - 1] < 128:
                    break
        yield head[0], content[place : (place := place + head[1])]


def _texts(body: bytes) -> Iterator[str]:
    """Each has its length before it."""
    while body:
        end = 4 + 2 * struct.unpack_from("<I", body)[0]
        yield body[4:end].decode("utf-16-le")
        body = body[end:]


def _of_xlsb(archive: zipfile.ZipFile, sheet: str) -> Marks:
    sheets = ([*_texts(body[8:])] for kind, body in _records(archive.read("xl/workbook.bin")) if kind == _SHEET)
    relation = next(own[0] for own in sheets if own[1:] == [sheet])
    parts = {
        e.get("Id"): e.get("Target", "") for e in ElementTree.fromstring(archive.read("xl/_rels/workbook.bin.rels"))
    }
    result, row = Marks({}, []), 0
    for kind, body in _records(archive.read("xl/" + parts[relation].removeprefix("/xl/"))):
        if kind == _ROW:
            row = struct.unpack_from("<I", body)[0]
        elif kind in _ERROR_CELLS:
            result.errors[row, struct.unpack_from("<I", body)[0]] = _ERRORS.get(body[8], "#ERROR")
        elif kind == _MERGE:
            top, bottom, left, right = struct.unpack_from("<4I", body)
            result.merged.append(((top, left), (bottom, right)))
    return result


def marks_of(path: Path, sheet: str) -> Marks:
    """In a workbook of any of the four formats."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            return _of_xls(path, sheet)
    with zipfile.ZipFile(path) as archive:
        if "content.xml" in archive.namelist():
            return _of_ods(archive.read("content.xml"), sheet)
        return (
            _of_xlsb(archive, sheet) if "xl/workbook.bin" in archive.namelist() else _of_xlsx(path, archive, sheet)
        )
