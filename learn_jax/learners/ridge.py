"""Cross-fitted ridge regression under a link, with penalties that the marginal likelihood chooses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import FLAT, blocks, held_out, inverse_root
from learn_jax.learners.links import Link
from learn_jax.learners.terms import Both, Features, Term, columns_of, evaluate
from learn_jax.schema import stored
from learn_jax.threads import in_threads

# Rounds of MacKay's updates, and steps of Fisher scoring. Each about halves the distance that is left.
_ROUNDS, _SCORING_STEPS = 8, 7
ALL = slice(None)
Places = slice | np.ndarray


class Target(NamedTuple):
    """What a learner learns. It has K members, and member k never sees fold k."""

    link: Link
    values: np.ndarray  #: (n,) on the link's modelled scale
    weights: np.ndarray  #: (n,) sample weights
    fold: np.ndarray  #: (n,) from 0

    @property
    def members(self) -> int:
        """K."""
        return int(self.fold.max()) + 1

    def held_out(self, members: np.ndarray) -> np.ndarray:
        """Of each row's K predictions (n, K), the one by the member that never saw it."""
        return held_out(members, self.fold)[:, 0]


@stored("ridge", "terms coefficients")
class Ridge(NamedTuple):
    """A fitted regression."""

    terms: Sequence[Term]
    coefficients: np.ndarray  #: (columns, K)

    def __call__(self, unit: Features, dose: Features, members: slice = ALL) -> np.ndarray:
        """(n, m, K): η, for dose features (n or 1, m, ·)."""
        return evaluate(self.terms, self.coefficients[:, members], unit, dose)


def variance_curve(position: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The polynomial, of degree 2 in `position` (n,), that is the logarithm of the mean of `squares`."""
    basis = np.vander(position, 3)
    squares = squares + tuning.LEAST_NOISE * squares.mean() + 1e-12
    coefficients = np.r_[0, 0, np.log(squares.mean())]
    information = basis.T @ basis + np.diag([1.0, 1.0, 0.0])
    for _ in range(20):
        step = np.linalg.solve(information, basis.T @ (squares * np.exp(-basis @ coefficients) - 1))
        coefficients += step / max(1.0, np.abs(basis @ step).max())
    return coefficients


class _Prior(NamedTuple):
    """Coefficients of a term share a variance, around which those of each covariate have their own."""

    term: np.ndarray  # 0 is the constant, which is not shrunk
    group: np.ndarray
    variance: np.ndarray


def _first_prior(terms: Sequence[Term], unit: Features, dose: Features) -> _Prior:
    """Each term starts with a tenth of the outcome's variance, which the updates soon forget."""
    owners = []
    for u, d in terms:
        width = unit[u].shape[1]
        covariates = unit["square"].shape[1] if u == "radial" else width
        owners.append(np.repeat(np.arange(width) * covariates // max(width, 1), dose[d].shape[1]))
    term = np.repeat(np.arange(len(terms)), [len(owner) for owner in owners])
    group = np.unique(term * len(term) + np.concatenate(owners), return_inverse=True)[1]
    return _Prior(term, group, np.where(term == 0, FLAT, 0.1 / np.bincount(term)[term]))


def _mackay(
    products: np.ndarray, rows: int, prior: _Prior, noise: float, rounds: int, known: bool
) -> tuple[np.ndarray, _Prior, float]:
    """Coefficients, prior and, unless it is `known`, the noise variance after MacKay's (1992) updates.

    `products` is the Gram matrix of the columns, with the target as the last.
    """
    square, moment, total = products[:-1, :-1], products[:-1, -1], products[-1, -1]
    term, group, variance = prior
    for _ in range(rounds):
        precision = square / noise
        precision[np.diag_indices_from(precision)] += 1 / variance
        root = inverse_root(precision)
        mean = root @ (root.T @ moment) / noise
        used = np.clip(1 - np.einsum("ij,ij->i", root, root) / variance, 1e-9, 1)
        residual = total - 2 * mean @ moment + mean @ square @ mean
        noise = noise if known else max(residual / max(rows - used.sum(), 1.0), 1e-6 * total / rows, 1e-9)
        # A term's variance is set as if it had one more coefficient, at zero; a group's, one more like its term's.
        common = (np.bincount(term, mean**2) / (np.bincount(term, used) + 1))[term]
        own = (np.bincount(group, mean**2)[group] + common) / (np.bincount(group, used)[group] + 1)
        variance = np.where(term == 0, FLAT, np.clip(own, 1e-3 * noise / rows, FLAT))
    return mean, prior._replace(variance=variance), noise


def _working_table(columns: np.ndarray, coefficients: np.ndarray, target: Target, rows: Places) -> np.ndarray:
    """The weighted columns of one step of Fisher scoring, with its working outcome as the last."""
    eta = columns @ coefficients
    slope = target.link.slope(mean := target.link.mean(eta))
    root, table = np.sqrt(target.weights[rows] * slope), np.empty((columns.shape[1] + 1, len(eta))).T
    np.multiply(columns, root[:, None], out=table[:, :-1])
    table[:, -1] = root * (eta + (target.values[rows] - mean) / slope)
    return table


def _pilot(columns: np.ndarray, prior: _Prior, target: Target, rows: slice, steps: int) -> tuple[np.ndarray, float]:
    """Coefficients and noise variance, after so many `steps` of Fisher scoring on some `rows`."""
    link, values, weights = target.link, target.values[rows], target.weights[rows]
    coefficients, identity = np.zeros(columns.shape[1]), link.name == "identity"
    coefficients[0], noise = link(np.average(values, weights=weights)), np.var(values) / 4 + 1e-9 if identity else 1
    for _ in range(steps):
        table = _working_table(columns, coefficients, target, rows)
        after, prior, noise = _mackay(table.T @ table, len(table), prior, noise, 1 + identity, link.name == "logit")
        change = np.abs(columns @ (after - coefficients))
        coefficients += link.step(np.quantile(change, 0.99)) * (after - coefficients)
        if link.name == "logit":
            # A ratio of sums. Pearson's sum of ratios vanishes as chances near 0 and 1, and nothing is then shrunk.
            mean = link.mean(columns @ coefficients)
            noise = max(weights @ (values - mean) ** 2 / link.slope(mean).sum(), 1e-9)
    return coefficients, noise


def fit_ridge(
    terms: Sequence[Term], features: Callable[[Places], Both], target: Target, position: np.ndarray | None = None
) -> Ridge:
    """On `terms`, of which the first is the constant. Each member takes one step from a pilot fit, on its own rows.

    With the doses' `position` (n,), rows count in inverse proportion to the noise at their dose.
    """
    link, count = target.link, len(target.values)
    some = slice(0, None, -(-count // tuning.SUBSAMPLE))
    # On the identity link, only the noise at each dose needs a pilot.
    steps = int(position is not None) if link.name == "identity" else _SCORING_STEPS
    own = features(some if steps else slice(1))
    prior, sampled = _first_prior(terms, *own), columns_of(terms, *own)
    pilot, noise = _pilot(sampled, prior, target, some, steps)
    if position is not None:
        mean = link.mean(sampled @ pilot)
        curve = variance_curve(position[some], (target.values[some] - mean) ** 2 / link.slope(mean))
        precision = np.exp(-np.polyval(curve, position))
        target = target._replace(weights=target.weights * precision / precision.mean())

    by_fold = np.zeros((target.members, len(pilot) + 1, len(pilot) + 1))
    for fold, total in enumerate(by_fold):
        own_rows = np.flatnonzero(target.fold == fold)
        for rows in (own_rows[block] for block in blocks(len(own_rows))):
            table = _working_table(columns_of(terms, *features(rows)), pilot, target, rows)
            total += table.T @ table
    # Each member chooses its own penalties: those of all rows would tell it of its fold.
    members = list(zip(by_fold.sum(axis=0) - by_fold, count - np.bincount(target.fold), strict=True))
    found = in_threads(lambda own: _mackay(*own, prior, noise, _ROUNDS, link.name == "logit")[0], members)
    return Ridge(tuple(terms), np.column_stack(found))
