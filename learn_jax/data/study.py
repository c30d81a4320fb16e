"""How a study departs from a plain lottery with a plain outcome: the arguments, and the columns that they name."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.labels import pooled
from learn_jax.errors import InputError, brief
from learn_jax.settings import AUTO, FLAG, POSITIVE, SUSTAINED, require

#: The arguments of `fit` that a `Study` holds.
ARGUMENTS = ("event", "horizon", "restricted_mean", "instrument", "strata", "experiment_outcomes", "sustained")
# An offer with more numbers than this is an amount, and enters as a parabola.
_MOST_OFFERS = 9


@dataclass(frozen=True)
class Study:
    """As the arguments of `fit`."""

    event: str | None = None
    horizon: float | None = None
    restricted_mean: bool = False
    instrument: str | None = None
    strata: list[str] = field(default_factory=list)
    experiment_outcomes: bool | str = "auto"
    time: str | None = None  #: with an `event`, the column that was given as the outcome
    sustained: int | None = None  #: the outcome's step, if the dose stays on; False if it has done its work

    @property
    def of_experiment(self) -> list[str]:
        """The columns that only the experiment needs."""
        return [*filter(None, [self.instrument]), *self.strata]

    @property
    def corrections(self) -> list[str]:
        """The arguments in use that act on the experiment's rows."""
        asked = [name for name in ("instrument", "strata", "sustained") if getattr(self, name)]
        return asked + ["experiment_outcomes"] * (self.experiment_outcomes is True)

    def check(self, taken: dict[str, str]) -> None:
        """Refuse arguments that do not suit each other, or the parts that columns have `taken`, by their keys."""
        require("restricted_mean", self.restricted_mean, FLAG)
        require("experiment_outcomes", self.experiment_outcomes, AUTO)
        require("sustained", self.sustained, SUSTAINED)
        if self.sustained and self.event:
            raise InputError(
                "sustained needs an outcome that is a short-term measure at a later step. Leave out event."
            )
        if self.event is None and (self.horizon is not None or self.restricted_mean):
            raise InputError(
                "horizon and restricted_mean are for a time to an event. Name the column that says whether the "
                "event was seen, as event; the outcome is then the time."
            )
        if self.event is not None and self.horizon is None:
            raise InputError(f"With event={self.event!r}, give a horizon: the time by which the event counts.")
        if self.event is not None:
            require("horizon", self.horizon, POSITIVE)
        allowed = [("event", self.event, ""), ("instrument", self.instrument, "the dose")]
        taken = dict(taken)
        for role, name, other in [*allowed, *(("strata", name, "a covariate") for name in self.strata)]:
            if name is not None and taken.setdefault(cells.key(name), f"the {role}") not in (f"the {role}", other):
                raise InputError(
                    f"Column {name!r} is {taken[cells.key(name)]}, so it cannot be the {role} as well. "
                    "Give each column one role."
                )


def _codes(column: pd.Series, kept: np.ndarray, role: str) -> tuple[np.ndarray, list[str]]:
    """Of a column of the experiment that every `kept` row needs, from 0; and the labels that they stand for."""
    labels = pooled([column], True)
    if (gaps := kept & (labels.codes < 0)).any():
        raise InputError(
            f"Column {column.name!r} of the experimental table names each row's {role}, but data row "
            f"{cells.data_row(column, gaps)} is empty. Fill it in, or remove the row."
        )
    present, codes = np.unique(labels.codes[kept], return_inverse=True)
    return codes, [labels.texts[code] for code in present]


def _offer(column: pd.Series, name: str, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's offer as a code, and as columns (n, k)."""
    codes, names = _codes(column.rename(name), kept, "offer")
    if len(names) == 1:
        raise InputError(
            f"The instrument {name!r} is constant in the experimental table: always {brief(names[0])}. Name the "
            "column that was randomized, and keep the rows of those who got no offer."
        )
    if len(names) <= _MOST_OFFERS:
        return codes, np.eye(len(names))[codes, 1:]
    where = f"The instrument {name!r} has over {_MOST_OFFERS} values, so it"
    amount = cells.to_numbers(column[kept], where, ", or pool the offers")
    return codes, ((amount - amount.mean()) / amount.std())[:, None] ** [1, 2]


def _strata(
    columns: dict[str, pd.Series], names: list[str], kept: np.ndarray, drawn: tuple[str, Any]
) -> np.ndarray:
    """Each row's stratum, from 0. `drawn` is the name of what was randomized, and each row's value."""
    codes, labels = zip(*(_codes(columns[name].rename(name), kept, "stratum") for name in names), strict=True)
    kinds, stratum = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    stratum = stratum.ravel()
    if len(level := np.flatnonzero(pd.Series(drawn[1]).groupby(stratum).nunique() == 1)):
        first = zip(names, labels, kinds[level[0]], strict=True)
        which = " and ".join(f"{name!r} is {brief(own[code])}" for name, own, code in first)
        more = f", and so have {len(level) - 1:,} more strata" * (len(level) > 1)
        raise InputError(
            f"The stratum where {which} has only one {drawn[0]}{more}, so there is nothing to compare within it. "
            "Remove its rows from the experiment, or merge it with a stratum that had the same odds."
        )
    return stratum


def assignment(columns: dict[str, pd.Series], study: Study, kept: np.ndarray, dose: np.ndarray) -> dict[str, Any]:
    """The fields `offer` and `stratum` of the experiment's `Sample`, where they have anything to tell.

    `dose` is that of the `kept` rows.
    """
    result, drawn = dict[str, Any](), ("dose", dose)
    if study.instrument:
        codes, offer = _offer(columns[study.instrument], study.instrument, kept)
        table, drawn = np.c_[offer, np.ones(len(dose))], ("offer", codes)
        if np.std(dose - table @ np.linalg.lstsq(table, dose)[0]) > 1e-9 * np.std(dose):
            result["offer"] = offer
    if study.strata and (stratum := _strata(columns, study.strata, kept, drawn)).any():
        result["stratum"] = stratum
    return result
