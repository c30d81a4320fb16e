"""A dose of arms, which have no order. Each function of it is a table with a row for each arm's code."""

from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.schema import stored
from learn_jax.treatment.amount import Treatment
from learn_jax.treatment.basis import DoseBasis
from learn_jax.treatment.support import Support


@stored("arm basis", "tried table freedom")
class ArmBasis(DoseBasis):
    """The constant, and contrasts that are orthonormal over the sample. An arm that it lacks is its mean arm."""

    @classmethod
    def fit(cls, codes: np.ndarray) -> "ArmBasis":
        """For a sample with these `codes` (n,). The last row stands for all higher codes."""
        shares = np.bincount(codes, minlength=codes.max() + 2) / len(codes)
        roots, present = np.sqrt(shares[shares > 0])[:, None], shares > 0
        table = np.zeros((len(shares), max(len(roots), 2)))
        table[present, : len(roots)] = np.linalg.qr(roots, "complete")[0] / roots
        table[:, 0] = 1
        return cls(np.arange(len(table), dtype=float), table, np.ones(table.shape[1]))

    def sizes(self, bends: float = 1.0) -> np.ndarray:
        """All contrasts are alike, and together as large as one slope."""
        count = len(self.unshrunk) - 1
        return np.r_[1, np.full(count, count**-0.5)]


@stored("arm features", "basis most_bent most_coarse")
class ArmFeatures(NamedTuple):
    """As `DoseFeatures`. The more arms there are, the fewer of a unit's features are multiplied by them."""

    basis: ArmBasis
    most_bent: int
    most_coarse: int

    def centred(self, doses: np.ndarray) -> np.ndarray:
        return np.zeros(doses.shape)

    def position(self, doses: np.ndarray) -> np.ndarray:
        return np.zeros(doses.shape)

    def __call__(self, doses: np.ndarray) -> dict[str, np.ndarray]:
        one, contrasts = np.split(self.basis(doses), [1], axis=-1)
        count, none = contrasts.shape[-1], contrasts[..., :0]
        return dict.fromkeys(("slope", "score", "fine"), none) | {
            "one": one,
            "arms": contrasts,
            "bend": contrasts if count < self.most_bent else none,
            "coarse": contrasts if self.most_bent <= count < self.most_coarse else none,
            "u": 0 * one,
        }


@stored("arms as a treatment", "basis on_tried grid on_grid anchors covered")
class ArmTreatment(Treatment):
    """Its grid is the experiment's arms. Of a few, each may suit other units, as a slope may."""

    @classmethod
    def fit(cls, history: np.ndarray, experiment: np.ndarray) -> "ArmTreatment":
        basis = ArmBasis.fit(experiment)
        grid, contrasts = basis.tried[:-1], basis.table[:, 1:]
        on_tried = {
            "slope": contrasts if len(grid) <= tuning.MANY_ARMS else contrasts[:, :0],
            "fine": contrasts[:, :0],
        }
        return cls(basis, on_tried, grid, {}, grid[: tuning.ANCHORS], grid[[0, -1]])

    def beyond(self, doses: np.ndarray) -> np.ndarray:
        return np.zeros(doses.shape)


class ArmSupport(Support):
    """Advice chooses among all of the experiment's arms."""

    @classmethod
    def of(cls, count: int) -> "ArmSupport":
        """The checks of a fit compare the first two, which the history has most of."""
        return cls([0, count - 1], [0, count - 1], [0.0, 1.0], [], [], [*map(float, range(count))], True)

    def candidates(self, count: int = 0, including: float | None = None) -> np.ndarray:
        return np.array(self.tried_doses)

    @property
    def figures(self) -> dict[str, list[float]]:
        return {}
