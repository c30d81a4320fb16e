"""What an assumption tells the bridge: m(x, a, s) = known · s + a learned function of x, a and some of s."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np


class Premise(NamedTuple):
    """Arrays of length d have an entry for each standardized short-term column."""

    learned: np.ndarray | None = None  #: (d,) the columns that the bridge learns from; by default, all
    known: np.ndarray | None = None  #: (d,) slopes on the standardized outcome. They need the identity link
    sees_dose: bool = True
    #: If `known` is an estimate: the direction (d,) of its error, and each history row's share (n_o,) of that.
    error: tuple[np.ndarray, np.ndarray] | None = None
    figures: Mapping[str, Any] = MappingProxyType({})  #: for the summary
    warnings: tuple[str, ...] = ()

    @property
    def columns(self) -> np.ndarray | slice:
        """`learned`, as an index."""
        return slice(None) if self.learned is None else self.learned


class Nuisance(NamedTuple):
    """An estimated number that the bridge depends on. Both fields have an array (n,) for each sample."""

    #: Of a unit more of it on m, on the standardized outcome's scale; None if it leaves the history's as it is.
    effect: tuple[np.ndarray | None, np.ndarray]
    influence: tuple[np.ndarray, np.ndarray]  #: each row's share of its error


def unexplained_errors(effects: np.ndarray, side: int, others: int) -> list[Nuisance]:
    """Independent errors of deviation 1 that no residual shows, each booked on a row of its own.

    They have these `effects` (n, j) in the sample with the number `side`, and none on the rows of the `others`.
    """
    result, none = [], np.zeros(others)
    for row, effect in zip(np.linspace(0, len(effects) - 1, effects.shape[1]).astype(int), effects.T, strict=True):
        own = (np.arange(len(effects)) == row) * 1.0
        result.append(Nuisance((None, effect), (none, own)) if side else Nuisance((effect, none), (own, none)))
    return result
