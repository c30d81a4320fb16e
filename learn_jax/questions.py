"""Check what a user asks of a fitted model, and put it in the arrays that the model takes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from learn_jax.costs import rates_of
from learn_jax.curves import Band, Units
from learn_jax.data import cells
from learn_jax.data.roles import find_columns
from learn_jax.data.sampling import weights
from learn_jax.decisions import bands, drivers, groups
from learn_jax.decisions.doses import Tailoring, tailor
from learn_jax.decisions.gains import Aim, judged
from learn_jax.effect import Effect
from learn_jax.errors import InputError, brief, unknown
from learn_jax.fitted import MOST_JOINT_DOSES, Fitted
from learn_jax.settings import FLAG, OPEN_SHARE, require
from learn_jax.treatment.support import inside
from learn_jax.warnings import ColumnWarning, ExtrapolationWarning, warn

_MOST_PREDICTIONS = 1_000_000_000
# A slope is the rise over this share of the supported doses. Trees have no slope at a point.
_WINDOW = 0.1


class Question(NamedTuple):
    """What a report is asked."""

    first: float | None = None  #: T0
    second: float | None = None  #: T1
    aim: Aim = Aim()
    advises: bool = False  #: whether the user gave a cost, without which advice does not lead

    def headline(self, fitted: Fitted) -> tuple[np.ndarray, dict[str, Any]]:
        """As in `Fitted`."""
        return fitted.headline(self.first, self.second, self.aim.sign)


class Asking(NamedTuple):
    """Questions to one model. Doubtful ones get a warning, and bad ones an error."""

    fitted: Fitted

    def units(self, units: Any) -> np.ndarray:
        """Encoded; by default, those of the population."""
        if units is None:
            self.fitted.require_rows("units=None")
            return self.fitted.population.x
        x, notes = self.fitted.curves.encoder.encode_units(units)
        warn(notes, ColumnWarning)
        return x

    def averaged(self, units: Any) -> Units:
        """Those that an average is for, of which there must be one."""
        if units is None:
            self.fitted.require_rows("An average", or_sums=True)
            return self.fitted.population
        self.fitted.require_rows("An average for given units")
        frame = self._frame(units)
        if len(frame) == 0:
            raise InputError("The table of units has no rows. Give at least one.")
        return Units(self.units(frame), weight=self._weights(frame))

    def _frame(self, units: Any, *kept: str) -> pd.DataFrame:
        """With the sample weights, if it has any."""
        encoder = self.fitted.curves.encoder
        return encoder.units_frame(units, *kept, also=[*filter(None, [encoder.roles.sample_weight])])

    def _weights(self, frame: pd.DataFrame) -> np.ndarray | None:
        """A model of format version 4 or earlier counted each given unit once, and keeps its answers."""
        name = self.fitted.curves.encoder.roles.sample_weight
        if not (name and self.fitted.population.everyone and cells.key(name) in map(cells.key, frame.columns)):
            return None
        column = find_columns(frame, [name], "table of units")[name]
        return weights(column, np.ones(len(frame), bool), f"Column {name!r} of the table of units")

    def _doses(self, doses: Any, name: str) -> np.ndarray:
        if arms := self.fitted.curves.encoder.arms:
            return arms.asked(doses, name)
        try:
            values = np.atleast_1d(np.asarray(doses, float))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.ndim != 1 or len(values) == 0 or not np.isfinite(values).all():
            raise InputError(f"{name} must be a finite number or a flat list of them, not {brief(doses)}.")
        (low, high), gaps = self.fitted.support.shared_doses, self.fitted.support.dose_gaps
        # A random dose seldom reaches the very ends of its range.
        outside = values[np.abs(values - np.clip(values, low, high)) > 0.02 * (high - low)]
        if len(outside):
            covered = f"both samples cover only {low:.4g} to {high:.4g}"
            warn(
                [f"Dose {outside[0]:g} is outside the data: {covered}. The curve there is a guess."],
                ExtrapolationWarning,
            )
        for start, end in gaps:
            if len(within := values[inside(values, [[start, end]], 0.02 * (high - low))]):
                untried = f"the observational sample has next to no doses between {start:g} and {end:g}"
                warn(
                    [f"Dose {within[0]:g} lies in a gap: {untried}. The curve there is a guess."],
                    ExtrapolationWarning,
                )
        return values

    def dose(self, given: Any, name: str) -> float:
        """Just one."""
        if len(found := self._doses(given, name)) > 1:
            raise InputError(f"{name} must be a finite number, or one arm, not {brief(given)}.")
        return float(found[0])

    def ends(self, first: Any, second: Any) -> np.ndarray:
        """(2,): one dose each, as T0 and T1."""
        return np.array([self.dose(first, "T0"), self.dose(second, "T1")])

    def base(self, given: Any, what: str) -> float:
        """The arm T0; by default, the first that is listed."""
        self.fitted.require_rows(what, or_sums=True)
        if (arms := self.fitted.curves.encoder.arms) is None:
            raise InputError(
                f"{what} compares arms, and this dose is an amount. List it under categorical, and fit again."
            )
        return arms.listed[0] if given is None else self.dose(given, "T0")

    def curve_doses(self, doses: Any, units: int) -> np.ndarray:
        """(m,): by default, some of the supported doses, or all arms."""
        if doses is not None:
            return self.grid(doses, units)[0]
        return arms.listed if (arms := self.fitted.curves.encoder.arms) else self.fitted.support.candidates(41)

    def priced(self, units: Any, cost: Any, maximize: bool) -> tuple[np.ndarray, Aim]:
        """Encoded `units`, and what a dose is worth to each. None stands for the population's typical units."""
        require("maximize", maximize, FLAG)
        encoder, given = self.fitted.curves.encoder, [*cost.values()] if isinstance(cost, Mapping) else [cost]
        known = {cells.key(each.name): each.name for each in encoder.covariates if not each.levels}
        further = {
            own
            for own in given
            if isinstance(own, str) and cells.key(own) not in map(cells.key, encoder.roles.covariates)
        }
        frame = None if units is None else self._frame(units, *further)
        if frame is not None:
            x = self.units(frame)
        else:
            x = self.fitted.typical_units if self.fitted.has_rows else self.fitted.population.x

        def lookup(own: Any) -> Any:
            if not isinstance(own, str):
                if frame is None and np.ndim(own):
                    raise InputError(
                        "A cost for each unit needs those units. Give them, or name a covariate as the cost."
                    )
                return _in_order(own, units, "cost")
            if frame is not None:
                return cells.to_numbers(find_columns(frame, [own], "table of units")[own], f"The cost {own!r}")
            self.fitted.require_rows("A cost from a column")
            if cells.key(own) not in known:
                raise unknown(
                    "cost", own, known.values(), ": the model knows its population only by the covariates"
                )
            return np.nan_to_num(values := encoder.decode_units(x)[known[cells.key(own)]], nan=np.nanmean(values))

        return x, Aim(1 if maximize else -1, rates_of(cost, encoder.arms, lookup, len(x)))

    def question(self, first: Any, second: Any, cost: Any, maximize: bool) -> Question:
        """From the arguments of `report`."""
        ends = [None if own is None else self.dose(own, name) for name, own in (("T0", first), ("T1", second))]
        if ends[0] == ends[1] is not None:
            raise InputError("T0 and T1 are the same dose. Give the two doses to compare.")
        return Question(
            ends[0], ends[1], self.priced(None, 0.0 if cost is None else cost, maximize)[1], cost is not None
        )

    def tailoring(self, x: np.ndarray, aim: Aim) -> Tailoring:
        """For the population; or for the units `x`, if each has costs of its own."""
        if len(aim.rates) == 1:
            return self.fitted.tailoring(aim)
        some, fitted = judged(len(x)), self.fitted
        return tailor(fitted.curves, fitted.held_out, x[some], fitted.support.candidates(), aim.take(some))

    def effect_drivers(self, names: Sequence[str] | None, ends: np.ndarray, alpha: float) -> pd.DataFrame:
        """On the covariates with these `names`; by default, on all but categories of very many levels."""
        scorer, encoder = self.fitted.require_held_out("effect_drivers").scorer, self.fitted.curves.encoder
        known = {cells.key(each.name): each for each in encoder.covariates if each.kind != "levels"}
        keys = known if names is None else dict.fromkeys(map(cells.key, np.atleast_1d(names)))
        for name in [*(name for name in keys if name not in known), *[""] * (not keys)]:
            raise unknown("covariate", name, [each.name for each in known.values()], " for a projection")
        labels, found = drivers.projection(scorer, self.fitted.population, [known[name] for name in keys], ends)
        lower, upper = found.interval(level(alpha))
        stderr = np.ptp(found.interval(0.05), axis=0) / 2 / stats.t.isf(0.025, found.freedom)
        return pd.DataFrame(
            {"covariate": labels, "estimate": found.value, "stderr": stderr, "lower": lower, "upper": upper}
        )

    def grid(self, doses: ArrayLike, units: int) -> np.ndarray:
        """(1, m): doses that so many `units` share."""
        grid = self._doses(doses, "doses")
        if units * len(grid) > _MOST_PREDICTIONS:
            raise InputError(
                f"{units:,} units at {len(grid):,} doses are past the limit of {_MOST_PREDICTIONS:,} predictions. "
                "Every unit is predicted at every dose: give fewer doses."
            )
        return grid[None]

    def pairs(self, first: ArrayLike, second: ArrayLike, units: Any, count: int) -> np.ndarray:
        """(1 or `count`, 2): T0 and T1."""
        ends = [self._doses(_in_order(end, units, name), name) for name, end in (("T0", first), ("T1", second))]
        if {len(end) for end in ends} - {1, count}:
            raise InputError(f"T0 and T1 must each be one dose, or one for each of the {count} units.")
        return np.column_stack(np.broadcast_arrays(*ends))

    def average_effect(self, units: Any, first: ArrayLike, second: ArrayLike, relative: bool = False) -> Effect:
        """Between the doses T0 and T1."""
        asked = self.averaged(units)
        if len(pairs := self.pairs(first, second, units, len(asked.x) or max(np.size(first), np.size(second)))) > 1:
            self.fitted.require_rows("A dose for each unit")
        return self.fitted.effect(asked, pairs, relative)

    def average_slope(self, doses: ArrayLike | None, units: Any, alpha: float) -> pd.DataFrame:
        """At an end of the supported doses, the window lies to one side."""
        fitted = self.fitted
        if fitted.curves.encoder.arms:
            raise InputError("Arms have no order, so their curve has no slope. Compare them with arm_effects.")
        if not (fitted.sums and fitted.curves.grounded):
            fitted.require_held_out("average_slope")
        asked = self.averaged(units)
        grid = self.grid(fitted.support.round_doses if doses is None else doses, len(asked.x))[0]
        low, high = fitted.support.supported_doses
        half = _WINDOW * (high - low) / 2
        windows = np.clip(
            grid[:, None] + [-half, half], np.minimum(grid, low)[:, None], np.maximum(grid, high)[:, None]
        )
        pieces = np.array_split(windows, 1 + 2 * len(grid) // MOST_JOINT_DOSES)
        curves = [
            fitted.average(asked, piece.T.reshape(1, -1)).modelled.scaled(fitted.curves.scale) for piece in pieces
        ]
        band = np.hstack([bands.slopes(*each, level(alpha)) for each in zip(curves, pieces, strict=True)])
        return pd.DataFrame({"dose": grid, **Band(*band)._asdict()})

    def group_effects(self, units: Any, by: str, ends: np.ndarray, alpha: float) -> pd.DataFrame:
        """For the values of the column `by`, which is a covariate or a further column of the `units`."""
        scorer, encoder = self.fitted.require_held_out("group_effects").scorer, self.fitted.curves.encoder
        if units is not None:
            units = self._frame(units, *[by] * (cells.key(by) not in map(cells.key, encoder.roles.covariates)))
        asked, known = self.averaged(units), {cells.key(each.name): each for each in encoder.covariates}
        if cells.key(by) in known:
            found = groups.covariate_groups(scorer, known[cells.key(by)], asked.x)
            cause = "The samples have too few rows"
        elif units is None:
            raise unknown("covariate", by, encoder.roles.covariates)
        else:
            found = groups.column_groups(find_columns(units, [by], "table of units")[by])
            cause = f"{by!r} is no covariate, so the model has no rows"
        frame, thin = groups.group_effects(scorer, self.fitted.population, asked, found, ends, level(alpha))
        if thin:
            names = ", ".join(map(repr, thin[:5])) + ", ..." * (len(thin) > 5)
            warn(
                [f"{cause} to check the effect in {names}. It rests on units with like covariates."],
                ExtrapolationWarning,
            )
        return frame


def _in_order(doses: Any, units: Any, name: str) -> Any:
    """A Series of doses, matched to the units by its index."""
    if not isinstance(doses, pd.Series) or len(doses) == 1:
        return doses
    index = units.index if isinstance(units, pd.DataFrame) else pd.RangeIndex(len(doses))
    if doses.index.equals(index):
        return doses
    if isinstance(units, pd.DataFrame) and doses.index.is_unique and index.isin(doses.index).all():
        return doses.reindex(index)
    raise InputError(
        f"{name} is a Series whose index does not match that of the units. Give both the same index, or pass "
        f"{name}.to_numpy() to match them by position."
    )


def level(alpha: float) -> float:
    """`alpha`, checked."""
    require("alpha", alpha, OPEN_SHARE)
    return alpha
