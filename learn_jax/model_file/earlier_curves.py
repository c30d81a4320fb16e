"""Format versions 1 and 2: curves and intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from learn_jax.data.encoder import Encoder
from learn_jax.grounding import Band, Population
from learn_jax.model_file.earlier_surface import TERMS, Surface
from learn_jax.training.ensemble import Ensemble

# Pairs of a unit and a dose that are worked on at a time.
_BLOCK_PAIRS = 2**16


@dataclass(frozen=True)
class EarlierCurves:
    """The `Curves` of an earlier `Surface`."""

    encoder: Encoder
    ensemble: Ensemble
    surface: Surface
    grounded: bool

    def uncorrected(self) -> "EarlierCurves":
        """The curves that the observational sample gives alone."""
        return replace(self, surface=self.surface._replace(mean=self.surface.uncorrected))

    def _blocks(self, x: np.ndarray, doses: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For each block of units: covariates, encoded doses, the members that the surface takes, the estimate."""
        size = 1024 * max(1, min(8, _BLOCK_PAIRS // 1024 // doses.shape[1]))
        for start in range(0, len(x), size):
            units = x[start : start + size]
            own = self.encoder.encode_dose(doses if len(doses) == 1 else doses[start : start + size])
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
            parts.append(np.stack(self._band(estimate, centre, deviation, alpha, contrast)))
        return Band(*np.concatenate(parts, axis=1))

    def average_band(
        self,
        x: np.ndarray,
        doses: np.ndarray,
        alpha: float,
        contrast: bool = False,
        sampled: Population | None = None,
    ) -> Band:
        """Arrays (m,), or (1,) with `contrast`. With `sampled`, for the population that the units came from."""
        estimates, columns = [], np.zeros((doses.shape[1], len(self.surface.mean)))
        for units, own, members, estimate in self._blocks(x, doses):
            estimates.append(np.diff(estimate) if contrast else estimate)
            columns += self.surface.total_columns(units, own, members) / len(x)
        estimate, columns = np.concatenate(estimates), np.diff(columns, axis=0) if contrast else columns
        variance = self.surface.deviation(columns) ** 2
        if sampled is not None:
            variance += estimate.var(axis=0) / len(x) / self.encoder.outcome_scale**2
        return self._band(estimate.mean(axis=0), columns @ self.surface.mean, np.sqrt(variance), alpha, contrast)

    def _band(
        self, estimate: np.ndarray, centre: np.ndarray, deviation: np.ndarray, alpha: float, contrast: bool
    ) -> Band:
        """`centre` and `deviation` are the surface's, on the standardized scale."""
        scale = self.encoder.outcome_scale
        centre = centre * scale + (0.0 if contrast else self.encoder.outcome_mean)
        low, high = (-1.0 if contrast else 0.0, 1.0) if self.encoder.binary else (-np.inf, np.inf)
        centre, half = np.clip(centre, low, high), ndtri(1 - alpha / 2) * deviation * scale
        lower, upper = np.minimum(centre - half, estimate), np.maximum(centre + half, estimate)
        return Band(estimate, np.maximum(lower, low), np.minimum(upper, high))
