"""Estimates that know each row's share of their error, so that any sum of them has the right variance."""

from collections.abc import Callable, Mapping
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


@stored("estimate", "value shares freedom ends")
class Estimate(NamedTuple):
    """q estimates."""

    value: np.ndarray  #: (q,)
    shares: Shares
    freedom: float = np.inf  #: the degrees of freedom of Student's t
    #: If the assumption leaves a range open: the same estimates at its two ends, the bridge's own first.
    ends: tuple["Estimate", ...] = ()

    @property
    def bridged(self) -> "Estimate":
        """As the bridge gives them."""
        return self.ends[0] if self.ends else self

    def at_each_end(self, change: Callable[["Estimate"], "Estimate"]) -> "Estimate":
        """With a `change` made to them, and to their `ends`."""
        return change(self._replace(ends=()))._replace(ends=tuple(map(change, self.ends)))

    @property
    def covariance(self) -> np.ndarray:
        """(q, q)."""
        return sum((each.T @ each for each in self.shares.values()), np.zeros((len(self.value),) * 2))

    @property
    def stderr(self) -> np.ndarray:
        """(q,)."""
        return np.sqrt(sum(((each**2).sum(axis=0) for each in self.shares.values()), np.zeros(len(self.value))))

    @property
    def least_t(self) -> np.ndarray:
        """(q,): each estimate over its standard error, where in the range that is nearest to 0."""
        ratios = [each.value / (each.stderr + 1e-150) for each in self.ends or [self]]
        return np.clip(0, np.min(ratios, axis=0), np.max(ratios, axis=0))

    @property
    def p_value(self) -> np.ndarray:
        """(q,): two-sided, that each is 0."""
        return 2 * stats.t.sf(np.abs(self.least_t), self.freedom)

    @property
    def chi_square(self) -> float:
        """Wald's statistic, that all are 0."""
        return float(self.value @ np.linalg.pinv(self.covariance) @ self.value)

    def interval(self, alpha: float, jointly: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """(q,) each: the shortest that hold the intervals of both `ends`. `jointly`, for all estimates at once."""
        ends = self.ends or [self]
        values = np.array([each.value for each in ends])
        halves = [each.joint_half_width(alpha) if jointly else each.half_width(alpha) for each in ends]
        return (values - halves).min(axis=0), (values + halves).max(axis=0)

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
        shares = {source: own @ matrix for source, own in self.shares.items()}
        return Estimate(self.value @ matrix, shares, self.freedom, tuple(end.times(matrix) for end in self.ends))

    def noisier(self, factor: float) -> "Estimate":
        """With errors of `factor` times the size."""
        return self.at_each_end(lambda own: own.scaled(factor)._replace(value=own.value))

    def scaled(self, factor: float) -> "Estimate":
        """In other units."""
        return self.times(factor * np.eye(len(self.value)))

    def plus(self, other: "Estimate") -> "Estimate":
        """The sum. Both have `ends`, or neither has."""
        ends = tuple(first.plus(second) for first, second in zip(self.ends, other.ends, strict=True))
        shares = added(self.shares, other.shares)
        return Estimate(self.value + other.value, shares, min(self.freedom, other.freedom), ends)

    def beside(self, other: "Estimate") -> "Estimate":
        """Both, as one longer vector."""
        first, second = np.vsplit(np.eye(len(self.value) + len(other.value)), [len(self.value)])
        return self.times(first).plus(other.times(second))

    def allowing_for(self, shares: Shares) -> "Estimate":
        """With further errors."""
        return self.at_each_end(lambda own: own._replace(shares=added(own.shares, shares)))

    def pooled(self) -> "Estimate":
        """With the same covariance, and nothing of any one row. Huge errors do not hide the small ones."""
        scale = self.stderr + 1e-150
        return self._replace(shares={"all rows": root_of(self.covariance / scale / scale[:, None]).T * scale})

    def set_apart(self, label: str, *sources: str) -> "Estimate":
        """With the errors of these `sources` taken as independent of those of other estimates."""
        shares = {f"{name}, {label}" if name in sources else name: own for name, own in self.shares.items()}
        return self._replace(shares=shares)


def satterthwaite(*parts: Estimate) -> float:
    """The degrees of freedom of a sum, from each part's share of its variance (Satterthwaite 1946)."""
    sizes = np.array([(part.stderr**2).sum() for part in parts]) + 1e-300
    spread = float((sizes / sizes.sum()) ** 2 @ [1 / part.freedom for part in parts])
    return 1 / spread if spread > 1e-12 else np.inf
