"""Stage 1. A cross-fitted stack of learners for E[Y | z, a], where z is the covariates, or those and S.

    f_k(z, a) = Σ_l π_l f_lk(z, a),    π ≥ 0, Σ π = 1,    no f_lk has seen fold k

The shares π minimize the held-out error. Covariates with many levels add a random effect on the link's scale.
"""

import itertools
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.features import (
    PILOT_ROWS,
    DoseBasis,
    Features,
    Term,
    UnitBasis,
    evaluate,
    fit_dose_basis,
    fit_unit_basis,
)
from learn_jax.grounding.indices import Choice, fit_choice
from learn_jax.grounding.links import IDENTITY, Link
from learn_jax.grounding.regression import Target, at_levels, blocks, fit_members, in_blocks, level_effects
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
    *[(unit, dose) for unit in ("wiggle", "pair") for dose in ("one", "slope")],
]
#: The splines of the curve have these too: what self-selection leaves behind.
SELECTION: list[Term] = [("one", "surprise"), ("one", "surprise_bumps"), ("leading", "surprise")]


class Stack(NamedTuple):
    """Fitted learners. In the methods, `x` is (n, p), `levels` is (n, q), and `doses` is (n, m) or (1, m)."""

    link: Link
    shares: np.ndarray  #: π, in the order of `LEARNERS`
    projection: np.ndarray  #: (p, d), to the columns that all learners but the network take
    units: UnitBasis
    doses: DoseBasis
    choice: Choice | None  #: the bridge has none
    linear: np.ndarray  #: (columns, K) on `LINEAR`: least squares, whatever the link
    splines: np.ndarray  #: (columns, K) on `terms`
    trees: Trees | None  #: boosted from the splines
    network: Ensemble | None
    effects: np.ndarray  #: of the levels

    @property
    def terms(self) -> list[Term]:
        """Of the splines."""
        return SPLINES + SELECTION if self.choice else SPLINES

    def unit_features(self, x: np.ndarray) -> Features:
        """(n, ·)."""
        return self.units(x @ self.projection)

    def features(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> tuple[Features, Features]:
        """Of the units, and of their doses."""
        unit = self.unit_features(x)
        return unit, self.doses(doses) | (self.choice(unit, levels, self.doses, doses) if self.choice else {})

    def selection(self, unit: Features, dose: Features) -> np.ndarray:
        """(n, m, K): the part of the splines that follows the dose's surprise."""
        count = sum(unit[u].shape[1] * dose[d].shape[2] for u, d in SELECTION)
        coefficients = self.splines[-count:] if self.splines.size else np.zeros((count, 1))
        return evaluate(SELECTION, coefficients, unit, dose)

    def means(self, x: np.ndarray, doses: np.ndarray, features: tuple[Features, Features]) -> np.ndarray:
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

    def __call__(
        self,
        x: np.ndarray,
        levels: np.ndarray,
        doses: np.ndarray,
        features: tuple[Features, Features] | None = None,
    ) -> np.ndarray:
        """(n, m, K): each member's η."""
        means = self.means(x, doses, features or self.features(x, levels, doses))
        return self.link(means @ self.shares[self.shares > 0]) + at_levels(self.effects, levels)[:, None]

    def at_own_doses(self, sample: Sample) -> np.ndarray:
        """(n, K): each member's η at the dose that the row got."""
        x, levels, dose = sample.covariates, sample.levels, sample.dose
        return in_blocks(lambda rows: self(x[rows], levels[rows], dose[rows, None])[:, 0], sample.size)


class Learned(NamedTuple):
    """A stack, and what it says of the rows that it learned from."""

    stack: Stack
    members: np.ndarray  #: (n, K) η
    held_out: np.ndarray  #: (n,) η


def learn(
    sample: Sample,
    target: Target,
    projection: np.ndarray,
    network: Ensemble | None,
    names: Collection[str],
    choice_seed: int | None = None,
) -> Learned:
    """Fit the learners that `names` lists. The `network` was trained on the target's folds.

    With a seed for it, the choice of the dose is modelled too, and the splines get the terms of `SELECTION`.
    """
    x, levels, dose, link = sample.covariates, sample.levels, sample.dose, target.link
    names = [name for name in LEARNERS if name in names and (name != "network" or network)] or ["linear"]
    some, none = sample.spaced(PILOT_ROWS), np.empty((0, 0))
    bases = fit_unit_basis(x[some] @ projection), fit_dose_basis(dose)
    stack = Stack(link, none, projection, *bases, None, none, none, None, network, none)

    def at_own_doses(rows: slice) -> tuple[Features, Features]:
        return stack.features(x[rows], levels[rows], dose[rows, None])

    def flat(rows: slice) -> tuple[Features, Features]:
        unit, own = at_own_doses(rows)
        return unit, {name: value[:, 0] for name, value in own.items()}

    stack = stack._replace(linear=fit_members(LINEAR, flat, target._replace(link=IDENTITY)))
    if choice_seed is not None:
        residuals = target.values[some] - evaluate(LINEAR, stack.linear, *at_own_doses(some)).mean(axis=2)[:, 0]
        # Under a link, the noise of the outcome follows its mean, and says nothing of the hidden cause.
        squares = residuals**2 if link.name == "identity" else np.ones(len(residuals))
        stack = stack._replace(
            choice=fit_choice(sample.take(some), stack.unit_features, bases[1], squares, choice_seed)
        )
    if "splines" in names or "trees" in names:
        stack = stack._replace(splines=fit_members(stack.terms, flat, target, bases[1].position(dose)))
    if "trees" in names:
        few = sample.spaced(MOST_ROWS)
        units, codes, doses = x[few], levels[few], dose[few, None]
        start = in_blocks(
            lambda r: evaluate(stack.terms, stack.splines, *stack.features(units[r], codes[r], doses[r]))[:, 0],
            len(units),
        )
        own = Target(link, *(each[few] for each in target[1:]))
        stack = stack._replace(trees=fit_trees(units @ projection, dose[few], link(link.mean(start)), own))
        names = names if stack.trees or "splines" not in names else [name for name in names if name != "trees"]

    shares = np.array([name in names for name in LEARNERS], float)
    stack = stack._replace(shares=shares)
    shares[shares > 0], members = _blend(
        lambda rows: stack.means(x[rows], dose[rows, None], at_own_doses(rows))[:, 0], target
    )
    effects = level_effects(sample.levels, target.held_out(members), target)
    members += at_levels(effects, sample.levels)
    stack = stack._replace(effects=effects, trees=stack.trees if shares[LEARNERS.index("trees")] else None)
    return Learned(stack, members, target.held_out(members))


def _blend(means: Callable[[slice], np.ndarray], target: Target) -> tuple[np.ndarray, np.ndarray]:
    """The best shares of the learners, and each member's η (n, K) under them. `means` is (rows, K, learners)."""
    candidates = in_blocks(lambda rows: means(rows).astype(np.float32), len(target.values))
    chosen = best_shares(target.held_out(candidates), target)
    return chosen, in_blocks(lambda rows: target.link(candidates[rows] @ chosen), len(candidates))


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
