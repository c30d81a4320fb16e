"""Named features of a unit. A stored model holds coefficients on them."""

from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import Radials, principal_directions
from learn_jax.learners.terms import Features
from learn_jax.sample import Sample
from learn_jax.schema import stored


def screen(sample: Sample) -> np.ndarray:
    """(p, d): a projection that orders the covariates by how they go with the outcome, the dose or their product.

    Of very many, it keeps those that beat chance, and adds principal components.
    """
    some = sample.take(sample.spaced(tuning.SUBSAMPLE))
    x, wide = some.covariates, some.covariates.shape[1] > tuning.MOST_COLUMNS
    targets = np.column_stack([some.outcome, some.dose, some.outcome * (some.dose - some.dose.mean())])
    targets = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-12)
    chi_squares = np.hstack([(v.T @ targets) ** 2 / (len(x) * v.var(axis=0)[:, None] + 1e-6) for v in (x, x**2)])
    order = np.argsort(-chi_squares.sum(axis=1), kind="stable")
    if wide:
        beyond_chance = (chi_squares.max(axis=1) > 2 * np.log(chi_squares.size)).sum()
        order = order[: np.clip(beyond_chance, 2 * tuning.LEADING, tuning.MOST_COLUMNS)]
    components = [principal_directions(x - x.mean(axis=0), tuning.LEADING)] if wide else []
    return np.hstack([np.arange(x.shape[1])[:, None] == order, *components]).astype(np.float32)


@stored("unit features", "centre curved limits leading paired radials")
class UnitFeatures(NamedTuple):
    """Straight and curved features of standardized columns, which come in the order of their relevance."""

    centre: np.ndarray  #: (d,)
    curved: np.ndarray  #: indices of the columns that get curved features
    limits: np.ndarray  #: (2, d): past these, curved features stay level
    leading: int  #: so many columns may change the dose's effect
    paired: int  #: so many are multiplied in pairs
    radials: Radials

    def __call__(self, z: np.ndarray) -> Features:
        z = np.subtract(z, self.centre, order="F")
        tame = np.clip(z, *self.limits)
        bent = tame[:, self.curved]
        radial = self.radials(bent.T).swapaxes(1, 2)
        first, second = np.triu_indices(min(z.shape[1], self.paired), k=1)
        return {
            "one": np.ones((len(z), 1)),
            "linear": z,
            "leading": z[:, : self.leading],
            "square": (bent**2 - 1) / np.sqrt(2),
            "radial": radial.reshape(self.radials.number * len(self.curved), len(z)).T,
            "pair": tame[:, first] * tame[:, second],
        }


def fit_unit_features(z: np.ndarray) -> UnitFeatures:
    """For rows like `z` (n, d)."""
    some, centre, half = z[:: -(-len(z) // tuning.SUBSAMPLE)], z.mean(axis=0, dtype=float), tuning.FURTHEST / 2
    curved = np.flatnonzero([len(np.unique(column)) > 3 for column in some.T])[: tuning.LEADING]
    # Products of the few most extreme values would have all the leverage.
    tail = tuning.FEW_ROWS / max(len(z), 1000 * tuning.FEW_ROWS)
    limits = np.quantile(z, [tail, 1 - tail], axis=0, method="nearest") - centre
    radials = Radials(-half, half, tuning.UNIT_RADIALS).centred_on(np.linspace(-half, half))
    return UnitFeatures(centre, curved, limits, tuning.LEADING, tuning.PAIRED, radials)
