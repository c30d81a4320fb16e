"""A bridge that never saw the dose takes its work to be done by the last step. But it may still be pushing.

The push d is the dose's effect on the last step's *surprise*: what the earlier steps do not foretell of it, in
deviations. The surprises yet to come make up what the bridge leaves of Y, of deviation u. If as many follow as
the T that were measured, and each is pushed alike, the effect is off by d u √T.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.bridge.fit import Learned
from learn_jax.bridge.history import History
from learn_jax.bridge.steps import Steps
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import Estimate, balancer

PUSHING = (
    "The dose is still pushing at the last step, so the steps may not hold all of its effect, and the interval is "
    "widened for that. If the dose stays on, give sustained. If it has done its work, give sustained=False."
)


@stored("push", "place of_steps of_units spread size")
class Push(NamedTuple):
    """The history's regression of its last step."""

    place: int  #: among the short-term columns
    of_steps: np.ndarray  #: (d,)
    of_units: np.ndarray  #: (p + 1,) with the constant
    spread: float  #: of what it leaves
    size: float  #: u √T

    def __call__(self, rows: Sample, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """(n,) each: the last step's surprise and its forecast, in deviations of the surprise."""
        forecast = steps.values @ self.of_steps + rows.covariates @ self.of_units[:-1] + self.of_units[-1]
        return (steps.values[:, self.place] - forecast) / self.spread, forecast / self.spread

    def error(self, push: Estimate) -> float:
        """The deviation of Y for each of the `push`. It rises from 0 where that is clear at the 5% level."""
        chance = stats.chi2.isf(0.05, len(push.value))
        return self.size * float(np.sqrt(1 - chance / max(push.chi_square, chance)))


def fit_push(history: History, learned: Learned) -> Push | None:
    """None with a single step, which has no surprise."""
    earlier, place = history.step_of_column < history.step_of_column.max(), history.last_column
    if not earlier.any():
        return None
    rows = history.sample.spaced(tuning.SUBSAMPLE)
    values, leading = history.steps.values[rows], history.projection[:, : tuning.LEADING]
    columns = np.c_[values * earlier, history.sample.covariates[rows] @ leading, np.ones(len(values))]
    regression = balancer(columns, history.sampling.take(rows), 1.0)
    of_steps, of_leading, constant = np.split(regression.coefficients(values[:, place]), [len(earlier), -1])
    spread = max(float(regression.residuals(values[:, place]).std()), tuning.LEAST_NOISE)
    size = np.std(learned.seen.outcome - learned.held_out) * np.sqrt(history.step_of_column.max() + 1)
    return Push(place, of_steps, np.r_[leading @ of_leading, constant], spread, float(size))
