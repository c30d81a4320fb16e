"""The mirror descent's fast path. See `descent` for the notation, and docs/transport.md for the error estimate.

With p = η λ_e and g = log(n w) − u, the steps add up to

    u(k) = −p Σ_{j<k} (1 − p)^(k−1−j) g(j)

g is smooth in the step, and hardly depends on u. So it is computed at a few nodes, and interpolated between them.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from learn_jax.ot.costs import matmul
from learn_jax.ot.exact_loop import Problem, exp2
from learn_jax.ot.marginals import LOG_ZERO

#: Nodes, most rounds, and the largest p · steps at which to try them. A tier is tried if the last fell short.
TIERS = ((2, 1, 0.005), (5, 3, 2.0), (8, 6, np.inf))
# Past this k η (max C − min C), g can bend between the nodes unseen, and float32 underflows.
_WIDEST_SPAN = 60.0
# Kernels of more entries than this are made anew in each round, a few columns at a time: fresh memory costs more.
_KEPT, _BLOCK = 2**21, 2**20


class Attempt(NamedTuple):
    """The state after the last step."""

    potential: Array  #: (n,) u
    weights: Array  #: (n,)
    error: Array  #: an estimate of the weights' L1 error


@cache
def interpolation(iterations: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes as whole steps, without that at 0, where g is 0; and two bases (2, iterations, nodes).

    The first basis interpolates all nodes. The second leaves out the middle one.
    """
    nodes = np.unique(np.round(iterations * (1 - np.cos(np.pi * np.arange(count + 1) / count)) / 2))
    bases = np.zeros((2, iterations, len(nodes)))
    every = np.arange(len(nodes))
    for basis, used in zip(bases, [every, np.delete(every, len(nodes) // 2)], strict=True):
        for own in used:
            others = nodes[[each for each in used if each != own]]
            basis[:, own] = ((np.arange(iterations)[:, None] - others) / (nodes[own] - others)).prod(axis=1)
    return nodes[1:], bases[..., 1:]


def _gradients(problem: Problem, nodes: np.ndarray) -> Callable[[Array], Array]:
    """The map from u to g, both (nodes, n)."""
    (height, width), rates = problem.exponent.shape, (-nodes / np.log(2)).astype(problem.exponent.dtype)
    entries = len(nodes) * height * width
    size = -(-width // -(-entries // _BLOCK))
    kept = exp2(rates[:, None, None] * problem.exponent) if entries <= _KEPT else None

    def row_sums(kernels: Array, scales: Array, columns: Array) -> Array:
        return jax.vmap(lambda kernel, scale: matmul(kernel, columns / matmul(scale, kernel)))(kernels, scales)

    def gradients(potentials: Array) -> Array:
        scales = problem.rows * jnp.exp(potentials)

        def add_block(index: Array, sums: Array) -> Array:
            # The last block reaches back, and gives no mass to the columns that it meets again.
            start = jnp.minimum(index * size, width - size)
            exponent, columns = (
                lax.dynamic_slice_in_dim(x, start, size, -1) for x in (problem.exponent, problem.columns)
            )
            columns *= start + jnp.arange(size) >= index * size
            return sums + row_sums(exp2(rates[:, None, None] * exponent), scales, columns)

        if kept is None:
            sums = lax.fori_loop(0, -(-width // size), add_block, jnp.zeros_like(scales))
        else:
            sums = row_sums(kept, scales, problem.columns)
        return jnp.log(jnp.where(problem.rows, sums * problem.rows.sum(), 1.0))

    return gradients


def _collocate(problem: Problem, iterations: int, count: int, rounds: int, tolerance: Array) -> Attempt:
    nodes, bases = interpolation(iterations, count)
    lags = nodes[:, None] - 1 - np.arange(iterations)
    rule, coarse = matmul(
        -problem.pull * jnp.exp(np.maximum(lags, 0) * jnp.log1p(-problem.pull)) * (lags >= 0), bases
    )
    earlier, gradient = _gradients(problem, nodes[:-1]), _gradients(problem, nodes[-1:])
    rows, gain = problem.rows.astype(float), jnp.abs(rule[-1].sum())

    def sweep(potentials: Array, last: Array) -> tuple[Array, Array, Array, Array, Array]:
        """New u at the nodes, g and the weights at the last, and the errors of the rounds and of the rule."""
        values = jnp.vstack([earlier(potentials[:-1]), last])
        after = matmul(rule, values)
        final = gradient(after[-1:])[0]
        weights = rows * jnp.exp(after[-1] + final) / rows.sum()

        def size(change: Array) -> Array:
            """About how far a `change` of u moves the weights, in L1."""
            return (weights * jnp.abs(change - (weights * change).sum())).sum()

        answer, moved = size(final - last), size(after[-1] - potentials[-1])
        unsettled = gain * answer / (1 - jnp.minimum(gain * answer / (moved + 1e-30), 0.9))
        return after, final, weights, 2 * unsettled, 2 * size(matmul(rule[-1] - coarse[-1], values))

    start = jnp.zeros((len(nodes), len(rows)))
    state = start, gradient(start[-1:])[0], rows, jnp.array(jnp.inf), jnp.array(0.0)
    if rounds == 1:
        state = sweep(*state[:2])
    else:
        _, state = lax.while_loop(
            lambda c: (c[0] < rounds) & (c[1][3] + c[1][4] > tolerance) & (c[1][4] < tolerance),
            lambda c: (c[0] + 1, sweep(*c[1][:2])),
            (0, state),
        )
    potentials, _, weights, unsettled, roughness = state
    error = jnp.where(jnp.isfinite(weights).all(), jnp.nan_to_num(unsettled + roughness, nan=jnp.inf), jnp.inf)
    return Attempt(jnp.where(problem.rows, potentials[-1], LOG_ZERO), weights, error)


def fast_path(problem: Problem, iterations: int, tolerance: Array) -> Attempt:
    """The first tier whose error is within the `tolerance`, or the last that was tried."""
    smooth = (iterations * problem.exponent.max() <= _WIDEST_SPAN) & (problem.pull >= 0) & (problem.pull <= 0.25)
    best = Attempt(jnp.zeros(problem.rows.shape), jnp.zeros(problem.rows.shape), jnp.array(jnp.inf))

    def once(count: int, rounds: int, _: object) -> tuple[Array, Attempt]:
        return jnp.array(False), _collocate(problem, iterations, count, rounds, tolerance)

    for count, rounds, reach in TIERS:
        wanted = smooth & (best.error > tolerance) & (problem.pull * iterations <= reach)
        # A loop of one step or none, unlike lax.cond, is also skipped under vmap.
        _, best = lax.while_loop(lambda carry: carry[0], partial(once, count, rounds), (wanted, best))
    return best
