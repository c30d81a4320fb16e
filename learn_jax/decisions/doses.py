"""Best doses, one unit at a time and under a shared budget."""

from typing import Any, NamedTuple

import numpy as np

from learn_jax.arrays import blocks
from learn_jax.curves import Band, Curves, HeldOut
from learn_jax.decisions.gains import NO_GAIN, Aim, Gain, Policy, judge, judged
from learn_jax.errors import InputError


class Allocation(NamedTuple):
    """Doses under a total budget, beside the best single dose that the budget buys for everyone."""

    doses: np.ndarray  #: (n,)
    spent: float
    uniform_dose: Any
    gain: float  #: in the mean outcome for each unit, over `uniform_dose`
    gain_interval: tuple[float, float]

    @property
    def tailored(self) -> bool:
        """Whether any unit gets another dose than `uniform_dose`."""
        return any(dose != self.uniform_dose for dose in self.doses)


class Tailoring(NamedTuple):
    """What each unit's own best dose does for a population."""

    uniform_dose: float  #: the best for all
    doses: np.ndarray
    gain: Gain


def best_doses(curves: Curves, x: np.ndarray, grid: np.ndarray, aim: Aim) -> np.ndarray:
    """The dose of most worth for each unit; of equals, the lowest."""
    worth = (aim.take(rows).worth(curves.predict(x[rows], grid[None]), grid) for rows in blocks(len(x), 65_536))
    return np.concatenate([grid[:0], *(grid[each.argmax(axis=1)] for each in worth)])


def tailor(curves: Curves, held: HeldOut | None, x: np.ndarray, grid: np.ndarray, aim: Aim) -> Tailoring:
    """Best doses for the units `x`, with their gain at the 95% level if there are `held` rows to judge it on."""
    worth = aim.worth(curves.predict(x, grid[None]), grid)
    uniform, doses = float(grid[worth.mean(axis=0).argmax()]), grid[worth.argmax(axis=1)]

    def choose(own: np.ndarray) -> tuple[np.ndarray, Policy]:
        return own.argmax(axis=1), lambda _, others: others.argmax(axis=1)

    return Tailoring(uniform, doses, judge(held, x, doses, uniform, choose, aim, 0.05) if held else NO_GAIN)


def _demand(values: np.ndarray, costs: np.ndarray, price: float) -> tuple[np.ndarray, np.ndarray]:
    """(n,) each: the place of each unit's best dose if money has this `price`, and what that costs."""
    places = (values - price * costs).argmax(axis=1)
    return places, np.take_along_axis(costs, places[:, None], axis=1)[:, 0]


def _prices(values: np.ndarray, costs: np.ndarray, budget: float) -> tuple[float, float]:
    """Two prices of money, just below and just above that at which demand fits the budget."""
    steps = np.diff(np.sort(costs))
    if _demand(values, costs, 0.0)[1].sum() <= budget or not steps.any():
        return 0.0, 0.0
    cheap, dear = 0.0, 2 * np.ptp(values) / steps[steps > 0].min()
    for _ in range(60):
        price = (cheap + dear) / 2
        cheap, dear = (cheap, price) if _demand(values, costs, price)[1].sum() <= budget else (price, dear)
    # At the very price, rounding would decide among doses that are all worth the same.
    return cheap * (1 - 1e-9), dear * (1 + 1e-9)


def spend(values: np.ndarray, costs: np.ndarray, budget: float) -> np.ndarray:
    """For each row of `values` (n, m), the place of a dose, such that their `costs` (n or 1, m) fit the `budget`.

    A price on money is raised until demand fits. Units that are indifferent at that price take what is
    left, so the total value is within one unit's gain of the best possible.
    """
    costs = np.atleast_2d(costs)
    (higher, more), (lower, less) = (_demand(values, costs, price) for price in _prices(values, costs, budget))
    return np.where(np.cumsum((more - less).clip(0)) <= budget - less.sum(), higher, lower)


def allocate(
    curves: Curves, held: HeldOut | None, x: np.ndarray, grid: np.ndarray, budget: float, aim: Aim, alpha: float
) -> tuple[Allocation, list[str]]:
    """The doses that make the most of a total `budget`, and warnings. Without `held` rows, the model judges.

    The `aim`'s costs are paid from the budget, and are not taken off the gain.
    """
    costs, values = aim.costs(grid), aim.sign * curves.predict(x, grid[None])
    if (least := costs.min(axis=1).mean() * len(x)) > budget + 1e-12 * abs(budget):
        raise InputError(
            f"A budget of {budget:g} cannot give {len(x)} units the lowest dose that the data support, or their "
            f"cheapest arm. Raise it to {least:g}, or pass fewer units."
        )
    totals, chosen = costs.mean(axis=0) * len(x), spend(values, costs, budget)
    affordable = totals <= max(budget + 1e-12 * abs(budget), totals.min())
    best = np.where(affordable, values.sum(axis=0), -np.inf).argmax()
    if (
        totals[best] <= budget + 1e-12 * abs(budget)
        and values[np.arange(len(x)), chosen].sum() <= values[:, best].sum()
    ):
        chosen = np.full(len(x), best)
    uniform, doses = float(grid[best]), grid[chosen]

    def result(gain: Band) -> Allocation:
        (low, high), labelled = sorted(map(float, gain[1:])), curves.encoder.labelled
        spent = float(aim.costs(doses[:, None]).sum())
        return Allocation(labelled(doses), spent, labelled([uniform]).item(), float(gain.estimate), (low, high))

    if held is None:
        pairs = np.column_stack([np.full(len(x), uniform), doses])
        return result(Band(*aim.sign * np.array(curves.own_effect(x, pairs, alpha)))), []
    some = judged(len(x))
    of_some, share = aim.take(some), budget / len(x) * len(some)

    def choose(own: np.ndarray) -> tuple[np.ndarray, Policy]:
        price = _prices(own, of_some.costs(held.grid), share)[1]

        def policy(units: np.ndarray, others: np.ndarray) -> np.ndarray:
            return _demand(others, of_some.carried(x[some], units).costs(held.grid), price)[0]

        return spend(own, of_some.costs(held.grid), share), policy

    gain = judge(held, x[some], doses[some], uniform, choose, Aim(aim.sign), alpha)
    if not gain.shown:
        return result(gain.total), not_shown(gain, curves.encoder.name(uniform))
    by_lot = "The data show that these doses pay, but not who should get which: a lottery may do as well."
    # Where costs differ by unit, it pays to choose the cheap ones, even if all respond alike.
    return result(gain.total), [by_lot] * bool(
        len(aim.rates) == 1 and np.ptp(doses) > 0 and gain.targeting.lower <= 0
    )


def not_shown(gain: Gain, uniform: str) -> list[str]:
    """What to say of advice that departs from one dose for all, if held-out rows do not show its `gain`."""
    estimate, lower, upper = gain.total
    message = (
        f"A gain over giving everyone {uniform} is not yet shown: on held-out rows it is {estimate:z.3g} on "
        f"average ({lower:z.3g} to {upper:z.3g}). These doses follow the fitted curves, and are the best guess."
    )
    return [message] * bool(lower <= 0 and upper > lower)
