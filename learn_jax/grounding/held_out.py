"""The curve fitted again without each fold of both samples, so that the fold can judge what it says.

    f_k(x, a) = its level at x + its shape at a + τ_k(x, a)

τ_k is all that sets one unit's response apart from another's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.correction import Regression, fit_correction, own_covariance
from learn_jax.grounding.design import LEARNED, UNSEEN, Parts
from learn_jax.grounding.features import hats
from learn_jax.grounding.record import Rows, Scorer, balanced_score, times_basis
from learn_jax.grounding.regression import FREE_VARIANCE, in_blocks
from learn_jax.grounding.score import Estimate

#: From a fold's number, encoded units, and their curves (n, grid) by its fit, to values (n, j) that mark some.
FoldModifiers = Callable[[int, np.ndarray, np.ndarray], np.ndarray]


class _Panel(NamedTuple):
    """Rows as the fit without their fold sees them."""

    rows: Rows  # In the experiment, the values are m − f_k.
    curves: np.ndarray  # (n, grid) f_k, in the user's units
    differences: np.ndarray  # (n, grid) τ_k, on the modelled scale
    balanced: np.ndarray  # (n, ·) the balanced columns of h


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
        record, design = self.scorer.record, self.scorer.curves.surface.design
        rows, folds, parts = record.experiment, record.members.shape[1], self.scorer.parts(record.experiment)
        learned = parts.members.keys() & {name for _, name in LEARNED}
        unseen = {name: parts.members[name][np.arange(len(rows.fold)), :, rows.fold, None] for name in learned}

        def fit(fold: int) -> np.ndarray:
            member, used = parts.member(fold), rows.fold != fold
            member = member._replace(dose=member.dose | unseen)
            cluster = None if rows.cluster is None else rows.cluster[used]
            offset, columns = member.offset[used, 0], member.columns()[used]
            values = (
                offset,
                columns,
                self.scorer.masses[used],
                record.members[used, fold],
                cluster,
                rows.lottery.take(used),
            )
            own = Regression(design.stack.link, design.basis, parts.places(), *values)
            of_history = record.history_covariance * (1 - 1 / folds)
            return fit_correction(own, lambda errors: own_covariance(own, errors) + of_history).coefficients

        return np.stack([fit(fold) for fold in range(folds)])

    def _means(self, parts: Parts) -> np.ndarray:
        """(n, K, m): every f_k, on the modelled scale."""
        members = [(parts.member(fold), own[:, None]) for fold, own in enumerate(self._coefficients)]
        return self.scorer.curves.link.mean(np.stack([p.offset + p.times(own)[..., 0] for p, own in members], 1))

    def _encoded(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of the design, for the units `x` on the grid."""
        encoder = self.scorer.curves.encoder
        return *encoder.split(x), encoder.encode_dose(self.grid)[None]

    def curves(self, x: np.ndarray) -> np.ndarray:
        """(K, n, grid): every f_k, in the user's units."""
        design = self.scorer.curves.surface.design
        means = in_blocks(lambda rows: self._means(design(*self._encoded(x[rows]))), len(x))
        return self.scorer.curves.decode(means).swapaxes(0, 1)

    def on_grid(self, doses: np.ndarray | float) -> np.ndarray:
        """(..., grid): the weights that read `doses` off the grid."""
        return hats(np.asarray(doses), self.grid)

    @cached_property
    def dose_columns(self) -> np.ndarray:
        """(grid, ·): the functions of the dose that the experiment decides, but for the constant."""
        basis = self.scorer.curves.surface.design.basis
        return (basis(self.scorer.curves.encoder.encode_dose(self.grid)) * basis.freedom)[:, 1:]

    @cached_property
    def _history_curves(self) -> np.ndarray:
        return self.curves(self.scorer.record.history.units)

    def _differences(self, curves: np.ndarray) -> np.ndarray:
        """τ_k (K, n, grid), on the modelled scale, for `curves` of that shape."""
        curves = (curves - self._history_curves.mean(axis=1, keepdims=True)) / self.scorer.curves.scale
        return curves - curves.mean(axis=2, keepdims=True)

    @cached_property
    def _panels(self) -> list[_Panel]:
        scorer, record = self.scorer, self.scorer.record
        rows, result = record.experiment, []
        own = np.arange(len(rows.fold)), rows.fold
        fitted = in_blocks(lambda block: self._means(scorer.parts(rows, block))[..., 0], len(rows.fold))[own]
        # Each row's own member of the bridge, with the correction that the weights gave the members' mean.
        imputed = rows.values + record.members[own] - record.members.mean(axis=1)
        samples = record.history, rows._replace(values=imputed - fitted)
        all_curves = self._history_curves, self.curves(rows.units)
        for rows, curves, balanced in zip(samples, all_curves, scorer.balanced, strict=True):
            held_out = rows.fold, np.arange(len(rows.fold))
            result.append(_Panel(rows, curves[held_out], self._differences(curves)[held_out], balanced))
        return result

    def _columns(self, panel: _Panel, modifiers: FoldModifiers) -> tuple[Rows, np.ndarray]:
        """The rows, and what is balanced: the design's columns, the modifiers times the dose, and τ_k."""
        rows, curves = panel.rows, self.scorer.curves
        folds = [(int(fold), np.flatnonzero(rows.fold == fold)) for fold in np.unique(rows.fold)]
        values = np.concatenate([modifiers(fold, rows.units[own], panel.curves[own]) for fold, own in folds])
        values = values[np.argsort(np.concatenate([own for _, own in folds]))]
        at_own = (panel.differences * hats(rows.dose, curves.encoder.encode_dose(self.grid))).sum(axis=1)
        columns = np.c_[panel.balanced, times_basis(values, curves.surface.design.basis(rows.dose)), at_own]
        # The samples differ in how the dose goes with the bridge's index, so its error there would pass for τ.
        slopes = np.column_stack([values, panel.differences @ np.linspace(-1, 1, len(self.grid))])
        features = np.hstack([rows.features, slopes, slopes * rows.features[:, :1]])
        return rows._replace(features=features, lottery=rows.lottery.varying(slopes)), columns

    def _score(self, modifiers: FoldModifiers, totals: np.ndarray) -> Estimate:
        (history, seen), (experiment, read) = (self._columns(panel, modifiers) for panel in self._panels)
        curves = self.scorer.curves
        basis, noise = curves.surface.design.basis, float(np.var(experiment.values)) + 1e-12
        variances = np.resize(basis.freedom, len(totals)) * (UNSEEN * curves.link.factor) ** 2
        variances[: len(basis.freedom)] = experiment.lottery.dose_variances(basis, len(read), noise) * noise
        variances[-1] = FREE_VARIANCE * noise / (np.var(read[:, -1]) + 1e-12)
        return balanced_score(history, experiment, (seen, read), variances, totals)

    def score(self, x: np.ndarray, curves: np.ndarray, asked: np.ndarray, modifiers: FoldModifiers) -> Estimate:
        """q averages, in the user's units, of which each fold's fit chose its own.

        `asked` (K, q, n, grid) weighs the units `x` at each dose, by their `modifiers`, and `curves` are theirs.
        """
        parts, totals = self.scorer.curves.surface.design.balanced_parts(*self._encoded(x)), []
        for fold, differences in enumerate(self._differences(curves)):
            own = parts.with_modifiers(modifiers(fold, x, curves[fold]))
            totals.append([np.r_[own.total(each).sum(axis=0), (each * differences).sum()] for each in asked[fold]])
        found = self._score(modifiers, self.scorer.curves.scale * np.mean(totals, axis=0).T)
        return found._replace(value=found.value + np.einsum("kqnm,knm->q", asked, curves) / len(curves))

    def calibration(self) -> Estimate:
        """The slope of held-out imputed outcomes on τ_k: 0 if all units respond alike, and 1 if τ_k is right."""
        totals = np.eye(self._panels[1].balanced.shape[1] + 1)[:, -1:]
        found = self._score(lambda _, units, __: np.empty((len(units), 0)), totals)
        return found._replace(value=found.value + 1, covariance=found.covariance * self.inflation)

    @property
    def inflation(self) -> float:
        """The factor on the variance of an answer that rests on τ_k.

        Each fold judges what the others chose, so each pair of folds meets twice. That doubles the variance
        where τ is all noise. The jackknife tells how much of it is.
        """
        differences = self._differences(self._history_curves)
        noise = (len(differences) - 1) * differences.var(axis=0).mean()
        return 1 + min(1.0, float(noise / ((differences**2).mean() + 1e-300)))
