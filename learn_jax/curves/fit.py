"""From the columns and the samples to the surface: score the average curve, fit unit curves, and centre them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from learn_jax.arrays import in_blocks
from learn_jax.curves.average import average_curve, on_outcome_scale
from learn_jax.curves.columns import DOSE, JOINT, SHAPE, TREES, Columns
from learn_jax.curves.correction import Correction, Regression, fit_correction, prior_of
from learn_jax.curves.parts import Blocks, Parts
from learn_jax.curves.surface import Surface, centred
from learn_jax.learners import IDENTITY, Link, Patience, Target, Term, boost
from learn_jax.sample import Sample
from learn_jax.score import Rows, Samples, Sampling, Scored, transport
from learn_jax.threads import in_threads


def _regressions(columns: Columns, rows: Rows) -> tuple[Regression, Regression]:
    """Of the experiment's rows: for the average curve, and for the unit curves."""

    def regression(link: Link, form: Callable[[Parts], Parts], modifiers: list[str]) -> Regression:
        """In its columns, the effect varies with the initial fit's own, and with the units' `modifiers`."""

        def table(some: slice) -> np.ndarray:
            parts = form(columns(*rows.at_own_doses(some), rows.fold[some]))
            return np.hstack([parts.offset, parts.columns()])

        def varying(some: slice) -> np.ndarray:
            parts = columns(rows.x[some], rows.levels[some], columns.treatment.anchors[None, [0, -1]])
            return np.hstack(
                [np.diff(parts.dose["interaction"][..., 0], axis=1), *(parts.unit[m] for m in modifiers)]
            )

        values, sampling = in_blocks(table, len(rows.dose)), rows.sampling
        if not sampling.randomization.dose_is_random:
            sampling = sampling.varying(in_blocks(varying, len(rows.dose)))
        return Regression(link, sampling, values[:, 0], values[:, 1:], rows.bridge)

    of_average = regression(IDENTITY, partial(on_outcome_scale, columns), ["membership", "effects"])
    return of_average, regression(
        columns.stack.link, lambda same: same, ["membership", "effects", "expected", "level"]
    )


def _with_trees(
    columns: Columns, experiment: Rows, rows: Regression, fitted: np.ndarray, patience: Patience
) -> tuple[Columns, Regression]:
    """Both with a last column: trees on the working residuals of the curve that was `fitted`, if they predict any.

    At a row, the column comes from the member that never saw it, so its coefficient is a weight in a stack.
    """
    z, dose, slope = experiment.x @ columns.stack.features.projection, experiment.dose, rows.link.slope(fitted)
    weights, residuals = rows.sampling.masses * slope, rows.sampling.net(rows.values - fitted) / slope
    target = Target(IDENTITY, residuals, weights / weights.mean(), experiment.fold)
    # These residuals are nearly all noise, which a small leaf would follow.
    if not (trees := boost(z, dose, np.zeros((len(z), target.members)), target, patience, len(z) ** 0.5)):
        return columns, rows
    column = target.held_out(in_blocks(lambda some: trees(z[some], dose[some, None])[:, 0], len(z)))
    rows = rows._replace(columns=np.c_[rows.columns, column])
    return columns._replace(terms=(*columns.terms, TREES), trees=trees), rows


def _shares(rows: Regression, places: dict[Term, np.ndarray], coefficients: np.ndarray) -> dict[str, float]:
    """Each learner's share in what sets units apart, by the deviation of its part among the experiment's rows."""
    parts = {"regression": rows.offset, "joint": 0 * rows.offset, "trees": 0 * rows.offset}
    for term, own in places.items():
        name = term[1] if term in (JOINT, TREES) else "regression"
        of_dose_alone = term in (DOSE, SHAPE)
        parts[name] = parts[name] + (not of_dose_alone) * rows.columns[:, own] @ coefficients[own]
    sizes = np.std([*parts.values()], axis=1) + np.array([1e-300, 0, 0])
    return dict(zip(parts, (sizes / sizes.sum()).tolist(), strict=True))


class Fit(NamedTuple):
    """The surface, and how it came about."""

    surface: Surface
    sampling: Sampling  #: of the experiment's rows, as the unit curves took them
    average: Scored
    correction: Correction
    shares: dict[str, float]  #: of the correction's learners
    transport_share: float
    population: Blocks


def fit_surface(columns: Columns, samples: Samples, population: Sample, trees: Patience | None, match: bool) -> Fit:
    """`trees` says when those on the residuals stop, if any are wanted. With `match`, α_o has a transport plan."""
    experiment, randomization = samples.experiment, samples.experiment.sampling.randomization
    of_average, rows = _regressions(columns, experiment)

    def corrected() -> tuple[dict[Term, np.ndarray], Correction]:
        places = columns(*experiment.at_own_doses(slice(1))).places()
        prior = prior_of(places, columns.treatment.basis, randomization)
        return places, fit_correction(rows, prior, rows.of_history(samples.imputed))

    places, correction = corrected()
    if trees and randomization.decides(TREES):
        columns, rows = _with_trees(columns, experiment, rows, correction.fitted, trees)
        places, correction = corrected() if columns.trees else (places, correction)

    def on_grid(some: slice) -> tuple[Parts, np.ndarray]:
        parts = columns(population.covariates[some], population.levels[some], columns.treatment.grid[None])
        return parts, population.masses[some] / population.masses.sum()

    # Every block is a fair draw, however the table is sorted.
    count = -(-population.size // 1024)
    everyone = in_threads(on_grid, [slice(start, None, count) for start in range(count)])
    average = average_curve(columns, of_average, experiment.dose, samples.imputed, everyone)
    estimate, share = transport.matched(samples, average) if match else (average.estimate, 0.0)
    surface = centred(columns, correction, estimate, everyone)
    shares = _shares(rows, places, correction.coefficients)
    return Fit(surface, rows.sampling, average, correction, shares, share, everyone)
