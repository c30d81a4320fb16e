"""Format versions 1 and 2: curves and intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from learn_jax.curves.bands import Average, Band, Curves, Units, row_blocks
from learn_jax.errors import InputError
from learn_jax.learners.links import IDENTITY, Link
from learn_jax.model_file.earlier_surface import TERMS
from learn_jax.schema import stored
from learn_jax.score.estimate import Estimate


@stored("curves of version 2", "encoder surface network corrected shown of_history ensemble")
@dataclass(frozen=True)
class EarlierCurves(Curves):
    """The `Curves` of an earlier `Surface`."""

    surface: Any
    ensemble: Any = None

    @property
    def link(self) -> Link:
        return IDENTITY

    def uncorrected(self) -> "EarlierCurves":
        """The curves that the observational sample gives alone."""
        return replace(self, surface=self.surface._replace(mean=self.surface.uncorrected))

    def _blocks(self, x: np.ndarray, doses: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For each block of units: covariates, encoded doses, the members that the surface takes, the estimate."""
        for rows in row_blocks(x, doses):
            units, own = x[rows], self.encoder.encode_dose(doses if len(doses) == 1 else doses[rows])
            members = self.ensemble.predict(units, own)
            estimate = self.surface.curves(units, own, members) if self.grounded else members.mean(-1, dtype=float)
            yield units, own, members if self.grounded else members[..., :0], self.encoder.decode_outcome(estimate)

    def predict(self, x: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m)."""
        return np.concatenate([np.empty((0, doses.shape[1])), *(block[-1] for block in self._blocks(x, doses))])

    def unit_band(self, x: np.ndarray, doses: np.ndarray, alpha: float, contrast: bool = False) -> Band:
        """Arrays (n, m). With `contrast`, (n, 1): the outcome at the second dose less that at the first."""
        parts = [np.empty((3, 0, 1 if contrast else doses.shape[1]))]
        for units, own, members, estimate in self._blocks(x, doses):
            own, moments, before = np.broadcast_to(own, estimate.shape), [], None
            for j in range(own.shape[1]):
                columns = self.surface.basis.columns(units, own[:, j], members[:, j], TERMS)
                if contrast and before is None:
                    before = columns
                    continue
                columns = columns if before is None else columns - before
                moments.append((columns @ self.surface.mean, self.surface.deviation(columns)))
            centre, deviation = np.transpose(moments, (1, 2, 0))
            estimate = np.diff(estimate) if contrast else estimate
            parts.append(np.stack(self._band(estimate, centre, ndtri(1 - alpha / 2) * deviation, contrast)))
        return Band(*np.concatenate(parts, axis=1))

    def average(self, units: Units, doses: np.ndarray, contrast: bool = False) -> Average:
        estimates, columns, count = [], np.zeros((doses.shape[1], len(self.surface.mean))), len(units.x)
        for x, own, members, estimate in self._blocks(units.x, doses):
            estimates.append(np.diff(estimate) if contrast else estimate)
            columns += self.surface.total_columns(x, own, members) / count
        estimate, columns = np.concatenate(estimates), np.diff(columns, axis=0) if contrast else columns
        sampled = units.sampling.mean(estimate / self.scale).shares if units.sampling else {}
        found = Estimate(columns @ self.surface.mean, {"all rows": (columns @ self.surface.root).T})
        return Average(estimate.mean(axis=0), found.allowing_for(sampled), contrast)

    def band(self, average: Average, alpha: float, simultaneous: bool = False) -> Band:
        if simultaneous:
            raise InputError(
                "A simultaneous band needs scores that this model's earlier file format lacks. Fit again."
            )
        return super().band(average, alpha)

    def _band(self, reported: np.ndarray, mean: np.ndarray, half: np.ndarray, contrast: bool) -> Band:
        """A level is put within the outcome's limits first."""
        within = (self.encoder.decode_outcome(mean) - self.encoder.outcome_mean) / self.scale
        return super()._band(reported, mean if contrast else within, half, contrast)
