"""The columns h(x, a) in which the experiment corrects the history's curve.

The initial fit is the history's curve η_o, less what the experiment shows to be selection. It has three parts:

    η_o(x, a) + c₁ · dose residual + c₂ · selection terms = level(x) + shape(a) + interaction(x, a)

The level is an offset. The others are only columns, so the experiment decides how much of them holds.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from learn_jax.grounding.doses import DoseColumns, fit_dose_columns
from learn_jax.grounding.features import SUBSAMPLE, DoseBasis, interpolate, radial_basis
from learn_jax.grounding.indices import Imbalance, determined, fit_imbalance
from learn_jax.grounding.learners import Learned
from learn_jax.grounding.lottery import Lottery
from learn_jax.grounding.regression import at_levels, in_blocks, solve, variance_curve
from learn_jax.grounding.stack import Stack
from learn_jax.grounding.terms import Features, Term, design, evaluate, places
from learn_jax.grounding.trees import Trees
from learn_jax.methods.joint import CausalCurve
from learn_jax.sample import Sample

#: What the weights balance: the dose's own columns, and how they may vary with a unit's odds, its kind,
#: and the random effects of its levels.
BALANCED: tuple[Term, ...] = tuple((unit, "basis") for unit in ("one", "propensity", "membership", "effects"))
#: The initial fit's own parts.
SHAPE, INTERACTION = INITIAL = ("one", "shape"), ("one", "interaction")
#: What learned from the experiment too: the joint step's curve, and trees on what the other columns leave.
JOINT, TREES = LEARNED = ("one", "joint"), ("one", "trees")
#: Further ways in which the history may be wrong.
FURTHER: tuple[Term, ...] = (
    ("one", "fine"),
    ("one", "edge"),
    ("expected", "spread"),
    ("expected", "basis"),
    *[(unit, dose) for unit in ("level", "leading", "square", "pair") for dose in ("one", "slope")],
)
#: Those of the above that offers can decide. The offer times each one's `effect_modifiers` is its instrument.
INSTRUMENTED: tuple[Term, ...] = (INTERACTION, ("expected", "basis"), ("level", "slope"))
#: The prior deviation of a slope that no data show, in deviations of the outcome, or of η, for one of the dose.
#: It is a large effect by the field's standards, and matters only for units or doses that the experiment lacks.
UNSEEN = 0.5
# The level is a mean over so many doses, and the shape one over so many units. The columns take up their errors.
_ANCHORS, _SHAPE_UNITS = 4, 512
# The most extreme doses go to the most selected units, so the history's curve can shoot off within a sliver of the
# range, where the experiment has too few rows to correct it. In this share at each end, it must earn its place.
_EDGE = 0.02


class Parts(NamedTuple):
    """The design of n units at m doses each."""

    terms: tuple[Term, ...]
    offset: np.ndarray  #: (n, m)
    unit: Features  #: (n, ·)
    dose: Features  #: (n or 1, m, ·)
    levels: np.ndarray  #: (n, K) each member's level, less its mean over the population
    members: Features  #: (n, m, K) of each dose feature that is a mean over the members

    def places(self) -> dict[Term, np.ndarray]:
        """Each term's columns."""
        return places(self.terms, self.unit, self.dose)

    def columns(self) -> np.ndarray:
        """(n, k): h, for units that have one dose each."""
        return design(self.terms, self.unit, {name: value[:, 0] for name, value in self.dose.items()})

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, m, r): h times `coefficients` (k, r), without forming h."""
        own, result = self.places(), np.zeros((1, 1, 1))
        # Most columns depend on the dose alone, and need no product for each unit.
        for unit in ({"one": np.ones((1, 1))}, {u: v for u, v in self.unit.items() if u != "one"}):
            terms = [term for term in self.terms if term[0] in unit]
            result = result + evaluate(terms, coefficients[np.hstack([own[t] for t in terms])], unit, self.dose)
        return result

    def total(self, weights: np.ndarray) -> np.ndarray:
        """(m, k): h, summed over the units with `weights` (n, m)."""
        sums = (np.tensordot(self.unit[u], weights[..., None] * self.dose[d], (0, 0)) for u, d in self.terms)
        return np.hstack([each.swapaxes(0, 1).reshape(weights.shape[1], -1) for each in sums])

    def with_modifiers(self, values: np.ndarray) -> "Parts":
        """With last columns in which the dose's effect varies with these `values` (n, j) of the units."""
        return self._replace(terms=(*self.terms, ("modifier", "basis")), unit=self.unit | {"modifier": values})

    def member(self, fold: int) -> "Parts":
        """With the learners that never saw this fold."""
        level, own = (
            self.levels[:, fold, None],
            {name: each[..., fold, None] for name, each in self.members.items()},
        )
        unit, dose = self.unit | {"level": level}, self.dose | own
        return Parts(self.terms, self.offset + level - self.unit["level"], unit, dose, level, own)


class Design(NamedTuple):
    """All that is needed to form h for any units. Arguments are as for `Stack`."""

    terms: tuple[Term, ...]
    stack: Stack
    imbalance: Imbalance
    basis: DoseColumns
    slope: np.ndarray  #: (tried, 1) the standardized dose
    fine: np.ndarray  #: (tried, ·) radial functions of the dose
    grid: np.ndarray  #: over both samples' doses
    spread: np.ndarray  #: (grid, 1) σ: how far the bridge scatters around the history's curve, in η
    selection: np.ndarray  #: c₁ and c₂
    anchors: np.ndarray  #: the level is the initial fit's mean at these doses
    centres: np.ndarray  #: (K,) the mean level
    shapes: np.ndarray  #: (grid, K)
    joint_shapes: np.ndarray | None = None  #: (grid, K) the population's mean of the joint step's curve
    trees: Trees | None = None  #: on the experiment's residuals
    inner: np.ndarray | None = None  #: (2,) past these doses, the initial fit does not keep its own shape
    edges: np.ndarray | None = None  #: (grid, 2) what that takes off its mean, at each end

    def pooled(self) -> "Design":
        """The same columns for less work, without each member's own. On the identity link, means can come first."""
        if self.stack.link.name != "identity":
            return self
        tables = {name: getattr(self, name) for name in ("centres", "shapes", "joint_shapes")}
        means = {name: each.mean(axis=-1, keepdims=True) for name, each in tables.items() if each is not None}
        return self._replace(stack=self.stack.pooled(), **means)

    def unit_features(self, x: np.ndarray, levels: np.ndarray) -> Features:
        """(n, ·): all but the level, which takes the learners."""
        unit, tables = self.stack.unit_features(x), (self.stack.effects, self.stack.level_slopes)
        unit["member_effects"] = np.stack([at_levels(each, levels) for each in tables], axis=1)
        unit["effects"] = unit["member_effects"].mean(axis=2)
        return unit | self.imbalance(unit, levels) | {"expected": self.stack.dose_model.expected(unit, levels)}  # type: ignore[union-attr]

    def dose_features(self, doses: np.ndarray) -> Features:
        """(..., ·): all but the interaction."""
        tried = self.basis.tried
        shape = interpolate(tried, self.grid, self.shapes).mean(axis=1, keepdims=True)
        tables = {"basis": self.basis.table, "slope": self.slope, "fine": self.fine, "shape": shape}
        dose = {name: interpolate(doses, tried, table) for name, table in tables.items()}
        on_grid = {"spread": self.spread, "edge": self.edges}
        dose |= {name: interpolate(doses, self.grid, table) for name, table in on_grid.items() if table is not None}
        return dose | {"one": np.ones((*doses.shape, 1))}

    @property
    def balanced_terms(self) -> tuple[Term, ...]:
        """The first of `terms`."""
        return tuple(term for term in self.terms if term not in INITIAL + FURTHER + LEARNED)

    def balanced(self, x: np.ndarray, levels: np.ndarray, dose: np.ndarray) -> np.ndarray:
        """(n, ·): the first columns of h, which the weights balance, for units with one `dose` (n,) each."""
        if len(self.balanced_terms) == 1:
            return self.basis(dose)
        return design(self.balanced_terms, self.unit_features(x, levels), self.dose_features(dose))

    def balanced_parts(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> Parts:
        """Those columns alone, at any doses. They take no learner, and have no offset."""
        none = np.empty(0)
        return Parts(self.balanced_terms, none, self.unit_features(x, levels), self.dose_features(doses), none, {})

    def inside(self, doses: np.ndarray) -> np.ndarray:
        """The doses, cut at `inner`."""
        return doses if self.inner is None else np.clip(doses, *self.inner)

    def whole_initial(
        self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, unit: Features | None = None
    ) -> np.ndarray:
        """(n, m, K): the initial fit, with its own shape at the edges."""
        features = self.stack.features(x, levels, doses, unit)
        selection = self.selection[0] * features[1]["residual"] + self.selection[1] * self.stack.selection(
            *features
        )
        return self.stack(x, levels, doses, features) + selection

    def initial(
        self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, unit: Features | None = None
    ) -> np.ndarray:
        """(n, m, K): the initial fit. Past `inner`, it goes on as it came: mirrored through its last point."""
        result = self.whole_initial(x, levels, inner := self.inside(doses), unit)
        if (past := inner != doses).any():
            rows, columns = np.broadcast_to(past.any(axis=1), len(x)), past.any(axis=0)
            mirrored = (2 * inner - np.clip(doses, *self.grid[[0, -1]]))[past.any(axis=1)][:, columns]
            block = np.ix_(rows, columns)
            result[block] = 2 * result[block] - self.whole_initial(x[rows], levels[rows], mirrored)
        return result

    def joint(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """(n, m, K): the joint step's f as η, with the levels' effects, which it does not see.

        The link is taken halfway between f and the `initial` fit, where it is finite although f may be at an edge.
        """
        link, by_level = self.stack.link, self.stack.by_level(levels, doses) if len(self.stack.effects) else 0
        halfway = (self.stack.joint_curve(CausalCurve, x, doses) + link.mean(initial - by_level)) / 2
        return 2 * (link(halfway) + by_level) - initial

    def __call__(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, fold: Any = None) -> Parts:
        """With their `fold` (n,), the experiment's rows get held-out values of all that learned on them."""

        def held_out(members: np.ndarray) -> np.ndarray:
            return members if fold is None else members[np.arange(len(x)), ..., fold][..., None]

        at = partial(self.initial, x, levels, unit=(unit := self.unit_features(x, levels)))
        if len(doses) == 1:
            level, initial = np.split(at(np.c_[self.anchors[None], doses]), [len(self.anchors)], axis=1)
        else:
            level, initial = at(self.anchors[None]), at(doses)
        level = level.mean(axis=1)
        shapes = interpolate(doses, self.grid, self.shapes)
        level, interactions = level - self.centres, initial - level[:, None] - shapes
        if self.stack.network and self.stack.network.method.sees_experiment:
            level, interactions = held_out(level), held_out(interactions)
        members = {"interaction": interactions}
        if self.joint_shapes is not None:
            joint = self.joint(x, levels, doses, initial) - interpolate(doses, self.grid, self.joint_shapes)
            members["joint"] = held_out(joint) - (level if fold is None else level.mean(axis=1)[:, None])[:, None]
        if self.trees:
            members["trees"] = held_out(self.trees(x @ self.stack.projection, doses))
        unit = unit | {"level": level.mean(axis=1, keepdims=True)}
        # For a kind of unit that the experiment lacks, the history alone says how its response differs.
        unchecked = unit["absent"] * interactions.mean(axis=2)
        members = {name: each * (1 - unit["absent"][..., None]) for name, each in members.items()}
        dose = self.dose_features(doses) | {
            name: each.mean(axis=2, keepdims=True) for name, each in members.items()
        }
        # Between and beyond the experiment's doses, the initial fit alone gives the curve's shape.
        offset = self.centres.mean() + unit["level"] + (shapes.mean(axis=2) - dose["shape"][..., 0]) + unchecked
        return Parts(self.terms, offset, unit, dose, level, members)

    def effect_modifiers(self, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(n, ·): the values by which the balanced terms and those of `INSTRUMENTED` vary a unit's effect."""
        parts = self(x, levels, self.anchors[None, [0, -1]])
        own = [parts.unit[name] for name in ("membership", "effects", "expected", "level")]
        return np.hstack([*own, np.diff(parts.dose["interaction"][..., 0], axis=1)])

    def selection_columns(self, sample: Sample) -> np.ndarray:
        """(n, 3): the plainest shapes that selection can have: a constant, the dose residual, and a bend."""
        stack, x, levels, dose = self.stack, sample.covariates, sample.levels, sample.dose[:, None] * 1.0
        residual = in_blocks(lambda r: stack.features(x[r], levels[r], dose[r])[1]["residual"][:, 0], len(x))
        spread = interpolate(dose[:, 0], self.grid, self.spread)
        return np.column_stack([spread, residual, spread * stack.doses(dose)["bend"][:, 0]])

    def precisions(self, dose: np.ndarray) -> np.ndarray:
        """(n,): the inverse variance of the experiment's rows around the curve, at their `dose`.

        Beyond `tried` the columns are level, so a row there also has the error of an unseen slope.
        """
        beyond = (dose - np.clip(dose, *self.basis.tried[[0, -1]])) * np.ptp(self.slope) / np.ptp(self.basis.tried)
        return 1 / (interpolate(dose, self.grid, self.spread)[:, 0] ** 2 + (UNSEEN * beyond) ** 2)


def _selection_shapes(stack: Stack, unit: Features, dose: Features) -> np.ndarray:
    """(n, m, K, 2): the dose residual, and the splines' selection terms."""
    return np.stack(np.broadcast_arrays(dose["residual"], stack.selection(unit, dose)), axis=-1)


def _fit_selection(design: Design, experiment: Sample, imputed: np.ndarray, lottery: Lottery) -> np.ndarray:
    """c₁ and c₂, by one step of Fisher scoring. At a size of 1, either takes off all that it can.

    That is their prior deviation, which matters only where the experiment's rows cannot tell.
    """
    stack, x, levels, dose = design.stack, experiment.covariates, experiment.levels, experiment.dose[:, None] * 1.0
    shapes = in_blocks(lambda r: _selection_shapes(stack, *stack.features(x[r], levels[r], dose[r]))[:, 0], len(x))
    # Where the covariates fix the experiment's dose, its dose residuals are only the index's errors.
    seen = np.array([1 - determined(design.imbalance.explained), 1])
    uncorrected = stack.link.mean(stack.at_own_doses(experiment).mean(axis=1))
    weights, slope = lottery.masses(experiment.masses, design.precisions(dose[:, 0])), stack.link.slope(uncorrected)
    noise = weights @ (imputed - uncorrected) ** 2 / slope.sum() + 1e-12
    shapes, errors = lottery(shapes.mean(axis=1) * seen, weights), lottery(imputed - uncorrected, weights)
    return seen**2 * solve((shapes.T * weights * slope) @ shapes + noise * np.eye(2), shapes.T @ (weights * errors))


def _fit_spread(history: Sample, curve: Learned, bridge: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(grid, 1): σ, from the held-out `bridge` (n_o,)."""
    rows, link, position = history.spaced(SUBSAMPLE), curve.stack.link, curve.stack.doses.position
    slope = link.slope(fitted := link.mean(curve.held_out[rows]))
    # The floor keeps rows whose mean is at the edge of its range from deciding.
    squares = ((bridge[rows] - fitted) / slope.clip(slope.mean() / 2)) ** 2
    return np.exp(np.polyval(variance_curve(position(history.dose[rows]), squares), position(grid)) / 2)[:, None]


def _inner_doses(low: float, high: float, dose: np.ndarray) -> np.ndarray:
    """(2,): the range less two edges. Each has at most `_EDGE` of its length, and of the experiment's `dose`."""
    first, last = np.quantile(dose, [_EDGE, 1 - _EDGE], method="nearest")
    return np.array([min(first, low + _EDGE * (high - low)), max(last, high - _EDGE * (high - low))])


def fit_design(
    samples: tuple[Sample, Sample],
    population: Sample,
    curve: Learned,
    bridge: tuple[np.ndarray, np.ndarray],
    lottery: Lottery,
) -> Design:
    """The design for the history's `curve`. `bridge` is m (n,) in each sample, on the link's modelled scale."""
    (history, experiment), stack, none = samples, curve.stack, np.empty(0)
    basis = fit_dose_columns(experiment.dose)
    tried, knots = basis.tried, stack.doses.knots
    dose = np.clip(experiment.dose.astype(float), tried[0], tried[-1])
    position = DoseBasis(tried, stats.percentileofscore(dose, tried, "mean") / 100).position(tried)
    # Arms are on the grid, so that the shape is exact where the experiment has its rows.
    even = np.linspace(min(tried[0], knots[0]), max(tried[-1], knots[-1]), 17)
    inner = _inner_doses(even[0], even[-1], dose)
    grid = np.unique(np.r_[knots, even, inner, np.quantile(dose, np.linspace(0, 1, 17), method="nearest")])
    imbalance = fit_imbalance(population, experiment, stack.unit_features)
    # Who takes up an offer is no matter of odds, and an effect that varies with it must show in the rows.
    odds = imbalance.propensity.coefficients.any() and not lottery.offers
    # An index that was shrunk to 0 would only cost time.
    used: tuple[Any, ...] = True, odds, imbalance.membership.coefficients.any()
    used += (stack.effects.any() or stack.level_slopes.any(),)
    result = Design(
        terms=(*itertools.compress(BALANCED, used), *FURTHER, *INITIAL, *[JOINT] * bool(stack.joint)),
        stack=stack,
        imbalance=imbalance,
        basis=basis,
        slope=(tried[:, None] - dose.mean()) / dose.std(),
        fine=radial_basis(position, 0, 1, 13),
        grid=grid,
        spread=_fit_spread(history, curve, bridge[0], grid),
        selection=none,
        anchors=np.quantile(dose, (np.arange(_ANCHORS) + 0.5) / _ANCHORS, method="nearest"),
        centres=none,
        shapes=none,
        inner=inner,
    )
    result = result._replace(selection=_fit_selection(result, experiment, bridge[1], lottery))
    some = population.take(population.spaced(_SHAPE_UNITS))
    curves = result.initial(some.covariates, some.levels, np.r_[result.anchors, grid][None])
    means = np.average(curves, axis=0, weights=some.masses)
    whole = result.whole_initial(some.covariates, some.levels, grid[None])
    edges = np.average(whole - curves[:, _ANCHORS:], axis=0, weights=some.masses).mean(axis=1, keepdims=True)
    result = result._replace(edges=edges * np.column_stack([grid < inner[0], grid > inner[1]]))
    if stack.joint:
        joint = result.joint(some.covariates, some.levels, grid[None], curves[:, _ANCHORS:])
        result = result._replace(joint_shapes=np.average(joint, axis=0, weights=some.masses))
    return result._replace(centres=(centres := means[:_ANCHORS].mean(axis=0)), shapes=means[_ANCHORS:] - centres)
