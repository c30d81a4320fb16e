"""The estimator's stages, each against a plain second implementation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

from learn_jax import InputError, arrays
from learn_jax.curves.shrinkage import Evidence, Group, by_column, choose_variances
from learn_jax.learners import terms
from learn_jax.learners.features import fit_unit_features
from learn_jax.learners.levels import fit_effects
from learn_jax.learners.links import IDENTITY, Link, allowed_links
from learn_jax.learners.protocol import Patience
from learn_jax.learners.ridge import Target, fit_ridge
from learn_jax.learners.stack import best_shares, choose_link
from learn_jax.learners.trees import boost
from learn_jax.sample import Sample
from learn_jax.score import Sampling, balancer, transport
from learn_jax.treatment import fit_dose_basis


def sampled(masses, cluster=None):
    return Sampling("rows", np.arange(len(masses)), cluster, masses)


def target_of(values, link=IDENTITY):
    return Target(link, values, np.ones(len(values)), np.arange(len(values)) % 4)


@pytest.mark.parametrize(
    "draw, name",
    [
        (lambda index, rng: rng.uniform(size=len(index)) < special.expit(index - 4), "logit"),
        (lambda index, rng: rng.poisson(np.exp(index)), "log"),
        (lambda index, rng: rng.lognormal(10 + index, 0.5) * (rng.uniform(size=len(index)) < 0.7), "log"),
        (lambda index, rng: rng.normal(index), "identity"),
        (lambda index, rng: rng.poisson(np.maximum(5 + 1.5 * index, 0)), "identity"),
        (lambda index, rng: 4 + index + rng.lognormal(0, 1, len(index)).clip(max=30), "identity"),
    ],
    ids=["event", "count", "earnings", "normal", "a count that adds up", "skewed noise"],
)
def test_the_link_is_the_one_that_predicts_best_and_loses_nothing(draw, name):
    rng = np.random.default_rng(0)
    x, dose = rng.uniform(-1.7, 1.7, size=(3000, 3)), rng.uniform(size=3000)
    values = draw(x @ [0.7, 0.5, -0.5] + dose, rng).astype(float)
    standardized = np.float32((values - values.mean()) / values.std())
    links = allowed_links("auto", standardized, values.mean(), values.std())
    link = choose_link(
        links, Sample(x, dose, None, None, standardized, levels=x[:, :0]), np.eye(3), np.arange(3000) % 4
    )
    assert link.name == name and allowed_links("identity", standardized, values.mean(), values.std()) == [IDENTITY]
    np.testing.assert_allclose(link.standardized(link.modelled(standardized)), standardized, atol=1e-5)


@pytest.mark.parametrize("name, message", [("logit", "from 0 to 1"), ("log", "of 0 or more")])
def test_a_link_that_cannot_hold_the_outcome_is_refused(name, message):
    with pytest.raises(InputError, match=f"{message}.*from -1 to 3.*Set link to 'auto'"):
        allowed_links(name, np.array([-1.0, 1.0]), 1.0, 2.0)


@given(st.integers(0, 999), st.booleans())
def test_terms_evaluate_as_their_columns(seed, shared):
    rng, used = np.random.default_rng(seed), [("u", "d"), ("v", "d"), ("u", "e")]
    unit = {"u": rng.normal(size=(5, 2)), "v": rng.normal(size=(5, 3))}
    dose = {"d": rng.normal(size=(1 if shared else 5, 4, 2)), "e": rng.normal(size=(5, 4, 1))}
    coefficients = rng.normal(size=(12, 3))
    at = [{name: np.broadcast_to(v[:, j], (5, v.shape[2])) for name, v in dose.items()} for j in range(4)]
    plain = np.stack([terms.columns_of(used, unit, each) @ coefficients for each in at], axis=1)
    np.testing.assert_allclose(terms.evaluate(used, coefficients, unit, dose), plain, atol=1e-12)


@pytest.mark.parametrize("link", [IDENTITY, Link("logit"), Link("log", top=100.0)], ids=lambda link: link.name)
def test_the_regression_matches_maximum_likelihood_and_prunes_noise(link):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(8000), rng.normal(size=(8000, 12))])
    mean = link.mean(x[:, :3] @ [-0.5, 0.8, -0.4])
    y = {
        "identity": mean + rng.normal(size=8000),
        "logit": rng.uniform(size=8000) < mean,
        "log": rng.poisson(abs(mean)),
    }
    y, parts = y[link.name].astype(float), {"one": x[:, :1], "signal": x[:, 1:3], "noise": x[:, 3:]}
    used = [(name, "one") for name in parts]
    got = fit_ridge(used, lambda r: ({k: v[r] for k, v in parts.items()},) * 2, target_of(y, link)).coefficients
    plain = optimize.root(lambda b: x.T @ (y - link.mean(x @ b)), np.zeros(13)).x
    np.testing.assert_allclose(got.mean(axis=1)[:3], plain[:3], atol=0.01)
    assert np.linalg.norm(got.mean(axis=1)[3:]) < 0.5 * np.linalg.norm(plain[3:])


@pytest.mark.parametrize("rows, level", [(1000, 2), (20_000, 6)])
def test_curved_features_stay_level_for_a_few_rows_only(rows, level):
    z = np.linspace(-1, 1, rows)[:, None]
    low, high = fit_unit_features(z).limits
    assert ((z < low - 1e-9) | (z > high + 1e-9)).sum() == level


def test_a_member_knows_nothing_of_its_fold():
    rng = np.random.default_rng(0)
    parts, y = {"one": np.ones((200, 1)), "x": rng.normal(size=(200, 30))}, rng.normal(size=200)
    changed = np.where(np.arange(200) % 4 == 0, np.roll(y, 4), y)

    def features(rows):
        return [{name: each[rows] for name, each in parts.items()}] * 2

    first, second = (
        fit_ridge([("one", "one"), ("x", "one")], features, target_of(each)).coefficients for each in (y, changed)
    )
    np.testing.assert_allclose(first[:, 0], second[:, 0], atol=1e-9)
    assert np.abs(first[:, 1] - second[:, 1]).max() > 1e-4


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_level_effects_are_the_best_linear_predictions(size):
    rng, levels = np.random.default_rng(1), np.arange(16_000) // 8
    y = size * rng.normal(size=2000)[levels] + rng.normal(size=16_000)
    effects = fit_effects(levels[:, None], np.zeros(16_000), target_of(y))
    others = y.reshape(2000, 8)[:, np.arange(8) % 4 > 0].sum(axis=1)
    np.testing.assert_allclose(effects.members[0, :-1, 0], others * size**2 / (6 * size**2 + 1), atol=0.06)
    assert not effects(np.array([[-1], [5000]])).any()


def test_the_stack_mixes_what_helps_and_drops_what_does_not():
    y, first, second = np.random.default_rng(0).normal(size=(3, 5000))
    shares = best_shares(y[:, None] + np.column_stack([first, 2 * second, 3 * first]), target_of(y))
    assert shares[:2] == pytest.approx([0.8, 0.2], abs=0.02) and shares[2] == 0


@pytest.mark.parametrize(
    "dose, spanned",
    [
        (np.repeat([0, 0.25, 0.5, 0.95], 20), lambda a: np.sin(40 * a)),
        (np.linspace(0, 1, 80), lambda a: 1 + 2 * a),
        (np.r_[np.zeros(60), np.linspace(0.5, 1, 20)], lambda a: (a > 0) * (3 - a)),
    ],
    ids=["arms", "continuous", "mass at zero"],
)
def test_the_free_dose_columns_span_their_shapes(dose, spanned):
    basis = fit_dose_basis(dose)
    columns = basis(dose)[1:-1]
    left = balancer(columns, sampled(np.ones(78)), basis.variances(78)).residuals(spanned(dose)[1:-1])
    assert np.abs(left).max() < 0.02 * np.ptp(spanned(dose))


def test_arms_lose_their_freedom_step_by_step_as_they_multiply():
    shares = [fit_dose_basis(np.repeat(np.arange(arms), 40)).unshrunk for arms in range(5, 20)]
    own = [each[-1] if len(each) > 3 else 0 for each in shares]
    assert own[0] > 0.99 and own[-1] < 0.01 and -0.35 < np.diff(own).min() <= np.diff(own).max() <= 0


def test_the_plan_is_sinkhorns_and_ignores_its_padding():
    rng = np.random.default_rng(0)
    x, y, masses = rng.normal(size=(60, 3)), rng.normal(size=(25, 3)) + 0.5, rng.uniform(1, 2, 60)
    logits, potential = np.log(masses)[:, None] - ((x[:, None] - y) ** 2).sum(axis=2) / 0.2, np.zeros(60)
    for _ in range(200):
        plain = special.softmax(logits + potential[:, None], axis=0)
        potential = (potential - np.log(plain.sum(axis=1) / masses)) / 2
    np.testing.assert_allclose(transport.transport_plan((x, y), (masses, np.ones(25)), 0.2), plain, atol=2e-3)


@given(st.integers(50, 30_000), st.integers(20, 6000))
def test_blocks_give_each_column_a_whole_plan_and_each_row_an_equal_part(first, second):
    rows, columns = np.zeros(first), np.zeros(second)
    for own, other, share in transport.block_pairs((first, second)):
        assert 0 < len(own) <= 2048 and 0 < len(other) <= 512
        rows[own] += 1
        columns[other] += share
    assert np.ptp(rows) == 0 and columns == pytest.approx(1)


def test_balancing_weights_are_the_least_variable_that_reach_their_totals():
    rng = np.random.default_rng(0)
    columns, masses, totals = rng.normal(size=(30, 3)), rng.uniform(0.5, 2, 30), np.array([1.0, -2, 0.5])
    variances = np.array([10, 0.1, 0])

    def cost(alpha):
        return (alpha**2 / masses).sum() + variances @ (columns.T @ alpha - totals) ** 2

    found = balancer(columns, sampled(masses), variances).weights(totals[:, None])[:, 0]
    np.testing.assert_allclose(found, optimize.minimize(cost, np.zeros(30)).x, atol=1e-4)


@pytest.mark.parametrize("count", [None, 10, 25])
def test_left_out_errors_equal_those_of_fits_without_each_cluster(count):
    """Clusters are scattered over the table, and some are smaller than the columns are many."""
    rng = np.random.default_rng(0)
    cluster = 3 * rng.integers(count, size=60) if count else np.arange(60)
    columns, y, w = rng.normal(size=(60, 3)), rng.normal(size=60), rng.uniform(0.5, 2, 60)

    def errors(kept):
        scaled = columns[kept].T * w[kept]
        return y - columns @ np.linalg.solve(scaled @ columns[kept] + np.eye(3) / 0.1, scaled @ y[kept])

    got, _ = balancer(columns, sampled(w, cluster if count else None), 0.1).left_out(errors(w > 0))
    np.testing.assert_allclose(got, [errors(cluster != cluster[row])[row] for row in range(60)], atol=1e-8)


@pytest.mark.parametrize("z, noise", [(0.5, 1), (2.5, 1), (6, 1), (6, 9)])
def test_a_coefficient_is_shrunk_as_its_posterior_mean_is(z, noise):
    evidence = Evidence(100 * np.eye(1), np.array([10 * z]), 100 * noise * np.eye(1), 1.0)
    variance = choose_variances(evidence, [Group(np.array([0]), 0.2, 1.0)], np.zeros(1), np.zeros(1))[0][0]

    def slab(power):
        def density(log):
            own, error = np.exp(log), noise / 100
            return stats.norm.pdf(z / 10, scale=np.sqrt(own + error)) * (own / (own + error)) ** power

        return 0.2 * integrate.quad(density, np.log(noise / 100), 0)[0] / np.log(100 / noise)

    kept = slab(1) / (slab(0) + stats.norm.pdf(z / 10, scale=np.sqrt(noise / 100)))
    assert 100 * variance / (1 + 100 * variance) == pytest.approx(kept, abs=0.01)


@pytest.mark.parametrize("size", [1, 95, 96, 301])
def test_the_inverse_root_inverts(size):
    table = np.random.default_rng(size).normal(size=(3 * size, size))
    root = arrays.inverse_root(table.T @ table)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(table.T @ table), rtol=1e-6, atol=1e-10)


@given(st.integers(0, 1000))
def test_a_sweep_of_low_rank_updates_equals_one_that_starts_afresh_for_each_group(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(200, 6)) @ (np.eye(6) + rng.normal(size=(6, 6)))
    information, values = columns.T @ columns, 0.3 * columns[:, 1] + rng.normal(size=200)
    evidence = Evidence(information, values @ columns, information, 1.0)
    groups = [Group(np.array(own), 0.5, 1.0) for own in ([1], [2], [1, 2, 3], [4, 5])]
    fixed, expected = np.r_[100.0, np.zeros(5)], rng.uniform(size=4)
    found = choose_variances(evidence, groups, fixed, expected)[0]
    for index, group in enumerate(groups):
        others = by_column(groups, expected * (np.arange(4) != index), fixed)
        expected[index] = choose_variances(evidence, [group], others, np.zeros(1))[0][0]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_level_of_few_rows_owns_up_to_what_shrinking_leaves_out():
    rng, rows = np.random.default_rng(0), np.resize([1, 4, 40], 3000)
    levels = np.repeat(np.arange(3000), rows)
    y = 2 * rng.normal(size=3000)[levels] + 2 * rng.normal(size=len(levels))
    missed = fit_effects(levels[:, None], np.zeros(len(y)), target_of(y)).missed[0, :, 0]
    np.testing.assert_allclose(missed, 4 / (1 + np.r_[rows, 0]) ** 2, rtol=0.25)


def test_curved_features_reach_further_as_the_rows_grow():
    z = np.random.default_rng(0).normal(size=(300_000, 1))
    assert fit_unit_features(z[:3000]).limits[1] < 3.5 < 4 < fit_unit_features(z).limits[1]


@pytest.mark.parametrize("seed", range(3))
def test_trees_on_a_grid_are_lightgbms_own(seed):
    rng = np.random.default_rng(seed)
    # Whole numbers, and zero among them, put many rows on each side of a threshold.
    z, dose = np.c_[rng.normal(size=(2000, 2)), rng.integers(-1, 2, 2000)], rng.uniform(size=2000)
    values = (z[:, 0] > dose) * z[:, 2] + np.sin(6 * dose) * z[:, 1] + rng.normal(0, 0.1, 2000)
    trees = boost(z, dose, np.zeros((2000, 4)), target_of(values), Patience(most_steps=35))
    doses = np.r_[-1, dose[:20], 2]
    np.testing.assert_allclose(trees(z, doses[None]), trees(z, np.tile(doses, (2000, 1))), atol=1e-12)
