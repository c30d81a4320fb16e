"""The encoded form of a table: what every layer above `data/` works on."""

from typing import Any, NamedTuple


class Sample(NamedTuple):
    """Standardized rows of one table, as NumPy or JAX arrays."""

    covariates: Any  #: (n, p)
    dose: Any  #: (n,) in [0, 1]
    short_term: Any  #: (n, steps, measures); 0 where missing
    observed: Any  #: (n, steps, measures) bool: which short-term outcomes were measured
    outcome: Any  #: (n,); 0 in the experiment, which has none

    def take(self, rows: Any) -> "Sample":
        """The sample with only the given rows."""
        return Sample(*(part[rows] for part in self))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.dose)
