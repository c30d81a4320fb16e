"""The curve fitted again without each fold of both samples, so that the fold can judge what it says.

    μ_k(x, a) = its level at x + its shape at a + τ_k(x, a)

τ_k is all that sets one unit's response apart from another's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.curves import GroundedCurves
from learn_jax.grounding.design import FREE, Designed, Parts
from learn_jax.grounding.evidence import Evidence, Rows
from learn_jax.grounding.features import interpolate
from learn_jax.grounding.regression import blocks, cluster_sums, in_blocks
from learn_jax.grounding.scores import Estimate, shrink

# Where a fold's fit leaves all units alike, this much of its pilot still ranks them. Any small number will do.
_TIE_BREAK = 1e-4


class Panel(NamedTuple):
    """Rows as the fit without their fold sees them, at each dose of the grid and then at their own."""

    rows: Rows
    fold: np.ndarray
    curves: np.ndarray  #: (n, grid + 1) μ_k, on the modelled scale
    differences: np.ndarray  #: (n, grid + 1) τ_k
    columns: np.ndarray  #: (n, ·) the free columns of H, the dose's first; and the level

    def take(self, rows: np.ndarray) -> "Panel":
        """Only the given rows."""
        return Panel(self.rows.take(rows), *(part[rows] for part in self[1:]))


class HeldOut(NamedTuple):
    """The K fits, and what they say of the rows that they never saw."""

    model: GroundedCurves
    coefficients: np.ndarray  #: (K, k) γ_k
    grid: np.ndarray  #: doses, in the user's units
    observational: Panel
    experimental: Panel

    @property
    def scale(self) -> float:
        """From a difference on the modelled scale to one in the outcome's units."""
        return self.model.encoder.outcome_scale / self.model.surface.design.stack.link.factor

    def curves(self, x: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(K, n, m): every μ_k, for `doses` (m,) in the user's units."""
        encoded = self.model.encoder.encode_dose(doses)[None]

        def block(rows: slice) -> np.ndarray:
            parts = self.model.surface.design(*self.model.encoder.split(x[rows]), encoded)
            return _means(self.model, self.coefficients, parts).swapaxes(0, 1)

        return in_blocks(block, len(x)).swapaxes(0, 1)

    def basis(self, doses: np.ndarray) -> np.ndarray:
        """(..., ·): the dose's free columns, at `doses` in the user's units."""
        own = self.model.surface.design.doses
        return interpolate(self.model.encoder.encode_dose(doses), own.tried, own.free)

    def residuals(self) -> Panel:
        """The experiment, whose values are its readings less μ_k."""
        panel = self.experimental
        readings = panel.rows.values[np.arange(len(panel.fold)), panel.fold]
        return panel._replace(rows=panel.rows._replace(values=readings - panel.curves[:, -1]))


def _means(model: GroundedCurves, coefficients: np.ndarray, parts: Parts) -> np.ndarray:
    surface, means = model.surface, []
    for fold, own in enumerate(coefficients):
        member = parts.member(fold)
        eta = surface._replace(estimate=Estimate(own, *surface.estimate[1:])).eta(member)
        means.append(surface.design.stack.link.mean(eta + _TIE_BREAK * member.interactions[..., 0]))
    return np.stack(means)


def _parts(model: GroundedCurves, rows: Rows, doses: np.ndarray, experiment: bool) -> Parts:
    design, (x, levels) = model.surface.design, model.encoder.split(rows.units)
    parts = design(x, levels, doses)
    return parts._replace(unit=parts.unit | design.balance(parts.unit, levels, rows.turn)) if experiment else parts


def _coefficients(model: GroundedCurves, evidence: Evidence) -> np.ndarray:
    """Stage 5, once for each fold, with the pilot and the bridge that never saw it."""
    rows, design = evidence.experimental, model.surface.design
    folds, parts = rows.values.shape[1], _parts(model, rows, rows.dose[:, None].astype(float), True)
    weights = rows.masses / parts.dose["spread"][:, 0, 0] ** 2

    def fit(fold: int) -> np.ndarray:
        member, used = parts.member(fold), rows.turn % folds != fold
        columns, cluster = member.columns()[used, 0], rows.take(used).cluster
        own = Designed(
            design, parts.places(), member.offset[used, 0], columns, weights[used] / weights.mean(), used
        )

        def meat(errors: np.ndarray) -> np.ndarray:
            scores = cluster_sums(columns * errors[:, None], cluster)
            return scores.T @ scores + evidence.meat * (1 - 1 / folds)

        return shrink(own, design.stack.link, rows.values[used, fold], cluster, meat).coefficients

    return np.stack([fit(fold) for fold in range(folds)])


def _panel(
    model: GroundedCurves, coefficients: np.ndarray, rows: Rows, grid: np.ndarray, experiment: bool
) -> Panel:
    fold, curves, columns = rows.turn % len(coefficients), [], []
    for block in blocks(len(fold)):
        some = rows.take(np.arange(len(fold))[block])
        shared, own = (_parts(model, some, doses, experiment) for doses in (grid[None], some.dose[:, None] * 1.0))
        both = np.concatenate([_means(model, coefficients, parts) for parts in (shared, own)], axis=2)
        curves.append(both[fold[block], np.arange(both.shape[1])])
        free = np.concatenate([own.places()[term] for term in FREE])
        columns.append(
            np.column_stack([own.columns()[:, 0, free], own.levels[np.arange(both.shape[1]), fold[block]]])
        )
    return Panel(rows, fold, np.concatenate(curves), np.empty(0), np.concatenate(columns))


def hold_out(model: GroundedCurves, evidence: Evidence, grid: np.ndarray) -> HeldOut:
    """Fit without each fold. `grid` holds the doses that policies choose from, in the user's units."""
    coefficients, encoded = _coefficients(model, evidence), model.encoder.encode_dose(grid)
    panels = [
        _panel(model, coefficients, rows, encoded, experiment)
        for rows, experiment in ((evidence.observational, False), (evidence.experimental, True))
    ]
    for index, panel in enumerate(panels):
        # Read off the grid, a unit's own dose gets exactly 0 where all units respond alike.
        on_grid = by_fold(panel.fold, lambda _, own: centred(panel.curves[own, :-1]))  # noqa: B023
        at_own = (on_grid * interpolate(panel.rows.dose, encoded, np.eye(len(grid)))).sum(axis=1)
        panels[index] = panel._replace(differences=np.column_stack([on_grid, at_own]))
    return HeldOut(model, coefficients, grid, *panels)


def by_fold(fold: np.ndarray, function: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
    """`function` of each fold's number and of its rows, with the results in the order of the rows."""
    results = [function(int(each), np.flatnonzero(fold == each)) for each in np.unique(fold)]
    return np.concatenate(results)[np.argsort(np.argsort(fold, kind="stable"))]


def centred(curves: np.ndarray) -> np.ndarray:
    """τ: `curves` (..., n, m) without each unit's level, and without their mean."""
    curves = curves - curves.mean(axis=-1, keepdims=True)
    return curves - curves.mean(axis=-2, keepdims=True)


def inflation(curves: np.ndarray) -> float:
    """The factor on a held-out variance, given all μ_k (K, n, m).

    Each fold judges what the others chose, so each pair of folds meets twice. That doubles the variance where τ is
    all noise. The jackknife tells how much of it is.
    """
    differences = centred(curves)
    noise = (len(curves) - 1) * differences.var(axis=0).mean()
    return 1 + min(1.0, noise / ((differences**2).mean() + 1e-300))
