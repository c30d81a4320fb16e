"""The doses that were tried: advice keeps to them, and gaps between them are named."""

from typing import Any

import numpy as np

from learn_jax.data.encoding import Prepared

# A gap spans this share of the supported doses, or more, and holds no more than the stray share of the rows.
_WIDE, _STRAY = 0.1, 0.002
# Advice keeps to the very doses tried, if they are no more than the candidates, and each recurs as a choice would.
_MOST_VALUES, _ROWS_A_VALUE = 101, 5


def gaps_in(doses: np.ndarray, span: float, step: float = 0.0) -> list[list[float]]:
    """Open stretches that hold almost no `doses`, which are sorted. One no wider than `step` is none.

    >>> gaps_in(np.r_[np.zeros(50), np.linspace(20, 40, 50)], span=40)
    [[0.0, 20.0]]
    """
    wide, strays = max(_WIDE * span, 1.5 * step), int(_STRAY * len(doses))
    # A stray dose has few others near it.
    near = np.searchsorted(doses, doses + wide / 2, "right") - np.searchsorted(doses, doses - wide / 2, "left")
    kept = doses[near > strays]
    return [[float(kept[i]), float(kept[i + 1])] for i in np.flatnonzero(np.diff(kept) > wide * (1 + 1e-4))]


def dose_support(prepared: Prepared, supported: list[float]) -> dict[str, list[Any]]:
    """The summary's `dose_gaps`, `history_only_doses` and `tried_doses`, in the user's units."""
    encoder, (low, high) = prepared.encoder, supported
    first, second = (np.sort(encoder.decode_dose(s.dose)) for s in (prepared.observational, prepared.experimental))
    gaps, alone = (
        [gap for gap in gaps_in(doses, high - low, encoder.whole_doses) if gap[0] < high and gap[1] > low]
        for doses in (first, second)
    )
    for start, end in gaps:
        pieces = [each for a, b in alone for each in ([a, min(b, start)], [max(a, end), b])]
        alone = [[a, b] for a, b in pieces if b - a > _WIDE * (high - low)]
    values = np.unique(first)
    few = len(values) <= min(_MOST_VALUES, len(first) / _ROWS_A_VALUE)
    return {"dose_gaps": gaps, "history_only_doses": alone, "tried_doses": values.tolist() if few else []}


def inside(doses: np.ndarray, stretches: list[list[float]], margin: float = 0.0) -> np.ndarray:
    """Which `doses` lie within one of the open `stretches`, by more than `margin`."""
    starts, ends = np.reshape(stretches, (-1, 2)).T
    return ((doses[..., None] > starts + margin) & (doses[..., None] < ends - margin)).any(axis=-1)


def candidates(metrics: dict[str, Any], whole: bool, count: int) -> np.ndarray:
    """About `count` supported doses, at most: none in a gap, and the very values tried if those are few."""
    (low, high), gaps = metrics["supported_doses"], metrics.get("dose_gaps", [])
    edges, tried = np.ravel(gaps), np.array(metrics.get("tried_doses", []))
    grid = np.linspace(low, high, count)
    grid = np.round(grid) if whole else grid
    if len(tried):
        grid = tried[np.abs(grid[:, None] - tried).argmin(axis=1)]
    grid = np.union1d(grid[~inside(grid, gaps)], edges)
    # A random dose just misses the ends of its range, where the history may have many rows.
    near = np.abs(grid - np.clip(grid, low, high)) <= _WIDE / 2 * (high - low)
    return grid[near] if near.sum() > 1 else grid
