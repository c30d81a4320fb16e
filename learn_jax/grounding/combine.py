"""From the learners' fits to the grounded curve: carry the history, correct the curve, and add the score.

For any question, α_e is a combination of the columns w z, where z is the design h and the covariates. So the score
is summed once for each of those columns, and a matrix turns the sums into coefficients.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.balance import balancer
from learn_jax.grounding.corrected_stack import learners_shares, with_trees
from learn_jax.grounding.correction import Correction, Regression, fit_correction
from learn_jax.grounding.design import SHAPE, Design
from learn_jax.grounding.features import LEADING, SUBSAMPLE, interpolate
from learn_jax.grounding.fits import Fits
from learn_jax.grounding.indices import determined
from learn_jax.grounding.learners import Choices
from learn_jax.grounding.matching import carry_history, nuisance_shares
from learn_jax.grounding.record import Record, Rows
from learn_jax.grounding.regression import in_blocks, weighted_product
from learn_jax.grounding.score import Estimate, Sum, score, units_of, weighted_sum
from learn_jax.grounding.surface import Surface, root_of
from learn_jax.grounding.transport import Carried
from learn_jax.sample import Sample

# Chance differences between the arms' covariates are balanced with a ridge of this share of the rows. That leaves
# a tenth of what least squares would take off, and keeps the weights stable on rare levels and wide tables.
_COVARIATE_RIDGE = 0.1


class Combined(NamedTuple):
    """The grounded curve, and what it says of the experiment's rows, on the link's modelled scale."""

    surface: Surface
    carried: Carried
    correction: Correction
    shares: dict[str, float]  #: of the learners in f
    imputed: np.ndarray  #: (n_e,) m, corrected by the weights α_o
    errors: np.ndarray  #: (n_e,) that, less the curve that was fitted without its row, or its cluster
    leverage: float  #: the largest of a row or cluster


def combine(fits: Fits, choices: Choices, kind: str, seed: int) -> Combined:
    """Fit f, and score the population's mean of it at every dose. `kind` is the setting `bridge_weights`."""
    rows, covariates = _regression(fits), _covariates(fits)
    if "trees" in choices.names and not rows.lottery.offers:
        fits, rows = with_trees(fits, rows, choices.patience)
    # The two share their memory.
    width, columns = rows.columns.shape[1], np.hstack([rows.columns, covariates])
    rows = rows._replace(columns=columns[:, :width])
    alpha = rows.lottery.instruments(columns, rows.masses)
    carried = carry_history(fits, alpha, kind, seed)
    further, gaps = nuisance_shares(fits, alpha, carried), rows.link.factor * fits.inputs.gap_scores

    def sums(residuals: np.ndarray, errors: np.ndarray) -> list[Sum]:
        """The experiment's sum, for `residuals` m − f that are `errors` when left out; and the history's."""
        own = weighted_sum(alpha, residuals, errors + gaps, rows.cluster)
        return [
            each._replace(shares=each.shares + more)
            for each, more in ((own, further[1]), (carried.sum, further[0]))
        ]

    imputed = rows.imputed + carried.change[:, 0]
    correction = fit_correction(
        rows._replace(imputed=imputed), lambda errors: score(*sums(errors, errors)).covariance[:width, :width]
    )
    steps = _linearize(fits.design, rows, columns, alpha, correction)
    errors, leverage = steps.left_out(imputed - correction.fitted)
    own, of_history = sums(rows.imputed - correction.fitted, errors)
    own = own._replace(shares=own.shares + _level_shares(rows, alpha, imputed - correction.fitted))
    surface = _surface(fits.design, rows, correction, steps, [own, of_history])
    surface, shares = surface.with_typical_error(fits.population), learners_shares(rows, correction)
    return Combined(surface, carried, correction, shares, imputed, errors, leverage)


def _level_shares(rows: Regression, alpha: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """What strata and controls explain cancels in an effect, but is a part of the error of the curve's level."""
    explained = rows.masses * (residuals - rows.lottery.net(residuals, rows.masses))
    return np.outer(np.bincount(units_of(rows.cluster, len(residuals))[0], explained), alpha.mean(axis=0))


def _regression(fits: Fits) -> Regression:
    """The experiment's rows, with imputed outcomes that no weights have corrected."""
    design, rows, link = fits.design, fits.experiment, fits.design.stack.link

    def table(block: slice) -> np.ndarray:
        doses = rows.dose[block, None].astype(float)
        parts = design(rows.covariates[block], rows.levels[block], doses, fits.folds[1][block])
        return np.hstack([parts.offset, parts.columns()])

    values, masses = in_blocks(table, rows.size), fits.lottery.masses(rows.masses, design.precisions(rows.dose))
    places = design(rows.covariates[:1], rows.levels[:1], design.anchors[None, :1]).places()
    imputed, sampling = link.rescaled(fits.bridge.imputed.mean(axis=1)), (rows.cluster, fits.lottery)
    return Regression(link, design.basis, places, values[:, 0], values[:, 1:], masses, imputed, *sampling)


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


class _Steps(NamedTuple):
    """How the sums Σ w z (m − f), for z = (h, x), turn into the coefficients."""

    to_added: np.ndarray  # (k + p, k) into β
    to_both: np.ndarray  # (k + p, 2k) into the errors of γ and β. Those of γ move f, and so β
    missed: np.ndarray  # (2k, k) from a true γ to the errors that shrinking leaves in both
    left_out: Callable[[np.ndarray], tuple[np.ndarray, float]]  # m − f into its errors, and the leverage


def _linearize(
    design: Design, rows: Regression, columns: np.ndarray, alpha: np.ndarray, correction: Correction
) -> _Steps:
    """α_e balances the first of the `columns` z = (h, x), and x, whose coefficients no curve needs.

    It is a combination of the columns `alpha`.
    """
    width, slope = rows.columns.shape[1], rows.link.slope(correction.fitted)
    balanced = sum(len(rows.places[term]) for term in design.balanced_terms)
    ridge = np.full(columns.shape[1] - width, 1 / (_COVARIATE_RIDGE * len(columns)))
    curve = balancer(rows.columns, rows.masses, correction.variances, rows.lottery, slope)
    variances = np.r_[correction.variances * slope.mean(), ridge]
    weights = balancer(
        columns, rows.masses, variances * np.r_[np.arange(width) < balanced, ridge > 0], rows.lottery
    )
    # d Σ w z f / dγ
    jacobian = weighted_product(alpha, slope, rows.columns)
    to_curve, to_added = np.pad(curve.inverse, ((0, len(ridge)), (0, 0))), weights.inverse[:, :width]
    to_both = np.hstack([to_curve, to_added - to_curve @ jacobian.T @ to_added])
    missed = to_both.T @ jacobian - np.eye(2 * width, width)

    def left_out(residuals: np.ndarray) -> tuple[np.ndarray, float]:
        return balancer(columns, rows.masses, variances, rows.lottery).left_out(
            weights.residuals(residuals), rows.cluster
        )

    return _Steps(to_added, to_both, missed, left_out)


def _shape_errors(design: Design, rows: Regression, correction: Correction) -> np.ndarray:
    """(k, K): the jackknife of the initial fit's shape, as coefficients on the radial functions of the dose."""
    shapes = interpolate(design.basis.tried, design.grid, design.shapes)
    shapes = (shapes - shapes.mean(axis=1, keepdims=True)) * correction.coefficients[rows.places[SHAPE]]
    result = np.zeros((rows.columns.shape[1], shapes.shape[1]))
    result[rows.places["one", "fine"]] = np.linalg.lstsq(design.fine, shapes, rcond=1e-3)[0]
    return result * np.sqrt(1 - 1 / shapes.shape[1])


def _surface(design: Design, rows: Regression, correction: Correction, steps: _Steps, sums: list[Sum]) -> Surface:
    """γ and β, with the score's errors, and those that shrinking and the initial fit's shape leave."""

    def scored(matrix: np.ndarray) -> Estimate:
        return score(*(each.times(matrix) for each in sums))

    shrunk = np.diag(np.sqrt(correction.noise * correction.allowed))
    missed = steps.missed @ np.column_stack([shrunk, _shape_errors(design, rows, correction)])
    ends = np.r_[np.interp([0.005, 0.995], design.stack.doses.ranks, design.stack.doses.knots), design.basis.tried]
    return Surface(
        design,
        coefficients=np.stack([correction.coefficients, sum(each.total for each in sums) @ steps.to_added]),
        root=root_of(scored(steps.to_both).covariance + missed @ missed.T).reshape(2, len(shrunk), -1),
        freedom=min(scored(steps.to_added[:, : len(design.basis.freedom)]).freedom, rows.lottery.freedom),
        covered=np.array([ends.min(), ends.max()]),
        unidentified=determined(design.imbalance.explained),
        typical=np.empty(0),
    )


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
        experiment=rows_of(1, some, fits.bridge.imputed.mean(axis=1), combined.imputed)._replace(
            lottery=fits.lottery.take(some)
        ),
        members=link.rescaled(fits.bridge.imputed[some]),
        steps=inputs.steps,
        history_covariance=shares.T @ shares,
        variances=combined.correction.variances / part,
        noise=combined.correction.noise * part,
    )
