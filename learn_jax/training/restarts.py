"""Training for as long as it pays: cosine cycles with warm restarts (Loshchilov and Hutter 2017).

Each cycle is twice as long as the one before, and is expected to gain half as much. A job is done when no head
would then beat both itself and its rival by a gain that matters.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from learn_jax.threads import in_threads
from learn_jax.training.batches import Schedule
from learn_jax.training.ensemble import heads
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, Networks, train_jobs

# The held-out error is measured so many times in a cycle, and the best parameters are kept.
_CHECKS = 2


class Goal(NamedTuple):
    """A job whose method has `heads`, and when it is done. Errors are mean squares on held-out rows."""

    job: Job  #: its `settings.steps` are the first cycle's
    rivals: np.ndarray  #: (heads,) the errors of other learners
    gains: np.ndarray  #: (heads,) the least fall of each error that is worth another cycle
    most_steps: float = math.inf


class Settled(NamedTuple):
    """What the cycles have left so far."""

    networks: Networks
    attention: np.ndarray  #: (steps,) its mean over the history's rows, by the members that never saw them
    errors: np.ndarray  #: (heads,)
    steps: int


def _next_cycle(goal: Goal, before: Settled | None) -> Job:
    settings, done = goal.job.settings, before.steps if before else 0
    steps = min(done + settings.steps, goal.most_steps - done)
    checks, sizes = int(min(_CHECKS, steps)), (settings.batch_size, settings.experiment_batch_size)
    schedule = Schedule(
        int(steps // checks) * sizes[0], *sizes, pretrain=0, total=checks, patience=checks, decay=True
    )
    return goal.job._replace(schedule=schedule, start=before and before.networks.ensemble)


def _judged(job: Job, networks: Networks, steps: int) -> Settled:
    sample, ensemble = job.observational, networks.ensemble
    fold, members = sample.folds(ensemble.size, job.seed), jax.device_put(ensemble.members)
    parts = in_threads(lambda k: heads(ensemble.method, [members[k]], sample.take(fold == k)), range(ensemble.size))
    predicted = np.empty((sample.size, parts[0][0].shape[2]), np.float32)
    predicted[np.argsort(fold, kind="stable")] = np.concatenate([own[:, 0] for own, _ in parts])
    errors = np.average((predicted - sample.outcome[:, None]) ** 2, axis=0, weights=sample.masses)
    return Settled(networks, np.mean([own for _, own in parts], axis=0), errors, steps)


def _promises(goal: Goal, before: Settled | None, now: Settled) -> bool:
    """Whether another cycle is worth its time. It takes two to tell."""
    if before is None:
        return True
    expected = now.errors - (before.errors - now.errors) / 2
    return bool((np.minimum(now.errors, goal.rivals) - expected > goal.gains).any())


def train_until_settled(goals: Sequence[Goal], watch: Watch, label: str) -> list[Settled | None]:
    """Train the jobs side by side, each for as many cycles as it needs. One that fails at once gives None."""
    results, running = list[Settled | None]([None] * len(goals)), list(range(len(goals)))
    while running:
        jobs, running = {index: _next_cycle(goals[index], results[index]) for index in running}, []
        for (index, job), networks in zip(jobs.items(), train_jobs([*jobs.values()], watch, label), strict=True):
            if networks.failure:
                continue
            goal, before, schedule = goals[index], results[index], cast(Schedule, job.schedule)
            results[index] = now = _judged(
                job, networks, (before.steps if before else 0) + schedule.steps * schedule.total
            )
            if now.steps < goal.most_steps and _promises(goal, before, now):
                running.append(index)
    return results
