"""The population's average curve, by the score. Its regression has few columns, and no learner of the experiment.

    f(x, a) = level(x) + ½ shape(a)

These are the initial fit's, on the outcome's own scale. α_e balances b(a), the covariates, and that fit's level,
shape and interaction. With arms and linear learners, θ is a regression of the imputed outcomes on the arm and x.
"""

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import Radials, hats, jackknife
from learn_jax.curves.columns import EDGES, FINE, INTERACTION, SHAPE, Columns
from learn_jax.curves.correction import Correction, Prior, Regression, prior_of
from learn_jax.curves.parts import Blocks, Parts
from learn_jax.learners import Term
from learn_jax.score import Estimate, Randomization, Samples, Scored, score
from learn_jax.treatment import Treatment

COVARIATES, LEVEL = ("linear", "one"), ("level", "one")


def on_outcome_scale(columns: Columns, parts: Parts) -> Parts:
    """The score's columns. With coefficients of 1 on the shape and the interaction, they give the initial fit."""
    link, centre = columns.stack.link, columns.centres.mean()
    level, shape, interaction = parts.unit["level"], parts.dose["shape"][..., 0], parts.dose["interaction"][..., 0]

    def change(eta: np.ndarray) -> np.ndarray:
        return link.mean(centre + eta) - link.mean(centre)

    both = change(level + shape + interaction) - change(level)
    return parts._replace(
        terms=(*columns.balanced_terms, SHAPE, FINE, EDGES, INTERACTION, LEVEL, COVARIATES),
        offset=link.mean(parts.offset + shape + interaction) - both,
        unit=parts.unit | {"level": change(level)},
        dose=parts.dose | {"shape": change(shape)[..., None], "interaction": (both - change(shape))[..., None]},
    )


def _shape_errors(columns: Columns, kept: np.ndarray, dose: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """(K, grid): the jackknife of the initial fit's shape, as far as α_e, on rows of this `dose`, leaves it.

    Only the `kept` share of the shape is used at the experiment's doses, but all of it between and beyond them.
    """
    treatment, shapes = columns.treatment, columns.stack.link.mean(columns.centres.mean() + columns.shapes)
    errors = jackknife(shapes)
    errors = errors - (1 - kept) * treatment.read_as_tried(errors, treatment.grid)
    return errors.T - treatment.read(errors, dose).T @ alpha


def _sharp_turns(treatment: Treatment, dose: np.ndarray, curve: Estimate) -> np.ndarray:
    """(1, grid): what a smooth fit over the experiment's doses leaves of the `curve`.

    A jump was smoothed once already, and lost about as much again. That bias shrinks with the noise, so it counts
    for at most one standard error.
    """
    low, high = treatment.basis.tried[[0, -1]]
    smooth = np.c_[
        treatment.basis(treatment.grid), Radials(low, high, tuning.COARSE)(treatment.grid.clip(low, high))
    ]
    rows = hats(dose[:: 1 + len(dose) // tuning.SUBSAMPLE], treatment.grid).sum(axis=0)[:, None] ** 0.5
    left = curve.value - smooth @ np.linalg.lstsq(rows * smooth, rows[:, 0] * curve.value)[0]
    return np.clip(left * (rows[:, 0] >= 1), -curve.stderr, curve.stderr)[None]


def average_prior(columns: Columns, places: dict[Term, np.ndarray], randomization: Randomization) -> Prior:
    """Of the score's columns, which are at these `places`."""
    scale = columns.stack.link.factor
    prior = prior_of(places, columns.treatment.basis, randomization, scale)
    # The covariates share one variance.
    prior.variances[places[COVARIATES]] = (tuning.UNSEEN * scale) ** 2 / max(len(places[COVARIATES]), 1)
    prior.variances[places[LEVEL]] = tuning.UNSEEN**2
    return prior


def average_curve(
    columns: Columns,
    samples: Samples,
    rows: Regression,
    correction: Correction,
    population: Blocks,
    whole: Estimate | None,
) -> Scored:
    """θ at each dose of the grid. `rows` has the experiment `on_outcome_scale`, and `correction` its regression.

    Of a large experiment, those are its first sample, and `whole` is the coefficients of all its rows.
    """
    blocks = [(on_outcome_scale(columns, parts), weights) for parts, weights in population]
    mean, dose = correction.prior.mean, samples.experiment.dose
    totals = np.sum([parts.total(weights[:, None] + 0 * parts.offset) for parts, weights in blocks], axis=0)
    residuals = samples.imputed.less(rows.offset + rows.columns @ mean)
    found = score(rows.sampling, residuals, rows.columns, correction.variances, totals.T)
    estimate = whole._replace(value=whole.value - mean).times(totals.T) if whole else found.estimate
    own = np.sum([weights @ parts.eta(mean) for parts, weights in blocks], axis=0)
    estimate = estimate._replace(value=own + estimate.value, freedom=found.estimate.freedom)
    kept = correction.coefficients[blocks[0][0].places()[SHAPE]]
    shape_errors = _shape_errors(columns, kept, dose, found.weights)
    return found._replace(
        estimate=estimate.allowing_for(
            {"shape": shape_errors, "sharp turns": _sharp_turns(columns.treatment, dose, estimate)}
        )
    )
