"""Estimates that know each row's share of their error, so that any sum of them has the right variance."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.arrays import root_of
from learn_jax.schema import stored

# So many draws put a simultaneous band's 95% point within half a percent.
_DRAWS = 20_000

#: For each source of error, an array (units, q). A unit is a row, a cluster, or an error that no row shows.
#: Units are independent, so a variance is the sum of the squares of all shares.
Shares = Mapping[str, np.ndarray]


def added(first: Shares, second: Shares) -> Shares:
    """Unit by unit, for the sources that both have."""
    result = {**first, **second}
    for source in first.keys() & second.keys():
        short, long = sorted((first[source], second[source]), key=len)
        result[source] = long + np.pad(short, ((0, len(long) - len(short)), (0, 0)))
    return result


@stored("estimate", "value shares freedom")
class Estimate(NamedTuple):
    """q estimates."""

    value: np.ndarray  #: (q,)
    shares: Shares
    freedom: float = np.inf  #: the degrees of freedom of Student's t

    @property
    def covariance(self) -> np.ndarray:
        """(q, q)."""
        return sum((each.T @ each for each in self.shares.values()), np.zeros((len(self.value),) * 2))

    @property
    def stderr(self) -> np.ndarray:
        """(q,)."""
        return np.sqrt(sum(((each**2).sum(axis=0) for each in self.shares.values()), np.zeros(len(self.value))))

    @property
    def p_value(self) -> np.ndarray:
        """(q,): two-sided, that each is 0."""
        return 2 * stats.t.sf(np.abs(self.value) / (self.stderr + 1e-150), self.freedom)

    def half_width(self, alpha: float) -> np.ndarray:
        """(q,) of intervals of level 1 − `alpha`."""
        return stats.t.isf(alpha / 2, self.freedom) * self.stderr

    def joint_half_width(self, alpha: float) -> np.ndarray:
        """(q,) of a band that holds all of the estimates at once."""
        return np.maximum(np.quantile(self.largest_errors(), 1 - alpha) * self.stderr, self.half_width(alpha))

    def largest_errors(self) -> np.ndarray:
        """Seeded draws of the largest error among the estimates, each in its own standard errors."""
        deviations, rng = self.stderr + 1e-150, np.random.default_rng(0)
        root = root_of(self.covariance / deviations / deviations[:, None])
        draws = np.abs(rng.normal(size=(_DRAWS, root.shape[1])) @ root.T).max(axis=1)
        return (
            draws if np.isinf(self.freedom) else draws / np.sqrt(rng.chisquare(self.freedom, _DRAWS) / self.freedom)
        )

    def times(self, matrix: np.ndarray) -> "Estimate":
        """r linear combinations (q, r)."""
        return Estimate(
            self.value @ matrix, {source: own @ matrix for source, own in self.shares.items()}, self.freedom
        )

    def scaled(self, factor: float) -> "Estimate":
        """In other units."""
        return self.times(factor * np.eye(len(self.value)))

    def plus(self, other: "Estimate") -> "Estimate":
        """The sum."""
        return Estimate(
            self.value + other.value, added(self.shares, other.shares), min(self.freedom, other.freedom)
        )

    def beside(self, other: "Estimate") -> "Estimate":
        """Both, as one longer vector."""
        first, second = np.vsplit(np.eye(len(self.value) + len(other.value)), [len(self.value)])
        return self.times(first).plus(other.times(second))

    def allowing_for(self, shares: Shares) -> "Estimate":
        """With further errors."""
        return self._replace(shares=added(self.shares, shares))

    def set_apart(self, label: str, *sources: str) -> "Estimate":
        """With the errors of these `sources` taken as independent of those of other estimates."""
        shares = {f"{name}, {label}" if name in sources else name: own for name, own in self.shares.items()}
        return self._replace(shares=shares)


def satterthwaite(*parts: Estimate) -> float:
    """The degrees of freedom of a sum, from each part's share of its variance (Satterthwaite 1946)."""
    sizes = np.array([(part.stderr**2).sum() for part in parts]) + 1e-300
    spread = float((sizes / sizes.sum()) ** 2 @ [1 / part.freedom for part in parts])
    return 1 / spread if spread > 1e-12 else np.inf
