"""Both samples as the score sees them, and the score for questions that single out some units."""

from typing import NamedTuple

import numpy as np

from learn_jax.schema import stored
from learn_jax.score.balance import balancer
from learn_jax.score.estimate import Estimate, satterthwaite
from learn_jax.score.sampling import Sampling
from learn_jax.score.sums import Imputed, Scored, Variances, score

Pair = tuple[np.ndarray, np.ndarray]  #: an array for the history's rows, and one for the experiment's


@stored("rows", "x levels dose fold balanced steps index bridge sampling")
class Rows(NamedTuple):
    """Of one sample."""

    x: np.ndarray  #: (n, p) encoded covariates
    levels: np.ndarray  #: (n, q)
    dose: np.ndarray  #: encoded
    fold: np.ndarray
    balanced: np.ndarray  #: (n, ·) Φ, which α_o balances for every question
    steps: np.ndarray  #: (n, d) the short-term outcomes that the bridge learns from
    index_of_steps: np.ndarray  #: their weighted sum in a straight bridge
    bridge: np.ndarray  #: m, on the link's modelled scale
    sampling: Sampling

    @property
    def units(self) -> np.ndarray:
        """As `Encoder.encode_units` gives them."""
        return np.hstack([self.x, self.levels.astype(np.float32)])

    def at_own_doses(self, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariates, the levels and the doses (n, 1) of some `rows`."""
        return self.x[rows], self.levels[rows], self.dose[rows, None].astype(float)

    def take(self, rows: np.ndarray) -> "Rows":
        """Only the given rows."""
        return Rows._make([*(np.asarray(each)[rows] for each in self[:-1]), self.sampling.take(rows)])


@stored("samples", "history residuals experiment imputed step_of_column scored")
class Samples(NamedTuple):
    """Of a large history, these are a random part. Outcomes are on the link's modelled scale."""

    history: Rows
    residuals: np.ndarray  #: (n_o,) what the bridge, and the regression on Φ, leave of Y
    experiment: Rows
    imputed: Imputed
    step_of_column: np.ndarray  #: (d,) of `Rows.steps`; −1 for a principal component
    scored: bool = True  #: whether the errors of `imputed` hold the history's sum, for the weights that balance Φ

    def history_weights(self, alpha: np.ndarray, further: Pair | None = None) -> np.ndarray:
        """(n_o, q): the α_o that carry these rows to α_e = `alpha`, in Φ and in any `further` columns (n, ·)."""
        history, experiment = self.history.balanced, self.experiment.balanced
        if further:
            history, experiment = np.hstack([history, further[0]]), np.hstack([experiment, further[1]])
        return balancer(history.astype(float), self.history.sampling, 1.0).weights(experiment.T @ alpha)

    def history_total(self, weights: np.ndarray) -> Estimate:
        """Σ_o α_o (Y − m)."""
        return self.history.sampling.total(weights, self.residuals, self.residuals)

    def score(
        self, curve: np.ndarray, columns: Pair, modifiers: np.ndarray, variances: Variances, totals: np.ndarray
    ) -> Scored:
        """As the function `score`, for the `curve` f (n_e,), where α_o balances the question's `columns` too.

        α_e balances as many of them as have `totals`. In those, the effect varies with the `modifiers` (n_e, j).
        """
        sampling = self.experiment.sampling.varying(modifiers)
        found = score(sampling, self.imputed.less(curve), columns[1][:, : len(totals)], variances, totals)
        # The imputed outcomes already hold the history's sum for Φ alone, so only the change in α_o is added.
        change = self.history_weights(found.weights, columns) - self.scored * self.history_weights(found.weights)
        both = found.estimate.plus(history := self.history_total(change))
        freedom = min(satterthwaite(found.estimate, history), sampling.randomization.freedom)
        return found._replace(estimate=both._replace(freedom=freedom))
