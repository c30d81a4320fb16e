"""The one score, from which every average and its error follow.

    θ = Σ_population w c(f) + Σ_e α_e (m − f) + Σ_o α_o (Y − m)

f is the curve, m the bridge, and c what is asked of a unit, such as its effect. The weights α_e carry the
experiment to the population, and α_o carry the history to the experiment. All sums are on the outcome's own scale.
θ is right if f or α_e is, and m or α_o is (Chen and Ritzwoller 2023, "Semiparametric estimation of long-term
treatment effects"). Its variance is the sum of the squared shares of the independent units.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.grounding.regression import cluster_sums

#: More units than this are pooled, which bounds the memory, and leaves a standard error right to 0.6%.
MOST_UNITS = 2**14


class Sum(NamedTuple):
    """One sample's part in q estimates."""

    total: np.ndarray  #: (q,)
    shares: np.ndarray  #: (units, q) of each row, or of each cluster, in the error
    clusters: int  #: how many the sample has; 0 if its rows are independent

    def times(self, matrix: np.ndarray) -> "Sum":
        """The same for r linear combinations (q, r)."""
        return Sum(self.total @ matrix, self.shares @ matrix, self.clusters)


class Estimate(NamedTuple):
    """q estimates."""

    value: np.ndarray  #: (q,)
    covariance: np.ndarray  #: (q, q)
    freedom: float  #: the degrees of freedom of Student's t; infinite without clusters

    @property
    def error(self) -> np.ndarray:
        """(q,) standard errors."""
        return np.sqrt(np.diag(self.covariance).clip(0))

    def half_width(self, alpha: float) -> np.ndarray:
        """(q,) of intervals of level 1 − `alpha`."""
        return stats.t.isf(alpha / 2, self.freedom) * self.error

    def times(self, matrix: np.ndarray) -> "Estimate":
        """r linear combinations (q, r)."""
        return Estimate(self.value @ matrix, matrix.T @ self.covariance @ matrix, self.freedom)

    def plus(self, other: "Estimate") -> "Estimate":
        """The sum with an estimate whose error is uncorrelated."""
        freedom = min(self.freedom, other.freedom)
        return Estimate(self.value + other.value, self.covariance + other.covariance, freedom)


def units_of(cluster: np.ndarray | None, rows: int) -> tuple[np.ndarray, int]:
    """Each row's place among the `shares` of a `Sum`, and the number of clusters."""
    if cluster is None:
        return np.arange(rows) % MOST_UNITS, 0
    return cluster % MOST_UNITS, len(np.unique(cluster))


def weighted_sum(weights: np.ndarray, residuals: np.ndarray, errors: np.ndarray, cluster: np.ndarray | None) -> Sum:
    """Σ α r, for `weights` (n, q). `errors` (n,) are the `residuals` of fits without each row's cluster."""
    unit, clusters = units_of(cluster, len(residuals))
    return Sum(residuals @ weights, cluster_sums(weights, unit, times=errors), clusters)


def population_mean(answers: np.ndarray, shares: np.ndarray, cluster: np.ndarray | None) -> Estimate:
    """Σ w c(f), for the `answers` (n, q) of a sample from the population, whose `shares` w sum to 1."""
    deviations = cluster_sums(shares[:, None] * (answers - shares @ answers), cluster)
    return Estimate(shares @ answers, deviations.T @ deviations, np.inf)


def score(experiment: Sum, history: Sum) -> Estimate:
    """Σ_e α_e (m − f) + Σ_o α_o (Y − m): what the two samples add to the curve's own answer."""
    parts = [each.shares.T @ each.shares for each in (experiment, history)]
    covariance = parts[0] + parts[1]
    if experiment.clusters and history.clusters:
        # A cluster with rows in both samples is one independent unit.
        both = min(len(experiment.shares), len(history.shares))
        cross = experiment.shares[:both].T @ history.shares[:both]
        covariance = covariance + cross + cross.T
    # Satterthwaite (1946), from each sample's part in the variance.
    sizes = np.array([np.trace(part) for part in parts]) + 1e-300
    counts = np.array([max(each.clusters - 1, 1) if each.clusters else np.inf for each in (experiment, history)])
    spread = float(((sizes / sizes.sum()) ** 2 / counts).sum())
    return Estimate(experiment.total + history.total, covariance, 1 / spread if spread > 1e-12 else np.inf)
