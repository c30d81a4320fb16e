"""The estimator's state: its settings, and how it is fitted, saved and loaded."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self

from learn_jax.answers import Answers
from learn_jax.bridge.assumptions import ASSUMPTIONS, WITHOUT_DOSE
from learn_jax.cluster import using
from learn_jax.data.covariates import FEW_LEVELS, MOST_LEVELS
from learn_jax.data.encoding import Prepared, prepare
from learn_jax.data.roles import read_arguments
from learn_jax.designs import with_outcomes
from learn_jax.errors import InputError
from learn_jax.fitting import Task, fit_tasks
from learn_jax.learners import LEARNERS, NETWORKS
from learn_jax.methods import settings_for
from learn_jax.model_file import read_model, write_model
from learn_jax.portfolio.bridge import Bridge, read_bridge
from learn_jax.portfolio.lending import lend
from learn_jax.settings import ALL_LEARNERS, FLAG, SEED, WITHOUT_NETWORK, Settings, one_of, require
from learn_jax.storage import PathLike, read_arrays
from learn_jax.training.loop import Watch
from learn_jax.warnings import warn

# The fields of a `Layout` that fit_outcomes sets.
_SHARED = {"outcomes", "net", "read"}


class LongTermDoseResponse(Answers):
    """Each unit's long-term dose-response curve, from an observational sample and a short-term experiment.

    Args:
        method: the name of a method, such as "learn-grounded", "learn" or "vcnet".
        seed: the same seed and data give the same model. `random_state` is another name for it.
        **settings: changes to the method's `Settings`, such as `assumption="latent"` or `link="log"`.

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
        require("assumption", self.settings.assumption, one_of(*ASSUMPTIONS))
        for name in self.settings.learner_names:
            require("Each of learners", name, one_of(*LEARNERS, *NETWORKS))
        self._fitted = None
        self._fitted_with = self.settings

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The method, the seed and every setting, as in scikit-learn.

        Args:
            deep: is ignored; scikit-learn passes it.

        Example:
            seed = model.get_params()["seed"]
        """
        return {"method": self.method, "seed": self.seed, **self.settings.as_dict()}

    def set_params(self, **changes: Any) -> Self:
        """Change them for the next fit. Settings that were at their default follow a new method.

        Args:
            **changes: the method, the seed or any settings.

        Example:
            other = LongTermDoseResponse().set_params(assumption="surrogate")
        """
        defaults = settings_for(self.method, {}).as_dict()
        kept = {name: value for name, value in self.get_params().items() if defaults.get(name, ...) != value}
        kept |= {"seed": 0} if "random_state" in changes else {}
        new = LongTermDoseResponse(**kept | changes)
        self.method, self.seed, self.settings = new.method, new.seed, new.settings
        return self

    def __sklearn_clone__(self) -> Self:
        result = copy.copy(self)
        result._fitted, result._beside = None, ()
        return result

    def __repr__(self) -> str:
        return f"LongTermDoseResponse(method={self.method!r}, seed={self.seed})"

    def fit(
        self,
        observational: Any,
        experimental: Any = None,
        *,
        dose: str | Sequence[str],
        outcome: str | None = None,
        short_term: Sequence[str] | Sequence[Sequence[str]] | None = None,
        covariates: Sequence[str] | None = None,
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
        experiment_outcomes: bool | str = "auto",
        sustained: int | None = None,
        progress: bool | None = None,
        checkpoints: PathLike | None = None,
        scheduler: Any = None,
    ) -> Self:
        """Fit on two tables: pandas or Polars frames, or paths. Only the first needs the `outcome`.

        Args:
            observational, experimental: the history and the experiment. Without a history, give None: the
                experiment then needs some long-term outcomes. A `Bridge` may stand in for the history, and for the
                `outcome`, `short_term` and `covariates`.
            dose: the column with how much each unit got, or with its arm's label. A list of columns makes an arm of
                each combination.
            outcome: the long-term outcome.
            short_term: columns in time order, or one list of columns for each time step.
            covariates: columns that were measured before the dose.
            categorical: covariates, or the dose, that are labels although they look like numbers.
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
            experiment_outcomes: whether the long-term outcomes that the experiment has so far stand in for the
                assumption. By default they do, unless they look unfinished, or are on another scale.
            sustained: if the dose stays on, and the history never held it: the step of the outcome.
                False says that the dose has done its work by the last step.
            progress: whether to show a bar; by default, on a terminal.
            checkpoints: a folder. A killed fit that is started again with it goes on to the same result.
            scheduler: a Dask client, or its scheduler's address. Its workers then share the work.

        Example:
            model = LongTermDoseResponse().fit(history, trial, **COLUMNS)
        """
        columns: dict[str, Any] = {"dose": dose, "outcome": outcome, "short_term": short_term}
        columns |= {"covariates": covariates, "cluster": cluster, "sample_weight": sample_weight}
        columns |= {"missing": missing, "sample": sample, "experiment": experiment, "unit": unit, "period": period}
        columns |= {"event": event, "horizon": horizon, "restricted_mean": restricted_mean, "strata": strata}
        columns |= {"instrument": instrument, "experiment_outcomes": experiment_outcomes, "sustained": sustained}
        tables, columns = [(observational, experimental)], columns | {"scheduler": scheduler}
        fit_many([self], tables, **columns, categorical=categorical, progress=progress, checkpoints=checkpoints)
        return self

    def save(self, path: PathLike, *, rows: bool = False) -> None:
        """Write the model to one file, atomically.

        By default it holds nobody's row. It then gives the same unit curves, the population's averages, their
        intervals, the summary and a shorter report. Groups, given units' averages and gains need `rows=True`.

        Args:
            path: of the file.
            rows: whether it keeps rows of the tables.

        Example:
            model.save("model.safetensors")
        """
        require("rows", rows, FLAG)
        write_model(path, self.fitted if rows else self.fitted.without_rows(), self._fitted_with)


def settings_among(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take those `arguments` out that are the model's own, and not those of its `fit`."""
    names = {"method", "seed", "random_state", *(each.name for each in fields(Settings))}
    return {name: arguments.pop(name) for name in names & arguments.keys()}


def _suited(model: LongTermDoseResponse, prepared: Prepared) -> Settings:
    """The model's settings, without the parts that these tables have no use for."""
    settings, arms = model.settings, prepared.encoder.arms
    if prepared.alone:
        settings = replace(settings, assumption="latent", drift=False)
    if prepared.encoder.roles.study.sustained:
        settings = replace(settings, assumption="surrogate")
    if arms is None:
        return settings
    named = settings.learners not in (ALL_LEARNERS, WITHOUT_NETWORK) and len(arms.texts) > 2
    networks = [name for name in settings.learner_names if name in NETWORKS and named]
    if model.method != "learn-grounded" or not settings.grounding or networks:
        raise InputError(
            f"The dose {prepared.encoder.roles.dose!r} holds labels, which {[*networks, model.method][0]!r} cannot "
            "take: its layers are splines of an amount. Leave method, grounding and learners at their defaults."
        )
    others = ",".join(name for name in settings.learner_names if name not in NETWORKS)
    return replace(settings, learners=others) if len(arms.texts) > 2 else settings


def _prepared(model: LongTermDoseResponse, first: Any, second: Any, columns: dict[str, Any]) -> Prepared:
    if isinstance(first, Bridge):
        first, (second, columns) = None, lend(first.learned, second, columns)
    elif columns.get("covariates") is None:
        raise InputError("Name the covariates, which were known before the dose. If there are none, give [].")
    settings, progress, lent = model.settings, columns.pop("progress", None), columns.pop("lent", None)
    categorical = columns.pop("categorical", ())
    shared = {name: columns.pop(name) for name in _SHARED & columns.keys()}
    roles, layout = read_arguments(**columns)
    if second is None and (first is None or layout.sample is None):
        raise InputError(
            "Give the experimental table too, or name the column that tells the samples apart as sample. A history "
            "alone shows how the steps foretell the outcome, but not what the dose does: hidden reasons chose its "
            "doses. plan_experiment, or learn-jax plan, says from it how large an experiment you need."
        )
    if first is None:
        if not settings.grounding or layout.sample or roles.study.experiment_outcomes is False:
            raise InputError(
                "An experiment alone needs grounding, its own outcomes, and no sample. Leave those out."
            )
        roles = replace(roles, study=replace(roles.study, experiment_outcomes=True))
    elif not settings.grounding and roles.study.experiment_outcomes == "auto":
        roles = replace(roles, study=replace(roles.study, experiment_outcomes=False))
    if roles.study.sustained and (first is None or settings.assumption not in ("partial", "latent", "surrogate")):
        raise InputError(
            "sustained needs a history, and takes the place of the assumption. Leave that at its default."
        )
    draws_doses = bool(settings.assumption in WITHOUT_DOSE or roles.study.sustained) and first is not None
    layout = layout._replace(
        draws_doses=draws_doses, streams=settings.grounding, progress=progress, alone=first is None, **shared
    )
    # A network on its own can tell levels apart only by a column for each.
    levels = FEW_LEVELS if settings.grounding else MOST_LEVELS
    return with_outcomes(prepare(first, second, roles, categorical, settings.dose_range, levels, layout))._replace(
        lent=lent
    )


def fit_each(
    models: Sequence[LongTermDoseResponse], tables: Sequence[tuple[Any, Any]], arguments: Sequence[dict[str, Any]]
) -> None:
    """Fit each model on its tables, with its `arguments` of `fit`. Those that encode them alike do so once."""
    prepared, tasks, checkpoints = dict[Any, Prepared](), [], arguments[0].get("checkpoints")
    with using(arguments[0].get("scheduler")):
        for model, (first, second), own in zip(models, tables, arguments, strict=True):
            settings = model.settings
            key = (
                id(first),
                id(second),
                id(own),
                settings.dose_range,
                settings.grounding,
                settings.assumption in WITHOUT_DOSE,
            )
            if key not in prepared:
                prepared[key] = _prepared(
                    model, first, second, {k: v for k, v in own.items() if k not in ("checkpoints", "scheduler")}
                )
            tasks.append(Task(model.method, _suited(model, prepared[key]), model.seed, prepared[key]))
        results = fit_tasks(tasks, Watch(arguments[0].get("progress"), Path(checkpoints) if checkpoints else None))
    for model, fitted in zip(models, results, strict=True):
        model._fitted, model._fitted_with, model._beside = fitted, model.settings, ()
    warn(dict.fromkeys(message for fitted in results for message in fitted.metrics["warnings"]))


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
    columns |= {"categorical": categorical, "progress": progress, "checkpoints": checkpoints}
    fit_each(models, [*tables] * (len(models) // len(tables)), [columns] * len(models))
    return models


def load(path: PathLike) -> Any:
    """Read a model, or a `Bridge`, that `save` wrote.

    Args:
        path: of the file, from this or any earlier release.

    Example:
        model = load("model.safetensors")
    """
    header, arrays = read_arrays(path, "model")
    if "bridge" in header:
        return read_bridge(header, arrays)
    fitted, settings = read_model(header, arrays)
    model = LongTermDoseResponse(fitted.metrics["method"], fitted.metrics["seed"])
    model.settings, model._fitted, model._fitted_with = settings, fitted, settings
    return model


def load_bridge(path: PathLike) -> Bridge:
    """As `load`, for a file that must hold a bridge."""
    if not isinstance(found := load(path), Bridge):
        raise InputError(f"{path} holds a model, and no bridge. Write one with learn-jax bridge.")
    return found
