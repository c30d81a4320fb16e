"""Throughput of the transport kernel, beside PyTorch and ott-jax. Run it on an idle machine."""

import math
from collections.abc import Callable
from functools import partial
from timeit import timeit
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import torch

from benchmarks.common import figure, interleaved, parser, show
from benchmarks.torch_learn import collocated_descent, literal_descent
from learn_jax.ot import euclidean, mirror_descent, semi_relaxed

SIZES = [(512, 500), (1024, 1000), (2048, 1000), (4096, 2000)]
TURN = 0.05  # seconds
# λ_e, η and the iterations, with the nodes and rounds that PyTorch's fast path needs. The first two are the
# ends of the paper's grid. The fast path refuses the last.
SETTINGS = {
    (1e-2, 1e-3, 100): (2, 1),
    (1e-4, 1e-3, 50): (2, 1),
    (10.0, 1e-3, 100): (4, 2),
    (100.0, 1e-3, 100): (6, 3),
    (1.0, 0.1, 100): None,
}


def _torch_weights(kernel: torch.Tensor, scale: torch.Tensor) -> torch.Tensor:
    return scale * (kernel @ (1 / (scale @ kernel))) / kernel.shape[1]


def torch_exact(cost: torch.Tensor, entropy: float, step_size: float, iterations: int) -> torch.Tensor:
    """Our algebra in PyTorch, in place and without our guards against underflow."""
    factor = torch.exp(-step_size * (cost - cost.amin(0)))
    kernel, potential, weights = torch.ones_like(cost), torch.zeros(len(cost)), torch.ones(len(cost))
    for _ in range(iterations):
        potential -= step_size * entropy * weights.log()
        weights = _torch_weights(kernel.mul_(factor), (potential - potential.max()).exp())
    return weights


def make_cost(rows: int, columns: int, seed: int = 0) -> jax.Array:
    """Distances that spread like those of a trained network: ten times a distance between embeddings."""
    rng = np.random.default_rng(seed)
    return 10 * euclidean(rng.normal(size=(rows, 5)), rng.normal(size=(columns, 5)))


def _timed(solver: Callable[[jax.Array], jax.Array], cost: jax.Array) -> Callable[[], jax.Array]:
    compiled = jax.jit(solver)
    return lambda: compiled(cost).block_until_ready()


def per_call(contenders: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """The seconds of one call among many, as in training: in each turn, a contender repeats for about `TURN`."""
    repeats = {name: math.ceil(TURN / seconds) for name, seconds in interleaved(contenders, rounds=1).items()}
    turns = {name: partial(timeit, call, number=repeats[name]) for name, call in contenders.items()}
    return {name: seconds / repeats[name] for name, seconds in interleaved(turns, rounds=7).items()}


def descent_row(size: tuple[int, int], setting: tuple[float, float, int]) -> dict[str, str]:
    """Milliseconds for the weights, and how many times faster that is than the literal loop."""
    cost = make_cost(*size)
    tensor = torch.tensor(np.asarray(cost))
    tier, fast = SETTINGS[setting], mirror_descent(cost, *setting).fast
    contenders = {
        "PyTorch, literal": partial(literal_descent, tensor, *setting),
        "PyTorch, our algebra": partial(collocated_descent, tensor, *setting, *tier)
        if tier
        else partial(torch_exact, tensor, *setting),
        "JAX": _timed(lambda c: mirror_descent(c, *setting).weights, cost),
    }
    seconds = per_call(contenders)
    error = np.abs(np.asarray(contenders["JAX"]()) - literal_descent(tensor.double(), *setting).numpy()).sum()
    literal = seconds.pop("PyTorch, literal")
    row = {"λ_e, η, steps": ", ".join(f"{value:g}" for value in setting), "PyTorch, literal": figure(1e3 * literal)}
    row |= {name: f"{figure(1e3 * time)} ({figure(literal / time)}×)" for name, time in seconds.items()}
    return row | {"path": "fast" if fast else "exact", "L1 error": f"{error:.0e}"}


def batched_row(setting: tuple[float, float, int], problems: int = 8) -> dict[str, str]:
    """Several problems under `vmap` inside one `jit`, as training has them. PyTorch gets its better way."""
    costs = jnp.stack([make_cost(*SIZES[0], seed) for seed in range(problems)])
    tensors = torch.tensor(np.asarray(costs))
    contenders = {
        "in a loop": lambda: [literal_descent(each, *setting) for each in tensors],
        "under vmap": partial(torch.vmap(lambda each: literal_descent(each, *setting)), tensors),
        "JAX": _timed(jax.vmap(lambda each: mirror_descent(each, *setting).weights), costs),
    }
    seconds = per_call(contenders)
    ours, literal = seconds.pop("JAX"), min(seconds.values())
    return {
        "λ_e, η, steps": ", ".join(f"{value:g}" for value in setting),
        "PyTorch, literal": figure(1e3 * literal),
        "JAX": f"{figure(1e3 * ours)} ({figure(literal / ours)}×)",
    }


def converged_row(size: tuple[int, int], entropy: float = 1.0, epsilon: float = 1.0) -> dict[str, str]:
    """The semi-relaxed solver beside ott-jax in both of its modes."""
    # Here, so that `accelerator` can use this module without ott-jax.
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    cost = make_cost(*size) / 10

    def ott(cost: jax.Array, logs: bool) -> jax.Array:
        options = {"tau_a": entropy / (entropy + epsilon), "threshold": 1e-5, "lse_mode": logs}
        return linear.solve(Geometry(cost_matrix=cost, epsilon=epsilon), **options).marginal(1)

    contenders = {
        "ours": _timed(lambda c: semi_relaxed(c, entropy, epsilon).weights, cost),
        "ott-jax, logarithms": _timed(partial(ott, logs=True), cost),
        "ott-jax, kernel": _timed(partial(ott, logs=False), cost),
    }
    seconds = per_call(contenders)
    ours, theirs = contenders["ours"](), contenders["ott-jax, logarithms"]()
    return {name: figure(1e3 * time) for name, time in seconds.items()} | {
        "L1 difference": f"{abs(ours - theirs).sum():.0e}"
    }


def main() -> None:
    """Print both tables."""
    flags = parser(__doc__).parse_args()
    cases = [(size, setting) for size in SIZES[::2] for setting in SETTINGS] + [(SIZES[3], next(iter(SETTINGS)))]
    table = pd.DataFrame([descent_row(*case) for case in cases], index=["{}×{}".format(*size) for size, _ in cases])
    batched = [batched_row(setting) for setting in [*SETTINGS][::4]]
    table = pd.concat([table, pd.DataFrame(batched, index=["eight of {}×{}".format(*SIZES[0])] * len(batched))])
    show("kernel", table, flags.publish)
    table = pd.DataFrame(map(converged_row, SIZES), index=["{}×{}".format(*size) for size in SIZES])
    show("converged", table, flags.publish)


if __name__ == "__main__":
    main()
