"""What follows from the tables and the assumption, before any network is trained."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from learn_jax.bridge.assumptions import premise_of
from learn_jax.bridge.drift import Drift, Gap, measure_gap
from learn_jax.bridge.fit import bridge_problem
from learn_jax.bridge.history import History, Premise
from learn_jax.bridge.joint import joint_goal
from learn_jax.bridge.reader import Reader, fit_reader
from learn_jax.bridge.steps import Steps
from learn_jax.cluster import spreading
from learn_jax.curves import Imbalance, curve_problem, fit_imbalance
from learn_jax.data.encoding import Prepared
from learn_jax.designs import Findings, designs_of, sampling_of
from learn_jax.errors import InputError
from learn_jax.learners import IDENTITY, Learner, Patience, Problem, scikit
from learn_jax.learners.stack import Candidate, choose_link, fit_candidates, judged
from learn_jax.methods import METHODS
from learn_jax.score import Sampling
from learn_jax.settings import Settings
from learn_jax.training.replication import Job
from learn_jax.training.restarts import Goal

# The settings that the groundwork and the joint step read.
_READ = "assumption drift same_scale folds link learners most_steps joint_terms data_parallel bridge_weights"


class Task(NamedTuple):
    """What to fit."""

    method: str
    settings: Settings
    seed: int
    prepared: Prepared

    @property
    def job(self) -> Job:
        """The training job of the method's own network. Where a row stood in its table is no part of that."""
        history, experiment = (sample._replace(row=None) for sample in self.prepared.samples)
        return Job(METHODS[self.method], self.settings, self.seed, history, experiment)

    @property
    def uses_network(self) -> bool:
        return not self.settings.grounding or "network" in self.settings.learner_names

    @property
    def patience(self) -> Patience:
        """Learners stop at gains of one experimental row's noise, which the correction cannot resolve."""
        return Patience(1 / self.prepared.experimental.size, self.settings.most_steps or math.inf)

    @property
    def key(self) -> tuple[Any, ...]:
        """The same for tasks that have the same groundwork."""
        settings = (getattr(self.settings, name) for name in _READ.split())
        return id(self.prepared), id(self.settings.bridge_learner), self.seed, *settings


class Started(NamedTuple):
    """A regression, and the learners that are fitted so far."""

    problem: Problem
    candidates: dict[str, Candidate]

    @property
    def least_error(self) -> float:
        """The outcome is standardized, so a constant has an error of 1."""
        return min((each.error for each in self.candidates.values()), default=1.0)

    def beside(self, learners: Mapping[str, Learner]) -> "Started":
        """With further learners, which come fitted."""
        return Started(self.problem, self.candidates | judged(self.problem, learners))


class Groundwork(NamedTuple):
    task: Task
    history: History
    premise: Premise
    reader: Reader
    sampling: Sampling  #: of the experiment
    imbalance: Imbalance
    steps: Steps  #: of the experiment, less any drift that is taken off
    gap: Gap | None
    drift: Drift | None
    findings: list[Findings]
    bridge: Started
    curve: Started

    def joint_goal(self) -> Goal | None:
        """The training of the joint step, which must beat the other learners to go on."""
        task, rivals = self.task, [self.bridge.least_error, self.curve.least_error]
        experiment = task.prepared.experimental, self.steps.as_read
        return joint_goal(self.history, self.reader, experiment, rivals, task.patience, task.seed)


def lay_groundwork(task: Task) -> Groundwork:
    """It raises `InputError` for a study or an assumption that could give no honest answer."""
    settings, prepared = task.settings, task.prepared
    history = History.of(prepared, settings, task.seed)
    sampling = sampling_of(prepared, history.projection)
    findings = [design.findings(prepared, settings, sampling) for design in designs_of(prepared)]
    premise = premise_of(history)
    reader, links = fit_reader(history, premise), history.links(premise)
    steps = history.steps_of(prepared.experimental, slopes=reader.slopes)
    gap = measure_gap(history, prepared.population, prepared.experimental, steps, sampling)
    if settings.drift is True and gap is None:
        raise InputError(
            "drift needs the history's doses: without them, a gap between the samples may be the dose's effect. "
            "If nobody in the history got any, add the dose column with 0 in it. Or leave drift at its default."
        )

    def of_bridge() -> Started:
        problem, theirs = bridge_problem(history, reader, links, task.patience), settings.bridge_learner
        units = prepared.encoder.outcome_mean, prepared.encoder.outcome_scale
        further = {} if theirs is None else {scikit.name_of(theirs): scikit.fit(problem, theirs, task.seed, *units)}
        return Started(problem, fit_candidates(problem, settings.learner_names)).beside(further)

    def of_curve() -> Started:
        # An instrument cancels only errors that add to the outcome on its own scale.
        allowed = links if sampling.randomization.dose_is_random else [IDENTITY]
        link = choose_link(allowed, history.sample, history.projection, history.fold)
        problem = curve_problem(history.sample, history.projection, link, history.fold, task.patience)
        return Started(problem, fit_candidates(problem, settings.learner_names))

    stages: list[Callable[[], Started]] = [of_bridge, of_curve]
    bridge, curve = spreading(operator.call)(stages)
    features = curve.problem.features.unit
    imbalance = fit_imbalance(prepared.population, prepared.experimental, features, sampling.randomization)
    drift = None
    if gap and settings.drift:
        drift = gap.whole() if settings.drift is True else gap.shrunk(reader.slopes, imbalance.fixed)
        steps = drift.off(steps)
    return Groundwork(
        task, history, premise, reader, sampling, imbalance, steps, gap, drift, findings, bridge, curve
    )
