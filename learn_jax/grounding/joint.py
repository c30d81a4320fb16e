"""The joint step as a learner: the job that trains it, and what the stacks take from it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from learn_jax.grounding.bridge import BridgeInputs, Impute, Seen
from learn_jax.grounding.gaps import ShortTerm
from learn_jax.grounding.learners import Candidates, Choices
from learn_jax.grounding.premise import Premise
from learn_jax.grounding.stack import Given
from learn_jax.methods.joint import Joint
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.training.ensemble import heads
from learn_jax.training.replication import Job
from learn_jax.training.restarts import Goal, Settled

# The step does not follow the method's settings, so that validation scores can be compared between those.
SETTINGS = Settings(
    hidden=32, batch_size=128, experiment_batch_size=32, learning_rate=2e-2, entropy=1.0, grounding=True
)
# Twice the prior precision of a weight. From 12 to 32, the curves' error moves by about a tenth at 10,000 rows.
_PRIOR = 16.0
# The first cycle has so many steps for each root of the rows, and at least so many passes, before which the
# error says little of where it will end.
_FIRST_STEPS, _FIRST_PASSES = 3, 2
# A further cycle doubles the time of a fit, so it must promise so many times the gain that more trees must.
_CYCLE_GAIN = 10
# The strength of the IPM, where it is asked for: the middle of the paper's grid.
_BALANCE = 0.1

#: From rows to the form in which the step takes them.
Table = Callable[[Seen], Sample]


def _series(rows: Seen, steps: np.ndarray, learned: Any) -> tuple[np.ndarray, np.ndarray]:
    """The `learned` columns, which belong to these `steps`, as (n, steps, measures); and which the GRU may read."""
    step = np.unique(steps[learned], return_inverse=True)[1]
    measure, values = np.arange(len(step)) - np.searchsorted(step, step), rows.short_term[:, learned]
    series = np.zeros((len(values), step.max(initial=0) + 1, measure.max(initial=0) + 1), np.float32)
    present = np.zeros(series.shape, bool)
    series[:, step, measure], present[:, step, measure] = values, rows.measured[:, learned]
    return series, present


def _table(inputs: BridgeInputs, steps: np.ndarray, learned: Any, sequence: bool, rows: Seen) -> Sample:
    """The rows as `Joint` takes them."""
    seen = rows.seen
    further = [] if sequence else [seen.covariates[:, :1], seen.covariates[:, 1 + inputs.covariate_count :]]
    covariates = np.column_stack([inputs.screened(seen), *further, seen.dose, rows.known])
    series, present = _series(rows, steps, learned if sequence else slice(0))
    return seen._replace(covariates=np.float32(covariates), dose=rows.own.dose, short_term=series, observed=present)


def joint_goal(
    samples: tuple[Sample, Sample],
    inputs: BridgeInputs,
    short_term: ShortTerm,
    premise: Premise,
    rivals: tuple[Candidates, Candidates],
    choices: Choices,
    settings: Settings,
    seed: int,
) -> tuple[Goal, Table] | None:
    """The training of those of the chosen learners that the joint step holds, if there are any, and its `Table`.

    Its `rivals` are the other learners of the curve and of the bridge.
    """
    names = choices.names
    learned = premise.columns
    # One step is no sequence.
    sequence = "sequence" in names and len(np.unique(short_term.step[learned])) > 1
    if not (sequence or "network" in names or "joint" in names):
        return None
    table = partial(_table, inputs, short_term.step, learned, sequence)
    # The experiment's gaps are read as they were filled: the history's relations would carry its confounding over.
    measured = short_term.measured[0], np.ones_like(short_term.measured[1])
    tables = [
        table(Seen(*each))
        for each in zip(samples, inputs[:2], inputs.known, short_term.both, measured, strict=True)
    ]
    first, further, experiment = np.array([samples[0].size, inputs.rest.rows, samples[1].size]) * (
        1 - 1 / settings.folds
    )
    history = float(first + further)
    own_settings = replace(
        SETTINGS,
        steps=round(max(_FIRST_STEPS * math.sqrt(history), _FIRST_PASSES * first / SETTINGS.batch_size)),
        weight_decay=_PRIOR / history,
        observational_share=history / float(history + experiment),
        transport="outcomes" if "transport" in settings.joint_terms else "none",
        balance=_BALANCE * ("ipm" in settings.joint_terms),
        recurrent=sequence,
        folds=settings.folds,
        data_parallel=settings.data_parallel,
    )
    shape = {"width": tables[0].covariates.shape[1], "covariate_count": inputs.covariate_count}
    kind: Any = partial(Joint, **shape, curves="joint" in names)
    # The outcome is standardized, so a constant has an error of 1.
    curve, bridge = (min(each.errors.values(), default=1.0) for each in rivals)
    errors = np.array([bridge] + [curve] * ("joint" in names))
    gain = _CYCLE_GAIN * choices.patience.gain * curve
    job = Job(kind, own_settings, seed, tables[0], tables[1], rest=inputs.rest.map(table))
    return Goal(job, errors, gain, choices.patience.most_steps), table


class Heads(NamedTuple):
    """What the trained step gives the stacks. Outcomes are standardized, and a bridge's lack its known part."""

    curve: dict[str, np.ndarray]  #: (n_o,) the history's curve, held out
    bridges: dict[str, np.ndarray]  #: (n_o,) the bridge, held out, by its learner's name
    imputations: Given  #: the bridge at the experiment's rows
    params: Any = None  #: the members' parameters of the curves' network
    attention: np.ndarray | None = None  #: (learned steps,) its mean over the history's rows
    steps: int = 0
    impute: Impute | None = None


NO_HEADS = Heads({}, {}, {})


def heads_of(goal: Goal, table: Table, settled: Settled | None) -> Heads:
    """Read the heads of a trained step."""
    if settled is None:
        return NO_HEADS
    ensemble, (history, experiment) = settled.networks.ensemble, goal.job[3:5]
    method, imputed = cast(Joint, ensemble.method), ensemble.heads(experiment)[0]
    name = "sequence" if method.recurrent else "network"
    return Heads(
        curve={"joint": settled.predicted[:, -1] + history.covariates[:, -1]} if method.curves else {},
        bridges={name: settled.predicted[:, 0]},
        imputations={name: imputed[..., 0]},
        params=method.unpacked(ensemble.params).get("curve"),
        attention=settled.attention if method.recurrent else None,
        steps=settled.steps,
        impute=lambda rows, k: {name: heads(method, [jax.device_put(ensemble.members[k])], table(rows))[0][..., 0]},
    )
