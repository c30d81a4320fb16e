"""An experiment whose dose was randomized within strata: rows are compared only within their own.

Plain fixed effects would weigh a stratum by the variance of its doses, so each one's contrasts are divided by it.
With two arms, the effect is then the strata's differences in means, weighted by their sizes.
"""

from typing import NamedTuple

import numpy as np

from learn_jax.grounding.regression import cluster_sums

# A stratum's variance is shrunk toward that of all, as if it had this many more rows. Fewer show no variance.
_PRIOR_ROWS = 3


class Strata(NamedTuple):
    """Of the experiment's rows."""

    code: np.ndarray  #: (n,)
    evenness: np.ndarray  #: (n,) the variance of the draw within all strata, over that within the row's own
    units: np.ndarray  #: (n,) the independent units in the row's stratum

    def take(self, rows: np.ndarray | slice) -> "Strata":
        """Only the given rows."""
        return Strata(*(each[rows] for each in self))

    def within(self, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """(n, k): the `columns` less their stratum's means."""
        sums, sizes = (cluster_sums(each, self.code) for each in (columns * masses[:, None], masses))
        return columns - sums[self.code] / sizes[self.code, None]

    @property
    def inflation(self) -> np.ndarray:
        """(n,): the factor on a residual that makes up for its stratum's mean being taken off."""
        return np.sqrt(self.units / np.maximum(self.units - 1, 1))


def fit_strata(code: np.ndarray, drawn: np.ndarray, masses: np.ndarray, cluster: np.ndarray | None) -> Strata:
    """For rows whose dose, or whose offer, is `drawn` (n, k)."""
    own = code if cluster is None else np.unique(np.c_[code, cluster], axis=0)[:, 0]
    result = Strata(code, np.ones(len(code)), np.bincount(own)[code])
    squares = (result.within(drawn.astype(float), masses) ** 2).sum(axis=1)
    pooled, variances = (
        np.average(squares, weights=masses),
        np.bincount(code, masses * squares) / np.bincount(code, masses),
    )
    share = result.units / (result.units + _PRIOR_ROWS)
    return result._replace(evenness=pooled / (share * variances[code] + (1 - share) * pooled))
