"""Linear algebra and interpolation that all parts of the estimator use."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from learn_jax.schema import stored
from learn_jax.threads import side_by_side

BLOCK_ROWS = 4096  # Bounds the memory, and changes no result.
#: The prior variance of a coefficient that is not shrunk. Outcomes and features have a variance near 1.
FLAT = 100.0


def blocks(count: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    """Slices that cover `count` rows."""
    return (slice(start, start + size) for start in range(0, count, size))


def in_blocks(function: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
    """The results of `function` on each block of rows, joined."""
    parts, result = [*blocks(max(count, 1))], np.empty(0)
    for rows, own in zip(parts, side_by_side(function, parts), strict=True):
        if rows.start == 0:
            result = np.empty((count, *own.shape[1:]), own.dtype)
        result[rows] = own
    return result


def cluster_sums(
    values: np.ndarray, cluster: np.ndarray | None, count: int = 0, times: np.ndarray | None = None
) -> np.ndarray:
    """(clusters, k): the `values` (n, k), each `times` (n,), summed within clusters. Those are `count` at least."""
    if cluster is None:
        return values if times is None else values * times[:, None]
    shape, rows = (max(count, cluster.max() + 1), len(cluster)), np.arange(len(cluster))
    factors = np.ones(len(cluster), values.dtype) if times is None else times
    return sparse.csr_array((factors, (cluster, rows)), shape) @ values


def held_out(members: np.ndarray, fold: np.ndarray | None) -> np.ndarray:
    """(n, ..., K), or with the rows' `fold` (n, ..., 1): the member that never saw each."""
    return members if fold is None else members[np.arange(len(fold)), ..., fold][..., None]


def jackknife(members: np.ndarray) -> np.ndarray:
    """(..., K): errors whose squares add up to the jackknife's variance, of `members` that each lack one fold."""
    return (members - members.mean(axis=-1, keepdims=True)) * np.sqrt(1 - 1 / members.shape[-1])


def gram(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(k, k): columnsᵀ diag(`weights`) columns, without a copy of the `columns` (n, k)."""
    return np.asarray(sum((columns[rows].T * weights[rows]) @ columns[rows] for rows in blocks(len(weights))))


def _conditioned(precision: np.ndarray) -> np.ndarray:
    """Rounding in a large Gram matrix must not break its factorization."""
    result = precision.copy()
    np.fill_diagonal(result, (1 + 1e-10) * precision.diagonal())
    return result


def solve(precision: np.ndarray, right: np.ndarray) -> np.ndarray:
    """precision⁻¹ right, for a positive definite matrix."""
    return linalg.cho_solve(linalg.cho_factor(_conditioned(precision)), right)


def inverse_root(precision: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = precision⁻¹."""
    # The transpose is the same matrix in LAPACK's own order, so nothing is copied.
    lower = linalg.cholesky(_conditioned(precision).T, lower=True, overwrite_a=True, check_finite=False)
    return linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T


def ridge_inverse(products: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(`products` + Λ⁻¹)⁻¹, where Λ has these `variances` (k,), some of which may be 0."""
    root = np.sqrt(variances)
    return root[:, None] * solve(root[:, None] * products * root + np.eye(len(root)), np.diag(root))


def root_of(covariance: np.ndarray) -> np.ndarray:
    """(k, rank): R with R Rᵀ = `covariance`."""
    sizes, directions = np.linalg.eigh(covariance)
    return (directions * np.sqrt(sizes.clip(0)))[:, sizes >= 1e-9 * sizes[-1]].copy("C")


def principal_directions(x: np.ndarray, count: int) -> np.ndarray:
    """(p, count): the directions of most variance in centred rows, scaled to a deviation of at most 1."""
    directions = np.random.default_rng(0).normal(size=(x.shape[1], min(count, x.shape[1])))
    for _ in range(6):
        directions = np.linalg.qr(x.T @ (x @ directions.astype(x.dtype)))[0]
    return directions / (x @ directions).std(axis=0).clip(1)


def interpolate(values: np.ndarray, knots: np.ndarray, table: np.ndarray) -> np.ndarray:
    """(..., k): the rows of `table` (knots, k) between the knots, and level outside them."""
    place = np.interp(values, knots, np.arange(len(knots)))
    lower = np.minimum(place.astype(int), len(knots) - 2)
    share = (place - lower)[..., None]
    return (1 - share) * table[lower] + share * table[lower + 1]


def hats(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(..., knots): the weights by which `interpolate` reads a table."""
    return interpolate(values, knots, np.eye(len(knots)))


@stored("radials", "low high count means")
class Radials(NamedTuple):
    """Gaussian radial basis functions that overlap smoothly from `low` to `high`, less their `means`."""

    low: float
    high: float
    number: int
    means: np.ndarray | float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(..., number)."""
        spacing = (self.high - self.low) / (self.number - 1)
        steps = ((values - np.float64(self.low)) / spacing)[..., None, :] - np.arange(self.number)[:, None]
        # In place, and along the last axis of the values, since these are the largest arrays of a fit.
        steps *= steps
        steps *= -0.5
        steps = np.exp(steps, out=steps).swapaxes(-1, -2)
        return np.subtract(steps, self.means, out=steps)

    def centred_on(self, values: np.ndarray) -> "Radials":
        """With a mean of 0 over these `values`."""
        return self._replace(means=self(values.ravel()).mean(axis=0))
