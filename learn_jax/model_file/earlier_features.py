"""Format versions 1 and 2: named features of a unit and of a dose, and the products of the two."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learn_jax.learners.terms import Features, Term
from learn_jax.schema import stored

_LEADING = 20
# The slope that the curve may have outside the data, in outcome deviations for the whole dose range.
_EXTRAPOLATION = 2.0
_WIGGLES, _PAIRED = 4, 10


def bumps(values: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """(..., count) Gaussian bumps that overlap smoothly from `low` to `high`."""
    return np.exp(-0.5 * ((values[..., None] - np.linspace(low, high, count)) * (count - 1) / (high - low)) ** 2)


@stored("unit features of version 2", "projection centre curved limits")
class UnitBasis(NamedTuple):
    """Straight and curved features of up to 64 standardized directions, the most relevant first."""

    projection: np.ndarray  #: (p, d)
    centre: np.ndarray  #: (d,)
    curved: np.ndarray  #: indices of the directions that get curved features
    limits: np.ndarray  #: (2, curved): past these, curved features stay level

    def linear(self, x: np.ndarray) -> np.ndarray:
        """The directions themselves, (n, d)."""
        return x @ self.projection - self.centre

    def __call__(self, x: np.ndarray) -> Features:
        z = self.linear(x)
        bent = np.clip(z[:, self.curved], *self.limits)
        first, second = np.triu_indices(min(z.shape[1], _PAIRED), k=1)
        tame = np.clip(z[:, :_PAIRED], -3, 3)
        return {
            "one": np.ones((len(z), 1)),
            "pair": tame[:, first] * tame[:, second],
            "linear": z,
            "leading": z[:, :_LEADING],
            "square": (bent**2 - 1) / np.sqrt(2),
            "wiggle": bumps(bent, -1.5, 1.5, _WIGGLES).reshape(len(z), _WIGGLES * len(self.curved)) - 0.4,
        }


@stored("dose features of version 2", "knots ranks scores log_variance tried")
class DoseBasis(NamedTuple):
    """Features of a dose on the model's scale."""

    knots: np.ndarray  #: observational doses, increasing
    ranks: np.ndarray  #: the share of observational doses below each
    scores: np.ndarray  #: their scores
    log_variance: np.ndarray  #: coefficients, on `smooth`, of the variance that the short-term outcomes explain
    tried: np.ndarray  #: quantiles of the experiment's doses

    def score(self, dose: np.ndarray) -> np.ndarray:
        """A dose on the scale on which the observational sample's choices are additive, with normal noise."""
        return np.interp(dose, self.knots, self.scores)

    def smooth(self, dose: np.ndarray) -> np.ndarray:
        """(..., 9): the basis of the variance models. It is level outside the observational doses."""
        dose = np.clip(dose, self.knots[0], self.knots[-1])
        return np.concatenate([np.stack([dose**0, 4 * dose - 2], axis=-1), bumps(dose, 0, 1, 7)], axis=-1)

    def __call__(self, dose: np.ndarray) -> Features:
        # Outside the data nothing is known of the curve, so it stays level, and only its band grows.
        inside = np.clip(dose, min(self.knots[0], self.tried[0]), max(self.knots[-1], self.tried[-1]))
        centred = 2 * inside[..., None] - 1
        slope, bend = np.sqrt(3) * centred, np.sqrt(5) / 2 * (3 * centred**2 - 1)
        shape, coarse = np.concatenate([slope, bend], axis=-1), bumps(inside, 0, 1, 5)
        # Hidden confounding can only be large where the short-term outcomes vary much.
        spread = np.exp(self.smooth(dose) @ self.log_variance / 2)[..., None]
        untried = spread * np.abs(dose[..., None] - self.tried).min(axis=-1, keepdims=True)
        untried += _EXTRAPOLATION * np.abs(dose - inside)[..., None]
        return {
            "one": np.ones_like(slope),
            "slope": slope,
            "bend": bend,
            "coarse": coarse,
            "bumps": bumps(inside, -0.25, 1.25, 13),
            # Finer where the doses are dense, which a skewed dose needs.
            "fine": bumps((inside + np.interp(dose, self.knots, self.ranks)) / 2, 0, 1, 17),
            "spread": spread,
            "spread_shape": spread * shape,
            "spread_coarse": spread * coarse,
            "spread_bumps": spread * bumps(inside, 0, 1, 9),
            "untried": untried * coarse / np.linalg.norm(coarse, axis=-1, keepdims=True),
        }


def places(terms: Sequence[Term], unit: Features, dose: Features) -> dict[Term, np.ndarray]:
    """Each term's columns in the design, as an array of (unit features, dose features)."""
    result, start = {}, 0
    for u, d in terms:
        shape = unit[u].shape[-1], dose[d].shape[-1]
        result[u, d] = start + np.arange(shape[0] * shape[1]).reshape(shape)
        start += shape[0] * shape[1]
    return result
