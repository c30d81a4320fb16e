"""The functions of the dose that the experiment decides: a parabola, or each arm's own mean, or a blend of both."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.grounding.features import fade, interpolate
from learn_jax.grounding.regression import FREE_VARIANCE

# So many doses are halfway between arms and a continuous dose. Trials seldom have over six arms.
_MANY_DOSES = 9
# A dose with this many rows is halfway to being an arm: fewer leave no residual to measure their noise by.
_FEW_ROWS = 3
# A dose with this many times the rows of any other is halfway to being a mass, such as "none", with its own jump.
_MASS = 4
# This bounds the size of a table: so many knots are evenly spaced, on both sides of a gap, and at quantiles.
_KNOTS = 65


class DoseColumns(NamedTuple):
    """b(a), as a table that is interpolated linearly, and is level beyond its ends."""

    tried: np.ndarray  #: doses of the experiment: all, or enough to show its gaps
    table: np.ndarray  #: (tried, J). The first column is the constant; all have a mean square of 1
    freedom: np.ndarray  #: (J,) from 0 to 1: the share of its own estimate that each coefficient gets

    def __call__(self, doses: np.ndarray) -> np.ndarray:
        """(..., J)."""
        return interpolate(doses, self.tried, self.table)

    def variances(self, rows: float) -> np.ndarray:
        """(J,): the prior variances, over the noise's, that give this `freedom` on so many `rows`."""
        return self.freedom / (rows * (1 - self.freedom) + 1 / FREE_VARIANCE)


def without_strays(dose: np.ndarray) -> np.ndarray:
    """Doses cut at the second from each end, so that a single row does not stretch the range."""
    low, high = np.sort(dose)[[1, -2]]
    return np.clip(dose, low, high) if low < high else dose


def _knots(dose: np.ndarray, values: np.ndarray, common: np.ndarray) -> np.ndarray:
    """The distinct `values`, or some of them, with those at the places `common` and their neighbours."""
    if len(values) <= 2 * _KNOTS:
        return values
    even = np.searchsorted(values, np.linspace(values[0], values[-1], _KNOTS))
    places = np.r_[even, even - 1, common - 1, common, common + 1].clip(0, len(values) - 1)
    return np.union1d(values[places], np.quantile(dose, np.linspace(0, 1, _KNOTS), method="nearest"))


def fit_dose_columns(dose: np.ndarray) -> DoseColumns:
    """The columns for an experiment with these doses (n,). No row decides alone which of them count."""
    dose = without_strays(dose.astype(float))
    values, counts = np.unique(dose, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: 2 * _MANY_DOSES]
    tried, centre = _knots(dose, values, common), dose.mean()
    # Doses count by their perplexity, but for the commonest. The steepness frees six arms by 99%, and twelve by 3%.
    arms = float(fade(1 + np.exp(stats.entropy(np.delete(counts, common[0]))), _MANY_DOSES, 12))
    populated = 1 - fade(counts[common], _FEW_ROWS, 4)
    mass = (1 - arms) * populated[0] * (1 - fade(counts[common[0]] / counts[common[1]], _MASS, 8))
    columns = [(tried**0, 1.0), (tried - centre, 1.0), ((tried - centre) ** 2 - dose.var(), 1 - arms)]
    columns += [((tried == values[common[0]]) - counts[common[0]] / len(dose), mass)]
    # An arm's column falls to 0 at the nearest larger arms, so that it does not bend at the stray doses between.
    for rank in range(2, len(common)):
        knots = np.sort(common[: rank + 1])
        columns.append((np.interp(tried, values[knots], knots == common[rank]), arms * populated[rank]))
    # The two largest arms differ by a line only between themselves.
    columns.append((np.interp(tried, np.sort(values[common[:2]]), [-1, 1]), arms * populated[1]))
    # A column with next to no freedom would only cost time.
    table, freedom = zip(*(each for each in columns if each[1] > 1e-4), strict=True)
    scale = np.sqrt((interpolate(dose, tried, np.column_stack(table)) ** 2).mean(axis=0))
    return DoseColumns(tried, np.column_stack(table) / np.maximum(scale, 1e-9), np.array(freedom))
