"""The rows that a model keeps, and debiased least squares on them. Gains, groups and tests are all of this form:

    θ = Σ_e α_e v_e + Σ_o α_o r_o,    α_e = W H (HᵀW H)⁻¹ c,    α_o = W Φ_o (Φ_oᵀ W V Φ_o + I)⁻¹ Φ_eᵀ V α_e

v is a reading less what is known of it, r the bridge's residual, and Φ holds H and the bridge's main inputs.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.grounding.bridge import Bridge, BridgeInputs
from learn_jax.grounding.curves import Band
from learn_jax.grounding.features import LEADING, PILOT_ROWS
from learn_jax.grounding.regression import cluster_sums, solve
from learn_jax.grounding.scores import Scored, left_out
from learn_jax.sample import Sample


class Rows(NamedTuple):
    """Rows of one sample. Outcomes are on the link's modelled scale."""

    units: np.ndarray  #: (n, p + q) encoded covariates and codes
    dose: np.ndarray  #: encoded
    features: np.ndarray  #: (n, ·) the bridge's index, its leading covariates, and the short-term outcomes
    values: np.ndarray  #: observational: r; experimental: (n, K), by a bridge that never saw observational fold k
    variance: np.ndarray  #: V
    masses: np.ndarray
    turn: np.ndarray  #: `Sample.turns`
    cluster: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Rows":
        """Only the given rows."""
        return Rows(*(part if part is None else part[rows] for part in self))  # type: ignore[arg-type]


class Evidence(NamedTuple):
    """What it takes to fit the curve again without a fold, and to judge it on that fold."""

    observational: Rows
    experimental: Rows
    meat: np.ndarray  #: (k, k) the covariance of the observational scores, at the size of these experimental rows
    exposure: np.ndarray | None = None  #: as in `Scored`


def keep_evidence(
    samples: tuple[Sample, Sample],
    inputs: BridgeInputs,
    bridge: Bridge,
    scored: Scored,
    kept: np.ndarray,
    folds: int,
    seed: int,
) -> Evidence:
    """The `kept` observational rows, and the experiment's, or a random part of a large one."""
    link, size = bridge.target.link, samples[1].size
    shares = np.zeros((bridge.target.members, folds))
    np.add.at(shares, (bridge.target.fold, samples[0].folds(folds, seed)), 1)
    some = np.sort(np.random.default_rng(seed).permutation(size)[:PILOT_ROWS])
    values = bridge.target.values - bridge.held_out, bridge.experimental @ (shares / shares.sum(axis=0))

    def rows_of(side: int, rows: np.ndarray, mean: np.ndarray) -> Rows:
        own, seen = samples[side].take(rows), inputs[:2][side].take(rows)
        features = np.hstack([seen.covariates[:, :1], inputs.screened(seen)[:, :LEADING], inputs.short_term(seen)])
        units, turn = np.hstack([own.covariates, own.levels.astype(np.float32)]), samples[side].turns(seed)[rows]
        return Rows(
            units, own.dose, features, values[side][rows], link.slope(mean[rows]), own.masses, turn, own.cluster
        )

    return Evidence(
        rows_of(0, kept, bridge.held_out),
        rows_of(1, some, bridge.experimental.mean(axis=1)),
        scored.meat * (len(some) / size) ** 2,
        scored.exposure,
    )


class Contrasts(NamedTuple):
    """Estimates (m,), with their variances and the degrees of freedom of Student's t."""

    estimate: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray
    determined: bool = True  #: whether the rows decide each contrast, and no single row or cluster does

    def band(self, alpha: float) -> Band:
        """With intervals of level 1 − `alpha`."""
        half = stats.t.ppf(1 - alpha / 2, self.freedom) * np.sqrt(self.variance)
        return Band(self.estimate, self.estimate - half, self.estimate + half)


def regress(seen: Rows, read: Rows, columns: tuple[np.ndarray, np.ndarray], contrasts: np.ndarray) -> Contrasts:
    """θ for each column c of `contrasts` (k, m). `columns` is H in each sample, and `read.values` is v, (n,)."""
    size = np.sqrt((columns[1] ** 2).mean(axis=0)) + 1e-12
    theirs, ours, contrasts = columns[0] / size, columns[1] / size, contrasts / size[:, None]
    scaled = ours * read.masses[:, None]
    inverse = np.linalg.pinv(information := scaled.T @ ours, 1e-9, hermitian=True)
    errors = read.masses * (read.values - ours @ (inverse @ (scaled.T @ read.values)))
    errors, leverage = left_out(ours, scaled, inverse, errors, read.cluster)
    directions = ours @ inverse @ contrasts
    weights = directions * read.masses[:, None]

    first, second = np.hstack([theirs, seen.features]), np.hstack([ours, read.features])
    gram = (first.T * seen.masses * seen.variance) @ first + seen.variance.mean() * np.eye(first.shape[1])
    carried = first @ solve(gram, (second.T * read.variance) @ weights) * (seen.masses * seen.values)[:, None]

    sides = (carried, seen.cluster), (directions * errors[:, None], read.cluster)
    count = max(0 if cluster is None else cluster.max() + 1 for _, cluster in sides)
    sums = [cluster_sums(scores, cluster, count) for scores, cluster in sides]
    parts = [(each**2).sum(axis=0) for each in sums]
    # A cluster with rows in both samples is one independent unit.
    shared = seen.cluster is not None and read.cluster is not None
    variance = ((sums[0] + sums[1]) ** 2).sum(axis=0) if shared else parts[0] + parts[1]
    units = [len(s) - ours.shape[1] if c is None else len(np.unique(c)) - 1 for s, c in sides]
    spread = sum(part**2 / max(each, 1) for part, each in zip(parts, units, strict=True))
    freedom = ((parts[0] + parts[1]) ** 2 + 1e-300) / (spread + 1e-300)
    determined = leverage < 1 - 1e-6 and np.allclose(information @ inverse @ contrasts, contrasts, atol=1e-5)
    return Contrasts(read.values @ weights + carried.sum(axis=0), variance, freedom, bool(determined))
