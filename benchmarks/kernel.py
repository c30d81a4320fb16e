"""Throughput of the transport kernel, beside PyTorch and ott-jax. Run it on an idle machine."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd
import torch
from ott.geometry.geometry import Geometry
from ott.solvers import linear

from benchmarks.common import figure, interleaved, parser, show
from benchmarks.torch_learn import literal_descent
from learn_jax.ot import euclidean, mirror_descent, semi_relaxed
from learn_jax.ot.descent import quadrature

SIZES = [(512, 500), (1024, 1000), (2048, 1000), (4096, 2000)]
# λ_e, η and the iterations. The first two are the ends of the paper's grid; the fast path refuses the others.
SETTINGS = [(1e-2, 1e-3, 100), (1e-4, 1e-3, 50), (1.0, 1e-3, 100), (1.0, 0.1, 100)]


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


def torch_fast(cost: torch.Tensor, entropy: float, step_size: float, iterations: int) -> torch.Tensor:
    """Our quadrature in PyTorch, without its error bound."""
    nodes, rules = quadrature(iterations)
    excess, potential = cost - cost.amin(0), torch.zeros(len(cost))
    for node, coefficient in zip(nodes, rules[0], strict=True):
        kernel = (excess * (-node * step_size)).exp_()
        potential -= step_size * entropy * coefficient * _torch_weights(kernel, torch.ones(len(cost))).log()
    return _torch_weights(kernel, potential.exp())


def make_cost(rows: int, columns: int) -> jax.Array:
    """Distances that spread like those of a trained network: ten times a distance between embeddings."""
    rng = np.random.default_rng(0)
    return 10 * euclidean(rng.normal(size=(rows, 5)), rng.normal(size=(columns, 5)))


def _timed(solver: Callable[[jax.Array], jax.Array], cost: jax.Array) -> Callable[[], jax.Array]:
    compiled = jax.jit(solver)
    return lambda: compiled(cost).block_until_ready()


def descent_row(size: tuple[int, int], setting: tuple[float, float, int]) -> dict[str, str]:
    """Milliseconds for the weights, and how many times faster that is than the literal loop."""
    cost = make_cost(*size)
    tensor = torch.tensor(np.asarray(cost))
    contenders = {
        "PyTorch, literal": partial(literal_descent, tensor, *setting),
        "PyTorch, our loop": partial(torch_exact, tensor, *setting),
        "JAX, exact loop": _timed(lambda c: mirror_descent(c, *setting, fast=False).weights, cost),
    }
    if mirror_descent(cost, *setting).fast:
        contenders["PyTorch, our fast path"] = partial(torch_fast, tensor, *setting)
        contenders["JAX, fast path"] = _timed(lambda c: mirror_descent(c, *setting).weights, cost)
    else:
        # What a user gets here, with the refused attempt at the fast path counted.
        contenders["JAX, exact loop"] = _timed(lambda c: mirror_descent(c, *setting).weights, cost)
    seconds = interleaved(contenders, rounds=max(2, min(15, 6_000_000 // cost.size)))
    truth = literal_descent(tensor.double(), *setting).numpy()
    errors = [np.abs(np.asarray(call()) - truth).sum() for name, call in contenders.items() if "JAX" in name]
    literal = seconds.pop("PyTorch, literal")
    row = {"λ_e, η, steps": ", ".join(f"{value:g}" for value in setting), "PyTorch, literal": figure(1e3 * literal)}
    row |= {name: f"{figure(1e3 * time)} ({figure(literal / time)}×)" for name, time in seconds.items()}
    return {"JAX, L1 error": f"{max(errors):.0e}"} | row


def converged_row(size: tuple[int, int], entropy: float = 1.0, epsilon: float = 1.0) -> dict[str, str]:
    """The semi-relaxed solver beside ott-jax in both of its modes."""
    cost = make_cost(*size) / 10

    def ott(cost: jax.Array, logs: bool) -> jax.Array:
        options = {"tau_a": entropy / (entropy + epsilon), "threshold": 1e-5, "lse_mode": logs}
        return linear.solve(Geometry(cost_matrix=cost, epsilon=epsilon), **options).marginal(1)

    contenders = {
        "ours": _timed(lambda c: semi_relaxed(c, entropy, epsilon).weights, cost),
        "ott-jax, logarithms": _timed(partial(ott, logs=True), cost),
        "ott-jax, kernel": _timed(partial(ott, logs=False), cost),
    }
    seconds = interleaved(contenders, rounds=3)
    ours, theirs = contenders["ours"](), contenders["ott-jax, logarithms"]()
    return {name: figure(1e3 * time) for name, time in seconds.items()} | {
        "L1 difference": f"{abs(ours - theirs).sum():.0e}"
    }


def main() -> None:
    """Print both tables."""
    flags = parser(__doc__).parse_args()
    cases = [(size, setting) for size in SIZES for setting in (SETTINGS if size == SIZES[0] else SETTINGS[::3])]
    table = pd.DataFrame([descent_row(*case) for case in cases], index=["{}×{}".format(*size) for size, _ in cases])
    order = ["λ_e, η, steps", "PyTorch, literal", "PyTorch, our loop", "JAX, exact loop"]
    show("kernel", table[[*order, "PyTorch, our fast path", "JAX, fast path", "JAX, L1 error"]], flags.publish)
    table = pd.DataFrame(map(converged_row, SIZES), index=["{}×{}".format(*size) for size in SIZES])
    show("converged", table, flags.publish)


if __name__ == "__main__":
    main()
