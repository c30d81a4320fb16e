"""A dose that stays on, where the outcome is a short-term measure at a later step.

    s_t = the unit's level + ρ s_{t−1} + c_t a + noise,    so that    e_t = ρ e_{t−1} + c_t

e_t is the effect at step t, which the experiment measures, and c_t the dose's push. The history gives ρ. The push
goes on at its mean over the later half of the steps. Its trend may stop, or go on and fade over as many steps
again: the forecast lies halfway. It may also not fade, so all of it counts as an error. All that is linear in
the steps.
"""

from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import FLAT, root_of
from learn_jax.bridge.history import History, Premise
from learn_jax.errors import InputError
from learn_jax.schema import stored
from learn_jax.score import balancer

#: The values of ρ, which are all alike beforehand.
_RHO = np.linspace(-0.2, 1, 121)
# An outcome whose deviation differs from the last step's by this factor is a total, or another measure.
_OTHER_SCALE = 3.0
#: The level of the test that the push is steady, and what is said if it is not.
STEADY = 0.01
CHANGING = (
    "Over the measured steps, the dose's push {}. The forecast takes that to go on for a while, and its "
    "interval is widened. If it goes on for long, the forecast is off. Wait for more steps."
)


def _forecasts(rho: float, measured: int, horizon: int) -> np.ndarray:
    """(2, horizon, measured): the weights from the measured effects to each step's; and the trend's part."""
    pushes, half = np.eye(measured) - rho * np.eye(measured, k=-1), measured // 2
    later = pushes[half:].mean(axis=0)
    trend = (later - pushes[:half].mean(axis=0)) / (measured / 2) if half else 0 * later
    result, lead = np.zeros((2, horizon, measured)), (measured - half - 1) / 2
    result[0, :measured] = np.eye(measured)
    for step in range(measured, horizon):
        lead += (1 - 1 / measured) ** (step - measured + 1)
        result[:, step] = rho * result[:, step - 1] + lead * trend / 2 + [later, 0 * later]
    return result


@stored("series", "places scales chances growth fault")
class Series(NamedTuple):
    """The outcome's measure at each of the T steps."""

    places: np.ndarray  #: (T,) among the d short-term columns
    scales: np.ndarray  #: (d,) of those, over the outcome's
    chances: np.ndarray  #: of each value of ρ
    growth: float  #: of the measure, from the last step to the outcome
    fault: str = ""  #: why it cannot be run forward

    @property
    def persistence(self) -> float:
        return float(self.chances @ _RHO)

    def forecasts(self, horizon: int, measured: int | None = None) -> list[np.ndarray]:
        """For each step, (d, 1 + r): its slopes on the first `measured` steps, and their errors."""
        if self.fault:
            raise InputError(self.fault)
        places = self.places[:measured]
        if horizon <= len(places):
            raise InputError(
                f"sustained is the step of the outcome, so it must come after the last of the {len(places)} "
                f"short-term steps, and {horizon} does not. Count the steps from 1, at even spacing."
            )
        each, trends = np.stack([_forecasts(rho, len(places), horizon) for rho in _RHO], axis=2)
        ahead, result = ((np.arange(horizon) + 1 - len(places)) / (horizon - len(places))).clip(0), []
        for own, trend, share in zip(each, trends, ahead * (measured is None), strict=True):
            mean, doubt = self.chances @ own, root_of(np.atleast_2d(np.cov(own.T, ddof=0, aweights=self.chances)))
            # An effect that is a share of the measure grows with it. With 1 / √2, that is nearly always covered.
            grown = mean * share * (self.growth - 1) / np.sqrt(2)
            result.append(np.diag(self.scales)[:, places] @ np.c_[mean, 2 * self.chances @ trend, doubt, grown])
        return result


def _chances(history: History, places: np.ndarray) -> np.ndarray:
    """The posterior of ρ, from E[s_{t−2} (Δs_t − ρ Δs_{t−1})] = 0 (Anderson and Hsiao 1981).

    Differences take off the level, which a plain autoregression would take for persistence.
    """
    rows, measured = history.sample.spaced(tuning.SUBSAMPLE), history.steps.measured[:, places]
    x = history.sample.covariates[rows] @ history.projection[:, : tuning.LEADING]
    sampling = history.sampling.take(rows)
    regression = balancer(np.c_[np.ones(len(x)), x], sampling, FLAT)
    series = (
        np.transpose([*map(regression.residuals, history.steps.values[rows][:, places].T)])
        * history.step_scales[places]
    )
    changes = np.diff(series)
    instruments = series[:, :-2] * (measured[:, :-2] & measured[:, 1:-1] & measured[:, 2:])[rows]
    moments = np.c_[(instruments * changes[:, 1:]).sum(axis=1), (instruments * changes[:, :-1]).sum(axis=1)]
    found = sampling.mean(moments).times(np.stack([1 + 0 * _RHO, -_RHO]))
    squares = (found.value / (found.stderr + 1e-150)) ** 2
    chances = np.exp((squares.min() - squares) / 2)
    return chances / chances.sum()


def _growth(history: History, place: int) -> float:
    """The outcome's mean over that of the column at this `place`; if either can be negative, their deviations'."""
    encoder, scale, centre = history.encoder, history.step_scales[place], history.step_centres[place]
    least = (
        centre / scale + history.steps.values[history.steps.measured[:, place], place].min(),
        encoder.outcome_mean / encoder.outcome_scale + history.sample.outcome.min(),
    )
    return float(
        encoder.outcome_mean / centre if min(least) > -1e-4 and centre > 0 else encoder.outcome_scale / scale
    )


def fit_series(history: History) -> Series:
    """Of the measure that the setting `same_scale` names, or else of the one that goes most with the outcome."""
    roles, step = history.encoder.roles, history.step_of_column
    named = history.column(history.settings.same_scale) if history.settings.same_scale else history.last_column
    places = np.flatnonzero(np.nonzero(history.used)[1] == np.nonzero(history.used)[1][named])
    scales = history.step_scales / history.encoder.outcome_scale
    needs = "sustained runs the steps forward, so it needs"
    faults = {
        f"{needs} two or more. Give the earlier ones too.": step.max() == 0,
        f"{needs} the same measures at each. Leave the others out.": len({*map(len, roles.short_term)}) > 1,
        f"{needs} values also for those who left. Write what a step is then, such as 0.": any(
            f"no {name}" in roles.measures for name in roles.measures
        ),
        f"{needs} {roles.outcome!r} to be {roles.measures[places[-1]]!r} at a later step, and no total. But its "
        f"deviation is {1 / scales[places[-1]]:.2g} times as large. Give that measure as the outcome, "
        "or name another as same_scale.": not 1 / _OTHER_SCALE < scales[places[-1]] < _OTHER_SCALE,
    }
    return Series(
        places,
        scales,
        _chances(history, places),
        _growth(history, places[-1]),
        next(filter(faults.get, faults), ""),
    )


def premise(history: History, horizon: int) -> Premise:
    """m is the forecast of the step `horizon`, plus what the covariates tell of the rest."""
    if history.settings.link not in ("auto", "identity"):
        raise InputError("sustained is about differences. Set link to 'identity'.")
    slopes = fit_series(history).forecasts(horizon)[-1]
    return Premise(
        np.zeros(len(slopes), bool), slopes[:, 0], False, doubts=slopes[:, 1:], figures={"assumption": "sustained"}
    )
