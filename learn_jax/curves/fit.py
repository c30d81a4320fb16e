"""From the columns and the samples to the surface: score the average curve, fit unit curves, and centre them."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from learn_jax.arrays import in_blocks
from learn_jax.curves.average import average_curve, average_prior, on_outcome_scale
from learn_jax.curves.columns import DOSE, JOINT, SHAPE, TREES, Columns
from learn_jax.curves.correction import Correction, Prior, Regression, fit_correction, prior_of
from learn_jax.curves.further import BlockSums, block_sums, of_all_rows
from learn_jax.curves.parts import Blocks, Parts
from learn_jax.curves.surface import Surface, centred
from learn_jax.learners import IDENTITY, Link, Patience, Target, Term, boost
from learn_jax.sample import Sample
from learn_jax.score import Estimate, Imputed, Rows, Samples, Sampling, Scored, transport
from learn_jax.shards import Shards
from learn_jax.threads import in_threads


def _regressions(columns: Columns, rows: Rows) -> tuple[Regression, Regression]:
    """Of the experiment's rows: for the average curve, and for the unit curves."""

    def table(some: slice) -> np.ndarray:
        parts = columns(*rows.at_own_doses(some), rows.fold[some])
        scored = on_outcome_scale(columns, parts)
        return np.hstack([scored.offset, scored.columns(), parts.offset, parts.columns()])

    def regression(link: Link, values: np.ndarray, *modifiers: str) -> Regression:
        """In its columns, the effect varies with the initial fit's own, and with the units' `modifiers`."""

        def varying(some: slice) -> np.ndarray:
            parts = columns(rows.x[some], rows.levels[some], columns.treatment.anchors[None, [0, -1]])
            return np.hstack(
                [np.diff(parts.dose["interaction"][..., 0], axis=1), *(parts.unit[m] for m in modifiers)]
            )

        sampling = rows.sampling
        if not sampling.randomization.dose_is_random:
            sampling = sampling.varying(in_blocks(varying, len(rows.dose)))
        return Regression(link, sampling, values[:, 0], values[:, 1:], rows.bridge)

    both = in_blocks(table, len(rows.dose))
    of_average, of_units = np.hsplit(both, [-1 - columns(*rows.at_own_doses(slice(1))).columns().shape[1]])
    return (
        regression(IDENTITY, of_average, "membership", "effects"),
        regression(columns.stack.link, of_units, "membership", "effects", "expected", "level"),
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


def _of_shard(columns: Columns, fitted: list[tuple[np.ndarray, np.ndarray]], rows: Rows) -> list[BlockSums]:
    """For each of the two `_regressions`, which were `fitted` with these coefficients and variances."""
    return [block_sums(own, *each) for own, each in zip(_regressions(columns, rows), fitted, strict=True)]


def _with_the_rest(
    columns: Columns, first: list[tuple[Regression, Correction]], imputed: Imputed, rest: Shards[Rows]
) -> list[Estimate]:
    """The coefficients of both regressions, from all of the experiment's rows."""
    fitted = [(each.coefficients, each.variances.chosen) for _, each in first]
    blocks = rest.map(partial(_of_shard, columns, fitted)).each("Scoring the experiment")
    further = reduce(lambda total, block: [*map(BlockSums.plus, total, block)], blocks)
    return [of_all_rows(rows, imputed, own, sums) for (rows, own), sums in zip(first, further, strict=True)]


def fit_surface(
    columns: Columns,
    samples: Samples,
    rest: Shards[Rows],
    population: Sample,
    trees: Patience | None,
    match: bool,
) -> Fit:
    """`trees` says when those on the residuals stop, if any are wanted. With `match`, α_o has a transport plan."""
    experiment, randomization = samples.experiment, samples.experiment.sampling.randomization
    (of_average, rows), one_row = _regressions(columns, experiment), columns(*experiment.at_own_doses(slice(1)))

    def solved(own: Regression, prior: Prior) -> Correction:
        return fit_correction(own, prior, own.of_history(samples.imputed))

    scored = solved(of_average, average_prior(columns, on_outcome_scale(columns, one_row).places(), randomization))
    correction = solved(rows, prior_of(places := one_row.places(), columns.treatment.basis, randomization))
    if trees and randomization.decides(TREES):
        columns, rows = _with_trees(columns, experiment, rows, correction.fitted, trees)
    if columns.trees:
        places |= {TREES: np.array([rows.columns.shape[1] - 1])}
        correction = solved(rows, prior_of(places, columns.treatment.basis, randomization))
    whole = None
    if rest:
        whole, of_units = _with_the_rest(columns, [(of_average, scored), (rows, correction)], samples.imputed, rest)
        correction = correction._replace(coefficients=of_units.value, covariance=of_units.covariance)

    def on_grid(some: slice) -> tuple[Parts, np.ndarray]:
        parts = columns(population.covariates[some], population.levels[some], columns.treatment.grid[None])
        return parts, population.masses[some] / population.masses.sum()

    # Every block is a fair draw, however the table is sorted.
    count = -(-population.size // 1024)
    everyone = in_threads(on_grid, [slice(start, None, count) for start in range(count)])
    average = average_curve(columns, samples, of_average, scored, everyone, whole)
    estimate, share = transport.matched(samples, average) if match else (average.estimate, 0.0)
    surface = centred(columns, correction, estimate, everyone)
    shares = _shares(rows, places, correction.coefficients)
    return Fit(surface, rows.sampling, average, correction, shares, share, everyone)
