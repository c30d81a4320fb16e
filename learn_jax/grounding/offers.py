"""An experiment that randomized an offer, which people may refuse: the offer is the instrument for the dose.

Every column that the experiment decides is replaced by its projection on the offer, given the covariates. That is
two-stage least squares. The offer times a few modifiers are further instruments, for how the effect differs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.regression import cluster_sums

#: Below this F, the estimate leans toward the confounded one, and no interval of its form is honest.
WEAKEST = 10.0
# Each further instrument leans the estimate toward the confounded one, by one over the first stage's χ². They
# count only so far that all of them lean it by one part in this many.
_LEAN = 50

#: From columns (n, k) to what the strata's means, or the whole mean, leave of them.
Centring = Callable[[np.ndarray], np.ndarray]


def _orthonormal(columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """(n, rank): a basis of the `columns`, whose mean squares are near 1 unless they are 0."""
    sizes, directions = np.linalg.eigh((columns.T * masses) @ columns)
    seen = sizes > 1e-9 * masses.sum()
    return columns @ (directions[:, seen] / np.sqrt(sizes[seen]))


def _along(basis: np.ndarray, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return basis @ ((basis.T * masses) @ columns)


class Offers(NamedTuple):
    """Of the experiment's rows."""

    offer: np.ndarray  #: (n, k) its columns, less their mean
    controls: np.ndarray  #: (n, ·) covariates
    modifiers: np.ndarray  #: (n, j) functions of the covariates, along which the effect may differ
    strength: float = np.inf  #: the first stage's F

    def take(self, rows: np.ndarray | slice) -> "Offers":
        """Only the given rows."""
        return Offers(self.offer[rows], self.controls[rows], self.modifiers[rows], self.strength)

    def _bases(self, centred: Centring, masses: np.ndarray) -> list[np.ndarray]:
        """Of the controls, the offer and its products, each less its part along those before."""
        products = (self.offer[:, :, None] * self.modifiers[:, None]).reshape(len(masses), -1)
        result = list[np.ndarray]()
        for own in map(centred, (np.hstack([self.controls, self.modifiers]), self.offer, products)):
            result.append(_orthonormal(own - sum(_along(each, own, masses) for each in result), masses))
        return result

    def projected(self, columns: np.ndarray, centred: Centring, masses: np.ndarray) -> np.ndarray:
        """(n, k): the part of the `columns` that the offer moves."""
        _, offer, products = self._bases(centred, masses)
        trust = 1 / (1 + _LEAN * products.shape[1] / (self.strength * self.offer.shape[1]))
        return _along(offer, columns, masses) + np.sqrt(trust) * _along(products, columns, masses)

    def controlled(self, columns: np.ndarray, centred: Centring, masses: np.ndarray) -> np.ndarray:
        """(n, k): what the controls leave of the `columns`, scaled up for the degrees of freedom that they use."""
        controls, columns = self._bases(centred, masses)[0], centred(columns)
        return (columns - _along(controls, columns, masses)) / np.sqrt(
            1 - min(controls.shape[1] / len(masses), 0.5)
        )

    def first_stage(
        self, dose: np.ndarray, centred: Centring, masses: np.ndarray, cluster: np.ndarray | None
    ) -> float:
        """The robust F of the offer in the regression of the `dose`."""
        offer, left = self._bases(centred, masses)[1], self.controlled(dose[:, None], centred, masses)
        slopes = (offer.T * masses) @ dose
        shares = cluster_sums(offer * masses[:, None] * (left - _along(offer, left, masses)), cluster)
        return float(slopes @ slopes / (np.square(shares).sum() + 1e-12 * slopes @ slopes + 1e-300))

    @property
    def freedom(self) -> float:
        """Degrees of freedom for Student's t that keep an interval honest, however strong the confounding.

        A test shows it by simulation, for an F of `WEAKEST` and more.
        """
        return self.strength / 4
