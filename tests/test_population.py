"""Averages are for the people that were asked about, and slips in the tables are named."""

import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, NO_NETWORK, people, shared_file
from scipy.special import expit

from learn_jax import DataWarning, LongTermDoseResponse, plan_experiment
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles
from learn_jax.data.wild import wild_cells
from learn_jax.datasets import generate

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
EFFECT = {"T0": 10, "T1": 50}
TRUTH = 40 * (0.5 + 0.5 / 3)


def fit(history, trial, settings=NO_NETWORK, **roles):
    return LongTermDoseResponse(**settings).fit(history, trial, **COLUMNS | roles)


def holds(model, truth, width, units=None, **doses):
    lower, upper = model.ate_interval(units, **EFFECT | doses)
    return lower < truth < upper < lower + width


def warns(model, *words):
    return any(all(word in message for word in words) for message in model.fitted.metrics["warnings"])


def test_rows_that_lack_the_outcome_are_still_of_the_population():
    history = people(4000, 0)
    lost = (history["city"] == "Zürich") & (np.arange(4000) % 10 > 0)
    model = fit(history.assign(income=history["income"].mask(lost)), people(1500, 1, True))
    assert holds(model, TRUTH, 4) and model.summary()["population_rows"] == 4000


def stores(rows, seed, shares=lambda quality: quality**0, odds=None):
    """Of 150 stores, the better ones gain more from the dose, which is 10 or 50. The average effect is 20."""
    rng, quality = np.random.default_rng(seed), np.linspace(-1.5, 1.5, 150)
    store = rng.choice(150, rows, p=shares(quality) / shares(quality).sum())
    talent, age = rng.normal(size=(2, rows))
    hours = 10 + 40 * (rng.uniform(size=rows) < (odds(quality[store]) if odds else expit(talent)))
    level = 3 * age + 4 * talent + 5 * quality[store] + (hours - 10) * (0.5 + 0.3 * quality[store])
    q1, q2, income = level + rng.normal(0, 0.3, (3, rows))
    city = [f"store {each}" for each in store]
    return pd.DataFrame({"hours": hours, "age": age, "city": city, "q1": q1, "q2": q2, "income": income})


@pytest.mark.parametrize(
    "design",
    [
        {"shares": lambda quality: 0.15 + expit(-4 * quality), "odds": lambda quality: 0.5},
        {"odds": lambda quality: np.where(quality > 0, 0.1, 0.5)},
    ],
    ids=["a leaning mix", "unequal odds"],
)
def test_an_uneven_experiment_is_carried_to_the_population(design):
    model = fit(stores(6000, 0), stores(1500, 1, **design).drop(columns="income"))
    assert holds(model, 20, 3)
    assert (model.summary()["overlap"]["covariates"] < 0.8) == ("shares" in design)


def test_only_the_answers_for_a_kind_that_the_experiment_lacks_widen():
    history, trial = people(3000, 0), people(1200, 1, True)
    model, whole = fit(history, trial.query("city != 'Zürich'")), fit(history, trial[:800])
    groups, before = (each.group_effects(None, "city", **EFFECT).set_index("group") for each in (model, whole))
    wider = (groups["upper"] - groups["lower"]) / (before["upper"] - before["lower"])
    assert wider["Zürich"] > 3 and wider[["Lima", "Oslo"]].max() < 1.2
    assert pd.Series({"Lima": 20, "Oslo": 20, "Zürich": 40}).between(groups["lower"], groups["upper"]).all()
    assert holds(model, TRUTH, 40) and warns(model, "'city'", "'Zürich'") and whole.fitted.metrics["warnings"] == []


def test_a_range_that_is_cut_off_is_named_and_a_tail_that_thins_out_is_not():
    history, trial = people(3000, 0), people(300, 1, True)
    youngest = history["age"].quantile(0.1)
    cut_off = people(340, 1, True).query("age > @youngest")
    older = trial.assign(age=(trial["age"] + 8).clip(youngest + 0.1))
    assert warns(fit(history, cut_off), "no units whose 'age'", "10% of the population")
    assert not warns(fit(history, older), "'age'")


def test_groups_of_the_population_use_its_sample_weights():
    history, trial = (
        t.assign(w=np.where(t["city"] == "Zürich", 8, 1)) for t in (people(3000, 0), people(900, 1, 1))
    )
    model = fit(history, trial, sample_weight="w")
    np.testing.assert_allclose(model.group_effects(None, "age", **EFFECT)["estimate"], 36, atol=3)


def test_some_units_with_a_dose_each_get_their_own_average(model):
    units = people(400, 5)
    doses = np.where(units["city"] == "Zürich", 50, 15)
    truth = np.mean((doses - 10) * np.where(units["city"] == "Zürich", 1, 0.5))
    assert holds(model, truth, 6, units, T1=doses)


@pytest.mark.parametrize("table, column", [(0, "age"), (1, "age"), (0, "q2"), (0, "hours"), (1, "hours")])
def test_a_wild_cell_is_named_and_spoils_nothing(tables, table, column):
    changed = [each.copy() for each in tables]
    changed[table].loc[16, column] = 52_000
    clean, model = fit(*tables), fit(*changed)
    lower, upper = clean.ate_interval(**EFFECT)
    assert model.ate_interval(**EFFECT) == pytest.approx((lower, upper), abs=(upper - lower) / 8)
    assert warns(model, f"'{column}'", "52000 in data row 17")


@pytest.mark.parametrize("table, column", [(1, "q1"), (0, "income")])
def test_a_wild_outcome_is_named_and_kept_and_widens_the_interval(tables, table, column):
    changed = [each.copy() for each in tables]
    changed[table].loc[16, column] = 52_000
    clean, model = fit(*tables), fit(*changed)
    lower, upper = model.ate_interval(**EFFECT)
    assert lower < clean.ate(**EFFECT) < upper and upper - lower > 2 * np.ptp(clean.ate_interval(**EFFECT))
    assert warns(model, f"'{column}'", "52000 in data row 17", "It is kept")


@pytest.mark.parametrize("draw", ["lognormal", "exponential", "standard_cauchy"])
def test_a_long_tail_is_seldom_taken_for_a_slip(draw):
    columns = getattr(np.random.default_rng(0), draw)(size=(200, 1000))
    assert np.mean([wild_cells(column).any() for column in columns]) <= (0.2 if "cauchy" in draw else 0.005)


@pytest.mark.parametrize("noise, words", [(8, "recorded after the dose"), (0, "a copy of the dose")])
def test_a_covariate_that_follows_the_randomized_dose_is_named(tables, noise, words):
    rng = np.random.default_rng(0)
    later = [table.assign(visits=table["hours"] / 2 + rng.normal(0, noise, len(table))) for table in tables]
    assert warns(fit(*later, covariates=["age", "city", "visits"]), "'visits'", words)


def test_weights_that_leave_few_rows_are_named(tables):
    heavy = [table.assign(w=np.where(np.arange(len(table)) < 3, 500, 1)) for table in tables]
    with pytest.warns(DataWarning, match="weights in 'w' leave . effective rows"):
        fit(*heavy, sample_weight="w")


def test_a_cluster_that_is_in_both_tables_has_one_fold(tables):
    schools = np.arange(1200) % 50, 30 + np.arange(300) % 35
    both = [table.assign(school=school) for table, school in zip(tables, schools, strict=True)]
    samples = prepare(*both, assign_roles(**COLUMNS, cluster="school")).samples
    folds = pd.Series(np.hstack([sample.folds(4, 0) for sample in samples])).groupby(np.hstack(schools))
    assert (folds.nunique() == 1).all() and all(len(set(sample.folds(4, 0))) == 4 for sample in samples)


def test_the_bridge_has_the_folds_that_are_asked_for(tables):
    kept = fit(*tables, settings=NO_NETWORK | {"folds": 3}).fitted.scorer.samples
    assert kept.imputed.members.shape[1] == len(set(kept.history.fold)) == len(set(kept.experiment.fold)) == 3


def test_a_plan_follows_the_assumption():
    data = generate("equal-bias", 100, observational_rows=3000, experimental_rows=1000)
    doses, widths = {"T0": 0.25, "T1": 0.75}, {}
    for name in ("latent", "equal-bias"):
        arms = np.linspace(0, 1, 41)
        planned = plan_experiment(
            data.observational, **doses, rows=[1000], arms=arms, assumption=name, **data.columns
        )
        model = LongTermDoseResponse(**NO_NETWORK, assumption=name).fit(
            data.observational, data.experimental, **data.columns
        )
        widths[name] = planned["width"][0]
        assert widths[name] == pytest.approx(np.ptp(model.ate_interval(**doses)), rel=0.25)
    assert widths["equal-bias"] > 1.25 * widths["latent"]


@pytest.mark.parametrize(
    "name, truth, width, named",
    [
        ("lost_outcomes", 4.11, 2, None),
        ("site_mix", 2.02, 2, "'site'"),
        ("site_odds", 2.02, 0.7, None),
        ("absent_region", 4.23, 12, "'north'"),
        ("wild_cell", 4.11, 2, "'age'"),
    ],
)
def test_the_cases(name, truth, width, named):
    history, trial = (pd.read_csv(shared_file(f"cases/{name}_{kind}.csv")) for kind in ("history", "trial"))
    covariates = [column for column in history if column not in ("dose", "early", "late")]
    model = LongTermDoseResponse().fit(
        history, trial, dose="dose", outcome="late", short_term=["early"], covariates=covariates
    )
    assert holds(model, truth, width, **({"T0": 0, "T1": 1} if "site" in name else {}))
    assert named is None or warns(model, named)
