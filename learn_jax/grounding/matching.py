"""What the weights α_o match the history to the experiment on, and the history's sum in the score."""

from typing import Any

import numpy as np

from learn_jax.grounding.fits import Fits
from learn_jax.grounding.regression import cluster_sums
from learn_jax.grounding.score import units_of
from learn_jax.grounding.transport import Carried, Side, carry
from learn_jax.sample import Sample

# The covariates count for half in the cost: the samples differ in dose and S, so the bridge errs along those.
_COST_SCALES = np.array([1.0, 1.0, 0.5])


def _coordinates(fits: Fits, bridge: list[np.ndarray]) -> list[np.ndarray]:
    """(n, 4) in each sample: the dose, the indices of S and of x, and m, as standardized in the history."""
    inputs, tables = fits.inputs, []
    for sample, m in zip((inputs.observational, inputs.experimental), bridge, strict=True):
        prognosis = inputs.screened(sample) @ np.float32(inputs.prognosis)
        tables.append(np.column_stack([sample.dose, sample.covariates[:, 0], prognosis, np.float32(m)]))
    centre, spread = tables[0].mean(axis=0, dtype=float), tables[0].std(axis=0, dtype=float) + 1e-9
    return [(each - np.float32(centre)) / np.float32(spread) for each in tables]


def _level_means(samples: tuple[Sample, Sample], table: np.ndarray) -> list[np.ndarray]:
    """For each covariate of many levels, the means (levels, ·) of the history's `table` within them."""
    result, weighted = [], np.c_[table, np.ones(len(table))] * samples[0].masses[:, None]
    for codes, others in zip(samples[0].levels.T, samples[1].levels.T, strict=True):
        count = max(codes.max(), others.max()) + 2
        sums = cluster_sums(weighted, codes % count, count)
        result.append(sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300))
    return result


def sides(fits: Fits) -> tuple[Side, Side, np.ndarray]:
    """Both samples as α_o sees them, and the prior variances of Φ.

    Φ holds m and b(a); then, times the row's noise, the balanced columns of h, the dose and its square, m, and the
    bridge's inputs. With the cost's means in each of many levels, balance holds within those too (Mundlak 1978).
    """
    inputs, design, link = fits.inputs, fits.design, fits.bridge.link
    bridge = [fits.bridge.held_out - inputs.known[0], fits.bridge.imputed.mean(axis=1) - inputs.known[1]]
    tables, noises = _coordinates(fits, bridge), [link.noise(m) for m in bridge]
    level_means = _level_means((fits.history, fits.experiment), tables[0])

    def side(sample: Sample, seen: Sample, table: np.ndarray, noise: np.ndarray) -> Side:
        def features(rows: Any) -> np.ndarray:
            balanced = design.balanced(sample.covariates[rows], sample.levels[rows], seen.dose[rows])
            within = [means[codes] for means, codes in zip(level_means, sample.levels[rows].T, strict=True)]
            dose, m = table[rows, 0], table[rows, 3]
            scaled = np.column_stack([balanced, dose, dose**2 / 2, m, seen.covariates[rows, 1:], *within])
            return np.column_stack([m, design.basis(seen.dose[rows]), noise[rows, None] * scaled])

        return Side(table[:, :3] * np.float32(_COST_SCALES), features, sample.masses / noise, sample.cluster)

    first = side(fits.history, inputs.observational, tables[0], noises[0])
    second = side(fits.experiment, inputs.experimental, tables[1], noises[1])
    # Confounding would come back through any imbalance in the dose, S or m. The covariates share one variance.
    variances, of_dose = np.ones(first.features(slice(1)).shape[1]), design.basis.variances(fits.history.size)
    variances[1 : 1 + 2 * len(of_dose)] = np.tile(of_dose / 2, 2)
    start = len(variances) - 4 * len(level_means) - inputs.observational.covariates.shape[1] + 1
    variances[start : start + inputs.covariate_count] = 1 / inputs.covariate_count
    return first, second._replace(masses=fits.experiment.masses), variances


def carry_history(fits: Fits, alpha: np.ndarray, kind: str, seed: int) -> Carried:
    """`carry` of the bridge's residuals, and of the effect on it of each number that an assumption estimated."""
    values = np.column_stack([fits.bridge.residuals, *fits.inputs.nuisance_effects])
    judged = np.flatnonzero(fits.design.basis.freedom > 0.5) if kind == "transport" else None
    found = carry(*sides(fits), fits.design.stack.link.factor * values, alpha, judged=judged, seed=seed)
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
