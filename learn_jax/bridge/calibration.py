"""The weights α_o, as one ridge regression on the history's rows.

    α_o = Q Φ_o (Φ_oᵀ Q Φ_o + I)⁻¹ Φ_eᵀ α_e,    so that    Σ_o α_o r = Σ_e α_e Φ_e β

They give the history's columns Φ the totals that α_e gives the experiment's. Q holds the sample weights, and β is
the regression of the bridge's residuals r = Y − m on Φ. So β, with each row's share of its error, is all that any
question needs of the history.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from learn_jax.arrays import blocks, cluster_sums, ridge_inverse, root_of
from learn_jax.score import MOST_LEVERAGE, Estimate, Sampling
from learn_jax.shards import NO_SHARDS, Shards


class Residuals(NamedTuple):
    """Rows of the history."""

    columns: Callable[[slice], np.ndarray]  #: Φ (rows, p), which a large table never holds whole
    values: np.ndarray  #: (n,) r
    sampling: Sampling

    def in_blocks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some rows, their Φ, and their Q Φ."""
        for rows in blocks(len(self.values)):
            yield rows, (own := self.columns(rows).astype(float)), own * self.sampling.masses[rows, None]


def _sums(part: Residuals, slopes: np.ndarray, inverse: np.ndarray, units: int) -> list[np.ndarray]:
    """Φᵀ Q Φ, Φᵀ Q e, and each unit's share (`units`, p) of the latter. Here e is what the `slopes` leave of r.

    Rows that the slopes were fitted on have their `inverse` given, by which e is that of a fit without the row.
    """
    products, shares, unit = np.zeros_like(inverse), np.zeros((units, len(slopes))), part.sampling.units % units
    moments, signs = np.zeros(len(slopes)), part.sampling.signs
    for rows, columns, weighted in part.in_blocks():
        leverage = ((columns @ inverse) * weighted).sum(axis=1).clip(max=MOST_LEVERAGE)
        errors = (part.values[rows] - columns @ slopes) / (1 - leverage)
        present, place = np.unique(unit[rows], return_inverse=True)
        shares[present] += cluster_sums(weighted, place, times=errors * signs[rows])
        products += weighted.T @ columns
        moments += weighted.T @ errors
    return [products, moments, shares]


def _rare(first: Residuals, further_rows: int) -> float:
    """The deviation that each row gets, as if two more large residuals could have fallen on any of them.

    Where a few outcomes hold all the variance, rows without one would otherwise look certain (after Agresti and
    Coull 1998). With normal residuals, this adds as much as six more rows' noise.
    """
    squares, masses = first.values.astype(float) ** 2, first.sampling.masses
    return float(np.sqrt(2 * masses @ squares**2 / (masses @ squares + 1e-300) / (len(squares) + further_rows)))


def calibrate(first: Residuals, rest: Shards[Residuals] = NO_SHARDS) -> Estimate:
    """β. The `rest` of a large history takes one pass: a step of Newton's from the `first` rows' answer."""
    sums = [(weighted.T @ own, weighted.T @ first.values[rows]) for rows, own, weighted in first.in_blocks()]
    products, moments = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
    inverse, units = ridge_inverse(products, np.ones(len(moments))), first.sampling.units.max() + 1
    slopes = inverse @ moments
    shares, moments = _sums(first, slopes, inverse, units)[2], np.zeros_like(moments)
    further = rest.map(partial(_sums, slopes=slopes, inverse=0 * inverse, units=units))
    for own in further.each("Scoring the history"):
        products, moments, shares = products + own[0], moments + own[1], shares + own[2]
    inverse = ridge_inverse(products, np.ones(len(moments)))
    found = first.sampling.summed(slopes + inverse @ moments, shares @ inverse)
    return found.allowing_for({"rare outcomes": _rare(first, rest.rows) * root_of(inverse).T})
