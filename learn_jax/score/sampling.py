"""How a sample's rows came about: their weights, their clusters, and what was left to chance."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from pandas.util import hash_array

from learn_jax.arrays import cluster_sums
from learn_jax.learners import Term
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score.estimate import Estimate
from learn_jax.treatment import DoseBasis

#: More rows or clusters than this are pooled, which bounds the memory, and leaves a standard error right to 0.6%.
MOST_UNITS = 2**14
OBSERVATIONAL, EXPERIMENTAL, CLUSTER = "observational", "experimental", "cluster"


@stored("lottery", "")
@dataclass(frozen=True)
class Randomization:
    """Which part of a column the rows may be compared on. This class is the plain lottery; designs/ has others.

    Each regression is of T v on T H, where T keeps a column's mean and its randomized part. Here T is the identity.
    In the methods, `columns` is (n, k), and `masses` is (n,).
    """

    dose_is_random: ClassVar[bool] = True  #: whether chance set the dose itself, and people had no say in it

    def __call__(self, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """T `columns`."""
        return columns

    def centred(self, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """The `columns` less their mean among rows that had the same odds."""
        return columns - masses @ columns / masses.sum()

    def net(self, residuals: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """(n,): the `residuals` less any part that cancels when doses are compared."""
        return residuals

    def restored(self, centred: np.ndarray) -> np.ndarray:
        """`centred` residuals (n,), scaled up for the degrees of freedom that centring took."""
        return centred

    def take(self, rows: np.ndarray | slice) -> "Randomization":
        """Only the given rows."""
        return self

    def varying(self, values: np.ndarray) -> "Randomization":
        """Able to show how the effect varies with these `values` (n, j) of the units."""
        return self

    def decides(self, term: Term) -> bool:
        """Whether the rows can decide a term's coefficients."""
        return True

    def dose_variances(self, basis: DoseBasis, rows: float, noise: float) -> np.ndarray:
        """As `DoseBasis.variances`."""
        return basis.variances(rows)

    @property
    def freedom(self) -> float:
        """The most degrees of freedom that an interval may have."""
        return np.inf


@stored("sampling", "sample row cluster masses randomization")
class Sampling(NamedTuple):
    """Of n rows."""

    sample: str  #: `OBSERVATIONAL` or `EXPERIMENTAL`
    row: np.ndarray  #: each one's place in its table
    cluster: np.ndarray | None  #: one number is one cluster, in both samples
    masses: np.ndarray  #: of mean about 1
    randomization: Randomization = Randomization()

    @classmethod
    def of(cls, name: str, sample: Sample) -> "Sampling":
        """As a plain lottery."""
        row = np.arange(sample.size) if sample.row is None else sample.row
        return cls(name, row, sample.cluster, sample.masses)

    def take(self, rows: np.ndarray | slice) -> "Sampling":
        """Only the given rows."""
        cluster = None if self.cluster is None else self.cluster[rows]
        return Sampling(self.sample, self.row[rows], cluster, self.masses[rows], self.randomization.take(rows))

    def varying(self, values: np.ndarray) -> "Sampling":
        """As in `Randomization`."""
        return self._replace(randomization=self.randomization.varying(values))

    def drawn(self, columns: np.ndarray) -> np.ndarray:
        """T `columns`, which are (n, k) or (n,)."""
        return self.randomization(columns.reshape(len(self.masses), -1), self.masses).reshape(columns.shape)

    def net(self, residuals: np.ndarray) -> np.ndarray:
        """As in `Randomization`."""
        return self.randomization.net(residuals, self.masses)

    @property
    def units(self) -> np.ndarray:
        """(n,): each row's place among the shares of an `Estimate`."""
        return (self.row if self.cluster is None else self.cluster) % MOST_UNITS

    @property
    def signs(self) -> np.ndarray:
        """(n,): ±1. Pooled shares get a sign by lot, since a table may be sorted (Charikar et al. 2002)."""
        own = (self.row if self.cluster is None else self.cluster).astype(np.int64)
        return np.where((own >= MOST_UNITS) & (hash_array(own) % 2 == 1), -1, 1)

    def by_unit(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(units, q): the shares that rows with `values` (n, q) `times` (n,) give."""
        return cluster_sums(values, self.units, times=times * self.signs)

    def total(self, weights: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Estimate:
        """Σ α v, for `weights` α (n, q) and `values` v (n,). A row's share of its error is α times its `errors`."""
        return self.summed(values @ weights, self.by_unit(weights, errors))

    def summed(self, value: np.ndarray, shares: np.ndarray) -> Estimate:
        """An estimate whose `shares` (units, q) are those of these rows."""
        if self.cluster is None:
            return Estimate(value, {self.sample: shares})
        return Estimate(value, {CLUSTER: shares}, max(len(np.unique(self.cluster)) - 1, 1))

    def mean(self, values: np.ndarray) -> Estimate:
        """The weighted mean of `values` (n, q)."""
        weights = self.masses / self.masses.sum()
        return self.summed(weights @ values, self.by_unit(values - weights @ values, weights))
