"""What a fitted model answers: curves, effects, decisions and the report."""

import copy
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from learn_jax.curves import Band
from learn_jax.decisions.arms import BestArm
from learn_jax.decisions.doses import Allocation, allocate, best_doses, not_shown
from learn_jax.decisions.gains import judged
from learn_jax.decisions.rules import DoseRule, dose_rule
from learn_jax.decisions.targeting import SHARES
from learn_jax.diagnostics.sensitivity import Sensitivity
from learn_jax.effect import Effect
from learn_jax.errors import InputError, NotFittedError
from learn_jax.fitted import Fitted
from learn_jax.questions import Asking, level
from learn_jax.report.summary import Summary
from learn_jax.settings import FINITE, FLAG, SHARE, require, whole
from learn_jax.storage import PathLike, write_atomically
from learn_jax.warnings import GainWarning, warn

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _needs_rows(method: _Method) -> _Method:
    """A model that was saved without its rows refuses this method by name."""

    @wraps(method)
    def checked(self: "Answers", *args: Any, **kwargs: Any) -> Any:
        self.fitted.require_rows(method.__name__)
        return method(self, *args, **kwargs)

    return cast(_Method, checked)


class Answers:
    """The calls of `LongTermDoseResponse` that need only what the fit left."""

    _fitted: Fitted | None
    _beside: Sequence[Fitted] = ()  # the outcomes that were fitted with this one, which its report shows

    @property
    def fitted(self) -> Fitted:
        """The arrays and figures that the fit left."""
        if self._fitted is None:
            raise NotFittedError("This model is not fitted. Call fit first, or load a saved model.")
        return self._fitted

    def predict(self, units: Any, doses: Any) -> np.ndarray:
        """The long-term outcome of each unit at each dose: (len(units), len(doses)).

        Args:
            units: a table with the covariates, or its path.
            doses: in the units of your tables.

        Example:
            curves = model.predict(units, [0, 25, 50])
        """
        x = self._ask.units(units)
        return self.fitted.curves.predict(x, self._ask.grid(doses, len(x)))

    def predict_interval(self, units: Any, doses: Any, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
        """(lower, upper) for `predict`: where the mean outcome of such units lies, not one unit's outcome.

        Args:
            units: a table with the covariates, or its path.
            doses: in the units of your tables.
            alpha: 0.05 gives 95% intervals.

        Example:
            lower, upper = model.predict_interval(units, [0, 25, 50])
        """
        return self.predict_band(units, doses, alpha)[1:]

    def predict_band(self, units: Any, doses: Any, alpha: float = 0.05) -> Band:
        """(estimate, lower, upper): `predict` and `predict_interval` for the price of the second.

        Args:
            units: a table with the covariates, or its path.
            doses: in the units of your tables.
            alpha: 0.05 gives 95% intervals.

        Example:
            estimate, lower, upper = model.predict_band(units, [0, 25, 50])
        """
        x = self._ask.units(units)
        return self.fitted.curves.unit_band(x, self._ask.grid(doses, len(x)), level(alpha))

    def effect(self, units: Any, *, T0: Any, T1: Any) -> np.ndarray:
        """What going from dose `T0` to `T1` does for each unit. Each is one dose, or one for each unit.

        Args:
            units: a table with the covariates, or its path.
            T0, T1: the dose to compare with, and the dose whose effect is wanted.

        Example:
            effects = model.effect(units, T0=0, T1=50)
        """
        x = self._ask.units(units)
        return np.diff(self.fitted.curves.predict(x, self._ask.pairs(T0, T1, units, len(x))))[:, 0]

    def effect_interval(
        self, units: Any, *, T0: Any, T1: Any, alpha: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """(lower, upper) for `effect`.

        Args:
            units: a table with the covariates, or its path.
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            alpha: 0.05 gives 95% intervals.

        Example:
            lower, upper = model.effect_interval(units, T0=0, T1=50)
        """
        x = self._ask.units(units)
        band = self.fitted.curves.unit_band(x, self._ask.pairs(T0, T1, units, len(x)), level(alpha), contrast=True)
        return band.lower[:, 0], band.upper[:, 0]

    def ate_inference(self, units: Any = None, *, T0: Any, T1: Any, relative: bool = False) -> Effect:
        """`ate`, as a result with `estimate`, `stderr`, `p_value`, `interval(alpha)` and each row's `scores`.

        Results of one model can be added and subtracted, with their covariance.

        Args:
            units: a table with the covariates; None stands for all of the observational table's rows.
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            relative: the mean outcome at `T1` over that at `T0`, less 1, in place of their difference.

        Example:
            print(model.ate_inference(T0=25, T1=50) - model.ate_inference(T0=0, T1=25))
        """
        require("relative", relative, FLAG)
        return self._ask.average_effect(units, T0, T1, relative)

    def ate(self, units: Any = None, *, T0: Any, T1: Any) -> float:
        """The average effect among `units`; by default, among all of the observational table's rows.

        For those, it is the mean of `effect`. For other units, the experiment is weighted to look like them.

        Args:
            units: a table with the covariates; None stands for all of the observational table's rows.
            T0, T1: the dose to compare with, and the dose whose effect is wanted.

        Example:
            effect = model.ate(T0=0, T1=50)
        """
        return self._ask.average_effect(units, T0, T1).estimate

    def ate_interval(self, units: Any = None, *, T0: Any, T1: Any, alpha: float = 0.05) -> tuple[float, float]:
        """(lower, upper) for `ate`.

        Args:
            units: a table with the covariates; None stands for all of the observational table's rows.
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            alpha: 0.05 gives 95% intervals.

        Example:
            lower, upper = model.ate_interval(T0=0, T1=50)
        """
        return self._ask.average_effect(units, T0, T1).interval(alpha)

    def average_curve(
        self, doses: Any = None, units: Any = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """A frame of dose, estimate, lower and upper. By default: the supported doses, and units as in `ate`.

        The band holds the curve dose by dose or, if `simultaneous`, at all of the doses at once.

        Args:
            doses: in the units of your tables.
            units: a table with the covariates; None stands for all of the observational table's rows.
            alpha: 0.05 gives 95% intervals.
            simultaneous: whether the band holds the curve at all doses at once.

        Example:
            curve = model.average_curve([0, 25, 50])
        """
        asked = self._ask.averaged(units)
        grid = self._ask.curve_doses(doses, len(asked.x))
        band = self.fitted.average_band(asked, grid, level(alpha), simultaneous)
        return pd.DataFrame({"dose": self.fitted.curves.encoder.labelled(grid), **band._asdict()})

    def effect_path(self, *, T0: Any, T1: Any, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of step, estimate, lower, upper and measured: the average effect of a `sustained` dose over time.

        Args:
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            alpha: 0.05 gives 95% intervals.

        Example:
            path = model_of_a_perk.effect_path(T0="none", T1="perk")
        """
        return self.fitted.effect_path(self._ask.ends(T0, T1), level(alpha))

    def arm_effects(self, T0: Any = None, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """A frame of arm, estimate, lower and upper: each arm's average effect over the arm `T0`.

        Args:
            T0: by default, the control, or the first by its label.
            alpha: 0.05 gives 95% intervals.
            simultaneous: whether the intervals hold for all arms at once.

        Example:
            effects = model_of_arms.arm_effects(T0="control")
        """
        others, effects = self.fitted.comparisons.against(self._ask.base(T0, "arm_effects"))
        band = Band.of(effects, level(alpha), simultaneous)
        return pd.DataFrame({"arm": self.fitted.curves.encoder.labelled(others), **band._asdict()})

    def best_arm(self, T0: Any = None, *, maximize: bool = True, alpha: float = 0.05) -> BestArm:
        """The arm with the best effect over the arm `T0`: its `arm`, `estimate`, `lower` and `upper`.

        The best of many was also lucky. The estimate and the interval allow for that.

        Args:
            T0: by default, the control, or the first by its label.
            maximize: False if a lower outcome is better.
            alpha: 0.05 gives 95% intervals.

        Example:
            print(model_of_arms.best_arm())
        """
        arm, band = self.fitted.comparisons.best(
            self._ask.base(T0, "best_arm"), 1 if maximize else -1, level(alpha)
        )
        return BestArm(self.fitted.curves.encoder.labelled([arm]).item(), **band.figures)

    def average_slope(self, doses: Any = None, units: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of dose, estimate, lower and upper: what one more unit of dose adds to `average_curve`.

        The slope at a dose is the rise over a tenth of the supported doses around it.

        Args:
            doses: in the units of your tables.
            units: a table with the covariates; None stands for all of the observational table's rows.
            alpha: 0.05 gives 95% intervals.

        Example:
            slopes = model.average_slope([10, 25, 50])
        """
        return self._ask.average_slope(doses, units, alpha)

    @_needs_rows
    def targeting_curve(self, T0: Any, T1: Any, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of share, estimate, lower and upper: the mean effect among the top share of the population.

        Units are ranked by their predicted effect, and judged on rows that the ranking never saw. A curve that
        falls toward the `ate`, its last row, shows that the unit curves tell who gains most.

        Args:
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            alpha: 0.05 gives 95% intervals.

        Example:
            top = model.targeting_curve(T0=0, T1=50)
        """
        band = self.fitted.targeting_curve(self._ask.ends(T0, T1), level(alpha))
        return pd.DataFrame({"share": SHARES, **band._asdict()})

    @_needs_rows
    def group_effects(self, units: Any, by: str, *, T0: Any, T1: Any, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of group, units, estimate, lower and upper: the mean effect for each value of the column `by`.

        A number with many values is cut into quarters.

        Args:
            units: a table with the covariates; None stands for all of the observational table's rows.
            by: a covariate, or another column of the units.
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            alpha: 0.05 gives 95% intervals.

        Example:
            groups = model.group_effects(None, by="city", T0=0, T1=50)
        """
        return self._ask.group_effects(units, by, self._ask.ends(T0, T1), alpha)

    @_needs_rows
    def effect_drivers(
        self, *, T0: Any, T1: Any, covariates: Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """A frame of covariate, estimate, stderr, lower and upper: the best straight fit of the units' effects.

        Each line is how much larger the effect is for one more unit of a covariate, with the others held.

        Args:
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            covariates: those to fit on; by default, all.
            alpha: 0.05 gives 95% intervals.

        Example:
            drivers = model.effect_drivers(T0=0, T1=50)
        """
        return self._ask.effect_drivers(covariates, self._ask.ends(T0, T1), alpha)

    def best_dose(self, units: Any, cost: Any = 0.0, *, maximize: bool = True) -> np.ndarray:
        """Each unit's best supported dose, net of its `cost`.

        With `maximize=False`, a lower outcome is better. The doses follow the fitted curves, with a warning if
        held-out rows do not yet show that they gain over one dose for all.

        Args:
            units: a table with the covariates, or its path.
            cost: of a unit of dose, in units of the outcome: a number, a column's name, or one for each unit.
                With arms, a dict from each arm to one of those.
            maximize: False if a lower outcome is better.

        Example:
            doses = model.best_dose(units, cost=0.03)
        """
        fitted, (x, aim) = self.fitted, self._ask.priced(units, cost, maximize)
        if units is None:
            x = self._ask.units(None)
            aim = aim.carried(fitted.typical_units, x)
        doses, notes = best_doses(fitted.curves, x, fitted.support.candidates(), aim), []
        if fitted.held_out and (doses != (found := self._ask.tailoring(x, aim)).uniform_dose).any():
            notes = not_shown(found.gain, fitted.curves.encoder.name(found.uniform_dose))
        warn(notes + fitted.warnings_about(doses), GainWarning)
        return fitted.curves.encoder.labelled(doses)

    @_needs_rows
    def allocate(
        self, units: Any, budget: float, cost: Any = None, *, maximize: bool = True, alpha: float = 0.05
    ) -> Allocation:
        """The supported doses that give the best mean outcome and cost at most `budget` in all.

        They follow the fitted curves. Their gain over the best single dose is judged on held-out rows.

        Args:
            units: a table with the covariates, or its path.
            budget: for all of them: in money if there is a `cost`, and otherwise the total dose.
            cost: in money, but otherwise as in `best_dose`. Arms need one.
            maximize: False if a lower outcome is better.
            alpha: 0.05 gives 95% intervals.

        Example:
            doses = model.allocate(units, budget=30 * len(units)).doses
        """
        require("budget", budget, FINITE)
        fitted, encoder = self.fitted, self.fitted.curves.encoder
        if cost is None and encoder.arms:
            raise InputError("Arms have no size, so a budget needs a cost for each. Give cost as a dict by arm.")
        x, aim = self._ask.priced(units, 1.0 if cost is None else cost, maximize)
        if units is None:
            aim, x = aim.carried(x, fitted.population.x), fitted.population.x
        if len(x) == 0:
            raise InputError("The table of units has no rows. Give at least one.")
        grid = fitted.support.candidates(including=budget / len(x) / (aim.rates.mean() or 1))
        result, notes = allocate(fitted.curves, fitted.held_out, x, grid, budget, aim, level(alpha))
        warn(notes + ([] if encoder.arms else fitted.warnings_about(result.doses)), GainWarning)
        return result

    @_needs_rows
    def dose_rule(
        self, depth: int = 2, cost: Any = 0.0, *, units: Any = None, maximize: bool = True, alpha: float = 0.05
    ) -> DoseRule:
        """A tree that asks up to `depth` questions of a unit.

        Args:
            depth: from 0 to 4.
            units: those that the rule is for, if the cost needs them; by default, the population.
            cost: of a unit of dose, in units of the outcome: a number, a column's name, or one for each unit.
                With arms, a dict from each arm to one of those.
            maximize: False if a lower outcome is better.
            alpha: 0.05 gives 95% intervals.

        Example:
            print(model.dose_rule(depth=2, cost=0.03))
        """
        require("depth", depth, whole(0, 4))
        held = self.fitted.require_held_out("dose_rule")
        x, aim = self._ask.priced(units, cost, maximize)
        if len(some := judged(len(x))) == 0:
            raise InputError("The table of units has no rows. Give at least one.")
        rule = dose_rule(held, x[some], depth, aim.take(some), level(alpha))
        warn(self.fitted.warnings_about(rule.doses[rule.tree.places()]))
        return rule

    @_needs_rows
    def sensitivity(
        self,
        T0: Any,
        T1: Any,
        outcome_share: float = 0.03,
        dose_share: float = 0.03,
        *,
        units: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """How far the average effect could move if the assumption left a hidden cause.

        That cause explains `outcome_share` of the outcome's variance that the bridge leaves, and `dose_share` of
        the choice of dose. The result's `benchmarks` give both shares for the columns that you have.

        Args:
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            outcome_share, dose_share: the cause's strength, each from 0 to 1.
            units: those whose average effect it is; by default, the population.
            alpha: 0.05 gives 95% intervals.

        Example:
            print(model.sensitivity(T0=0, T1=50))
        """
        require("outcome_share", outcome_share, SHARE)
        require("dose_share", dose_share, (lambda v: SHARE[0](v) and v < 1, "a number from 0 to below 1"))
        return self.fitted.sensitivity(
            self._ask.averaged(units), self._ask.ends(T0, T1), outcome_share, dose_share, level(alpha)
        )

    def summary(self) -> Summary:
        """Counts, diagnostics, tests and warnings: a dict that prints as text.

        Example:
            print(model.summary()["hidden_confounding_p_value"])
        """
        return Summary(copy.deepcopy(self.fitted.summary))

    def plot(self, ax: Any = None, *, simultaneous: bool = False, alpha: float = 0.05) -> Any:
        """Draw the average curve with its band and any gaps, on `ax` or a new figure. Returns the Axes.

        Args:
            ax: Matplotlib's Axes to draw on.
            simultaneous: whether the band holds the curve at all doses at once.
            alpha: 0.05 gives 95% intervals.

        Example:
            model.plot().figure.savefig("curve.png")
        """
        from learn_jax.report.figures import draw_average, new_axes  # Matplotlib is slow to import.

        self.fitted.require_rows("plot", or_sums=True)
        ax = new_axes() if ax is None else ax
        draw_average(ax, self.fitted, level(alpha), simultaneous)
        return ax

    def report(
        self,
        path: PathLike = "report.html",
        *,
        T0: Any = None,
        T1: Any = None,
        cost: Any = None,
        maximize: bool = True,
        comparison: pd.DataFrame | None = None,
    ) -> Path:
        """Write one page that opens offline.

        With a `comparison` from `compare_assumptions`, the page says whether the conclusion survives each.

        Args:
            path: of the HTML file.
            T0, T1: the doses to compare. By default: two common ones, or the first arm and the best.
            cost: as in `best_dose`; a column must be a covariate. With one, the page leads with advice.
            maximize: False if a lower outcome is better.
            comparison: a frame from `compare_assumptions`.

        Example:
            model.report("report.html", cost=0.03)
        """
        from learn_jax.report.page import render

        self.fitted.require_rows("report", or_sums=True)
        write_atomically(
            path, render(self.fitted, self._ask.question(T0, T1, cost, maximize), comparison, self._beside)
        )
        return Path(path)

    def _repr_html_(self) -> str | None:
        from learn_jax.report.page import notebook_view

        return (
            notebook_view(self._fitted) if self._fitted and (self._fitted.has_rows or self._fitted.sums) else None
        )

    @property
    def _ask(self) -> Asking:
        return Asking(self.fitted)
