"""How a residual's variance depends on the dose, and on the unit."""

from typing import NamedTuple

import numpy as np

from learn_jax.inference.features import DoseBasis, UnitBasis, design, labels, places
from learn_jax.inference.regression import in_blocks, regress
from learn_jax.inference.stacking import variance_curve
from learn_jax.inference.surface import EXPECTATION, UNSHRUNK, variance_factor
from learn_jax.sample import Sample

# Chance and misfit alone spread the units' log variances by about this much, so only what exceeds it counts.
_NEGLIGIBLE = 0.2
# A squared residual counts for at most this many times its variance, so that outliers do not mark their units.
_LARGEST_SQUARE = 12.0


class Noise(NamedTuple):
    """The variance is the product of a dose's part and a unit's. Both are coefficients of a logarithm."""

    by_dose: np.ndarray  #: on `DoseBasis.smooth`
    by_unit: np.ndarray  #: on `EXPECTATION`

    def variance(self, sample: Sample, units: UnitBasis, doses: DoseBasis) -> np.ndarray:
        """(n,), for each row."""

        def factor(rows: slice) -> np.ndarray:
            unit = units(sample.covariates[rows])
            return variance_factor(design(EXPECTATION, unit, unit), self.by_unit)

        return np.exp(doses.smooth(sample.dose) @ self.by_dose) * in_blocks(factor, sample.size)


def fit_noise(sample: Sample, residuals: np.ndarray, units: UnitBasis, doses: DoseBasis) -> Noise:
    """A shrunk gamma regression of the squared residuals, by a few steps of Fisher scoring."""
    smooth, unit = doses.smooth(sample.dose), units(sample.covariates)
    additive, priors = design(EXPECTATION, unit, unit), labels(places(EXPECTATION, unit, unit), UNSHRUNK)
    squares = residuals**2 / np.exp(smooth @ variance_curve(smooth, residuals))
    squares, by_unit = squares / (squares.mean() + 1e-12), np.zeros(additive.shape[1])
    for _ in range(3):
        factor = variance_factor(additive, by_unit)
        table = np.column_stack([additive, np.log(factor) + np.minimum(squares / factor, _LARGEST_SQUARE) - 1])
        by_unit = regress(table.T @ table, len(table), priors, rounds=8).mean
    by_unit *= 1 - _NEGLIGIBLE**2 / max(np.var(additive @ by_unit), _NEGLIGIBLE**2)
    return Noise(variance_curve(smooth, residuals / np.sqrt(variance_factor(additive, by_unit))), by_unit)
