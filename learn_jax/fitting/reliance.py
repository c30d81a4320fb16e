"""What the average curve rests on: the steps, which the experiment measured, and the rest, which it did not."""

from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import FLAT, hats
from learn_jax.curves import Fit, Uncorrected
from learn_jax.learners import Featurize, Index, shrunk_index
from learn_jax.sample import Sample
from learn_jax.score import Estimate, Imputed, Rows, Samples, balancer
from learn_jax.treatment import are_arms, dose_columns, fit_dose_basis


class Reliance(NamedTuple):
    """Curves on the grid of doses, on the link's modelled scale."""

    bridged: Estimate  #: θ
    uncorrected: Estimate  #: θ_o, the history's own
    through_steps: Estimate  #: M: θ, if the dose moved only the steps
    of_history: Uncorrected  #: θ_o for any unit
    grid: np.ndarray
    factor: float  #: the outcome's deviation

    def slopes(self, dose: np.ndarray, history_dose: np.ndarray) -> Estimate:
        """Of θ, θ_o and M over the experiment's `dose`, in deviations of the outcome for one of the dose.

        Among arms, the dose is the bias θ_o − θ that each shows, if the history has it. That direction is the best
        of many, which counts as so much more noise.
        """
        directions = 1
        if are_arms(dose):
            dose = dose[shared] if len(np.unique(dose[shared := np.isin(dose, history_dose)])) > 1 else dose
            along, directions = (self.uncorrected.value - self.bridged.value)[dose], len(np.unique(dose)) - 1
        else:
            along = dose
        contrast = hats(dose, self.grid).T @ dose_columns(along) / (len(dose) * self.factor)
        first, second, third = (each.times(contrast).noisier(directions**0.5) for each in self[:3])
        return first.beside(second).beside(third)


def _on_the_dose(history: Rows, z: np.ndarray, gaps: np.ndarray, of_bridge: Estimate, grid: np.ndarray) -> Estimate:
    """(grid,): the regression of the `gaps` m − h on the history's dose, given the first covariates of `z`."""
    basis, count = fit_dose_basis(history.dose), min(tuning.LEADING, z.shape[1], len(z) // tuning.ROWS_A_CONTROL)
    columns = np.c_[basis(history.dose), z[:, :count] - z[:, :count].mean(axis=0)]
    regression = balancer(columns, history.sampling, np.r_[basis.variances(len(z)), np.full(count, FLAT)])
    weights = regression.weights(np.eye(columns.shape[1], len(basis.unshrunk)))
    loadings = np.eye(len(of_bridge.value), history.balanced.shape[1]) @ history.balanced.T @ weights
    found = history.sampling.total(weights, gaps, regression.residuals(gaps)).plus(of_bridge.times(loadings))
    return found.times(basis(grid).T)


def _explained(history: Rows, left: np.ndarray, whole: np.ndarray, featurize: Featurize) -> tuple[float, Index]:
    """R², and R² − R²(x), from the squares that the bridge has `left` of those around h, the `whole`."""
    masses, cluster = history.sampling.masses, history.sampling.cluster
    unexplained = masses @ left / (masses @ whole + 1e-300)
    excess = (left - unexplained * whole) / (np.average(whole, 0, masses) + 1e-300)
    rows = Sample(history.x, history.dose, None, None, None, masses, cluster, history.levels)
    index = shrunk_index(rows, featurize, excess / (spread := excess.std() + 1e-12))[0]
    return float(np.clip(1 - unexplained, tuning.LEAST_SHARE, 1)), index._replace(factor=index.factor * spread)


def fit_reliance(samples: Samples, curve: np.ndarray, direct: Imputed, fit: Fit) -> Reliance:
    """`curve` is h at the history's rows in `samples`, held out.

    `direct` is the experiment's imputed outcomes, less the same with the bridge held at one dose.
    θ_o has the value of the history's curves, and the errors of β and the regression of m − h: those of Y − h.
    """
    history, columns, alpha = samples.history, fit.surface.columns, fit.average.weights
    gaps, grid, features = history.bridge - curve, columns.treatment.grid, columns.stack.features
    shift = _on_the_dose(history, history.x @ features.projection, gaps, direct.errors, grid)
    squares = samples.residuals**2, (samples.residuals + gaps) ** 2
    of_history = Uncorrected(shift.value[:, None], *_explained(history, *squares, features.unit))
    means = [
        weights @ of_history(columns, parts, fit.surface.mean(parts)[..., None]).mean(axis=2)
        for parts, weights in fit.population
    ]
    by_dose = direct.errors.times(direct.loadings.T @ alpha)._replace(value=direct.values @ alpha)
    curves = shift._replace(value=np.sum(means, axis=0)), fit.surface.average.plus(by_dose.scaled(-1))
    return Reliance(fit.surface.average, *curves, of_history, grid, columns.stack.link.factor)
