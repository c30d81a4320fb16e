"""The population's average curve as sums over its units, for a model that is saved without anyone's row."""

from typing import NamedTuple

import numpy as np

from learn_jax.arrays import hats
from learn_jax.curves import Average, Curves, Units
from learn_jax.curves.bands import asked
from learn_jax.schema import stored
from learn_jax.score import Estimate

# Beside the doses that answers show by default, so many are spread over the range, and a few far beyond it.
_SPREAD, _BEYOND = 65, np.array([0.02, 0.1, 0.25, 0.5, 1, 2, 10, 1000])


@stored("sums", "doses reported bridged uncorrected alone")
class Sums(NamedTuple):
    """The fields of an `Average` at many doses, between which they are interpolated."""

    doses: np.ndarray  #: encoded
    reported: np.ndarray
    bridged: Estimate
    uncorrected: np.ndarray
    alone: np.ndarray  #: the history's own curve, in the user's units

    @classmethod
    def of(cls, curves: Curves, population: Units, exact: np.ndarray) -> "Sums":
        """They are `exact` at these doses, which are in the user's units."""
        encoder = curves.encoder
        further = [] if encoder.arms else np.r_[-_BEYOND, np.linspace(0, 1, _SPREAD), 1 + _BEYOND]
        doses = np.union1d(encoder.encode_dose(exact), further)
        given = encoder.dose_range[0] + doses[None] * np.ptp(encoder.dose_range)
        found = curves.average(population, given)
        alone = population.weights @ curves.uncorrected().predict(population.x, given)
        return cls(doses, found.reported, found.modelled.bridged.pooled(), found.uncorrected + 0 * doses, alone)

    def average(self, curves: Curves, doses: np.ndarray, contrast: bool) -> Average:
        """As `Curves.average`, at `doses` (1, m)."""
        question = hats(curves.encoder.encode_dose(doses[0]), self.doses).T @ asked(doses, contrast)
        uncorrected = self.uncorrected @ question
        modelled = curves.shown.spanning(self.bridged.times(question), uncorrected)
        return Average(self.reported @ question, modelled, contrast, uncorrected)
