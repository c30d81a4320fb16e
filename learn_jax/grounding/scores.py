"""Stage 5. The regression of the corrected readings on H, and its covariance from the scores of both samples.

    Σ_e w_e h_e (m_e − g⁻¹(offset_e + h_eᵀγ)) + Σ_o α_o (Y_o − m_o) = Λ⁻¹ γ

Each row's term is its score. Λ⁻¹ is zero for the free columns, so the average curve is not shrunk.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.bridge import Bridge, BridgeInputs
from learn_jax.grounding.design import FREE, Designed
from learn_jax.grounding.links import Link
from learn_jax.grounding.regression import cluster_sums, solve
from learn_jax.grounding.shrinkage import choose_variances, column_variances, groups_of
from learn_jax.grounding.weights import Weighted

_SWEEPS = 3
# A row or cluster that alone fixes a coefficient leaves no residual to tell its noise by.
MOST_LEVERAGE = 0.95


class Estimate(NamedTuple):
    """γ, with covariance root @ rootᵀ."""

    coefficients: np.ndarray  #: (k,)
    root: np.ndarray  #: (k, ·)
    freedom: np.ndarray  #: the degrees of freedom of Student's t; infinite without clusters


class Scored(NamedTuple):
    """An estimate, and what it says of the experiment's rows."""

    estimate: Estimate
    fitted: np.ndarray  #: (n_e,)
    errors: np.ndarray  #: (n_e,) each reading less the curve that was fitted without its row, or its cluster
    leverage: float  #: the largest of a row or cluster
    meat: np.ndarray  #: (k, k) the covariance of the observational scores
    exposure: np.ndarray  #: (k, k) cᵀ exposure c is σ² ν², which bounds what a hidden cause can do to cᵀγ


class Shrunk(NamedTuple):
    """γ under the Λ of most evidence."""

    coefficients: np.ndarray
    fitted: np.ndarray  #: (n_e,)
    errors: np.ndarray  #: (n_e,) weighted, and left out
    leverage: float
    gain: np.ndarray  #: (k, k) from the scores to γ̂
    missed: np.ndarray  #: (k, k) the covariance of the part of γ that shrinking, or leaving out, does not pass on


def _fit(designed: Designed, link: Link, readings: np.ndarray, prior: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Fisher scoring. Coefficients with no prior variance stay at 0."""
    active = np.flatnonzero(prior)
    columns, coefficients = designed.columns[:, active], start[active]
    for _ in range(1 if link.name == "identity" else 50):
        mean = link.mean(designed.offset + columns @ coefficients)
        information = (columns.T * designed.weights * link.slope(mean)) @ columns + np.diag(1 / prior[active])
        step = solve(information, columns.T @ (designed.weights * (readings - mean)) - coefficients / prior[active])
        coefficients = coefficients + link.step(columns @ step) * step
        if np.abs(columns @ step).max() < 1e-6:
            break
    result = np.zeros(len(prior))
    result[active] = coefficients
    return result


def left_out(
    columns: np.ndarray, scaled: np.ndarray, inverse: np.ndarray, errors: np.ndarray, cluster: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Weighted `errors` as a fit without the row's cluster would leave them, and the largest leverage.

    The hat matrix is `scaled` `inverse` `columns`ᵀ.
    """
    if cluster is None:
        leverage = ((scaled @ inverse) * columns).sum(axis=1)
        return errors / (1 - np.minimum(leverage, MOST_LEVERAGE)), float(leverage.max())
    result, largest, order = errors.copy(), 0.0, np.argsort(cluster, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(cluster[order])) + 1):
        own = inverse @ (columns[rows].T @ scaled[rows])
        leverage = np.linalg.eigvals(own).real.max() if np.trace(own) > MOST_LEVERAGE else 0.0
        own *= MOST_LEVERAGE / max(leverage, MOST_LEVERAGE)
        result[rows] += scaled[rows] @ np.linalg.solve(
            np.eye(len(own)) - own, inverse @ (errors[rows] @ columns[rows])
        )
        largest = max(largest, leverage)
    return result, largest


def shrink(
    designed: Designed,
    link: Link,
    readings: np.ndarray,
    cluster: np.ndarray | None,
    meat: Callable[[np.ndarray], np.ndarray],
) -> Shrunk:
    """Choose Λ and solve for γ. `meat` gives the covariance of the scores from the readings' weighted errors."""
    columns, weights, width = designed.columns, designed.weights, designed.columns.shape[1]
    groups, free = groups_of(designed.places, width), np.concatenate([designed.places[term] for term in FREE])
    # The pilot's interaction and shape start inside, or all that they explain would pass for noise.
    variances, coefficients = np.r_[1.0, 1.0, np.zeros(len(groups) - 2)], np.zeros(width)
    for sweep in range(_SWEEPS + 1):
        prior = column_variances(groups, variances, free, width)
        coefficients, active = _fit(designed, link, readings, prior, coefficients), np.flatnonzero(prior)
        fitted = link.mean(designed.offset + columns @ coefficients)
        scaled = columns * (weights * link.slope(fitted))[:, None]
        information, errors = scaled.T @ columns, weights * (readings - fitted)
        inverse = solve(information[np.ix_(active, active)] + np.diag(1 / prior[active]), np.eye(len(active)))
        held_out, leverage = left_out(columns[:, active], scaled[:, active], inverse, errors, cluster)
        if sweep < _SWEEPS:
            noise = float((errors**2).sum() / (weights**2 @ link.slope(fitted)) * (weights**2).mean()) + 1e-12
            working = columns.T @ errors + information @ coefficients
            variances, doubts = choose_variances(
                information, working, meat(held_out), noise, groups, free, variances
            )
    gain = np.zeros((width, width))
    gain[np.ix_(active, active)] = inverse
    missed = np.eye(width) - gain @ information
    unknown = column_variances(groups, variances + doubts, free[:0], width)
    return Shrunk(coefficients, fitted, held_out, leverage, gain, noise * (missed * unknown) @ missed.T)


class _Sums(NamedTuple):
    """Sums over the observational rows. z is a row's α_o r, followed by its influence on each nuisance."""

    squares: np.ndarray  # Σ z zᵀ, with z summed within clusters first
    by_cluster: np.ndarray | None  # (clusters, ·) z
    members: np.ndarray  # (k, K) Σ α_o m_k
    effects: np.ndarray  # (k, nuisances) Σ α_o effect
    exposure: np.ndarray  # (k, k) Σ r² Σ α_o α_oᵀ, each row by its mass


def _sum_up(inputs: BridgeInputs, bridge: Bridge, weighted: Weighted, width: int, clusters: int) -> _Sums:
    """One pass over the weights, which a large table never holds whole."""
    cluster, masses, count = inputs.observational.cluster, inputs.observational.masses, len(inputs.nuisances)
    residuals, folds = bridge.target.values - bridge.held_out, bridge.observational.shape[1]
    squares, totals = np.zeros((width + count, width + count)), np.zeros((width, folds + count))
    by_cluster, exposure = np.zeros((0 if cluster is None else clusters, width + count)), np.zeros((width, width))
    for rows, alpha in weighted.weights():
        z = np.column_stack([alpha * residuals[rows, None], *(own[0][rows] for _, own in inputs.nuisances)])
        if cluster is None:
            squares += z.T @ z
        else:
            present, places = np.unique(cluster[rows], return_inverse=True)
            by_cluster[present] += cluster_sums(z, places)
        totals += alpha.T @ np.column_stack(
            [bridge.observational[rows], *(e[0][rows] for e, _ in inputs.nuisances)]
        )
        exposure += (scaled := alpha / np.sqrt(masses[rows, None])).T @ scaled
    squares += by_cluster.T @ by_cluster
    parts = totals[:, :folds], totals[:, folds:], masses @ residuals**2 * exposure
    return _Sums(squares, None if cluster is None else by_cluster, *parts)


def score(inputs: BridgeInputs, bridge: Bridge, designed: Designed, weighted: Weighted) -> Scored:
    """γ and its covariance."""
    link, columns, weights, readings = bridge.target.link, designed.columns, designed.weights, weighted.readings
    first, second, width = inputs.observational.cluster, inputs.experimental.cluster, columns.shape[1]
    count = max((0 if each is None else each.max() + 1) for each in (first, second))
    sums, to_scores, passed_on = _sum_up(inputs, bridge, weighted, width, count), np.eye(width), np.zeros((1, 1))
    # An error in a number that the bridge depends on moves the scores by as much of it as the weights leave.
    variance = link.slope(bridge.experimental.mean(axis=1))
    for (effect, influence), carried in zip(inputs.nuisances, sums.effects.T, strict=True):
        left = link.factor * ((weights * effect[1] * variance / variance.mean()) @ columns - carried)
        to_scores, passed_on = np.vstack([to_scores, left]), passed_on + np.outer(influence[1], left)
    seen_meat = to_scores.T @ sums.squares @ to_scores
    # What the weights leave of the learners' own noise, by the jackknife over their folds.
    left = (columns.T * weights) @ bridge.experimental - sums.members
    left = (left - left.mean(axis=1, keepdims=True)) * np.sqrt(1 - 1 / left.shape[1])
    gaps = weights * inputs.gap_scores * link.factor

    def meats(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of the scores: the experiment's part, and all of it."""
        read = cluster_sums(columns * (errors + gaps)[:, None] + passed_on, second, count)
        # A cluster with rows in both samples is one independent unit.
        apart = sums.by_cluster is None or second is None
        shared = np.zeros((width, width)) if apart else read.T @ sums.by_cluster @ to_scores
        return (own := read.T @ read), own + seen_meat + shared + shared.T + left @ left.T

    coefficients, fitted, held_out, leverage, gain, missed = shrink(
        designed, link, readings, second, lambda errors: meats(errors)[1]
    )
    read_meat, meat = meats(held_out)
    sizes, directions = np.linalg.eigh(gain @ meat @ gain + missed)
    # In the order of a stored array, so that a loaded model rounds alike.
    root = (directions * np.sqrt(np.maximum(sizes, 0.0)))[:, sizes > 1e-12 * sizes[-1]].copy("C")

    # Satterthwaite's degrees of freedom, from each sample's share of the variance of the dose's curve.
    curve = gain[designed.places["one", "free"]]
    share = min(1.0, np.trace(curve @ read_meat @ curve.T) / (np.trace(curve @ meat @ curve.T) + 1e-300))
    parts = [
        part**2 / (sample.independent_units - 1)
        for sample, part in ((inputs.experimental, share), (inputs.observational, 1 - share))
        if sample.cluster is not None
    ]
    freedom = np.asarray(1 / sum(parts) if any(parts) else np.inf)
    exposure = gain @ sums.exposure @ gain
    return Scored(Estimate(coefficients, root, freedom), fitted, held_out / weights, leverage, seen_meat, exposure)
