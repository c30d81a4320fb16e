"""The features of a dose that the learners read. They come from the history alone."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from learn_jax import tuning
from learn_jax.arrays import Radials, interpolate
from learn_jax.schema import stored


@stored("dose features", "knots ranks scores coarse fine straight")
class DoseFeatures(NamedTuple):
    """They are level outside the doses that were seen."""

    knots: np.ndarray  #: doses, increasing
    ranks: np.ndarray  #: the share of the rows below each, and half of those at it
    normal_scores: np.ndarray
    coarse: Radials
    fine: Radials
    straight: bool = False  #: between the knots. Two doses cannot tell a bend from a constant

    def normal_score(self, doses: np.ndarray) -> np.ndarray:
        """It jumps at a dose that many rows share, such as none."""
        return np.interp(doses, self.knots, self.normal_scores)

    def centred(self, doses: np.ndarray) -> np.ndarray:
        """The dose less its median, over the range of the doses."""
        return (np.clip(doses, *self.knots[[0, -1]]) - np.interp(0.5, self.ranks, self.knots)) / np.ptp(self.knots)

    def position(self, doses: np.ndarray) -> np.ndarray:
        """From 0 to 1, halfway between the dose and its rank: features are finer where doses are dense."""
        return np.interp(doses, self.knots, (self.ranks + (self.knots - self.knots[0]) / np.ptp(self.knots)) / 2)

    def __call__(self, doses: np.ndarray) -> dict[str, np.ndarray]:
        """(..., ·) each."""
        if self.straight:
            return {name: interpolate(doses, self.knots, own) for name, own in self._curved(self.knots).items()}
        return self._curved(doses)

    def _curved(self, doses: np.ndarray) -> dict[str, np.ndarray]:
        """The slope and the bend are Legendre's polynomials."""
        centred, position = np.interp(doses, self.knots[[0, -1]], [-1, 1])[..., None], self.position(doses)
        return {
            "one": np.ones_like(centred),
            "slope": np.sqrt(3) * centred,
            "bend": np.sqrt(5) / 2 * (3 * centred**2 - 1),
            "score": self.normal_score(doses)[..., None] - np.sqrt(3) * centred,
            "coarse": self.coarse(position),
            "fine": self.fine(position),
            "arms": centred[..., :0],
        }


def of_amounts(doses: np.ndarray) -> DoseFeatures:
    """Knots at quantiles of the rows and of the distinct doses, so that a mass at zero has one on each side."""
    ordered, furthest = np.sort(doses.astype(float)), tuning.FURTHEST
    distinct, shares = np.unique(ordered), np.r_[0, ndtr(np.linspace(-furthest, furthest, tuning.KNOTS)), 1]
    knots = np.unique(np.r_[distinct[:2], *(np.quantile(v, shares, method="nearest") for v in (ordered, distinct))])
    ranks = (np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")) / 2 / len(ordered)
    coarse = Radials(0, 1, tuning.COARSE).centred_on(ranks)
    return DoseFeatures(
        knots, ranks, ndtri(ranks).clip(-furthest, furthest), coarse, Radials(0, 1, tuning.FINE), len(knots) == 2
    )
