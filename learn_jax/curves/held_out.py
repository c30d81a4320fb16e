"""The curves fitted again without each fold of both samples, so that the fold can judge what they say.

    f_k(x, a) = its level at x + its shape at a + τ_k(x, a)

τ_k is all that sets one unit's response apart from another's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from learn_jax.arrays import FLAT, hats, held_out, in_blocks
from learn_jax.curves.columns import JOINT, TREES
from learn_jax.curves.correction import Regression
from learn_jax.curves.parts import Parts
from learn_jax.curves.scorer import Scorer
from learn_jax.score import Estimate, Rows, at_share
from learn_jax.threads import side_by_side

#: From a fold's number, encoded units, and their curves (n, grid) by its fit, to values (n, j) that mark some.
FoldModifiers = Callable[[int, np.ndarray, np.ndarray], np.ndarray]


class FoldCurves(NamedTuple):
    """Of the units `x`. Curves are (K, n, grid), in the user's units."""

    x: np.ndarray
    bridged: np.ndarray  #: f_k
    uncorrected: np.ndarray  #: the history's own, if the steps may show only a share of the cause; or else f_k
    likely: np.ndarray  #: at the likely share. Each fold's choices follow these


class _Panel(NamedTuple):
    """Rows as the fit without their fold sees them."""

    rows: Rows
    curves: np.ndarray  # (n, grid) the likely ones
    differences: np.ndarray  # (n, grid) τ_k, on the modelled scale


@dataclass(frozen=True)
class HeldOut:
    """The K fits, and what they say of the rows that they never saw."""

    scorer: Scorer
    grid: np.ndarray  #: the doses that are asked about, in the user's units

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """(K, k): γ_k, from the initial fit and the bridge that never saw fold k.

        A learner of the experiment has learned the other folds by heart. So, as in the whole fit, its coefficient
        is set on each row's held-out value.
        """
        scorer, rows, imputed = self.scorer, self.scorer.samples.experiment, self.scorer.samples.imputed.members
        parts = scorer.curves.surface.columns(*rows.at_own_doses())
        unseen = {
            name: held_out(parts.members[name], rows.fold) for _, name in (JOINT, TREES) if name in parts.members
        }

        def fit(fold: int) -> np.ndarray:
            member, used = parts.member(fold), rows.fold != fold
            columns = member._replace(dose=member.dose | unseen).columns()[used]
            own = Regression(
                scorer.curves.link, rows.sampling.take(used), member.offset[used, 0], columns, imputed[used, fold]
            )
            return scorer.refit(own, used)

        return np.stack([*side_by_side(fit, range(imputed.shape[1]))])

    def _means(self, parts: Parts) -> np.ndarray:
        """(n, K, m): every f_k, on the modelled scale."""
        etas = [parts.member(fold).eta(own) for fold, own in enumerate(self._coefficients)]
        return self.scorer.curves.link.mean(np.stack(etas, axis=1))

    def curves(self, x: np.ndarray) -> FoldCurves:
        """Of encoded units."""
        curves = self.scorer.curves

        def block(rows: slice) -> np.ndarray:
            means = self._means(parts := curves.surface.columns(*curves.encoded(x, self.grid[None], rows)))
            if not (curves.shown.in_part and curves.of_history):
                return np.stack([means, means], 1)
            uncorrected = curves.of_history(curves.surface.columns, parts, means.swapaxes(1, 2))
            return np.stack([means, uncorrected.swapaxes(1, 2)], 1)

        bridged, uncorrected = curves.decode(in_blocks(block, len(x))).transpose(1, 2, 0, 3)
        return FoldCurves(x, bridged, uncorrected, at_share(curves.shown.likely, bridged, uncorrected))

    def on_grid(self, doses: np.ndarray | float) -> np.ndarray:
        """(..., grid): the weights that read `doses` off the grid."""
        return hats(np.asarray(doses), self.grid)

    @cached_property
    def dose_columns(self) -> np.ndarray:
        """(grid, ·): the functions of the dose that the experiment decides, but for the constant."""
        basis = self.scorer.basis
        return (basis(self.scorer.curves.encoder.encode_dose(self.grid)) * basis.unshrunk)[:, 1:]

    @cached_property
    def _history_curves(self) -> FoldCurves:
        return self.curves(self.scorer.samples.history.units)

    def _differences(self, curves: np.ndarray) -> np.ndarray:
        """τ_k (K, n, grid), on the modelled scale, for `curves` of that shape."""
        curves = (curves - self._history_curves.bridged.mean(axis=1, keepdims=True)) / self.scorer.curves.scale
        return curves - curves.mean(axis=2, keepdims=True)

    @cached_property
    def _panels(self) -> list[_Panel]:
        history, experiment, result = self.scorer.samples.history, self.scorer.samples.experiment, []
        for rows, curves in ((history, self._history_curves), (experiment, self.curves(experiment.units))):
            own = rows.fold, np.arange(len(rows.fold))
            result.append(_Panel(rows, curves.likely[own], self._differences(curves.bridged)[own]))
        return result

    @cached_property
    def _fitted(self) -> np.ndarray:
        """(n_e,): f_k, plus how the members' mean bridge differs from member k's. So m less this is m_k − f_k."""
        rows, members = self.scorer.samples.experiment, self.scorer.samples.imputed.members
        columns = self.scorer.curves.surface.columns
        fitted = in_blocks(lambda block: self._means(columns(*rows.at_own_doses(block)))[..., 0], len(rows.fold))
        return held_out(fitted - members, rows.fold)[:, 0] + members.mean(axis=1)

    def _columns(self, panel: _Panel, modifiers: FoldModifiers) -> tuple[np.ndarray, np.ndarray]:
        """What the weights balance, and the values along which the effect may differ.

        α_e balances the modifiers times b(a), and τ_k. The samples differ in how the dose goes with the steps, so
        the bridge's error there would pass for τ: α_o also balances those values times the index of the steps.
        """
        rows = panel.rows
        folds = [(int(fold), np.flatnonzero(rows.fold == fold)) for fold in np.unique(rows.fold)]
        values = np.concatenate([modifiers(fold, rows.units[own], panel.curves[own]) for fold, own in folds])
        values = values[np.argsort(np.concatenate([own for _, own in folds]))]
        on_grid = hats(rows.dose, self.scorer.curves.encoder.encode_dose(self.grid))
        at_own = (panel.differences * on_grid).sum(axis=1)
        slopes = np.column_stack([values, panel.differences @ np.linspace(-1, 1, len(self.grid))])
        columns = np.c_[self.scorer.balanced(rows, values), at_own, slopes, slopes * rows.index_of_steps[:, None]]
        return columns, slopes

    def _score(self, modifiers: FoldModifiers, totals: np.ndarray) -> Estimate:
        (history, _), (experiment, slopes) = (self._columns(panel, modifiers) for panel in self._panels)
        samples, last = self.scorer.samples, len(totals) - 1
        variances = self.scorer.variances(samples.imputed.values - self._fitted, len(totals))
        # τ_k is balanced exactly.
        flat = np.r_[variances.chosen[:last], FLAT / (np.var(experiment[:, last]) + 1e-12)]
        variances = variances._replace(chosen=flat, allowed=flat)
        return samples.score(self._fitted, (history, experiment), slopes, variances, totals).estimate

    def score(self, units: FoldCurves, asked: np.ndarray, modifiers: FoldModifiers) -> Estimate:
        """q averages, in the user's units, of which each fold's fit chose its own.

        `asked` (K, q, n, grid) weighs the `units` at each dose, by their `modifiers`.
        """
        whole, totals = self.scorer.curves, []
        parts = whole.surface.columns.balanced(*whole.encoded(units.x, self.grid[None]))
        for fold, differences in enumerate(self._differences(units.bridged)):
            own = parts.with_modifiers(modifiers(fold, units.x, units.likely[fold]))
            totals.append([np.r_[own.total(each).sum(axis=0), (each * differences).sum()] for each in asked[fold]])
        found = self._score(modifiers, whole.scale * np.mean(totals, axis=0).T)
        bridged, uncorrected = (np.einsum("kqnm,knm->q", asked, own) / len(own) for own in units[1:3])
        return whole.shown.spanning(found._replace(value=found.value + bridged), uncorrected)

    def calibration(self) -> Estimate:
        """The slope of held-out imputed outcomes on τ_k: 0 if all units respond alike, and 1 if τ_k is right."""
        rows, curves = self.scorer.samples.experiment, self._history_curves
        totals = np.eye(self.scorer.balanced(rows, rows.units[:, :0]).shape[1] + 1)[:, -1:]
        found = self._score(lambda _, units, __: units[:, :0], totals).noisier(self.inflation**0.5)
        tau = self._differences(curves.bridged)
        uncorrected = curves.uncorrected - curves.uncorrected.mean(axis=1, keepdims=True)
        slope = (tau * uncorrected).sum() / (self.scorer.curves.scale * (tau**2).sum() + 1e-300)
        return self.scorer.curves.shown.spanning(found._replace(value=found.value + 1), np.array([slope]))

    @property
    def inflation(self) -> float:
        """The factor on the variance of a gain, or of the `calibration`, which decide whether τ_k is claimed.

        Each fold judges what the others chose, so each pair of folds meets twice. That doubles the variance
        where τ is all noise. The jackknife tells how much of it is.
        """
        differences = self._differences(self._history_curves.bridged)
        noise = (len(differences) - 1) * differences.var(axis=0).mean()
        return 1 + min(1.0, float(noise / ((differences**2).mean() + 1e-300)))
