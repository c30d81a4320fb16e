"""An experiment whose dose was randomized within strata: rows are compared only within their own.

Plain fixed effects would weigh a stratum by the variance of its doses, so each one's contrasts are divided by it.
With two arms, the effect is then the strata's differences in means, weighted by their sizes.
"""

from dataclasses import dataclass, replace

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import cluster_sums
from learn_jax.data.encoding import Prepared
from learn_jax.data.study import Study
from learn_jax.designs.protocol import Design, Findings, register
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import Randomization, Sampling
from learn_jax.settings import Settings
from learn_jax.treatment import dose_columns


@stored("strata", "code evenness units")
@dataclass(frozen=True)
class WithinStrata(Randomization):
    """Arrays are (n,)."""

    code: np.ndarray
    evenness: np.ndarray  #: the variance of the draw within all strata, over that within the row's own
    units: np.ndarray  #: the rows, or clusters, in the row's stratum

    def __call__(self, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
        return self.centred(columns, masses) * np.sqrt(self.evenness)[:, None] + np.average(columns, 0, masses)

    def centred(self, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
        sums, sizes = cluster_sums(columns, self.code, times=masses), np.bincount(self.code, masses)
        return columns - sums[self.code] / sizes[self.code, None]

    def net(self, residuals: np.ndarray, masses: np.ndarray) -> np.ndarray:
        return self.restored(self.centred(residuals[:, None], masses)[:, 0])

    def restored(self, centred: np.ndarray) -> np.ndarray:
        return centred * np.sqrt(self.units / np.maximum(self.units - 1, 1))

    def take(self, rows: np.ndarray | slice) -> "WithinStrata":
        return WithinStrata(self.code[rows], self.evenness[rows], self.units[rows])


@register
class Strata(Design):
    def applies(self, study: Study) -> bool:
        return bool(study.strata)

    def randomization(self, experiment: Sample, projection: np.ndarray, inner: Randomization) -> Randomization:
        code, masses, cluster = experiment.stratum, experiment.masses, experiment.cluster
        if code is None:
            return inner
        units = np.bincount(code if cluster is None else np.unique(np.c_[code, cluster], axis=0)[:, 0])[code]
        even = WithinStrata(code, np.ones(len(code)), units)
        drawn = dose_columns(experiment.dose) if experiment.offer is None else experiment.offer
        squares = (even.centred(drawn.astype(float), masses) ** 2).sum(axis=1)
        pooled = np.average(squares, weights=masses)
        own = np.bincount(code, masses * squares) / np.bincount(code, masses)
        # A stratum's variance is shrunk toward that of all, as if it had a few more rows.
        share = units / (units + tuning.FEW_ROWS)
        return replace(even, evenness=pooled / (share * own[code] + (1 - share) * pooled))

    def findings(self, prepared: Prepared, settings: Settings, sampling: Sampling) -> Findings:
        code = prepared.experimental.stratum
        count = 1 if code is None else int(code.max()) + 1
        return {"strata": {"columns": prepared.encoder.roles.study.strata, "count": count}}, []
