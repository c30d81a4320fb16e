"""Named features of a unit and of a dose, and the products of the two that the regressions use."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from learn_jax.inference.regression import FREE, Labels

Features = dict[str, np.ndarray]
#: A set of unit features and a set of dose features. The term has every product of one with the other.
Term = tuple[str, str]

_LINEAR, _COMPONENTS, _LEADING = 64, 16, 20
# The slope that the curve may have outside the data, in outcome deviations for the whole dose range.
_EXTRAPOLATION = 2.0
_SCREENING_ROWS = 20_000
_WIGGLES, _PAIRED = 4, 10


def bumps(values: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """(..., count) Gaussian bumps that overlap smoothly from `low` to `high`."""
    return np.exp(-0.5 * ((values[..., None] - np.linspace(low, high, count)) * (count - 1) / (high - low)) ** 2)


def principal_directions(x: np.ndarray, count: int) -> np.ndarray:
    """(p, count): the directions of most variance in centred rows, by seeded subspace iteration."""
    directions = np.random.default_rng(0).normal(size=(x.shape[1], min(count, x.shape[1])))
    for _ in range(6):
        directions = np.linalg.qr(x.T @ (x @ directions.astype(x.dtype)))[0]
    return directions.astype(float)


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


def fit_unit_basis(x: np.ndarray, targets: np.ndarray) -> UnitBasis:
    """Keep the columns that, or whose squares, go with `targets` (n, k); of many, add principal components."""
    stride = -(-len(x) // _SCREENING_ROWS)
    x, targets = x[::stride], targets[::stride]
    targets = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-12)
    relevance = sum(((v.T @ targets.astype(v.dtype)) ** 2).sum(axis=1) / (v.var(axis=0) + 1e-6) for v in (x, x**2))
    order = np.argsort(-relevance, kind="stable")
    kept = order if len(order) <= _LINEAR else order[: _LINEAR - _COMPONENTS]
    projection = (np.arange(x.shape[1])[:, None] == kept).astype(float)
    if len(order) > _LINEAR:
        projection = np.column_stack([projection, principal_directions(x - x.mean(axis=0), _COMPONENTS)])
    # Rare levels and indicators keep their small spread, and so their small prior.
    projection /= np.maximum((x @ projection).std(axis=0), 1.0)
    z = x @ projection
    curved = np.flatnonzero([len(np.unique(column)) > 3 for column in z.T])[:_LEADING]
    bent = (z - z.mean(axis=0))[:, curved]
    return UnitBasis(projection, z.mean(axis=0), curved, np.stack([bent.min(axis=0), bent.max(axis=0)]))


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


def fit_dose_basis(observational: np.ndarray, experimental: np.ndarray) -> DoseBasis:
    """A first basis: normal scores, and the same variance at every dose."""
    ordered = np.sort(observational.astype(float))
    knots = np.unique(np.quantile(ordered, ndtr(np.linspace(-4, 4, 25)), method="nearest"))
    ranks = (np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")) / 2
    ranks = ranks / len(ordered)
    tried = np.unique(np.quantile(experimental.astype(float), np.linspace(0.005, 0.995, 100), method="nearest"))
    return DoseBasis(knots, ranks, ndtri(ranks), np.zeros(9), tried)


def design(terms: Sequence[Term], unit: Features, dose: Features) -> np.ndarray:
    """(n, columns): the terms' products, for features of n units and of their n doses."""
    count = len(unit["one"])
    products = (unit[u][:, :, None] * dose[d][:, None, :] for u, d in terms)
    return np.concatenate([each.reshape(count, each.shape[1] * each.shape[2]) for each in products], axis=1)


def places(terms: Sequence[Term], unit: Features, dose: Features) -> dict[Term, np.ndarray]:
    """Each term's columns in the design, as an array of (unit features, dose features)."""
    result, start = {}, 0
    for u, d in terms:
        shape = unit[u].shape[-1], dose[d].shape[-1]
        result[u, d] = start + np.arange(shape[0] * shape[1]).reshape(shape)
        start += shape[0] * shape[1]
    return result


def labels(columns: dict[Term, np.ndarray], free: Sequence[Term]) -> Labels:
    """A family for each term, and within it a group for each covariate, so that relevant ones shrink less."""
    families, groups = [], []
    for index, (term, own) in enumerate(columns.items()):
        owner = np.arange(len(own)) // (_WIGGLES if term[0].endswith("wiggle") else 1)
        families.append(np.full(own.size, FREE if term in free else index))
        groups.append(np.repeat(owner, own.shape[1]))
    return Labels(np.concatenate(families), np.concatenate(groups))
