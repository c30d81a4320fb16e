"""The estimator: a thin, stateful shell over the package's functions."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import wraps
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from learn_jax.data.covariates import FEW_LEVELS, MOST_LEVELS
from learn_jax.data.encoding import prepare
from learn_jax.data.roles import read_arguments
from learn_jax.decisions.doses import Allocation, allocate, best_doses, not_shown
from learn_jax.decisions.rules import DoseRule, dose_rule
from learn_jax.decisions.targeting import SHARES
from learn_jax.diagnostics.sensitivity import Sensitivity
from learn_jax.errors import InputError, NotFittedError
from learn_jax.fitted import Fitted
from learn_jax.fitting import Task, fit_tasks
from learn_jax.grounding import Band
from learn_jax.hosts import together
from learn_jax.methods import settings_for
from learn_jax.model_file import read_model, write_model
from learn_jax.questions import Asking, aim_of, level
from learn_jax.report.summary import Summary
from learn_jax.settings import FINITE, FLAG, SEED, SHARE, require, whole
from learn_jax.storage import PathLike, write_atomically
from learn_jax.studies.censoring import with_unbiased_outcomes
from learn_jax.training.loop import Watch
from learn_jax.warnings import GainWarning, warn

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _needs_rows(method: _Method) -> _Method:
    """A model that was saved without its rows refuses this method by name."""

    @wraps(method)
    def checked(self: "LongTermDoseResponse", *args: Any, **kwargs: Any) -> Any:
        self.fitted.require_rows(method.__name__)
        return method(self, *args, **kwargs)

    return cast(_Method, checked)


class LongTermDoseResponse:
    """Each unit's long-term dose-response curve, from an observational sample and a short-term experiment.

    Args:
        method: the name of a method, such as "learn-grounded", "learn" or "vcnet".
        seed: the same seed and data give the same model. `random_state` is another name for it.
        **settings: changes to the method's `Settings`, such as `assumption="surrogate"` or `drift=True`.

    Wherever `units` are asked for, they are a table or an array with the covariates. Doses and outcomes are always
    in the units of the tables that were fitted.

    Example:
        from learn_jax.datasets.drivers import COLUMNS, drivers
        history, trial = drivers()
        model = LongTermDoseResponse(seed=1).fit(history, trial, **COLUMNS)
    """

    def __init__(self, method: str = "learn-grounded", seed: int = 0, **settings: Any) -> None:
        if (other := settings.pop("random_state", None)) is not None:
            if seed not in (0, other):
                raise InputError("random_state is another name for seed. Give one of them.")
            seed = other
        require("seed", seed, SEED)
        self.method, self.seed, self.settings = method, int(seed), settings_for(method, settings)
        self._fitted: Fitted | None = None
        self._fitted_with = self.settings

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The method, the seed and every setting, as in scikit-learn.

        Args:
            deep: is ignored; scikit-learn passes it.

        Example:
            seed = model.get_params()["seed"]
        """
        return {"method": self.method, "seed": self.seed, **asdict(self.settings)}

    def set_params(self, **changes: Any) -> Self:
        """Change them for the next fit. Settings that were at their default follow a new method.

        Args:
            **changes: the method, the seed or any settings.

        Example:
            other = LongTermDoseResponse().set_params(assumption="surrogate")
        """
        defaults = asdict(settings_for(self.method, {}))
        kept = {name: value for name, value in self.get_params().items() if defaults.get(name, ...) != value}
        kept |= {"seed": 0} if "random_state" in changes else {}
        new = LongTermDoseResponse(**kept | changes)
        self.method, self.seed, self.settings = new.method, new.seed, new.settings
        return self

    def __sklearn_clone__(self) -> Self:
        result = copy.copy(self)
        result._fitted = None
        return result

    def __repr__(self) -> str:
        return f"LongTermDoseResponse(method={self.method!r}, seed={self.seed})"

    def _repr_html_(self) -> str | None:
        from learn_jax.report.page import notebook_view

        return notebook_view(self._fitted) if self._fitted and self._fitted.has_rows else None

    def fit(
        self,
        observational: Any,
        experimental: Any = None,
        *,
        dose: str,
        outcome: str,
        short_term: Sequence[str] | Sequence[Sequence[str]],
        covariates: Sequence[str],
        categorical: Sequence[str] = (),
        cluster: str | None = None,
        sample_weight: str | None = None,
        missing: Sequence[float | str] | Mapping[str, Sequence[float | str]] | None = None,
        sample: str | None = None,
        experiment: Any = None,
        unit: str | None = None,
        period: str | None = None,
        event: str | None = None,
        horizon: float | None = None,
        restricted_mean: bool = False,
        instrument: str | None = None,
        strata: str | Sequence[str] | None = None,
        experiment_outcomes: bool = False,
        progress: bool | None = None,
        checkpoints: PathLike | None = None,
    ) -> Self:
        """Fit on two tables: pandas or Polars frames, or paths. Only the first needs the `outcome`.

        Args:
            observational, experimental: the history and the experiment.
            dose: the column with how much each unit got.
            outcome: the long-term outcome.
            short_term: columns in time order, or one list of columns for each time step.
            covariates: columns that were measured before the dose.
            categorical: covariates that are labels although they look like numbers.
            cluster: the column that names each row's family, school or other group, if rows are not independent.
            sample_weight: the column of sampling weights. This one and `cluster` may be in one table or in both.
            missing: codes for a missing value, such as [-99, 999] in every column, or {"income": [9999999]}.
            sample: if one table holds both samples, the column that tells them apart.
            experiment: that column's value in the experiment; by default, the one whose rows have no outcome.
            unit, period: the columns of a long table that say whose row it is, and when.
            event: if the `outcome` is a time, the column with 1 where the event was seen, and 0 if censored.
            horizon: with `event`, a time. The curve is the chance of no event by then.
            restricted_mean: the curve is the mean time without the event, up to the `horizon`, in place of that.
            instrument: the experiment's randomized column, if people may refuse. The `dose` is what they took.
            strata: the experiment's columns within which the dose, or the offer, was randomized.
            experiment_outcomes: use the long-term outcomes that the experiment has so far, not the assumption.
            progress: whether to show a bar; by default, on a terminal.
            checkpoints: a folder. A killed fit that is started again with it goes on to the same result.

        Example:
            model = LongTermDoseResponse().fit(history, trial, **COLUMNS)
        """
        columns: dict[str, Any] = {"dose": dose, "outcome": outcome, "short_term": short_term}
        columns |= {"covariates": covariates, "cluster": cluster, "sample_weight": sample_weight}
        columns |= {"missing": missing, "sample": sample, "experiment": experiment, "unit": unit, "period": period}
        columns |= {"event": event, "horizon": horizon, "restricted_mean": restricted_mean, "strata": strata}
        columns |= {"instrument": instrument, "experiment_outcomes": experiment_outcomes}
        tables = [(observational, experimental)]
        fit_many([self], tables, **columns, categorical=categorical, progress=progress, checkpoints=checkpoints)
        return self

    @property
    def fitted(self) -> Fitted:
        """The arrays and figures that the fit left."""
        if self._fitted is None:
            raise NotFittedError("This model is not fitted. Call fit first, or load a saved model.")
        return self._fitted

    def predict(self, units: Any, doses: ArrayLike) -> np.ndarray:
        """The long-term outcome of each unit at each dose: (len(units), len(doses)).

        Args:
            units: a table with the covariates, or its path.
            doses: in the units of your tables.

        Example:
            curves = model.predict(units, [0, 25, 50])
        """
        x = self._ask.units(units)
        return self.fitted.curves.predict(x, self._ask.grid(doses, len(x)))

    def predict_interval(self, units: Any, doses: ArrayLike, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
        """(lower, upper) for `predict`: where the mean outcome of such units lies, not one unit's outcome.

        Args:
            units: a table with the covariates, or its path.
            doses: in the units of your tables.
            alpha: 0.05 gives 95% intervals.

        Example:
            lower, upper = model.predict_interval(units, [0, 25, 50])
        """
        return self.predict_band(units, doses, alpha)[1:]

    def predict_band(self, units: Any, doses: ArrayLike, alpha: float = 0.05) -> Band:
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

    def effect(self, units: Any, *, T0: ArrayLike, T1: ArrayLike) -> np.ndarray:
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
        self, units: Any, *, T0: ArrayLike, T1: ArrayLike, alpha: float = 0.05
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

    @_needs_rows
    def ate(self, units: Any = None, *, T0: ArrayLike, T1: ArrayLike) -> float:
        """The average effect among `units`; by default, among all of the observational table's rows.

        For those, it is the mean of `effect`. For other units, the experiment is weighted to look like them.

        Args:
            units: a table with the covariates; None stands for all of the observational table's rows.
            T0, T1: the dose to compare with, and the dose whose effect is wanted.

        Example:
            effect = model.ate(T0=0, T1=50)
        """
        return float(self._ask.average_effect(units, T0, T1, 0.05).estimate[0])

    @_needs_rows
    def ate_interval(
        self, units: Any = None, *, T0: ArrayLike, T1: ArrayLike, alpha: float = 0.05
    ) -> tuple[float, float]:
        """(lower, upper) for `ate`.

        Args:
            units: a table with the covariates; None stands for all of the observational table's rows.
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            alpha: 0.05 gives 95% intervals.

        Example:
            lower, upper = model.ate_interval(T0=0, T1=50)
        """
        band = self._ask.average_effect(units, T0, T1, alpha)
        return float(band.lower[0]), float(band.upper[0])

    @_needs_rows
    def average_curve(
        self, doses: ArrayLike | None = None, units: Any = None, alpha: float = 0.05, *, simultaneous: bool = False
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
        x = self._ask.some_units(units)
        grid = self._ask.grid(self.fitted.candidate_doses(41) if doses is None else doses, len(x))
        band = self.fitted.average_band(None if units is None else x, grid, level(alpha), simultaneous=simultaneous)
        return pd.DataFrame({"dose": grid[0], **band._asdict()})

    @_needs_rows
    def average_slope(self, doses: ArrayLike | None = None, units: Any = None, alpha: float = 0.05) -> pd.DataFrame:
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
    def targeting_curve(self, T0: float, T1: float, alpha: float = 0.05) -> pd.DataFrame:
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
    def group_effects(self, units: Any, by: str, *, T0: float, T1: float, alpha: float = 0.05) -> pd.DataFrame:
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
    def best_dose(self, units: Any, cost: float = 0.0, *, maximize: bool = True) -> np.ndarray:
        """Each unit's best supported dose, net of `cost`, in outcome units, for each unit of dose.

        With `maximize=False`, a lower outcome is better. The doses follow the fitted curves, with a warning if
        held-out rows do not yet show that they gain over one dose for all.

        Args:
            units: a table with the covariates, or its path.
            cost: what a unit of dose costs, in units of the outcome.
            maximize: False if a lower outcome is better.

        Example:
            doses = model.best_dose(units, cost=0.03)
        """
        fitted, aim, x = self.fitted, aim_of(cost, maximize), self._ask.units(units)
        doses, notes = best_doses(fitted.curves, x, fitted.candidate_doses(), aim), []
        if fitted.held_out and (doses != (found := fitted.tailoring(aim)).uniform_dose).any():
            notes = not_shown(found.gain, found.uniform_dose)
        warn(notes + fitted.warnings_about(doses), GainWarning)
        return doses

    @_needs_rows
    def allocate(self, units: Any, budget: float, *, maximize: bool = True, alpha: float = 0.05) -> Allocation:
        """The supported doses that give the best mean outcome and sum to at most `budget`.

        They follow the fitted curves. Their gain over the best single dose is judged on held-out rows.

        Args:
            units: a table with the covariates, or its path.
            budget: the total dose for all of them.
            maximize: False if a lower outcome is better.
            alpha: 0.05 gives 95% intervals.

        Example:
            doses = model.allocate(units, budget=30 * len(units)).doses
        """
        require("budget", budget, FINITE)
        fitted, x = self.fitted, self._ask.some_units(units)
        grid, sign = fitted.candidate_doses(including=budget / len(x)), 1 if maximize else -1
        result, notes = allocate(fitted.curves, fitted.held_out, x, grid, budget, sign, level(alpha))
        warn(notes + fitted.warnings_about(result.doses), GainWarning)
        return result

    @_needs_rows
    def dose_rule(
        self, depth: int = 2, cost: float = 0.0, *, maximize: bool = True, alpha: float = 0.05
    ) -> DoseRule:
        """A tree that asks up to `depth` questions of a unit.

        Args:
            depth: from 0 to 4.
            cost: what a unit of dose costs, in units of the outcome.
            maximize: False if a lower outcome is better.
            alpha: 0.05 gives 95% intervals.

        Example:
            print(model.dose_rule(depth=2, cost=0.03))
        """
        require("depth", depth, whole(0, 4))
        held = self.fitted.require_held_out("dose_rule")
        rule = dose_rule(held, self.fitted.typical_units, depth, aim_of(cost, maximize), level(alpha))
        warn(self.fitted.warnings_about(rule.doses[rule.tree.places()]))
        return rule

    @_needs_rows
    def sensitivity(
        self, T0: float, T1: float, outcome_share: float = 0.03, dose_share: float = 0.03, *, alpha: float = 0.05
    ) -> Sensitivity:
        """How far the average effect could move if the assumption left a hidden cause.

        That cause explains `outcome_share` of the outcome's variance that the bridge leaves, and `dose_share` of
        the choice of dose. The result's `benchmarks` give both shares for the columns that you have.

        Args:
            T0, T1: the dose to compare with, and the dose whose effect is wanted.
            outcome_share, dose_share: the cause's strength, each from 0 to 1.
            alpha: 0.05 gives 95% intervals.

        Example:
            print(model.sensitivity(T0=0, T1=50))
        """
        require("outcome_share", outcome_share, SHARE)
        require("dose_share", dose_share, (lambda v: SHARE[0](v) and v < 1, "a number from 0 to below 1"))
        return self.fitted.sensitivity(self._ask.ends(T0, T1), outcome_share, dose_share, level(alpha))

    def summary(self) -> Summary:
        """Counts, diagnostics, tests and warnings: a dict that prints as text.

        Example:
            print(model.summary()["hidden_confounding_p_value"])
        """
        return Summary(copy.deepcopy(self.fitted.summary))

    @_needs_rows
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

        ax = new_axes() if ax is None else ax
        draw_average(ax, self.fitted, level(alpha), simultaneous)
        return ax

    @_needs_rows
    def report(
        self,
        path: PathLike = "report.html",
        *,
        cost: float = 0.0,
        maximize: bool = True,
        comparison: pd.DataFrame | None = None,
    ) -> Path:
        """Write one page that opens offline.

        With a `comparison` from `compare_assumptions`, the page says whether the conclusion survives each.

        Args:
            path: of the HTML file.
            cost: what a unit of dose costs, in units of the outcome.
            maximize: False if a lower outcome is better.
            comparison: a frame from `compare_assumptions`.

        Example:
            model.report("report.html", cost=0.03)
        """
        from learn_jax.report.page import render

        write_atomically(path, render(self.fitted, aim_of(cost, maximize), comparison))
        return Path(path)

    def save(self, path: PathLike, *, rows: bool = True) -> None:
        """Write the model to one file, atomically.

        With `rows=False`, it holds nobody's row. It then gives the same curves, effects, intervals and summary,
        and refuses averages and decisions.

        Args:
            path: of the file.
            rows: whether it keeps rows of the tables.

        Example:
            model.save("model.safetensors")
        """
        require("rows", rows, FLAG)
        write_model(path, self.fitted if rows else self.fitted.without_rows(), self._fitted_with)

    @property
    def _ask(self) -> Asking:
        return Asking(self.fitted)


def _tasks(
    models: Sequence[LongTermDoseResponse],
    tables: Sequence[tuple[Any, Any]],
    categorical: Sequence[str],
    progress: bool | None,
    columns: dict[str, Any],
) -> list[Task]:
    """Read each model's pair of tables, once for all models that encode it alike."""
    (roles, layout), prepared, tasks = read_arguments(**columns), {}, []
    for model, (first, second) in zip(models, tables, strict=True):
        if second is None and layout.sample is None:
            raise InputError(
                "Give the experimental table too, or name the column that tells the samples apart as sample."
            )
        # A network on its own can tell levels apart only by a column for each.
        encoding = model.settings.dose_range, FEW_LEVELS if model.settings.grounding else MOST_LEVELS
        own = layout._replace(draws_doses=model.settings.assumption == "surrogate")
        own = own._replace(streams=model.settings.grounding, progress=progress)
        key = id(first), id(second), encoding, own.draws_doses
        if key not in prepared:
            prepared[key] = with_unbiased_outcomes(prepare(first, second, roles, categorical, *encoding, own))
        tasks.append(Task(model.method, model.settings, model.seed, prepared[key]))
    return tasks


def fit_many(
    models: Sequence[LongTermDoseResponse],
    tables: Sequence[tuple[Any, Any]],
    *,
    categorical: Sequence[str] = (),
    progress: bool | None = None,
    checkpoints: PathLike | None = None,
    **columns: Any,
) -> Sequence[LongTermDoseResponse]:
    """Fit several models at once, each to the result that its own `fit` would give.

    `tables` has one pair (observational, experimental) for each model, or one for all. The other arguments
    are those of `fit`. Models that differ only in seed, data draw, learning rate, weight decay or the λs
    train side by side, with one compiled step, spread over the cores or devices.

    Args:
        models: that are fitted in place.
        categorical, progress, checkpoints, **columns: as in `fit`.

    Example:
        models = fit_many([LongTermDoseResponse(seed=seed) for seed in range(2)], [(history, trial)], **COLUMNS)
    """
    if len(tables) not in (1, len(models)):
        raise InputError(f"Give one pair of tables, or one for each of the {len(models)} models.")
    with together():
        tasks = _tasks(models, [*tables] * (len(models) // len(tables)), categorical, progress, columns)
        results = fit_tasks(tasks, Watch(progress, Path(checkpoints) if checkpoints else None))
    for model, fitted in zip(models, results, strict=True):
        model._fitted, model._fitted_with = fitted, model.settings
    warn(dict.fromkeys(message for fitted in results for message in fitted.metrics["warnings"]))
    return models


def load(path: PathLike) -> LongTermDoseResponse:
    """Read a model that `save` wrote.

    Args:
        path: of the file, from this or any earlier release.

    Example:
        model = load("model.safetensors")
    """
    fitted, settings = read_model(path)
    model = LongTermDoseResponse(fitted.metrics["method"], fitted.metrics["seed"])
    model.settings, model._fitted, model._fitted_with = settings, fitted, settings
    return model
