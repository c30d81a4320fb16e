"""An outcome for every row of a censored sample, whose mean, given the row, is that of the uncensored outcome.

    Y* = Q₀ + Σ_{j up to the row's last time} (Q_j − Q_{j−1}) / G_j

Q_j is the expected outcome, given the row's covariates, dose and steps, and its fate up to time j. G_j is its
chance of being still watched then. Y* is right if the hazard of the event or that of censoring is, and is the
outcome itself where nobody is censored. It is the weighted outcome with its augmentation (Cui, Kosorok, Sverdrup,
Wager and Zhu 2023), written as a sum of steps.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from learn_jax.assumptions import Case, Premise
from learn_jax.data.encoding import Prepared
from learn_jax.data.study import Study
from learn_jax.grounding.features import SUBSAMPLE
from learn_jax.grounding.regression import in_blocks
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.studies.chances import FOLDS, Chances, fit_chances, predictors

# Times are rounded up to so many points, each with under 1% of the rows that end early. The covariates' effects on
# a hazard are fitted in so many periods.
_TIMES, _PERIODS = 128, 6
#: No row stands for more than 1 / this many. Where fewer are watched, the event's hazard makes up the rest.
LEAST_WATCHED = 0.05
# Rounds of matching each time's expected count to the one that was seen. Each takes off most of what is left.
_ROUNDS = 12


class _Hazard(NamedTuple):
    """The chance at each time, for a row that is at risk then: its period's hazard, times that time's share."""

    chances: Chances
    period: np.ndarray  # (times,)
    share: np.ndarray  # (times,)

    def of_periods(self, z: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(n, times, K): the cumulative hazard of each time's whole period."""
        return np.logaddexp(0, self.chances(z, levels))[:, self.period]

    def __call__(self, z: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(n, times, K)."""
        return -np.expm1(-self.of_periods(z, levels) * self.share[:, None])


def _fit_hazard(
    z: np.ndarray, sample: Sample, fold: np.ndarray, last: np.ndarray, befell: np.ndarray, times: int
) -> _Hazard:
    """For rows that are at risk up to the time with the number `last` (n,), when it `befell` some of them."""
    counts = np.bincount(last[befell], sample.masses[befell], times)
    before = (counts.cumsum() - counts) / (counts.sum() + 1e-300)
    period = np.unique(
        np.minimum(before * _PERIODS, before[counts > 0].max(initial=0) * _PERIODS).astype(int), return_inverse=True
    )[1]
    at_risk, of_period = np.arange(times) <= last[:, None], np.eye(period.max() + 1)[period]
    share = (counts + 1e-12) / (of_period @ ((counts + 1e-12) @ of_period))
    when = befell[:, None] * of_period[last]
    chances = fit_chances(z, sample, fold, when, np.maximum(when, at_risk @ (of_period * share[:, None])))
    result = _Hazard(chances, period, share * (counts > 0))
    whole = result.of_periods(z, sample.levels)[np.arange(len(z)), :, fold] * at_risk
    for _ in range(_ROUNDS):
        expected = sample.masses @ -np.expm1(-whole * result.share)
        result = result._replace(share=result.share * counts / (expected + 1e-300))
    return result


def expected_outcomes(hazard: np.ndarray, at_event: np.ndarray, at_horizon: float) -> np.ndarray:
    """(n, times + 1, K): Q of a row that has had no event, for a `hazard` (n, times, K).

    An event at each time gives the outcome `at_event` (times,), and none gives `at_horizon`.
    """
    result = np.full((len(hazard), len(at_event) + 1, hazard.shape[2]), at_horizon, float)
    for time in reversed(range(len(at_event))):
        result[:, time] = hazard[:, time] * at_event[time] + (1 - hazard[:, time]) * result[:, time + 1]
    return result


def unbiased_outcomes(expected: np.ndarray, watched: np.ndarray, last: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(n, K): Y*, from Q and G (n, times). Rows end at the time `last` (n,), with the outcome `known`, or NaN."""
    rows, steps = np.arange(len(last)), np.diff(expected, axis=1)
    final = np.where(np.isnan(known)[:, None], expected[rows, last + 1], known[:, None])
    steps[rows, last] = final - expected[rows, last]
    weights = (np.arange(watched.shape[1]) <= last[:, None]) / watched
    return expected[:, 0] + np.einsum("nt,ntk->nk", weights, steps)


class _Uncensored(NamedTuple):
    outcome: np.ndarray  # (n,) Y*, in the user's units
    errors: np.ndarray  # (n, K): the jackknife of the event's hazard
    watched: np.ndarray  # (n,) G at the horizon


def _uncensored(sample: Sample, z: np.ndarray, study: Study) -> _Uncensored:
    horizon, (time, event) = float(study.horizon or 0), sample.follow_up.T
    had, censored, time = (event == 1) & (time <= horizon), censored_rows(sample, study), time.clip(max=horizon)
    grid = np.unique(time[had | censored])
    if len(grid) > _TIMES:
        grid = np.quantile(time[had | censored], np.linspace(0, 1, _TIMES + 1)[1:], method="higher")
    last, fold = np.searchsorted(grid := np.union1d(grid, horizon), time), sample.folds(FOLDS, 0)
    at_horizon = horizon if study.restricted_mean else 1.0
    known = np.where(had, time * study.restricted_mean, np.where(censored, np.nan, at_horizon))
    at_event = np.bincount(last[had], known[had], len(grid)) / np.bincount(last[had], minlength=len(grid)).clip(1)

    some = sample.spaced(SUBSAMPLE)
    rows = z[some], sample.take(some), np.unique(fold[some], return_inverse=True)[1]
    of_event = _fit_hazard(*rows, last[some], had[some], len(grid))
    # Of an event and censoring at one time, the event comes first.
    of_censoring = _fit_hazard(*rows, (last - had)[some], censored[some], len(grid))

    def block(own: slice) -> np.ndarray:
        held_out = np.arange(len(fold[own])), ..., np.minimum(fold[own], rows[2].max())
        stays = 1 - of_censoring(z[own], sample.levels[own])[held_out]
        watched = np.c_[np.ones(len(stays)), stays[:, :-1].cumprod(axis=1)]
        expected = expected_outcomes(of_event(z[own], sample.levels[own]), at_event, at_horizon)
        members = unbiased_outcomes(expected, watched.clip(LEAST_WATCHED), last[own], known[own])
        errors = (members - members.mean(axis=1, keepdims=True)) * np.sqrt(1 - 1 / members.shape[1])
        return np.c_[members[held_out], watched[:, -1], errors]

    table = in_blocks(block, sample.size)
    return _Uncensored(table[:, 0], table[:, 2:], table[:, 1])


def censored_rows(sample: Sample, study: Study) -> np.ndarray:
    """(n,): which rows were last seen before the horizon, without the event."""
    return (sample.follow_up[:, 1] == 0) & (sample.follow_up[:, 0] < study.horizon)


def with_unbiased_outcomes(prepared: Prepared) -> Prepared:
    """With Y* as the outcome of the history, and of those rows of the experiment whose follow-up is used."""
    encoder, samples, study = prepared.encoder, [*prepared.samples], prepared.encoder.roles.study
    if study.event is None:
        return prepared
    seen, outcomes = Case.of(prepared, Settings(), 0).inputs(Premise()), list[Any]()
    for side, sample in enumerate(samples):
        used = sample.arrived if side else np.ones(sample.size, bool)
        outcome = sample.outcome.astype(float) * encoder.outcome_scale + encoder.outcome_mean
        if used is not None and censored_rows(own := sample.take(used), study).any():
            if side == 0 and prepared.history_dose is not None:
                own = own._replace(dose=np.nan_to_num(prepared.history_dose))
            found = _uncensored(own, predictors(own, seen[:2][side].take(used)), study)
            errors, watched = np.zeros((sample.size, found.errors.shape[1]), np.float32), np.ones(sample.size)
            outcome[used], errors[used], watched[used] = found
            samples[side] = sample._replace(outcome_errors=errors, watched=watched)
        outcomes.append(outcome)
    if all(each.watched is None for each in samples):
        return prepared
    mean, scale = float(outcomes[0].mean()), float(outcomes[0].std())
    history, experiment = (
        each._replace(
            outcome=((outcome - mean) / scale).astype(np.float32),
            outcome_errors=None if each.outcome_errors is None else each.outcome_errors / scale,
        )
        for each, outcome in zip(samples, outcomes, strict=True)
    )

    def of_shard(own: Sample) -> Sample:
        found = _uncensored(own, predictors(own, seen.read(own).seen), study)
        return own._replace(outcome=((found.outcome - mean) / scale).astype(np.float32))

    encoder, rest = (
        replace(encoder, outcome_mean=mean, outcome_scale=scale),
        prepared.rest.map(of_shard).kept("Censoring"),
    )
    return prepared._replace(encoder=encoder, observational=history, experimental=experiment, rest=rest)
