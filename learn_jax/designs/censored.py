"""A time to an event, which some had not had when the records end. Every row gets an outcome of the right mean:

    Y* = Q₀ + Σ_{j up to the row's last time} (Q_j − Q_{j−1}) / G_j

Q_j is the expected outcome, given the row's covariates, dose and steps, and its fate up to time j. G_j is its
chance of being still watched then. Y* is right if the hazard of the event or that of censoring is, and is the
outcome itself where nobody is censored (Cui, Kosorok, Sverdrup, Wager and Zhu 2023).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import in_blocks
from learn_jax.bridge import History, Premise, fit_reader
from learn_jax.data.encoding import Prepared
from learn_jax.data.study import Study
from learn_jax.designs.chances import Chances, fit_chances, predictors
from learn_jax.designs.protocol import Design, Findings, register
from learn_jax.learners import FOLDS
from learn_jax.sample import Sample
from learn_jax.score import Sampling
from learn_jax.settings import Settings
from learn_jax.warnings import FollowUpWarning, of_kind

# Rounds of matching each time's expected count to the one that was seen. Each takes off most of what is left.
_ROUNDS = 12
_UNWATCHED = 0.05  # The user is told if this share of the rows is hardly ever watched to the horizon.


class _Hazard(NamedTuple):
    """The chance at each time, for a row that is at risk then: its period's hazard, times that time's share."""

    chances: Chances
    period: np.ndarray  # (times,)
    share: np.ndarray  # (times,)

    def of_periods(self, z: np.ndarray, levels: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """(n, times): the cumulative hazard of each time's whole period."""
        return np.logaddexp(0, self.chances(z, levels, fold))[:, self.period]

    def __call__(self, z: np.ndarray, levels: np.ndarray, fold: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.of_periods(z, levels, fold) * self.share)


def _fit_hazard(
    z: np.ndarray, sample: Sample, fold: np.ndarray, last: np.ndarray, befell: np.ndarray, times: int
) -> _Hazard:
    """For rows that are at risk up to the time with the number `last` (n,), when it `befell` some of them."""
    counts = np.bincount(last[befell], sample.masses[befell], times)
    before = (counts.cumsum() - counts) / (counts.sum() + 1e-300)
    period = (tuning.PERIODS * before.clip(max=before[counts > 0].max(initial=0))).astype(int)
    period = np.unique(period, return_inverse=True)[1]
    at_risk, of_period = np.arange(times) <= last[:, None], np.eye(period.max() + 1)[period]
    share = (counts + 1e-12) / (of_period @ ((counts + 1e-12) @ of_period))
    when = befell[:, None] * of_period[last]
    chances = fit_chances(z, sample, fold, when, np.maximum(when, at_risk @ (of_period * share[:, None])))
    result = _Hazard(chances, period, share * (counts > 0))
    whole = result.of_periods(z, sample.levels, fold) * at_risk
    for _ in range(_ROUNDS):
        expected = sample.masses @ -np.expm1(-whole * result.share)
        result = result._replace(share=result.share * counts / (expected + 1e-300))
    return result


def expected_outcomes(hazard: np.ndarray, at_event: np.ndarray, at_horizon: float) -> np.ndarray:
    """(n, times + 1): Q of a row that has had no event, for a `hazard` (n, times).

    An event at each time gives the outcome `at_event` (times,), and none gives `at_horizon`.
    """
    result = np.full((len(hazard), len(at_event) + 1), at_horizon, float)
    for time in reversed(range(len(at_event))):
        result[:, time] = hazard[:, time] * at_event[time] + (1 - hazard[:, time]) * result[:, time + 1]
    return result


def unbiased_outcomes(expected: np.ndarray, watched: np.ndarray, last: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(n,): Y*, from Q and G (n, times). Rows end at the time `last` (n,), with the outcome `known`, or NaN."""
    rows, changes = np.arange(len(last)), np.diff(expected, axis=1)
    changes[rows, last] = np.where(np.isnan(known), expected[rows, last + 1], known) - expected[rows, last]
    return expected[:, 0] + (changes / watched * (np.arange(watched.shape[1]) <= last[:, None])).sum(axis=1)


def censored_rows(sample: Sample, study: Study) -> np.ndarray:
    """(n,): which rows were last seen before the horizon, without the event."""
    return (sample.follow_up[:, 1] == 0) & (sample.follow_up[:, 0] < study.horizon)


def _uncensored(sample: Sample, z: np.ndarray, study: Study) -> np.ndarray:
    """(2, n): Y*, in the user's units; and G at the horizon."""
    horizon, (time, event) = float(study.horizon or 0), sample.follow_up.T
    had, censored, time = (event == 1) & (time <= horizon), censored_rows(sample, study), time.clip(max=horizon)
    grid = np.unique(time[had | censored])
    if len(grid) > tuning.TIMES:
        grid = np.quantile(time[had | censored], np.linspace(0, 1, tuning.TIMES + 1)[1:], method="higher")
    grid, fold = np.union1d(grid, horizon), sample.folds(FOLDS, 0)
    # An event counts at the end of its interval. To take a censored row as watched until then would raise survival.
    last = np.where(censored, np.searchsorted((grid[1:] + grid[:-1]) / 2, time), np.searchsorted(grid, time))
    at_horizon = horizon if study.restricted_mean else 1.0
    known = np.where(had, time * study.restricted_mean, np.where(censored, np.nan, at_horizon))
    at_event = np.bincount(last[had], known[had], len(grid)) / np.bincount(last[had], minlength=len(grid)).clip(1)

    some = sample.spaced(tuning.SUBSAMPLE)
    rows = z[some], sample.take(some), np.unique(fold[some], return_inverse=True)[1]
    of_event = _fit_hazard(*rows, last[some], had[some], len(grid))
    # Of an event and censoring at one time, the event comes first.
    of_censoring = _fit_hazard(*rows, (last - had)[some], censored[some], len(grid))

    def block(own: slice) -> np.ndarray:
        given = z[own], sample.levels[own], np.minimum(fold[own], rows[2].max())
        watched = np.c_[np.ones(len(given[0])), (1 - of_censoring(*given))[:, :-1].cumprod(axis=1)]
        expected = expected_outcomes(of_event(*given), at_event, at_horizon)
        return np.c_[
            unbiased_outcomes(expected, watched.clip(tuning.LEAST_SHARE), last[own], known[own]), watched[:, -1]
        ]

    return in_blocks(block, sample.size).T


@register
class Censored(Design):
    def applies(self, study: Study) -> bool:
        return study.event is not None

    def outcomes(self, prepared: Prepared) -> Prepared:
        """Y*, in the history, and in those rows of the experiment whose follow-up is used."""
        encoder = prepared.encoder
        study = prepared.encoder.roles.study
        history = History.of(prepared, Settings(), 0)
        reader = fit_reader(history, Premise())

        def mended(sample: Sample, used: np.ndarray | None, dose: np.ndarray | None = None) -> Sample:
            """With the outcome in the user's units."""
            outcome = sample.outcome.astype(float) * encoder.outcome_scale + encoder.outcome_mean
            watched = np.ones(sample.size)
            if used is not None and censored_rows(own := sample.take(used), study).any():
                seen = reader(sample, history.steps_of(sample)).take(used)
                own = own if dose is None else own._replace(dose=np.nan_to_num(dose).astype(own.dose.dtype))
                outcome[used], watched[used] = _uncensored(own, predictors(own, seen), study)
            return sample._replace(outcome=outcome, watched=watched)

        first = mended(history.sample, np.ones(history.sample.size, bool), history.true_dose)
        mean, scale = float(first.outcome.mean()), float(first.outcome.std())

        def standardized(sample: Sample) -> Sample:
            return sample._replace(outcome=((sample.outcome - mean) / scale).astype(np.float32))

        return prepared._replace(
            encoder=replace(encoder, outcome_mean=mean, outcome_scale=scale),
            observational=standardized(first),
            experimental=standardized(mended(prepared.experimental, prepared.experimental.arrived)),
            rest=prepared.rest.kept(
                "Censoring", lambda own: (standardized(mended(own, np.ones(own.size, bool))), None)
            )[0],
        )

    def findings(self, prepared: Prepared, settings: Settings, sampling: Sampling) -> Findings:
        study, notes = prepared.encoder.roles.study, []
        for sample, name in zip(prepared.samples, ("observational", "experimental"), strict=True):
            if (share := np.average(sample.watched < tuning.LEAST_SHARE, weights=sample.masses)) > _UNWATCHED:
                notes.append(
                    f"In the {name} table, {share:.0%} of the rows are of a kind that is hardly ever followed "
                    f"until {study.time!r} is {study.horizon:g}. Their outcome rests on the hazard of other rows. "
                    "An earlier horizon rests on less."
                )
        figures = {key: getattr(study, key) for key in ("time", "event", "horizon", "restricted_mean")}
        figures["censored_share"] = float(censored_rows(prepared.observational, study).mean())
        return {"survival": figures}, of_kind(FollowUpWarning, notes)
