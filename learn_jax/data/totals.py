"""Rows of totals or averages, found by their values: they would pass for a unit."""

from collections.abc import Sequence

import numpy as np

from learn_jax.errors import InputError

# Rows that are searched, at the top and at the bottom; and columns.
_TOP, _BOTTOM, _COLUMNS = 2000, 12, 50
# A row is taken for a total if a unit would match so closely by chance less often than this.
_CHANCE = 1e-6


def _rounding(values: np.ndarray) -> np.ndarray:
    """Half a unit in the last digit that each value shows, up to the eighth decimal."""
    scaled = values * 10.0 ** np.arange(9)[:, None]
    exact = np.abs(np.round(scaled) - scaled) <= 1e-6
    return 0.5 * 10.0 ** -np.where(exact.any(axis=0), exact.argmax(axis=0), 8)


def _unexplained(table: np.ndarray) -> np.ndarray:
    """The share of each column's deviation that the earlier ones leave. Like ones meet their means together."""
    known = np.ma.masked_invalid(table).clip(-1e100, 1e100)
    centred = np.ma.filled(known - known.mean(axis=0), 0)
    scaled = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    return np.diag(np.linalg.cholesky(scaled.T @ scaled + 1e-9 * np.eye(table.shape[1])))


def _evidence(column: np.ndarray, rows: np.ndarray, some: np.ndarray, unexplained: float) -> np.ndarray:
    """(3, rows): whether each row is filled; and the log odds that it is the sum, or the mean, of those above."""
    whole = np.isfinite(column.sum())
    filled = np.ones(len(column), bool) if whole else np.isfinite(column)
    known = column if whole else np.where(filled, column, 0.0)
    sample = known[some].clip(-1e100, 1e100)

    def above(how: np.ufunc, values: np.ndarray) -> np.ndarray:
        starts = rows if len(values) == len(column) else np.searchsorted(some, rows)
        return np.r_[0, how.accumulate(how.reduceat(values, starts))[:-1]]

    own, sums, counts = known[rows], above(np.add, known), (rows if whole else above(np.add, filled)).clip(1)
    largest, rounding = above(np.maximum, np.abs(sample)) + 1e-300, _rounding(own) + 1e-9 * np.abs(own)
    # The cells may have been rounded after they were added up.
    slack = rounding * (1 + 1.5 * np.sqrt(counts))
    is_sum = (np.abs(own - sums) <= slack) & (above(np.add, sample != 0) >= 3) & (np.abs(own) > slack)
    as_sum = np.log(np.abs(own) / slack + 1e-300) + 2 * np.log(np.abs(own).clip(largest)) - 2 * np.log(largest)
    first, second = (above(np.add, sample**power) / above(np.add, filled[some]).clip(1) for power in (1, 2))
    spread = np.sqrt(np.maximum(second - first**2, 0))
    is_mean = (np.abs(own - sums / counts) <= 1.01 * rounding) & (counts >= 10)
    # A value that many rows have, such as the middle one of five doses, is no coincidence.
    others = np.searchsorted(ordered := np.sort(sample), own, "right") - np.searchsorted(ordered, own) - 1
    as_mean = np.log(np.minimum(unexplained * spread / rounding, len(some) / others.clip(1e-100)).clip(1.01))
    return np.stack([filled[rows], is_sum * as_sum, is_mean * as_mean]) * filled[rows]


def _summary_row(columns: Sequence[np.ndarray], rows: np.ndarray) -> int | None:
    # How large and how spread the rows above are need not be exact, and is taken from some of them.
    some = np.union1d(rows, np.arange(0, len(columns[0]), 1 + len(columns[0]) // _TOP))
    shares = _unexplained(np.column_stack([column[some] for column in columns]))
    evidence = [_evidence(column, rows, some, share) for column, share in zip(columns, shares, strict=True)]
    filled, as_sum, as_mean = np.stack(evidence, axis=1)
    sums, odds = (as_sum > 0).sum(axis=0), np.maximum(as_sum, as_mean)
    matched, count = (odds > 0).sum(axis=0), filled.sum(axis=0)
    # Gaps that were filled with the mean make a unit look like a row of averages, but never in every column.
    likely = np.where(sums > 0, (2 * matched >= count) & (4 * sums >= count), (matched == count) & (count > 1))
    found = likely & (odds.sum(axis=0) > -np.log(_CHANCE))
    return int(rows[found][0]) if found.any() else None


def refuse_totals(columns: Sequence[np.ndarray], table: str) -> None:
    """Raise if a row of these numeric columns sums up the rows above it, or the first row those below it."""
    columns, size = columns[:_COLUMNS], len(columns[0]) if columns else 0
    if size < 5:
        return
    row = _summary_row(columns, np.union1d(np.arange(min(size, _TOP)), np.arange(max(size - _BOTTOM, 0), size)))
    leads = row is None and any(abs(c[0]) >= np.nanmax(np.abs(c[:_TOP]), initial=0) for c in columns)
    if leads and _summary_row([column[::-1] for column in columns], np.array([0, size - 1])):
        row = 0
    if row is not None:
        raise InputError(
            f"Data row {row + 1} of {table} is a row of totals or averages: it sums up the other rows. "
            "Remove it, and any others like it: each row must be one unit."
        )
