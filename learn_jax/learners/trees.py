"""LightGBM's trees, boosted from the splines. A model is plain text, so storing it needs no pickle."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, cast

import lightgbm
import numpy as np

from learn_jax import tuning
from learn_jax.arrays import blocks, in_blocks
from learn_jax.learners.inputs import Inputs
from learn_jax.learners.leaves import Depth, by_depth, on_grid
from learn_jax.learners.protocol import Patience, Problem, register
from learn_jax.learners.ridge import ALL, Target
from learn_jax.learners.splines import Splines
from learn_jax.schema import stored
from learn_jax.threads import in_threads

_OBJECTIVES = {"identity": "regression", "logit": "cross_entropy", "log": "poisson"}
# One thread for each model gives the same trees on any machine; the folds share out the cores.
_REPEATABLE = {"num_threads": 1, "deterministic": True, "force_col_wise": True, "feature_pre_filter": False}
_QUIET = {"verbosity": -1, "metric": "none"}
_ROUNDS_BETWEEN = 10  # The held-out error is measured so often.


@stored("boosters", "models")
@dataclass(frozen=True)
class Boosters:
    """A model for each fold, of what a start leaves to be explained on the link's scale."""

    models: tuple[np.ndarray, ...]  #: the bytes of LightGBM's text

    @cached_property
    def _boosters(self) -> list[lightgbm.Booster]:
        return [lightgbm.Booster(model_str=model.tobytes().decode()) for model in self.models]

    @cached_property
    def _groups(self) -> list[list[list[Depth]]]:
        """Each member's trees, a few at a time."""
        roots = ([tree["tree_structure"] for tree in each.dump_model()["tree_info"]] for each in self._boosters)
        return [[by_depth(own[some]) for some in blocks(len(own), _ROUNDS_BETWEEN)] for own in roots]

    def __call__(self, z: np.ndarray, doses: np.ndarray, members: slice = ALL) -> np.ndarray:
        """(n, d), (n or 1, m) -> (n, m, K)."""
        if len(doses) == 1 and doses.shape[1] > 1:
            return np.stack([on_grid(own, z, doses[0]) for own in self._groups[members]]).T
        table = np.empty((len(z), doses.shape[1], z.shape[1] + 1), np.float32)
        table[..., :-1], table[..., -1] = z[:, None], doses
        flat = table.reshape(-1, table.shape[2])
        found = in_threads(lambda booster: _raw(booster, flat), self._boosters[members])
        return np.stack(found, axis=-1).reshape(*table.shape[:2], len(found))


def _raw(booster: lightgbm.Booster, table: np.ndarray, first: int = 0) -> np.ndarray:
    return np.asarray(booster.predict(table, start_iteration=first, raw_score=True, num_threads=1, verbosity=-1))


def _parameters(target: Target, ridge: float) -> dict[str, Any]:
    """More rows bear larger trees, and finer thresholds. The rate is LightGBM's own."""
    rows = len(target.values)
    sizes = {"num_leaves": max(4, round(rows**0.25)), "max_bin": int(np.clip(rows**0.5, 63, 255))}
    sizes["bin_construct_sample_cnt"] = tuning.SUBSAMPLE
    return _REPEATABLE | _QUIET | sizes | {"objective": _OBJECTIVES[target.link.name], "lambda_l2": ridge}


def boost(
    z: np.ndarray, dose: np.ndarray, start: np.ndarray, target: Target, patience: Patience, ridge: float = 1.0
) -> Boosters | None:
    """From the members' `start` (n, K), while the held-out error of all folds falls; None if it never does.

    A leaf is shrunk as if it had `ridge` more rows, at zero.
    """
    link, values, weights, fold = target
    table, eta = np.column_stack([z, dose]).astype(np.float32), target.held_out(start)
    parameters, members = _parameters(target, ridge), range(target.members)
    if any((fold == k).all() or (fold != k).all() or np.ptp(values[fold != k]) == 0 for k in members):
        return None
    precision = weights / link.slope(link.mean(eta)).clip(link.slope(values.mean()))

    @cache
    def booster_of(member: int) -> lightgbm.Booster:
        # LightGBM takes no outcome outside the link's range, where one that makes up for censoring may lie.
        rows = fold != member
        given: Any = {"weight": weights[rows], "init_score": start[rows, member], "params": parameters}
        return lightgbm.Booster(parameters, lightgbm.Dataset(table[rows], link.clipped(values[rows]), **given))

    def loss(member: int) -> float:
        return precision[held := fold == member] @ (values[held] - link.mean(eta[held])) ** 2

    def go_on(member: int) -> float:
        done = (booster := booster_of(member)).current_iteration()
        for _ in range(int(min(_ROUNDS_BETWEEN, patience.most_steps - done))):
            booster.update()
        if booster.current_iteration() > done:
            eta[fold == member] += _raw(booster, table[fold == member], done)
        return loss(member)

    losses = [sum(map(loss, members))]
    while len(losses) == 1 or losses[-1] < min(losses[-2], losses[(len(losses) - 1) // 2] * (1 - patience.gain)):
        losses.append(sum(in_threads(go_on, members)))
    if not (rounds := _ROUNDS_BETWEEN * int(np.argmin(losses))):
        return None
    models = in_threads(lambda member: booster_of(member).model_to_string(num_iteration=rounds), members)
    return Boosters(tuple(np.frombuffer(model.encode(), np.uint8) for model in models))


@stored("trees", "start boosters")
class Trees(NamedTuple):
    start: Splines
    boosters: Boosters

    def predict(self, inputs: Inputs, members: slice) -> np.ndarray:
        eta = self.start.ridge(inputs.unit, inputs.dose, members) + self.boosters(inputs.z, inputs.doses, members)
        return self.start.link.mean(eta)


@register("trees")
def fit(problem: Problem) -> Trees | None:
    splines, sample, link = cast(Splines, problem.fitted("splines")), problem.sample, problem.target.link
    start = link(in_blocks(lambda rows: splines.predict(problem.inputs(rows), ALL)[:, 0], sample.size))
    z = sample.covariates @ problem.features.projection
    boosters = boost(z, sample.dose, start, problem.target, problem.patience)
    return Trees(splines, boosters) if boosters else None
