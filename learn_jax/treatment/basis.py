"""b(a), the functions of the dose that a sample decides freely: a parabola, each arm's own mean, or a blend."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import FLAT, interpolate
from learn_jax.schema import stored


@stored("dose basis", "tried table freedom")
class DoseBasis(NamedTuple):
    """A table that is interpolated linearly, and is level beyond its ends."""

    tried: np.ndarray  #: the sample's doses: all, or enough to show their gaps
    table: np.ndarray  #: (tried, J): the constant, the slope, and the rest. All have a mean square of 1
    unshrunk: np.ndarray  #: (J,) from 0 to 1: the share of its own estimate that each coefficient gets

    def __call__(self, doses: np.ndarray) -> np.ndarray:
        """(..., J)."""
        return interpolate(doses, self.tried, self.table)

    def variances(self, rows: float) -> np.ndarray:
        """(J,): the prior variances, over the noise's, that leave those shares on so many `rows`."""
        return self.unshrunk / (rows * (1 - self.unshrunk) + 1 / FLAT)

    def sizes(self, bends: float = 1.0) -> np.ndarray:
        """(J,): the prior deviation of each coefficient, over that of the slope, if `bends` are so much smaller."""
        return np.where(np.arange(len(self.unshrunk)) < 2, 1, bends)


def fade(value: np.ndarray | float, middle: float) -> np.ndarray:
    """The smooth form of `value < middle`, for values of 0 or more: 1 at 0, and a half at `middle`."""
    return 1 / (1 + (np.asarray(value, float) / middle) ** tuning.STEEPNESS)


def _without_strays(doses: np.ndarray) -> np.ndarray:
    """Cut at the second from each end, so that a single row does not stretch the range."""
    low, high = np.sort(doses)[[1, -2]]
    return np.clip(doses, low, high) if low < high else doses


def _knots(doses: np.ndarray, values: np.ndarray, common: np.ndarray) -> np.ndarray:
    """Some of the distinct `values`: evenly spaced, on both sides of any gap, at quantiles, and the `common`."""
    even = np.searchsorted(values, np.linspace(values[0], values[-1], 3 * tuning.KNOTS))
    places = np.r_[even, even - 1, common - 1, common, common + 1].clip(0, len(values) - 1)
    return np.union1d(values[places], np.quantile(doses, np.linspace(0, 1, 3 * tuning.KNOTS), method="nearest"))


def of_amounts(doses: np.ndarray) -> DoseBasis:
    """For a sample with these `doses` (n,). No row decides alone which columns count."""
    doses = _without_strays(doses.astype(float))
    values, counts = np.unique(doses, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: 2 * tuning.MANY_ARMS]
    tried, centre = _knots(doses, values, common), doses.mean()
    # Doses are counted by their perplexity, but for the commonest, which may be a mass among continuous doses.
    arms = float(fade(1 + np.exp(stats.entropy(np.delete(counts, common[0]))), tuning.MANY_ARMS))
    populated = 1 - fade(counts[common], tuning.FEW_ROWS)
    mass = (1 - arms) * populated[0] * (1 - fade(counts[common[0]] / counts[common[1]], tuning.MASS))
    columns = [(tried**0, 1.0), (tried - centre, 1.0), ((tried - centre) ** 2 - doses.var(), 1 - arms)]
    columns += [((tried == values[common[0]]) - counts[common[0]] / len(doses), mass)]
    # An arm's column falls to 0 at the nearest larger arms, so that it does not bend at the stray doses between.
    for rank in range(2, len(common)):
        knots = np.sort(common[: rank + 1])
        columns.append((np.interp(tried, values[knots], knots == common[rank]), arms * populated[rank]))
    # The two largest arms differ by a line only between themselves.
    columns.append((np.interp(tried, np.sort(values[common[:2]]), [-1, 1]), arms * populated[1]))
    # A column that is shrunk to next to nothing would only cost time.
    table, unshrunk = zip(*(each for each in columns if each[1] > 1e-4), strict=True)
    scale = np.sqrt((interpolate(doses, tried, np.column_stack(table)) ** 2).mean(axis=0))
    return DoseBasis(tried, np.column_stack(table) / np.maximum(scale, 1e-9), np.array(unshrunk))
