"""Named features of a unit and of a dose. A stored model holds coefficients on them."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from learn_jax.grounding.terms import Features
from learn_jax.sample import Sample

#: Choices that need only a look at the data are made on this many rows, which put a mean within 1% of a deviation.
SUBSAMPLE = 20_000
# These bound the cost. Of the columns, so many enter at all, vary with the dose and bend, and interact in pairs.
_MOST, _SCREENED, _COMPONENTS, LEADING, _PAIRED = 256, 48, 16, 24, 10
#: Radial functions of each curved column: with the square, enough for a turn in each quarter of its rows.
RADIAL_COUNT = 4


def radial_basis(values: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """(..., count) Gaussian radial basis functions that overlap smoothly from `low` to `high`."""
    steps = np.subtract.outer(np.arange(count), (values - np.float64(low)) * ((count - 1) / (high - low)))
    steps *= -0.5 * steps
    return np.moveaxis(np.exp(steps, out=steps), 0, -1)


def fade(value: np.ndarray | float, middle: float, steepness: float) -> np.ndarray:
    """The smooth form of `value < middle`, for values of 0 or more: 1 at 0, and a half at `middle`."""
    return 1 / (1 + (np.asarray(value, float) / middle) ** steepness)


def hats(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(..., knots): the weights of linear interpolation, which is level outside the knots."""
    return interpolate(values, knots, np.eye(len(knots)))


def interpolate(values: np.ndarray, knots: np.ndarray, table: np.ndarray) -> np.ndarray:
    """(..., k): the rows of `table` (knots, k) between the knots, and level outside them."""
    place = np.interp(values, knots, np.arange(len(knots)))
    lower = np.minimum(place.astype(int), len(knots) - 2)
    share = (place - lower)[..., None]
    return (1 - share) * table[lower] + share * table[lower + 1]


def principal_directions(x: np.ndarray, count: int) -> np.ndarray:
    """(p, count): the directions of most variance in centred rows, by seeded subspace iteration."""
    directions = np.random.default_rng(0).normal(size=(x.shape[1], min(count, x.shape[1])))
    for _ in range(6):
        directions = np.linalg.qr(x.T @ (x @ directions.astype(x.dtype)))[0]
    return directions.astype(float)


def screen(sample: Sample) -> np.ndarray:
    """(p, d): the covariates, those first that go most with the outcome, the dose or their product.

    Of very many, the projection keeps those that beat chance, and adds principal components.
    """
    x, dose, _, _, outcome = sample.take(sample.spaced(SUBSAMPLE))[:5]
    targets = np.column_stack([outcome, dose, outcome * (dose - dose.mean())])
    targets = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-12)
    scores = np.hstack([(v.T @ targets) ** 2 / (len(x) * v.var(axis=0)[:, None] + 1e-6) for v in (x, x**2)])
    order, wide = np.argsort(-scores.sum(axis=1), kind="stable"), x.shape[1] > _MOST
    if wide:
        order = order[: np.clip((scores.max(axis=1) > 2 * np.log(scores.size)).sum(), _SCREENED, _MOST)]
    projection = (np.arange(x.shape[1])[:, None] == order).astype(np.float32)
    if wide:
        components = principal_directions(x - x.mean(axis=0), _COMPONENTS).astype(np.float32)
        projection = np.column_stack([projection, components / np.maximum((x @ components).std(axis=0), 1)])
    return projection


class UnitBasis(NamedTuple):
    """Straight and curved features of standardized columns, which come in the order of their relevance."""

    centre: np.ndarray  #: (d,)
    curved: np.ndarray  #: indices of the columns that get curved features
    limits: np.ndarray  #: (2, d): past these, curved features stay level

    def __call__(self, z: np.ndarray) -> Features:
        z = z - self.centre
        tame = np.clip(z, *self.limits)
        bent = tame[:, self.curved]
        radial = radial_basis(bent, -1.5, 1.5, RADIAL_COUNT) - 0.4  # That is about their mean.
        first, second = np.triu_indices(min(z.shape[1], _PAIRED), k=1)
        return {
            "one": np.ones((len(z), 1)),
            "linear": z,
            "leading": z[:, :LEADING],
            "square": (bent**2 - 1) / np.sqrt(2),
            "radial": radial.reshape(len(z), RADIAL_COUNT * len(self.curved)),
            "pair": tame[:, first] * tame[:, second],
        }


def fit_unit_basis(z: np.ndarray) -> UnitBasis:
    """The basis for rows like `z` (n, d)."""
    curved = np.flatnonzero([len(np.unique(column[:: -(-len(z) // SUBSAMPLE)])) > 3 for column in z.T])[:LEADING]
    centre = z.mean(axis=0, dtype=float)
    # Products of the few most extreme values would have all the leverage.
    tail = min(0.001, 3 / len(z))
    return UnitBasis(centre, curved, np.quantile(z, [tail, 1 - tail], axis=0, method="nearest") - centre)


class DoseBasis(NamedTuple):
    """Features of a dose. They are level outside the doses that were seen."""

    knots: np.ndarray  #: doses, increasing
    ranks: np.ndarray  #: the share of the rows below each, and half of those at it

    def score(self, dose: np.ndarray) -> np.ndarray:
        """The normal score of a dose. It jumps at a dose that many rows share, such as none."""
        return np.interp(dose, self.knots, np.clip(ndtri(self.ranks), -3, 3))

    def centred(self, dose: np.ndarray) -> np.ndarray:
        """The dose less its median, over the range of the doses."""
        return (np.clip(dose, *self.knots[[0, -1]]) - np.interp(0.5, self.ranks, self.knots)) / np.ptp(self.knots)

    def position(self, dose: np.ndarray) -> np.ndarray:
        """From 0 to 1, halfway between the dose and its rank: features are finer where doses are dense."""
        return np.interp(dose, self.knots, (self.ranks + (self.knots - self.knots[0]) / np.ptp(self.knots)) / 2)

    def __call__(self, dose: np.ndarray) -> Features:
        centred, position = np.interp(dose, self.knots[[0, -1]], [-1, 1])[..., None], self.position(dose)
        return {
            "one": np.ones_like(centred),
            "slope": np.sqrt(3) * centred,
            "bend": np.sqrt(5) / 2 * (3 * centred**2 - 1),
            "score": self.score(dose)[..., None] - np.sqrt(3) * centred,
            "coarse": radial_basis(position, 0, 1, 5) - 0.5,
            "fine": radial_basis(position, 0, 1, 13),
        }


def fit_dose_basis(dose: np.ndarray) -> DoseBasis:
    """Knots at quantiles of the rows and of the distinct doses, so that a mass at zero has one on each side."""
    ordered, shares = np.sort(dose.astype(float)), np.r_[0, ndtr(np.linspace(-3, 3, 19)), 1]
    distinct = np.unique(ordered)
    knots = np.unique(np.r_[distinct[:2], *(np.quantile(v, shares, method="nearest") for v in (ordered, distinct))])
    ranks = (np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")) / 2
    return DoseBasis(knots, ranks / len(ordered))
