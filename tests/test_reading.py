import csv
import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import COLUMNS, people
from hypothesis import given
from hypothesis import strategies as st

from learn_jax import DataWarning, InputError, read_table
from learn_jax.data import cells, reading
from learn_jax.data.encoding import prepare
from learn_jax.data.formats import lines
from learn_jax.data.roles import assign_roles
from learn_jax.data.writing import write_csv

TABLE = people(60, 0).assign(income=lambda t: (t["income"] * 100 + 0.25).round(2))
EXPERIMENT = people(30, 1, experiment=True)
CLEAN = TABLE.to_csv(index=False)
HEADER, *LINES = CLEAN.splitlines()


def assert_same_as_clean(table):
    expected, got = (prepare(each, EXPERIMENT, assign_roles(**COLUMNS)) for each in (TABLE, table))
    for first, second in zip(expected.observational[:5], got.observational[:5], strict=True):
        np.testing.assert_allclose(second, first, atol=1e-6)
    assert got.encoder.outcome_mean == pytest.approx(expected.encoder.outcome_mean)


def grouped(separator, decimal):
    text = TABLE["income"].map("{:,.2f}".format).str.translate({ord(","): separator, ord("."): decimal})
    return TABLE.assign(income=text).to_csv(index=False, sep=";" if decimal == "," else ",", decimal=decimal)


TEXTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "semicolons and decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "Excel's delimiter line": "sep=;\n" + TABLE.to_csv(index=False, sep=";"),
    "thousands commas": grouped(",", "."),
    "thousands points": grouped(".", ","),
    "thousands spaces": grouped("\u202f", ","),
    "title": "Staff survey, 2024\n\n" + CLEAN,
    "padded title": "Staff survey,,,,,\n,,,,,\n" + CLEAN,
    "empty rows": "\n".join(["", HEADER, "", *LINES[:9], ",,,,,", *LINES[9:], "", ""]),
    "stray spaces": CLEAN.replace(",", " , "),
    "letter case": "\n".join([HEADER.title(), *(line.upper() for line in LINES[:30]), *LINES[30:]]),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "an index column": TABLE.to_csv(),
    "another order": TABLE.iloc[:, ::-1].to_csv(index=False),
    "a full stop after a label": CLEAN.replace("Lima", "Lima.", 1),
    "full-width letters and digits": CLEAN.replace("Lima", "Ｌｉｍａ", 1).replace("5", "５", 3),
    "a delimiter after some rows": CLEAN.replace("\n", ",\n", 17),
    "spaces before quotes": TABLE.to_csv(index=False, quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "quotes after a byte-order mark": TABLE.to_csv(index=False, quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "UTF-32": CLEAN.encode("utf-32"),
    "the end mark of DOS": CLEAN.rstrip() + "\x1a",
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
}


def written(folder, content, name="table.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms_equal_the_clean_file(form, tmp_path):
    assert_same_as_clean(written(tmp_path, TEXTS[form]))
    assert (
        read_table(tmp_path / "table.csv").rename(columns=str.lower)["income"].tolist() == TABLE["income"].tolist()
    )


@pytest.mark.parametrize(
    "name, write",
    [
        ("t.parquet", TABLE.to_parquet),
        ("t.parquet.gzip", lambda path: TABLE.to_parquet(path, compression="gzip")),
        ("t.xlsx", lambda path: TABLE.to_excel(path, index=False, startrow=2, startcol=1)),
        ("t.dta", lambda path: TABLE.astype({"city": "category"}).to_stata(path, version=118)),
        ("t.csv.gz", lambda path: path.write_bytes(gzip.compress(CLEAN.encode()))),
    ],
)
def test_other_formats_equal_the_clean_file(name, write, tmp_path):
    write(tmp_path / name)
    assert_same_as_clean(tmp_path / name)


def test_polars_and_nullable_frames_equal_pandas():
    assert_same_as_clean(pl.from_pandas(TABLE))
    assert_same_as_clean(pl.from_pandas(TABLE).lazy())
    assert_same_as_clean(TABLE.convert_dtypes().set_index(TABLE.index[::-1] // 2))


def test_legacy_code_pages(tmp_path):
    with pytest.warns(DataWarning, match="read as cp1252"):
        assert_same_as_clean(written(tmp_path, CLEAN.encode("cp1252")))
    russian = written(tmp_path, "город,возраст\nМосква,30\nНижний Новгород,41\nЕкатеринбург,25\n".encode("cp1251"))
    with pytest.warns(DataWarning, match="read as cp1251"):
        assert read_table(russian)["город"][0] == "Москва"
    assert read_table(written(tmp_path, "a,b\nŁódź,1\n".encode("cp1250")), encoding="cp1250")["a"][0] == "Łódź"


@pytest.mark.parametrize(
    "page, label",
    [
        *(("cp1252", label) for label in ("Zürich", "São Paulo", "Tromsø", "Muñoz", "Genève", "it’s", "£5", "°C")),
        ("cp1251", "Нижний Новгород"),
        ("cp932", "東京都渋谷区"),
    ],
)
def test_a_code_page_is_guessed_from_rows_far_down(page, label, tmp_path):
    text = "age,city,pay\n" + "30,Oslo,412.5\n" * 2000 + f"41,{label},380.25\n" * 3
    with pytest.warns(DataWarning, match=f"read as {page}"):
        assert read_table(written(tmp_path, text.encode(page)))["city"].iloc[-1] == label


def test_a_byte_order_mark_wins_over_the_encoding_that_is_given(tmp_path):
    assert (
        read_table(written(tmp_path, "a,b\nZürich,1\n".encode("utf-8-sig")), encoding="cp1251")["a"][0] == "Zürich"
    )


@pytest.mark.parametrize("text, point, comma", [('a,b\n"1,234",x\n', 1234, 1.234), ("a;b\n1.234;x\n", 1.234, 1234)])
def test_an_ambiguous_mark_is_refused_until_it_is_named(text, point, comma, tmp_path):
    path = written(tmp_path, text)
    with pytest.raises(InputError, match=r"'a'.*ambiguous.*1.234.*--decimal"):
        read_table(path)
    assert [read_table(path, decimal=mark)["a"][0] for mark in ".,"] == [point, comma]
    assert read_table(path, columns=["b"])["b"][0] == "x"


def test_another_column_settles_an_ambiguous_mark(tmp_path):
    path = written(tmp_path, "a;b\n1.234;0,5\n")
    assert read_table(path).iloc[0].tolist() == [1234, 0.5]
    with pytest.raises(InputError, match="ambiguous"):
        read_table(path, columns=["a"])
    with pytest.raises(InputError, match="ambiguous"):
        read_table(written(tmp_path, 'pay,answers\n"23,704","1,2"\n"37,569",3\n'))


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=5), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_formatted_numbers_are_read_back(values, marks):
    text = pd.Series([f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values])
    np.testing.assert_allclose(cells.to_numbers(text, "It"), values, atol=0.0051)


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("t.csv", "", "is empty"),
        ("t.csv", CLEAN + "1,2\n", "line 62: 2 cells, where the header has 6"),
        ("t.csv", CLEAN + "1,2,3,4,5,6,7\n", "line 62: 7 cells"),
        ("t.csv", CLEAN.replace("Oslo", '"Oslo', 1), "quotation mark is never closed"),
        ("t.csv", CLEAN + "Total,,1,2,3,4\n", "row of totals"),
        ("t.csv", b"PK\x03\x04\x14\x00abcdefgh", "not a text table"),
        ("t.csv", CLEAN.encode() + b"1,Z\xfcrich,1,1,1,1\n", "UTF-8, but line 62"),
        ("t.csv", TABLE.to_parquet(), "not a text table. Name it .*parquet"),
        ("t.csv", gzip.compress(CLEAN.encode()), "not a text table. Name it .gz"),
        ("t.parquet", CLEAN, "Cannot read"),
        ("t.xlsx", CLEAN, "Cannot read"),
    ],
    ids=range(11),
)
def test_damaged_files_are_refused_with_the_cause(name, content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_table(written(tmp_path, content, name))


@pytest.mark.parametrize("ends", [{55: '"big'}, {59: '"big'}, {5: '"big', 9: '"small'}, {5: '"big', 9: '3"'}])
def test_a_stray_quotation_mark_swallows_no_rows(ends, tmp_path):
    text = "\n".join([f"{HEADER},note", *(f"{line},{ends.get(row, 'ok')}" for row, line in enumerate(LINES)), ""])
    with pytest.raises(InputError, match=f"line {min(ends) + 2}: a quotation mark is never closed"):
        read_table(written(tmp_path, text))


def test_a_label_keeps_its_zeros_after_a_space(tmp_path):
    assert read_table(written(tmp_path, "a, code\n1, 007\n2, 120\n"))["code"].tolist() == ["007", "120"]


def test_long_notes_are_read(tmp_path):
    table = TABLE.assign(note=["a, b\n" * 25, "x" * 200_000, *["ok"] * 58])
    assert_same_as_clean(written(tmp_path, table.to_csv(index=False)))


def test_blocks_do_not_change_what_a_column_is(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", 1)
    rows = [f"{row};{row % 7};{row % 5 + 100};0,5" for row in range(4000)]
    table = read_table(written(tmp_path, "\n".join(["a;b;c;d", *rows, "1.234,5;many;007;1.234", ";;;"])))
    assert table["a"].tolist() == [*range(4000), 1234.5] and table.iloc[[1, -1], 1:].to_numpy().tolist() == [
        ["1", "101", 0.5],
        ["many", "007", 1234],
    ]


def test_a_note_may_run_past_the_end_of_a_block(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", 1)
    text = "a,b,note\n" + "1,2,ok\n" * 255 + '3,4,"one\ntwo"\n' + "5,6,ok\n" * 300
    table = read_table(written(tmp_path, text))
    assert len(table) == 556 and table.iloc[255].tolist() == [3, 4, "one two"]
    with pytest.raises(InputError, match="line 559: 2 cells"):
        read_table(written(tmp_path, text + "7,8\n"))


def test_lack_of_memory_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_by_format", lambda *_: bytes(2**60))
    with pytest.raises(InputError, match="not enough memory"):
        read_table(written(tmp_path, CLEAN))


def test_missing_and_oversized_files(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no file at"):
        read_table(tmp_path / "absent.csv")
    monkeypatch.setattr(reading, "MOST_BYTES", 500)
    for name, content in (("t.csv", CLEAN), ("t.csv.gz", gzip.compress(b"a,b\n" * 1000))):
        with pytest.raises(InputError, match="than 0 GiB"):
            read_table(written(tmp_path, content, name))


def test_the_sheet_is_found_by_its_columns_or_asked_for(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"note": ["read me"]}).to_excel(book, sheet_name="Notes", index=False)
        TABLE.to_excel(book, sheet_name="Staff", index=False)
    assert_same_as_clean(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"several sheets.*Notes, Staff"):
        read_table(tmp_path / "t.xlsx")
    assert len(read_table(tmp_path / "t.xlsx", sheet="Staff")) == 60


def test_text_stays_text_in_the_csv_files_that_we_write(tmp_path):
    write_csv(pd.DataFrame({"=name": ["=1+1", " @x", "-a", "ok"], "value": [-1.5, 2, 3, 4]}), tmp_path / "out.csv")
    back = pd.read_csv(tmp_path / "out.csv")
    assert back["'=name"].tolist() == ["'=1+1", "' @x", "'-a", "ok"] and back["value"][0] == -1.5
