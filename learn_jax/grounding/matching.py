"""What the weights α_o match the history to the experiment on, and the history's sum in the score."""

from collections.abc import Callable
from typing import Any

import numpy as np

from learn_jax.grounding.bridge import BridgeInputs, Seen
from learn_jax.grounding.fits import Fits
from learn_jax.grounding.regression import cluster_sums
from learn_jax.grounding.score import units_of
from learn_jax.grounding.transport import Carried, Side, carry
from learn_jax.sample import Sample
from learn_jax.shards import NO_SHARDS, Shards

# The covariates count for half in the cost: the samples differ in dose and S, so the bridge errs along those.
_COST_SCALES = np.array([1.0, 1.0, 0.5])


def _coordinates(inputs: BridgeInputs, seen: Sample, m: np.ndarray) -> np.ndarray:
    """(n, 4): the dose, the indices of S and of x, and m."""
    prognosis = inputs.screened(seen) @ np.float32(inputs.prognosis)
    return np.column_stack([seen.dose, seen.covariates[:, 0], prognosis, np.float32(m)])


def _level_means(samples: tuple[Sample, Sample], table: np.ndarray) -> list[np.ndarray]:
    """For each covariate of many levels, the means (levels, ·) of the history's `table` within them."""
    result, weighted = [], np.c_[table, np.ones(len(table))] * samples[0].masses[:, None]
    for codes, others in zip(samples[0].levels.T, samples[1].levels.T, strict=True):
        count = max(codes.max(), others.max()) + 2
        sums = cluster_sums(weighted, codes % count, count)
        result.append(sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300))
    return result


def _side_maker(fits: Fits) -> Callable[[Sample, Sample, np.ndarray], Side]:
    """From rows, what the bridge has seen of them, and m less its known part, to the rows as α_o sees them.

    Φ holds m and b(a); then, times the row's noise, the balanced columns of h, the dose and its square, m, and the
    bridge's inputs. With the cost's means in each of many levels, balance holds within those too (Mundlak 1978).
    """
    inputs, design, link = fits.inputs, fits.design, fits.bridge.link
    first = _coordinates(inputs, inputs.observational, fits.bridge.held_out - inputs.known[0])
    centre, spread = np.float32(first.mean(axis=0, dtype=float)), np.float32(first.std(axis=0, dtype=float) + 1e-9)
    level_means = _level_means((fits.history, fits.experiment), (first - centre) / spread)

    def side(sample: Sample, seen: Sample, learned: np.ndarray) -> Side:
        table, noise = (_coordinates(inputs, seen, learned) - centre) / spread, link.noise(learned, first[:, 3])

        def features(rows: Any) -> np.ndarray:
            balanced = design.balanced(sample.covariates[rows], sample.levels[rows], seen.dose[rows])
            within = [
                means[np.minimum(codes, len(means) - 1)]
                for means, codes in zip(level_means, sample.levels[rows].T, strict=True)
            ]
            dose, m = table[rows, 0], table[rows, 3]
            scaled = np.column_stack([balanced, dose, dose**2 / 2, m, seen.covariates[rows, 1:], *within])
            return np.column_stack([m, design.basis(seen.dose[rows]), noise[rows, None] * scaled])

        return Side(table[:, :3] * np.float32(_COST_SCALES), features, sample.masses / noise, sample.cluster)

    return side


def sides(fits: Fits) -> tuple[Side, Side, np.ndarray]:
    """Both samples as α_o sees them, and the prior variances of Φ."""
    inputs, design, side = fits.inputs, fits.design, _side_maker(fits)
    first = side(fits.history, inputs.observational, fits.bridge.held_out - inputs.known[0])
    second = side(fits.experiment, inputs.experimental, fits.bridge.imputed.mean(axis=1) - inputs.known[1])
    # Confounding would come back through any imbalance in the dose, S or m. The covariates share one variance.
    variances, of_dose = np.ones(first.features(slice(1)).shape[1]), design.basis.variances(fits.history.size)
    variances[1 : 1 + 2 * len(of_dose)] = np.tile(of_dose / 2, 2)
    start = len(variances) - 4 * fits.history.levels.shape[1] - inputs.observational.covariates.shape[1] + 1
    variances[start : start + inputs.covariate_count] = 1 / inputs.covariate_count
    return first, second._replace(masses=fits.experiment.masses), variances


def _rest(fits: Fits) -> Shards[tuple[Side, np.ndarray]]:
    """The further shards of a large history, each with the bridge's residuals on the modelled scale."""
    if not fits.inputs.rest:
        return NO_SHARDS
    side = _side_maker(fits)

    def one(rows: Seen) -> tuple[Side, np.ndarray]:
        m = fits.bridge.learned(rows)
        return side(rows.own, rows.seen, m), fits.design.stack.link.factor * (rows.seen.outcome - m)

    return fits.inputs.rest.map(one)


def carry_history(fits: Fits, alpha: np.ndarray, kind: str, seed: int) -> Carried:
    """`carry` of the bridge's residuals, and of the effect on it of each number that an assumption estimated."""
    values = np.column_stack([fits.bridge.residuals, *fits.inputs.nuisance_effects])
    judged = np.flatnonzero(fits.design.basis.freedom > 0.5) if kind == "transport" else None
    found = carry(
        *sides(fits), fits.design.stack.link.factor * values, alpha, judged=judged, seed=seed, rest=_rest(fits)
    )
    if kind != "none":
        return found
    # The bridge is then taken as it is, but its noise still counts.
    change, total = found.change * (np.arange(values.shape[1]) > 0), found.sum._replace(total=0 * found.sum.total)
    return found._replace(change=change, sum=total)


def nuisance_shares(fits: Fits, alpha: np.ndarray, carried: Carried) -> list[np.ndarray | float]:
    """Each unit's share, in each sample, of the error that those numbers leave once the weights have acted."""
    factor, shares = fits.design.stack.link.factor, list[Any]([0.0, 0.0])
    units = [units_of(sample.cluster, sample.size)[0] for sample in (fits.history, fits.experiment)]
    changes = iter(carried.change.T[1:])
    for nuisance in fits.inputs.nuisances:
        change = 0 if nuisance.effect[0] is None else next(changes)
        left = (factor * nuisance.effect[1] - change) @ alpha
        for side, unit in enumerate(units):
            shares[side] += np.outer(np.bincount(unit, nuisance.influence[side]), left)
    return shares
