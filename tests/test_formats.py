"""One table gives one result, or one message, in every format."""

import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from conftest import shared_file

from learn_jax import InputError, read_table
from learn_jax.data.cells import to_numbers
from learn_jax.warnings import FileWarning

#: The first column's cells are merged in pairs.
ROWS = [["dose", "ratio"], [10, 0.5], [None, "#DIV/0!"], [25, "#N/A"], [None, 2.5]]
MERGED, CODES = [(1, 2), (3, 4)], {"#DIV/0!": 7, "#N/A": 42}


def write_xlsx(path):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    for top, bottom in MERGED:
        book.active.merge_cells(f"A{top + 1}:A{bottom + 1}")
    book.save(path)


def write_xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("one", cell_overwrite_ok=True)
    for number, row in enumerate(ROWS):
        sheet.write(number, 0, row[0])
        sheet.row(number).set_cell_error(1, CODES[row[1]]) if row[1] in CODES else sheet.write(number, 1, row[1])
    for top, bottom in MERGED:
        sheet.write_merge(top, bottom, 0, 0, ROWS[top][0])
    book.save(str(path))


def write_ods(path, error='office:value-type="string" office:string-value="" calcext:value-type="error"'):
    def cell(value, first):
        kind = 'office:value-type="string"'
        if value in CODES:
            kind = error
        elif not isinstance(value, str):
            kind = f'office:value-type="float" office:value="{value}"' + ' table:number-rows-spanned="2"' * first
        whole = f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"
        return "<table:covered-table-cell/>" if value is None else whole

    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")
    )
    spaces += ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    rows = "".join(f"<table:table-row>{cell(a, True)}{cell(b, False)}</table:table-row>" for a, b in ROWS)
    body = f'<office:spreadsheet><table:table table:name="one">{rows}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest/>")
        file.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body>{body}</office:body></office:document-content>",
        )


def write_xlsb(path):
    def record(kind, body=b""):
        return bytes([kind & 127 | 128, kind >> 7] if kind > 127 else [kind]) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, 4, 0, 1)) + record(145)
    for number, row in enumerate(ROWS):
        sheet += record(0, struct.pack("<I", number) + bytes(13))
        for column, value in ((column, value) for column, value in enumerate(row) if value is not None):
            kind, body = (
                (3, bytes([CODES[value]]))
                if value in CODES
                else (6, text(value))
                if number == 0
                else (5, struct.pack("<d", value))
            )
            sheet += record(kind, struct.pack("<2I", column, 0) + body)
    sheet += record(146) + b"".join(record(176, struct.pack("<4I", *rows, 0, 0)) for rows in MERGED) + record(130)
    book = (
        record(131) + record(143) + record(156, bytes(8) + text("rId1") + text("one")) + record(144) + record(132)
    )
    relations = '<Relationships><Relationship Id="rId1" Target="worksheets/sheet1.bin"/></Relationships>'
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("xl/workbook.bin", book)
        file.writestr("xl/_rels/workbook.bin.rels", relations)
        file.writestr("xl/worksheets/sheet1.bin", sheet)


@pytest.mark.parametrize("write", [write_xlsx, write_xls, write_ods, write_xlsb])
def test_merged_cells_are_filled_and_an_error_is_no_gap(write, tmp_path):
    write(path := tmp_path / write.__name__.replace("_", "."))
    table = read_table(path)
    assert table["dose"].tolist() == [10, 10, 25, 25] and table["ratio"].isna().tolist() == [
        False,
        False,
        True,
        False,
    ]
    with pytest.raises(InputError, match="data row 2 has '#DIV/0!'"):
        to_numbers(table["ratio"], "ratio")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name, sheet", [("t.ods", None), ("T.ODS", "one")])
def test_an_opendocument_sheet_is_read_whether_found_or_named(name, sheet, tmp_path):
    write_ods(tmp_path / name)
    assert read_table(tmp_path / name, sheet=sheet)["dose"].tolist() == [10, 10, 25, 25]


@pytest.mark.parametrize("mark", ["", 'calcext:value-type="error"'])
def test_an_error_that_was_saved_as_zero_is_no_number(mark, tmp_path):
    write_ods(path := tmp_path / "t.ods", f'office:value-type="float" office:value="0" {mark}')
    assert read_table(path)["ratio"].fillna("gap").tolist() == [0.5, "#DIV/0!", "gap", 2.5]


def test_an_error_is_found_where_the_sheet_misstates_its_size(tmp_path):
    write_xlsx(tmp_path / "right.xlsx")
    with zipfile.ZipFile(tmp_path / "right.xlsx") as right, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as wrong:
        for name in right.namelist():
            wrong.writestr(name, right.read(name).replace(b'<dimension ref="A1:B5"', b'<dimension ref="A1"'))
    assert read_table(tmp_path / "t.xlsx")["ratio"][1] == "#DIV/0!"


def test_a_folder_keeps_its_labels_and_takes_the_wider_type(tmp_path):
    for code, values in {"007": [1, 2], "07": [1.5], "7": [None]}.items():
        (folder := tmp_path / f"code={code}" / "year=2024").mkdir(parents=True)
        pd.DataFrame({"x": values}).to_parquet(folder / "part.parquet")
    table = read_table(tmp_path)
    assert table["code"].tolist() == ["007", "007", "07", "7"] and table["year"].tolist() == [2024] * 4
    np.testing.assert_array_equal(table["x"], [1, 2, 1.5, np.nan])


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_takes_its_code_page_or_warns(version, tmp_path):
    cities = [each.encode("cp1251").decode("latin-1") for each in ("Москва", "Oslo")]
    pd.DataFrame({"city": cities}).to_stata(path := tmp_path / "t.dta", version=version, write_index=False)
    assert read_table(path, encoding="cp1251")["city"].tolist() == ["Москва", "Oslo"]
    with pytest.warns(FileWarning, match="'city' was read as Latin-1"):
        read_table(path)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("under", [[["h", "", "EUR"]], [["---", "-", "==="]], [["(h)", "name", "€"], ["--"] * 3]])
def test_a_row_of_units_or_dashes_is_not_a_person(under, suffix, tmp_path, recwarn):
    table = pd.DataFrame({"hours": np.arange(8.0), "city": ["Oslo", "Lima"] * 4, "income": np.arange(8.0) ** 3})
    typed = pd.concat([pd.DataFrame(under, columns=table.columns), table])
    (typed.to_csv if suffix == ".csv" else typed.to_excel)(path := tmp_path / f"t{suffix}", index=False)
    pd.testing.assert_frame_equal(read_table(path), table, check_dtype=False)
    assert sum(each.category is FileWarning for each in recwarn) == (under[0][0] != "---")


@pytest.mark.parametrize("suffix", [".parquet", ".dta"])
@pytest.mark.parametrize("under", [["h", "", "EUR"], ["-", "-", "-"]])
def test_a_row_of_units_or_dashes_is_not_a_person_after_conversion(under, suffix, tmp_path, recwarn):
    table = pd.DataFrame({"hours": range(8), "city": ["Oslo", "Lima"] * 4, "income": range(10, 18)}).astype(str)
    typed = pd.concat([pd.DataFrame([under], columns=table.columns), table], ignore_index=True)
    path = tmp_path / f"t{suffix}"
    typed.to_parquet(path) if suffix == ".parquet" else typed.to_stata(path, write_index=False)
    assert read_table(path).to_dict() == table.to_dict()
    assert sum(each.category is FileWarning for each in recwarn) == (under[0] == "h")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_signs_that_are_labels_are_no_row_of_dashes(suffix, tmp_path):
    table = pd.DataFrame({"rhesus": [*"-++-+"], "marker": [*"+-+--"]})
    save = {".csv": table.to_csv, ".xlsx": table.to_excel, ".parquet": table.to_parquet}[suffix]
    save(path := tmp_path / f"t{suffix}", index=False)
    assert read_table(path).to_dict() == table.to_dict()


def test_a_person_who_gave_no_numbers_is_kept(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,city\nrefused,refused,Oslo\n" + "1,2,Oslo\n3,5,Lima\n" * 3, "utf-8")
    assert len(read_table(tmp_path / "t.csv")) == 7


def test_the_five_cases():
    assert (read_table(shared_file("cases/error_cells.xlsx")) == "#DIV/0!").any(axis=None)
    assert read_table(shared_file("cases/merged.ods"))["dose"].tolist() == np.repeat([10, 25, 70], 3).tolist()
    assert set(read_table(shared_file("cases/codes.parquet"), categorical=["code"])["code"]) == {"007", "07", "7"}
    np.testing.assert_array_equal(read_table(shared_file("cases/widening.parquet")).iloc[:, 0], [1, 2, 1.5, np.nan])
    assert (read_table(shared_file("cases/cp1251.dta"), encoding="cp1251") == "Москва").any(axis=None)
