"""Grounding: correct an observational curve by what the bridge reads on the experiment.

docs/method.md gives the model. It needs nothing of a method but its cross-fitted predictions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from learn_jax.inference import correction
from learn_jax.inference.bridge import Bridge
from learn_jax.inference.choice import fit_choice
from learn_jax.inference.features import DoseBasis, UnitBasis, labels
from learn_jax.inference.noise import fit_noise
from learn_jax.inference.regression import BLOCK_ROWS, blocks, fit_variance, gram, in_blocks, inverse_root
from learn_jax.inference.stacking import Stack, fitted, pilot_residuals, stack
from learn_jax.inference.surface import FITTED, ROUGH, SELECTION, TERMS, UNSHRUNK, UNTRIED, Basis, Surface
from learn_jax.sample import Sample

Columns = Callable[[slice], np.ndarray]

_ROUGH_FREQUENCIES = 16
# The members share most of their rows and all of their bias, so they differ less than the network errs.
_ROUGHNESS = 1.5


class Grounded(NamedTuple):
    """The corrected curve, and what the experiment says of it."""

    surface: Surface
    p_value: float  #: of the test for hidden confounding
    errors: np.ndarray  #: (n_e,) each reading less the corrected curve that was fitted without it
    uncorrected_errors: np.ndarray  #: (n_e,) each reading less the uncorrected curve
    correction: np.ndarray  #: (n_e,) the corrected curve less the uncorrected


def ground(
    samples: tuple[Sample, Sample],
    members: tuple[np.ndarray, np.ndarray],
    bridge: Bridge,
    units: UnitBasis,
    doses: DoseBasis,
) -> Grounded:
    """`members` holds the method's held-out predictions (n, K) on each sample. K may be 0."""
    observational, experimental = samples
    basis = _fit_basis(observational, units, doses)

    def columns_of(basis: Basis, index: int) -> Columns:
        x, dose = samples[index].covariates, samples[index].dose
        return lambda rows: basis.columns(x[rows], dose[rows], members[index][rows], FITTED)

    # The pilot leaves the outcome's noise. Without the bridge's share of it, that is a reading's noise.
    priors, outcome = labels(basis.places(FITTED), UNSHRUNK), observational.outcome
    rows, residuals = pilot_residuals(columns_of(basis, 0), outcome, priors)
    pilot = observational.take(rows)
    of_outcome = fit_noise(pilot, residuals, units, doses)
    of_readings = fit_noise(pilot, residuals - (outcome - bridge.observational_values)[rows], units, doses)
    basis = basis._replace(
        doses=basis.doses._replace(log_variance=of_readings.by_dose), unit_variance=of_readings.by_unit
    )
    observed, experiment = columns_of(basis, 0), columns_of(basis, 1)
    curve = stack(observed, outcome, priors, of_outcome.variance(observational, units, doses))
    uncorrected = curve.posterior.mean

    smooth, variance = doses.smooth(experimental.dose), of_readings.variance(experimental, units, doses)
    columns = basis.places(FITTED)
    selection = fitted(experiment, correction.part(uncorrected, columns, SELECTION), experimental.size)
    spread, suspected = np.sqrt([variance.mean(), np.mean(selection**2 / variance)])
    prior = correction.shapes(columns, uncorrected, spread, suspected)
    sampling = _sampling_errors(curve, (observed, experiment), bridge, prior, 1 / variance)
    # A reading with gaps is partly a guess, and counts for less.
    measured = experimental.observed.sum(axis=(1, 2)) / observational.observed.any(axis=0).sum()
    errors = first_errors = bridge.readings - fitted(experiment, uncorrected, experimental.size)
    # The noise of the readings is judged from the errors, which the first round makes smaller.
    for _ in range(2):
        noise = variance * np.exp(smooth @ fit_variance(smooth, errors**2 / variance, penalty=40.0))
        update, p_value = _update(experiment, first_errors, measured / noise, sampling, prior)
        errors = _held_out_errors(experiment, first_errors, measured / noise, update)

    untried_size = np.sqrt(1 + np.mean((first_errors - errors) ** 2 / noise))
    rough_size = _ROUGHNESS * _member_spread(observed, curve, observational.size)
    surface = _surface(basis, uncorrected, update[0], untried_size, rough_size)
    return Grounded(surface, p_value, errors, first_errors, fitted(experiment, update[0, :, 0], experimental.size))


def _fit_basis(sample: Sample, units: UnitBasis, doses: DoseBasis) -> Basis:
    choice = fit_choice(sample, units, doses)
    leading = units(sample.covariates[:1])["leading"].shape[1]
    frequencies = np.random.default_rng(0).normal(0, np.sqrt(2 / leading), (leading, _ROUGH_FREQUENCIES))
    return Basis(units, doses._replace(scores=choice.scores), choice.expectation, choice.deviations, frequencies)


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _sampling_errors(
    curve: Stack,
    columns: tuple[Columns, Columns],
    bridge: Bridge,
    prior: list[correction.Shape],
    weights: np.ndarray,
) -> np.ndarray:
    """(2, coefficients, sources): what independent standard sources do to the curve, and to the readings' errors.

    Curve and bridge saw the same noise in Y. The error that it causes is in both, so the experiment cannot see it.
    """
    observed, experiment = columns
    first, second = curve.posterior.root, bridge.stack.posterior.root
    cross = sum(
        (observed(rows) * curve.weights[rows, None]).T @ bridge.observational_columns(rows)
        for rows in blocks(len(curve.weights))
    )
    correlation = first.T @ cross @ second
    correlation[curve.sampling_rank :], correlation[:, bridge.stack.sampling_rank :] = 0.0, 0.0
    values, vectors = np.linalg.eigh(correlation @ correlation.T)
    shared = first @ (vectors / np.sqrt(np.maximum(values, 1.0))) @ vectors.T @ correlation
    own = first @ (vectors * np.sqrt(np.clip(1 - values, 0, 1)))

    # The experiment has other short-term outcomes than the observational sample, so the bridge errs otherwise
    # there. Only the smooth part of that is kept: the rest moves with a reading's noise, and would absorb it.
    plain = np.column_stack([shape.directions for shape in prior[:3]])
    products = np.zeros((plain.shape[1], plain.shape[1] + second.shape[1]))
    for rows in blocks(len(weights)):
        block = experiment(rows)
        extra = bridge.experimental_columns(rows) @ second - block @ shared
        products += (block @ plain * weights[rows, None]).T @ np.column_stack([block @ plain, extra])
    square, moments = np.split(products, [plain.shape[1]], axis=1)
    misread = plain @ np.linalg.solve(square + np.eye(len(square)), moments)
    return np.stack([np.column_stack([own, shared]), np.column_stack([own, -misread])])


def _update(
    columns: Columns, errors: np.ndarray, weights: np.ndarray, sampling: np.ndarray, prior: list[correction.Shape]
) -> tuple[np.ndarray, float]:
    """What the readings make of both halves of `sampling`: a shift, then a root. Also the test's p-value."""
    directions, rank = np.column_stack([shape.directions for shape in prior]), sampling.shape[2]
    products = gram(lambda rows: np.column_stack([columns(rows), errors[rows]]), weights)
    lift = linalg.block_diag(np.column_stack([sampling[1], directions]), 1.0)
    products = lift.T @ products @ lift

    # First the sampling errors are integrated out; what is left speaks of confounding.
    inner = inverse_root(products[:rank, :rank] + np.eye(rank))
    explained = inner.T @ products[:rank, rank:]
    left = products[rank:, rank:] - explained.T @ explained
    information, score = left[:-1, :-1], left[:-1, -1]
    mean, covariance = correction.average_over_sizes(information, score, prior)

    root = sampling @ inner
    directions = directions - root @ explained[:, :-1]
    shift = root @ explained[:, -1] + directions @ mean
    update = np.concatenate([shift[..., None], root, directions @ _root(covariance)], axis=-1)
    return update, correction.confounding_p_value(information, score, prior)


def _held_out_errors(columns: Columns, errors: np.ndarray, weights: np.ndarray, update: np.ndarray) -> np.ndarray:
    """Each reading less the curve that would have been fitted without it, by its leverage."""
    pull = update[0, :, 1:] @ update[1, :, 1:].T
    seen = update[1, :, 1:] @ update[1, :, 1:].T

    def one_block(rows: slice) -> np.ndarray:
        block, weight = columns(rows), weights[rows]
        leverage = np.minimum(weight * ((block @ seen) * block).sum(axis=1), 0.9)
        influence = weight * ((block @ pull) * block).sum(axis=1) / (1 - leverage)
        return errors[rows] - block @ update[0, :, 0] + influence * (errors[rows] - block @ update[1, :, 0])

    return in_blocks(one_block, len(errors))


def _member_spread(columns: Columns, curve: Stack, count: int) -> float:
    """The typical change in a unit's curve when one member stands in for their mean."""
    swaps = columns(slice(0, None, -(-count // BLOCK_ROWS))) @ curve.posterior.root[:, curve.sampling_rank :]
    return float(np.sqrt((swaps**2).sum(axis=1).mean()))


def _surface(basis: Basis, uncorrected: np.ndarray, update: np.ndarray, untried: float, rough: float) -> Surface:
    """Put the terms that no data fit in front of the fitted ones."""
    columns = basis.places(TERMS)
    sizes = [np.full(columns[UNTRIED].size, untried), *(np.full(columns[term].size, rough) for term in ROUGH)]
    unfitted = np.concatenate(sizes)
    root = linalg.block_diag(np.diag(unfitted), _root(update[:, 1:] @ update[:, 1:].T))
    mean, uncorrected = (np.r_[0 * unfitted, each] for each in (uncorrected + update[:, 0], uncorrected))
    return Surface(basis, mean, root.astype(np.float32), uncorrected)
