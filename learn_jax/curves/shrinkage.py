"""How far to shrink each group of coefficients: by the posterior mean, which moves smoothly with the data.

A group's coefficients are all 0, or normal with a variance that is uniform in its logarithm: a spike and a slab
(Mitchell and Beauchamp 1988). Nothing is tested, and no group is switched on or off.
"""

from typing import NamedTuple

import numpy as np

from learn_jax.schema import stored

# The slab is integrated on this many points.
_STEPS = np.linspace(0, 1, 24)


@stored("group", "columns odds largest")
class Group(NamedTuple):
    """Columns whose coefficients have one prior variance."""

    columns: np.ndarray
    odds: float  #: the prior odds that they are not 0
    largest: float  #: the slab ends at this variance. It starts at the least that the rows could show


class Evidence(NamedTuple):
    """What the rows say of coefficients γ: `moments` ~ N(`information` γ, `covariance`)."""

    information: np.ndarray
    moments: np.ndarray
    covariance: np.ndarray
    noise: float  #: the variance of a row of mass 1


def _on_its_own(evidence: Evidence, leave: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The group's information and moments along its principal directions, given all others; and its own noise.

    `leave` is the group's rows of (I + information Λ)⁻¹, where Λ lacks the group's own variance.
    """
    information, moments, covariance, noise = evidence
    sizes, directions = np.linalg.eigh(leave @ information[:, own])
    robust, plain = (((leave @ each) * leave).sum() for each in (covariance, information))
    # A few rows can make a group's own noise look small, so it counts only where it exceeds that of all.
    own_noise = max(robust / plain, noise) if plain > 1e-9 else noise
    return sizes.clip(1e-9), directions.T @ leave @ moments, own_noise


def _posterior(evidence: Evidence, leave: np.ndarray, group: Group) -> tuple[float, float]:
    """The variance that shrinks a group as its posterior mean does, and the one that has its posterior error."""
    sizes, moments, noise = _on_its_own(evidence, leave, group.columns)
    size, largest = sizes.mean(), group.largest / noise
    least = min(largest, 1 / (evidence.information[group.columns, group.columns].mean() + 1e-300))
    grid = np.r_[0, least * (largest / least) ** _STEPS]
    growth, squares = 1 + grid[:, None] * sizes, moments**2 / (noise * sizes)
    logs = (squares * (1 - 1 / growth) - np.log(growth)).sum(axis=1) / 2
    chances = np.r_[1, np.full(len(_STEPS), group.odds / len(_STEPS))] * np.exp(logs - logs.max())
    chances /= chances.sum()
    shrunk = 1 / (1 + grid * size)  # The share of its estimate that a coefficient loses.
    lost = chances @ shrunk
    variance = chances @ (grid * shrunk) / lost
    # Not knowing the variance adds to the error, in proportion to the estimate's square.
    return variance, variance + chances @ (shrunk - lost) ** 2 * squares.mean() / size / lost**2


def choose_variances(
    evidence: Evidence, groups: list[Group], fixed: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One sweep over the groups, from the variances `chosen` (groups,) before. All are over the noise's.

    They add to the `fixed` ones (k,). The second result is, for each group, the variance that intervals allow for.
    """
    chosen, allowed, information = chosen.copy(), np.zeros(len(groups)), evidence.information
    inverse = np.linalg.inv(np.eye(len(fixed)) + information * by_column(groups, chosen, fixed))
    for index, group in enumerate(groups):
        # A change of one group's variance changes the inverse by a matrix of low rank (Woodbury's identity).
        own, before, identity = group.columns, chosen[index], np.eye(len(group.columns))
        through = inverse @ information[:, own]
        leave = np.linalg.solve(identity - before * through[own], inverse[own])
        chosen[index], allowed[index] = _posterior(evidence, leave, group)
        change = chosen[index] - before
        inverse -= change * through @ np.linalg.solve(identity + change * through[own], inverse[own])
    return chosen, allowed


def by_column(groups: list[Group], chosen: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """(k,): each coefficient's prior variance."""
    result = fixed.copy()
    for group, variance in zip(groups, chosen, strict=True):
        result[group.columns] += variance
    return result
