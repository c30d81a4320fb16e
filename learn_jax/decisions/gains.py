"""What a policy π gains over one dose a₀ for all, judged on rows that did not help to choose it.

It is the score for c(f) = f(x, π_k(x)) − f(x, a₀), where π_k is the policy that the fit without fold k chooses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.curves import Band, HeldOut

#: A policy is judged on this many units, whose own sampling error is small beside the experiment's.
JUDGED_UNITS = 2000

#: From encoded units, and their worth (n, grid) at each dose, to the place of each one's dose in the grid.
Policy = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Aim(NamedTuple):
    """What a dose is worth to each of n units: sign · outcome − its cost."""

    sign: int = 1
    rates: np.ndarray = np.zeros(
        (1, 1)
    )  #: (n or 1, 1) the cost of a unit of dose; or (n or 1, arms) that of each arm

    def costs(self, doses: np.ndarray) -> np.ndarray:
        """(n or 1, m), for `doses` (m,) or (n, m)."""
        if self.rates.shape[1] == 1:
            return self.rates * doses
        return np.take_along_axis(self.rates, np.atleast_2d(doses).astype(int), axis=1)

    def worth(self, outcomes: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """For `outcomes` (..., n, m) at `doses` (m,)."""
        return self.sign * outcomes - self.costs(doses)

    def take(self, rows: np.ndarray | slice) -> "Aim":
        """For some of the units."""
        return self if len(self.rates) == 1 else self._replace(rates=self.rates[rows])

    def carried(self, x: np.ndarray, others: np.ndarray) -> "Aim":
        """From the units `x` to `others`, whose costs are not known, by regression on the covariates."""
        if len(self.rates) == 1:
            return self
        slopes = np.linalg.lstsq(np.c_[np.ones(len(x)), x], self.rates)[0]
        return self._replace(rates=(np.c_[np.ones(len(others)), others] @ slopes).clip(0))


def judged(count: int) -> np.ndarray:
    """The places of those among so many units on whom a policy is judged."""
    return np.sort(np.random.default_rng(0).permutation(count)[:JUDGED_UNITS])


class Gain(NamedTuple):
    """In worth for each unit. Both are bands of plain numbers."""

    total: Band
    targeting: Band  #: over the same doses, given out by lot

    @property
    def shown(self) -> bool:
        """Whether the interval lies above zero."""
        return bool(self.total.lower > 0)


NO_GAIN = Gain(*[Band(*np.zeros(3))] * 2)


def judge(
    held: HeldOut,
    x: np.ndarray,
    doses: np.ndarray,
    uniform: float,
    choose: Callable[[np.ndarray], tuple[np.ndarray, Policy]],
    aim: Aim,
    alpha: float,
) -> Gain:
    """The gain of `doses` for the units `x`.

    `choose` is how they came about. From the units' worth (n, grid) under one μ_k, it gives their places in the
    grid, and the policy that places any others.
    """
    if (doses == uniform).all():
        return NO_GAIN
    model, grid, curves = held.scorer.curves, held.grid, held.curves(x)
    places, policies = zip(*(choose(each) for each in aim.worth(curves.likely, grid)), strict=True)
    chosen = np.eye(len(grid))[np.array(places)]
    by_lot, start = chosen.mean(axis=1, keepdims=True), held.on_grid(uniform)
    asked = np.stack([chosen - start, chosen - by_lot], axis=1) / len(x)

    of_dose = held.dose_columns
    if model.encoder.arms and len(grid) > tuning.MANY_ARMS:
        # Weights for every pair of many arms would outnumber the rows.
        of_dose = (
            np.eye(len(grid))[:, np.argsort(-by_lot.sum(axis=(0, 1)))[: tuning.MANY_ARMS]] * tuning.MANY_ARMS**0.5
        )

    def policy_columns(fold: int, units: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The dose that the policy gives each unit, less the mean over the units `x`."""
        return of_dose[policies[fold](units, aim.carried(x, units).worth(own, grid))] - by_lot[fold] @ of_dose

    costs = (asked.mean(axis=0) * aim.costs(grid)).sum(axis=(1, 2))
    found = held.score(curves, asked, policy_columns).scaled(aim.sign).noisier(np.sqrt(held.inflation))
    total, targeting = (Band(*each) for each in np.transpose(Band.of(found, alpha) - costs))
    # The model's own interval knows what these rows do not: doses and kinds of unit that were not tried.
    own = model.own_effect(x, pairs := np.column_stack([np.full(len(x), uniform), doses]), alpha)
    total = total.no_narrower_than(own if aim.sign > 0 else Band(-own.estimate, -own.upper, -own.lower))
    # The whole fit chooses better than one without a fold. Only it can say by how much, so that moves only the top.
    of_folds = (asked[:, 0].mean(axis=0) * aim.worth(model.predict(x, grid[None]), grid)).sum()
    better = max(float(aim.sign * own.estimate - np.diff(aim.costs(pairs)).mean()) - of_folds, 0.0)
    return Gain(total._replace(upper=total.upper + better), targeting)
