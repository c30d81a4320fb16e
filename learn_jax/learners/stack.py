"""A cross-fitted stack of learners (Breiman 1996).

    f_k(z, a) = Σ_l π_l f_lk(z, a),    π ≥ 0, Σ π = 1,    no f_lk has seen fold k

The shares π minimize the held-out error. A category of many levels adds a random intercept and a random slope in
the dose for each, on the link's scale.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import gram, in_blocks
from learn_jax.learners import linear
from learn_jax.learners.inputs import FeatureMap, Inputs, fit_feature_map
from learn_jax.learners.levels import RandomEffects, fit_lines
from learn_jax.learners.links import Link
from learn_jax.learners.protocol import LEARNERS, Learner, Problem
from learn_jax.learners.ridge import ALL, Target, fit_ridge
from learn_jax.sample import Sample
from learn_jax.schema import stored


@stored("stack", "link features learners shares intercepts slopes")
class Stack(NamedTuple):
    """Fitted learners, and how they are mixed."""

    link: Link
    features: FeatureMap
    learners: dict[str, Learner]  #: those that have a share
    shares: dict[str, float]  #: π
    intercepts: RandomEffects
    slopes: RandomEffects  #: on the centred dose

    def __call__(self, inputs: Inputs, members: slice = ALL) -> np.ndarray:
        """(n, m, K): each member's η."""
        mean = sum(self.shares[name] * own.predict(inputs, members) for name, own in self.learners.items())
        return self.link(np.asarray(mean)) + self.by_level(inputs)[..., members]

    def by_level(self, inputs: Inputs) -> np.ndarray:
        """(n, m or 1, K): what the levels add to η."""
        intercepts = self.intercepts(inputs.levels)[:, None]
        if len(self.slopes.members) == 0:
            return intercepts
        return (
            intercepts + self.slopes(inputs.levels)[:, None] * self.features.doses.centred(inputs.doses)[..., None]
        )

    def at_own_doses(self, sample: Sample, members: slice = ALL) -> np.ndarray:
        """(n, K): each member's η at the dose that the row got."""
        return in_blocks(
            lambda rows: self(self.features.at_own_doses(sample.take(rows)), members)[:, 0], sample.size
        )


class Candidate(NamedTuple):
    """A learner that may get a share."""

    learner: Learner
    held_out: np.ndarray  #: (n,) its mean at each row, by the member that never saw the row
    error: float  #: the mean squared error of those, on the standardized outcome's scale


def judged(problem: Problem, learners: Mapping[str, Learner]) -> dict[str, Candidate]:
    """Fitted learners as candidates. They share one pass over the rows."""
    link, values, weights, fold = problem.target
    held_out = np.empty((len(learners), len(values)), np.float32)

    def predict(rows: np.ndarray, member: slice, block: slice) -> np.ndarray:
        inputs = problem.inputs(rows[block])
        return np.column_stack([learner.predict(inputs, member)[:, 0, 0] for learner in learners.values()])

    for member in np.unique(fold) if learners else ():
        rows = np.flatnonzero(fold == member)
        held_out[:, rows] = in_blocks(partial(predict, rows, slice(member, member + 1)), len(rows)).T
    return {
        name: Candidate(learner, own, float(np.average((own - values) ** 2, 0, weights)) / link.factor**2)
        for (name, learner), own in zip(learners.items(), held_out, strict=True)
    }


def fit_candidates(problem: Problem, names: Collection[str]) -> dict[str, Candidate]:
    """Those of the named learners that need no training loop, and find something to learn."""
    fitted = {name: problem.fitted(name) for name in names if name in LEARNERS}
    return judged(problem, {name: learner for name, learner in fitted.items() if learner})


def best_shares(predictions: np.ndarray, target: Target) -> np.ndarray:
    """The convex weights of held-out `predictions` (n, learners) with the least Pearson error.

    Each learner that takes part costs one parameter in Akaike's criterion, so one that adds only noise is left out.
    """
    link, count = target.link, predictions.shape[1]
    # Below the typical variance, a row's own is too poorly known to weigh it by.
    variance = link.slope(link.mean(link(np.median(predictions, axis=1)))).clip(link.slope(target.values.mean()))
    products = gram(predictions - target.values[:, None], target.weights / variance)
    products += (1e-9 * np.diag(products).min() + 1e-12) * np.eye(count)
    best, result = np.inf, np.zeros(count)
    for size in range(1, count + 1):
        for subset in map(list, itertools.combinations(range(count), size)):
            direction = np.linalg.solve(products[np.ix_(subset, subset)], np.ones(size))
            if (direction > 0).all() and (akaike := 2 * size - len(predictions) * np.log(direction.sum())) < best:
                best, result = akaike, np.zeros(count)
                result[subset] = direction / direction.sum()
    return result


def mix(problem: Problem, candidates: Mapping[str, Candidate]) -> tuple[Stack, np.ndarray]:
    """The stack, and its held-out η (n,). If there is no candidate, the linear learner stands in.

    In η, all rows of a level have the same random effects. One that left a row out would fall as the row's own
    residual rises, which biases any comparison within the level.
    """
    candidates, sample = candidates or fit_candidates(problem, ["linear"]), problem.sample
    table = np.column_stack([each.held_out for each in candidates.values()])
    shares = best_shares(table, problem.target)
    used = {name: float(share) for name, share in zip(candidates, shares, strict=True) if share > 0}
    eta, centred = problem.target.link(table @ shares), problem.features.doses.centred(sample.dose)
    intercepts, slopes = fit_lines(sample.levels, eta, problem.target, centred)
    learners = {name: candidates[name].learner for name in used}
    stack = Stack(problem.target.link, problem.features, learners, used, intercepts, slopes)
    return stack, eta + intercepts(sample.levels).mean(axis=1) + slopes(sample.levels).mean(axis=1) * centred


def choose_link(links: Sequence[Link], sample: Sample, projection: np.ndarray, fold: np.ndarray) -> Link:
    """The link under which a small regression has the least held-out error, by the rule of one standard error.

    A later link is charged that error, so that the plainest of equals is taken (Breiman et al. 1984).
    """
    if len(links) == 1:
        return links[0]
    some = sample.take(rows := sample.spaced(tuning.SUBSAMPLE))
    features, fold = fit_feature_map(some, projection), np.unique(fold[rows], return_inverse=True)[1]
    # Few terms, so that it is quick, but enough for a sum that bends to show as a sum.
    terms = [*linear.TERMS, ("square", "one"), ("leading", "slope")]
    inputs = features.at_own_doses(some)
    predictions = []
    for link in links:
        target = Target(link, link.rescaled(some.outcome), some.masses, fold)
        members = fit_ridge(terms, Problem(some, features, target).flat, target)(inputs.unit, inputs.dose)[:, 0]
        predictions.append(link.standardized(link.mean(target.held_out(members))))
    # A row counts by the variance that the last link gives it, so that a long tail does not decide alone.
    variance = links[-1].slope(links[-1].modelled(np.mean(predictions, axis=0)))
    losses = (some.outcome - np.array(predictions)) ** 2 * some.masses / variance.clip(variance.mean())
    excess = losses - losses[0]
    return links[int(np.argmin(excess.mean(axis=1) + excess.std(axis=1) / np.sqrt(some.size)))]
