"""Several outcomes, or horizons, of one study."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.data.cells import key, label
from learn_jax.data.formats.request import request_for
from learn_jax.data.reading import as_file, as_frame
from learn_jax.errors import InputError, brief, unknown
from learn_jax.estimator import LongTermDoseResponse, fit_each, settings_among
from learn_jax.settings import FINITE, require
from learn_jax.storage import PathLike, digest


@dataclass(frozen=True, eq=False, repr=False)
class Outcomes(Mapping[Any, LongTermDoseResponse]):
    """A fitted model for each outcome, by its name. Their `ate_inference` results add, with their covariance.

    It keeps the tables, for `net`.
    """

    _models: dict[Any, LongTermDoseResponse]
    _tables: tuple[Any, Any]
    _settings: dict[str, Any]
    _columns: dict[str, Any]

    def __getitem__(self, name: Any) -> LongTermDoseResponse:
        return self._models[self._known(name)]

    def __contains__(self, name: object) -> bool:
        return key(name) in map(key, self)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        return f"Outcomes({', '.join(map(repr, self))})"

    def _known(self, name: Any) -> Any:
        if name not in self:
            raise unknown("outcome", name, self)
        return next(each for each in self if key(each) == key(name))

    def effects(self, units: Any = None, *, T0: Any, T1: Any, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of outcome, estimate, stderr, lower, upper and p_value: the average effect on each.

        Args:
            units, T0, T1, alpha: as in `ate_interval`.
        """
        found = {name: model.ate_inference(units, T0=T0, T1=T1) for name, model in self.items()}
        rows = [[name, e.estimate, e.stderr, *e.interval(alpha), e.p_value] for name, e in found.items()]
        return pd.DataFrame(rows, columns=["outcome", "estimate", "stderr", "lower", "upper", "p_value"])

    def net(self, weights: Mapping[str, float]) -> LongTermDoseResponse:
        """A model of the outcomes' weighted sum, for decisions. Its report shows what its advice does to each.

        The sum is fitted as an outcome of its own, on the rows that have all of its parts.

        Args:
            weights: what a unit of each outcome is worth, such as {"revenue": 1, "complaints": -20}.
        """
        if not isinstance(weights, Mapping) or not any(weights.values()):
            raise InputError(f"net needs a dict from outcomes to weights that are not all 0, not {brief(weights)}.")
        for name, weight in weights.items():
            require(f"The weight of {name!r}", weight, FINITE)
        if self._columns.get("event") or self._columns.get("period"):
            raise InputError(
                "net needs a column for each outcome, and a row for each unit. Here, add up the outcomes' "
                "ate_inference results, each times its weight."
            )
        parts = {self._known(name): float(weight) for name, weight in weights.items() if weight}
        arrived = {name: "experiment_outcomes" in self[name].fitted.metrics for name in parts}
        if len({*arrived.values()}) > 1:
            raise InputError(
                f"The experiment's own outcomes are used for {max(arrived, key=arrived.__getitem__)!r}, but not "
                f"for {min(arrived, key=arrived.__getitem__)!r}, so their sum cannot be fitted as one outcome. Add "
                "up the outcomes' ate_inference results, each times its weight. Or fit with "
                "experiment_outcomes=False."
            )
        model = LongTermDoseResponse(**self._settings).set_params(link="auto")
        name = "net value" + " of the outcomes" * ("net value" in self)
        fit_each(
            [model],
            [self._tables],
            [self._columns | {"outcome": name, "net": parts, "experiment_outcomes": all(arrived.values())}],
        )
        model._fitted = replace(model.fitted, metrics=model.fitted.metrics | {"net": parts})
        model._beside = [each.fitted for each in self.values()]
        return model

    def report(self, path: PathLike = "report.html", **arguments: Any) -> Path:
        """The first outcome's report, with what its comparison and its advice do to each outcome.

        Args:
            path, **arguments: as in a model's `report`.
        """
        return next(iter(self.values())).report(path, **arguments)


def fit_outcomes(history: Any, trial: Any = None, *, outcomes: Sequence[str], **arguments: Any) -> Outcomes:
    """A model for each of the `outcomes`, from one reading of the tables, with joint errors.

    Args:
        history, trial: the two tables.
        outcomes: the long-term outcomes' columns. With `event`, it is one column, and `horizon` is a list.
        **arguments: those of `fit`, but for `outcome`, and any of `LongTermDoseResponse`.

    Example:
        from learn_jax.datasets.variants import COLUMNS, renewals
        outcomes = fit_outcomes(*renewals(), **COLUMNS)
    """
    names = [*map(label, [outcomes] if isinstance(outcomes, str) else outcomes)]
    if "outcome" in arguments or not names or len({*map(key, names)}) < len(names):
        raise InputError(
            f"Name each outcome once, under outcomes, and leave outcome out. These are {brief(names)}."
        )
    settings, own = settings_among(arguments), {name: {"outcome": name} for name in names}
    if arguments.get("event"):
        if len(names) > 1:
            raise InputError("With event, outcomes must be one time column. For several horizons, list those.")
        own = {
            each: own[names[0]] | {"horizon": each} for each in np.ravel(arguments.get("horizon", [None])).tolist()
        }
    elif not arguments.get("period"):
        arguments |= {"outcomes": tuple(names), "read": {}}
    # A stream can be read only once.
    first, second = (
        t if t is None or as_file(t) else as_frame(t, "table", request_for([], [])) for t in (history, trial)
    )
    models = {name: LongTermDoseResponse(**settings) for name in own}
    fit_each([*models.values()], [(first, second)] * len(own), [arguments | each for each in own.values()])
    together = digest(json.dumps([model.fitted.metrics for model in models.values()]), {})[:16]
    for model in models.values():
        model._fitted = replace(model.fitted, metrics=model.fitted.metrics | {"fitted_together": together})
    for model in models.values():
        model._beside = [each.fitted for each in models.values()]
    return Outcomes(models, (first, second), settings, arguments)
