"""The columns h(x, a), in which the experiment corrects the initial fit. That fit is split in three:

    η(x, a) = level(x) + shape(a) + interaction(x, a)

The level is an offset. The other two are only columns, so the experiment decides how much of them holds.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from learn_jax.arrays import held_out
from learn_jax.curves.imbalance import Imbalance
from learn_jax.curves.initial import InitialFit
from learn_jax.curves.parts import Parts
from learn_jax.learners import ALL, Boosters, Features, Inputs, JointCurve, Stack, Term
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.treatment import Treatment

#: Every α_e balances b(a), and its products with these features of a unit: its odds, its kind, its levels' effects.
DOSE, BALANCED = ("one", "basis"), ("propensity", "membership", "effects")
#: The initial fit's own parts.
SHAPE, INTERACTION = ("one", "shape"), ("one", "interaction")
#: Only the average curve has these: radial functions of the dose, and what the mirror took off the initial fit's
#: shape at each edge, which the experiment may put back.
FINE, EDGES = ("one", "fine"), ("one", "edges")
#: What learned from the experiment too: the joint step's curve, and trees on what the other columns leave.
JOINT, TREES = ("one", "joint"), ("one", "trees")
#: Further ways in which the history may be wrong. "expected" is the dose that a unit can expect in the history.
FURTHER: tuple[Term, ...] = (
    ("expected", "spread"),
    ("expected", "basis"),
    ("level", "slope"),
    *[(unit, dose) for unit in ("leading", "pair") for dose in ("one", "slope")],
)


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

    def _split(self, inputs: Inputs, shapes: np.ndarray, fold: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The initial fit (n, m, K); its level (n, K), less the population's; and its interaction (n, m, K)."""

        def at(doses: np.ndarray) -> np.ndarray:
            return self.initial(self.stack.features(inputs.x, inputs.levels, doses))

        anchors = self.treatment.anchors[None]
        if len(inputs.doses) == 1:
            # A network then encodes each unit once, which is most of the time that a prediction takes.
            anchored, initial = np.split(at(np.c_[anchors, inputs.doses]), [anchors.size], axis=1)
        else:
            anchored, initial = at(anchors), self.initial(inputs)
        level = anchored.mean(axis=1)
        fold = fold if self.initial.saw_experiment else None
        return initial, held_out(level - self.centres, fold), held_out(initial - level[:, None] - shapes, fold)

    def _learned(self, inputs: Inputs, initial: np.ndarray, level: np.ndarray, fold: Any) -> Features:
        """(n, m, K): the joint step's curve, less its shape and the unit's `level`; and the trees."""
        members = {}
        if self.joint and self.joint_shapes is not None:
            shapes = self.treatment.read(self.joint_shapes, inputs.doses)
            joint = held_out(_joint_eta(self.joint, self.stack, inputs, initial) - shapes, fold)
            members["joint"] = joint - (level if fold is None else level.mean(axis=1, keepdims=True))[:, None]
        if self.trees:
            members["trees"] = held_out(self.trees(inputs.z, inputs.doses), fold)
        return members

    def __call__(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, fold: Any = None) -> Parts:
        """With their `fold` (n,), the experiment's rows get held-out values of all that learned on them."""
        parts, shapes = self.balanced(x, levels, doses), self.treatment.read(self.shapes, doses)
        initial, level, interaction = self._split(parts.inputs, shapes, fold)
        members = {"interaction": interaction} | self._learned(parts.inputs, initial, level, fold)
        # The experiment decides nothing for a kind of unit that it lacks, nor between and beyond its doses.
        # There the initial fit stands as it is, in the offset.
        absent = parts.unit["absent"]
        members = {name: each * (1 - absent[..., None]) for name, each in members.items()}
        unit = parts.unit | {"level": level.mean(axis=1, keepdims=True)}
        dose = parts.dose | {name: each.mean(axis=2, keepdims=True) for name, each in members.items()}
        dose["shape"] = self.treatment.read_as_tried(self.shapes.mean(axis=1, keepdims=True), doses)
        undecided = shapes.mean(axis=2) - dose["shape"][..., 0] + absent * interaction.mean(axis=2)
        offset = self.centres.mean() + unit["level"] + undecided
        return Parts(parts.inputs, self.terms, offset, unit, dose, level, members, initial)


def fit_columns(
    initial: InitialFit, joint: JointCurve | None, treatment: Treatment, imbalance: Imbalance, population: Sample
) -> Columns:
    """Split the initial fit. A rough mean will do, since the curves are centred on all units in the end."""
    stack, some = initial.stack, population.take(population.spaced(512))
    # An index of 0 would only cost time.
    effects = stack.intercepts.members.any() or stack.slopes.members.any()
    used = itertools.compress(BALANCED, [imbalance.propensity.factor, imbalance.membership.factor, effects])
    further = [term for term in FURTHER if term[0] != "expected" or stack.features.dose_model]
    terms = (DOSE, *[(unit, "basis") for unit in used], *further, SHAPE, INTERACTION, *[JOINT] * bool(joint))
    anchored = initial(stack.features(some.covariates, some.levels, treatment.anchors[None]))
    curves = initial(on_grid := stack.features(some.covariates, some.levels, treatment.grid[None]))
    centres, shapes = np.average(anchored, 0, some.masses).mean(axis=0), np.average(curves, 0, some.masses)
    taken_off = np.average(initial.whole(on_grid) - curves, 0, some.masses).mean(axis=1, keepdims=True)
    edges = taken_off * np.c_[treatment.grid < initial.inner[0], treatment.grid > initial.inner[1]]
    treatment = treatment._replace(on_grid=treatment.on_grid | {"edges": edges})
    joint_shapes = joint and np.average(_joint_eta(joint, stack, on_grid, curves), 0, some.masses)
    return Columns(terms, initial, treatment, imbalance, centres, shapes - centres, joint, joint_shapes)
