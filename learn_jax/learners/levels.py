"""Random effects for categories of many levels, such as stores or schools."""

from typing import NamedTuple

import numpy as np

from learn_jax.learners.ridge import Target
from learn_jax.schema import stored


@stored("random effects", "members missed")
class RandomEffects(NamedTuple):
    """For each of q categories, and each level. The last place is for a level that is unknown."""

    members: np.ndarray  #: (q, most levels + 1, K)
    missed: np.ndarray  #: (q, most levels + 1, 1) the variance of what shrinking leaves out of the true effect

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        """(n, K): the sum of the effects of each unit's `levels` (n, q)."""
        return _summed(self.members, levels)

    def error(self, levels: np.ndarray) -> np.ndarray:
        """(n, 1): the standard deviation of what that leaves out."""
        return np.sqrt(_summed(self.missed, levels))


def _summed(table: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return table[np.arange(len(table)), np.minimum(levels[:, : len(table)], table.shape[1] - 1)].sum(axis=1)


def fit_effects(
    levels: np.ndarray, eta: np.ndarray, target: Target, regressor: np.ndarray | float = 1.0
) -> RandomEffects:
    """Intercepts, or slopes on a `regressor` (n,), for `levels` (n, q), on top of held-out `eta` (n,).

    Each is its level's own estimate, shrunk by the share of that estimate's variance which lies between levels.
    """
    effects = np.zeros((levels.shape[1], levels.max(initial=-1) + 2, target.members))
    missed = np.zeros(effects.shape[:2])
    for codes, table, left in zip(levels.T, effects, missed, strict=True):
        mean, weights = target.link.mean(eta), target.weights * (codes >= 0) * regressor
        row_moment = weights * (target.values - mean)
        row_information = weights * regressor * target.link.slope(mean)
        places = codes % len(table) * target.members + target.fold
        moment, information = (
            np.bincount(places, each, table.size).reshape(table.shape) for each in (row_moment, row_information)
        )
        # Two rows of one level have the variance between levels as their covariance.
        squares, noise = row_information @ row_information, row_moment @ row_moment
        pairs = (information.sum(axis=1) ** 2).sum() - squares
        between = ((moment.sum(axis=1) ** 2).sum() - noise) / max(pairs, 1e-12)
        if between > 0:
            within = max(noise - between * squares, 0.01 * noise) / information.sum()
            left[:] = between / (1 + information.sum(axis=1) * between / within) ** 2
            moment, information = (each.sum(axis=1, keepdims=True) - each for each in (moment, information))
            table[:] = moment / (information + within / between)
            eta = eta + table[codes, target.fold] * regressor
    return RandomEffects(effects, missed[..., None])


def fit_lines(levels: np.ndarray, eta: np.ndarray, target: Target, dose: np.ndarray) -> tuple[RandomEffects, ...]:
    """Each level's random intercept, and then its random slope on the centred `dose` (n,)."""
    intercepts = fit_effects(levels, eta, target)
    return intercepts, fit_effects(levels, eta + target.held_out(intercepts(levels)), target, dose)
