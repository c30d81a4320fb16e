"""Each unit's curve, and its errors. All is on the link's modelled scale.

    μ(x, a) = g⁻¹(offset(x, a) + h(x, a)ᵀγ + δ(a))

δ centres the curves: their mean over the population is the score's θ(a). So the error of μ is that of θ, and that
of what sets the unit apart.
"""

from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import hats, root_of
from learn_jax.curves.columns import Columns
from learn_jax.curves.correction import Correction, Prior
from learn_jax.curves.parts import Blocks, Parts
from learn_jax.learners import ALL, Link, Stack
from learn_jax.schema import stored
from learn_jax.score import Estimate


def unseen_errors(columns: Columns, parts: Parts, unseen: float) -> dict[str, np.ndarray]:
    """(n or 1, m, ·) each: how η may be off in ways that the experiment cannot see. `unseen` is as in tuning.py.

    Confounding may reach σ(a) between its doses. Past the data, the curve may have an unseen slope, over a range
    of four deviations; and so may a kind of unit that it lacks. Where covariates fix its dose, selection may reach
    σ(a) for each unit of the dose residual: all sizes count alike, so the mean square is a third of the largest.
    """
    treatment, spread = columns.treatment, parts.dose["spread"]
    slopes = unseen * treatment.basis.unshrunk * treatment.basis.sizes()
    return {
        "untried doses": treatment.untried(parts.inputs.doses, spread[..., 0], 4 * unseen),
        "absent units": parts.unit["absent"][..., None] * parts.dose["basis"] * slopes,
        "unseen selection": columns.imbalance.fixed * spread * parts.inputs.dose["u"] / np.sqrt(3),
    }


def own_errors(columns: Columns, parts: Parts, typical: np.ndarray) -> np.ndarray:
    """(n or 1, m, ·): a unit's own errors in η: the `typical` ones, and what shrinking left of its levels."""
    stack, levels, typical = columns.stack, parts.inputs.levels, columns.treatment.read(typical, parts.inputs.doses)
    if len(stack.intercepts.missed) == 0:
        return typical
    by_slope = stack.slopes.error(levels) * stack.features.doses.centred(parts.inputs.doses)
    missed = np.dstack(np.broadcast_arrays(stack.intercepts.error(levels), by_slope))
    return np.dstack([np.broadcast_to(typical, (*missed.shape[:2], typical.shape[2])), missed])


def summed(weights: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """(r, m): the shares of a sum over units with `weights` (n, m), from their `errors` (n or 1, m or 1, r)."""
    weights = weights.sum(axis=0, keepdims=True) if len(errors) == 1 else weights
    return (weights[..., None] * errors).sum(axis=0).T


@stored(
    "surface",
    "columns prior coefficients root average average_root shift slope mean_columns typical unseen stretch",
)
class Surface(NamedTuple):
    """All that prediction needs. Tables are (grid, ·)."""

    columns: Columns
    prior: Prior
    coefficients: np.ndarray  #: (k,) γ
    root: np.ndarray  #: (k, r) of their covariance
    average: Estimate  #: (grid,) θ
    average_root: np.ndarray  #: a table: a root of θ's covariance
    shift: np.ndarray  #: a table: δ
    slope: np.ndarray  #: a table: the population's mean of dμ / dη
    mean_columns: np.ndarray  #: a table: its mean of h, weighted by that
    typical: np.ndarray  #: a table: a root of the covariance of a typical unit's smoothing bias, in η
    unseen: float
    stretch: float  #: the link stretches one side of an interval by at most this factor

    @property
    def freedom(self) -> float:
        return self.average.freedom

    def without_rows(self) -> "Surface":
        return self._replace(average=Estimate(self.average.value, {"all rows": self.average_root.T}, self.freedom))

    def _read(self, table: np.ndarray, parts: Parts) -> np.ndarray:
        return self.columns.treatment.read(table, parts.inputs.doses)

    def mean(self, parts: Parts) -> np.ndarray:
        """(n, m): μ."""
        return self.columns.stack.link.mean(parts.eta(self.coefficients) + self._read(self.shift, parts)[..., 0])

    def shared_errors(self, parts: Parts, slope: np.ndarray) -> list[np.ndarray]:
        """(n or 1, m, ·) each: how the errors that units share move μ, where the link has the `slope` (n, m, 1)."""
        apart = parts.times(self.root) - self._read(self.mean_columns, parts) @ self.root
        errors = [self._read(self.average_root / self.slope, parts), apart, parts.jackknife(self.coefficients)]
        return [slope * each for each in (*errors, *unseen_errors(self.columns, parts, self.unseen).values())]

    def errors_of_sum(self, parts: Parts, slope: np.ndarray, weights: np.ndarray, everyone: bool) -> Estimate:
        """The same for Σ `weights` μ, where all are (n, m). What sets units apart cancels among `everyone`."""
        on_eta, on_grid = weights * slope, hats(parts.inputs.doses, self.columns.treatment.grid)
        shares = {
            name: summed(on_eta, own) for name, own in unseen_errors(self.columns, parts, self.unseen).items()
        }
        if not everyone:
            apart = parts.total(on_eta).T - summed(on_eta, self._read(self.mean_columns, parts))
            shares |= {
                "unit curves": self.root.T @ apart,
                "learners": summed(on_eta, parts.jackknife(self.coefficients)),
            }
        return self.average.times(summed(on_eta, on_grid / self.slope.T)).allowing_for(shares)


def _typical(stack: Stack, parts: Parts, coefficients: np.ndarray) -> np.ndarray:
    """`Surface.typical`, among the units of these `parts`.

    A smoothing bias is about as large as the learners' noise. It also shows in how they disagree about what sets
    units apart: if they err independently, their spread around the mix is the mix's own error.
    """
    shares = np.array([*stack.shares.values()])
    means = np.stack([each.predict(parts.inputs, ALL).mean(axis=2) for each in stack.learners.values()], axis=-1)
    mixed = stack.link.mean(stack.link(means @ shares))[..., None]
    apart = (means - mixed) * np.sqrt(shares) / stack.link.slope(mixed).clip(stack.link.slope(mixed.mean()))
    errors = np.dstack([parts.jackknife(coefficients), apart - apart.mean(axis=0)])
    return root_of(np.tensordot(errors, errors, ((0, 2), (0, 2))) / len(errors))


def _shift(link: Link, eta: np.ndarray, shares: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(grid,): the δ that gives curves `eta` (n, grid) the `target` as their mean, by Newton's method.

    The score knows no range, so it may take that mean no more than halfway to the edge of the link's.
    """
    mean, shift = shares @ link.mean(eta), np.zeros(len(target))
    target = (link.clipped(2 * target - mean) + mean) / 2
    for _ in range(1 if link.name == "identity" else 20):
        step = (target - shares @ (fitted := link.mean(eta + shift))) / (shares @ link.slope(fitted))
        shift += link.step(step) * step
    return shift


def centred(columns: Columns, correction: Correction, average: Estimate, population: Blocks) -> Surface:
    """The surface whose mean over the `population` is the `average` curve."""
    link, gamma, (blocks, shares) = columns.stack.link, correction.coefficients, zip(*population, strict=True)
    etas = [parts.eta(gamma) for parts in blocks]
    shift = _shift(link, np.vstack(etas), np.hstack(shares), average.value)
    weights = [own[:, None] * link.slope(link.mean(eta + shift)) for own, eta in zip(shares, etas, strict=True)]
    slope, totals = np.vstack(weights).sum(axis=0)[:, None], np.sum([*map(Parts.total, blocks, weights)], axis=0)
    tables = root_of(average.covariance), shift[:, None], slope, totals / slope
    root, typical = root_of(correction.covariance), _typical(columns.stack, blocks[0], gamma)
    return Surface(
        columns, correction.prior, gamma, root, average, *tables, typical, tuning.UNSEEN, tuning.FURTHEST
    )
