"""The whole way from prepared tables to a fitted model.

1. groundwork.py: the design, the assumption, and those learners of the bridge and of the curve that need no loop.
2. Here: the networks of all tasks are trained side by side.
3. grounding.py: the bridge imputes outcomes, the score gives the average curve, and unit curves are centred on it.
4. summary.py: the diagnostics.
"""

from collections.abc import Sequence

from learn_jax.cluster import whole_jobs
from learn_jax.errors import HostError, InputError
from learn_jax.fitted import Fitted
from learn_jax.fitting.grounding import ground
from learn_jax.fitting.groundwork import Task, lay_groundwork
from learn_jax.fitting.summary import diagnosed
from learn_jax.threads import one_blas_thread
from learn_jax.training.checkpoints import outdated
from learn_jax.training.devices import check_alike
from learn_jax.training.loop import Watch
from learn_jax.training.replication import train_jobs
from learn_jax.training.restarts import train_until_settled
from learn_jax.warnings import TrainingWarning, warn

__all__ = ["Task", "fit_tasks"]


def fit_tasks(tasks: Sequence[Task], watch: Watch) -> list[Fitted]:
    """Tasks of one `key`, as in a sweep, share their groundwork and their joint step."""
    _check(tasks)
    with one_blas_thread():
        distinct = {task.key: task for task in tasks}
        groundwork = dict(zip(distinct, whole_jobs(lay_groundwork, [*distinct.values()]), strict=True))
    warn(outdated(watch.checkpoints), TrainingWarning)
    trained = iter(train_jobs([task.job for task in tasks if task.uses_network], watch, "Training the curve"))
    goals = {key: goal for key, own in groundwork.items() if (goal := own.joint_goal())}
    joint = dict(zip(goals, train_until_settled([*goals.values()], watch, "Training the joint step"), strict=True))
    parts = [
        (
            groundwork[task.key]._replace(task=task),
            next(trained) if task.uses_network else None,
            joint.get(task.key),
        )
        for task in tasks
    ]
    with one_blas_thread():
        return whole_jobs(lambda own: diagnosed(*own, ground(*own)), parts)


def _check(tasks: Sequence[Task]) -> None:
    """Refuse settings that do not suit each other or the data, and processes that were given different tasks."""
    own = [(*task[:3], task.prepared.counts, f"{task.prepared.encoder.outcome_scale:.6g}") for task in tasks]
    check_alike(repr(own))
    for _, settings, _, prepared in tasks:
        used = {"assumption": settings.assumption != "latent", "drift": settings.drift is True}
        asked = [*filter(used.get, used), *prepared.encoder.roles.study.corrections]
        if asked and not settings.grounding:
            raise InputError(
                f"{asked[0]} shapes the correction, which this method does not make. Set grounding to true."
            )
        if (units := min(sample.independent_units for sample in prepared.samples)) < settings.folds:
            raise InputError(f"{units} clusters cannot fill {settings.folds} folds. Set folds to {units} or fewer.")
