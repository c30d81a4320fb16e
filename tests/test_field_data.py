"""Whole fits on data as the field has them: links, clusters, weights, many levels, and small tables."""

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, NO_NETWORK, people, shared_file

from learn_jax import DataWarning, InputError, LongTermDoseResponse, load
from learn_jax.datasets import TRIALS, generate

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
EFFECT = {"T0": 0.25, "T1": 0.75}
# The steps show all of the hidden cause here, and a wider interval would hide a bias.
QUICK = NO_NETWORK | {"learners": "linear,splines,trees", "assumption": "latent"}


def fit(name, seed=100, rows=(3000, 600), settings=QUICK, **options):
    data = generate(name, seed, observational_rows=rows[0], experimental_rows=rows[1], test_rows=3000, **options)
    model = LongTermDoseResponse(**settings).fit(data.observational, data.experimental, **data.columns)
    return model, data, np.diff(data.true_curves(EFFECT.values()))[:, 0]


@pytest.mark.parametrize("name, link", [("earnings", "log"), ("counts", "log"), ("rare-event", "logit")])
def test_awkward_outcomes_get_their_link_and_stay_in_range(name, link, tmp_path):
    model, data, effects = fit(name, rows=(12_000, 3000))
    lower, upper = model.ate_interval(**EFFECT)
    assert model.fitted.metrics["link"] == link and f"Link:{link:>{22 + len(link)}}" in str(model.summary())
    assert lower < effects.mean() < upper and upper - lower < 1.5 * abs(effects.mean())
    bands = model.predict_interval(data.test, [0, 0.5, 1])
    model.save(tmp_path / "m", rows=True)
    assert bands[0].min() >= 0 and np.array_equal(
        load(tmp_path / "m").predict_interval(data.test, [0, 0.5, 1]), bands
    )


def test_a_setting_overrides_the_link():
    assert fit("counts", settings=QUICK | {"link": "identity"})[0].fitted.metrics["link"] == "identity"


@pytest.mark.parametrize("name", ["constant", "opposed"])
def test_units_with_one_effect_get_one_effect(name):
    model, data, _ = fit(name)
    assert model.effect(data.test, **EFFECT).std() < 2 / 3
    assert model.effect(data.observational, **EFFECT).mean() == pytest.approx(model.ate(**EFFECT))
    for group in (0, 1):
        assert model.ate(data.test[data.test["x7"] == group], **EFFECT) == pytest.approx(2, abs=0.5)


def test_trees_find_a_rule_and_survive_saving(tmp_path):
    model, data, effects = fit("rules", rows=(6000, 600))
    assert model.fitted.metrics["learners"]["curve"]["trees"] > 0.5
    assert np.corrcoef(model.effect(data.test, **EFFECT), effects)[0, 1] > 0.9
    # The first pools the members, and the second keeps them apart.
    np.testing.assert_allclose(model.predict(data.test, [0.2, 0.7]), model.predict_band(data.test, [0.2, 0.7])[0])
    model.save(tmp_path / "m", rows=True)
    assert np.array_equal(load(tmp_path / "m").effect(data.test, **EFFECT), model.effect(data.test, **EFFECT))


def test_a_mass_at_zero_keeps_its_jump():
    model, data, _ = fit("zero-dose", rows=(6000, 3000))
    jump = np.diff(data.true_curves([0, 0.05])).mean()
    assert jump > 1.5 and model.ate(T0=0, T1=0.05) == pytest.approx(jump, abs=0.5)


@pytest.mark.parametrize("levels", [100, 300, 3000])
def test_a_covariate_with_many_levels_is_adjusted_for(levels, tmp_path):
    model, data, effects = fit("many-levels", rows=(12_000, 2000), levels=levels)
    assert model.ate(**EFFECT) == pytest.approx(effects.mean(), abs=0.3)
    model.save(tmp_path / "m", rows=True)
    # Stores alone give the curves a variance of 4.
    assert np.var(load(tmp_path / "m").predict(data.test, 0.5) - data.true_curves([0.5])) < 2


def test_25_clusters_get_intervals_that_hold():
    covered = []
    for seed in range(100, 110):
        data, settings = (
            generate("clusters", seed, observational_rows=1200, experimental_rows=300),
            {"learners": "linear"},
        )
        for cluster in ("cluster", None):
            model = LongTermDoseResponse(**QUICK | settings)
            model.fit(data.observational, data.experimental, **data.columns | {"cluster": cluster})
            lower, upper = (effect := model.ate_inference(**EFFECT)).interval()
            of_rows = np.linalg.norm(effect.scores.dropna()["score"])
            covered.append((lower < np.diff(data.true_curves(EFFECT.values())).mean() < upper, of_rows))
    (clustered, width), (_, plain_width) = np.reshape(covered, (10, 2, 2)).mean(axis=0)
    assert clustered >= 0.9 and width > 1.3 * plain_width


def test_copies_of_a_cluster_add_no_precision(tables):
    numbered = [table.assign(unit=[f"{k} {row}" for row in range(len(table))]) for k, table in enumerate(tables)]
    once, thrice = (
        LongTermDoseResponse(**QUICK).fit(*(pd.concat([t] * count) for t in numbered), **COLUMNS, cluster="unit")
        for count in (1, 3)
    )
    assert np.diff(thrice.ate_interval(T0=10, T1=50)) == pytest.approx(
        np.diff(once.ate_interval(T0=10, T1=50)), rel=0.1
    )


def test_more_folds_than_clusters_are_refused(tables):
    with pytest.raises(InputError, match=r"6 clusters cannot fill 7 folds. Set folds to 6"):
        LongTermDoseResponse(folds=7).fit(tables[0], tables[1].assign(c=np.arange(300) % 6), **COLUMNS, cluster="c")


def test_sample_weights_undo_the_sampling(tmp_path):
    # Zürich has twice the effect, and is sampled at a fifth of the others' rate. High scores are sampled less, too.
    rng, tables = np.random.default_rng(0), []
    for table in (people(9000, 0), people(6000, 1, True)):
        rate = np.where(table["city"] == "Zürich", 0.2, 1) * np.where(table["q1"] > 82, 0.3, 1)
        tables.append(table.assign(w=1 / rate)[rng.uniform(size=len(table)) < rate])
    weighted, plain = (LongTermDoseResponse(**QUICK).fit(*tables, **COLUMNS, sample_weight=w) for w in ("w", None))
    weighted.save(tmp_path / "m", rows=True)
    lower, upper = load(tmp_path / "m").ate_interval(T0=10, T1=50)
    assert plain.ate_interval(T0=10, T1=50)[1] < lower < 40 * (0.5 + 0.5 / 3) < upper


def test_a_new_number_of_rows_compiles_nothing(model, tables, compiled):
    # A learner's prediction compiles when it first gets a share, which `joint` has not in `model`.
    LongTermDoseResponse(learners="joint,sequence", steps=1, most_steps=2).fit(*tables, **COLUMNS)
    compiled()
    for rows in ((60, 25), (2500, 700)):
        both = people(rows[0], 3), people(rows[1], 4, True)
        LongTermDoseResponse(learners="network,joint,sequence").fit(*both, **COLUMNS)
    assert compiled() == 0
    jax.jit(lambda x: x + 1)(np.ones(3))
    assert compiled() == 1


def test_a_failed_network_is_left_out_with_a_warning(tables):
    with pytest.warns(DataWarning, match="network was left out.*Lower learning_rate"):
        model = LongTermDoseResponse(learning_rate=1e20).fit(*tables, **COLUMNS)
    assert model.fitted.metrics["learners"]["curve"]["network"] == 0
    assert model.ate(T0=10, T1=50) == pytest.approx(40 * (0.5 + 0.5 / 3), abs=3)


def test_a_dose_that_one_row_had_is_called_out(tables):
    with pytest.warns(DataWarning, match="A single row or cluster"):
        LongTermDoseResponse(**QUICK).fit(tables[0], tables[1].assign(hours=[50] + [10] * 299), **COLUMNS)


def test_the_small_split_of_actg_fits():
    tables = [pd.read_csv(shared_file(f"trials/small_{name}.csv")) for name in ("observational", "experimental")]
    model = LongTermDoseResponse(seed=8, assumption="latent").fit(*tables, **TRIALS["ACTG 193A"].columns(tables[0]))
    lower, upper = model.ate_interval(T0=1, T1=3)
    assert lower < 0.443 < upper < lower + 1
    assert model.fitted.metrics["warnings"] == []
