"""Stage 4. Weights that carry the bridge's residuals r = Y − m from the observational rows to the experiment's.

    m̃_e = m_e + V_e Φ_e β + Σ_o P_oe (r_o − V_o Φ_o β),    β = G⁻¹ Φ_oᵀ Q r,    G = Φ_oᵀ Q V_o Φ_o + ridge

P is a transport plan whose columns sum to 1, Φ a few features that are balanced exactly, and Q the rows' masses.
This is linear in r: for any weights α_e on the experiment, Σ α_e m̃_e = Σ α_e m_e + Σ α_o r_o, with

    α_o = P α_e + Q Φ_o G⁻¹ (Φ_eᵀ V_e − Φ_oᵀ V_o P) α_e
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse, stats

from learn_jax.grounding.bridge import Bridge, BridgeInputs
from learn_jax.grounding.design import Designed
from learn_jax.grounding.features import interpolate
from learn_jax.grounding.regression import blocks, cluster_sums, in_blocks, solve, variance_curve
from learn_jax.ot import euclidean, semi_relaxed
from learn_jax.sample import Sample
from learn_jax.settings import LEARNERS
from learn_jax.threads import in_threads
from learn_jax.training.devices import in_float32, padded

# Plans are solved on blocks of this one shape, so that time and memory are linear in the rows.
_ROWS, _COLUMNS = 2048, 512
#: From a plan that is nearly linear in the cost's variables to one that matches near neighbours.
EPSILONS = (3.2, 1.6, 0.8, 0.4, 0.2, 0.1, 0.05)
# A plan may raise the variance by this factor without a reason; more takes a bias that shows at this level.
_ALMOST_FREE, _LEVEL = 1.03, 0.01
# The covariates count for less: the samples differ in dose and short-term outcomes, so the bridge errs along those.
_COST_SCALES = (1.0, 1.0, 0.5)
# Past this many cells, P α_e is not kept: its plans are solved again.
_KEPT_CELLS = 2**26

#: Blocks of observational rows, each with its part of an (n_o, k) matrix.
Blocks = Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]


class Weighted(NamedTuple):
    """The corrected readings, and the weights behind them."""

    readings: np.ndarray  #: (n_e,) m̃
    weights: Blocks  #: α_o, where α_e is each weighted column of H in turn
    plan_weights: np.ndarray  #: (n_o,) the row sums of P, scaled to mean 1
    epsilon: float | None  #: the entropy of the plan


@jax.jit
def _plan(rows: Array, columns: Array, row_masses: Array, column_masses: Array, epsilon: Array) -> Array:
    cost = euclidean(rows, columns) ** 2
    out = semi_relaxed(
        cost,
        epsilon,
        epsilon,
        mask=row_masses,
        target=column_masses,
        tolerance=1e-3,
        max_iterations=100,
        return_plan=True,
    )
    return out.plan / jax.numpy.maximum(out.plan.sum(axis=0), 1e-30)  # type: ignore[union-attr]


@in_float32
def transport_plan(
    points: tuple[np.ndarray, np.ndarray], masses: tuple[np.ndarray, np.ndarray], epsilon: float
) -> np.ndarray:
    """The semi-relaxed plan between one block of each sample, with λ_e = ε and columns that sum to 1."""
    sizes = _ROWS, _COLUMNS, _ROWS, _COLUMNS
    whole = [padded(each, (size, *each.shape[1:])) for each, size in zip((*points, *masses), sizes, strict=True)]
    return np.asarray(_plan(*whole, np.float32(epsilon)))[: len(points[0]), : len(points[1])]


def _block_pairs(sizes: tuple[int, int], seed: int) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Random blocks of the two samples, and the pair's share of its columns. Every row takes part equally often."""
    counts = [-(-size // most) for size, most in zip(sizes, (_ROWS, _COLUMNS), strict=True)]
    lanes, rng = min(counts), np.random.default_rng(seed)
    first, second = (
        np.array_split(rng.permutation(size), -(-count // lanes) * lanes)
        for size, count in zip(sizes, counts, strict=True)
    )
    for lane in range(lanes):
        for rows, columns in itertools.product(first[lane::lanes], second[lane::lanes]):
            yield rows, columns, lanes / len(first)


def _points(inputs: BridgeInputs) -> tuple[np.ndarray, np.ndarray]:
    """What the cost compares, in units of its spread: the dose, the short-term index, and the covariates' index."""
    prognosis = inputs.prognosis.astype(np.float32)
    first, second = ([s.dose, s.covariates[:, 0], inputs.screened(s) @ prognosis] for s in inputs[:2])
    centre = np.array([each.mean(dtype=float) for each in first], np.float32)
    spread = (np.array([each.std(dtype=float) + 1e-9 for each in first]) / _COST_SCALES).astype(np.float32)
    return (np.column_stack(first) - centre) / spread, (np.column_stack(second) - centre) / spread


@dataclass(frozen=True)
class _Features:
    """Φ, formed only for the rows that are asked for."""

    parts: list[np.ndarray]  # (n, ·)
    by_level: list[tuple[np.ndarray, np.ndarray]]  # a table, and each row's code in it

    def __getitem__(self, rows: Any) -> np.ndarray:
        return np.hstack([*(p[rows] for p in self.parts), *(table[codes[rows]] for table, codes in self.by_level)])


def _linked_means(inputs: BridgeInputs, bridge: Bridge) -> list[np.ndarray]:
    """The learned part of m in each sample, with its mean in place of the linear learner's share.

    That learner has no link. Its errors do not shrink with m, and it may reach 0, where g(m) means nothing.
    """
    straight = bridge.shares[LEARNERS.index("linear")] * (bridge.target.link.name != "identity")
    means = bridge.held_out - inputs.known[0], bridge.experimental.mean(axis=1) - inputs.known[1]
    return [straight * means[0].mean() + (1 - straight) * each for each in means]


def _precision(bridge: Bridge, variance: np.ndarray) -> np.ndarray | float:
    """V / σ², where σ² is the variance of r. Amounts and counts scatter by more than the log link says."""
    if bridge.target.link.name != "log":
        return 1.0
    position = stats.rankdata(bridge.held_out) / len(variance)
    curve = variance_curve(position, (bridge.target.values - bridge.held_out) ** 2)
    precision = variance * np.exp(-np.polyval(curve, position))
    return precision / np.average(precision, weights=variance)


def _balanced_features(
    inputs: BridgeInputs, bridge: Bridge, designed: Designed, means: list[np.ndarray]
) -> tuple[list[_Features], np.ndarray]:
    """Φ in each sample: the dose's free columns, then the dose, the learned bridge, and all of its inputs.

    With their means in each of many levels, balance holds within the levels too (Mundlak's device).
    The second result is the ridge. It lets the covariates explain as much of a residual as they leave, and spares
    the dose and the short-term outcomes: confounding would come back through any imbalance in those.
    """
    doses, link, seen = designed.design.doses, bridge.target.link, inputs.observational
    centre, spread = seen.dose.mean(), seen.dose.std()

    def features(sample: Sample, mean: np.ndarray) -> _Features:
        def first(rows: slice) -> np.ndarray:
            dose, own = (
                (sample.dose[rows] - centre) / spread,
                interpolate(sample.dose[rows], doses.tried, doses.free),
            )
            return np.column_stack([own, dose, dose**2 / 2, link(mean[rows])]).astype(np.float32)

        return _Features([in_blocks(first, sample.size), sample.covariates[:, 1:]], [])

    tables = list(map(features, inputs[:2], means))
    width, free = tables[0][:1].shape[1], doses.free.shape[1]
    ridge = np.r_[np.full(free, 1e-6), np.ones(width - free)]
    ridge[free + 3 :][: inputs.covariate_count] = inputs.covariate_count
    for own, other in zip(seen.levels.T, inputs.experimental.levels.T, strict=True):
        count = max(own.max(), other.max()) + 2
        members = sparse.csr_array((seen.masses, (own % count, np.arange(seen.size))), shape=(count, seen.size))
        totals = members.sum(axis=1)[:, None]
        sums = np.column_stack([members @ column for part in tables[0].parts for column in part.T])
        within = np.where(totals > 0, sums / np.maximum(totals, 1e-300) - sums.sum(axis=0) / totals.sum(), 0)
        for table, codes in zip(tables, (own, other), strict=True):
            table.by_level.append((within.astype(np.float32), codes))
    return tables, np.r_[ridge, np.full(width * seen.levels.shape[1], width)]


class _Rows(NamedTuple):
    """One sample, as the weights see it."""

    points: np.ndarray  # (n, 3) what the cost compares
    features: np.ndarray | _Features  # (n, ·) Φ
    variance: np.ndarray  # V
    masses: np.ndarray
    residuals: np.ndarray  # observational: r; experimental: the readings less the pilot
    cluster: np.ndarray | None

    def take(self, rows: slice) -> "_Rows":
        return _Rows(*(part if part is None else part[rows] for part in self))  # type: ignore[arg-type]


def _carry(
    seen: _Rows, read: _Rows, ridge: np.ndarray, alpha: np.ndarray, epsilon: float | None, seed: int
) -> tuple[np.ndarray, Blocks, np.ndarray]:
    """m̃ − m, α_o for each column of `alpha` (n_e, k), and P's row sums. Without an `epsilon`, P is 0."""
    count, gram, moment = len(seen.masses), np.diag(ridge * seen.variance.mean()), np.zeros(len(ridge))
    for rows in blocks(count):
        features = seen.features[rows]
        gram += (features.T * (seen.masses[rows] * seen.variance[rows])) @ features
        moment += features.T @ (seen.masses[rows] * seen.residuals[rows])
    slopes = solve(gram, moment)
    change = read.variance * (read.features[:] @ slopes)
    imbalance = (read.features[:].T * read.variance) @ alpha

    sums, kept = np.zeros(count), []

    def moved(first: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """P α_e. The `first` time, each plan also adds to `change` and `sums`."""
        for _, group in itertools.groupby(_block_pairs((count, len(alpha)), seed), lambda pair: pair[0][0]):
            pairs = list(group)
            own = pairs[0][0]
            if first:
                left = (seen.residuals[own] - seen.variance[own] * (seen.features[own] @ slopes)).astype(np.float32)
            total = np.zeros((len(own), alpha.shape[1]), np.float32)
            for _, other, share in pairs if epsilon else ():
                points, masses = (seen.points[own], read.points[other]), (seen.masses[own], read.masses[other])
                plan = share * transport_plan(points, masses, epsilon or 0.0)
                total += plan @ alpha[other].astype(np.float32)
                if first:
                    change[other] += left @ plan
                    sums[own] += plan @ masses[1].astype(np.float32)
            yield own, total

    for own, total in moved(True):
        imbalance -= (seen.features[own].T * seen.variance[own]) @ total
        kept += [(own, total)] * (count * alpha.shape[1] <= _KEPT_CELLS)
    pull = solve(gram, imbalance)

    def weights() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for own, total in kept or moved(False):
            yield own, total + seen.masses[own, None] * (seen.features[own] @ pull)

    return change, weights, sums


def joined(weights: Blocks) -> np.ndarray:
    """The whole matrix."""
    places, parts = zip(*weights(), strict=True)
    return np.concatenate(parts)[np.argsort(np.concatenate(places))]


def _choose_epsilon(seen: _Rows, read: _Rows, ridge: np.ndarray, alpha: np.ndarray, seed: int) -> float:
    """The sharpest plan that costs almost no precision, or a sharper one if that shows a bias (Lepski's rule).

    `alpha` holds the weights of the average curve's coefficients.
    """
    first, second = (
        slice(0, None, -(-len(r.masses) // (8 * most))) for r, most in ((seen, _ROWS), (read, _COLUMNS))
    )
    seen, read, alpha = seen.take(first), read.take(second), alpha[second]
    weights = in_threads(lambda epsilon: joined(_carry(seen, read, ridge, alpha, epsilon, seed)[1]), EPSILONS)
    scores = [cluster_sums(each * seen.residuals[:, None], seen.cluster) for each in weights]
    own = (cluster_sums(alpha * read.residuals[:, None], read.cluster) ** 2).sum()
    variances = np.array([own + (each**2).sum() for each in scores])

    def differ(one: np.ndarray, other: np.ndarray) -> bool:
        total, covariance = (change := one - other).sum(axis=0), change.T @ change
        return bool(
            total @ np.linalg.pinv(covariance, 1e-8, hermitian=True) @ total > stats.chi2.isf(_LEVEL, len(total))
        )

    index = int(np.argmax(np.r_[variances[1:] > _ALMOST_FREE * variances.min(), True]))
    while any(differ(scores[index], sharper) for sharper in scores[index + 1 :]):
        index += 1
    return EPSILONS[index]


def weigh(inputs: BridgeInputs, bridge: Bridge, designed: Designed, kind: str, seed: int) -> Weighted:
    """`kind` is "transport"; "linear", for P = 0; or "none", which takes the readings as they are."""
    link, readings, free = bridge.target.link, bridge.experimental.mean(axis=1), designed.places["one", "free"]
    pilot = designed.columns[:, [*free, -1]] * link.slope(readings)[:, None]
    errors = readings - link.mean(designed.offset)
    residuals = bridge.target.values - bridge.held_out, errors - pilot @ np.linalg.lstsq(pilot, errors)[0]
    means = _linked_means(inputs, bridge)
    tables, ridge = _balanced_features(inputs, bridge, designed, means)
    variances = [link.slope(each) for each in means]
    masses = inputs.observational.masses * _precision(bridge, variances[0]), inputs.experimental.masses
    clusters = inputs.observational.cluster, inputs.experimental.cluster
    seen, read = map(_Rows, _points(inputs), tables, variances, masses, residuals, clusters)
    alpha = designed.weights[:, None] * designed.columns
    epsilon = _choose_epsilon(seen, read, ridge, alpha[:, free], seed) if kind == "transport" else None
    change, weights, sums = _carry(seen, read, ridge, alpha, epsilon, seed)
    sums = sums / sums.mean() if epsilon else inputs.observational.masses
    return Weighted(readings if kind == "none" else readings + change, weights, sums, epsilon)
