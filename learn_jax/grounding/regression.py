"""Cross-fitted ridge regression under a link, with penalties that the marginal likelihood chooses."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from learn_jax.grounding.features import RADIAL_COUNT, SUBSAMPLE
from learn_jax.grounding.links import Link
from learn_jax.grounding.terms import Both, Features, Term, design
from learn_jax.hosts import added_up, shared, team

BLOCK_ROWS = 4096  # Bounds the memory, and changes no result.
#: The prior variance of a coefficient that is not shrunk. Outcomes and features have a variance near 1.
FREE_VARIANCE = 100.0
# Rounds of MacKay's updates, and steps of Fisher scoring. Each about halves the distance that is left.
_ROUNDS, _SCORING_STEPS = 8, 7


class Target(NamedTuple):
    """What a learner learns."""

    link: Link
    values: np.ndarray  #: (n,) on the link's modelled scale
    weights: np.ndarray  #: (n,) sample weights
    fold: np.ndarray  #: (n,) from 0

    @property
    def members(self) -> int:
        """K, the number of folds."""
        return int(self.fold.max()) + 1

    def held_out(self, members: np.ndarray) -> np.ndarray:
        """Of each row's K predictions (n, K), the one by the member that never saw it."""
        return members[np.arange(len(members)), self.fold]


def blocks(count: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    """Slices that cover `count` rows."""
    return (slice(start, start + size) for start in range(0, count, size))


def in_blocks(function: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
    """The results of `function` on each block of rows, joined. Several hosts share out the blocks."""
    if team().size > 1 and count > BLOCK_ROWS:
        return np.concatenate(shared(function, [*blocks(count)]))
    first = function(slice(0, BLOCK_ROWS))
    result = np.empty((count, *first.shape[1:]), first.dtype)
    for rows in blocks(count):
        result[rows] = function(rows) if rows.start else first
    return result


def weighted_product(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᵀ diag(`weights`) right, without a copy of either."""
    return np.asarray(sum((left[rows].T * weights[rows]) @ right[rows] for rows in blocks(len(weights))))


def cluster_sums(
    scores: np.ndarray, cluster: np.ndarray | None, count: int = 0, times: np.ndarray | None = None
) -> np.ndarray:
    """(clusters, k): `scores` (n, k), each `times` (n,), summed within clusters. Those are `count` at least."""
    if cluster is None:
        return scores if times is None else scores * times[:, None]
    shape, rows = (max(count, cluster.max() + 1), len(cluster)), np.arange(len(cluster))
    factors = np.ones(len(cluster), scores.dtype) if times is None else times
    return sparse.csr_array((factors, (cluster, rows)), shape) @ scores


def inverse_root(precision: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = precision⁻¹."""
    # Rounding in a large Gram matrix must not break the factorization.
    return linalg.lapack.dtrtri(np.linalg.cholesky(precision + np.diag(1e-10 * np.diag(precision))).T)[0]


def solve(precision: np.ndarray, right: np.ndarray) -> np.ndarray:
    """precision⁻¹ right, for a positive definite matrix."""
    return linalg.cho_solve(linalg.cho_factor(precision + np.diag(1e-10 * np.diag(precision))), right)


def variance_curve(position: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The polynomial, of degree 2 in `position` (n,), that is the logarithm of the mean of `squares`."""
    basis = np.vander(position, 3)
    # The floor keeps rows with almost no noise from taking all the weight.
    squares = squares + 0.02 * squares.mean() + 1e-12
    coefficients = np.r_[0, 0, np.log(squares.mean())]
    information = basis.T @ basis + np.diag([1.0, 1.0, 0.0])
    for _ in range(20):
        step = np.linalg.solve(information, basis.T @ (squares * np.exp(-basis @ coefficients) - 1))
        coefficients += step / max(1.0, np.abs(basis @ step).max())
    return coefficients


class _Prior(NamedTuple):
    """Coefficients of a term share a variance, around which those of each covariate have their own."""

    term: np.ndarray  # 0 is the term that is not shrunk
    group: np.ndarray
    variance: np.ndarray


def _first_prior(terms: Sequence[Term], unit: Features, dose: Features) -> _Prior:
    """Each term starts with a tenth of the outcome's variance, which the updates soon forget."""
    owners = [np.arange(unit[u].shape[1]) // (RADIAL_COUNT if u == "radial" else 1) for u, _ in terms]
    owners = [np.repeat(owner, dose[d].shape[1]) for owner, (_, d) in zip(owners, terms, strict=True)]
    term = np.repeat(np.arange(len(terms)), [len(owner) for owner in owners])
    group = np.unique(term * len(term) + np.concatenate(owners), return_inverse=True)[1]
    return _Prior(term, group, np.where(term == 0, FREE_VARIANCE, 0.1 / np.bincount(term)[term]))


def _reweighed(
    products: np.ndarray, rows: int, prior: _Prior, noise: float, rounds: int, known: bool
) -> tuple[np.ndarray, _Prior, float]:
    """Coefficients, prior and, unless it is `known`, the noise variance after MacKay's (1992) updates.

    The target is last in `products`.
    """
    square, moment, total = products[:-1, :-1], products[:-1, -1], products[-1, -1]
    term, group, variance = prior
    for _ in range(rounds):
        root = inverse_root(square / noise + np.diag(1 / variance))
        mean = root @ (root.T @ moment) / noise
        used = np.clip(1 - (root**2).sum(axis=1) / variance, 1e-9, 1)
        residual = total - 2 * mean @ moment + mean @ square @ mean
        noise = noise if known else max(residual / max(rows - used.sum(), 1.0), 1e-6 * total / rows, 1e-9)
        # A term's variance is set as if it had one more coefficient, at zero; a group's, one more like its term's.
        common = (np.bincount(term, mean**2) / (np.bincount(term, used) + 1))[term]
        own = (np.bincount(group, mean**2)[group] + common) / (np.bincount(group, used)[group] + 1)
        variance = np.where(term == 0, FREE_VARIANCE, np.clip(own, 1e-3 * noise / rows, FREE_VARIANCE))
    return mean, prior._replace(variance=variance), noise


def fit_members(
    terms: Sequence[Term], features: Callable[[slice], Both], target: Target, position: np.ndarray | None = None
) -> np.ndarray:
    """(columns, K): coefficients on `terms`, of which the first is the constant, without each fold in turn.

    Fisher scoring runs on some of the rows; each member then takes one more step on all of its own. With the
    doses' `position`, rows count in inverse proportion to the noise at their dose.
    """
    link, count = target.link, len(target.values)
    some = slice(0, None, -(-count // SUBSAMPLE))
    unit, dose = features(some)
    sampled, first = design(terms, unit, dose), _first_prior(terms, unit, dose)
    coefficients, weights = np.zeros(sampled.shape[1]), target.weights
    coefficients[0] = link(np.average(target.values, weights=weights))

    def working(columns: np.ndarray, rows: slice) -> np.ndarray:
        """The weighted design of one step of Fisher scoring, with its target as the last column."""
        eta = columns @ coefficients
        slope = link.slope(mean := link.mean(eta))
        table = np.column_stack([columns, eta + (target.values[rows] - mean) / slope])
        return table * np.sqrt(weights[rows] * slope)[:, None]

    prior, noise = first, 1.0 if link.name != "identity" else 0.25 * float(np.var(target.values)) + 1e-9
    known, rounds = link.name == "logit", 1 + (link.name == "identity")
    for _ in range(_SCORING_STEPS if link.name != "identity" else int(position is not None)):
        table = working(sampled, some)
        after, prior, noise = _reweighed(table.T @ table, len(table), prior, noise, rounds, known)
        change = sampled @ (after - coefficients)
        coefficients += link.step(np.quantile(np.abs(change), 0.99)) * (after - coefficients)
        if known:
            # A ratio of sums. Pearson's sum of ratios vanishes as chances near 0 and 1, and nothing is then shrunk.
            mean = link.mean(sampled @ coefficients)
            noise = max(weights[some] @ (target.values[some] - mean) ** 2 / link.slope(mean).sum(), 1e-9)
    if position is not None:
        mean = link.mean(sampled @ coefficients)
        curve = variance_curve(position[some], (target.values[some] - mean) ** 2 / link.slope(mean))
        precision = np.exp(-np.polyval(curve, position))
        weights = weights * precision / precision.mean()

    def products(own: Sequence[slice]) -> list[np.ndarray]:
        sums = [*np.zeros((target.members, len(coefficients) + 1, len(coefficients) + 1))]
        for rows in own:
            table = working(sampled[rows] if count == len(sampled) else design(terms, *features(rows)), rows)
            for fold, total in enumerate(sums):
                part = table[target.fold[rows] == fold]
                total += part.T @ part
        return sums

    by_fold = np.array(added_up(products, [*blocks(count)]))
    # Each member chooses its own penalties: those of all rows would tell it of its fold.
    members = list(zip(by_fold.sum(axis=0) - by_fold, count - np.bincount(target.fold), strict=True))
    return np.column_stack(shared(lambda own: _reweighed(*own, first, noise, _ROUNDS, known)[0], members))


class LevelEffects(NamedTuple):
    """For each of q covariates, and each level. The last place is for the code −1."""

    members: np.ndarray  #: (q, most levels + 1, K)
    missed: np.ndarray  #: (q, most levels + 1) the variance of what shrinking leaves out of the true effect


def level_effects(
    levels: np.ndarray, eta: np.ndarray, target: Target, regressor: np.ndarray | float = 1.0
) -> LevelEffects:
    """Random effects of many-level covariates (n, q), on top of held-out `eta` (n,).

    They are intercepts, or slopes on a `regressor` (n,). Each is its level's own estimate, shrunk by the share of
    that estimate's variance which lies between levels.
    """
    effects = np.zeros((levels.shape[1], levels.max(initial=-1) + 2, target.members))
    missed = np.zeros(effects.shape[:2])
    for codes, table, left in zip(levels.T, effects, missed, strict=True):
        mean, weights = target.link.mean(eta), target.weights * (codes >= 0) * regressor
        row_score, row_information = weights * (target.values - mean), weights * regressor * target.link.slope(mean)
        places = codes % len(table) * target.members + target.fold
        score, information = (
            np.bincount(places, each, table.size).reshape(table.shape) for each in (row_score, row_information)
        )
        # Two rows of one level have the variance between levels as their covariance.
        squares, noise = row_information @ row_information, row_score @ row_score
        pairs = (information.sum(axis=1) ** 2).sum() - squares
        between = ((score.sum(axis=1) ** 2).sum() - noise) / max(pairs, 1e-12)
        if between > 0:
            within = max(noise - between * squares, 0.01 * noise) / information.sum()
            left[:] = between / (1 + information.sum(axis=1) * between / within) ** 2
            score, information = (each.sum(axis=1, keepdims=True) - each for each in (score, information))
            table[:] = score / (information + within / between)
            eta = eta + table[codes, target.fold] * regressor
    return LevelEffects(effects, missed)


def level_lines(
    levels: np.ndarray, eta: np.ndarray, target: Target, dose: np.ndarray
) -> tuple[LevelEffects, LevelEffects]:
    """Each level's random intercept, and then its random slope on the centred `dose` (n,)."""
    intercepts = level_effects(levels, eta, target)
    eta = eta + target.held_out(at_levels(intercepts.members, levels))
    return intercepts, level_effects(levels, eta, target, dose)


def at_levels(effects: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(n, K): the sum of each unit's `level_effects`. A level that the fit never met has none."""
    return effects[np.arange(len(effects)), np.minimum(levels[:, : len(effects)], effects.shape[1] - 1)].sum(axis=1)
