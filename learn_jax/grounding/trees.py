"""Boosted trees, by LightGBM. A model is plain text, so storing it needs no pickle."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import lightgbm
import numpy as np

from learn_jax.grounding.leaves import Depth, by_depth, on_grid
from learn_jax.grounding.regression import Target, blocks
from learn_jax.hosts import shared
from learn_jax.threads import in_threads

_OBJECTIVES = {"identity": "regression", "logit": "cross_entropy", "log": "poisson"}
# Short steps, so that the held-out error can stop them in good time.
# One thread for each model gives the same trees on any machine; the folds share out the cores.
_PARAMETERS: dict[str, Any] = {"learning_rate": 0.1, "feature_pre_filter": False, "poisson_max_delta_step": 0.1}
_PARAMETERS |= {"num_threads": 1, "deterministic": True, "force_col_wise": True, "verbosity": -1, "metric": "none"}
_ROUNDS_BETWEEN = 10


class Patience(NamedTuple):
    """When a learner stops, if its held-out error still falls."""

    gain: float = 0.0  #: once the later half of its work has taken less than this share off that error
    most_steps: float = math.inf  #: the user's cap


@dataclass(frozen=True)
class Trees:
    """A model for each fold, of what a start leaves to be explained on the link's scale."""

    models: tuple[str, ...]

    @cached_property
    def _boosters(self) -> list[lightgbm.Booster]:
        return [lightgbm.Booster(model_str=model) for model in self.models]

    @cached_property
    def _groups(self) -> list[list[list[Depth]]]:
        """Each member's trees, a few at a time."""
        roots = ([tree["tree_structure"] for tree in each.dump_model()["tree_info"]] for each in self._boosters)
        return [[by_depth(own[some]) for some in blocks(len(own), _ROUNDS_BETWEEN)] for own in roots]

    def __call__(self, z: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, d), (n or 1, m) -> (n, m, K)."""
        if len(doses) == 1 and doses.shape[1] > 1:
            return np.stack([on_grid(own, z, doses[0]) for own in self._groups]).T
        table = np.empty((len(z), doses.shape[1], z.shape[1] + 1), np.float32)
        table[..., :-1], table[..., -1] = z[:, None], doses
        flat = table.reshape(-1, table.shape[2])
        members = in_threads(lambda booster: _scores(booster, flat), self._boosters)
        return np.stack(members, axis=-1).reshape(*table.shape[:2], len(members))


def _scores(booster: lightgbm.Booster, table: np.ndarray, first: int = 0) -> np.ndarray:
    return np.asarray(booster.predict(table, start_iteration=first, raw_score=True, num_threads=1))


def _sizes(rows: int) -> dict[str, int]:
    """More rows bear larger trees, and finer thresholds: 8 leaves and 63 bins at 4,000 rows, as n^¼ and n^½."""
    growth = (rows / 4000) ** 0.25
    return {"num_leaves": max(4, round(8 * growth)), "max_bin": int(np.clip(63 * growth**2, 63, 255))}


def fit_trees(
    z: np.ndarray, dose: np.ndarray, start: np.ndarray, target: Target, patience: Patience, ridge: float = 1.0
) -> Trees | None:
    """Boost from the members' `start` (n, K) while the held-out error of all folds falls; None if it never does.

    A leaf is shrunk as if it had `ridge` more rows, at zero.
    """
    link, values, weights, fold = target
    table, eta = np.column_stack([z, dose]).astype(np.float32), target.held_out(start)
    parameters = _PARAMETERS | _sizes(len(z)) | {"objective": _OBJECTIVES[link.name], "lambda_l2": ridge}
    members = range(target.members)
    if any((fold == k).all() or (fold != k).all() or np.ptp(values[fold != k]) == 0 for k in members):
        return None
    precision = weights / link.slope(link.mean(eta)).clip(link.slope(values.mean()))

    @cache
    def booster_of(member: int) -> lightgbm.Booster:
        # LightGBM takes no outcome outside the link's range, where one that makes up for censoring may lie.
        rows = fold != member
        given = {"weight": weights[rows], "init_score": start[rows, member], "params": parameters}
        return lightgbm.Booster(parameters, lightgbm.Dataset(table[rows], link.clipped(values[rows]), **given))  # type: ignore[arg-type]

    def loss(member: int) -> float:
        return precision[held := fold == member] @ (values[held] - link.mean(eta[held])) ** 2

    def boost(member: int) -> float:
        done = (booster := booster_of(member)).current_iteration()
        for _ in range(int(min(_ROUNDS_BETWEEN, patience.most_steps - done))):
            booster.update()
        if booster.current_iteration() > done:
            eta[fold == member] += _scores(booster, table[fold == member], done)
        return loss(member)

    losses = [sum(map(loss, members))]
    while len(losses) == 1 or losses[-1] < min(losses[-2], losses[(len(losses) - 1) // 2] * (1 - patience.gain)):
        losses.append(sum(shared(boost, members)))
    if not (rounds := _ROUNDS_BETWEEN * int(np.argmin(losses))):
        return None
    return Trees(tuple(shared(lambda member: booster_of(member).model_to_string(num_iteration=rounds), members)))
