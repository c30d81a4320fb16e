"""Comparisons among arms: the best one without the winner's curse, and each lever's own effect."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from learn_jax.curves import Band
from learn_jax.data.arms import Arms
from learn_jax.score import Estimate

# The share of alpha that goes to the joint band, as Andrews, Kitagawa and McCloskey advise.
_JOINT = 0.1


class BestArm(NamedTuple):
    """The arm that did best, and its effect. The estimate and the interval allow for its having been picked."""

    arm: Any
    estimate: float
    lower: float
    upper: float


def _still_wins(effects: Estimate, winner: int) -> tuple[float, float]:
    """The winner's estimates at which it would still win, with all else held, in standard errors from its own."""
    covariance = effects.covariance
    gains = (covariance[winner, winner] - covariance[winner]) / np.sqrt(covariance[winner, winner])
    limits = (effects.value - effects.value[winner]) / np.where(gains == 0, 1, gains)
    return limits[gains > 0].max(initial=-np.inf) - 1e-9, limits[gains < 0].min(initial=np.inf) + 1e-9


def winner(effects: Estimate, alpha: float) -> tuple[int, Band]:
    """The place of the largest of the `effects`, and plain numbers: its median-unbiased estimate and its interval.

    Given that it won, its estimate is a truncated normal. Cutting that at a joint band too keeps the interval short
    after a close race: the hybrid of Andrews, Kitagawa and McCloskey (2024), "Inference on winners".
    """
    best, beta = int(effects.value.argmax()), _JOINT * alpha
    low, high = _still_wins(effects, best)
    joint = float(np.quantile(effects._replace(freedom=np.inf).largest_errors(), 1 - beta))
    joint = max(joint, stats.norm.isf(beta / 2))

    def offset(share: float) -> float:
        """Of the truth from the estimate, if this `share` of the winning estimates lies below ours."""

        def excess(mean: float) -> float:
            return float(stats.truncnorm.cdf(-mean, max(low - mean, -joint), min(high - mean, joint)) - share)

        return float(optimize.brentq(excess, -joint, joint))

    tail = (alpha - beta) / (2 - 2 * beta)
    student = stats.t.isf(alpha / 2, effects.freedom) / stats.norm.isf(alpha / 2)
    offsets = student * np.array([offset(1 - tail), offset(tail)])
    ends = np.array([each.value[best] + offsets * each.stderr[best] for each in effects.ends or [effects]])
    # After a near tie, the median can lie below every arm's own estimate.
    estimate = max(effects.value[best] + offset(0.5) * effects.stderr[best], effects.value.min())
    return best, Band(estimate, min(ends.min(), estimate), max(ends.max(), estimate))


def lever_contrasts(arms: Arms) -> Iterator[tuple[str, np.ndarray]]:
    """Names, and weights (arms,): of each lever's levels over the first listed arm's, and of interactions.

    Each is a mean over those settings of the other levers at which the experiment has all the arms that it needs.
    """
    codes = {tuple(arms.texts[code]): code for code in map(int, arms.listed)}
    base = next(iter(codes))
    levels = [
        [*dict.fromkeys(arm[lever] for arm in codes if arm[lever] != base[lever])] for lever in range(len(base))
    ]
    for levers in (each for count in (1, 2) for each in itertools.combinations(range(len(base)), count)):
        for changed in itertools.product(*(levels[lever] for lever in levers)):
            found = []
            for start in (arm for arm in codes if all(arm[lever] == base[lever] for lever in levers)):
                corners = [(start, (-1) ** len(levers))]
                for lever, level in zip(levers, changed, strict=True):
                    corners += [((*arm[:lever], level, *arm[lever + 1 :]), -sign) for arm, sign in corners]
                if all(arm in codes for arm, _ in corners):
                    found.append(sum(sign * np.eye(arms.tried)[codes[arm]] for arm, sign in corners))
            names = (f"{arms.levers[k]} {level} over {base[k]}" for k, level in zip(levers, changed, strict=True))
            if found:
                yield " × ".join(names), np.mean(found, axis=0)
