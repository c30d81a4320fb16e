"""The columns h(x, a), in which the experiment corrects the initial fit. That fit is split in three:

    η(x, a) = level(x) + shape(a) + interaction(x, a)

The level is an offset. The other two are only columns, so the experiment decides how much of them holds.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from learn_jax.curves.imbalance import Imbalance
from learn_jax.curves.initial import InitialFit
from learn_jax.curves.parts import Parts
from learn_jax.learners import ALL, Boosters, Inputs, JointCurve, Stack, Term
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.treatment import Treatment

#: Every α_e balances b(a), and its products with these features of a unit: its odds, its kind, its levels' effects.
DOSE, BALANCED = ("one", "basis"), ("propensity", "membership", "effects")
#: The initial fit's own parts.
SHAPE, INTERACTION = ("one", "shape"), ("one", "interaction")
#: Radial functions of the dose. Only the average curve has them, and the unit curves are centred on it.
FINE = ("one", "fine")
#: What learned from the experiment too: the joint step's curve, and trees on what the other columns leave.
JOINT, TREES = ("one", "joint"), ("one", "trees")
#: Further ways in which the history may be wrong. "expected" is the dose that a unit can expect in the history.
FURTHER: tuple[Term, ...] = (
    ("expected", "spread"),
    ("expected", "basis"),
    ("level", "slope"),
    *[(unit, dose) for unit in ("leading", "pair") for dose in ("one", "slope")],
)


def held_out(members: np.ndarray, fold: np.ndarray | None) -> np.ndarray:
    """(n, ..., K), or with the rows' `fold` (n, ..., 1): the member that never saw each."""
    return members if fold is None else members[np.arange(len(fold)), ..., fold][..., None]


def _joint_eta(joint: JointCurve, stack: Stack, inputs: Inputs, initial: np.ndarray) -> np.ndarray:
    """(n, m, K): the joint step's causal curve as η, with the levels' effects, which it does not see.

    The link is taken halfway between that curve and the `initial` fit, where it is finite even at the range's edge.
    """
    by_level = stack.by_level(inputs)
    halfway = (joint.predict(inputs, ALL) + stack.link.mean(initial - by_level)) / 2
    return 2 * (stack.link(halfway) + by_level) - initial


@stored("columns", "terms initial treatment imbalance centres shapes joint joint_shapes trees")
class Columns(NamedTuple):
    """All that is needed to form h. In the methods, `x` is (n, p), `levels` (n, q), and `doses` (n or 1, m)."""

    terms: Sequence[Term]
    initial: InitialFit
    treatment: Treatment
    imbalance: Imbalance
    centres: np.ndarray  #: (K,) the population's mean level
    shapes: np.ndarray  #: (grid, K)
    joint: JointCurve | None = None
    joint_shapes: np.ndarray | None = None  #: (grid, K) the population's mean of the joint step's curve
    trees: Boosters | None = None

    @property
    def stack(self) -> Stack:
        return self.initial.stack

    @property
    def balanced_terms(self) -> list[Term]:
        """The first of `terms`."""
        return [term for term in self.terms if term == DOSE or term[0] in BALANCED]

    def balanced(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> Parts:
        """Only those terms, which take no learner, and have no offset."""
        inputs, none = self.stack.features(x, levels, doses), np.empty(0)
        effects = np.stack([self.stack.intercepts(levels), self.stack.slopes(levels)], axis=1)
        unit = inputs.unit | self.imbalance(inputs.unit, levels)
        unit |= {"member_effects": effects, "effects": effects.mean(axis=2)}
        return Parts(inputs, self.balanced_terms, none, unit, self.treatment.features(doses), none, {})

    def __call__(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, fold: Any = None) -> Parts:
        """With their `fold` (n,), the experiment's rows get held-out values of all that learned on them."""
        treatment, (inputs, _, _, unit, dose, _, _) = self.treatment, self.balanced(x, levels, doses)
        level = self.initial(self.stack.features(x, levels, treatment.anchors[None])).mean(axis=1)
        initial, shapes = self.initial(inputs), treatment.read(self.shapes, doses)
        own_fold = fold if self.initial.saw_experiment else None
        members = {"interaction": held_out(initial - level[:, None] - shapes, own_fold)}
        level = held_out(level - self.centres, own_fold)
        unit["level"] = level.mean(axis=1, keepdims=True)
        # For a kind of unit that the experiment lacks, the history alone says how its response differs.
        unchecked = unit["absent"] * members["interaction"].mean(axis=2)
        if self.joint and self.joint_shapes is not None:
            joint = _joint_eta(self.joint, self.stack, inputs, initial) - treatment.read(self.joint_shapes, doses)
            members["joint"] = held_out(joint, fold) - (level if fold is None else unit["level"])[:, None]
        if self.trees:
            members["trees"] = held_out(self.trees(inputs.z, doses), fold)
        members = {name: each * (1 - unit["absent"][..., None]) for name, each in members.items()}
        dose |= {name: each.mean(axis=2, keepdims=True) for name, each in members.items()}
        dose["shape"] = treatment.read_as_tried(self.shapes.mean(axis=1, keepdims=True), doses)
        # Between and beyond the experiment's doses, the initial fit alone gives the curve's shape.
        offset = self.centres.mean() + unit["level"] + (shapes.mean(axis=2) - dose["shape"][..., 0]) + unchecked
        return Parts(inputs, self.terms, offset, unit, dose, level, members)


def fit_columns(
    initial: InitialFit, joint: JointCurve | None, treatment: Treatment, imbalance: Imbalance, population: Sample
) -> Columns:
    """Split the initial fit. A rough mean will do, since the curves are centred on all units in the end."""
    stack, some = initial.stack, population.take(population.spaced(512))
    # An index of 0 would only cost time.
    effects = stack.intercepts.members.any() or stack.slopes.members.any()
    used = itertools.compress(BALANCED, [imbalance.propensity.factor, imbalance.membership.factor, effects])
    terms = (DOSE, *[(unit, "basis") for unit in used], *FURTHER, SHAPE, INTERACTION, *[JOINT] * bool(joint))
    anchored = initial(stack.features(some.covariates, some.levels, treatment.anchors[None]))
    curves = initial(on_grid := stack.features(some.covariates, some.levels, treatment.grid[None]))
    centres, shapes = np.average(anchored, 0, some.masses).mean(axis=0), np.average(curves, 0, some.masses)
    joint_shapes = joint and np.average(_joint_eta(joint, stack, on_grid, curves), 0, some.masses)
    return Columns(terms, initial, treatment, imbalance, centres, shapes - centres, joint, joint_shapes)
