"""Cells, or whole columns, that lie so far from all others that they may be slips, such as an age of 52000."""

import numpy as np
import pandas as pd

from learn_jax.errors import InputError
from learn_jax.warnings import quoting

# More far values than this, and than a thousandth of the column, are a part of its distribution.
_MOST_SLIPS = 3
# A slip lies beyond the rest by this many times their range, and this many times the length of their outer tenth.
# The second spares long tails: the largest of a Pareto sample of index 2 passes it in 1 column of 200.
_RANGES, _TAILS = 3.0, 15.0
# A week's total is seven times a day's.
_OTHER_UNIT = 5.0


def _wild_above(ordered: np.ndarray) -> float:
    """The least wild value at the upper end of the sorted values; infinite if there is none."""
    most = max(_MOST_SLIPS, len(ordered) // 1000)
    edges, beyond = ordered[-most - 1 : -1], ordered[-most:]
    spans, tails = edges - ordered[most], edges - ordered[int(0.9 * (len(ordered) - most - 1))]
    # Beside a column that is otherwise almost constant, any other value is far.
    varies = ordered[-most - 1] > ordered[most]
    far = varies & (beyond - edges > np.maximum(_RANGES * spans, _TAILS * tails))
    return float(beyond[far].min(initial=np.inf))


def wild_cells(values: np.ndarray) -> np.ndarray:
    """Which of a column's `values` are slips.

    >>> np.flatnonzero(wild_cells(np.r_[np.arange(20.0, 70), 52_000, np.nan]))
    array([50])
    """
    ordered = np.sort(values[~np.isnan(values)])
    if len(ordered) < 5 * _MOST_SLIPS:
        return np.zeros(len(values), bool)
    return (values >= _wild_above(ordered)) | (-values >= _wild_above(-ordered[::-1]))


def _named(column: pd.Series, values: np.ndarray, wild: np.ndarray, where: str, advice: str) -> list[str]:
    """A warning, if any of the `values` is `wild`."""
    rows = np.flatnonzero(wild)
    cells, places = (
        ", ".join(each[:5]) for each in ([f"{v:g}" for v in values[rows]], [f"{i + 1}" for i in column.index[rows]])
    )
    listed = f"row{'s' * (len(rows) > 1)} {places}{' and more' * (len(rows) > 5)}"
    spoken, stored = (
        f"{where} has {own} in data {listed}, far beyond all others. {advice}" for own in (cells, "a value")
    )
    return [quoting(spoken, stored)] * (len(rows) > 0)


def without_wild_cells(column: pd.Series, values: np.ndarray, where: str) -> tuple[np.ndarray, list[str]]:
    """The column's `values` with gaps in place of slips, and a warning that names them."""
    advice = (
        "It is taken for a slip, and is treated as missing. Correct it, or name it under missing if it is a code. "
        "If it is true, put the column on a log scale."
    )
    wild = wild_cells(values)
    return np.where(wild, np.nan, values) if wild.any() else values, _named(column, values, wild, where, advice)


def far_outcomes(column: pd.Series, values: np.ndarray, where: str) -> list[str]:
    """A warning about outcomes that look like slips. They stay, since a rare one may be most of an effect."""
    advice = "It is kept, and widens the intervals. If it is a slip, correct it, or name it under missing."
    return _named(column, values, wild_cells(values), where, advice)


def _deciles(values: list[np.ndarray]) -> np.ndarray | None:
    """(3, 2): the first, fifth and ninth deciles of two columns' sizes other than 0, if those are enough."""
    sizes = [np.abs(each[~np.isnan(each) & (each != 0)]) for each in values]
    if min(map(len, sizes)) < 5 * _MOST_SLIPS:
        return None
    return np.transpose([np.quantile(each, [0.1, 0.5, 0.9]) for each in sizes])


def _far_apart(deciles: np.ndarray) -> bool:
    """Whether one column has over `_OTHER_UNIT` times the other's size, and spread."""
    low, middle, high = deciles
    both = np.array([middle, high - low])
    return bool((both > _OTHER_UNIT * both[:, ::-1]).all(axis=0).any())


def check_units(name: str, values: list[np.ndarray], doses: list[np.ndarray]) -> None:
    """Refuse a short-term column whose `values` in the history and in the experiment seem to be in other units.

    It is spared if its samples agree at the experiment's middle `doses`.
    """
    if (deciles := _deciles(values)) is None or not _far_apart(deciles):
        return
    low, high = np.nanquantile(doses[1], [0.25, 0.75])
    at_like_doses = _deciles([own[(low <= dose) & (dose <= high)] for own, dose in zip(values, doses, strict=True)])
    if at_like_doses is None or _far_apart(at_like_doses):
        ratio = deciles[1, 1] / deciles[1, 0]
        raise InputError(
            f"Short-term column {name!r} is typically {ratio:.2g} times as large in the experiment as in the "
            "history, so it seems to be in another unit. Give it in one unit. If the difference is real, give its "
            "logarithm."
        )
