"""The joint step as a source of learners: the job that trains it, and the heads that the stacks take from it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from learn_jax import tuning
from learn_jax.bridge.history import History
from learn_jax.bridge.reader import Reader
from learn_jax.bridge.steps import Steps
from learn_jax.learners import JointBridge, JointCurve, Learner, Link, Patience
from learn_jax.methods.joint import Joint
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.training.replication import Job
from learn_jax.training.restarts import Goal, Settled

# The step does not follow the method's settings, so that validation scores can be compared between those.
SETTINGS = Settings(
    hidden=tuning.JOINT_WIDTH,
    batch_size=4 * tuning.JOINT_ROWS,
    experiment_batch_size=tuning.JOINT_ROWS,
    learning_rate=tuning.JOINT_RATE,
    entropy=1.0,
    grounding=True,
)


def _table(reader: Reader, recurrent: bool, seen: Sample, dose: Any = 0.0, known: Any = 0.0) -> Sample:
    """Rows that were read, as `Joint` takes them. Only its curves need their own `dose`, and m's `known` part."""
    own, ones = reader.columns(seen), np.ones(seen.size, np.float32)
    further = [] if recurrent else [own.index_of_steps, own.steps, own.logarithms]
    covariates = np.column_stack([own.x, *further, seen.dose, known * ones]).astype(np.float32)
    if not recurrent:
        seen = seen._replace(
            short_term=np.zeros((seen.size, 1, 1), np.float32), observed=np.zeros((seen.size, 1, 1), bool)
        )
    return seen._replace(covariates=covariates, dose=dose * ones)


def joint_goal(
    history: History,
    reader: Reader,
    experiment: tuple[Sample, Steps],
    rivals: list[float],
    patience: Patience,
    seed: int,
) -> Goal | None:
    """The training of those of the chosen learners that the joint step holds, if there are any.

    Its `rivals` are the least errors of the other learners, of the bridge and of the curve.
    """
    settings, names = history.settings, history.settings.learner_names
    # One step is no sequence.
    recurrent, curves = "sequence" in names and len(reader.cells) > 1, "joint" in names
    if not (recurrent or curves or "network" in names):
        return None

    def table(rows: Sample, steps: Steps, to_learn: bool = True) -> Sample:
        return _table(reader, recurrent, reader(rows, steps, to_learn), rows.dose, reader.known_part(rows, steps))

    tables, trained = (table(history.sample, history.steps), table(*experiment, False)), 1 - 1 / settings.folds
    rows = trained * (history.sample.size + history.rest.rows)
    passes = trained * history.sample.size / SETTINGS.batch_size
    own = replace(
        SETTINGS,
        # Before a pass, the error says little of where it will end.
        steps=round(max(tuning.FIRST_CYCLE * math.sqrt(rows), passes)),
        weight_decay=tuning.JOINT_PRIOR / rows,
        observational_share=rows / (rows + trained * experiment[0].size),
        transport="outcomes" if "transport" in settings.joint_terms else "none",
        balance=SETTINGS.balance * ("ipm" in settings.joint_terms),
        recurrent=recurrent,
        folds=settings.folds,
        data_parallel=settings.data_parallel,
    )
    shape = {"width": tables[0].covariates.shape[1], "covariate_count": reader.projection.shape[1]}
    kind: Any = partial(Joint, **shape, curves=curves)
    steps_of = history.steps_of
    job = Job(kind, own, seed, *tables, rest=history.rest.map(lambda shard: table(shard, steps_of(shard))))
    # The score needs the bridge's squared error to fall only as 1 / √n (Chernozhukov et al. 2018).
    gains = rivals[1] * np.array([math.sqrt(patience.gain), tuning.CYCLE_GAIN * patience.gain])
    return Goal(job, np.array(rivals[: 1 + curves]), gains[: 1 + curves], patience.most_steps)


class Heads(NamedTuple):
    """The learners of a trained step, by name."""

    bridge: dict[str, Learner]
    curve: dict[str, JointCurve]


def heads_of(settled: Settled | None, reader: Reader, bridge_link: Link, curve_link: Link) -> Heads:
    """A step that failed, or was not asked for, has none."""
    if settled is None:
        return Heads({}, {})
    ensemble = settled.networks.ensemble
    method = cast(Joint, ensemble.method)
    bridge = JointBridge(bridge_link, ensemble, partial(_table, reader, method.recurrent))
    curve = {"joint": JointCurve(curve_link, method.unpacked(ensemble.params)["curve"])} if method.curves else {}
    return Heads({"sequence" if method.recurrent else "network": bridge}, curve)
