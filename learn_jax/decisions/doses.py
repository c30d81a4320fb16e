"""Best doses, one unit at a time and under a shared budget."""

from typing import NamedTuple

import numpy as np

from learn_jax.curves import Band, Curves, HeldOut
from learn_jax.decisions.gains import JUDGED_UNITS, NO_GAIN, Aim, Gain, Policy, judge
from learn_jax.errors import InputError


class Allocation(NamedTuple):
    """Doses under a total budget, beside the best single dose that the budget buys for everyone."""

    doses: np.ndarray  #: (n,)
    spent: float
    uniform_dose: float
    gain: float  #: in the mean outcome for each unit, over `uniform_dose`
    gain_interval: tuple[float, float]

    @property
    def tailored(self) -> bool:
        """Whether any unit gets another dose than `uniform_dose`."""
        return bool((self.doses != self.uniform_dose).any())


class Tailoring(NamedTuple):
    """What each unit's own best dose does for a population."""

    uniform_dose: float  #: the best for all
    doses: np.ndarray
    gain: Gain


def best_doses(curves: Curves, x: np.ndarray, grid: np.ndarray, aim: Aim) -> np.ndarray:
    """The dose of most worth for each unit; of equals, the lowest."""
    blocks = np.array_split(x, 1 + len(x) // 65_536)
    return np.concatenate([grid[aim.worth(curves.predict(b, grid[None]), grid).argmax(axis=1)] for b in blocks])


def tailor(curves: Curves, held: HeldOut | None, x: np.ndarray, grid: np.ndarray, aim: Aim) -> Tailoring:
    """Best doses for the units `x`, with their gain at the 95% level if there are `held` rows to judge it on."""
    worth = aim.worth(curves.predict(x, grid[None]), grid)
    uniform, doses = float(grid[worth.mean(axis=0).argmax()]), grid[worth.argmax(axis=1)]

    def choose(own: np.ndarray) -> tuple[np.ndarray, Policy]:
        return own.argmax(axis=1), lambda _, others: others.argmax(axis=1)

    return Tailoring(uniform, doses, judge(held, x, doses, uniform, choose, aim, 0.05) if held else NO_GAIN)


def _prices(values: np.ndarray, grid: np.ndarray, budget: float) -> tuple[float, float]:
    """Two prices on the dose, just below and just above that at which demand fits the budget."""

    def fits(price: float) -> bool:
        return grid[(values - price * grid).argmax(axis=1)].sum() <= budget

    if fits(0.0):
        return 0.0, 0.0
    cheap, dear = 0.0, 2 * np.abs(np.diff(values) / np.diff(grid)).max()
    for _ in range(45):
        price = (cheap + dear) / 2
        cheap, dear = (cheap, price) if fits(price) else (price, dear)
    return cheap, dear


def spend(values: np.ndarray, grid: np.ndarray, budget: float) -> np.ndarray:
    """For each row of `values` (n, grid), the index of a dose, such that the doses sum to at most `budget`.

    A price on the dose is raised until demand fits. Units that are indifferent at that price take what is
    left, so the total value is within one unit's gain of the best possible.
    """
    higher, lower = ((values - price * grid).argmax(axis=1) for price in _prices(values, grid, budget))
    affordable = np.cumsum(grid[higher] - grid[lower]) <= budget - grid[lower].sum()
    return np.where(affordable, higher, lower)


def allocate(
    curves: Curves, held: HeldOut | None, x: np.ndarray, grid: np.ndarray, budget: float, sign: int, alpha: float
) -> tuple[Allocation, list[str]]:
    """The doses that make the most of a total `budget`, and warnings. Without `held` rows, the model judges."""
    each = budget / len(x)
    if each < grid[0]:
        raise InputError(
            f"A budget of {budget:g} cannot give {len(x)} units the lowest dose that the data support, "
            f"{grid[0]:g}. Raise it to {grid[0] * len(x):g}, or pass fewer units."
        )
    values = sign * curves.predict(x, grid[None])
    best, chosen = values[:, grid <= each].mean(axis=0).argmax(), spend(values, grid, budget)
    uniform = float(grid[best])
    same = np.full(len(x), uniform)
    doses = same if values[np.arange(len(x)), chosen].sum() <= values[:, best].sum() else grid[chosen]

    def result(gain: Band) -> Allocation:
        low, high = sorted(map(float, gain[1:]))
        return Allocation(doses, float(doses.sum()), uniform, float(gain.estimate), (low, high))

    if held is None:
        pairs = np.column_stack([same, doses])
        return result(Band(*sign * np.array(curves.own_effect(x, pairs, alpha)))), []

    def choose(own: np.ndarray) -> tuple[np.ndarray, Policy]:
        price = _prices(own, held.grid, each * len(own))[1]
        return spend(own, held.grid, each * len(own)), lambda _, others: (others - price * held.grid).argmax(axis=1)

    some = np.sort(np.random.default_rng(0).permutation(len(x))[:JUDGED_UNITS])
    gain = judge(held, x[some], doses[some], uniform, choose, Aim(sign), alpha)
    if not gain.shown:
        return result(gain.total), not_shown(gain, uniform)
    by_lot = "The data show that these doses pay, but not who should get which: a lottery may do as well."
    return result(gain.total), [by_lot] * bool(np.ptp(doses) > 0 and gain.targeting.lower <= 0)


def not_shown(gain: Gain, uniform: float) -> list[str]:
    """What to say of advice that departs from one dose for all, if held-out rows do not show its `gain`."""
    estimate, lower, upper = gain.total
    message = (
        f"A gain over giving everyone {uniform:g} is not yet shown: on held-out rows it is {estimate:z.3g} on "
        f"average ({lower:z.3g} to {upper:z.3g}). These doses follow the fitted curves, and are the best guess."
    )
    return [message] * bool(lower <= 0 and upper > lower)
