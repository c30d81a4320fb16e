"""How the dose was chosen: score(dose) = an additive function of the covariates + normal noise."""

from typing import NamedTuple

import numpy as np

from learn_jax.inference.features import DoseBasis, UnitBasis, design, labels, places
from learn_jax.inference.regression import Posterior, gram, regress
from learn_jax.inference.surface import EXPECTATION, UNSHRUNK
from learn_jax.sample import Sample


class Choice(NamedTuple):
    """A fitted model of the dose. The score has mean 0 and variance 1 over the rows."""

    scores: np.ndarray  #: at the basis's knots
    expectation: np.ndarray  #: coefficients on `EXPECTATION`
    deviations: np.ndarray  #: of the expected score, and of the noise


def fit_choice(sample: Sample, units: UnitBasis, doses: DoseBasis) -> Choice:
    """Maximum likelihood for the increasing, piecewise linear score, and a shrunk regression for the rest."""
    knots, count = doses.knots, sample.size

    def columns(rows: slice) -> np.ndarray:
        unit = units(sample.covariates[rows])
        ramps = np.clip((sample.dose[rows, None] - knots[:-1]) / np.diff(knots), 0, 1)
        return np.column_stack([design(EXPECTATION, unit, unit), ramps])

    unit = units(sample.covariates[:1])
    priors = labels(places(EXPECTATION, unit, unit), UNSHRUNK)
    products, size = gram(columns, np.ones(count)), len(priors.family)

    def regression(rises: np.ndarray) -> tuple[Posterior, np.ndarray]:
        """The regression of the score that rises by so much from knot to knot, standardized; and that score."""
        mean = products[0, size:] @ rises / count
        scale = np.sqrt(rises @ products[size:, size:] @ rises / count - mean**2)
        lift = np.eye(len(products), size + 1)
        lift[0, size], lift[size:, size] = -mean / scale, rises / scale
        return regress(lift.T @ products @ lift, count, priors), (np.r_[0, np.cumsum(rises)] - mean) / scale

    rises = np.diff(doses.scores)
    first, _ = regression(rises)
    explained = first.root.T @ products[:size, size:]
    residual = products[size:, size:] - explained.T @ explained / first.noise
    # Damped Newton steps on ½ risesᵀ residual rises − Σ rows · log(rise), which is convex.
    rows = count * np.diff(doses.ranks)
    for _ in range(30):
        step = np.linalg.solve(residual + np.diag(rows / rises**2), rows / rises - residual @ rises)
        rises = rises + step / max(1.0, 2 * np.abs(step / rises).max())
    final, scores = regression(rises)
    return Choice(scores, final.mean, np.sqrt(np.maximum([1 - final.noise, final.noise], 0.01)))
