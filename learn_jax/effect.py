"""One average effect, with its error."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from learn_jax.errors import InputError
from learn_jax.score import CLUSTER, EXPERIMENTAL, OBSERVATIONAL, Estimate
from learn_jax.settings import OPEN_SHARE, require


@dataclass(frozen=True, repr=False, eq=False)
class Effect:
    """An average effect. Effects of one fit can be added and subtracted, with their covariance.

    Without grounding, `estimate` is the network's own. The error is then a grounded fit's, and the interval is
    widened to hold the estimate too.
    """

    estimate: float
    _grounded: Estimate
    _fit: str  # Tells one fit from another.
    _limits: tuple[float, float] = (-np.inf, np.inf)
    relative: bool = False  #: whether it is a ratio less 1

    @property
    def stderr(self) -> float:
        """The standard error."""
        return float(self._grounded.stderr[0])

    @property
    def p_value(self) -> float:
        """Two-sided, that there is no effect: the least `alpha` at which `interval` leaves out zero."""
        return float(self._grounded.p_value[0]) if self.estimate * self._grounded.value[0] > 0 else 1.0

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """(lower, upper); 0.05 gives a 95% interval."""
        require("alpha", alpha, OPEN_SHARE)
        lower, upper = np.clip(self._grounded.value + [-1, 1] * self._grounded.half_width(alpha), *self._limits)
        return float(min(lower, self.estimate)), float(max(upper, self.estimate))

    @property
    def scores(self) -> pd.DataFrame:
        """A frame of sample, row and score: each share of the error. Their squares add up to that of `stderr`.

        `row` counts from 0 in the "observational" or "experimental" table, or among the clusters where `sample` is
        "cluster". Errors that no row shows, such as "untried doses", have one line each, and no row.
        """
        frames, others = [], defaultdict[str, float](float)
        for source, shares in self._grounded.shares.items():
            if source in (OBSERVATIONAL, EXPERIMENTAL, CLUSTER):
                rows = np.flatnonzero(shares[:, 0])
                frames.append(pd.DataFrame({"sample": source, "row": rows, "score": shares[rows, 0]}))
            elif squares := float(np.square(shares).sum()):
                others[source.partition(",")[0]] += squares
        frames.append(pd.DataFrame({"sample": [*others], "row": np.nan, "score": np.sqrt([*others.values()])}))
        return pd.concat(frames, ignore_index=True).astype({"sample": str, "row": "Int64"})

    def __neg__(self) -> "Effect":
        return Effect(-self.estimate, self._grounded.scaled(-1), self._fit, relative=self.relative)

    def __add__(self, other: "Effect") -> "Effect":
        if not isinstance(other, Effect):
            return NotImplemented
        if other._fit != self._fit:
            raise InputError(
                "These effects come from different fits, so their covariance is not known. Use one model."
            )
        if other.relative != self.relative:
            raise InputError("One of these effects is relative and the other is not. Ask for both in one way.")
        both = self._grounded.plus(other._grounded)
        return Effect(self.estimate + other.estimate, both, self._fit, relative=self.relative)

    def __sub__(self, other: "Effect") -> "Effect":
        return self + -other if isinstance(other, Effect) else NotImplemented

    def __repr__(self) -> str:
        names = ["estimate", "stderr", "p_value", "2.5%", "97.5%"]
        values = [self.estimate, self.stderr, self.p_value, *self.interval()]
        return pd.DataFrame([values], columns=names).to_string(index=False, float_format="{:z.4g}".format)


def lift(levels: Estimate) -> Estimate:
    """The second of two `levels` over the first, less 1, with its error by the delta method."""
    base, (lower, upper) = levels.value[0], levels.value[0] + np.array([-1, 1]) * levels.half_width(0.05)[0]
    # Past this, a ratio's error is far from normal.
    if not lower > base / 2:
        raise InputError(
            f"A relative effect needs an outcome at T0 that is clearly above zero, but it is {base:.3g} "
            f"({lower:.3g} to {upper:.3g}). Ask with relative=False."
        )
    ratio = levels.value[1] / base
    return levels.times(np.array([[-ratio], [1.0]]) / base)._replace(value=np.array([ratio - 1]))
