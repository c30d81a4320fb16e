"""Which of the experiment's rows have their long-term outcome, and whether those are used."""

import numpy as np

from learn_jax.data import cells
from learn_jax.data.follow_up import FEWEST_AT_RISK
from learn_jax.data.roles import Roles
from learn_jax.data.shapes import Columns
from learn_jax.data.sources import EXPERIMENTAL
from learn_jax.errors import InputError
from learn_jax.warnings import UnusedOutcomesWarning, of_kind, quoting

# As many as the smallest experiment has.
_FEWEST_OUTCOMES = 20


def outcomes_so_far(columns: Columns, roles: Roles) -> tuple[dict[str, np.ndarray], list[str]]:
    """The experiment's column of outcomes by its name, if it has one that may be used; and warnings."""
    name, setting = roles.outcome, roles.study.experiment_outcomes
    if not setting or name not in columns:
        return {}, []
    try:
        return {name: cells.to_numbers(columns[name], f"Column {name!r} of the {EXPERIMENTAL}")}, []
    except InputError as error:
        if setting is True:
            raise
        unused = f"The experiment's long-term outcomes are not used, since column {name!r} is not all numbers."
        return {}, of_kind(UnusedOutcomesWarning, [quoting(f"{unused} {error}", unused)])


def _known(columns: Columns, roles: Roles, kept: np.ndarray, arrived: np.ndarray) -> int:
    """How many outcomes there are. Follow-up that ends before the horizon, for all but a few, gives none."""
    if not (study := roles.study).time:
        return int(arrived.sum())
    time, event = (columns[str(name)].to_numpy()[kept] for name in (study.time, study.event))
    reached = time >= study.horizon
    return int(min((reached | (event == 1)).sum(), arrived.sum())) * bool(reached.sum() >= FEWEST_AT_RISK)


def arrivals(
    columns: Columns, roles: Roles, kept: np.ndarray, dose: np.ndarray, outcome: np.ndarray
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The field `arrived` of the experiment's `Sample`, if it has enough outcomes to use; and warnings."""
    count, study = _known(columns, roles, kept, arrived := ~np.isnan(outcome[kept])), roles.study
    if count >= _FEWEST_OUTCOMES and np.ptp(dose[kept][arrived]) > 0:
        return {"arrived": arrived}, []
    followed = f", of which {FEWEST_AT_RISK} were followed to the horizon" * bool(study.event)
    message = (
        f"The experiment has too few outcomes in {study.time or roles.outcome!r} yet, so they are not used, and "
        f"the curve rests on the assumption. It takes {_FEWEST_OUTCOMES}, at two doses or more{followed}."
    )
    return {}, of_kind(UnusedOutcomesWarning, [message] * (count > 0 or study.experiment_outcomes is True))
