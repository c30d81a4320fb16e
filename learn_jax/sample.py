"""The encoded form of a table: what every layer above `data/` works on."""

from typing import Any, NamedTuple

import numpy as np

#: The type of a sample's doses, if they are the codes of three or more arms.
ARM_CODE = np.int16


class Sample(NamedTuple):
    """Standardized rows of one table, as NumPy or JAX arrays. A training batch has only the first five fields."""

    covariates: Any  #: (n, p)
    dose: Any  #: (n,) in [0, 1], or arms' codes
    short_term: Any  #: (n, steps, measures); 0 where missing
    observed: Any  #: (n, steps, measures) bool: which short-term outcomes were measured
    outcome: Any  #: (n,); in the experiment, only that of the rows in `arrived` means anything
    weight: Any = None  #: (n,) sample weights of mean 1, if there are any
    cluster: Any = None  #: (n,) whole numbers, which both samples share, if there are clusters
    levels: Any = None  #: (n, q) codes of the covariates with many levels; −1 for an unknown one
    shared: Any = None  #: (n,) bool: whether the row's cluster is in both samples, if any is
    offer: Any = None  #: (n, k) columns of the experiment's instrument, if it does not fix the dose
    stratum: Any = None  #: (n,) from 0, if the experiment has several
    arrived: Any = None  #: (n,) bool: whose long-term outcome the experiment has, if those are used
    follow_up: Any = None  #: (n, 2) of a time to an event: the time, and 1 if the event was seen
    watched: Any = None  #: (n,) the chance of being followed to the horizon, if any row is censored
    row: Any = None  #: (n,) each row's place in its table, from 0

    def take(self, rows: Any) -> "Sample":
        """The sample with only the given rows."""
        return Sample(*(part if part is None else part[rows] for part in self))

    def spaced(self, most: int) -> slice:
        """At most `most` rows, evenly spread over the table."""
        return slice(0, None, -(-self.size // most))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.dose)

    @property
    def units(self) -> np.ndarray:
        """(n, p + q): the covariates and the codes, as `Encoder.encode_units` gives them."""
        return np.hstack([self.covariates, self.levels.astype(np.float32)])

    @property
    def masses(self) -> np.ndarray:
        """(n,): the sample weights, or ones."""
        return np.ones(self.size) if self.weight is None else self.weight

    @property
    def independent_units(self) -> int:
        """The number of clusters, or of rows."""
        return self.size if self.cluster is None else len(np.unique(self.cluster))

    def turns(self, seed: int) -> np.ndarray:
        """(n,): the place of each row, or of its cluster, in a random order.

        The clusters of both samples come first, so that each has one place in both.
        """
        if self.cluster is None:
            return _shuffled(np.arange(self.size), seed)
        shared = np.zeros(self.size, bool) if self.shared is None else self.shared
        places = np.empty(self.size, int)
        for rows, start in ((shared, 0), (~shared, len(np.unique(self.cluster[shared])))):
            places[rows] = start + _shuffled(np.unique(self.cluster[rows], return_inverse=True)[1], seed)
        return places

    def folds(self, count: int, seed: int) -> np.ndarray:
        """(n,): each row's fold. A cluster stays in one fold."""
        return self.turns(seed) % count


def _shuffled(unit: np.ndarray, seed: int) -> np.ndarray:
    """Units that are numbered from 0, numbered again at random."""
    count = int(unit.max(initial=-1)) + 1
    return np.random.default_rng([seed, count]).permutation(count)[unit]


def joined(first: Sample, second: Sample) -> Sample:
    """The rows of both, with the fields that both have."""
    return Sample(
        *(None if a is None or b is None else np.concatenate([a, b]) for a, b in zip(first, second, strict=True))
    )
