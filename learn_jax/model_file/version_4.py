"""Frozen: how models of format versions 3 and 4 answer, where that differs from today's.

μ(x, a) = f(x, a) + h(x, a)ᵀβ,    f = g⁻¹(offset + hᵀγ)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from learn_jax.arrays import in_blocks
from learn_jax.curves.bands import Average, Band, Curves, Units, asked, row_blocks
from learn_jax.curves.columns import Columns
from learn_jax.curves.correction import Prior, Regression, fit_correction
from learn_jax.curves.parts import Parts
from learn_jax.curves.scorer import Modifiers, Scorer
from learn_jax.curves.spread import weighted_by_precision
from learn_jax.curves.surface import summed, unseen_errors
from learn_jax.schema import stored
from learn_jax.score.balance import Balancer, balancer
from learn_jax.score.estimate import Estimate, satterthwaite
from learn_jax.score.rows import Pair
from learn_jax.score.sampling import Sampling


@stored("surface of version 4", "columns prior coefficients root freedom typical unseen")
class Surface(NamedTuple):
    """With the methods of today's `Surface`."""

    columns: Columns
    prior: Prior
    coefficients: np.ndarray  #: (2, k) γ and β
    root: np.ndarray  #: (2, k, ·) of their joint covariance
    freedom: float
    typical: np.ndarray
    unseen: float = 0.5

    @property
    def stretch(self) -> float:
        return np.inf

    def without_rows(self) -> "Surface":
        return self

    def mean(self, parts: Parts) -> np.ndarray:
        link, (gamma, beta) = self.columns.stack.link, self.coefficients
        return link.clipped(link.mean(parts.eta(gamma)) + parts.times(beta[:, None])[..., 0])

    def _further(self, parts: Parts) -> list[np.ndarray]:
        return [parts.jackknife(self.coefficients[0]), *unseen_errors(self.columns, parts, self.unseen).values()]

    def shared_errors(self, parts: Parts, slope: np.ndarray) -> list[np.ndarray]:
        of_coefficients = slope * parts.times(self.root[0]) + parts.times(self.root[1])
        return [of_coefficients, *(slope * each for each in self._further(parts))]

    def errors_of_sum(self, parts: Parts, slope: np.ndarray, weights: np.ndarray, everyone: bool) -> Estimate:
        shares = [(parts.total(weights * slope) @ self.root[0] + parts.total(weights) @ self.root[1]).T]
        shares += [summed(weights * slope, each) for each in self._further(parts)]
        return Estimate(0 * weights[0], {"all rows": np.vstack(shares)}, self.freedom)


def _gradient(curves: Curves, units: Units, doses: np.ndarray, contrast: bool, modifiers: np.ndarray) -> np.ndarray:
    """(k + ·, q): how an average changes with γ, and then with the coefficients of any `modifiers` times b(a)."""
    total = np.zeros(())
    for rows in row_blocks(units.x, doses):
        parts = curves.surface.columns(*curves.encoded(units.x, doses, rows))
        weights = units.weights[rows, None] * curves.link.slope(curves.surface.mean(parts))
        total = total + parts.with_modifiers(modifiers[rows]).total(weights).T @ asked(doses, contrast)
    return total


@stored("scorer of version 4", "curves samples weights history_covariance variances noise plain")
@dataclass(frozen=True)
class Version4Scorer(Scorer):
    history_covariance: np.ndarray
    prior_variances: np.ndarray  #: Λ, over the `noise`
    noise: float
    plain: bool  #: whether an average for given units is the plain mean of their curves, as in version 3

    @cached_property
    def sampling(self) -> Sampling:
        """The fit's masses W. Gains were judged with the plain ones."""
        return weighted_by_precision(self.samples.experiment, self.curves.surface.columns.treatment, 0.5).sampling

    def marks(self, population: Units, tables: Sequence[np.ndarray], index: list[np.ndarray]) -> list[np.ndarray]:
        return index

    def refit(self, rows: Regression, used: np.ndarray) -> np.ndarray:
        of_history = self.history_covariance * (1 - 1 / self.samples.imputed.members.shape[1])
        rows = rows._replace(sampling=self.sampling.take(used))
        return fit_correction(rows, self.curves.surface.prior, of_history).coefficients

    @cached_property
    def _linear(self) -> tuple[Balancer, np.ndarray]:
        """The fit, linear in γ: its regression, and m less f at γ's prior mean."""
        surface, rows = self.curves.surface, self.samples.experiment

        def block(some: slice) -> np.ndarray:
            parts = surface.columns(*rows.at_own_doses(some))
            return np.hstack([self.curves.link.mean(parts.eta(surface.coefficients[0])), parts.columns()])

        curve, columns = np.hsplit(in_blocks(block, len(rows.dose)), [1])
        slope, change = self.curves.link.slope(curve), surface.coefficients[0] - surface.prior.mean
        values = self.samples.imputed.values - curve[:, 0] + (slope * columns) @ change
        return balancer(columns, self.sampling, self.prior_variances, slope[:, 0]), values

    def _carried(self, alpha: np.ndarray, modifiers: Pair | None = None) -> np.ndarray:
        history, experiment = self.samples.history, self.samples.experiment
        seen, read = modifiers or (history.units[:, :0], experiment.units[:, :0])
        return self.samples.history_weights(alpha, (self.balanced(history, seen), self.balanced(experiment, read)))

    def weights(self, population: Units, ends: np.ndarray) -> Pair:
        alpha = self._linear[0].weights(_gradient(self.curves, population, ends[None], True, population.x[:, :0]))
        return self._carried(alpha), alpha

    def _scored(
        self, own: Estimate, units: Units, doses: np.ndarray, contrast: bool, modifiers: Modifiers
    ) -> Estimate:
        """The curves' answer, plus the score of the change of weights that balances the `modifiers` too."""
        (plain, values), count = self._linear, len(self.prior_variances)
        gradient = _gradient(self.curves, units, doses, contrast, modifiers.asked)
        further = self.balanced(self.samples.experiment, modifiers.experiment)[:, count - len(gradient) :]
        variances = np.r_[self.prior_variances, np.resize(self.basis.unshrunk, further.shape[1]) / 4 / self.noise]
        wider = balancer(
            np.hstack([plain.columns, further]), self.sampling.varying(modifiers.experiment), variances, plain.slope
        )
        before, alpha = plain.weights(gradient[:count]), wider.weights(gradient)
        experiment = self.sampling.total(alpha - before, values, wider.left_out(wider.residuals(values))[0])
        history = self.samples.history_total(self._carried(alpha, modifiers[1:]) - self._carried(before))
        imbalance = gradient - wider.columns.T @ (plain.slope[:, None] * alpha)
        imbalance[:count] = -plain.columns.T @ (plain.slope[:, None] * (alpha - before))
        change = experiment.plus(history).allowing_for(
            {"unbalanced": np.sqrt(self.noise * variances)[:, None] * imbalance}
        )
        freedom = min(satterthwaite(experiment, history), self.sampling.randomization.freedom)
        return own.plus(change._replace(freedom=freedom).set_apart("reweighted", "cluster"))

    def reweighted(self, population: Units, units: Units, doses: np.ndarray, contrast: bool) -> Average:
        if self.plain:
            return self.curves.average(units, doses, contrast)
        return super().reweighted(population, units, doses, contrast)


class _Unconfirmed(Average):
    """With the change (q,) that would give the curve the initial fit's shape."""

    change: np.ndarray


@stored("curves of version 3", "encoder surface network corrected shown of_history")
@dataclass(frozen=True)
class Version3Curves(Curves):
    """A simultaneous band also counts as error any shape of the initial fit that the experiment did not confirm."""

    def average(self, units: Units, doses: np.ndarray, contrast: bool = False) -> Average:
        columns, own = self.surface.columns, self.surface.coefficients[0]
        tried = columns(*self.encoder.split(units.x[:1]), columns.treatment.basis.tried[None])
        places, change = tried.places(), 0 * own
        smoothed = np.r_[places["one", "shape"], places["one", "fine"]]
        change[smoothed] = np.eye(len(smoothed))[0] - own[smoothed]
        shapes = np.c_[tried.dose["shape"][0], tried.dose["fine"][0]] @ change[smoothed]
        change[places["one", "basis"]] = -np.linalg.lstsq(tried.dose["basis"][0], shapes)[0]
        result = _Unconfirmed(*super().average(units, doses, contrast))
        result.change = change @ _gradient(self, units, doses, contrast, units.x[:, :0])
        return result

    def band(self, average: Average, alpha: float, simultaneous: bool = False) -> Band:
        if simultaneous and isinstance(average, _Unconfirmed):
            average = average._replace(modelled=average.modelled.allowing_for({"shape": average.change[None]}))
        return super().band(average, alpha, simultaneous)
