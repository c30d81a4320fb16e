"""Best doses, one unit at a time and under a shared budget."""

from typing import NamedTuple

import numpy as np

from learn_jax.errors import InputError
from learn_jax.grounding.curves import Curves


class Allocation(NamedTuple):
    """Doses under a total budget, beside the best single dose that the budget buys for everyone."""

    doses: np.ndarray  #: (n,)
    spent: float
    uniform_dose: float
    gain: float  #: in the mean outcome for each unit, over `uniform_dose`
    gain_interval: tuple[float, float]


def best_doses(curves: Curves, x: np.ndarray, grid: np.ndarray, cost: float, sign: float) -> np.ndarray:
    """The dose with the highest sign · outcome − cost · dose, for each unit; of equals, the lowest."""
    blocks = np.array_split(x, 1 + len(x) // 65_536)
    return np.concatenate(
        [grid[(sign * curves.predict(b, grid[None]) - cost * grid).argmax(axis=1)] for b in blocks]
    )


def spend(values: np.ndarray, grid: np.ndarray, budget: float) -> np.ndarray:
    """For each row of `values` (n, grid), the index of a dose, such that the doses sum to at most `budget`.

    A price on the dose is raised until demand fits. Units that are indifferent at that price take what is
    left, so the total value is within one unit's gain of the best possible.
    """

    def demand(price: float) -> np.ndarray:
        return (values - price * grid).argmax(axis=1)

    if grid[demand(0.0)].sum() <= budget:
        return demand(0.0)
    cheap, dear = 0.0, 2 * np.abs(np.diff(values) / np.diff(grid)).max()
    for _ in range(45):
        price = (cheap + dear) / 2
        cheap, dear = (cheap, price) if grid[demand(price)].sum() <= budget else (price, dear)
    lower, higher = demand(dear), demand(cheap)
    affordable = np.cumsum(grid[higher] - grid[lower]) <= budget - grid[lower].sum()
    return np.where(affordable, higher, lower)


def allocate(
    curves: Curves, x: np.ndarray, grid: np.ndarray, budget: float, sign: float, alpha: float
) -> Allocation:
    """The doses that make the most of a total `budget`."""
    each = budget / len(x)
    if each < grid[0]:
        raise InputError(
            f"A budget of {budget:g} cannot give {len(x)} units the lowest dose that the data support, "
            f"{grid[0]:g}. Raise it to {grid[0] * len(x):g}, or pass fewer units."
        )
    if each < grid[-1] and not curves.encoder.whole_doses:
        grid = np.union1d(grid[np.abs(grid - each) > 1e-6 * np.ptp(grid)], each)
    values = sign * curves.predict(x, grid[None])
    uniform = values[:, grid <= each].mean(axis=0).argmax()
    chosen = spend(values, grid, budget)
    if values[np.arange(len(x)), chosen].sum() < values[:, uniform].sum():
        chosen = np.full(len(x), uniform)
    pairs = np.column_stack([np.full(len(x), grid[uniform]), grid[chosen]])
    gain, *limits = (float(sign * value[0]) for value in curves.average_band(x, pairs, alpha, contrast=True))
    return Allocation(
        grid[chosen], float(grid[chosen].sum()), float(grid[uniform]), gain, (min(limits), max(limits))
    )
