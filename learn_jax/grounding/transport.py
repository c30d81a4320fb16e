"""The weights α_o, which carry the history's residuals r = Y − m to the experiment's rows.

    α_o = s P α_e + Q Φ_o (Φ_oᵀ Q Φ_o + Λ⁻¹)⁻¹ (Φ_eᵀ − s Φ_oᵀ P) α_e

P is a transport plan whose columns sum to 1, and Q holds the sample weights. The second term balances the features
Φ, as far as the plan has not: it is matching with a correction of its bias (Abadie and Imbens 2011). The share s
shrinks the plan as far as it only adds noise. α_o is linear in α_e, so it corrects each imputed outcome:

    Σ_e α_e m + Σ_o α_o r = Σ_e α_e (m + Φ_e β + s Pᵀ(r − Φ_o β)),    β = the ridge regression of r on Φ_o
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from learn_jax.grounding.balance import MOST_LEVERAGE, ridge_inverse
from learn_jax.grounding.regression import blocks, cluster_sums
from learn_jax.grounding.score import Sum, units_of
from learn_jax.grounding.shrinkage import Evidence, Group, by_column, choose_variances
from learn_jax.hosts import added_up
from learn_jax.ot import euclidean, semi_relaxed
from learn_jax.shards import NO_SHARDS, Shards
from learn_jax.training.devices import in_float32, padded

# Plans are solved on blocks of this one shape, so that time and memory are linear in the rows.
_ROWS, _COLUMNS = 2048, 512
# The cost has three standardized coordinates. Polynomials in them level off where normal rows end.
_COORDINATES, _FURTHEST = 3, 4.0


class Side(NamedTuple):
    """One sample, as the weights see it."""

    points: np.ndarray  #: (n, 3) what the cost compares
    features: Callable[[Any], np.ndarray]  #: from rows to their (rows, p) Φ, which a large table never holds whole
    masses: np.ndarray
    cluster: np.ndarray | None


class Carried(NamedTuple):
    """The history's residuals, carried to the experiment, for q columns of weights α_e."""

    change: np.ndarray  #: (n_e, ·) of each imputed outcome, by r and then by each further vector of values
    sum: Sum  #: Σ α_o r
    residuals: np.ndarray  #: (n_o,) r − Φ_o β
    plan_weights: np.ndarray  #: (n_o,) the row sums of P, scaled to mean 1
    share: float  #: s


def entropy(rows: int) -> float:
    """ε = 2h², where h is the bandwidth, by Scott's rule, of a Gaussian kernel on one block of the `rows`."""
    return 2 * min(rows, _ROWS) ** (-2 / (_COORDINATES + 4))


@jax.jit
def _plan(rows: Array, columns: Array, row_masses: Array, column_masses: Array, epsilon: Array) -> Array:
    cost, accuracy = euclidean(rows, columns) ** 2, {"tolerance": 1e-3, "max_iterations": 100}
    out = semi_relaxed(cost, epsilon, epsilon, mask=row_masses, target=column_masses, return_plan=True, **accuracy)
    return out.plan / jax.numpy.maximum(out.plan.sum(axis=0), 1e-30)  # type: ignore[union-attr]


@in_float32
def transport_plan(
    points: tuple[np.ndarray, np.ndarray], masses: tuple[np.ndarray, np.ndarray], epsilon: float
) -> np.ndarray:
    """The semi-relaxed plan between one block of each sample, with λ_e = ε and columns that sum to 1."""
    sizes = _ROWS, _COLUMNS, _ROWS, _COLUMNS
    whole = [padded(each, (size, *each.shape[1:])) for each, size in zip((*points, *masses), sizes, strict=True)]
    return np.asarray(_plan(*whole, np.float32(epsilon)))[: len(points[0]), : len(points[1])]


def block_pairs(sizes: tuple[int, int], seed: int) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Random blocks of the two samples, and the pair's share of its columns. Every row takes part equally often."""
    counts = [-(-size // most) for size, most in zip(sizes, (_ROWS, _COLUMNS), strict=True)]
    sets, rng = min(counts), np.random.default_rng(seed)
    first, second = (np.array_split(rng.permutation(sizes[i]), -(-counts[i] // sets) * sets) for i in (0, 1))
    for start in range(sets):
        for rows, columns in itertools.product(first[start::sets], second[start::sets]):
            yield rows, columns, sets / len(first)


def _with_polynomials(side: Side) -> tuple[Side, list[int]]:
    """The side with the products of two and of three coordinates among its features, and the size of each group.

    Products with the dose, which is the first, cost an effect most of its precision, so they are groups apart.
    """
    products = (itertools.combinations_with_replacement(range(_COORDINATES), degree) for degree in (2, 3))
    groups = [list(own) for each in products for _, own in itertools.groupby(each, lambda factors: 0 in factors)]

    def features(rows: Any) -> np.ndarray:
        points = side.points[rows].clip(-_FURTHEST, _FURTHEST)
        return np.hstack([side.features(rows), *(points[:, each].prod(axis=2) for each in groups)])

    return side._replace(features=features), [len(each) for each in groups]


def _regress(history: Side, values: np.ndarray, fixed: np.ndarray, counts: list[int]) -> tuple[np.ndarray, ...]:
    """Φᵀ Q Φ, Λ, and β for `values` (n_o, ·). The last features, in groups of `counts`, are shrunk."""
    fixed = np.r_[fixed, np.zeros(sum(counts))]

    def products(own: Sequence[slice]) -> list[np.ndarray]:
        sums = [np.zeros((len(fixed), width)) for width in (len(fixed), len(fixed), values.shape[1])]
        for rows in own:
            weighted = (features := history.features(rows)) * history.masses[rows, None]
            scores = weighted * values[rows, :1]
            sums = [*map(np.add, sums, (weighted.T @ features, scores.T @ scores, weighted.T @ values[rows]))]
        return sums

    gram, robust, moments = added_up(products, [*blocks(len(values))])
    ends = len(fixed) - sum(counts) + np.cumsum(counts, dtype=int)
    # The learners have had their turn, so a bend that they missed is no more likely than any other.
    groups = [Group(np.arange(end - count, end), 1 / 8, 1.0) for end, count in zip(ends, counts, strict=True)]
    evidence = Evidence(gram, moments[:, 0], robust, float(np.mean(history.masses * values[:, 0] ** 2)) + 1e-12)
    chosen = choose_variances(evidence, groups, fixed, np.zeros(len(groups)))[0]
    variances = by_column(groups, chosen, fixed)
    return gram, variances, ridge_inverse(gram, variances) @ moments


def _sums(side: Side, residuals: np.ndarray, slopes: np.ndarray, units: int) -> tuple[np.ndarray, np.ndarray]:
    """Φᵀ Q Φ of a shard, and the shares (`units`, p) of Φᵀ Q (r − Φ β), for the `slopes` β of the first sample."""
    gram, shares = np.zeros((len(slopes), len(slopes))), np.zeros((units, len(slopes)))
    unit = units_of(side.cluster, len(residuals))[0] % units
    for rows in blocks(len(residuals)):
        weighted = (features := side.features(rows)) * side.masses[rows, None]
        present, place = np.unique(unit[rows], return_inverse=True)
        gram += weighted.T @ features
        shares[present] += cluster_sums(weighted * (residuals[rows] - features @ slopes)[:, None], place)
    return gram, shares


def _plan_share(change: np.ndarray, shares: np.ndarray) -> float:
    """s, from what the plan would `change` (J,) in the average curve, and the `shares` (units, J) of its error."""
    sizes, directions = np.linalg.eigh(shares.T @ shares)
    seen = sizes > 1e-6 * sizes[-1] + 1e-300
    z = (change @ directions)[seen] / np.sqrt(sizes[seen])
    identity, group = np.eye(len(z)), Group(np.arange(len(z)), odds=1 / 8, largest=100.0)
    evidence = Evidence(identity, z, identity, 1.0)
    variance = choose_variances(evidence, [group], 0 * z, np.zeros(1))[0][0] if len(z) else 0
    return float(variance / (1 + variance))


def _by_blocks(
    history: Side,
    experiment: Side,
    values: np.ndarray,
    alpha: np.ndarray,
    slopes: np.ndarray,
    inverse: np.ndarray,
    planned: bool,
    groups: Sequence[list[tuple[np.ndarray, np.ndarray, float]]],
) -> list[np.ndarray]:
    """Sums over `groups` of `block_pairs`, each of which has one block of the history. With e = `values` − Φ_o β:

    Pᵀe, e for r, the row sums of P, each unit's shares in Φ_oᵀ Q e and in α_eᵀ Pᵀ e, and Φ_oᵀ P α_e.
    """
    unit, epsilon = units_of(history.cluster, len(values))[0], entropy(len(values))
    moved, met = np.zeros((len(alpha), values.shape[1])), np.zeros((len(inverse), alpha.shape[1]))
    by_features, by_plan = (np.zeros((unit.max() + 1, width)) for width in met.shape)
    residuals, plan_weights = np.zeros((2, len(values)))
    for pairs in groups:
        own = history.features(rows := pairs[0][0])
        left, weights = values[rows] - own @ slopes, np.zeros((len(rows), alpha.shape[1]))
        for _, others, part in pairs if planned else ():
            masses = history.masses[rows], experiment.masses[others]
            plan = part * transport_plan((history.points[rows], experiment.points[others]), masses, epsilon)
            weights += plan @ np.float32(alpha[others])
            moved[others] += plan.T @ np.float32(left)
            plan_weights[rows] += plan @ np.float32(masses[1])
        leverage = history.masses[rows] * ((own @ inverse) * own).sum(axis=1)
        residuals[rows], errors = left[:, 0], left[:, :1] / (1 - leverage.clip(max=MOST_LEVERAGE))[:, None]
        present, place = np.unique(unit[rows], return_inverse=True)
        by_features[present] += cluster_sums(own * history.masses[rows, None] * errors, place)
        by_plan[present] += cluster_sums(weights * errors, place)
        met += own.T @ weights
    return [moved, residuals, plan_weights, by_features, by_plan, met]


def _at_experiment(experiment: Side, slopes: np.ndarray, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Φ_e β and Φ_eᵀ α_e."""
    foretold, wanted = np.empty((len(alpha), slopes.shape[1])), np.zeros((len(slopes), alpha.shape[1]))
    for rows in blocks(len(alpha)):
        foretold[rows] = (features := experiment.features(rows)) @ slopes
        wanted += features.T @ alpha[rows]
    return foretold, wanted


def carry(
    history: Side,
    experiment: Side,
    variances: np.ndarray,
    values: np.ndarray,
    alpha: np.ndarray,
    *,
    judged: np.ndarray | None,
    seed: int,
    rest: Shards[tuple[Side, np.ndarray]] = NO_SHARDS,
) -> Carried:
    """Carry `values` (n_o, ·), of which r is the first, for each column of `alpha` (n_e, q).

    `variances` (p,) is Λ. The plan's share is chosen on the columns `judged`; without any, there is no plan.
    The `rest` of a large history, with its r, takes part in the balancing. The plan is on the first sample's rows.
    """
    counts: list[int] = []
    if judged is not None:
        (history, counts), (experiment, _) = _with_polynomials(history), _with_polynomials(experiment)
        rest = rest.map(lambda own: (_with_polynomials(own[0])[0], own[1]))
    gram, variances, slopes = _regress(history, values, variances, counts)
    unit, clusters = units_of(history.cluster, len(values))
    units = unit.max() + 1

    def of_shards(_: Any) -> list[np.ndarray]:
        sums = [np.zeros_like(gram), np.zeros((units, len(gram)))]
        for found in rest.map(lambda own: _sums(*own, slopes[:, 0], units)).each("Scoring the history"):
            sums = [*map(np.add, sums, found)]
        return sums

    more, by_features = added_up(of_shards, ())
    inverse = ridge_inverse(gram + more, variances)
    slopes[:, 0] += inverse @ by_features.sum(axis=0)
    pairs = itertools.groupby(block_pairs((len(values), len(alpha)), seed), lambda pair: pair[0][0])
    task = partial(_by_blocks, history, experiment, values, alpha, slopes, inverse, judged is not None)
    moved, residuals, plan_weights, more, by_plan, met = added_up(task, [[*group] for _, group in pairs])
    by_features, (foretold, wanted) = by_features + more, _at_experiment(experiment, slopes, alpha)
    by_plan -= by_features @ inverse @ met
    share = 0.0 if judged is None else _plan_share(moved[:, 0] @ alpha[:, judged], by_plan[:, judged])
    change = foretold + share * moved
    total = Sum(change[:, 0] @ alpha, by_features @ (inverse @ wanted) + share * by_plan, clusters)
    plan_weights = history.masses if judged is None else plan_weights / plan_weights.mean()
    return Carried(change, total, residuals, plan_weights, share)
