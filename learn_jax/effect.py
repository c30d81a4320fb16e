"""One average effect, with its error."""

from collections import defaultdict
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from learn_jax.curves import Average, Curves
from learn_jax.errors import InputError
from learn_jax.score import CLUSTER, EXPERIMENTAL, OBSERVATIONAL, Estimate
from learn_jax.settings import OPEN_SHARE, require


class Asked(NamedTuple):
    """What two effects must share to be added."""

    fit: str  #: tells one fit from another
    ungrounded: bool
    relative: bool
    alike: str  #: tells one set of units from another, if their covariates are like the population's; or is empty
    outcome: str = ""  #: tells the outcomes of one fit apart


@dataclass(frozen=True, repr=False, eq=False)
class Effect:
    """An average effect. Effects of one fit can be added and subtracted, with their covariance.

    Without grounding, `estimate` is the network's own. Its error is then a grounded fit's, plus its distance from
    that fit, and the interval is the shortest that holds both the estimate and that fit's interval.

    Under the assumption `partial`, the interval spans a range, and need not be even around the estimate. `stderr`
    is then that of an even 95% interval of the same width.
    """

    estimate: float
    _grounded: Estimate
    _asked: Asked
    _limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def _errors(self) -> Estimate:
        found, further = self._grounded, {}
        if self._asked.ungrounded:
            further["network"] = self.estimate - found.value[0]
        if found.ends:
            as_wide = np.ptp(found.interval(0.05)) / 2 / stats.t.isf(0.025, found.freedom)
            further["share shown"] = np.sqrt(max(as_wide**2 - found.stderr[0] ** 2, 0))
        return found.allowing_for({name: np.full((1, 1), size) for name, size in further.items()})

    @property
    def stderr(self) -> float:
        """The standard error."""
        return float(self._errors.stderr[0])

    @property
    def p_value(self) -> float:
        """Two-sided, that there is no effect: the least `alpha` at which `interval` leaves out zero."""
        return float(self._grounded.p_value[0]) if self.estimate * self._grounded.value[0] > 0 else 1.0

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """(lower, upper); 0.05 gives a 95% interval."""
        require("alpha", alpha, OPEN_SHARE)
        lower, upper = np.clip(np.ravel(self._grounded.interval(alpha)), *self._limits)
        return float(min(lower, self.estimate)), float(max(upper, self.estimate))

    @property
    def scores(self) -> pd.DataFrame:
        """A frame of sample, row and score: each share of the error. Their squares add up to that of `stderr`.

        `row` counts from 0 in the "observational" or "experimental" table, or among the clusters where `sample` is
        "cluster". Errors that no row shows, such as "untried doses", have one line each, and no row.
        """
        frames, others = [], defaultdict[str, float](float)
        for source, shares in self._errors.shares.items():
            if source in (OBSERVATIONAL, EXPERIMENTAL, CLUSTER):
                rows = np.flatnonzero(shares[:, 0])
                frames.append(pd.DataFrame({"sample": source, "row": rows, "score": shares[rows, 0]}))
            elif squares := float(np.square(shares).sum()):
                others[source.partition(",")[0]] += squares
        frames.append(pd.DataFrame({"sample": [*others], "row": np.nan, "score": np.sqrt([*others.values()])}))
        return pd.concat(frames, ignore_index=True).astype({"sample": str, "row": "Int64"})

    def __mul__(self, factor: float) -> "Effect":
        if not isinstance(factor, Real):
            return NotImplemented
        return Effect(self.estimate * factor, self._grounded.scaled(factor), self._asked)

    __rmul__ = __mul__

    def __neg__(self) -> "Effect":
        return self * -1

    def __add__(self, other: "Effect") -> "Effect":
        if not isinstance(other, Effect):
            return NotImplemented
        ours, theirs = self._asked, other._asked
        if ours.fit != theirs.fit:
            raise InputError("These effects come from different fits, so their covariance is not known.")
        if ours.relative != theirs.relative:
            raise InputError("One of these effects is relative and the other is not. Ask for both in one way.")
        if ours.alike and theirs.alike and ours.alike != theirs.alike:
            raise InputError(
                "The covariates do not tell these two sets of units apart, so the model cannot say how their "
                "effects differ. Make the column that parts them a covariate, and fit again."
            )
        first, second = self._grounded, other._grounded
        if ours.outcome != theirs.outcome or len(first.ends) != len(second.ends):
            # The steps may show another share of each outcome's hidden cause, so every pair of ends is open.
            ends = tuple(a.plus(b) for a in first.ends or [first] for b in second.ends or [second])
            total = (
                first._replace(ends=())
                .plus(second._replace(ends=()))
                ._replace(ends=ends[: len(ends) * (len(ends) > 1)])
            )
            return Effect(
                self.estimate + other.estimate, total, ours._replace(outcome=ours.outcome + theirs.outcome)
            )
        return Effect(self.estimate + other.estimate, first.plus(second), ours)

    def __sub__(self, other: "Effect") -> "Effect":
        return self + -other if isinstance(other, Effect) else NotImplemented

    def __repr__(self) -> str:
        names = ["estimate", "stderr", "p_value", "2.5%", "97.5%"]
        values = [self.estimate, self.stderr, self.p_value, *self.interval()]
        return pd.DataFrame([values], columns=names).to_string(index=False, float_format="{:z.4g}".format)


def lift_of(curves: Curves, average: Average) -> Estimate:
    """The `average` at its second dose over that at its first, less 1."""
    levels = average.modelled.at_each_end(
        lambda own: own.scaled(curves.scale)._replace(value=curves.decode(own.value))
    )
    return levels.at_each_end(_lift)._replace(value=average.reported[1:] / average.reported[0] - 1)


def _lift(levels: Estimate) -> Estimate:
    """The second of two `levels` over the first, less 1, with its error by the delta method."""
    base, half = levels.value[0], levels.half_width(0.05)[0]
    # Past this, a ratio's error is far from normal.
    if not half < base / 2:
        raise InputError(
            "A relative effect needs an outcome at T0 that is clearly above zero, but it is "
            f"{base:.3g} ± {half:.2g}. Ask with relative=False."
        )
    ratio = levels.value[1] / base
    return levels.times(np.array([[-ratio], [1.0]]) / base)._replace(value=np.array([ratio - 1]))
