"""The rows that a model keeps, and the score on them for whichever units are asked about."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.balance import Balancer, balancer
from learn_jax.grounding.correction import prior_mean
from learn_jax.grounding.curves import Average, GroundedCurves, Population
from learn_jax.grounding.design import UNSEEN, Parts
from learn_jax.grounding.features import SUBSAMPLE
from learn_jax.grounding.indices import Index, membership_index, shrunk_index
from learn_jax.grounding.lottery import PLAIN, Lottery
from learn_jax.grounding.regression import in_blocks
from learn_jax.grounding.score import Estimate, score, weighted_sum
from learn_jax.sample import Sample

# An index of fewer units cannot reach the two standard errors at which it starts to count.
_FEWEST_UNITS = 8

Pair = Sequence[np.ndarray]  #: an array for the history's rows, and one for the experiment's


class Modifiers(NamedTuple):
    """Values (n, j) along which the effect may differ."""

    asked: np.ndarray  #: of the units that are asked about
    history: np.ndarray
    experiment: np.ndarray


class Rows(NamedTuple):
    """Rows of one sample. Outcomes are on the link's modelled scale."""

    units: np.ndarray  #: (n, p + q) encoded covariates and codes
    dose: np.ndarray  #: encoded
    features: np.ndarray  #: (n, ·) what α_o balances: first the bridge's index of S, then x and m
    short_term: np.ndarray  #: (n, d) the S that the bridge learns from, which α_o balances too
    values: np.ndarray  #: in the history, the bridge's residual; in the experiment, the imputed outcome
    masses: np.ndarray
    fold: np.ndarray
    cluster: np.ndarray | None
    lottery: Lottery = PLAIN


class Record(NamedTuple):
    """What it takes to score further questions, and to fit the curve again without a fold."""

    history: Rows
    experiment: Rows  #: with imputed outcomes that the weights α_o of the whole history have corrected
    members: np.ndarray  #: (n_e, K) imputed outcomes, by the bridge that never saw each fold of the history
    steps: np.ndarray  #: (d,) the step of each column of S; −1 for a principal component
    history_covariance: np.ndarray  #: (k, k) of Σ α_o r, where α_e = w h on these experimental rows
    variances: np.ndarray  #: (k,) Λ, over the `noise`, for these experimental rows
    noise: float


def history_weights(history: Rows, experiment: Rows, columns: Pair, alpha: np.ndarray) -> np.ndarray:
    """(n_o, q): the α_o that balance the rows' features, and each sample's `columns` (n, ·), to α_e = `alpha`."""
    seen = np.hstack([columns[0], history.features, history.short_term])
    read = np.hstack([columns[1], experiment.features, experiment.short_term])
    return balancer(seen, history.masses, np.ones(seen.shape[1])).weights(read.T @ alpha)


def _scored(history: Rows, experiment: Rows, weights: Pair, regression: Balancer) -> Estimate:
    """The score for `weights` α_o and α_e, where the experiment's `values` are m − f."""
    errors, _ = regression.left_out(regression.residuals(experiment.values), experiment.cluster)
    found = score(
        weighted_sum(weights[1], experiment.values, errors, experiment.cluster),
        weighted_sum(weights[0], history.values, history.values, history.cluster),
    )
    return found._replace(freedom=min(found.freedom, experiment.lottery.freedom))


def _allowing_for(estimate: Estimate, imbalance: np.ndarray, variances: np.ndarray) -> Estimate:
    """With the error that an `imbalance` (k, q) leaves, in columns whose coefficients have these `variances`."""
    return estimate._replace(covariance=estimate.covariance + (imbalance.T * variances) @ imbalance)


def balanced_score(
    history: Rows, experiment: Rows, columns: Pair, variances: np.ndarray, totals: np.ndarray
) -> Estimate:
    """What the samples add to a curve's answers, where the experiment's `values` are m − f.

    α_e gives the `columns` (n, k), whose coefficients have the prior `variances`, the `totals` (k, q) asked for.
    """
    regression = balancer(
        columns[1], experiment.masses, variances / (np.var(experiment.values) + 1e-12), experiment.lottery
    )
    alpha = regression.weights(totals)
    found = _scored(history, experiment, (history_weights(history, experiment, columns, alpha), alpha), regression)
    return _allowing_for(found, totals - columns[1].T @ alpha, variances)


def times_basis(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(n, j · J): every product of the rows' `values` (n, j) with their dose columns (n, J)."""
    return (values[:, :, None] * basis[:, None]).reshape(len(values), -1)


@dataclass(frozen=True)
class Scorer:
    """Averages for other units than the population, or for other doses than one for all.

    The fit's own weights balance the design h. For a question that singles out some units, they also balance what
    singles them out, times the dose. The answer is the curves' mean, plus the score of that change of weights.
    """

    curves: GroundedCurves
    record: Record
    reference: np.ndarray  #: encoded units of the population
    population: Population  #: how those were sampled

    def parts(self, rows: Rows, block: slice = slice(None)) -> Parts:
        """The design of a `block` of rows, at their own doses."""
        x, levels = self.curves.encoder.split(rows.units[block])
        return self.curves.surface.design(x, levels, rows.dose[block, None] * 1.0)

    @cached_property
    def balanced(self) -> list[np.ndarray]:
        """The balanced columns of h, in the history and in the experiment."""
        design, split = self.curves.surface.design, self.curves.encoder.split
        samples = self.record.history, self.record.experiment
        return [design.balanced(*split(rows.units), rows.dose) for rows in samples]

    @cached_property
    def masses(self) -> np.ndarray:
        """(n_e,) w, of mean 1."""
        rows = self.record.experiment
        return rows.lottery.masses(rows.masses, self.curves.surface.design.precisions(rows.dose))

    @cached_property
    def _linear(self) -> tuple[Balancer, Rows]:
        """The fit, linear in γ: its regression, and the rows with m less f at γ's prior mean."""
        rows, surface = self.record.experiment, self.curves.surface

        def block(some: slice) -> np.ndarray:
            parts = self.parts(rows, some)
            return np.hstack([surface.curve(parts), parts.columns()])

        curve, columns = np.hsplit(in_blocks(block, len(rows.dose)), [1])
        slope, places = self.curves.link.slope(curve), self.parts(rows, slice(1)).places()
        values = rows.values - curve[:, 0] + (slope * columns) @ (surface.coefficients[0] - prior_mean(places))
        regression = balancer(columns, self.masses, self.record.variances, rows.lottery, slope[:, 0])
        return regression, rows._replace(values=values)

    def weights(self, average: Average) -> tuple[np.ndarray, np.ndarray]:
        """α_o (n_o, q) and α_e (n_e, q) of an average, without the transport plan."""
        regression, rows = self._linear
        alpha = regression.weights(average.gradient[:, : len(self.record.variances)].T)
        return history_weights(self.record.history, rows, self.balanced, alpha), alpha

    def _change(self, average: Average, seen: np.ndarray, read: np.ndarray) -> Estimate:
        """Of also balancing modifiers, which are `seen` (n_o, j) in the history, and `read` in the experiment."""
        (plain, rows), record, basis = self._linear, self.record, self.curves.surface.design.basis
        lottery = rows.lottery.varying(read)
        seen, read = times_basis(seen, basis(record.history.dose)), times_basis(read, basis(rows.dose))
        variances = np.r_[record.variances, np.resize(basis.freedom, read.shape[1]) * UNSEEN**2 / record.noise]
        wider = balancer(np.hstack([plain.columns, read]), plain.masses, variances, lottery, plain.slope)
        before, alpha = self.weights(average), wider.weights(average.gradient.T)
        columns = np.hstack([self.balanced[0], seen]), np.hstack([self.balanced[1], read])
        change = history_weights(record.history, rows, columns, alpha) - before[0], alpha - before[1]
        imbalance = average.gradient.T - wider.totals(alpha)
        imbalance[: len(record.variances)] = -plain.totals(change[1])
        return _allowing_for(_scored(record.history, rows, change, wider), imbalance, record.noise * variances)

    def average(
        self, x: np.ndarray, doses: np.ndarray, contrast: bool, sampled: Population | None, modifiers: Modifiers
    ) -> Average:
        """`GroundedCurves.average`, with weights that also balance the `modifiers`."""
        average = self.curves.average(x, doses, contrast, sampled, modifiers.asked)
        if modifiers.asked.shape[1] == 0:
            return average
        found = self._change(average, modifiers.history, modifiers.experiment)
        modelled = average.modelled.plus(found)
        effect = np.clip(self.curves.scale * modelled.value, *self.curves.encoder.effect_limits)
        reported = effect if contrast else self.curves.decode(modelled.value)
        return average._replace(modelled=modelled, reported=reported)

    def modifiers(self, x: np.ndarray, doses: np.ndarray, sampled: Population | None) -> Modifiers:
        """Indices of what singles out the units `x`, unless they were `sampled`, and of what sets their `doses`.

        There are none for a fair draw from the population, with doses that the covariates do not predict.
        """
        split, features = self.curves.encoder.split, self.curves.surface.design.stack.unit_features
        rows, indices = np.random.default_rng(0).permutation(len(x))[:SUBSAMPLE], list[Index]()

        def as_sample(units: np.ndarray, population: Population) -> Sample:
            return Sample(split(units)[0], np.zeros(len(units)), None, None, None, *population, split(units)[1])

        asked = as_sample(x[rows], Population())
        if sampled is None and len(x) >= _FEWEST_UNITS:
            everyone = as_sample(self.reference, Population(self.population.weight))
            indices.append(membership_index(everyone, asked, features)[0])
        for own in doses[rows].T if len(doses) >= _FEWEST_UNITS else ():
            if np.ptp(own) > 0:
                indices.append(shrunk_index(asked, features, (own - own.mean()) / own.std())[0])
        indices = [index for index in indices if index.coefficients.any()]

        def values(units: np.ndarray, block: slice) -> np.ndarray:
            covariates, levels = split(units[block])
            return np.hstack([covariates[:, :0], *(index(features(covariates), levels) for index in indices)])

        tables = x, self.record.history.units, self.record.experiment.units
        return Modifiers(*(in_blocks(partial(values, each), len(each)) for each in tables))
