"""The doses that were tried, in the user's units: advice keeps to them, and gaps between them are named."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from learn_jax.data.encoder import Encoder
from learn_jax.tuning import FEW_ROWS

# docs/decisions.md defines these. A gap spans the first share of the supported doses, or more, and holds no more
# than the second share of the rows.
_WIDE, _STRAY = 0.1, 0.002
# Advice chooses among so many doses, or among the very ones tried, if each of those recurs as a choice would.
_CANDIDATES, _ROUND, _ROWS_A_VALUE = 101, 21, 5
#: The share of each sample, at each end, that supported doses leave out; and that common doses do.
TAIL, _BULK = 0.005, 0.15

Stretches = list[list[float]]


def gaps_in(doses: np.ndarray, span: float, step: float = 0.0) -> Stretches:
    """Open stretches that hold almost no `doses`, which are sorted. One no wider than `step` is none.

    >>> gaps_in(np.r_[np.zeros(50), np.linspace(20, 40, 50)], span=40)
    [[0.0, 20.0]]
    """
    wide, strays = max(_WIDE * span, 1.5 * step), int(_STRAY * len(doses))
    # A stray dose has few others near it.
    near = np.searchsorted(doses, doses + wide / 2, "right") - np.searchsorted(doses, doses - wide / 2, "left")
    kept = doses[near > strays]
    return [[float(kept[i]), float(kept[i + 1])] for i in np.flatnonzero(np.diff(kept) > wide * (1 + 1e-4))]


def inside(doses: np.ndarray, stretches: Stretches, margin: float = 0.0) -> np.ndarray:
    """Which `doses` lie within one of the open `stretches`, by more than `margin`."""
    starts, ends = np.reshape(stretches, (-1, 2)).T
    return ((doses[..., None] > starts + margin) & (doses[..., None] < ends - margin)).any(axis=-1)


class Support(NamedTuple):
    """Its fields, but for the last, are keys of the summary."""

    shared_doses: list[float]  #: the range that both samples cover
    supported_doses: list[float]  #: without the extreme ones
    common_doses: list[float]  #: the bulk
    dose_gaps: Stretches  #: without rows of the history, or an arm of the experiment
    history_only_doses: Stretches  #: without rows of the experiment
    tried_doses: list[float]  #: the history's, if they are few, and the experiment's arms between them
    whole: bool

    @classmethod
    def from_summary(cls, summary: Mapping[str, Any], whole: bool) -> "Support":
        """The inverse of `figures`."""
        return cls._make([*(summary.get(name, []) for name in cls._fields[:-1]), whole])

    @property
    def figures(self) -> dict[str, Any]:
        """For the summary."""
        return {name: value for name, value in self._asdict().items() if name != "whole"}

    def candidates(self, count: int = _CANDIDATES, including: float | None = None) -> np.ndarray:
        """About `count` supported doses, at most, of which none is in a gap; with `including`, if it is one."""
        (low, high), tried = self.supported_doses, np.array(self.tried_doses)
        grid = np.linspace(low, high, count)
        grid = np.round(grid) if self.whole else grid
        if len(tried):
            grid = tried[np.abs(grid[:, None] - tried).argmin(axis=1)]
        grid = np.union1d(grid[~inside(grid, self.dose_gaps)], np.ravel(self.dose_gaps))
        # A random dose just misses the ends of its range, where the history may have many rows.
        near = np.abs(grid - np.clip(grid, low, high)) <= _WIDE / 2 * (high - low)
        grid = grid[near] if near.sum() > 1 else grid
        if including is None or self.whole or len(tried) or inside(np.asarray(including), self.dose_gaps):
            return grid
        others = grid[np.abs(grid - including) > 1e-6 * np.ptp(grid)]
        return np.union1d(others, including) if grid[0] < including < grid[-1] else grid

    def rounded(self, doses: np.ndarray) -> np.ndarray:
        """Candidates with no more digits than tell them apart, as long as that leaves them supported."""
        if self.tried_doses:
            return doses
        grid = self.candidates(_ROUND)
        digits = 2 - int(np.floor(np.log10(np.ptp(grid) * 3)))
        near = np.round(np.round(doses, digits)[:, None] + 10.0**-digits * np.array([0, 1, -1]), digits) + 0.0
        allowed = (grid[0] <= near) & (near <= grid[-1]) & ~inside(near, self.dose_gaps)
        return np.where(allowed.any(axis=1), near[np.arange(len(near)), allowed.argmax(axis=1)], doses)

    @property
    def round_doses(self) -> np.ndarray:
        """A few `rounded` candidates."""
        return np.unique(self.rounded(self.candidates(_ROUND)))

    def compared(self, with_lowest: bool) -> np.ndarray:
        """Two common doses, for a headline. `with_lowest`, the lowest counts as one that the experiment tried."""
        grid = self.round_doses
        sure = grid[~inside(grid, self.history_only_doses, 0.01 * np.ptp(grid))]
        sure = np.union1d(sure, grid[:1]) if with_lowest else sure
        grid = sure if len(sure) > 1 else grid
        ends = grid[[np.abs(grid - dose).argmin() for dose in self.common_doses]]
        return ends if ends[0] < ends[1] else grid[[0, -1]]


def _coarse(doses: np.ndarray, encoder: Encoder) -> np.ndarray:
    """A dose that few rows share is rounded to three digits of the range, to keep it out of the summary."""
    _, place, counts = np.unique(doses, return_inverse=True, return_counts=True)
    rounded = np.round(doses, 3 - int(np.ceil(np.log10(np.ptp(encoder.dose_range)))))
    return np.sort(np.where(counts[place] < FEW_ROWS, rounded, doses))


def of_amounts(encoder: Encoder, history: np.ndarray, experiment: np.ndarray) -> Support:
    """From each sample's encoded doses."""
    samples = [_coarse(encoder.decode_dose(each), encoder) for each in (history, experiment)]
    ranges = list[list[float]]()
    for tail in (0.0, TAIL, _BULK):
        starts, ends = np.transpose([np.quantile(each, [tail, 1 - tail], method="nearest") for each in samples])
        overlapping = starts.max() < ends.min() or not ranges
        ranges.append([float(starts.max()), float(ends.min())] if overlapping else ranges[-1])
    low, high = ranges[1]
    gaps, alone = (
        [gap for gap in gaps_in(doses, high - low, encoder.whole_doses) if gap[0] < high and gap[1] > low]
        for doses in samples
    )
    for start, end in gaps:
        pieces = [each for a, b in alone for each in ([a, min(b, start)], [max(a, end), b])]
        alone = [[a, b] for a, b in pieces if b - a > _WIDE * (high - low)]
    values, arms = (
        own if len(own := np.unique(each)) <= min(_CANDIDATES, len(each) / _ROWS_A_VALUE) else own[:0]
        for each in samples
    )
    # An arm of the experiment was tried, whatever the history holds.
    cuts = [np.r_[start, arms[(start < arms) & (arms < end)], end].tolist() for start, end in gaps]
    gaps = [[*pair] for each in cuts for pair in itertools.pairwise(each)]
    tried = (
        np.union1d(values, arms[inside(arms, [[each[0], each[-1]] for each in cuts])]) if len(values) else values
    )
    return Support._make([*ranges, gaps, alone, tried.tolist(), encoder.whole_doses])
