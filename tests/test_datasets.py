import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import shared_file

from benchmarks.trials import regressions
from learn_jax import InputError
from learn_jax.datasets import CHAINS, GENERATORS, STAR_COLUMNS, TRIALS, generate, load_news, load_tcga, split_star
from learn_jax.datasets.semisynthetic import semi_synthetic
from learn_jax.datasets.trials import SELECTIONS
from learn_jax.diagnostics.dependence import conditional_hsic, hsic


@pytest.mark.parametrize("name", GENERATORS | CHAINS)
def test_the_true_curve_is_the_mean_of_simulated_outcomes(name):
    world, rng, count = (GENERATORS | CHAINS)[name](0), np.random.default_rng(0), 100_000
    x, hidden = world.units(rng, count, False)
    x, dose = np.tile(x[0], (count, 1)), np.full(count, 0.8)
    short_term = world.short_term(x, hidden, dose, rng.normal(0, 0.5, (count, world.steps)))
    outcomes = world.measure(rng, world.outcome(x, dose, short_term))
    margin = 4 * outcomes.std() / np.sqrt(count)
    assert world.conditional_mean(x[:1], dose[:1])[0] == pytest.approx(outcomes.mean(), abs=margin)
    assert world.unit_mean(x, hidden, dose).mean() == pytest.approx(outcomes.mean(), abs=margin)


def test_the_papers_generator_follows_its_equations():
    world, rng = GENERATORS["paper"](3, beta_u=2.0), np.random.default_rng(0)
    x, u = world.units(rng, 1, False)
    w, (row,), (hidden,) = world.x_weights, x, u
    squares = sum(w[j] * row[j] ** 2 for j in range(5, 10))
    a = 1 / (1 + np.exp(-(sum(w[j] * np.sin(row[j]) for j in range(5)) + squares + 2 * hidden.mean())))
    steps = []
    for t in range(1, 8):
        drive = (t + 5) * a * (w[10:] @ row[10:]) + 2 * t * a * (world.u_weights @ np.cos(hidden))
        steps.append(squares + drive + (0.5 * np.mean(steps) if steps else 0))
    y = 0.25 * w @ row**2 + a / 7 * sum(np.exp(1 / t) * s for t, s in enumerate(steps, 1))
    assert world.dose(rng, x, u, False)[0] == pytest.approx(a)
    assert world.unit_mean(x, u, np.array([a]))[0] == pytest.approx(y)


def test_the_field_generators_have_their_shapes():
    earnings, rare, zeros, stores = (
        generate(n).observational for n in ("earnings", "rare-event", "zero-dose", "many-levels")
    )
    assert (earnings["y"] == 0).mean() > 0.15 and earnings["y"].skew() > 3 and 0.015 < rare["y"].mean() < 0.03
    assert 0.45 < (zeros["dose"] == 0).mean() < 0.55 and stores["x9"].nunique() == 300
    groups = generate("clusters", experimental_rows=300).experimental.groupby("cluster")["dose"].nunique()
    assert groups.tolist() == [1] * 25


@pytest.mark.parametrize(
    "name, answer", {"STAR": -0.80 * 8, "RAND": -1.103, "ACTG 193A": 0.443, "IST": -0.003}.items()
)
def test_each_trial_has_its_answer_and_splits_that_mislead(name, answer):
    table = pd.read_csv(shared_file(TRIALS[name].file))
    found = {
        kind: pd.DataFrame(regressions(name, table, seed, kind) for seed in range(100, 106)) for kind in SELECTIONS
    }
    assert found["hidden"]["answer"][0] == pytest.approx(answer, rel=0.01, abs=5e-4)
    # Even and odd splits lean opposite ways. The steps take off their own selection, and only a part of the
    # outcome's.
    lean = {kind: own[::2].mean() - own[1::2].mean() for kind, own in found.items()}
    assert abs(lean["none"]["observational"]) < lean["hidden"]["observational"] < lean["outcome"]["observational"]
    assert abs(lean["step"]["observational"]) > 2 * abs(lean["step"]["regressions"])
    assert 0.3 < lean["outcome"]["regressions"] / lean["outcome"]["observational"] < 1
    shown, hidden = (TRIALS[name].columns(TRIALS[name].split(table, 100, kind)[1]) for kind in ("step", "hidden"))
    assert len(hidden["covariates"]) == len(shown["covariates"]) // 2


def test_both_kinds_of_mise():
    data = generate("trial", 0, observational_rows=10)
    errors = data.mise(data.true_curves() + 2)
    assert errors["conditional_mise"] == pytest.approx(4) and errors["unit_mise"] > 15
    assert data.mise(data.true_curves(unit=True))["unit_mise"] == 0


def test_semi_synthetic_ratios_cannot_overflow():
    matrix = np.random.default_rng(0).uniform(size=(300, 10)) * np.array([0, 1e-30, 1])[np.arange(300) % 3, None]
    with np.errstate(over="raise", divide="raise", invalid="raise"):
        data = semi_synthetic(matrix, 0, 20, 50)
    assert [len(data.observational), len(data.experimental), *data.test.shape] == [216, 30, 54, 8]
    assert np.isfinite(data.observational).all(axis=None) and list(data.mise(data.true_curves())) == ["unit_mise"]


def test_every_layout_of_the_news_counts(tmp_path):
    counts = np.array([[2, 0, 0, 1], [4, 0, 3, 0]])
    np.save(tmp_path / "news_pp.npy", counts)
    (tmp_path / "topic.csv.x").write_text("2,4,0\n1,1,2\n1,4,1\n2,1,4\n2,3,3\n", "utf-8")
    (tmp_path / "nyt.ldac.gz").write_bytes(gzip.compress(b"2 0:2 3:1\n2 0:4 2:3\n"))
    for path in tmp_path.iterdir():
        assert load_news(path).tolist() == [[0.5, 0, 0, 1], [1, 0, 1, 0]]


@pytest.mark.parametrize("protocol", [2, 5])
def test_both_layouts_of_tcga(protocol, tmp_path):
    matrix = np.random.default_rng(0).normal(size=(6, 5))
    (tmp_path / "tcga.p").write_bytes(pickle.dumps({"rnaseq": matrix}, protocol))
    pd.DataFrame(matrix).to_csv(tmp_path / "genes.csv", index=False)
    scaled = (matrix - matrix.min(axis=0)) / np.ptp(matrix, axis=0)
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(load_tcga(path), scaled / np.linalg.norm(scaled, axis=1)[:, None], atol=1e-6)


def test_a_pickle_may_hold_only_arrays(tmp_path):
    (tmp_path / "tcga.p").write_bytes(pickle.dumps({"rnaseq": print}))
    with pytest.raises(InputError, match=r"builtins.print, and only NumPy arrays are allowed"):
        load_tcga(tmp_path / "tcga.p")


def test_the_stand_ins_load():
    assert load_news(shared_file("news/nyt.ldac.gz")).shape == (8447, 3012)
    assert load_tcga(shared_file("tcga/expression.csv.gz")).shape == (2000, 40)


def test_the_star_split_misleads_as_it_should():
    observational, experimental = split_star(pd.read_csv(shared_file("star/kindergarten.csv")), 0)
    assert len(experimental) == 2662 // 4 and STAR_COLUMNS["outcome"] not in experimental
    assert 2 < np.polyfit(observational["gkclasssize"], observational["g3tmathss"], 1)[0] < 4


def test_linear_hsic_is_the_squared_covariance_and_partial_covariance():
    rng = np.random.default_rng(0)
    z, x, y = rng.normal(size=(3, 200)).cumsum(axis=0)
    weights = rng.uniform(size=200)
    c = np.cov([x, y, z], aweights=weights, bias=True)
    assert hsic(x, y, weights, "linear") == pytest.approx(c[0, 1] ** 2)
    partial = c[0, 1] - c[0, 2] * c[1, 2] / c[2, 2]
    assert conditional_hsic(x, y, z, weights, "linear") == pytest.approx(partial**2, rel=1e-3)


def test_hsic_sees_dependence_and_the_weights_that_remove_it():
    x, y = np.array([0, 0, 0, 1, 0, 1, 1, 1]), np.array([0, 0, 0, 0, 1, 1, 1, 1])
    assert hsic(x, y) > 1e-3 and hsic(x, y, np.where(x == y, 1, 3)) == pytest.approx(0, abs=1e-15)
    z, first, second = np.random.default_rng(0).normal(size=(3, 400))
    x, y = z**2 + 0.5 * first, z**2 + 0.5 * second
    assert hsic(z, x) > 10 * hsic(z, first)
    assert conditional_hsic(x, y, z) < 0.05 * hsic(x, y) < conditional_hsic(x, y + first, z)
