"""A cross-fitted stack of learners for E[Y | z, a], where z is the covariates, or those and S.

    f_k(z, a) = Σ_l π_l f_lk(z, a),    π ≥ 0, Σ π = 1,    no f_lk has seen fold k

The shares π minimize the held-out error. A covariate with many levels adds a random intercept and a random slope
in the dose for each, on the link's scale.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from learn_jax.grounding.features import SUBSAMPLE, DoseBasis, UnitBasis, fit_dose_basis, fit_unit_basis
from learn_jax.grounding.indices import DoseModel, fit_dose_model
from learn_jax.grounding.links import IDENTITY, Link
from learn_jax.grounding.regression import (
    Target,
    at_levels,
    blocks,
    fit_members,
    in_blocks,
    level_lines,
    variance_curve,
)
from learn_jax.grounding.terms import Both, Features, Term, design, evaluate, rows_of
from learn_jax.grounding.trees import Patience, Trees, fit_trees
from learn_jax.methods.joint import HistoryCurve, curve_method
from learn_jax.sample import Sample
from learn_jax.settings import LEARNERS
from learn_jax.training.ensemble import Ensemble

LINEAR: list[Term] = [("one", "one"), ("one", "slope"), ("one", "bend"), ("linear", "one")]
SPLINES: list[Term] = [
    *[("one", dose) for dose in ("one", "slope", "bend", "score", "coarse", "fine")],
    ("linear", "one"),
    *[("leading", dose) for dose in ("slope", "bend", "coarse")],
    *[("square", dose) for dose in ("one", "slope", "bend")],
    *[(unit, dose) for unit in ("radial", "pair") for dose in ("one", "slope")],
]
#: The splines of the curve have these too: what self-selection leaves behind.
SELECTION: list[Term] = [("one", "residual"), ("one", "residual_radial"), ("leading", "residual")]
# Links are compared on these terms: few, so that it is quick, but enough for a sum that bends to show as a sum.
_LINK_TERMS: list[Term] = [*LINEAR, ("square", "one"), ("leading", "slope")]
# The arrays of a stack that have a last axis of members.
_BY_MEMBER = ("linear", "splines", "effects", "level_slopes")

#: Learners that were evaluated elsewhere: each one's standardized predictions (n, K), at the rows' own doses.
Given = Mapping[str, np.ndarray]


class Choices(NamedTuple):
    """The learners to stack, and when they stop."""

    names: Collection[str]
    patience: Patience = Patience()


class Stack(NamedTuple):
    """Fitted learners. In the methods, `x` is (n, p), `levels` is (n, q), and `doses` is (n, m) or (1, m)."""

    link: Link
    shares: np.ndarray  #: π, in the order of `LEARNERS`
    projection: np.ndarray  #: (p, d), to the columns that all learners but the network take
    units: UnitBasis
    doses: DoseBasis
    dose_model: DoseModel | None  #: the bridge has none
    linear: np.ndarray  #: (columns, K) on `LINEAR`: least squares, whatever the link
    splines: np.ndarray  #: (columns, K) on `terms`
    trees: Trees | None  #: boosted from the splines
    network: Ensemble | None
    effects: np.ndarray  #: each level's intercept
    level_slopes: np.ndarray  #: each level's slope on the centred dose
    joint: Any = None  #: the members' parameters of the joint step's network for the curves
    level_variances: np.ndarray | None = None  #: of what shrinking leaves out of each level's intercept and slope

    @property
    def terms(self) -> list[Term]:
        """Of the splines."""
        return SPLINES + SELECTION if self.dose_model else SPLINES

    def unit_features(self, x: np.ndarray) -> Features:
        """(n, ·)."""
        return self.units(x @ self.projection)

    def features(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, unit: Features | None = None) -> Both:
        """Of the units, unless those are at hand, and of their doses."""
        unit = unit or self.unit_features(x)
        residuals = self.dose_model(unit, levels, self.doses, doses) if self.dose_model else {}
        return unit, self.doses(doses) | residuals

    def selection(self, unit: Features, dose: Features) -> np.ndarray:
        """(n, m, K): the part of the splines that follows the dose residual."""
        count = sum(unit[u].shape[1] * dose[d].shape[2] for u, d in SELECTION)
        coefficients = self.splines[-count:] if self.splines.size else np.zeros((count, 1))
        return evaluate(SELECTION, coefficients, unit, dose)

    def member(self, fold: int) -> "Stack":
        """The one member that never saw this fold."""
        own = slice(fold, fold + 1)
        arrays = {name: getattr(self, name)[..., own] for name in _BY_MEMBER}
        network, joint = jax.tree.map(lambda each: each[own], (self.network and self.network.params, self.joint))
        trees, network = (
            self.trees and Trees(self.trees.models[own]),
            self.network and Ensemble(self.network.method, network),
        )
        return self._replace(**arrays, trees=trees, network=network, joint=joint)

    def pooled(self) -> "Stack":
        """One member that is the mean of all, as it is on the identity link."""
        count = self.linear.shape[1]
        return self._replace(**{name: getattr(self, name).sum(-1, keepdims=True) / count for name in _BY_MEMBER})

    def _matched(self, members: np.ndarray) -> np.ndarray:
        """A network's or the trees' `members` (n, m, K), or their mean if this stack is `pooled`."""
        return members if members.shape[2] == self.linear.shape[1] else members.mean(axis=2, keepdims=True)

    def joint_curve(self, kind: type[HistoryCurve], x: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m, K): one of the joint step's two curves, on the modelled scale."""
        curve = Ensemble(curve_method(kind, self.joint), self.joint)
        return self.link.modelled(self._matched(curve.predict(x @ self.projection, doses)))

    def means(
        self, x: np.ndarray, doses: np.ndarray, features: Both, given: Given | None = None
    ) -> list[np.ndarray]:
        """(n, m, K) of each learner with a share."""
        used = [name for name, share in zip(LEARNERS, self.shares, strict=False) if share > 0]
        link, result = self.link, {name: self.link.modelled(own)[:, None] for name, own in (given or {}).items()}
        if "linear" in used:
            result["linear"] = evaluate(LINEAR, self.linear, *features)
        if "splines" in used or "trees" in used:
            eta = evaluate(self.terms, self.splines, *features)
            result["splines"] = link.mean(eta)
            if "trees" in used:
                boost = self._matched(self.trees(x @ self.projection, doses)) if self.trees else 0
                result["trees"] = link.mean(eta + boost)
        if "network" in used and self.network:
            result["network"] = link.modelled(self._matched(self.network.predict(x, doses)))
        if "joint" in used:
            result["joint"] = self.joint_curve(HistoryCurve, x, doses)
        return [result[name] for name in used]

    def __call__(
        self,
        x: np.ndarray,
        levels: np.ndarray,
        doses: np.ndarray,
        at: Both | None = None,
        given: Given | None = None,
    ) -> np.ndarray:
        """(n, m, K): each member's η. `at` has the `features`, if they are at hand."""
        means = self.means(x, doses, at or self.features(x, levels, doses), given)
        eta = self.link(reduce(np.add, map(np.multiply, self.shares[self.shares > 0], means)))
        return eta + self.by_level(levels, doses) if len(self.effects) else eta

    def disagreement(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m, learners): each learner's distance from the mix, in η, times the root of its share.

        If the learners err independently, the best shares make its sum of squares that of the mix's own error.
        """
        shares, means = (
            self.shares[self.shares > 0],
            np.stack(self.means(x, doses, self.features(x, levels, doses)), axis=-1).mean(axis=2),
        )
        mixed = self.link.mean(self.link(means @ shares))[..., None]
        return (means - mixed) * np.sqrt(shares) / self.link.slope(mixed).clip(self.link.slope(mixed.mean()))

    def by_level(self, levels: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m, K): what the levels add to η."""
        intercepts, slopes = (at_levels(each, levels)[:, None] for each in (self.effects, self.level_slopes))
        return intercepts + slopes * self.doses.centred(doses)[..., None]

    def at_own_doses(self, sample: Sample, given: Given | None = None) -> np.ndarray:
        """(n, K): each member's η at the dose that the row got."""

        def block(rows: slice) -> np.ndarray:
            own = {name: each[rows] for name, each in (given or {}).items()}
            return self(sample.covariates[rows], sample.levels[rows], sample.dose[rows, None], given=own)[:, 0]

        return in_blocks(block, sample.size)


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
    means: dict[
        str, np.ndarray
    ]  #: each learner's (n,), on the modelled scale, by the members that never saw the row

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
