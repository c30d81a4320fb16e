"""Fit the bridge's learners, mix them, and correct them by the weights α_o."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from learn_jax.arrays import blocks, cluster_sums
from learn_jax.bridge.calibration import Residuals, calibrate
from learn_jax.bridge.history import History, Premise
from learn_jax.bridge.reader import Reader, fit_reader
from learn_jax.bridge.steps import Steps
from learn_jax.learners import IDENTITY, Link, Patience, Problem, Stack, Target, fit_feature_map
from learn_jax.learners.stack import Candidate, choose_link, fit_candidates, mix
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import OBSERVATIONAL, Estimate, Imputed, Rows, Sampling
from learn_jax.shards import Shards
from learn_jax.treatment import DoseBasis, fit_dose_basis

#: Checks and plans take the learners that need no training loop.
QUICK = ("linear", "splines")
_TO_THE_END = Patience()


@stored("balanced", "reader basis level_means")
class Balanced(NamedTuple):
    """Φ, the columns that α_o balances. Each is scaled so that its coefficient has a prior variance of 1."""

    reader: Reader
    basis: DoseBasis  #: of the history's doses, scaled
    #: For each category of many levels, (levels + 1, 3): each level's mean of the dose, the index and m.
    level_means: list[np.ndarray]

    def __call__(self, seen: Sample, learned: np.ndarray) -> np.ndarray:
        """(n, p), for rows that were read, and m less its known part.

        Confounding would come back through any imbalance in the dose, the steps or m. With their means in each
        level, balance holds within levels too (Mundlak 1978). The covariates share one variance.
        """
        own = self.reader.columns(seen)
        within = [
            means[codes.clip(max=len(means) - 1)]
            for means, codes in zip(self.level_means, seen.levels.T, strict=True)
        ]
        parts = self.basis(seen.dose), learned, own.steps, own.logarithms, own.x / np.sqrt(own.x.shape[1])
        return np.column_stack([*parts, *within]).astype(np.float32)


def _fit_balanced(reader: Reader, seen: Sample, learned: np.ndarray) -> Balanced:
    basis = fit_dose_basis(seen.dose)
    scale = np.sqrt(basis.variances(seen.size)) * (
        reader.drawn_doses is None or np.arange(len(basis.unshrunk)) == 0
    )
    table = np.column_stack(
        [basis(seen.dose)[:, 1] * scale[1].clip(max=1), reader.columns(seen).index_of_steps, learned]
    )
    means = []
    for codes in seen.levels.T:
        places, count = codes % (codes.max() + 2), codes.max() + 2
        sums, sizes = cluster_sums(table, places, count, seen.masses), np.bincount(places, seen.masses, count)
        means.append(sums / sizes.clip(1e-300)[:, None])
    return Balanced(reader, basis._replace(table=basis.table * scale), means)


def _learned(stack: Stack, seen: Sample, members: slice = slice(None)) -> np.ndarray:
    """(n, K): each member's m less its known part, for rows that were read."""
    return stack.link.standardized(stack.link.mean(stack.at_own_doses(seen, members)))


def _lowered(link: Link, learned: np.ndarray, by: float) -> np.ndarray:
    """On the link's scale, so far that a row at the history's mean falls `by` so much, to first order."""
    step = by * link.factor / link.slope(np.array(link.offset))
    return link.standardized(link.mean(link(link.rescaled(learned)) - step)) if by else learned


@stored("bridge", "stack balanced correction doubtful errors")
class FittedBridge(NamedTuple):
    """m, on the standardized outcome's scale. It holds no row."""

    stack: Stack
    balanced: Balanced
    correction: np.ndarray  #: (p,) β
    doubtful: np.ndarray  #: (d, 0 or 1) the direction in which the known slopes may err
    errors: Estimate  #: of β, and of the slope in that direction

    @property
    def reader(self) -> Reader:
        return self.balanced.reader

    def impute(self, table: Sample, steps: Steps) -> Imputed:
        """m + Φ β, for any rows that the bridge did not learn from.

        A bridge that bends is biased at a gap's forecast, so it reads a value that was drawn for the gap. What a
        straight bridge makes of that draw is only noise, and is taken off again.
        """
        read, slopes, noise = steps.as_read, self.reader.slopes - self.reader.known, 0.0
        if steps.scatter is not None:
            read, noise = read._replace(values=read.values + steps.scatter), steps.scatter @ slopes
        members = _learned(self.stack, seen := self.reader(table, read))
        balanced = self.balanced(seen, members.mean(axis=1))
        # The drift that the learners and Φ do not read passes through a straight bridge.
        members = _lowered(self.stack.link, members, float(np.sum(steps.unread * slopes)))
        added = self.reader.known_part(table, steps) + balanced @ self.correction + steps.passed_on - noise
        members = members + added[:, None]
        loadings = np.hstack([balanced, steps.values @ self.doubtful], dtype=np.float32)
        return Imputed(members.mean(axis=1), members, loadings, self.errors)


class Learned(NamedTuple):
    """A bridge, and what it says of the rows that it learned from."""

    bridge: FittedBridge
    seen: Sample  #: as they were read
    held_out: np.ndarray  #: (n,) m less its known part, by the member that never saw each
    errors: dict[str, float]  #: of each learner, as in `Candidate`

    def rows(self, history: History, kept: np.ndarray, link: Link) -> tuple[Rows, np.ndarray]:
        """The history's `kept` rows, and what m + Φ β leaves of their outcome, on the `link`'s modelled scale."""
        table, seen = history.sample.take(kept), self.seen.take(kept)
        balanced = self.bridge.balanced(seen, self.held_out[kept])
        residuals = seen.outcome - self.held_out[kept] - balanced @ self.bridge.correction
        m, sampling = link.rescaled(table.outcome - residuals), Sampling.of(OBSERVATIONAL, seen)
        rows = self.bridge.reader.rows(table, seen, history.fold[kept], balanced, m, sampling)
        return rows, link.factor * residuals


def bridge_problem(history: History, reader: Reader, links: list[Link], patience: Patience) -> Problem:
    """The regression of the history's outcome on all that the `reader` shows, under the best of the `links`."""
    seen = reader(history.sample, history.steps, to_learn=True)
    link = choose_link(links, seen, reader.order, history.fold)
    target = Target(link, link.rescaled(seen.outcome), seen.masses, history.fold)
    return Problem(seen, fit_feature_map(seen, reader.order), target, patience)


def _of_shards(history: History, stack: Stack, balanced: Balanced) -> Shards[Residuals]:
    """Each member takes its part of a shard's rows, which costs no more than one member does."""
    steps_of, folds = history.steps_of, history.settings.folds

    def residuals(shard: Sample) -> Residuals:
        seen = balanced.reader(shard, steps_of(shard), to_learn=True)
        parts = blocks(seen.size, -(-seen.size // folds))
        learned = [_learned(stack, seen.take(rows), slice(k, k + 1))[:, 0] for k, rows in enumerate(parts)]
        return _residuals(balanced, seen, np.hstack(learned))

    return history.rest.map(residuals)


def _residuals(balanced: Balanced, seen: Sample, learned: np.ndarray) -> Residuals:
    sampling = Sampling.of(OBSERVATIONAL, seen)
    return Residuals(lambda rows: balanced(seen.take(rows), learned[rows]), seen.outcome - learned, sampling)


def fit_bridge(
    history: History, premise: Premise, reader: Reader, problem: Problem, candidates: Mapping[str, Candidate]
) -> Learned:
    """Stack the `candidates`, which were fitted on the `bridge_problem`, and calibrate the result."""
    (stack, eta), seen = mix(problem, candidates), problem.sample
    held_out = stack.link.standardized(stack.link.mean(eta))
    balanced = _fit_balanced(reader, seen, held_out)
    beta = calibrate(first := _residuals(balanced, seen, held_out), _of_shards(history, stack, balanced))
    errors, doubtful = beta, np.empty((len(reader.known), 0))
    if premise.error:
        # An error in the known slope moves m along its direction, less what β then takes off again.
        direction, size = premise.error
        taken_off = calibrate(first._replace(values=history.steps.values @ direction)).value
        errors = beta.times(np.eye(len(taken_off), len(taken_off) + 1)).plus(size.times(np.r_[-taken_off, 1][None]))
        doubtful = direction[:, None]
    # Without weights, the bridge is taken as it is, but its noise still counts.
    correction = beta.value * (history.settings.bridge_weights != "none")
    bridge = FittedBridge(stack, balanced, correction, doubtful, errors._replace(value=0 * errors.value))
    return Learned(bridge, seen, held_out, {name: each.error for name, each in candidates.items()})


def quick_bridge(
    history: History,
    premise: Premise,
    links: list[Link],
    names: Collection[str] = QUICK,
    patience: Patience = _TO_THE_END,
) -> Learned:
    """From the history alone, in one call."""
    reader = fit_reader(history, premise)
    problem = bridge_problem(history, reader, links, patience)
    return fit_bridge(history, premise, reader, problem, fit_candidates(problem, names))


def unexplained(history: History, premise: Premise, values: np.ndarray) -> np.ndarray:
    """Held-out residuals of `values` (n,), on all that the bridge learns from under the `premise`."""
    reader, spread = fit_reader(history, premise), values.std() + 1e-12
    own = history._replace(sample=history.sample._replace(outcome=(values - values.mean()) / spread))
    problem = bridge_problem(own, reader, [IDENTITY], Patience())
    return (problem.target.values - mix(problem, fit_candidates(problem, QUICK))[1]) * spread
