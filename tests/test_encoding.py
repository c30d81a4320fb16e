import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, people

from learn_jax import InputError, LongTermDoseResponse, estimator
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles

TABLE, EXPERIMENT = people(120, 0), people(40, 1, experiment=True)


def with_cell(table, column, value, row=3):
    return table.assign(**{column: table[column].astype(object).mask(table.index == row, value).infer_objects()})


def with_covariate(values, name="extra", **options):
    values = pd.Series(values)
    first, second = TABLE.assign(**{name: values.array[:120]}), EXPERIMENT.assign(**{name: values.array[-40:]})
    return prepare(first, second, assign_roles(**COLUMNS | {"covariates": [name]}), **options)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"dose": "huors"}, "Unknown column 'huors' in the observational table. Did you mean 'hours'"),
        ({"experimental": EXPERIMENT.drop(columns="q2")}, "Unknown column 'q2' in the experimental table"),
        ({"covariates": ["age", "Hours"]}, "'Hours' is given twice, as the dose and as a covariate"),
        ({"short_term": ["q1", "q1"]}, "'q1' is given twice"),
        ({"covariates": ["age", "income"]}, "long-term outcome 'income' is among the covariates"),
        ({"dose": []}, "from 1 to 7 columns, not 0"),
        ({"short_term": []}, "at least one short-term column"),
        ({"categorical": ["cty"]}, "Did you mean 'city'"),
        ({"observational": pd.concat([TABLE, TABLE["hours"]], axis=1)}, "2 columns named 'hours'"),
        ({"observational": TABLE.assign(hours=5)}, "dose 'hours' is constant in the observational table"),
        ({"experimental": EXPERIMENT.assign(hours=5)}, "dose 'hours' is constant in the experimental table"),
        ({"observational": TABLE.assign(income=1)}, "'income' is constant"),
        ({"observational": with_cell(TABLE, "age", np.inf)}, "'age'.*infinite.*data row 4"),
        ({"experimental": with_cell(EXPERIMENT, "q1", "-inf")}, "'q1' of the experimental table.*infinite"),
        ({"observational": with_cell(TABLE, "age", "unknown")}, "'age'.*data row 4 has 'unknown'.*categorical"),
        ({"experimental": EXPERIMENT.assign(age="old")}, "'age' of the experimental table should hold numbers"),
        ({"observational": with_cell(TABLE, "hours", "ten")}, "'hours'.*data row 4 has 'ten'"),
        ({"observational": TABLE.assign(age=TABLE["age"].map("${}".format))}, r"'age'.*should hold numbers.*\$"),
        ({"observational": TABLE.assign(age=TABLE["age"].map("{} years".format))}, "'age'.*should hold numbers"),
        ({"observational": TABLE.assign(age=pd.Timestamp(2020, 1, 1))}, "'age'.*datetime.*plain numbers"),
        ({"observational": TABLE[:49]}, "Too few rows: the observational table has 49"),
        ({"experimental": EXPERIMENT[:0]}, "Too few rows: the experimental table has 0"),
        ({"experimental": EXPERIMENT.assign(q2=np.nan)}, "'q2' has only 0 values in the experimental table"),
        (
            {"experimental": EXPERIMENT.assign(hours=EXPERIMENT["hours"] + 100)},
            "doses of the two samples do not overlap",
        ),
        ({"observational": TABLE.to_numpy()}, "must be a data frame, an Arrow stream or a path"),
        ({"short_term": [f"s{i}" for i in range(2001)]}, "limit of 2,000"),
        ({"covariates": [f"x{i}" for i in range(50_001)]}, "limit of 50,000"),
        ({"cluster": "scool", "experimental": EXPERIMENT.assign(school=1)}, "either table. Did you mean 'school'"),
        ({"cluster": "city"}, "Too few clusters: the observational table has 3.*under covariates"),
        (
            {"cluster": "c", "observational": with_cell(TABLE.assign(c=range(120)), "c", None)},
            "data row 4 is empty",
        ),
        ({"cluster": np.arange(120)}, "cluster must be the name of one column, not 120 values"),
        ({"sample_weight": "w", "experimental": with_cell(EXPERIMENT.assign(w=1), "w", -2)}, "data row 4 has -2"),
        (
            {"sample_weight": "w", "experimental": with_cell(EXPERIMENT.assign(w=1), "w", None)},
            "data row 4 is empty",
        ),
        ({"sample_weight": "w", "experimental": EXPERIMENT.assign(w=0)}, "all are 0"),
        ({"sample_weight": "income"}, "is the long-term outcome, so it cannot be"),
    ],
    ids=range(35),
)
def test_refusals_come_before_any_training(changes, message, monkeypatch):
    monkeypatch.setattr(estimator, "fit_tasks", lambda *_: pytest.fail("training began"))
    with pytest.raises(InputError, match=message):
        LongTermDoseResponse().fit(**{"observational": TABLE, "experimental": EXPERIMENT} | COLUMNS | changes)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"method": "learn-groundd"}, "Unknown method.*Did you mean 'learn-grounded'"),
        ({"epoch": 3}, "Unknown setting 'epoch'. Did you mean 'epochs'"),
        ({"epochs": 0}, "epochs must be a whole number from 1"),
        ({"learning_rate": float("nan")}, "learning_rate must be a number above 0"),
        ({"grounding": "no"}, "true or false"),
        ({"link": "probit"}, "'auto', 'identity', 'logit' or 'log'"),
        ({"learners": "forest"}, "Each of learners must be .*'trees', 'network'"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        LongTermDoseResponse(**arguments)


def test_tables_past_the_size_limit_are_refused(monkeypatch):
    monkeypatch.setattr("learn_jax.data.sources.MOST_ROWS", 100)
    with pytest.raises(InputError, match=r"120 rows.*past the limit.*random sample"):
        prepare(TABLE, EXPERIMENT, assign_roles(**COLUMNS))


def test_gaps_are_imputed_masked_or_dropped_and_counted():
    table = TABLE
    for row, column in enumerate(["hours", "income", "income", "age", "city", "q1"]):
        table = with_cell(table, column, None, row)
    experiment = with_cell(with_cell(EXPERIMENT, "q1", "NA"), "q2", " ")
    result = prepare(table, experiment, assign_roles(**COLUMNS))
    assert result.counts["observational"] == {
        "rows_used": 117,
        "dropped_without_dose": 1,
        "dropped_without_outcome": 2,
        "masked_short_term_cells": 1,
        "imputed_covariate_cells": 2,
    }
    assert result.counts["experimental"]["dropped_without_outcome"] == 1
    x = result.observational.covariates
    assert x[0, 0] == 0 and x[:, 1].argmax() == 0 and (x[1, 2:5] == 0).all() and x[:, 5].argmax() == 1
    assert np.argwhere(~result.observational.observed).tolist() == [[2, 0, 0]]


def test_booleans_are_the_same_however_they_are_written():
    flags = np.arange(160) % 3 == 0
    expected = with_covariate(flags.astype(int)).observational.covariates
    for values in (
        flags,
        pd.array(flags, "boolean"),
        np.where(flags, "Yes", "no "),
        np.where(flags, "TRUE", "false"),
    ):
        result = with_covariate(values)
        np.testing.assert_array_equal(result.observational.covariates, expected)
        np.testing.assert_array_equal(result.encoder.encode_units({"extra": [1, 0]})[0], expected[:2])


@pytest.mark.parametrize("scale, offset", [(1e-12, 0), (1e15, 0), (1, 1e9)])
def test_the_scale_of_a_covariate_does_not_matter(scale, offset):
    values = np.random.default_rng(0).normal(size=160)
    got, expected = (with_covariate(each).observational.covariates for each in (values * scale + offset, values))
    np.testing.assert_allclose(got, expected, atol=1e-5)


@pytest.mark.parametrize(
    "name, values, message",
    [
        ("extra", [7.0] * 160, "is constant"),
        ("extra", ["x"] * 160, "is constant"),
        ("extra", [np.nan] * 160, "is constant"),
        ("extra", np.arange(160) + 5000, "identifier"),
        ("pupil_id", np.arange(160) * 7919, "identifier"),
        ("extra", [f"P-{i}" for i in range(160)], "identifier"),
    ],
    ids=range(6),
)
def test_useless_covariates_are_called_out_and_left_out(name, values, message):
    result = with_covariate(values, name)
    assert result.encoder.covariates == [] and message in result.warnings[0] and name in result.warnings[0]


def test_large_whole_numbers_are_no_identifier():
    assert with_covariate(np.arange(160) * 7919, "paid").warnings == []


def test_numbers_become_a_category_only_on_request_or_with_a_warning():
    codes = np.arange(160) % 3
    for result in (with_covariate(codes, categorical=["extra"]), with_covariate(pd.Categorical(codes))):
        assert result.encoder.covariates[0].levels == ["0", "1", "2"]
        assert result.encoder.encode_units({"extra": [1.0, "1"]})[0].argmax(axis=1).tolist() == [1, 1]
    assert "mixes numbers and words" in with_covariate(np.array(["a", "b", "3"])[codes]).warnings[0]


def test_an_unseen_level_is_the_average_level():
    encoded, notes = with_covariate(["a", "b"] * 80).encoder.encode_units({"EXTRA ": [" B", "c"]})
    assert encoded.tolist() == [[-1, 1], [0, 0]] and "'c'" in notes[0]


def test_no_level_is_cut_off():
    stores = [f"store {i % 1500}" for i in range(4000)]
    first, second = people(4000, 0).assign(city=stores), EXPERIMENT.assign(city=stores[:40])
    result = prepare(first, second, assign_roles(**COLUMNS))
    assert len(np.unique(result.observational.levels)) == 1500 and result.observational.covariates.shape[1] == 2
    means, sizes = (first.groupby("city")["hours"].transform(what) for what in ("mean", "size"))
    encoded = result.observational.covariates[:, 1]
    assert np.corrcoef(encoded[sizes >= 3], means[sizes >= 3])[0, 1] == pytest.approx(1)
    assert not encoded[sizes < 3].any()
    x, levels = result.encoder.split(result.encoder.encode_units({"age": [1, 1], "city": ["store 7", "new"]})[0])
    assert levels[:, 0].tolist() == [result.observational.levels[7, 0], -1] and x[1, 1] == 0


def test_clusters_are_shared_between_tables_and_weights_of_zero_drop_rows():
    first, second = (
        TABLE.assign(c=np.arange(120) % 30, w=np.arange(120) % 3),
        EXPERIMENT.assign(c=list(map(str, range(40)))),
    )
    result = prepare(first, second, assign_roles(**COLUMNS, cluster="C", sample_weight="w"))
    assert result.observational.cluster[0] == result.experimental.cluster[1] and result.experimental.weight is None
    assert result.observational.weight[:2].tolist() == pytest.approx([2 / 3, 4 / 3])
    assert result.counts["observational"].items() >= {"dropped_without_weight": 40, "clusters": 20}.items()


@pytest.mark.parametrize("other_doses", [False, True])
def test_repeats_of_one_unit_are_called_out_unless_they_are_clustered(other_doses):
    table = pd.concat([TABLE.assign(unit=range(120))] * 3, ignore_index=True)
    table = (
        table.assign(hours=people(360, 5)["hours"], age=table["age"] + table["unit"] / 1e3)
        if other_doses
        else table
    )
    roles = COLUMNS | {"covariates": ["age", "city", "height"]}
    tables = table.assign(height=np.sin(table["unit"])), EXPERIMENT.assign(height=np.sin(np.arange(40)))
    (message,) = prepare(*tables, assign_roles(**roles)).warnings
    assert "observational table, 67% of the rows repeat" in message and "cluster" in message
    assert prepare(*tables, assign_roles(**roles, cluster="unit")).warnings == []


def test_rows_that_agree_by_chance_are_no_repeats():
    assert prepare(people(5000, 0), EXPERIMENT, assign_roles(**COLUMNS | {"covariates": ["city"]})).warnings == []


def test_steps_may_have_different_measures():
    table, experiment = (each.assign(r1=each["q1"] * 2) for each in (TABLE, EXPERIMENT))
    sample = prepare(
        table, experiment, assign_roles(**COLUMNS | {"short_term": [["q1", "r1"], ["q2"]]})
    ).observational
    assert sample.observed[0].tolist() == [[True, True], [True, False]]
    np.testing.assert_allclose(sample.short_term[:, 0, 0], sample.short_term[:, 0, 1], atol=1e-6)


def test_a_step_that_is_larger_only_for_its_larger_doses_is_in_the_same_unit():
    rng = np.random.default_rng(0)
    history, trial = people(1000, 0).assign(hours=rng.beta(4, 1, 1000)), people(300, 1, True)
    trial["hours"] = rng.beta(2, 3, 300)
    history, trial = (each.assign(q1=each["q1"] * each["hours"] ** 3) for each in (history, trial))
    assert history["q1"].median() > 6 * trial["q1"].median()
    assert prepare(history, trial, assign_roles(**COLUMNS)).experimental.size == 300
    with pytest.raises(InputError, match="another unit"):
        prepare(history, trial.assign(q1=trial["q1"] / 10), assign_roles(**COLUMNS))


def test_a_short_term_outcome_in_another_unit_is_called_out():
    for factor in (7, 0.01):
        with pytest.raises(InputError, match=r"'q1' is typically .* in another unit"):
            prepare(TABLE, EXPERIMENT.assign(q1=EXPERIMENT["q1"] * factor), assign_roles(**COLUMNS))
    result = prepare(TABLE, EXPERIMENT.assign(q1=EXPERIMENT["q1"] * 3), assign_roles(**COLUMNS))
    assert "'q1' differs between the samples" in result.warnings[0]
