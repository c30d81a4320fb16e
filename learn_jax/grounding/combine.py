"""From the learners' fits to the grounded curve: carry the history, correct the curve, and add the score."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from learn_jax.grounding.balance import balancer
from learn_jax.grounding.bridge import Bridge, BridgeInputs
from learn_jax.grounding.correction import Correction, Regression, fit_correction
from learn_jax.grounding.design import SHAPE, Design
from learn_jax.grounding.features import LEADING, SUBSAMPLE, interpolate
from learn_jax.grounding.indices import determined
from learn_jax.grounding.record import Record, Rows
from learn_jax.grounding.regression import cluster_sums, in_blocks
from learn_jax.grounding.score import Sum, score, units_of, weighted_sum
from learn_jax.grounding.surface import Surface, root_of
from learn_jax.grounding.transport import Carried, Side, carry
from learn_jax.sample import Sample

# The covariates count for half in the cost: the samples differ in dose and S, so the bridge errs along those.
_COST_SCALES = np.array([1.0, 1.0, 0.5])
# Chance differences between the arms' covariates are balanced with a ridge of this share of the rows. That leaves
# a tenth of what least squares would take off, and keeps the weights stable on rare levels and wide tables.
_COVARIATE_RIDGE = 0.1


class Fits(NamedTuple):
    """What the learners leave."""

    history: Sample
    experiment: Sample
    population: Sample
    folds: tuple[np.ndarray, np.ndarray]  #: of the history's rows, and of the experiment's
    inputs: BridgeInputs
    bridge: Bridge
    design: Design


class Combined(NamedTuple):
    """The grounded curve, and what it says of the experiment's rows, on the link's modelled scale."""

    surface: Surface
    carried: Carried
    correction: Correction
    imputed: np.ndarray  #: (n_e,) m, corrected by the weights α_o
    errors: np.ndarray  #: (n_e,) that, less the curve that was fitted without its row, or its cluster
    leverage: float  #: the largest of a row or cluster


def _level_means(samples: tuple[Sample, Sample], table: np.ndarray) -> list[np.ndarray]:
    """For each covariate of many levels, the means (levels, ·) of the history's `table` within them."""
    result, weighted = [], np.c_[table, np.ones(len(table))] * samples[0].masses[:, None]
    for codes, others in zip(samples[0].levels.T, samples[1].levels.T, strict=True):
        count = max(codes.max(), others.max()) + 2
        sums = cluster_sums(weighted, codes % count, count)
        result.append(sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300))
    return result


def _sides(fits: Fits) -> tuple[Side, Side, np.ndarray]:
    """Both samples as α_o sees them, and the prior variances of Φ.

    Φ holds m and b(a); then, times the row's noise, the balanced columns of h, the dose and its square, m, and the
    bridge's inputs. With the cost's means in each of many levels, balance holds within those too (Mundlak 1978).
    """
    inputs, design, link = fits.inputs, fits.design, fits.bridge.link
    bridge = fits.bridge.held_out - inputs.known[0], fits.bridge.imputed.mean(axis=1) - inputs.known[1]
    tables = [
        np.column_stack(
            [s.dose, s.covariates[:, 0], inputs.screened(s) @ np.float32(inputs.prognosis), np.float32(m)]
        )
        for s, m in zip(inputs[:2], bridge, strict=True)
    ]
    centre, spread = np.float32(tables[0].mean(axis=0, dtype=float)), np.float32(tables[0].std(0, float) + 1e-9)
    tables, noises = [(each - centre) / spread for each in tables], [link.noise(m) for m in bridge]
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


def _regression(fits: Fits) -> Regression:
    """The experiment's rows, with imputed outcomes that no weights have corrected."""
    design, rows, link = fits.design, fits.experiment, fits.design.stack.link

    def table(block: slice) -> np.ndarray:
        doses = rows.dose[block, None].astype(float)
        parts = design(rows.covariates[block], rows.levels[block], doses, fits.folds[1][block])
        return np.hstack([parts.offset, parts.columns()])

    values, masses = in_blocks(table, rows.size), rows.masses * design.precisions(rows.dose)
    places = design(rows.covariates[:1], rows.levels[:1], design.anchors[None, :1]).places()
    imputed, masses = link.rescaled(fits.bridge.imputed.mean(axis=1)), masses / masses.mean()
    return Regression(link, design.basis, places, values[:, 0], values[:, 1:], masses, imputed, rows.cluster)


def _covariates(fits: Fits) -> np.ndarray:
    """(n_e, d): less their population's means, and less what the membership index, a column of h, says of them."""
    design, some = fits.design, fits.population.take(fits.population.spaced(SUBSAMPLE))

    def table(sample: Sample, rows: slice) -> np.ndarray:
        unit = design.unit_features(sample.covariates[rows], sample.levels[rows])
        return np.hstack([unit["membership"], unit["linear"]])

    everyone, own = (in_blocks(partial(table, each), each.size) for each in (some, fits.experiment))
    index, x = np.hsplit(own - np.average(everyone, axis=0, weights=some.masses), [1])
    centred = index - index.mean()
    return x - index @ (centred.T @ x) / (centred.T @ centred + _COVARIATE_RIDGE**2 * len(x))


def _shape_errors(design: Design, rows: Regression, correction: Correction) -> np.ndarray:
    """(k, K): the jackknife of the initial fit's shape, as coefficients on the radial functions of the dose."""
    shapes = interpolate(design.basis.tried, design.grid, design.shapes)
    shapes = (shapes - shapes.mean(axis=1, keepdims=True)) * correction.coefficients[rows.places[SHAPE]]
    result = np.zeros((rows.columns.shape[1], shapes.shape[1]))
    result[rows.places["one", "fine"]] = np.linalg.lstsq(design.fine, shapes, rcond=1e-3)[0]
    return result * np.sqrt(1 - 1 / shapes.shape[1])


def _carry(fits: Fits, alpha: np.ndarray, kind: str, seed: int) -> Carried:
    """`carry` of the bridge's residuals, and of the effect on it of each number that an assumption estimated."""
    values = np.column_stack([fits.bridge.residuals, *(each.effect[0] for each in fits.inputs.nuisances)])
    judged = np.flatnonzero(fits.design.basis.freedom > 0.5) if kind == "transport" else None
    found = carry(*_sides(fits), fits.design.stack.link.factor * values, alpha, judged=judged, seed=seed)
    if kind != "none":
        return found
    # The bridge is then taken as it is, but its noise still counts.
    change, total = found.change * (np.arange(values.shape[1]) > 0), found.sum._replace(total=0 * found.sum.total)
    return found._replace(change=change, sum=total)


def _estimated_numbers(fits: Fits, alpha: np.ndarray, carried: Carried) -> list[np.ndarray | float]:
    """Each unit's share, in each sample, of the error that those numbers leave once the weights have acted."""
    factor, shares = fits.design.stack.link.factor, list[Any]([0.0, 0.0])
    for nuisance, change in zip(fits.inputs.nuisances, carried.change.T[1:], strict=True):
        left = (factor * nuisance.effect[1] - change) @ alpha
        for side, sample in enumerate((fits.history, fits.experiment)):
            unit, _ = units_of(sample.cluster, sample.size)
            shares[side] += np.outer(np.bincount(unit, nuisance.influence[side]), left)
    return shares


def combine(fits: Fits, kind: str, seed: int) -> Combined:
    """Fit f, and score the population's mean of it at every dose. `kind` is the setting `bridge_weights`."""
    rows, design = _regression(fits), fits.design
    covariates = _covariates(fits)
    # All weights α_e are combinations of these columns, so one pass over the history serves them all.
    columns = np.hstack([rows.columns, covariates])
    alpha, width = rows.masses[:, None] * columns, rows.columns.shape[1]
    carried = _carry(fits, alpha, kind, seed)
    further, gaps = _estimated_numbers(fits, alpha, carried), rows.link.factor * fits.inputs.gap_scores
    history = carried.sum._replace(shares=carried.sum.shares + further[0])

    def experiment(residuals: np.ndarray, errors: np.ndarray) -> Sum:
        found = weighted_sum(alpha, residuals, errors + gaps, rows.cluster)
        return found._replace(shares=found.shares + further[1])

    imputed = rows.imputed + carried.change[:, 0]
    correction = fit_correction(
        rows._replace(imputed=imputed),
        lambda errors: score(experiment(errors, errors), history).covariance[:width, :width],
    )
    steps = _linearize(rows, covariates, correction, sum(len(rows.places[term]) for term in design.balanced_terms))
    errors, leverage = steps.left_out(imputed - correction.fitted)
    sums = experiment(rows.imputed - correction.fitted, errors), history
    added = score(*(each.times(steps.to_added) for each in sums))
    covariance = score(*(each.times(steps.to_both) for each in sums)).covariance
    unknown = np.c_[
        np.diag(np.sqrt(correction.noise * correction.allowed)), _shape_errors(design, rows, correction)
    ]
    covariance += (missed := steps.missed @ unknown) @ missed.T
    ends = np.r_[np.interp([0.005, 0.995], design.stack.doses.ranks, design.stack.doses.knots), design.basis.tried]
    surface = Surface(
        design,
        coefficients=np.stack([correction.coefficients, added.value]),
        root=root_of(covariance).reshape(2, width, -1),
        freedom=score(*(each.times(steps.to_added[:, : len(design.basis.freedom)]) for each in sums)).freedom,
        covered=np.array([ends.min(), ends.max()]),
        unidentified=determined(design.imbalance.explained),
        typical=np.empty(0),
    )
    return Combined(surface.with_typical_error(fits.population), carried, correction, imputed, errors, leverage)


class _Steps(NamedTuple):
    """How the sums Σ w z (m − f), for z = (h, x), turn into the coefficients."""

    to_added: np.ndarray  # (k + p, k) into β
    to_both: np.ndarray  # (k + p, 2k) into the errors of γ and β. Those of γ move f, and so β
    missed: np.ndarray  # (2k, k) from a true γ to the errors that shrinking leaves in both
    left_out: Any  # from m − f to the left-out residuals of both steps, and the largest leverage


def _linearize(rows: Regression, covariates: np.ndarray, correction: Correction, balanced: int) -> _Steps:
    """α_e balances the first `balanced` columns of h, and the `covariates`, whose coefficients no curve needs."""
    width, slope = rows.columns.shape[1], rows.link.slope(correction.fitted)
    ridge = np.full(covariates.shape[1], 1 / (_COVARIATE_RIDGE * len(covariates)))
    curve = balancer(rows.columns, rows.masses * slope, correction.variances)
    columns, variances = np.hstack([rows.columns, covariates]), np.r_[correction.variances * slope.mean(), ridge]
    weights = balancer(columns, rows.masses, variances * np.r_[np.arange(width) < balanced, ridge > 0])
    # d Σ w z f / dγ
    jacobian = (columns.T * curve.masses) @ rows.columns
    to_curve, to_added = np.pad(curve.inverse, ((0, len(ridge)), (0, 0))), weights.inverse[:, :width]
    to_both = np.hstack([to_curve, to_added - to_curve @ jacobian.T @ to_added])
    missed = to_both.T @ jacobian - np.eye(2 * width, width)

    def left_out(residuals: np.ndarray) -> tuple[np.ndarray, float]:
        return balancer(columns, rows.masses, variances).left_out(weights.residuals(residuals), rows.cluster)

    return _Steps(to_added, to_both, missed, left_out)


def keep_record(fits: Fits, combined: Combined, kept: np.ndarray, seed: int) -> Record:
    """The history's `kept` rows, and the experiment's, or a random part of a large one."""
    inputs, link, width = fits.inputs, fits.design.stack.link, len(combined.correction.variances)
    some = np.sort(np.random.default_rng(seed).permutation(fits.experiment.size)[:SUBSAMPLE])
    part = len(some) / fits.experiment.size

    def rows_of(side: int, rows: np.ndarray, bridge: np.ndarray, values: np.ndarray) -> Rows:
        own, seen = fits[:2][side].take(rows), inputs[:2][side].take(rows)
        learned = (bridge - inputs.known[side])[rows].astype(np.float32)
        features = np.c_[seen.covariates[:, 0], inputs.screened(seen)[:, :LEADING], learned]
        sampling = own.masses, fits.folds[side][rows], own.cluster
        return Rows(own.units, own.dose, features, inputs.short_term(seen), values[rows], *sampling)

    shares = combined.carried.sum.shares[:, :width] * part
    return Record(
        history=rows_of(0, kept, fits.bridge.held_out, combined.carried.residuals),
        experiment=rows_of(1, some, fits.bridge.imputed.mean(axis=1), combined.imputed),
        members=link.rescaled(fits.bridge.imputed[some]),
        steps=inputs.steps,
        history_covariance=shares.T @ shares,
        variances=combined.correction.variances / part,
        noise=combined.correction.noise * part,
    )
