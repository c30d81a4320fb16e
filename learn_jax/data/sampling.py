"""How the rows were sampled: their weights, their clusters, and signs that they are not independent."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.labels import labels_of, pooled
from learn_jax.errors import InputError
from learn_jax.sample import Sample

FEWEST_CLUSTERS, FEW_CLUSTERS = 6, 20
_COMPARED_COVARIATES = 50


def weights(column: pd.Series, used: np.ndarray, where: str) -> np.ndarray:
    """Sample weights, scaled to mean 1 over the `used` rows that have any."""
    values = cells.to_numbers(column, where)
    if (bad := used & ~(values >= 0)).any():
        row = int(bad.argmax())
        found = "is empty" if np.isnan(values[row]) else f"has {values[row]:g}"
        raise InputError(
            f"{where} holds sample weights, but data row {cells.data_row(column, bad)} {found}. "
            "Give every row a weight of 0 or more; 0 leaves the row out."
        )
    if used.any() and not values[used].any():
        raise InputError(f"{where} holds sample weights, but all are 0. Give the rows that count a weight above 0.")
    return values / values[used & (values > 0)].mean() if used.any() else values


def check_clusters(column: pd.Series, used: np.ndarray, where: str) -> None:
    """Refuse a `used` row that has no cluster."""
    if (gaps := used & (pooled([column], True).codes < 0)).any():
        raise InputError(
            f"{where} names the clusters, but data row {cells.data_row(column, gaps)} is empty. "
            "Give every row its cluster; a row that stands alone gets a label of its own."
        )


def cluster_codes(columns: list[pd.Series | None]) -> list[np.ndarray | None]:
    """Whole numbers for the clusters of each table that has any. One label is one cluster, across the tables."""
    given = [column for column in columns if column is not None]
    codes = pooled(given, True).codes if given else np.empty(0, int)
    # Only a row that is not fitted may lack its label. It then stands alone.
    codes = np.where(codes < 0, codes.max(initial=0) + np.cumsum(codes < 0), codes)
    parts = iter(np.split(codes, np.cumsum([len(column) for column in given], dtype=int)))
    return [None if column is None else next(parts) for column in columns]


def cluster_coder(columns: list[pd.Series | None]) -> Callable[[pd.Series | None], np.ndarray | None]:
    """For further rows of the tables: the `cluster_codes` of these `columns`, and a hash of any other label.

    Two clusters that share a code count as one, which leaves a standard error right.
    """
    given = [column for column in columns if column is not None]
    known = pd.Index(pooled(given, True).keys if given else [], object)

    def codes(column: pd.Series | None) -> np.ndarray | None:
        if column is None:
            return None
        own = labels_of(column)
        places = known.get_indexer(keys := np.array(own.keys, object))
        return np.where(places < 0, (pd.util.hash_array(keys) % len(known)).astype(int), places)[own.codes]

    known.get_indexer(known[:1])  # Threads must not race to build its table.
    return codes


def with_shared_clusters(first: Sample, second: Sample) -> tuple[Sample, Sample]:
    """Both samples, with the rows marked whose cluster is in the other too."""
    if first.cluster is None or second.cluster is None or not np.isin(second.cluster, first.cluster).any():
        return first, second
    return (
        first._replace(shared=np.isin(first.cluster, second.cluster)),
        second._replace(shared=np.isin(second.cluster, first.cluster)),
    )


def check_independence(sample: Sample, widths: list[int], table: str) -> list[str]:
    """Warnings about the independent units of a sample whose covariates have these `widths`."""
    if sample.cluster is None:
        share = _repeated_share(sample, widths)
        return [
            f"In the {table}, {share:.0%} of the rows repeat the covariates of another row, far more than chance "
            "explains. If they are repeats of one unit, or members of one group, name its column as cluster: "
            "otherwise the intervals are too narrow."
        ] * (share > 0)
    count = sample.independent_units
    if count < FEWEST_CLUSTERS:
        raise InputError(
            f"Too few clusters: the {table} has {count}, and an interval needs at least {FEWEST_CLUSTERS}. "
            "If doses vary by chance within these groups, list the column under covariates instead."
        )
    return [f"The {table} has only {count} clusters, so the intervals are rough."] * (count < FEW_CLUSTERS)


def _repeated_share(sample: Sample, widths: list[int]) -> float:
    """The share of rows that repeat an earlier one, if it is large and shuffling each column would undo it."""
    edges = np.cumsum([0, *widths[:_COMPARED_COVARIATES]])
    columns = [sample.covariates[:, start:end] for start, end in itertools.pairwise(edges)]
    rng = np.random.default_rng(0)

    def hashed(parts: list[np.ndarray], shuffled: bool = False) -> np.ndarray:
        joined = np.zeros(sample.size, np.uint64)
        for part in parts:
            own = pd.util.hash_pandas_object(pd.DataFrame(part), index=False).to_numpy()
            joined = pd.util.hash_array(joined) ^ (rng.permutation(own) if shuffled else own)
        return joined

    def repeated(rows: np.ndarray) -> float:
        return float((np.diff(np.sort(rows)) == 0).sum() / sample.size)

    # A unit that comes back with another dose repeats the covariates alone.
    units, dose = hashed(columns), sample.dose[:, None]
    for rows, parts in ((units, columns), (pd.util.hash_array(units) ^ hashed([dose]), [*columns, dose])):
        if (share := repeated(rows)) > 0.25 and repeated(hashed(parts, True)) < share / 2:
            return share
    return 0.0
