"""The mirror descent, step by step, with one vector u for its state. See `descent` for the notation."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from learn_jax.ot.costs import matmul
from learn_jax.ot.marginals import LOG_ZERO, log_masses

# Sums between 1/_RANGE and _RANGE prove that no entry that matters has underflowed or overflowed.
_RANGE = 1e10
# Kernels of up to _SMALL entries are made _BLOCK at a time, which keeps the threads busy for longer.
_BLOCK, _SMALL = 5, 2**19
# Keeps u finite when η λ_e is so large that the descent oscillates. Float64 itself stops at −745.
_SMALLEST_LOG_WEIGHT = -1e4
# The least-squares fit to 2^x on [0, 1], highest power first. Its relative error is below 1e-7.
_EXP2_POLYNOMIAL: tuple[Any, ...] = (0.001876233, 0.008992584, 0.055823604, 0.240154530, 0.693152968, 0.999999927)

_T = TypeVar("_T")


class Problem(NamedTuple):
    """A descent's inputs."""

    cost: Array  #: (n, m)
    lowest: Array  #: (m,) each column's smallest cost
    step_size: Array  #: η
    pull: Array  #: η λ_e
    rows: Array  #: (n,) bool: which rows may get weight
    columns: Array  #: (m,) masses

    @property
    def exponent(self) -> Array:
        """(n, m): η C, less each column's smallest. Formed where it is used, it need not be stored."""
        return self.step_size * jnp.where(self.rows[:, None], self.cost - self.lowest, 0.0)


@jax.custom_batching.custom_vmap
def _anywhere(needed: Array) -> Array:
    """Under vmap, one answer for all problems: whether any has this need."""
    return needed


_anywhere.def_vmap(lambda _size, _batched, needed: (_anywhere(needed.any()), False))


def when(needed: Array, compute: Callable[[], _T], otherwise: _T) -> _T:
    """A `lax.cond` whose work is also skipped under vmap, if no problem needs it."""
    found = lax.cond(_anywhere(needed), compute, lambda: otherwise)
    return jax.tree.map(partial(jnp.where, needed), found, otherwise)


class _State(NamedTuple):
    k: Array
    potential: Array  # (n,) u
    log_weights: Array  # (n,); 0 on masked rows
    log_sums: Array  # (m,): log Σ_i exp(u_i − k η C_ij)
    row_drift: Array  # the last step's change in u − log w
    column_drift: Array  # and in log_sums


def exact_loop(problem: Problem, iterations: Array) -> tuple[Array, Array]:
    """u and the weights after `iterations` steps: scaled steps while they are safe, others in logarithms."""
    log_count, exponent = jnp.log(problem.rows.sum()), problem.exponent
    length = _BLOCK if exponent.size <= _SMALL else 1

    def descend(state: _State) -> Array:
        # A constant in u changes nothing, and this one keeps u small.
        gradient = jnp.maximum(state.log_weights, _SMALLEST_LOG_WEIGHT) + log_count
        return jnp.where(problem.rows, state.potential - problem.pull * gradient, LOG_ZERO)

    def scaled_block(start: _State) -> tuple[_State, Array]:
        """A few steps, on kernels that are scaled by a forecast of their marginals; and whether that was safe."""
        state, ahead = start, 1 + jnp.arange(length)[:, None]
        row_shifts = start.potential - start.log_weights + ahead * start.row_drift
        column_shifts = start.log_sums + ahead * start.column_drift
        rows, steps, columns = (each / math.log(2) for each in (row_shifts, start.k + ahead, column_shifts))
        kernels = exp2(rows[:, :, None] - steps[:, :, None] * exponent - columns[:, None])
        sizes = []
        for kernel, row_shift, column_shift in zip(kernels, row_shifts, column_shifts, strict=True):
            potential = descend(state)
            log_scale = jnp.where(problem.rows, potential - row_shift, 0.0)
            column_sums = matmul(jnp.exp(log_scale), kernel)
            row_sums = jnp.where(problem.rows, matmul(kernel, problem.columns / column_sums), 1.0)
            after = _next(state, potential, log_scale + jnp.log(row_sums), column_shift + jnp.log(column_sums))
            state = jax.tree.map(partial(jnp.where, after.k <= iterations), after, state)
            sizes += [jnp.maximum(log_scale, 0.0), jnp.log(row_sums), jnp.log(column_sums)]
        safe = (jnp.abs(jnp.concatenate(sizes)) < math.log(_RANGE)).all()
        return jax.tree.map(partial(jnp.where, safe), state, start), safe

    def log_step(_: Array, state: _State) -> _State:
        potential = descend(state)
        logits = potential[:, None] - (state.k + 1) * exponent
        log_sums = jax.nn.logsumexp(logits, axis=0)
        log_plan = jax.nn.log_softmax(logits, axis=0) + log_masses(problem.columns)
        return _next(state, potential, jnp.where(problem.rows, jax.nn.logsumexp(log_plan, axis=1), 0.0), log_sums)

    def block(_: Array, start: _State) -> _State:
        """Scaled steps, or the same steps in logarithms. A loop of no steps is also skipped under vmap."""
        state, safe = scaled_block(start)
        return lax.fori_loop(0, jnp.where(safe, 0, jnp.minimum(length, iterations - start.k)), log_step, state)

    level, flat = jnp.zeros(problem.rows.shape), jnp.zeros_like(problem.columns)
    potential, log_weights = jnp.where(problem.rows, level, LOG_ZERO), jnp.where(problem.rows, -log_count, level)
    start = _State(jnp.array(0), potential, log_weights, flat + log_count, level, flat)
    end = lax.fori_loop(0, -(-iterations // length), block, start)
    return end.potential, jnp.where(problem.rows, jnp.exp(end.log_weights), 0.0)


def _next(state: _State, potential: Array, log_weights: Array, log_sums: Array) -> _State:
    row_drift = (potential - state.potential) - (log_weights - state.log_weights)
    return _State(state.k + 1, potential, log_weights, log_sums, row_drift, log_sums - state.log_sums)


def exp2(x: Array) -> Array:
    """2^x in fewer operations than XLA takes. The loop spends most of its time here."""
    if x.dtype != jnp.float32:
        return jnp.exp2(x)
    # Clipping, and converting to an integer, would each take several instructions for their special cases.
    x = jnp.where(x < -127.0, -127.0, x)
    x = jnp.where(x > 127.0, 127.0, x)
    whole = jnp.floor(x)
    fraction = reduce(lambda total, coefficient: total * (x - whole) + coefficient, _EXP2_POLYNOMIAL)
    # Added to 2²³, a whole number stands in a float's last bits.
    bits = lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.int32)
    return fraction * lax.bitcast_convert_type(bits << 23, jnp.float32)
