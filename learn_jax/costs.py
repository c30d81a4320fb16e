"""What the argument `cost` may be, and the rates that it stands for."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.data.arms import Arms
from learn_jax.errors import InputError, brief

#: Gives the units' values (n,) of a column's name, or of a Series, in their order. Anything else passes.
Lookup = Callable[[Any], Any]


def _of_units(cost: Any, lookup: Lookup, count: int) -> np.ndarray:
    """(1,) or (`count`,)."""
    given = lookup(cost)
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.ndim != 1 or len(values) not in (1, count) or isinstance(cost, bool):
        raise InputError(
            f"cost must be a finite number, a column, or one for each of the {count:,} units, not {brief(cost)}."
        )
    if (bad := ~((values >= 0) & np.isfinite(values))).any():
        found = f"that of unit {bad.argmax() + 1:,}" if len(values) > 1 else "it"
        raise InputError(
            f"cost must be a finite number, 0 or more, but {found} is {values[bad][0]:g}. Fill in any gaps. If a "
            "dose saves money, count that in the outcome, or add the same amount to the cost of every arm."
        )
    return values


def _by_arm(cost: Any, arms: Arms) -> dict[int, Any]:
    """A control costs nothing, unless it is given a cost."""
    free = {} if arms.control is None else {arms.control: 0.0}
    if not isinstance(cost, Mapping | pd.DataFrame):
        amounts = any({*own} - {"", "0", "1"} for own in arms.numbers[: arms.tried])
        if (not free or amounts) and not (np.isscalar(cost) and cost == 0):
            example = {arms.values[int(code)]: place for place, code in enumerate(arms.listed[:2])}
            raise InputError(f"Arms have no size, so give the cost of each, as in cost={example}.")
        return dict.fromkeys(range(arms.tried), cost) | free
    given = free | {int(arms.asked(arm, "cost")[0]): own for arm, own in cost.items()}
    for code in (code for code in arms.listed if code not in given):
        raise InputError(f"cost has none for arm {arms.names[int(code)]!r}. Give one for every arm, if only 0.")
    return given


def rates_of(cost: Any, arms: Arms | None, lookup: Lookup, count: int) -> np.ndarray:
    """`Aim.rates`, for `count` units."""
    if arms is None:
        return _of_units(cost, lookup, count)[:, None]
    given = _by_arm(cost, arms)
    return np.column_stack(
        np.broadcast_arrays(*(_of_units(given[code], lookup, count) for code in range(arms.tried)))
    )
