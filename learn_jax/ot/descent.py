"""The paper's projected mirror descent, without a stored plan.

After k steps the plan is γ_ij ∝ exp(u_i − k η C_ij), normalized by column, where u = −η λ_e Σ log w over
the steps so far. The exact loop carries u. The fast path gets u from a quadrature rule for that sum.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from learn_jax.ot.costs import matmul
from learn_jax.ot.exact_loop import Problem, exact_loop
from learn_jax.ot.marginals import LOG_ZERO, as_cost, as_masses

# Past this k η (max C − min C), log w can bend between the rule's nodes unseen, and float32 underflows.
_WIDEST_SPAN = 60.0


class MirrorDescentOutput(NamedTuple):
    """The state of the descent after its last step."""

    weights: Array  #: (n,) row sums of the plan; they sum to 1
    cost: Array  #: ⟨plan, C⟩; differentiable in C, with the plan held fixed
    gap: Array  #: the objective is at most this far above its minimum
    converged: Array  #: whether `gap` is within 0.1% of the range of the costs
    fast: Array  #: whether the fast path gave the result
    error_bound: Array  #: on the fast path's L1 error; above `tolerance`, the exact loop ran instead
    plan: Array | None  #: (n, m), on request


@partial(jax.jit, static_argnames=("iterations", "fast", "return_plan"))
def mirror_descent(
    cost: ArrayLike,
    entropy: ArrayLike = 1e-2,
    step_size: ArrayLike = 1e-3,
    iterations: int = 100,
    *,
    mask: ArrayLike | None = None,
    target: ArrayLike | None = None,
    fast: bool = True,
    tolerance: ArrayLike = 5e-5,
    return_plan: bool = False,
) -> MirrorDescentOutput:
    """Descend on ⟨γ, C⟩ + λ_e Σ w (log w − 1), where w is the row sums of γ and the column sums are fixed.

    Args:
        cost: C, (n, m).
        entropy: λ_e, which pulls the weights toward uniform.
        step_size: η.
        iterations: the number of steps, from the uniform plan.
        mask: (n,), false on rows that may get no weight.
        target: (m,) masses of the columns; uniform by default.
        fast: whether to try the fast path.
        tolerance: the largest L1 error of the weights that the fast path may make.
        return_plan: whether to return γ.

    No gradient flows through the weights.

    >>> weights = mirror_descent(jnp.array([[0.0, 0.0], [10.0, 10.0]])).weights
    >>> [round(w, 3) for w in weights.tolist()]
    [0.731, 0.269]
    """
    if iterations < 0:
        raise ValueError(f"iterations must be 0 or more, not {iterations}.")
    cost = as_cost(cost)
    rows = as_masses(mask, cost.shape[0]) > 0
    lowest = (cost if mask is None else jnp.where(rows[:, None], cost, jnp.inf)).min(axis=0)
    excess = cost - lowest if mask is None else jnp.where(rows[:, None], cost - lowest, 0.0)
    problem = lax.stop_gradient(
        Problem(
            jnp.multiply(step_size, excess),
            jnp.multiply(step_size, entropy),
            rows,
            as_masses(target, cost.shape[1]),
        )
    )

    # A loop of no steps, unlike lax.cond, is also skipped under vmap.
    if fast and iterations > 3:
        quick_potential, quick_weights, bound = _fast_path(problem, iterations)
        accepted = bound <= tolerance
        potential, weights = exact_loop(problem, jnp.where(accepted, 0, iterations))
        potential = jnp.where(accepted, quick_potential, potential)
        weights = jnp.where(accepted, quick_weights, weights)
    else:
        accepted, bound = jnp.array(False), jnp.array(jnp.inf)
        potential, weights = exact_loop(problem, jnp.array(iterations))
    weights = weights / weights.sum()

    plan = jax.nn.softmax(potential[:, None] - iterations * problem.exponent, axis=0) * problem.columns
    transport = (plan * cost).sum()
    push = jnp.multiply(entropy, jnp.log(jnp.maximum(weights, 1e-30)))
    steepest = (cost + jnp.where(rows, push, jnp.inf)[:, None]).min(axis=0)
    gap = lax.stop_gradient(transport + (weights * push).sum() - (problem.columns * steepest).sum())
    converged = gap <= 1e-3 * excess.max() + 1e-6
    return MirrorDescentOutput(weights, transport, gap, converged, accepted, bound, plan if return_plan else None)


def _fast_path(problem: Problem, iterations: int) -> tuple[Array, Array, Array]:
    """u, the weights, and a bound on their L1 error. docs/transport.md derives the bound."""
    nodes, rules = quadrature(iterations)
    rows = problem.rows.astype(float)

    def weights(kernel: Array, scale: Array) -> Array:
        return scale * matmul(kernel, problem.columns / matmul(scale, kernel))

    # At the node k = 0 the weights are uniform, which adds a constant to u, and so nothing.
    kernels = [jnp.exp(-node * problem.exponent) for node in nodes]
    log_weights = jnp.log(jnp.stack([weights(kernel, rows) for kernel in kernels]) * rows.sum())
    log_weights = jnp.where(problem.rows, log_weights, 0.0)
    potential, rule_error = -problem.pull * matmul(rules, log_weights)
    result = weights(kernels[-1], rows * jnp.exp(potential))

    # Moving u by a vector whose entries span s moves the weights by at most s / 2 in L1.
    reach = jnp.abs(problem.pull) * iterations
    feedback = reach * jnp.ptp(log_weights, axis=1).max() * jnp.expm1(2 * reach) / 2
    bound = (feedback + jnp.ptp(rule_error)) / 2
    trusted = (iterations * problem.exponent.max() <= _WIDEST_SPAN) & jnp.isfinite(result).all()
    return jnp.where(problem.rows, potential, LOG_ZERO), result, jnp.where(trusted, bound, jnp.inf)


@cache
def quadrature(iterations: int) -> tuple[list[float], np.ndarray]:
    """A Gauss-Lobatto rule for a sum over k = 0 .. iterations − 1, without its node at 0.

    Returns three nodes and two rows of coefficients: the rule, and its difference from a coarser rule.
    """
    steps = np.arange(iterations) / iterations
    bump = steps * (1 - steps)
    offset = np.sqrt((bump * (steps - 0.5) ** 2).sum() / bump.sum())
    nodes = np.array([0.0, 0.5 - offset, 0.5 + offset, 1.0])
    moments = np.vander(steps, 4, increasing=True).sum(axis=0)
    fine = np.linalg.solve(np.vander(nodes, increasing=True).T, moments)
    coarse = np.linalg.solve(np.vander(nodes[:3], increasing=True).T, moments[:3])
    return (iterations * nodes[1:]).tolist(), np.stack([fine, fine - np.append(coarse, 0.0)])[:, 1:]
