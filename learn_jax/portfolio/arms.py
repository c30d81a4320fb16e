"""From a table of many tests to each arm's differences from its control, in one pass that keeps only sums."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from learn_jax import tuning
from learn_jax.arrays import blocks, cluster_sums
from learn_jax.cluster import spreading
from learn_jax.data.arms import MOST_ARMS
from learn_jax.data.cells import key, label
from learn_jax.data.formats.parquet_blocks import Blocks, blocks_of
from learn_jax.data.formats.request import Request
from learn_jax.data.formats.typed import frame_of
from learn_jax.data.labels import labels_of
from learn_jax.data.reading import as_file, as_frame
from learn_jax.data.roles import column_names, find_columns
from learn_jax.errors import InputError
from learn_jax.warnings import ColumnWarning, warn

BLOCK_ROWS = 2**16
#: Of an arm, with all steps. With fewer, its noise is too poorly known.
FEWEST_ROWS = 5


class Columns(NamedTuple):
    """What is summed: for n rows, or as means over them."""

    adjusters: np.ndarray  #: (n, q) functions of the covariates
    values: np.ndarray  #: (n, v) whose differences are wanted with their noise
    loadings: np.ndarray  #: (n, j) whose differences are wanted without
    signs: np.ndarray  #: (n, c) whose means tell whether the test suits the bridge


class Arm(NamedTuple):
    """One arm of one test. Its columns are a constant and the `Columns`."""

    test: Any
    label: Any
    rows: int  #: also those that are not summed
    used: int
    products: np.ndarray  #: (1 + q + v, all columns) over its independent units


#: From a block to its columns, which of its rows can be used, and warnings.
ToColumns = Callable[[pd.DataFrame], tuple[Columns, np.ndarray, list[str]]]
#: It gives the blocks of some of a table's rows.
Part = Callable[[], Iterator[pd.DataFrame]]
#: Arms by their test and label; where each of the `Columns` starts; and warnings.
_Sums = tuple[dict[Any, Arm], np.ndarray, list[str]]


def _frames(part: Any, size: int) -> Iterator[pd.DataFrame]:
    return (
        (frame_of(each.replace_schema_metadata()) for each in part.tables(size))
        if isinstance(part, Blocks)
        else iter([part])
    )


def parts_of(table: Any, request: Request, size: int) -> list[Part]:
    """Parts that can be read apart, in blocks of about `size` rows. Only Parquet is never held whole."""
    parquet = blocks_of(file, request) if (file := as_file(table)) else None
    if parquet and parquet.typed(request):
        return [partial(_frames, part, size) for part, _ in parquet.parts(size)]
    frame = as_frame(table, "table of tests", request)
    return [partial(_frames, frame.iloc[rows], size) for rows in blocks(len(frame), size)]


def _labels(frame: pd.DataFrame, name: str | None, is_test: bool) -> tuple[np.ndarray, list[Any]]:
    """Each row's code, and the labels as they were typed. Blank cells have None. A test's case counts."""
    if name is None:
        return np.zeros(len(frame), int), [None]
    column = find_columns(frame, [name], "table of tests")[name]
    if is_test:
        codes, values = pd.factorize(column)
        own = np.append(pd.factorize(np.array([*map(label, values)], object))[0], -1)[codes]
    else:
        own = labels_of(column).codes
    _, first, codes = np.unique(own, return_index=True, return_inverse=True)
    return codes, [
        None if code < 0 else cell for code, cell in zip(own[first], column.iloc[first].tolist(), strict=True)
    ]


def _by_cluster(table: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """A row for each cluster, such that their mean is that of the `table`'s rows, and has its error."""
    mean, cluster = table.mean(axis=0), np.unique(cluster, return_inverse=True)[1]
    return mean + cluster_sums(table - mean, cluster) * (cluster.max() + 1) / len(table)


def _of_block(names: Sequence[Any], to_columns: ToColumns, optional: bool, frame: pd.DataFrame) -> _Sums:
    is_one = optional and key(names[0]) not in map(key, column_names(frame))
    test, tests = _labels(frame, None if is_one else names[0], True)
    (arm, labels), (cluster, _) = (_labels(frame, name, False) for name in names[1:])
    if len(np.unique(cell := test * len(labels) + arm)) > MOST_ARMS * len(tests):
        raise InputError(
            f"The dose {names[1]!r} has over {MOST_ARMS} values in a test. For an amount, give the bridge to a "
            "model's fit."
        )
    (columns, whole, notes), found = to_columns(frame), {}
    starts = np.cumsum([1, *(each.shape[1] for each in columns[:-1])])
    table, order = np.column_stack([np.ones(len(frame)), *columns]), np.argsort(cell, kind="stable")
    keys = [["" if each is None else form(each) for each in own] for form, own in ((label, tests), (key, labels))]
    for rows in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1):
        used, t, a = rows[whole[rows]], test[rows[0]], arm[rows[0]]
        own = _by_cluster(table[used], cluster[used]) if names[2] and len(used) else table[used]
        found[keys[0][t], keys[1][a]] = Arm(tests[t], labels[a], len(rows), len(used), own[:, : starts[2]].T @ own)
    return found, starts, notes


def _added(each: Iterable[_Sums]) -> _Sums:
    arms, starts, notes = dict[Any, Arm](), np.empty(0), list[str]()
    for found, own_starts, own_notes in each:
        starts, notes = own_starts if found else starts, [*dict.fromkeys(notes + own_notes)]
        for place, new in found.items():
            old = arms.get(place)
            arms[place] = (
                Arm(*old[:2], old.rows + new.rows, old.used + new.used, old.products + new.products) if old else new
            )
    return arms, starts, notes


def sum_arms(
    parts: list[Part], names: Sequence[Any], to_columns: ToColumns, optional: bool
) -> tuple[list[list[Arm]], np.ndarray]:
    """Each test's arms, and where each of the `Columns` starts.

    `names` are the columns of the test, which may be `optional`, of the arm, and of the cluster.
    """

    def of_part(part: Part) -> _Sums:
        return _added(_of_block(names, to_columns, optional, frame) for frame in part())

    arms, starts, notes = _added(spreading(of_part)(parts))
    if not arms:
        raise InputError("The table of tests has no rows. Give at least one test.")
    warn(notes, ColumnWarning)
    tests = {test: list[Arm]() for test, _ in arms}
    for (test, _), arm in sorted(arms.items(), key=lambda each: each[0][1]):
        tests[test].append(arm)
    return [*tests.values()], starts


class Difference(NamedTuple):
    """Of an arm from its control, adjusted for the covariates."""

    values: np.ndarray  #: (v,)
    covariance: np.ndarray  #: (v, v)
    loadings: np.ndarray  #: (j,)
    size: float  #: that covariance over one unit's: about 1 / n₀ + 1 / n₁
    freedom: float


def differences(arms: Sequence[Arm], starts: np.ndarray) -> list[Difference]:
    """Of each arm from the first. The arms share their slopes on the adjusters, and each has its own noise.

    The slopes of the covariates themselves are shrunk, so that a small test loses little by them.
    """
    products, given, values = np.array([arm.products for arm in arms]), slice(*starts[:2]), slice(*starts[1:3])
    units, few = products[:, 0, 0], starts[2]
    means = products[:, 0] / units[:, None]
    within = products - units[:, None, None] * means[:, :few, None] * means[:, None]
    pooled, ridge = within.sum(axis=0), np.r_[tuning.LEAST_NOISE, np.full(starts[1] - 2, tuning.ROWS_A_CONTROL)]
    slopes = (inverse := np.linalg.inv(pooled[given, given] + np.diag(ridge))) @ pooled[given]
    left = np.r_[np.zeros((1, few - starts[1])), -slopes[:, values], np.eye(few - starts[1])]
    freedom = (units - 1) * (1 - np.trace(slopes[:, given]) / (units - 1).sum())
    noise, gaps = left.T @ within[:, :, :few] @ left / freedom[:, None, None], means[1:] - means[0]
    adjusted, levers = gaps - gaps[:, given] @ slopes, ((gaps[:, given] @ inverse) * gaps[:, given]).sum(axis=1)
    result = []
    for place, (own, lever) in enumerate(zip(adjusted, levers, strict=True), 1):
        pair = [0, place]
        parts = noise[pair] * (1 / units[pair] + lever / 2)[:, None, None]
        shares = (parts[:, 0, 0] + 1e-300) / (parts[:, 0, 0] + 1e-300).sum()
        size = float((1 / units[pair]).sum() + lever)
        result.append(
            Difference(
                own[values], parts.sum(axis=0), own[few : starts[3]], size, 1 / (shares**2 @ (1 / freedom[pair]))
            )
        )
    return result
