"""A dose that is an amount, encoded from 0 to 1."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import Radials, hats, interpolate
from learn_jax.schema import stored
from learn_jax.treatment import features
from learn_jax.treatment.basis import DoseBasis, of_amounts
from learn_jax.treatment.support import TAIL


@stored("amount", "basis on_tried grid on_grid anchors covered")
class Treatment(NamedTuple):
    """As the two samples hold it."""

    basis: DoseBasis  #: b(a), which the experiment decides
    on_tried: dict[str, np.ndarray]  #: tables (tried, ·): the standardized dose, and finer functions of it
    grid: np.ndarray  #: over both samples' doses
    on_grid: dict[str, np.ndarray]  #: tables (grid, ·) of further features, which a fit adds
    anchors: np.ndarray  #: a few of the experiment's doses, whose mean stands for that over all
    covered: np.ndarray  #: (2,) the range of the experiment's doses, and of the history's supported ones

    @classmethod
    def fit(cls, history: np.ndarray, experiment: np.ndarray) -> "Treatment":
        """From each sample's doses (n,)."""
        basis = of_amounts(experiment)
        tried, doses = basis.tried, np.clip(experiment.astype(float), *basis.tried[[0, -1]])
        position = (stats.percentileofscore(doses, tried, "mean") / 100 + (tried - tried[0]) / np.ptp(tried)) / 2
        slope, fine = (tried[:, None] - doses.mean()) / doses.std(), Radials(0, 1, tuning.FINE)(position)
        # Arms are on the grid, so that a table is exact where the experiment has its rows.
        quantiles = np.quantile(doses, np.linspace(0, 1, tuning.KNOTS), method="nearest")
        grid = np.r_[tried if len(tried) < 2 * tuning.KNOTS else quantiles, features.of_amounts(history).knots]
        grid = np.union1d(grid, np.linspace(grid.min(), grid.max(), tuning.KNOTS))
        grid = grid[np.r_[True, np.diff(grid) > 1e-6]]
        anchors = np.quantile(doses, (np.arange(tuning.ANCHORS) + 0.5) / tuning.ANCHORS, method="nearest")
        ends = np.r_[np.quantile(history, [TAIL, 1 - TAIL]), tried]
        return cls(basis, {"slope": slope, "fine": fine}, grid, {}, anchors, np.array([ends.min(), ends.max()]))

    def features(self, doses: np.ndarray) -> dict[str, np.ndarray]:
        """(..., ·) each."""
        found = {name: interpolate(doses, self.basis.tried, table) for name, table in self.on_tried.items()}
        found |= {name: self.read(table, doses) for name, table in self.on_grid.items()}
        return found | {"one": np.ones((*doses.shape, 1)), "basis": self.basis(doses)}

    def read(self, table: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(..., k): a `table` (grid, k) at these doses."""
        return interpolate(doses, self.grid, table)

    def read_as_tried(self, table: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """The same, as far as the experiment can check it: straight between its doses, and level beyond."""
        return interpolate(doses, self.basis.tried, self.read(table, self.basis.tried))

    def beyond(self, doses: np.ndarray) -> np.ndarray:
        """How far each dose lies past the experiment's, in standard deviations of those."""
        tried = self.basis.tried
        return np.abs(doses - np.clip(doses, tried[0], tried[-1])) * np.ptp(self.on_tried["slope"]) / np.ptp(tried)

    def untried(self, doses: np.ndarray, within: np.ndarray, outside: float) -> np.ndarray:
        """(..., ·): errors that grow with the distance from the experiment's doses. Doses far apart err apart.

        Over the whole range, they grow by `within` (...) among the `covered` doses, and by `outside` past them.
        """
        tried, inside = self.basis.tried, np.clip(doses, *self.covered)
        place = np.searchsorted(tried, inside).clip(1, len(tried) - 1)
        gap = np.minimum(np.abs(inside - tried[place - 1]), np.abs(inside - tried[place]))
        size = (within * gap + outside * np.abs(doses - inside)) / np.ptp(self.grid)
        where = hats(doses, np.linspace(self.grid[0], self.grid[-1], len(self.anchors) + 1))
        return size[..., None] * where / np.linalg.norm(where, axis=-1, keepdims=True)
