import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from references import literal_descent
from scipy.spatial.distance import cdist

from learn_jax.ot import collocation, descent, euclidean, mirror_descent, separable_cost
from learn_jax.ot.exact_loop import when

pytestmark = pytest.mark.usefixtures("quick_compiler")


def make_cost(kind, seed, scale, shape=(24, 17)):
    rng = np.random.default_rng(seed)
    cost = rng.uniform(size=shape)
    if kind == "distances":
        cost = cdist(rng.normal(size=(shape[0], 3)), rng.normal(size=(shape[1], 3)))
    if kind == "outliers":
        cost = np.where(rng.uniform(size=shape) < 0.05, 0.0, 1.0) + 0.01 * cost
    if kind == "rows":
        cost = cost**6 + rng.uniform(size=(shape[0], 1)) ** 3
    return (scale * cost / cost.max()).astype(np.float32)


def distance_from_literal(out, cost, *setting):
    return np.abs(out.weights - literal_descent(cost, *setting).sum(axis=1)).sum()


KINDS = st.sampled_from(["uniform", "distances", "outliers", "rows"])


@hypothesis_settings(max_examples=400)
@given(KINDS, st.integers(0, 999), st.floats(-1, 3), st.floats(-5, 1), st.floats(-4, -1), st.sampled_from([7, 100]))
def test_both_paths_match_the_literal_loop_and_the_bound_holds(kind, seed, scale, entropy, step_size, iterations):
    setting = 10**entropy, 10**step_size, iterations
    # Past this the float64 reference itself underflows.
    cost = make_cost(kind, seed, min(10**scale, 500 / iterations / setting[1]))
    out = mirror_descent(cost, *setting)
    error = distance_from_literal(out, cost, *setting)
    assert error < 1e-4
    assert bool(out.fast) == (out.error_bound <= 5e-5)
    assert not out.fast or error <= out.error_bound + 1e-6
    assert distance_from_literal(mirror_descent(cost, *setting, fast=False), cost, *setting) < 1e-4


@given(KINDS, st.integers(0, 999), st.floats(0, 2.7))
def test_the_error_stays_small_on_both_sides_of_the_switch(kind, seed, scale):
    cost, entropies = make_cost(kind, seed, 10**scale), np.geomspace(1e-5, 400, 30).tolist()
    outs = [mirror_descent(cost, entropy, 1e-3, 100) for entropy in entropies]
    assert outs[0].fast and not outs[-1].fast
    for out, entropy in zip(outs, entropies, strict=True):
        error = distance_from_literal(out, cost, entropy, 1e-3, 100)
        assert error < (out.error_bound + 1e-6 if out.fast else 1e-4)


def test_the_bound_holds_at_the_pull_where_one_coarser_rule_is_right_by_chance():
    cost = make_cost("rows", 760, 340)
    for entropy in np.linspace(141, 144, 13).tolist():
        out = mirror_descent(cost, entropy, 1e-3, 100)
        assert distance_from_literal(out, cost, entropy, 1e-3, 100) < (out.error_bound + 1e-6 if out.fast else 1e-4)


def test_kernels_that_are_made_in_blocks_give_the_same_weights(monkeypatch):
    monkeypatch.setattr(collocation, "_KEPT", 0)
    monkeypatch.setattr(collocation, "_BLOCK", 500)
    cost = make_cost("distances", 0, 80, (31, 23))
    for entropy in (0.01, 10.0, 100.0):
        out = mirror_descent(cost, entropy, tolerance=2e-4)
        assert out.fast and distance_from_literal(out, cost, entropy, 1e-3, 100) < out.error_bound + 1e-6


@pytest.mark.parametrize("entropy, iterations", [(1e-2, 100), (1e-4, 50), (10.0, 100), (100.0, 100)])
def test_the_papers_settings_and_far_stronger_pulls_take_the_fast_path(entropy, iterations):
    cost = make_cost("distances", 0, 80, (512, 500))
    out = mirror_descent(cost, entropy, 1e-3, iterations)
    assert out.fast and not out.converged
    assert distance_from_literal(out, cost, entropy, 1e-3, iterations) < (1e-5 if entropy < 1 else 2e-5)


@pytest.mark.parametrize("iterations", [0, 1, 3, 4])
def test_very_few_steps(iterations):
    cost = make_cost("rows", 0, 300)
    assert distance_from_literal(mirror_descent(cost, 1.0, 0.5, iterations), cost, 1.0, 0.5, iterations) < 1e-4


def test_each_problem_under_vmap_takes_its_own_path():
    cost, entropies = make_cost("distances", 1, 30), jnp.array([1e-2, 5.0, 500.0])
    outs = jax.jit(jax.vmap(lambda entropy: mirror_descent(cost, entropy)))(entropies)
    assert outs.fast.tolist() == [True, True, False]
    for weights, entropy in zip(outs.weights, entropies.tolist(), strict=True):
        np.testing.assert_allclose(weights, literal_descent(cost, entropy, 1e-3, 100).sum(axis=1), atol=1e-6)


def test_an_accelerators_solver_matches_the_literal_loop_on_each_path(monkeypatch):
    monkeypatch.setattr(descent.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    mask, cost = np.arange(21) < 18, make_cost("distances", 1, 1, (21, 17))
    # One round; further tiers; too strong a pull; and too wide a range, although the pull is next to none.
    scales, entropies = np.array([[30, 30, 30, 3000], [1e-2, 50, 500, 1e-9]], np.float32)
    outs = jax.vmap(lambda scale, entropy: mirror_descent(scale * cost, entropy, mask=mask))(scales, entropies)
    assert outs.fast.tolist() == [True, True, False, False] and not outs.weights[:, ~mask].any()
    for weights, scale, entropy in zip(outs.weights, scales, entropies.tolist(), strict=True):
        expected = literal_descent(scale * cost[mask], entropy, 1e-3, 100).sum(axis=1)
        assert np.abs(weights[mask] - expected).sum() < 5e-5


@pytest.mark.parametrize("needed", [[False, False], [False, True]])
def test_work_that_no_problem_needs_is_skipped_under_vmap(needed):
    calls = []

    def compute():
        jax.debug.callback(lambda: calls.append(1))
        return jnp.array(1.0)

    found = jax.jit(jax.vmap(lambda own: when(own, compute, jnp.array(0.0))))(jnp.array(needed))
    jax.effects_barrier()
    assert found.tolist() == needed and len(calls) == any(needed)


@pytest.mark.parametrize("entropy", [1e-2, 5.0, 500.0])
def test_plan_cost_masks_and_masses(entropy):
    cost, mask, target = make_cost("uniform", 2, 40), np.arange(24) % 3 > 0, np.arange(17) / 136
    out = mirror_descent(cost, entropy, mask=mask, target=target, return_plan=True)
    plan = literal_descent(cost[mask], entropy, 1e-3, 100, target)
    np.testing.assert_allclose(out.plan[mask], plan, atol=1e-6)
    np.testing.assert_allclose(out.weights[mask], plan.sum(axis=1), atol=1e-6)
    assert (out.weights[~mask] == 0).all()
    assert out.cost == pytest.approx((plan * cost[mask]).sum(), rel=1e-4)
    assert mirror_descent(cost).plan is None


def test_the_gap_closes_when_the_descent_converges():
    cost = make_cost("uniform", 3, 1)
    early, late = mirror_descent(cost, 0.1, 1.0, 4), mirror_descent(cost, 0.1, 1.0, 3000)
    assert late.converged and not early.converged
    assert -1e-6 <= late.gap < early.gap / 100


@pytest.mark.parametrize("setting", [(1e-2, 1e-3), (1e-12, 1e-3), (0.0, 1.0), (1e3, 1.0)])
@pytest.mark.parametrize("scale", [0.0, 1.0, 1e6])
def test_hard_inputs_give_finite_weights_and_gradients(setting, scale):
    points = jnp.repeat(jax.random.normal(jax.random.key(0), (6, 3)), 2, axis=0)

    def solve(x):
        out = mirror_descent(scale * euclidean(x, points[:8]), *setting, target=jnp.arange(8) % 2)
        return out.cost + out.weights[0], out.weights

    gradient, weights = jax.grad(solve, has_aux=True)(points)
    assert np.isfinite(gradient).all() and weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-5)


def test_costs_match_scipy_far_from_the_origin():
    rng = np.random.default_rng(0)
    x, y = rng.normal(1000, 1, (9, 4)).astype(np.float32), rng.normal(1000, 1, (7, 4)).astype(np.float32)
    expected = 2 * cdist(x, y) + 3 * cdist(x[:, :1], y[:, :1])
    np.testing.assert_allclose(separable_cost([(2, x, y), (3, x[:, 0], y[:, 0])]), expected, rtol=1e-4)
