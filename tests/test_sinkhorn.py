import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ott.geometry.geometry import Geometry
from ott.solvers import linear
from scipy.special import rel_entr

from learn_jax.ot import euclidean, semi_relaxed, wasserstein

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(30, 3)).astype(np.float32), RNG.normal(0.5, 1, size=(20, 3)).astype(np.float32)
A, B = (np.float32(RNG.dirichlet(np.full(n, 3.0))) for n in (30, 20))
TIGHT = {"threshold": 1e-6, "max_iterations": 20_000}

pytestmark = pytest.mark.usefixtures("quick_compiler")


def plain_distances(x, y):
    return jnp.sqrt(((x[:, None] - y) ** 2).sum(axis=-1))


@pytest.mark.parametrize("entropy, epsilon", [(1.0, 0.1), (0.01, 0.05), (0.5, 0.01), (10.0, 1.0)])
def test_the_converged_solver_agrees_with_ott(entropy, epsilon):
    cost = plain_distances(X, Y)
    theirs = linear.solve(Geometry(cost_matrix=cost, epsilon=epsilon), tau_a=entropy / (entropy + epsilon), **TIGHT)
    ours = semi_relaxed(cost, entropy, epsilon, tolerance=2e-6, return_plan=True)
    assert np.abs(ours.weights - theirs.marginal(1)).sum() < 1e-4
    assert np.abs(ours.plan - theirs.matrix).sum() < 1e-4
    assert ours.cost == pytest.approx(float((theirs.matrix * cost).sum()), abs=1e-4)
    plan = np.asarray(theirs.matrix, float)
    penalties = entropy * rel_entr(plan.sum(axis=1), 1 / 30).sum() + epsilon * rel_entr(plan, 1 / 600).sum()
    assert ours.objective == pytest.approx(float(ours.cost) + penalties, abs=1e-4)
    assert semi_relaxed(cost, entropy, epsilon).converged


@pytest.mark.parametrize("epsilon", [0.05, 0.5])
def test_the_ipm_and_its_gradients_agree_with_ott(epsilon):
    def theirs(x, y, a):
        geometry = Geometry(cost_matrix=plain_distances(x, y), epsilon=epsilon)
        return linear.solve(geometry, a / a.sum(), jnp.asarray(B), **TIGHT).reg_ot_cost

    def ours(x, y, a):
        return wasserstein(x, y, a, B, epsilon, tolerance=1e-6).objective

    expected, got = (jax.value_and_grad(f, argnums=(0, 1, 2))(X, Y, jnp.asarray(A)) for f in (theirs, ours))
    for first, second in zip(jax.tree.leaves(expected), jax.tree.leaves(got), strict=True):
        np.testing.assert_allclose(second, first, atol=1e-4)


def test_a_solver_that_is_cut_short_says_so():
    out = wasserstein(X, Y, epsilon=0.005, max_iterations=20)
    assert not out.converged and out.error > 1e-3 and out.iterations == 20


def test_points_without_mass_change_nothing():
    masses = np.r_[A[:10], np.zeros(20, np.float32)]
    assert wasserstein(X, Y, masses).objective == pytest.approx(
        float(wasserstein(X[:10], Y, A[:10]).objective), abs=1e-4
    )
    masked = semi_relaxed(euclidean(X, Y), 1.0, 0.1, mask=masses > 0).weights
    np.testing.assert_allclose(
        masked, np.r_[semi_relaxed(euclidean(X[:10], Y), 1.0, 0.1).weights, [0] * 20], atol=1e-5
    )


@pytest.mark.parametrize("scale", [0.0, 1.0, 1e6])
@pytest.mark.parametrize("epsilon", [1e-9, 1e-3, 1.0])
def test_hard_inputs_give_finite_values_and_gradients(scale, epsilon):
    points, masses = scale * np.repeat(X[:6], 2, axis=0), np.arange(12.0) % 3

    def both(x):
        relaxed = semi_relaxed(euclidean(x, points[:8]), 1e-9, epsilon, mask=masses, target=masses[:8])
        distance = wasserstein(x, points[:8], masses, masses[:8], epsilon)
        return relaxed.objective + distance.objective, (relaxed.weights, distance.weights)

    (value, weights), gradient = jax.value_and_grad(both, has_aux=True)(points)
    assert np.isfinite(value) and np.isfinite(gradient).all()
    np.testing.assert_allclose(np.sum(weights, axis=1), 1, atol=1e-4)
