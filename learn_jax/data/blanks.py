"""Signs that an empty cell stands for 0, as it does after a left join."""

from collections.abc import Sequence

import numpy as np

from learn_jax.errors import InputError

# A sign counts from this share of the rows, and from so many of them.
_SHARE, _ROWS = 0.05, 20


def check_blank_zeros(names: Sequence[str], tables: dict[str, np.ndarray]) -> None:
    """Refuse a short-term column that is empty in one of the `tables` (n, columns) where the other writes 0."""
    for (blank, first), (written, second) in ([*tables.items()], [*tables.items()][::-1]):
        gaps, other_gaps = (np.isnan(each).mean(axis=0) for each in (first, second))
        zeros, other_zeros = ((each == 0).sum(axis=0) / (~np.isnan(each)).sum(axis=0) for each in (first, second))
        more_gaps, more_zeros = gaps - other_gaps, other_zeros - zeros
        least = max(_SHARE, _ROWS / min(len(first), len(second)))
        for place in np.flatnonzero(
            (np.minimum(more_gaps, more_zeros) > least) & (3 * zeros < other_zeros)
        ).tolist():
            raise InputError(
                f"Column {names[place]!r} is empty in {gaps[place]:.0%} of the {blank}'s rows and seldom 0, while "
                f"the {written} has 0 in {other_zeros[place]:.0%}. If an empty cell means 0, fill that in. If 0 "
                f"stands for a gap, pass missing={{{names[place]!r}: [0]}}, or --missing {names[place]}=0."
            )


def blank_outcomes(name: str, outcome: np.ndarray) -> list[str]:
    """A warning, if the history's `outcome` is often empty, and is otherwise always above 0."""
    share = np.isnan(outcome).mean()
    message = (
        f"The long-term outcome {name!r} is empty in {share:.0%} of the history's rows, and is never 0. An "
        "empty one is taken to be unknown, and like that of similar rows. If it means 0, as for those who left, "
        "fill that in."
    )
    return [message] * bool(share > 2 * _SHARE and np.nanmin(outcome) > 0)


def check_blank_doses(name: str, table: str, blank: np.ndarray) -> None:
    """Refuse a `table` that has no control, but many `blank` doses."""
    if blank.sum() >= _ROWS and 2 * _SHARE < blank.mean() < 1:
        raise InputError(
            f"The dose {name!r} is empty in {blank.mean():.0%} of the {table}'s rows, and no row got none. If "
            "empty means none, write 0, or 'control' among labels. If those doses are unknown, remove the rows."
        )
