"""Trees on a grid of units and doses, for about the price of one dose.

A leaf is a set of units times an interval of doses. So the grid is a product of two matrices: which leaves each
unit can reach, and which each dose can.
"""

from typing import Any, NamedTuple

import numpy as np


class Depth(NamedTuple):
    """The nodes of some trees at one depth. The next has the splits' left children, then their right ones."""

    splits: np.ndarray  #: (nodes,) whether each splits; the others are leaves
    columns: np.ndarray  #: (splits,)
    thresholds: np.ndarray  #: (splits, 1)
    values: np.ndarray  #: (leaves,)


def by_depth(nodes: list[dict[str, Any]]) -> list[Depth]:
    """From the roots of trees, in the form of LightGBM's `dump_model`."""
    depths = []
    while nodes:
        splits = [node for node in nodes if "threshold" in node]
        depths.append(
            Depth(
                np.array(["threshold" in node for node in nodes]),
                np.array([node["split_feature"] for node in splits], int),
                np.array([node["threshold"] for node in splits], float)[:, None],
                np.array([node["leaf_value"] for node in nodes if "threshold" not in node], float),
            )
        )
        nodes = [node[side] for side in ("left_child", "right_child") for node in splits]
    return depths


def _reached(depths: list[Depth], table: np.ndarray) -> np.ndarray:
    """(leaves, n), for a `table` (columns, n). A value that is not a number goes both ways."""
    reached, leaves = np.ones((len(depths[0].splits), table.shape[1]), bool), []
    for splits, columns, thresholds, _ in depths:
        leaves.append(reached[~splits])
        here, values = reached[splits], table[columns]
        reached = np.vstack([here & ~(values > thresholds), here & ~(values <= thresholds)])
    return np.vstack(leaves)


def on_grid(groups: list[list[Depth]], z: np.ndarray, doses: np.ndarray) -> np.ndarray:
    """(m, n): the sum of these `groups` of trees, whose columns are `z` (n, d) and one of the `doses` (m,)."""
    table = np.full((z.shape[1] + 1, len(z) + len(doses)), np.nan)
    table[:-1, : len(z)], table[-1, len(z) :] = np.float32(z).T, np.float32(doses)
    total = np.zeros((len(doses), len(z)))
    for depths in groups:
        by_unit, by_dose = np.hsplit(_reached(depths, table), [len(z)])
        total += (by_dose.T * np.concatenate([each.values for each in depths])) @ by_unit.astype(float)
    return total
