"""Entropic transport run to convergence: semi-relaxed weights, and the Wasserstein distance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from learn_jax.ot.costs import euclidean, matmul
from learn_jax.ot.marginals import as_cost, as_masses, log_masses

# A round is one exponential and this many cheap scalings of the result.
_ROUND = 20
# A scaling moves a potential by at most this many ε. Further, and underflowed entries would matter.
_REACH = 25.0


class SinkhornOutput(NamedTuple):
    """A solution of an entropic transport problem."""

    weights: Array  #: (n,) row sums of the plan; they sum to 1
    cost: Array  #: ⟨plan, C⟩; differentiable in C, with the plan held fixed
    objective: Array  #: `cost` plus the entropy terms; its gradient is exact at convergence
    error: Array  #: L1 distance of the row sums from their optimality condition
    iterations: Array
    converged: Array  #: whether `error` is within the tolerance
    plan: Array | None  #: (n, m), on request


class _State(NamedTuple):
    potential: Array  # (n,) f / ε when the round began
    kernel: Array  # (n, m) exp(potential_i − C_ij / ε − top_j)
    top: Array  # (m,)
    shift: Array  # (n,) what the round added to the potential
    error: Array
    rounds: Array


@partial(jax.jit, static_argnames=("max_iterations", "return_plan"))
def semi_relaxed(
    cost: ArrayLike,
    entropy: ArrayLike = 1e-2,
    epsilon: ArrayLike = 1e-2,
    *,
    mask: ArrayLike | None = None,
    target: ArrayLike | None = None,
    tolerance: ArrayLike = 1e-5,
    max_iterations: int = 2000,
    return_plan: bool = False,
) -> SinkhornOutput:
    """Minimize ⟨γ, C⟩ + λ_e KL(w | uniform) + ε KL(γ | uniform), with the column sums of γ fixed.

    This is the problem of `mirror_descent`, with an entropy ε on the plan that makes it converge quickly.
    `cost`, `entropy`, `mask` and `target` are as there. No gradient flows through the weights.

    >>> out = semi_relaxed(jnp.array([[0.0, 0.0], [1.0, 1.0]]), entropy=0.9, epsilon=0.1)
    >>> [round(w, 3) for w in out.weights.tolist()], bool(out.converged)
    ([0.731, 0.269], True)
    """
    cost = as_cost(cost)
    source, target = as_masses(mask, cost.shape[0]), as_masses(target, cost.shape[1])
    stiffness = jnp.divide(entropy, jnp.add(entropy, epsilon))
    out, _, _ = _solve(cost, source, target, epsilon, stiffness, tolerance, max_iterations)
    plan = lax.stop_gradient(jnp.asarray(out.plan))
    xlogy = jax.scipy.special.xlogy
    row_part = (xlogy(out.weights, out.weights) - out.weights * log_masses(source)).sum()
    plan_part = xlogy(plan, plan).sum() - (out.weights * log_masses(source)).sum() - xlogy(target, target).sum()
    objective = out.cost + entropy * row_part + epsilon * plan_part
    return out._replace(objective=objective, plan=plan if return_plan else None)


@partial(jax.jit, static_argnames=("relative", "max_iterations", "return_plan"))
def wasserstein(
    x: ArrayLike,
    y: ArrayLike,
    x_masses: ArrayLike | None = None,
    y_masses: ArrayLike | None = None,
    epsilon: ArrayLike = 0.1,
    *,
    relative: bool = False,
    tolerance: ArrayLike = 1e-5,
    max_iterations: int = 2000,
    return_plan: bool = False,
) -> SinkhornOutput:
    """The entropic 1-Wasserstein distance between weighted points `x` (n, d) and `y` (m, d).

    The distance is the output's `objective`, min ⟨γ, C⟩ + ε KL(γ | masses). It is differentiable in the
    points and the masses. With `relative`, ε is `epsilon` times the mean distance between the two sets.

    >>> round(float(wasserstein(jnp.array([[0.0, 0.0]]), jnp.array([[3.0, 4.0]])).objective), 4)
    5.0
    """
    cost = euclidean(x, y)
    source, target = as_masses(x_masses, cost.shape[0]), as_masses(y_masses, cost.shape[1])
    if relative:
        epsilon = lax.stop_gradient(epsilon * matmul(source, matmul(cost, target)) + 1e-9)
    out, f, g = _solve(cost, source, target, epsilon, 1.0, tolerance, max_iterations)
    # The dual gives the value and the masses' gradient. The plan gives the points' gradient.
    objective = (source * f).sum() + (target * g).sum() + (out.cost - lax.stop_gradient(out.cost))
    return out._replace(objective=objective, plan=out.plan if return_plan else None)


def _solve(
    cost: Array,
    source: Array,
    target: Array,
    epsilon: ArrayLike,
    stiffness: ArrayLike,
    tolerance: ArrayLike,
    max_iterations: int,
) -> tuple[SinkhornOutput, Array, Array]:
    """The solution and its two dual potentials. `stiffness` is 1 where the row sums are fixed too."""
    exponent, source, target, epsilon, stiffness = lax.stop_gradient(
        (-cost / epsilon, source, target, jnp.asarray(epsilon), jnp.asarray(stiffness))
    )
    log_source = log_masses(source)

    def one_round(state: _State) -> _State:
        potential = state.potential + state.shift
        # The kernel leaves out the rows' masses, so that empty rows get a potential too.
        top = (exponent + (potential + log_source)[:, None]).max(axis=0)
        kernel = jnp.exp(jnp.minimum(potential[:, None] + exponent - top, 60.0))

        def scale(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            shift = carry[0]
            row_scale = source * jnp.exp(shift)
            row_sums = matmul(kernel, target / matmul(row_scale, kernel))
            log_sums, weights = jnp.log(jnp.maximum(row_sums, 1e-30)), row_scale * row_sums
            wanted = stiffness * (potential - log_sums) - potential
            # The plan is the same for potentials that differ by a constant.
            wanted = wanted - (weights * (wanted - shift)).sum()
            return jnp.clip(wanted, -_REACH, _REACH), weights, log_sums + wanted

        shift, weights, ideal = lax.fori_loop(0, length, scale, (jnp.zeros_like(source),) * 3)
        error = jnp.abs(jax.nn.softmax(log_source + ideal) - weights).sum()
        return _State(potential, kernel, top, shift, error, state.rounds + 1)

    def unfinished(state: _State) -> Array:
        return (state.rounds == 0) | (state.error > tolerance) & (state.rounds * _ROUND < max_iterations)

    level, length = jnp.zeros_like(source), _ROUND if max_iterations > 0 else 0
    start = _State(level, jnp.zeros_like(exponent), jnp.zeros_like(target), level, level.sum(), jnp.array(0))
    # A GPU would wait for the host at each test of the loop.
    state = one_round(start) if max_iterations <= _ROUND else lax.while_loop(unfinished, one_round, start)
    row_scale = source * jnp.exp(state.shift)
    column_sums = matmul(row_scale, state.kernel)
    plan = row_scale[:, None] * state.kernel * (target / column_sums)
    transport = (plan * cost).sum()
    weights = row_scale * matmul(state.kernel, target / column_sums)
    out = SinkhornOutput(
        weights, transport, transport, state.error, state.rounds * length, state.error <= tolerance, plan
    )
    return out, epsilon * (state.potential + state.shift), -epsilon * (state.top + jnp.log(column_sums))
