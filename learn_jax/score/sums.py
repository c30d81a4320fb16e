"""The doubly robust score (Chen and Ritzwoller 2023, "Semiparametric estimation of long-term treatment effects").

    θ = Σ_population w c(f) + Σ_e α_e (m − f) + Σ_o α_o (Y − m)

f is a fitted curve, m the bridge, and c what is asked of a unit, such as its effect. The weights α_e carry the
experiment to the population, and α_o carry the history to the experiment. θ is right if f or α_e is, and m or α_o
is. α_o is linear in α_e, so the bridge has put the last sum into the imputed outcomes, and tells its error.
"""

from typing import NamedTuple

import numpy as np

from learn_jax.learners import Link
from learn_jax.schema import stored
from learn_jax.score.balance import balancer
from learn_jax.score.estimate import Estimate, satterthwaite
from learn_jax.score.sampling import Sampling
from learn_jax.treatment import DoseBasis, fit_dose_basis


@stored("imputed outcomes", "values members loadings errors by_bridge")
class Imputed(NamedTuple):
    """Long-term outcomes of the experiment's rows, which err by `loadings` times the errors of a few numbers."""

    values: np.ndarray  #: (n,)
    members: np.ndarray  #: (n, K) the same, by the bridge that never saw each fold of the history
    loadings: np.ndarray  #: (n, j)
    errors: Estimate  #: (j,) of value 0
    by_bridge: bool = True  #: False for values that would be right however wrong the bridge is

    @classmethod
    def measured(cls, values: np.ndarray) -> "Imputed":
        """Values that need no bridge."""
        no_loadings, no_errors = np.empty((len(values), 0)), Estimate(np.empty(0), {})
        return cls(values, values[:, None], no_loadings, no_errors, by_bridge=False)

    def take(self, rows: np.ndarray | slice) -> "Imputed":
        """Only the given rows."""
        by_row = "values", "members", "loadings"
        return self._replace(**{name: getattr(self, name)[rows] for name in by_row})

    def less(self, curve: np.ndarray) -> "Imputed":
        """m − f, for a `curve` (n,)."""
        return self._replace(values=self.values - curve)

    def with_errors(self, loadings: np.ndarray, errors: Estimate) -> "Imputed":
        """With further numbers that they depend on."""
        errors = self.errors.beside(errors._replace(value=0 * errors.value))
        return self._replace(loadings=np.hstack([self.loadings, loadings]), errors=errors)

    def doubting(self, source: str, loadings: np.ndarray) -> "Imputed":
        """With errors that no row shows, of which one deviation moves the values by the `loadings` (n, r)."""
        return self.with_errors(
            loadings, Estimate(np.zeros(loadings.shape[1]), {source: np.eye(loadings.shape[1])})
        )

    def modelled(self, link: Link) -> "Imputed":
        """From the standardized scale to the link's."""
        values, members = link.rescaled(self.values), link.rescaled(self.members)
        return self._replace(values=values, members=members, errors=self.errors.scaled(link.factor))


class Variances(NamedTuple):
    """The prior variances Λ (k,) of the columns' coefficients, over the `noise`."""

    chosen: np.ndarray  #: those that the weights use
    allowed: np.ndarray  #: those that intervals allow for. They are larger where Λ itself was estimated
    noise: float  #: the variance of a row of mass 1

    @classmethod
    def of_doses(cls, basis: DoseBasis, sampling: Sampling, values: np.ndarray, further: np.ndarray) -> "Variances":
        """For the columns b(a), and then `further` ones, whose variances are given on the scale of the `values`."""
        noise = float(np.var(values)) + 1e-12
        variances = np.r_[sampling.randomization.dose_variances(basis, len(values), noise), further / noise]
        return cls(variances, variances, noise)


class Scored(NamedTuple):
    """What the two samples add to the curve's own answers."""

    estimate: Estimate
    weights: np.ndarray  #: (n_e, q) α_e
    leverage: float  #: the largest of a row or cluster


def score(
    sampling: Sampling, residuals: Imputed, columns: np.ndarray, variances: Variances, totals: np.ndarray
) -> Scored:
    """Σ_e α_e (m − f) + Σ_o α_o (Y − m), where α_e gives the `columns` (n, k) the `totals` (k, q) asked for."""
    regression = balancer(columns, sampling, variances.chosen)
    alpha, unexplained = regression.weights(totals), regression.residuals(residuals.values)
    errors, leverage = regression.left_out(unexplained)
    experiment = sampling.total(alpha, residuals.values, errors)
    # What strata and controls explain cancels in an effect, but not in the curve's level.
    evenly = np.outer(sampling.masses / sampling.masses.sum(), alpha.sum(axis=0))
    experiment = experiment.plus(sampling.total(evenly, 0 * errors, unexplained - sampling.net(unexplained)))
    history = residuals.errors.times(residuals.loadings.T @ alpha)
    # A column that is not fully balanced leaves a bias: its imbalance, times a coefficient as large as its prior.
    unbalanced = np.sqrt(variances.noise * variances.allowed)[:, None] * (totals - columns.T @ alpha)
    # Drift's error is the experiment's own over again, but it cancels in the differences along a curve.
    count = alpha.shape[1]
    differences = np.eye(count) - (count > 1) / count
    freedom = satterthwaite(experiment.times(differences), history.times(differences))
    found = experiment.plus(history).allowing_for({"unbalanced": unbalanced})
    return Scored(found._replace(freedom=min(freedom, sampling.randomization.freedom)), alpha, leverage)


def on_the_dose(sampling: Sampling, dose: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, Estimate]:
    """The regression of `values` (n,) on b(a): its fitted values, and the slopes that the rows decide."""
    basis = fit_dose_basis(dose)
    variances, totals = Variances.of_doses(basis, sampling, values, np.empty(0)), np.eye(len(basis.unshrunk))
    found = score(sampling, Imputed.measured(values), basis(dose), variances, totals).estimate
    return basis(dose) @ found.value, found.times(totals[:, 1:][:, basis.unshrunk[1:] > 0.5])
