"""The mirror descent's fast path. See `descent` for the notation, and docs/transport.md for the error estimate.

With p = η λ_e and g = log(n w) − u, the steps add up to

    u(k) = −p Σ_{j<k} (1 − p)^(k−1−j) g(j)

g is smooth in the step, and hardly depends on u. So it is computed at a few nodes, and interpolated between them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from learn_jax.ot.costs import matmul
from learn_jax.ot.exact_loop import Problem, exp2, when
from learn_jax.ot.marginals import LOG_ZERO

#: The nodes of each tier. A tier is tried if the last fell short, and starts from where that ended.
TIERS, _MOST_ROUNDS = (2, 5, 8), 3
# Past this k η (max C − min C), g can bend between the nodes unseen, and float32 underflows.
_WIDEST_SPAN = 60.0
# Kernels of more entries than this are made anew in each round, a few columns at a time: fresh memory costs more.
_KEPT, _BLOCK = 2**21, 2**20

# A map from u to g, both (nodes, n).
_Gradients = Callable[[Array], Array]


class Attempt(NamedTuple):
    """The state after the last step."""

    potential: Array  #: (n,) u
    weights: Array  #: (n,)
    error: Array  #: an estimate of the weights' L1 error


class _Round(NamedTuple):
    values: Array  # (nodes, n) g
    potentials: Array  # (nodes, n) u, from those
    final: Array  # (n,) g at the last node, from that u
    weights: Array
    error: Array
    done: Array  # rounds in this tier
    again: Array

    @property
    def attempt(self) -> Attempt:
        return Attempt(self.potentials[-1], self.weights, self.error)


@cache
def interpolation(iterations: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes as whole steps, without that at 0, where g is 0; and three bases (3, iterations, nodes).

    The first basis interpolates all nodes. Each other leaves out one near the middle: the error of one alone
    cancels at some p.
    """
    nodes = np.unique(np.round(iterations * (1 - np.cos(np.pi * np.arange(count + 1) / count)) / 2))
    bases = np.zeros((3, iterations, len(nodes)))
    every, middle = np.arange(len(nodes)), len(nodes) // 2
    for basis, left_out in zip(bases, ([], [middle], [max(1, middle - 1)]), strict=True):
        used = np.delete(every, left_out)
        for own in used:
            others = nodes[[each for each in used if each != own]]
            basis[:, own] = ((np.arange(iterations)[:, None] - others) / (nodes[own] - others)).prod(axis=1)
    return nodes[1:], bases[..., 1:]


def _gradients(problem: Problem, nodes: np.ndarray) -> _Gradients:
    """g at the `nodes`."""
    (height, width), rates = problem.cost.shape, (-nodes / np.log(2)).astype(problem.cost.dtype)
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
            cost, lowest, columns = (
                lax.dynamic_slice_in_dim(x, start, size, -1)
                for x in (problem.cost, problem.lowest, problem.columns)
            )
            exponent = problem._replace(cost=cost, lowest=lowest).exponent
            columns *= start + jnp.arange(size) >= index * size
            return sums + row_sums(exp2(rates[:, None, None] * exponent), scales, columns)

        if kept is None:
            sums = lax.fori_loop(0, -(-width // size), add_block, jnp.zeros_like(scales))
        else:
            sums = row_sums(kept, scales, problem.columns)
        return jnp.log(jnp.where(problem.rows, sums * problem.rows.sum(), 1.0))

    return gradients


def _rules(pull: Array, iterations: int, count: int, steps: np.ndarray) -> Array:
    """For each basis, the map from g at `count` nodes to u at the `steps`: (3, steps, nodes)."""
    lags = steps[:, None] - 1 - np.arange(iterations)
    sums = -pull * jnp.exp(np.maximum(lags, 0) * jnp.log1p(-pull)) * (lags >= 0)
    return matmul(sums, interpolation(iterations, count)[1])


def _sweep(
    problem: Problem, iterations: int, count: int, tolerance: Array, gradient: _Gradients
) -> Callable[[_Round], _Round]:
    """A round at `count` nodes, which tells whether another is worth its cost. `gradient` is the last node's."""
    nodes = interpolation(iterations, count)[0]
    rules = _rules(problem.pull, iterations, count, nodes)
    rule, coarse = rules[0], rules[1:, -1]
    earlier = _gradients(problem, nodes[:-1])
    rows, gain = problem.rows.astype(float), jnp.abs(rule[-1].sum())

    def sweep(before: _Round) -> _Round:
        values = jnp.vstack([earlier(before.potentials[:-1]), before.final])
        potentials = matmul(rule, values)
        final = gradient(potentials[-1:])[0]
        weights = rows * jnp.exp(potentials[-1] + final) / rows.sum()

        def size(change: Array) -> Array:
            """About how far a `change` of u moves the weights, in L1."""
            return (weights * jnp.abs(change - (weights * change).sum(-1, keepdims=True))).sum(-1)

        # g answers a move of u most at the last node, so the others are taken to answer as much.
        moves = size(potentials - before.potentials)
        answer = size(final - before.final) / (moves[-1] + 1e-30)
        ratio = jnp.minimum(gain * answer, 0.9)
        following = jnp.maximum(answer * gain * moves[-1], jnp.minimum(answer, 1) * (abs(rule[-1]) * moves).sum())
        unsettled, rough = 2 * following / (1 - ratio), 2 * size(matmul(rule[-1] - coarse, values)).max()
        # If these nodes are too few, a round here may still spare the next tier a dearer one.
        spares = (count < TIERS[-1]) & (ratio * unsettled > tolerance)
        again = (unsettled + rough > tolerance) & ((rough < tolerance) | spares) & (before.done + 1 < _MOST_ROUNDS)
        return _Round(values, potentials, final, weights, unsettled + rough, before.done + 1, again)

    return sweep


def _start(problem: Problem, iterations: int) -> tuple[_Gradients, _Round]:
    """The last node's g, which all tiers share, and the state in which u is 0 at the first tier's nodes."""
    gradient, level = _gradients(problem, np.array([iterations])), jnp.zeros(problem.rows.shape)
    blank, final = jnp.zeros((len(interpolation(iterations, TIERS[0])[0]), len(level))), gradient(level[None])[0]
    return gradient, _Round(blank, blank, final, level, jnp.array(jnp.inf, float), jnp.array(0), jnp.array(True))


def _smooth(problem: Problem, iterations: int, widest: Array) -> Array:
    """Whether the estimate of the error can be trusted. `widest` is the widest column's range."""
    span = iterations * problem.step_size * widest
    return (span <= _WIDEST_SPAN) & (problem.pull >= 0) & (problem.pull <= 0.25)


def _checked(problem: Problem, found: Attempt, smooth: Array) -> Attempt:
    sound = smooth & jnp.isfinite(found.weights.sum() + found.error)
    potential = jnp.where(problem.rows, found.potential, LOG_ZERO)
    return Attempt(potential, found.weights, jnp.where(sound, found.error, jnp.inf))


def first_round(problem: Problem, iterations: int, widest: Array, tolerance: Array) -> Attempt:
    """The first tier's first round alone, which takes no branch. At the paper's settings it is enough."""
    gradient, start = _start(problem, iterations)
    end = _sweep(problem, iterations, TIERS[0], tolerance, gradient)(start)
    return _checked(problem, end.attempt, _smooth(problem, iterations, widest))


def fast_path(problem: Problem, iterations: int, widest: Array, tolerance: Array) -> Attempt:
    """The first tier whose error is within the `tolerance`, or the last."""

    def climb(tiers: tuple[int, ...], gradient: _Gradients, start: _Round) -> Attempt:
        sweep = _sweep(problem, iterations, tiers[0], tolerance, gradient)
        end = lax.while_loop(lambda state: state.again, sweep, start)

        def higher() -> Attempt:
            nodes = interpolation(iterations, tiers[1])[0]
            guess = matmul(_rules(problem.pull, iterations, tiers[0], nodes)[0], end.values)
            guess = guess.at[-1].set(end.potentials[-1])
            fresh = _Round(jnp.zeros_like(guess), guess, *end[2:5], jnp.array(0), jnp.array(True))
            return climb(tiers[1:], gradient, fresh)

        return when(end.error > tolerance, higher, end.attempt) if tiers[1:] else end.attempt

    level, smooth = jnp.zeros(problem.rows.shape), _smooth(problem, iterations, widest)
    nothing = Attempt(level, level, jnp.array(jnp.inf, float))
    return _checked(problem, when(smooth, lambda: climb(TIERS, *_start(problem, iterations)), nothing), smooth)
