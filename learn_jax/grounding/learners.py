"""Fit the learners of a `Stack`, each without one fold, and choose their shares by the held-out error."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from learn_jax.grounding.features import SUBSAMPLE, fit_dose_basis, fit_unit_basis
from learn_jax.grounding.indices import fit_dose_model
from learn_jax.grounding.links import IDENTITY, Link
from learn_jax.grounding.regression import Target, blocks, fit_members, in_blocks, level_lines, variance_curve
from learn_jax.grounding.stack import LINEAR, Stack
from learn_jax.grounding.terms import Both, Term, design, evaluate, rows_of
from learn_jax.grounding.trees import Patience, Trees, fit_trees
from learn_jax.sample import Sample
from learn_jax.settings import LEARNERS

# Links are compared on these terms: few, so that it is quick, but enough for a sum that bends to show as a sum.
_LINK_TERMS: list[Term] = [*LINEAR, ("square", "one"), ("leading", "slope")]


class Choices(NamedTuple):
    """The learners to stack, and when they stop."""

    names: Collection[str]
    patience: Patience = Patience()


class Learned(NamedTuple):
    """A stack, and what it says of the rows that it learned from."""

    stack: Stack
    held_out: np.ndarray  #: (n,) η
    errors: dict[str, float]  #: as in `Candidates`


class Candidates(NamedTuple):
    """Fitted learners that are not yet mixed."""

    stack: Stack
    sample: Sample
    target: Target
    #: Each learner's (n,), on the modelled scale, by the members that never saw the row.
    means: dict[str, np.ndarray]

    @property
    def errors(self) -> dict[str, float]:
        """Each one's held-out mean squared error, on the standardized outcome's scale."""
        link, values, weights, _ = self.target
        return {
            k: float(np.average((v - values) ** 2, weights=weights)) / link.factor**2 for k, v in self.means.items()
        }

    def with_held_out(self, names: Collection[str]) -> "Candidates":
        """With the means of these learners of the stack."""
        (sample, target), stack = self[1:3], self.stack._replace(shares=np.isin(LEARNERS, [*names]) * 1.0)
        means = np.empty((sample.size, len(names)), np.float32)

        def block(member: Stack, own: np.ndarray, part: slice) -> np.ndarray:
            x, dose = sample.covariates[rows := own[part]], sample.dose[rows, None]
            return np.hstack(member.means(x, dose, member.features(x, sample.levels[rows], dose)))[..., 0]

        for fold in np.unique(target.fold) if names else ():
            own = np.flatnonzero(target.fold == fold)
            means[own] = in_blocks(partial(block, stack.member(fold), own), len(own))
        return self._replace(means=self.means | dict(zip(sorted(names, key=LEARNERS.index), means.T, strict=True)))

    def with_networks(self, held_out: Mapping[str, np.ndarray], **fields: Any) -> "Candidates":
        """With further learners: their standardized `held_out` predictions (n,), and `fields` of the stack."""
        means = {name: self.target.link.modelled(each) for name, each in held_out.items()}
        return self._replace(stack=self.stack._replace(**fields), means=self.means | means)


def choose_link(links: Sequence[Link], sample: Sample, projection: np.ndarray, fold: np.ndarray) -> Link:
    """The link under which a small regression has the least held-out error, by the rule of one standard error.

    A later link is charged that error, so that the plainest of equals is taken (Breiman et al. 1984).
    """
    if len(links) == 1:
        return links[0]
    some = sample.take(rows := sample.spaced(SUBSAMPLE))
    z, fold = some.covariates @ projection, np.unique(fold[rows], return_inverse=True)[1]
    unit, dose = fit_unit_basis(z)(z), fit_dose_basis(some.dose)(some.dose)
    columns, predictions = design(_LINK_TERMS, unit, dose), []
    for link in links:
        target = Target(link, link.rescaled(some.outcome), some.masses, fold)
        members = columns @ fit_members(_LINK_TERMS, rows_of(unit, dose), target)
        predictions.append(link.standardized(link.mean(target.held_out(members))))
    # A row counts by the variance that the last link gives it, so that a long tail does not decide alone.
    variance = links[-1].slope(links[-1].modelled(np.mean(predictions, axis=0)))
    losses = (some.outcome - np.array(predictions)) ** 2 * some.masses / variance.clip(variance.mean())
    excess = losses - losses[0]
    return links[int(np.argmin(excess.mean(axis=1) + excess.std(axis=1) / np.sqrt(some.size)))]


def fit_candidates(
    sample: Sample, target: Target, projection: np.ndarray, choices: Choices, with_dose_model: bool = False
) -> Candidates:
    """Fit those of the chosen learners that need no training loop.

    `with_dose_model`, the choice of the dose is modelled too, and the splines get the terms of `SELECTION`.
    """
    names = {"linear", "splines", "trees"}.intersection(choices.names)
    stack = _regressions(sample, target, projection, bool(names - {"linear"}), with_dose_model)
    if "trees" in names:
        stack = stack._replace(trees=_boosted(stack, sample, target, choices.patience))
        names -= {"trees"} if "splines" in names and not stack.trees else set()
    return Candidates(stack, sample, target, {}).with_held_out(names)


def mix(candidates: Candidates, whole_levels: bool = False) -> Learned:
    """Choose the shares, and add the levels' effects. If no learner is left, the linear one stands in.

    With `whole_levels`, all rows of a level get the same effect. One that leaves a row out falls as the row's own
    residual rises, which biases any comparison within the level.
    """
    candidates = candidates if candidates.means else candidates.with_held_out(["linear"])
    (stack, sample, target, means), shares = candidates, np.zeros(len(LEARNERS))
    shares[[*map(LEARNERS.index, means)]] = chosen = best_shares(
        table := np.column_stack([*means.values()]), target
    )
    stack = stack._replace(shares=shares, trees=stack.trees if shares[LEARNERS.index("trees")] else None)
    stack = _with_levels(stack, sample, target, eta := target.link(table @ chosen))
    if sample.levels.shape[1]:
        effects = stack.by_level(sample.levels, sample.dose[:, None])[:, 0]
        eta += effects.mean(axis=1) if whole_levels else target.held_out(effects)
    return Learned(stack, eta, candidates.errors)


def _regressions(
    sample: Sample, target: Target, projection: np.ndarray, splines: bool, with_dose_model: bool
) -> Stack:
    """The stack with its linear learner and, if they are asked for, its splines and its model of the dose."""
    x, levels, dose, link = sample.covariates, sample.levels, sample.dose, target.link
    some, none = sample.spaced(SUBSAMPLE), np.empty((0, 0))
    bases = fit_unit_basis(x @ projection), fit_dose_basis(dose)
    stack = Stack(link, none, projection, *bases, None, none, none, None, None, none, none)

    def flat(rows: slice) -> Both:
        unit, own = stack.features(x[rows], levels[rows], dose[rows, None])
        return unit, {name: value[:, 0] for name, value in own.items()}

    stack = stack._replace(linear=fit_members(LINEAR, flat, target._replace(link=IDENTITY)))
    if with_dose_model:
        residuals = target.values[some] - design(LINEAR, *flat(some)) @ stack.linear.mean(axis=1)
        # Under a link, the noise of the outcome follows its mean, and says nothing of the hidden cause.
        squares = residuals**2 if link.name == "identity" else np.ones(len(residuals))
        log_variance = variance_curve(stack.doses.position(dose[some]), squares)
        stack = stack._replace(dose_model=fit_dose_model(sample, stack.unit_features, stack.doses, log_variance))
    if splines:
        stack = stack._replace(splines=fit_members(stack.terms, flat, target, stack.doses.position(dose)))
    return stack


def _boosted(stack: Stack, sample: Sample, target: Target, patience: Patience) -> Trees | None:
    """Trees on what the splines leave."""

    def splines(rows: slice) -> np.ndarray:
        features = stack.features(sample.covariates[rows], sample.levels[rows], sample.dose[rows, None])
        return evaluate(stack.terms, stack.splines, *features)[:, 0]

    start = stack.link(stack.link.mean(in_blocks(splines, sample.size)))
    return fit_trees(sample.covariates @ stack.projection, sample.dose, start, target, patience)


def _with_levels(stack: Stack, sample: Sample, target: Target, eta: np.ndarray) -> Stack:
    """The stack with each level's intercept, and then its slope, on top of held-out `eta` (n,)."""
    intercepts, slopes = level_lines(sample.levels, eta, target, stack.doses.centred(sample.dose))
    missed = np.stack([intercepts.missed, slopes.missed], axis=-1)
    return stack._replace(effects=intercepts.members, level_slopes=slopes.members, level_variances=missed)


def best_shares(predictions: np.ndarray, target: Target) -> np.ndarray:
    """The convex weights of held-out `predictions` (n, learners) with the least Pearson error.

    Each learner that takes part costs one parameter in Akaike's criterion, so one that adds only noise is left out.
    """
    link, count = target.link, predictions.shape[1]
    # Below the typical variance, a row's own is too poorly known to weigh it by.
    least, products = link.slope(target.values.mean()), np.zeros((count, count))
    for rows in blocks(len(predictions)):
        own = predictions[rows].astype(float)
        variance = link.slope(link.mean(link(np.median(own, axis=1)))).clip(least)
        errors = (own - target.values[rows, None]) * np.sqrt(target.weights[rows] / variance)[:, None]
        products += errors.T @ errors
    products += (1e-9 * np.diag(products).min() + 1e-12) * np.eye(count)
    best, result = np.inf, np.zeros(count)
    for size in range(1, count + 1):
        for subset in map(list, itertools.combinations(range(count), size)):
            direction = np.linalg.solve(products[np.ix_(subset, subset)], np.ones(size))
            if (direction > 0).all() and (score := 2 * size - len(predictions) * np.log(direction.sum())) < best:
                best, result = score, np.zeros(count)
                result[subset] = direction / direction.sum()
    return result
