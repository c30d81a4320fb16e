"""Regress the long-term outcome on additive features and on a cross-fitted network, together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from learn_jax.inference.regression import FREE, Labels, Posterior, fit_variance, gram, in_blocks, regress

_PILOT_ROWS = 20_000
# Members differ by their start as well as by their rows, so the jackknife's (K − 1) / K would overstate.
_MEMBER_VARIANCE = 0.25


class Stack(NamedTuple):
    """A posterior over the features' coefficients, followed by one for each member's prediction."""

    posterior: Posterior
    weights: np.ndarray  #: (n,) inverse noise variances of the rows
    sampling_rank: int  #: the first columns of the root come from the noise, the others from the members


def held_out(members: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """Shift the members' predictions (n, K) so that their mean is that of the one that never saw the row."""
    if members.shape[1] == 0:
        return members
    return members + (members[np.arange(len(fold)), fold] - members.mean(axis=1))[:, None]


def _condense(members: int, features: int) -> np.ndarray:
    """The matrix that replaces the members' columns by their mean."""
    matrix = np.eye(features + members, features + min(members, 1))
    matrix[features:, features:] = 1 / max(members, 1)
    return matrix


def _fit(products: np.ndarray, rows: int, labels: Labels, rounds: int) -> tuple[Posterior, int]:
    features = len(labels.family)
    members = len(products) - 1 - features
    condense = _condense(members, features)
    with_target = np.block([[condense, np.zeros((len(condense), 1))], [np.zeros(condense.shape[1]), 1.0]])
    extra = min(members, 1)
    labels = Labels(np.r_[labels.family, [FREE] * extra], np.r_[labels.group, [0] * extra])
    mean, root, noise = regress(with_target.T @ products @ with_target, rows, labels, rounds)
    if members and mean[-1] < 0:
        # A held-out prediction leans away from its own fold, so a network with nothing to add comes out negative.
        along = root[-1] / np.linalg.norm(root[-1])
        mean = mean - root @ along * mean[-1] / (root[-1] @ along)
        root = root - np.outer(root @ along, along)

    # With another member in place of the mean, the features would make up for what they can of the change.
    swaps = np.zeros((features + members, members))
    swaps[features:] = mean[-1] * (np.eye(members) - 1 / max(members, 1))
    root = condense @ root
    swaps -= root @ (root.T @ products[:-1, :-1] @ swaps) / noise
    return Posterior(
        condense @ mean, np.column_stack([root, np.sqrt(_MEMBER_VARIANCE) * swaps]), noise
    ), root.shape[1]


def pilot_residuals(
    columns: Callable[[slice], np.ndarray], target: np.ndarray, labels: Labels
) -> tuple[slice, np.ndarray]:
    """Evenly spaced rows, and their residuals from a quick fit with equal weights."""
    rows = slice(0, None, -(-len(target) // _PILOT_ROWS))
    table = np.column_stack([columns(rows), target[rows]])
    posterior, _ = _fit(table.T @ table, len(table), labels, rounds=5)
    return rows, target[rows] - table[:, :-1] @ posterior.mean


def stack(
    columns: Callable[[slice], np.ndarray], target: np.ndarray, labels: Labels, variance: np.ndarray
) -> Stack:
    """Fit `target`, whose noise has about the given `variance` (n,). `columns` ends in the members' columns."""
    weights = variance.mean() / variance
    products = gram(lambda rows: np.column_stack([columns(rows), target[rows]]), weights)
    posterior, rank = _fit(products, len(target), labels, rounds=12)
    return Stack(posterior, weights / posterior.noise, rank)


def variance_curve(smooth: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Coefficients of the log variance of `residuals` on a smooth basis of the dose."""
    return fit_variance(smooth, residuals**2, penalty=10.0)


def fitted(columns: Callable[[slice], np.ndarray], coefficients: np.ndarray, count: int) -> np.ndarray:
    """The regression's value on each of `count` rows."""
    return in_blocks(lambda rows: columns(rows) @ coefficients, count)
