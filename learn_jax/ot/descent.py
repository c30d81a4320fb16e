"""The paper's projected mirror descent, without a stored plan.

After k steps the plan is γ_ij ∝ exp(u_i − k η C_ij), normalized by column, where u = −η λ_e Σ log w over
the steps so far. The exact loop carries u. The fast path gets u by collocation at a few steps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from learn_jax.ot.collocation import Attempt, fast_path, first_round
from learn_jax.ot.exact_loop import Problem, exact_loop, when
from learn_jax.ot.marginals import as_cost, as_masses


class MirrorDescentOutput(NamedTuple):
    """The state of the descent after its last step."""

    weights: Array  #: (n,) row sums of the plan; they sum to 1
    cost: Array  #: ⟨plan, C⟩; differentiable in C, with the plan held fixed
    gap: Array  #: the objective is at most this far above its minimum
    converged: Array  #: whether `gap` is within 0.1% of the range of the costs
    fast: Array  #: whether the fast path gave the result
    error_bound: Array  #: a cautious estimate of the fast path's L1 error; above `tolerance`, the loop ran
    plan: Array | None  #: (n, m), on request


def _solve(problem: Problem, widest: Array, tolerance: Array, iterations: int) -> Attempt:
    """By the fast path if its error is within the `tolerance`, and else by the exact loop."""
    found = fast_path(problem, iterations, widest, tolerance)
    loop = partial(exact_loop, problem, jnp.array(iterations))
    return Attempt(*when(found.error > tolerance, loop, found[:2]), found.error)


def _solve_with_one_branch(problem: Problem, widest: Array, tolerance: Array, iterations: int) -> Attempt:
    """As `_solve`. A GPU waits for the host at each branch, and for longer than a round takes."""
    found = first_round(problem, iterations, widest, tolerance)
    return when(found.error > tolerance, partial(_solve, problem, widest, tolerance, iterations), found)


def _solve_exactly(problem: Problem, _widest: Array, _tolerance: Array, iterations: int) -> Attempt:
    return Attempt(*exact_loop(problem, jnp.array(iterations)), jnp.array(jnp.inf))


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
    lowest, highest = (
        extreme(cost if mask is None else jnp.where(rows[:, None], cost, neutral), axis=0)
        for extreme, neutral in ((jnp.min, jnp.inf), (jnp.max, -jnp.inf))
    )
    rates = jnp.asarray(step_size, float), jnp.multiply(step_size, entropy)
    problem, widest = lax.stop_gradient(
        (Problem(cost, lowest, *rates, rows, as_masses(target, cost.shape[1])), (highest - lowest).max())
    )

    solvers = (_solve, _solve_with_one_branch) if fast and iterations > 3 else (_solve_exactly,) * 2
    on_cpu, elsewhere = (partial(solve, iterations=iterations) for solve in solvers)
    # A CPU keeps one problem in its cache, so under vmap it takes them in turn.
    potential, weights, bound = lax.platform_dependent(
        problem,
        widest,
        jnp.asarray(tolerance),
        cpu=sequential_vmap(lambda *given: on_cpu(*given)),
        default=elsewhere,
    )
    weights = weights / weights.sum()

    plan = jax.nn.softmax(potential[:, None] - iterations * problem.exponent, axis=0) * problem.columns
    transport = (plan * cost).sum()
    push = jnp.multiply(entropy, jnp.log(jnp.maximum(weights, 1e-30)))
    steepest = (cost + jnp.where(rows, push, jnp.inf)[:, None]).min(axis=0)
    gap = lax.stop_gradient(transport + (weights * push).sum() - (problem.columns * steepest).sum())
    converged = gap <= 1e-3 * widest + 1e-6
    return MirrorDescentOutput(
        weights, transport, gap, converged, bound <= tolerance, bound, plan if return_plan else None
    )
