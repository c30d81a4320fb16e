"""Tables as analysts keep them: codes, totals, labels, workbooks, statistical formats, and other shapes."""

import csv
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from conftest import COLUMNS, people
from hypothesis import given, settings
from hypothesis import strategies as st

from learn_jax import DataWarning, InputError, read_table
from learn_jax.data.encoding import prepare
from learn_jax.data.formats.request import File
from learn_jax.data.missing import suspects
from learn_jax.data.roles import read_arguments
from learn_jax.data.totals import refuse_totals

TABLE, TRIAL = people(80, 0), people(40, 1, experiment=True)
CODES = {"Lima": 1, "Oslo": 2, "Zürich": 3}


def encoded(first=TABLE, second=TRIAL, categorical=(), **changes):
    roles, layout = read_arguments(**COLUMNS | changes)
    return prepare(first, second, roles, categorical, layout=layout)


def assert_same(got, expected=None):
    expected = expected or encoded()
    for side in (1, 2):
        for first, second in zip(got[side][:5], expected[side][:5], strict=True):
            np.testing.assert_allclose(first, second, atol=1e-5)
    assert got.encoder.outcome_mean == pytest.approx(expected.encoder.outcome_mean)


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


WRITERS = {
    "comma.csv": lambda t, p: t.to_csv(p, index=False),
    "quoted.csv": lambda t, p: t.to_csv(p, index=False, quoting=1, na_rep="NA", encoding="utf-8-sig"),
    "german.csv": lambda t, p: p.write_text("Lohn\n\n" + t.to_csv(sep=";", decimal=",", index=False), "utf-16"),
    "stata.tsv": lambda t, p: t.to_csv(p, sep="\t", na_rep=".a", lineterminator="\r\n"),
    "bars.csv.gz": lambda t, p: p.write_bytes(gzip.compress(t.to_csv(sep="|").encode())),
    "book.xlsx": lambda t, p: t.to_excel(p, startrow=2, startcol=1),
    "indexed.parquet": lambda t, p: t.set_index("hours").to_parquet(p),
    "text.parquet": lambda t, p: t.astype("string").to_parquet(p),
    "folder.parquet": lambda t, p: t.assign(part=np.arange(len(t)) // 30).to_parquet(p, partition_cols=["part"]),
    "stata.dta": lambda t, p: t.astype({"city": "category"}).to_stata(p, version=118),
    "spss.sav": lambda t, p: pyreadstat.write_sav(t.fillna({"age": -1}), p, missing_ranges={"age": [-1]}),
    "sas.xpt": lambda t, p: pyreadstat.write_xport(t, p),
}


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 1, 1000]))
def test_every_format_and_dialect_gives_the_same_arrays(tmp_path_factory, seed, scale):
    table, folder = people(70, seed), tmp_path_factory.mktemp("formats")
    table["income"] = (table["income"] * scale).round(4)
    for name in ("age", "q1", "income"):
        table[name] = table[name].mask(np.random.default_rng([seed, len(name)]).uniform(size=70) < 0.08)
    for name, write in WRITERS.items():
        write(table, folder / name)
        assert_same(encoded(folder / name), encoded(table))
        assert_same(encoded(read_table(folder / name, columns=[*table])), encoded(table))


def test_decimal_is_honoured_where_numbers_are_stored_as_text(tmp_path):
    table = TABLE.assign(income=(TABLE["income"] * 100).round())
    text = table.assign(income=table["income"].map("{:,.0f}".format).str.replace(",", "."))
    for name, write in (("t.parquet", text.to_parquet), ("t.dta", text.to_stata), ("t.xlsx", text.to_excel)):
        write(tmp_path / name)
        assert read_table(tmp_path / name, decimal=",")["income"].tolist() == table["income"].tolist()
    with pytest.warns(DataWarning, match="point marks thousands"):
        encoded(tmp_path / "t.parquet")
    text.assign(income=["refused", *text["income"][1:]]).to_csv(tmp_path / "t.csv", sep=";", decimal=",")
    assert_same(encoded(tmp_path / "t.csv", missing=["Refused"]), encoded(table.assign(income=table["income"][1:])))


def test_each_sample_finds_its_sheet_and_one_table_is_not_both(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        TABLE.to_excel(book, sheet_name="history")
        TRIAL.to_excel(book, sheet_name="trial")
    assert_same(encoded(path, path))
    for tables in ([File(path, sheet="history")] * 2, (TABLE, TABLE[::-1].drop(columns="income"))):
        with pytest.raises(InputError, match="are the same table"):
            encoded(*tables)
    TABLE.to_csv(tmp_path / "t.csv")
    assert "neither can check the other" in encoded(tmp_path / "t.csv", File(path, sheet="history")).warnings[0]


@pytest.mark.parametrize("name, code", [("income", 9999999), ("q1", -99), ("hours", 999), ("age", -9)])
def test_a_code_is_called_out_until_it_is_named(name, code):
    coded, gappy = (TABLE.assign(**{name: TABLE[name].mask(TABLE.index < 5, value)}) for value in (code, np.nan))
    assert any(f"{name!r}" in note and f"has {code} in 5 rows" in note for note in encoded(coded).warnings)
    for missing in ([code], {name.upper(): code}):
        assert_same(result := encoded(coded, missing=missing), encoded(gappy))
        np.testing.assert_array_equal(*(result.encoder.encode_units(each)[0] for each in (coded, gappy)))
        assert result.warnings == []


@given(st.integers(0, 10**6), st.integers(20, 300))
def test_ordinary_columns_hold_neither_codes_nor_totals(seed, rows):
    rng = np.random.default_rng(seed)
    columns = [
        rng.poisson(2, rows),
        rng.integers(-1, 2, rows),
        rng.integers(18, 100, rows),
        rng.normal(size=rows).round(1),
    ]
    columns = [each.astype(float) for each in (*columns, rng.lognormal(8, 1.5, rows).round(2))]
    assert [note for each in columns for note in suspects(pd.Series(each), each, "It")] == []
    refuse_totals(columns, "it")
    with pytest.raises(InputError, match=f"row {rows + 1} of it is a row of totals"):
        refuse_totals([np.r_[each, each.sum()] for each in columns], "it")


@pytest.mark.parametrize("seed", range(3))
def test_a_typical_unit_is_no_row_of_averages(seed):
    rng = np.random.default_rng(seed)
    level = rng.normal(100, 20, 1500)
    alike = [(level + rng.normal(0, 1, 1500)).round() for _ in range(4)]
    few_values = [rng.permutation(np.resize([0.0, 500, 1000], 1500)) for _ in range(3)]
    for columns in (alike, few_values):
        refuse_totals([np.r_[each, each.mean().round()] for each in columns], "it")
    with pytest.raises(InputError, match="row 1501 of it is a row of totals"):
        refuse_totals([np.r_[each, each.mean().round(2)] for each in alike], "it")


@pytest.mark.parametrize("place, how, rows", [(80, "sum", 80), (80, "mean", 80), (0, "sum", 80), (30, "sum", 30)])
def test_totals_are_found_by_their_values(place, how, rows, tmp_path):
    total = TABLE[:rows].agg(how, numeric_only=True).round(2).to_frame().T.assign(city="Alle")
    table = pd.concat([TABLE[:place], total, TABLE[place:], pd.DataFrame({"city": ["Source: HR"]})])
    table.to_excel(tmp_path / "t.xlsx", index=False, startcol=1)
    for given_as in (table, tmp_path / "t.xlsx"):
        with pytest.raises(InputError, match=f"row {place + 1} of .* is a row of totals"):
            encoded(given_as)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("row", [{"city": [None]}, {"city": ["Source: HR"]}], ids=["blank", "footnote"])
def test_a_row_that_is_no_unit_changes_nothing(row, side):
    tables = [TABLE, TRIAL]
    tables[side] = pd.concat([tables[side], pd.DataFrame(row)])
    assert encoded(*tables).encoder == encoded().encoder
    assert_same(encoded(*tables))


def test_a_frame_loses_its_row_of_units_as_its_file_does():
    units = pd.DataFrame([["years", "", "h", "EUR", "EUR", "EUR"]], columns=TABLE.columns)
    table = pd.concat([units, TABLE]).astype(str)
    for frame in (table, table.set_index("city")):
        with pytest.warns(DataWarning, match="In the observational table, the row '.*years.*' under the header"):
            assert_same(encoded(frame))


def test_cells_that_are_parted_by_spaces_get_the_fix(tmp_path):
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC):
        TRIAL.to_csv(tmp_path / "t.txt", sep=" ", index=False, quoting=quoting)
        with pytest.raises(InputError, match="spaces seem to part the cells"):
            encoded(second=tmp_path / "t.txt")


@pytest.mark.parametrize(
    "labels", [["00501", "02134", "10001"], [f"90071992547409920{d}" for d in "123"], ["AS", "EU", "NA"]]
)
def test_labels_stay_as_typed(labels, tmp_path):
    first, second = (each.replace(dict(zip(CODES, labels, strict=True))) for each in (TABLE, TRIAL))
    first.to_csv(tmp_path / "t.csv", index=False)
    second.to_parquet(tmp_path / "t.parquet")
    for history in (tmp_path / "t.csv", read_table(tmp_path / "t.csv")):
        assert_same(result := encoded(history, tmp_path / "t.parquet", ["city"]))
        assert result.encoder.covariates[1].levels == labels
    if labels[0].isdigit():
        assert_same(encoded(first, second.astype({"city": int}), ["city"]))


def test_value_labels_are_names_for_numbers(tmp_path):
    first, second = (
        each.assign(city=each["city"].map(CODES), hours=each["hours"] // 21) for each in (TABLE, TRIAL)
    )
    names = {"city": {code: name for name, code in CODES.items()}, "hours": {0: "Same", 1: "Same", 2: "High"}}
    first = first.assign(age=first["age"].mask(first.index < 3, 55))
    first.to_stata(tmp_path / "t.dta", version=118, value_labels=names | {"age": {55: "Refused"}})
    pyreadstat.write_sav(first, tmp_path / "t.sav", variable_value_labels=names | {"age": {55: "Refused"}})
    for history in (tmp_path / "t.dta", tmp_path / "t.sav", read_table(tmp_path / "t.dta")):
        assert_same(result := encoded(history, second), encoded(first, second, ["city"]))
        assert "55 ('Refused')" in result.warnings[0] and result.encoder.covariates[1].levels == [*CODES]
        np.testing.assert_array_equal(*(result.encoder.encode_units(u)[0] for u in (second, TRIAL)))
    assert any(
        "share no level of 'city'" in note
        for note in encoded(TABLE, TRIAL.assign(city=second["city"]), ["city"]).warnings
    )


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y", "%Y-%m-%d %H:%M", None])
def test_dates_are_refused_unless_they_are_labels(form, tmp_path):
    days = pd.Series(pd.date_range("2020-01-01", periods=4)).sample(80, replace=True, random_state=0).array
    table = TABLE.assign(age=days.strftime(form) if form else days)
    table.to_excel(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"'age'.*holds dates"):
        encoded(tmp_path / "t.xlsx")
    assert (
        len(encoded(tmp_path / "t.xlsx", TRIAL.assign(age=table["age"]), ["age"]).encoder.covariates[0].levels) == 4
    )


def test_merged_cells_and_headers_of_two_rows(tmp_path):
    table = TABLE.sort_values("city")
    ends = np.cumsum([3, *table["city"].value_counts().sort_index()])
    header = [["age", "city", "hours", "Scores", None, "income"], [None, None, None, "q1", "q2", None]]
    merged = ["A1:A2", "D1:E1", *(f"B{ends[i]}:B{ends[i + 1] - 1}" for i in range(3))]
    path = workbook(tmp_path / "t.xlsx", [*header, *table.to_numpy()], merged)
    assert_same(encoded(path), encoded(table))
    assert [*read_table(path)] == [*table]
    levels = TABLE.set_axis(pd.MultiIndex.from_tuples([("a", name) for name in TABLE]), axis=1)
    assert_same(encoded(levels))
    levels.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match="two levels"):
        encoded(pd.read_csv(tmp_path / "t.csv"))


def test_unsaved_formulas_and_lists_are_refused(tmp_path):
    path = workbook(
        tmp_path / "t.xlsx", [[*TABLE], *TABLE.assign(income=["=D2*2", *TABLE["income"][1:]]).to_numpy()]
    )
    with pytest.raises(InputError, match=r"'income'.*formulas with no saved values, from cell F2"):
        encoded(path)
    assert len(read_table(path, columns=["age"])) == 80
    TABLE.assign(city=[[city] for city in TABLE["city"]]).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match=r"'city'.*holds lists"):
        encoded(tmp_path / "t.parquet")


def test_one_table_with_a_column_for_the_sample():
    both = pd.concat([TRIAL.assign(rct=1), TABLE.assign(rct=0)])
    assert_same(encoded(both, None, sample="rct"))
    assert_same(encoded(both.fillna(5), None, sample="rct", experiment="1", experiment_outcomes=False))
    with pytest.raises(InputError, match="which value of column 'rct' marks the experiment"):
        encoded(both.fillna(5), None, sample="rct")
    with pytest.raises(InputError, match="data row 41 has 'ten'"):
        encoded(both.assign(hours=[*TRIAL["hours"], "ten", *TABLE["hours"][1:]]), None, sample="rct")


def lengthened(table, periods):
    table = table.rename(columns=periods).reset_index(names="id")
    measured = [name for name in periods.values() if name in table][::-1]
    return table.melt([name for name in table if name not in measured], measured, "when", "pay")


def test_long_tables():
    shape, periods = {"short_term": ["pay"], "unit": "id", "period": "when"}, {"q1": "month 9", "q2": "month 10"}
    first, second = (lengthened(each, periods) for each in (TABLE, TRIAL))
    assert_same(result := encoded(first, second, **shape))
    assert result.encoder.roles.short_term == [["pay month 9"], ["pay month 10"]]
    panels = [lengthened(each, periods | {"income": "month 60"}) for each in (TABLE, TRIAL)]
    assert_same(encoded(*panels, **shape, outcome="pay"))
    for table, message in (
        (pd.concat([first, first[:1]]), "row 161 repeats"),
        (first.assign(hours=range(160)), "varies"),
    ):
        with pytest.raises(InputError, match=message):
            encoded(table, second, **shape)
