"""Stage 3. The design H of the regression of the readings, and its offset.

A pilot is the observational curve η_o, less what the experiment shows to be selection. It has three parts:

    η_o(x, a) + c₁ · surprise + c₂ · selection terms = level(x) + shape(a) + interaction(x, a)

The level is the offset. The others are only columns of H, so the experiment decides how much of them holds.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.grounding.bridge import Bridge
from learn_jax.grounding.features import PILOT_ROWS, DoseBasis, Features, Term, bumps, design, interpolate
from learn_jax.grounding.indices import MOST_EXPLAINED, Balance, fit_balance
from learn_jax.grounding.learners import Learned, Stack
from learn_jax.grounding.regression import in_blocks, solve, variance_curve
from learn_jax.sample import Sample

#: Never shrunk: the dose's own curve, and what balances the experiment's rows.
FREE: list[Term] = [("one", "free"), ("propensity", "one"), ("shift", "one"), ("shift", "slope")]
#: These enter as far as the readings show them. So does the interaction, which is the last column.
SHRUNK: list[Term] = [
    ("one", "shape"),
    ("one", "fine"),
    ("expected", "spread"),
    *[(unit, dose) for unit in ("level", "leading", "square") for dose in ("one", "slope")],
]
TERMS = [*FREE, *SHRUNK]

_MOST_ARMS, _SMALLEST_ARM = 6, 5
_ANCHORS, _SHAPE_UNITS, _TRIED = 4, 512, 65


class Doses(NamedTuple):
    """Functions of the dose, as tables that are interpolated linearly."""

    tried: np.ndarray  #: doses of the experiment: all, or enough to show its gaps
    free: np.ndarray  #: (tried, ·) orthonormal over the experiment
    slope: np.ndarray  #: (tried, 1) the standardized dose
    fine: np.ndarray  #: (tried, ·)
    grid: np.ndarray  #: over both samples' doses
    spread: np.ndarray  #: (grid, 1) σ: how far readings scatter around the observational curve, in η
    covered: np.ndarray  #: (2,) the experiment's range, and that of all but the outer 0.5% of observational doses


class Parts(NamedTuple):
    """The design of n units at m doses each."""

    offset: np.ndarray  #: (n, m)
    unit: Features  #: (n, ·)
    dose: Features  #: (n or 1, m, ·)
    levels: np.ndarray  #: (n, K) each member's level, less its mean over the population
    interactions: np.ndarray  #: (n, m, K)

    def columns(self) -> np.ndarray:
        """(n, m, k): H."""
        count, width = self.offset.shape
        unit = {name: np.repeat(self.unit[name], width, axis=0) for name in {u for u, _ in TERMS}}
        dose = {
            name: np.broadcast_to(value, (count, *value.shape[1:])).reshape(count * width, value.shape[2])
            for name, value in self.dose.items()
        }
        flat = np.column_stack([design(TERMS, unit, dose), self.interactions.mean(axis=2).ravel()])
        return flat.reshape(count, width, flat.shape[1])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, m, r): H times `coefficients` (k, r), without forming H."""
        places, (count, width) = self.places(), self.offset.shape
        # Most columns depend on the dose alone. The others are a few functions of the dose, scaled for each unit.
        common = sum(self.dose[d] @ coefficients[places[u, d]] for u, d in TERMS if u == "one")
        scales = {"interaction": np.broadcast_to(coefficients[-1], (count, coefficients.shape[1]))}
        for u, d in TERMS:
            if u != "one":
                scales[d] = scales.get(d, 0) + self.unit[u] @ coefficients[places[u, d]]
        shapes = self.dose | {"interaction": self.interactions.mean(axis=2, keepdims=True)}
        stacked = np.concatenate([np.broadcast_to(shapes[d], (count, width, 1)) for d in scales], axis=2)
        total = stacked @ np.stack(list(scales.values()), axis=1)
        total += common
        return total

    def member(self, fold: int) -> "Parts":
        """With the pilot that never saw this fold of the observational sample."""
        level, own = self.levels[:, fold, None], self.interactions[..., fold, None]
        return Parts(self.offset + level - self.unit["level"], self.unit | {"level": level}, self.dose, level, own)

    def places(self) -> dict[Term, np.ndarray]:
        """Each term's columns."""
        edges = np.cumsum([0, *(self.unit[u].shape[1] * self.dose[d].shape[2] for u, d in TERMS)])
        return {term: np.arange(*edges[index : index + 2]) for index, term in enumerate(TERMS)}


def _selection_shapes(stack: Stack, unit: Features, dose: Features) -> np.ndarray:
    """(n, m, K, 2): the surprise, and the splines' selection terms."""
    return np.stack(np.broadcast_arrays(dose["surprise"], stack.selection(unit, dose)), axis=-1)


def pilot(stack: Stack, selection: np.ndarray, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> np.ndarray:
    """(n, m, K)."""
    features = stack.features(x, levels, doses)
    return stack(x, levels, doses, features) + _selection_shapes(stack, *features) @ selection


class Design(NamedTuple):
    """All that is needed to form H for any units. Arguments are as for `Stack`."""

    stack: Stack
    doses: Doses
    balance: Balance
    selection: np.ndarray  #: c₁ and c₂
    anchors: np.ndarray  #: the level is the pilot's mean at these doses
    centres: np.ndarray  #: (K,) the mean level
    shapes: np.ndarray  #: (grid, K)

    def __call__(
        self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, turn: np.ndarray | None = None
    ) -> Parts:
        """With their `Sample.turns`, the experiment's rows get held-out values of whatever learned from them."""
        unit, own = self.stack.unit_features(x), self.doses
        unit |= {"expected": self.stack.choice.expected(unit, levels)} | self.balance(unit, levels, turn)  # type: ignore[union-attr]
        curves, anchored = (
            pilot(self.stack, self.selection, x, levels, each) for each in (doses, self.anchors[None])
        )
        level, shapes = anchored.mean(axis=1), interpolate(doses, own.grid, self.shapes)
        level, interactions = level - self.centres, curves - level[:, None] - shapes
        if turn is not None and self.stack.network and self.stack.network.method.sees_experiment:
            rows, fold = np.arange(len(x)), turn % level.shape[1]
            level, interactions = level[rows, fold, None], interactions[rows, :, fold, None]
        unit["level"] = level.mean(axis=1, keepdims=True)
        at_tried = interpolate(own.tried, own.grid, self.shapes).mean(axis=1, keepdims=True)
        tables = {"free": own.free, "slope": own.slope, "fine": own.fine, "shape": at_tried}
        dose = {name: interpolate(doses, own.tried, table) for name, table in tables.items()}
        dose |= {"one": np.ones((*doses.shape, 1)), "spread": interpolate(doses, own.grid, own.spread)}
        # Between and beyond the experiment's doses, the pilot alone gives the curve's shape.
        untried = shapes.mean(axis=2) - dose["shape"][..., 0]
        return Parts(self.centres.mean() + unit["level"] + untried, unit, dose, level, interactions)


class Designed(NamedTuple):
    """A design, and its values on the experiment."""

    design: Design
    places: dict[Term, np.ndarray]
    offset: np.ndarray  #: (n_e,)
    columns: np.ndarray  #: (n_e, k)
    weights: np.ndarray  #: (n_e,) sample weights over the readings' variance at the dose, of mean 1
    uncorrected: np.ndarray  #: (n_e,) the observational curve


def dose_columns(dose: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """(tried, ·): a column for each of a few arms; or a quadratic, and a column for a mass at the lowest."""
    values, counts = np.unique(dose, return_counts=True)
    if len(values) <= _MOST_ARMS and counts.min() >= _SMALLEST_ARM:
        table = np.eye(len(tried))
    else:
        mass = counts[0] >= max(3 * counts[1:].max(), _SMALLEST_ARM, 0.05 * len(dose))
        at = np.maximum(tried, values[int(mass)]) - dose.mean()
        table = np.column_stack([at**0, at, at**2, mass & (tried == values[0])])
    table /= np.abs(table).max(axis=0) + 1e-300
    _, sizes, directions = np.linalg.svd(interpolate(dose, tried, table) / np.sqrt(len(dose)), full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    return table @ directions[kept].T / sizes[kept]


def _fit_doses(experimental: Sample, basis: DoseBasis, variance: np.ndarray) -> Doses:
    dose = experimental.dose.astype(float)
    tried = np.unique(dose)
    if len(tried) > 2 * _TRIED:
        even = np.searchsorted(tried, np.linspace(tried[0], tried[-1], _TRIED)).clip(1, len(tried) - 1)
        dense = np.quantile(dose, np.linspace(0, 1, _TRIED), method="nearest")
        tried = np.unique(np.r_[tried[even], tried[even - 1], tried[:2], dense])
    ranks = stats.percentileofscore(dose, tried, "mean") / 100
    fine = bumps(DoseBasis(tried, ranks).position(tried), 0, 1, 13)
    ends = min(tried[0], basis.knots[0]), max(tried[-1], basis.knots[-1])
    grid = np.unique(np.r_[basis.knots, np.linspace(*ends, 17), tried if len(tried) <= _TRIED // 2 else []])
    spread = np.exp(np.polyval(variance, basis.position(grid)) / 2)
    free, slope = dose_columns(dose, tried), (tried - dose.mean()) / dose.std()
    low, high = np.interp([0.005, 0.995], basis.ranks, basis.knots)
    covered = np.array([min(low, tried[0]), max(high, tried[-1])])
    return Doses(tried, free, slope[:, None], fine, grid, spread[:, None], covered)


def fit_design(samples: tuple[Sample, Sample], curve: Learned, bridge: Bridge, seed: int) -> Designed:
    """The design for the observational `curve`."""
    (observational, experimental), stack, link = samples, curve.stack, curve.stack.link
    rows = observational.spaced(PILOT_ROWS)
    some, fitted = observational.take(rows), link.mean(curve.held_out[rows])
    squares = ((bridge.held_out[rows] - fitted) / link.slope(fitted).clip(link.slope(fitted).mean() / 2)) ** 2
    doses = _fit_doses(experimental, stack.doses, variance_curve(stack.doses.position(some.dose), squares))
    balance = fit_balance(some, experimental, stack.unit_features, seed)

    x, levels, dose = experimental.covariates, experimental.levels, experimental.dose[:, None].astype(float)
    turn, spread = experimental.turns(seed), interpolate(dose[:, 0], doses.grid, doses.spread)
    weights = experimental.masses / spread[:, 0] ** 2
    weights /= weights.mean()
    uncorrected = link.mean(stack.at_own_doses(experimental).mean(axis=1))
    shapes = in_blocks(lambda r: _selection_shapes(stack, *stack.features(x[r], levels[r], dose[r]))[:, 0], len(x))
    errors = bridge.experimental.mean(axis=1) - uncorrected
    # Where the covariates fix the experiment's dose, its surprises are the index's own errors, and c₁ stays at 0.
    shapes[..., 0] *= balance.explained <= MOST_EXPLAINED
    selection = _selection(shapes.mean(axis=1), errors, weights, link.slope(uncorrected))

    anchors = np.quantile(dose, (np.arange(_ANCHORS) + 0.5) / _ANCHORS, method="nearest")
    some = observational.take(observational.spaced(_SHAPE_UNITS))
    centres, means = (
        np.average(pilot(stack, selection, some.covariates, some.levels, each[None]), axis=0, weights=some.masses)
        for each in (anchors, doses.grid)
    )
    result = Design(stack, doses, balance, selection, anchors, centres.mean(axis=0), means - centres.mean(axis=0))

    def table(rows: slice) -> np.ndarray:
        parts = result(x[rows], levels[rows], dose[rows], turn[rows])
        return np.column_stack([parts.offset, parts.columns()[:, 0]])

    values, places = in_blocks(table, len(x)), result(x[:1], levels[:1], dose[:1]).places()
    return Designed(result, places, values[:, 0], values[:, 1:], weights, uncorrected)


def _selection(shapes: np.ndarray, errors: np.ndarray, weights: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """c₁ and c₂, by one step of Fisher scoring. At a size of 1, either takes off all that it can.

    That is their prior deviation, which matters only where the experiment's rows cannot tell.
    """
    noise = weights @ errors**2 / slope.sum() + 1e-12
    return solve((shapes.T * weights * slope) @ shapes + noise * np.eye(2), shapes.T @ (weights * errors))
