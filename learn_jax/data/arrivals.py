"""Which of the experiment's rows have their long-term outcome, and whether those are used."""

import numpy as np

from learn_jax.data import cells
from learn_jax.data.follow_up import FEWEST_AT_RISK
from learn_jax.data.roles import Roles
from learn_jax.data.shapes import Columns

# As many as the smallest experiment has.
_FEWEST_OUTCOMES = 20


def _known(columns: Columns, roles: Roles, kept: np.ndarray) -> int:
    """How many outcomes there are. Follow-up that ends before the horizon, for all but a few, gives none."""
    study, column = roles.study, columns.get(roles.outcome)
    if column is None:
        return 0
    if study.time:
        time, event = (columns[str(name)].to_numpy()[kept] for name in (study.time, study.event))
        reached = time >= study.horizon
        return int((reached | (event == 1)).sum()) * bool(reached.sum() >= FEWEST_AT_RISK)
    return int(
        (column.notna().to_numpy() if column.dtype.kind in "biuf" else cells.distinct_keys(column)[0] >= 0)[
            kept
        ].sum()
    )


def arrivals(
    columns: Columns, roles: Roles, kept: np.ndarray, dose: np.ndarray, outcome: np.ndarray
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The field `arrived` of the experiment's `Sample`, if its outcomes are used; and warnings."""
    count, name, arrived = _known(columns, roles, kept), roles.study.time or roles.outcome, ~np.isnan(outcome[kept])
    if not roles.study.experiment_outcomes:
        message = (
            f"The experimental table has {count:,} long-term outcomes in {name!r}, and they are not used. To test "
            "the assumption on them, and correct the curve, set experiment_outcomes=True, or --experiment-outcomes."
        )
        return {}, [message] * (count > 0)
    if min(count, arrived.sum()) >= _FEWEST_OUTCOMES and np.ptp(dose[kept][arrived]) > 0:
        return {"arrived": arrived}, []
    followed = f", of which {FEWEST_AT_RISK} were followed to the horizon" * bool(roles.study.event)
    return {}, [
        f"The experiment has too few outcomes in {name!r} yet, so they are not used, and the curve rests on the "
        f"assumption. It takes {_FEWEST_OUTCOMES}, at two doses or more{followed}."
    ]
