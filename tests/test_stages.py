"""The stages of grounding, each against a plain second implementation."""

import numpy as np
import pytest
from conftest import COLUMNS, people
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from learn_jax import InputError
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import assign_roles
from learn_jax.grounding import features, regression, scores, weights
from learn_jax.grounding.bridge import Bridge, bridge_inputs, fit_bridge
from learn_jax.grounding.design import dose_columns, fit_design
from learn_jax.grounding.learners import best_shares, learn
from learn_jax.grounding.links import IDENTITY, Link, choose_link
from learn_jax.grounding.regression import Target
from learn_jax.grounding.shrinkage import Group, choose_variances

RNG = np.random.default_rng(0)


def target_of(values, link=IDENTITY):
    return Target(link, values, np.ones(len(values)), np.arange(len(values)) % 4)


def stages(first, second, kind, **roles):
    prepared = prepare(first, second, assign_roles(**COLUMNS, **roles))
    samples, projection = (prepared.observational, prepared.experimental), features.screen(prepared.observational)
    inputs = bridge_inputs(samples, projection)
    bridge = fit_bridge(inputs, IDENTITY, None, ["linear"], 0)
    designed = fit_design(samples, learn(samples[0], bridge.target, projection, None, ["linear"], 0), bridge, 0)
    return inputs, bridge, designed, weights.weigh(inputs, bridge, designed, kind, 0)


@pytest.mark.parametrize(
    "values, name",
    [
        (RNG.uniform(size=500) < 0.02, "logit"),
        (RNG.poisson(3, 500), "log"),
        (RNG.lognormal(10, 1, 500) * (RNG.uniform(size=500) < 0.7), "log"),
        (RNG.normal(size=500), "identity"),
        (RNG.poisson(600, 500), "identity"),
        (np.arange(500) % 101, "identity"),
        (RNG.lognormal(0, 1, 500) - 1, "identity"),
    ],
    ids=["event", "count", "earnings", "normal", "score", "percent", "losses"],
)
def test_the_link_suits_the_outcome_and_loses_nothing(values, name):
    standardized = np.float32((values - values.mean()) / values.std())
    link = choose_link("auto", standardized, values.mean(), values.std())
    assert link.name == name and choose_link("identity", standardized, values.mean(), values.std()) == IDENTITY
    np.testing.assert_allclose(link.standardized(link.modelled(standardized)), standardized, atol=1e-5)


@pytest.mark.parametrize("name, message", [("logit", "from 0 to 1"), ("log", "of 0 or more")])
def test_a_link_that_cannot_hold_the_outcome_is_refused(name, message):
    with pytest.raises(InputError, match=f"{message}.*from -1 to 3.*Set link to 'auto'"):
        choose_link(name, np.array([-1.0, 1.0]), 1.0, 2.0)


@given(st.integers(0, 999), st.booleans())
def test_terms_evaluate_as_their_design(seed, shared):
    rng, terms = np.random.default_rng(seed), [("u", "d"), ("v", "d"), ("u", "e")]
    unit = {"u": rng.normal(size=(5, 2)), "v": rng.normal(size=(5, 3))}
    dose = {"d": rng.normal(size=(1 if shared else 5, 4, 2)), "e": rng.normal(size=(5, 4, 1))}
    coefficients = rng.normal(size=(12, 3))
    at = [{name: np.broadcast_to(v[:, j], (5, v.shape[2])) for name, v in dose.items()} for j in range(4)]
    plain = np.stack([features.design(terms, unit, each) @ coefficients for each in at], axis=1)
    np.testing.assert_allclose(features.evaluate(terms, coefficients, unit, dose), plain, atol=1e-12)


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
    terms = [(name, "one") for name in parts]
    got = regression.fit_members(terms, lambda r: ({k: v[r] for k, v in parts.items()},) * 2, target_of(y, link))
    plain = optimize.root(lambda b: x.T @ (y - link.mean(x @ b)), np.zeros(13)).x
    np.testing.assert_allclose(got.mean(axis=1)[:3], plain[:3], atol=0.01)
    assert np.linalg.norm(got.mean(axis=1)[3:]) < 0.5 * np.linalg.norm(plain[3:])


@pytest.mark.parametrize("rows, level", [(1000, 2), (20_000, 6)])
def test_curved_features_stay_level_for_a_few_rows_only(rows, level):
    z = np.linspace(-1, 1, rows)[:, None]
    low, high = features.fit_unit_basis(z).limits
    assert ((z < low - 1e-9) | (z > high + 1e-9)).sum() == level


def test_a_member_knows_nothing_of_its_fold():
    rng = np.random.default_rng(0)
    parts, y = {"one": np.ones((200, 1)), "x": rng.normal(size=(200, 30))}, rng.normal(size=200)
    changed = np.where(np.arange(200) % 4 == 0, np.roll(y, 4), y)
    first, second = (
        regression.fit_members([("one", "one"), ("x", "one")], lambda _: (parts, parts), target_of(each))
        for each in (y, changed)
    )
    np.testing.assert_allclose(first[:, 0], second[:, 0], atol=1e-9)
    assert np.abs(first[:, 1] - second[:, 1]).max() > 1e-4


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_level_effects_are_the_best_linear_predictions(size):
    rng, levels = np.random.default_rng(1), np.arange(16_000) // 8
    y = size * rng.normal(size=2000)[levels] + rng.normal(size=16_000)
    effects = regression.level_effects(levels[:, None], np.zeros(16_000), target_of(y))
    others = y.reshape(2000, 8)[:, np.arange(8) % 4 > 0].sum(axis=1)
    np.testing.assert_allclose(effects[0, :-1, 0], others * size**2 / (6 * size**2 + 1), atol=0.06)
    assert not regression.at_levels(effects, np.array([[-1], [5000]])).any()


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
def test_the_free_dose_columns_are_orthonormal_and_span_their_shapes(dose, spanned):
    columns = features.interpolate(dose, np.unique(dose), dose_columns(dose, np.unique(dose)))
    np.testing.assert_allclose(columns.T @ columns / 80, np.eye(columns.shape[1]), atol=1e-8)
    np.testing.assert_allclose(columns @ columns.T @ spanned(dose) / 80, spanned(dose), atol=1e-8)


def test_the_plan_is_sinkhorns_and_ignores_its_padding():
    rng = np.random.default_rng(0)
    x, y, masses = rng.normal(size=(60, 3)), rng.normal(size=(25, 3)) + 0.5, rng.uniform(1, 2, 60)
    logits, potential = np.log(masses)[:, None] - ((x[:, None] - y) ** 2).sum(axis=2) / 0.2, np.zeros(60)
    for _ in range(200):
        plain = special.softmax(logits + potential[:, None], axis=0)
        potential = (potential - np.log(plain.sum(axis=1) / masses)) / 2
    np.testing.assert_allclose(weights.transport_plan((x, y), (masses, np.ones(25)), 0.2), plain, atol=2e-3)


@given(st.integers(50, 30_000), st.integers(20, 6000))
def test_blocks_give_each_column_a_whole_plan_and_each_row_an_equal_part(first, second):
    rows, columns = np.zeros(first), np.zeros(second)
    for own, other, share in weights._block_pairs((first, second), 0):
        assert 0 < len(own) <= 2048 and 0 < len(other) <= 512
        rows[own] += 1
        columns[other] += share
    assert np.ptp(rows) == 0 and columns == pytest.approx(1)


@pytest.mark.parametrize("kind", ["linear", "transport"])
def test_the_weights_carry_the_residuals_and_balance_the_short_term_outcomes(kind):
    inputs, bridge, designed, weighted = stages(people(2500, 0), people(600, 1, True), kind)
    free = designed.places["one", "free"]
    on_experiment = (designed.columns * designed.weights[:, None])[:, free]
    on_history = weights.joined(weighted.weights)[:, free]
    change = on_experiment.T @ (weighted.readings - bridge.experimental.mean(axis=1))
    np.testing.assert_allclose(change, on_history.T @ (bridge.target.values - bridge.held_out), atol=1e-3)
    first, second = (inputs.short_term(sample) for sample in inputs[:2])
    np.testing.assert_allclose(on_history.T @ first / 600, on_experiment.T @ second / 600, atol=0.01)


@pytest.mark.parametrize("noise, power", [("poisson", 1), ("exponential", 2)])
def test_under_the_log_link_a_row_counts_by_its_own_noise(noise, power):
    mean = np.exp(np.linspace(-1.5, 1.5, 20_000))
    target = target_of(getattr(np.random.default_rng(0), noise)(mean) * 1.0, Link("log", top=100))
    precision = weights._precision(Bridge(target, None, np.tile(mean[:, None], 4), None), mean)
    expected = mean / (mean**power + 0.02 * (mean**power).mean())  # The variance has a floor.
    np.testing.assert_allclose(precision, expected / np.average(expected, weights=mean), rtol=0.1)


@pytest.mark.parametrize("rows_of_doses", [1, 7])
def test_the_design_multiplies_as_its_columns_do(rows_of_doses):
    tables, rng = (people(500, 0), people(150, 1, True)), np.random.default_rng(0)
    designed = stages(*tables, "linear")[2]
    some = prepare(*tables, assign_roles(**COLUMNS)).observational.take(np.arange(7))
    parts = designed.design(some.covariates, some.levels, rng.uniform(size=(rows_of_doses, 5)))
    coefficients = rng.normal(size=(designed.columns.shape[1], 3))
    np.testing.assert_allclose(parts.times(coefficients), parts.columns() @ coefficients, atol=1e-10)


def test_a_straight_bridge_gets_a_straight_correction_under_any_link():
    first, second = people(2500, 0), people(600, 1, True)
    inputs, bridge, designed, straight = stages(first, second, "linear")
    # A line runs below 0, where a correction in proportion to the bridge would do nothing.
    moved = {name: getattr(bridge, name) + 0.5 for name in ("observational", "experimental")}
    target = bridge.target._replace(link=Link("logit"), values=bridge.target.values + 0.5 + 0.3)
    linked = weights.weigh(inputs, bridge._replace(target=target, **moved), designed, "linear", 0)
    assert (moved["experimental"] < 0).mean() > 0.1
    np.testing.assert_allclose(linked.readings, straight.readings + 0.5 + 0.3, atol=0.03)


def test_weights_that_are_solved_again_equal_those_that_are_kept(monkeypatch):
    inputs, bridge, designed, kept = stages(people(2500, 0), people(1100, 1, True), "transport")
    monkeypatch.setattr(weights, "_KEPT_CELLS", 0)
    again = weights.weigh(inputs, bridge, designed, "transport", 0)
    np.testing.assert_array_equal(weights.joined(again.weights), weights.joined(kept.weights))
    np.testing.assert_array_equal(again.readings, kept.readings)


@pytest.mark.parametrize("size", [1, 6])
def test_left_out_errors_equal_those_of_fits_without_each_cluster(size):
    rng, cluster = np.random.default_rng(0), np.arange(60) // size
    columns, y, w = rng.normal(size=(60, 3)), rng.normal(size=60), rng.uniform(0.5, 2, 60)

    def errors(kept):
        scaled = columns[kept].T * w[kept]
        return w * (y - columns @ np.linalg.solve(scaled @ columns[kept], scaled @ y[kept]))

    inverse = np.linalg.inv(columns.T * w @ columns)
    got, _ = scores.left_out(columns, columns * w[:, None], inverse, errors(w > 0), cluster if size > 1 else None)
    np.testing.assert_allclose(got, [errors(cluster != cluster[row])[row] for row in range(60)], atol=1e-10)


def test_with_linear_weights_the_estimate_and_its_error_are_those_of_two_regressions():
    first, second = people(3000, 0), people(600, 1, True)
    first, second = (t.assign(hours=np.where(t["hours"] > 30, 50, 10)) for t in (first, second))
    first["income"] += np.random.default_rng(0).normal(0, 15, 3000)
    inputs, bridge, designed, weighted = stages(first, second, "linear")
    estimate, free = scores.score(inputs, bridge, designed, weighted).estimate, designed.places["one", "free"]
    contrast = np.diff(designed.design.doses.free, axis=0)[0] * first["income"].std()

    def columns(t):
        return np.column_stack([t["hours"] == 50, t["age"], t["city"].str.get_dummies(), t["q1"], t["q2"]])

    seen, read = columns(first), columns(second)
    on_experiment = np.linalg.pinv(read[:, :-2])[0]
    slopes, on_history = np.linalg.pinv(seen) @ first["income"], on_experiment @ read @ np.linalg.pinv(seen)
    residuals = read @ slopes - read[:, :-2] @ np.linalg.pinv(read[:, :-2]) @ read @ slopes
    error = np.hypot(
        np.linalg.norm(on_experiment * residuals), np.linalg.norm(on_history * (first["income"] - seen @ slopes))
    )
    assert contrast @ estimate.coefficients[free] == pytest.approx(on_experiment @ read @ slopes, abs=0.3 * error)
    assert np.linalg.norm(contrast @ estimate.root[free]) == pytest.approx(error, rel=0.07)


@pytest.mark.parametrize("z, noise, shrunk", [(1.5, 1, 0), (4, 1, 15 / 16), (4, 9, 0)])
def test_a_column_enters_by_its_evidence_on_its_own_noise(z, noise, shrunk):
    information, groups = 100 * np.eye(2), [Group(np.array([1]), 1)]
    variances, doubts = choose_variances(
        information, np.array([0, 10 * z]), noise * information, 1.0, groups, np.array([0]), np.zeros(1)
    )
    assert 100 * variances[0] / (1 + 100 * variances[0]) == pytest.approx(shrunk, abs=0.01)
    assert (doubts[0] > 0) == (shrunk == 0)


@pytest.mark.parametrize("z, doubted", [(0.5, False), (5, True)])
def test_the_doses_bumps_are_doubted_once_the_pilots_shape_is_in(z, doubted):
    groups = [Group(np.array([1]), 1), Group(np.array([2]), 9, doubted_after=0)]
    variances, doubts = choose_variances(
        100 * np.eye(3), np.array([0, 10 * z, 10]), 100 * np.eye(3), 1.0, groups, np.array([0]), np.zeros(2)
    )
    assert variances[1] == 0 and (doubts[1] > 0) == doubted


@pytest.mark.parametrize("size", [1, 95, 96, 301])
def test_the_inverse_root_inverts(size):
    table = np.random.default_rng(size).normal(size=(3 * size, size))
    root = regression.inverse_root(table.T @ table)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(table.T @ table), rtol=1e-6, atol=1e-10)
