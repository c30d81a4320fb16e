"""How much of each group of columns the readings show: empirical Bayes, on the scores' own noise."""

from typing import NamedTuple

import numpy as np

from learn_jax.grounding.design import SHRUNK
from learn_jax.grounding.features import Term
from learn_jax.grounding.regression import FREE_VARIANCE, solve

# The ratios of signal to noise at which a group's evidence is computed.
_RATIOS = np.r_[0, np.geomspace(1e-2, 1e6, 81)]
_PILOT_SHAPE = 1  # its place among the groups


class Group(NamedTuple):
    """Columns of H whose coefficients have one prior variance."""

    columns: np.ndarray
    rivals: int  #: how many such groups are tried; the prior odds of each are 1 to 1 + rivals
    #: While it stays out, intervals allow for it: always, or once the group at this place is in.
    doubted_after: int | None = None
    largest: float = np.inf  #: its prior variance, at most


def groups_of(places: dict[Term, np.ndarray], width: int) -> list[Group]:
    """The pilot's interaction and shape, which have no rivals; then each further term, and each covariate in it."""
    # A coefficient of 1 is the pilot as it stands.
    result = [Group(columns, 1, largest=1.0) for columns in (np.array([width - 1]), places[SHRUNK[0]])]
    for term in SHRUNK[1:]:
        columns, by_unit = places[term], term[0] != "one"
        if by_unit and len(columns) > 1:
            result += [Group(columns[j : j + 1], max(len(columns), len(SHRUNK))) for j in range(len(columns))]
        # A curve that is no parabola takes its shape from the pilot, whose errors only the dose's bumps can follow.
        result += [Group(columns, len(SHRUNK), None if by_unit else _PILOT_SHAPE)] * (len(columns) > 0)
    return result


def column_variances(groups: list[Group], variances: np.ndarray, free: np.ndarray, width: int) -> np.ndarray:
    """(k,): the prior variance of each coefficient, which is 0 for those that are left out."""
    result = np.zeros(width)
    result[free] = FREE_VARIANCE
    for group, variance in zip(groups, variances, strict=True):
        result[group.columns] += variance
    return result


def choose_variances(
    information: np.ndarray,
    score: np.ndarray,
    meat: np.ndarray,
    noise: float,
    groups: list[Group],
    free: np.ndarray,
    variances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """One sweep over the groups, where `score` ~ N(`information` γ, `meat`). Prior variances are over `noise`.

    A group enters, with the variance of most evidence, if that evidence beats its prior odds. The second result
    is, for those that stay out, the variance that they may still have: the data neither show nor exclude it.
    """
    variances, doubts, width = variances.copy(), np.zeros(len(groups)), len(score)
    for index, (own, rivals, doubted_after, largest) in enumerate(groups):
        variances[index] = 0.0
        prior = column_variances(groups, variances, free, width)
        others = np.flatnonzero(prior)
        both = np.r_[own, others]
        # What the other columns leave of this group's scores.
        known = information[np.ix_(others, others)] + np.diag(1 / prior[others])
        leave = np.hstack([np.eye(len(own)), -solve(known, information[np.ix_(others, own)]).T])
        sizes, directions = np.linalg.eigh(leave @ information[np.ix_(both, own)])
        seen = sizes > 1e-3 * information[own, own].mean() + 1e-9 * information[0, 0]
        if not seen.any():
            continue
        sizes, leave = sizes[seen], directions[:, seen].T @ leave
        spread = [np.trace(leave @ each[np.ix_(both, both)] @ leave.T) for each in (meat, information)]
        # A few rows can make a group's own noise look small, so it counts only where it exceeds that of all.
        own_noise = max(spread[0] / spread[1], noise)
        ratios = np.minimum(_RATIOS, largest * sizes.mean() / own_noise)
        growth = 1 + ratios[:, None] * sizes / sizes.mean()
        squares = (leave @ score[both]) ** 2 / (own_noise * sizes)
        evidence = (squares * (1 - 1 / growth) - np.log(growth)).sum(axis=1) / 2
        ratio, odds = ratios[evidence.argmax()], np.exp(min(evidence.max(), 50.0)) / (1 + rivals)
        if odds > 1:
            variances[index] = ratio / sizes.mean()
        elif doubted_after is None or variances[doubted_after]:
            undetected = min(ratio + len(sizes) ** -0.5, ratios[-1])
            doubts[index] = odds / (1 + odds) * undetected * own_noise / noise / sizes.mean()
    return variances, doubts
