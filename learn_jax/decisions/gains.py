"""What a policy π gains over one dose a₀ for all, judged on rows that did not help to choose it.

It is the score for c(f) = f(x, π_k(x)) − f(x, a₀), where π_k is the policy that the fit without fold k chooses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from learn_jax.curves import Band, HeldOut

#: A policy is judged on this many units, whose own sampling error is small beside the experiment's.
JUDGED_UNITS = 2000

#: From encoded units, and their worth (n, grid) at each dose, to the place of each one's dose in the grid.
Policy = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Aim(NamedTuple):
    """What a dose is worth: sign · outcome − cost · dose."""

    sign: int = 1
    cost: float = 0.0

    def worth(self, outcomes: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """For `outcomes` (..., m) at `doses` (m,)."""
        return self.sign * outcomes - self.cost * doses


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

    def policy_columns(fold: int, units: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The dose that the policy gives each unit, less the mean over the units `x`."""
        return held.dose_columns[policies[fold](units, aim.worth(own, grid))] - by_lot[fold] @ held.dose_columns

    costs = aim.cost * asked.sum(axis=2).mean(axis=0) @ grid
    found = held.score(curves, asked, policy_columns).scaled(aim.sign).noisier(np.sqrt(held.inflation))
    total, targeting = (Band(*each) for each in np.transpose(Band.of(found, alpha) - costs))
    # The model's own interval knows what these rows do not: doses and kinds of unit that were not tried.
    own = model.own_effect(x, np.column_stack([np.full(len(x), uniform), doses]), alpha)
    total = total.no_narrower_than(own if aim.sign > 0 else Band(-own.estimate, -own.upper, -own.lower))
    # The whole fit chooses better than one without a fold. Only it can say by how much, so that moves only the top.
    of_folds = (asked[:, 0].mean(axis=0) * aim.worth(model.predict(x, grid[None]), grid)).sum()
    better = max(float(aim.worth(own.estimate, doses.mean() - uniform)) - of_folds, 0.0)
    return Gain(total._replace(upper=total.upper + better), targeting)
