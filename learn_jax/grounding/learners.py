"""A cross-fitted stack of learners for E[Y | z, a], where z is the covariates, or those and S.

    f_k(z, a) = Σ_l π_l f_lk(z, a),    π ≥ 0, Σ π = 1,    no f_lk has seen fold k

The shares π minimize the held-out error. A covariate with many levels adds a random intercept and a random slope
in the dose for each, on the link's scale.
"""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.features import SUBSAMPLE, DoseBasis, UnitBasis, fit_dose_basis, fit_unit_basis
from learn_jax.grounding.indices import DoseModel, fit_dose_model
from learn_jax.grounding.links import IDENTITY, Link
from learn_jax.grounding.regression import Target, at_levels, blocks, fit_members, in_blocks, level_effects
from learn_jax.grounding.terms import Both, Features, Term, design, evaluate, rows_of
from learn_jax.grounding.trees import MOST_ROWS, Trees, fit_trees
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

    @property
    def terms(self) -> list[Term]:
        """Of the splines."""
        return SPLINES + SELECTION if self.dose_model else SPLINES

    def unit_features(self, x: np.ndarray) -> Features:
        """(n, ·)."""
        return self.units(x @ self.projection)

    def features(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> Both:
        """Of the units, and of their doses."""
        unit = self.unit_features(x)
        residuals = self.dose_model(unit, levels, self.doses, doses) if self.dose_model else {}
        return unit, self.doses(doses) | residuals

    def selection(self, unit: Features, dose: Features) -> np.ndarray:
        """(n, m, K): the part of the splines that follows the dose residual."""
        count = sum(unit[u].shape[1] * dose[d].shape[2] for u, d in SELECTION)
        coefficients = self.splines[-count:] if self.splines.size else np.zeros((count, 1))
        return evaluate(SELECTION, coefficients, unit, dose)

    def means(self, x: np.ndarray, doses: np.ndarray, features: Both) -> np.ndarray:
        """(n, m, K, learners with a share)."""
        used = [name for name, share in zip(LEARNERS, self.shares, strict=True) if share > 0]
        link, result = self.link, {}
        if "linear" in used:
            result["linear"] = evaluate(LINEAR, self.linear, *features)
        if "splines" in used or "trees" in used:
            eta = evaluate(self.terms, self.splines, *features)
            result["splines"] = link.mean(eta)
            if "trees" in used:
                result["trees"] = link.mean(eta + self.trees(x @ self.projection, doses) if self.trees else eta)
        if "network" in used and self.network:
            result["network"] = link.modelled(self.network.predict(x, doses))
        return np.stack([result[name] for name in used], axis=-1)

    def __call__(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, at: Both | None = None) -> np.ndarray:
        """(n, m, K): each member's η. `at` has the `features`, if they are at hand."""
        means = self.means(x, doses, at or self.features(x, levels, doses))
        eta = self.link(means @ self.shares[self.shares > 0])
        return eta + self.by_level(levels, doses) if len(self.effects) else eta

    def by_level(self, levels: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m, K): what the levels add to η."""
        intercepts, slopes = (at_levels(each, levels)[:, None] for each in (self.effects, self.level_slopes))
        return intercepts + slopes * self.doses.centred(doses)[..., None]

    def at_own_doses(self, sample: Sample) -> np.ndarray:
        """(n, K): each member's η at the dose that the row got."""
        x, levels, dose = sample.covariates, sample.levels, sample.dose
        return in_blocks(lambda rows: self(x[rows], levels[rows], dose[rows, None])[:, 0], sample.size)


class Learned(NamedTuple):
    """A stack, and what it says of the rows that it learned from."""

    stack: Stack
    held_out: np.ndarray  #: (n,) η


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
        target = Target(link, link.modelled(some.outcome), some.masses, fold)
        members = columns @ fit_members(_LINK_TERMS, rows_of(unit, dose), target)
        predictions.append(link.standardized(link.mean(target.held_out(members))))
    # A row counts by the variance that the last link gives it, so that a long tail does not decide alone.
    variance = links[-1].slope(links[-1].modelled(np.mean(predictions, axis=0)))
    losses = (some.outcome - np.array(predictions)) ** 2 * some.masses / variance.clip(variance.mean())
    excess = losses - losses[0]
    return links[int(np.argmin(excess.mean(axis=1) + excess.std(axis=1) / np.sqrt(some.size)))]


def learn(
    sample: Sample,
    target: Target,
    projection: np.ndarray,
    network: Ensemble | None,
    names: Collection[str],
    with_dose_model: bool = False,
) -> Learned:
    """Fit the learners that `names` lists. The `network` was trained on the target's folds.

    `with_dose_model`, the choice of the dose is modelled too, and the splines get the terms of `SELECTION`.
    """
    x, levels, dose, link = sample.covariates, sample.levels, sample.dose, target.link
    names = [name for name in LEARNERS if name in names and (name != "network" or network)] or ["linear"]
    some, none = sample.spaced(SUBSAMPLE), np.empty((0, 0))
    bases = fit_unit_basis(x[some] @ projection), fit_dose_basis(dose)
    stack = Stack(link, none, projection, *bases, None, none, none, None, network, none, none)

    def at_own_doses(rows: slice) -> Both:
        return stack.features(x[rows], levels[rows], dose[rows, None])

    def flat(rows: slice) -> Both:
        unit, own = at_own_doses(rows)
        return unit, {name: value[:, 0] for name, value in own.items()}

    stack = stack._replace(linear=fit_members(LINEAR, flat, target._replace(link=IDENTITY)))
    if with_dose_model:
        residuals = target.values[some] - evaluate(LINEAR, stack.linear, *at_own_doses(some)).mean(axis=2)[:, 0]
        # Under a link, the noise of the outcome follows its mean, and says nothing of the hidden cause.
        squares = residuals**2 if link.name == "identity" else np.ones(len(residuals))
        dose_model = fit_dose_model(sample.take(some), stack.unit_features, stack.doses, squares)
        stack = stack._replace(dose_model=dose_model)
    if "splines" in names or "trees" in names:
        stack = stack._replace(splines=fit_members(stack.terms, flat, target, stack.doses.position(dose)))
    if "trees" in names:
        stack = stack._replace(trees=_boosted(stack, sample, target))
        names = names if stack.trees or "splines" not in names else [name for name in names if name != "trees"]

    shares = np.array([name in names for name in LEARNERS], float)
    stack = stack._replace(shares=shares)
    means = in_blocks(lambda r: stack.means(x[r], dose[r, None], at_own_doses(r))[:, 0].astype("f"), len(x))
    shares[shares > 0] = chosen = best_shares(target.held_out(means), target)
    members = in_blocks(lambda rows: link(means[rows] @ chosen), len(x))
    stack = stack._replace(trees=stack.trees if shares[LEARNERS.index("trees")] else None)
    stack = _with_levels(stack, sample, target, target.held_out(members))
    members += stack.by_level(levels, dose[:, None])[:, 0] if levels.shape[1] else 0
    return Learned(stack, target.held_out(members))


def _boosted(stack: Stack, sample: Sample, target: Target) -> Trees | None:
    """Trees on what the splines leave."""
    some = sample.take(kept := sample.spaced(MOST_ROWS))

    def splines(rows: slice) -> np.ndarray:
        features = stack.features(some.covariates[rows], some.levels[rows], some.dose[rows, None])
        return evaluate(stack.terms, stack.splines, *features)[:, 0]

    start = stack.link(stack.link.mean(in_blocks(splines, some.size)))
    own = Target(stack.link, target.values[kept], target.weights[kept], target.fold[kept])
    return fit_trees(some.covariates @ stack.projection, some.dose, start, own)


def _with_levels(stack: Stack, sample: Sample, target: Target, eta: np.ndarray) -> Stack:
    """The stack with each level's intercept, and then its slope, on top of held-out `eta` (n,)."""
    intercepts = level_effects(sample.levels, eta, target)
    eta = eta + target.held_out(at_levels(intercepts, sample.levels))
    slopes = level_effects(sample.levels, eta, target, stack.doses.centred(sample.dose))
    return stack._replace(effects=intercepts, level_slopes=slopes)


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
