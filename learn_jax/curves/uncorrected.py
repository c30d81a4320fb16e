"""The history's own curves, from which `partial` measures the correction that it enlarges.

    θ_o(x, a) = μ − ρ(x) (μ − h − shift(a)),    ρ(x) = (1 / s(x) − 1) / (1 / R − 1),    s(x) = R²(x) / R

Where a unit's steps explain less than others' do, they show less of the hidden cause, so more of its bias is left.
The share s(x) is in proportion to R²(x), and ρ scales the correction for that at the middle of the range, where the
mean share is R. It is 1 unless held-out rows show such differences.
"""

from typing import NamedTuple

import numpy as np

from learn_jax.curves.columns import Columns
from learn_jax.curves.parts import Parts
from learn_jax.learners import Index
from learn_jax.schema import stored


@stored("uncorrected", "shift explained shortfall")
class Uncorrected(NamedTuple):
    shift: np.ndarray  #: (grid, 1) what the learners' shrinking took off the history's curves h
    explained: float  #: R²: the part of Y's variance around h that the steps explain
    shortfall: Index  #: R² − R²(x)

    def __call__(self, columns: Columns, parts: Parts, mean: np.ndarray) -> np.ndarray:
        """(n, m, K): each member's θ_o, for curves μ = `mean` (n, m, K or 1), on the link's modelled scale."""
        members = columns.stack.link.mean(parts.initial - columns.initial.adjustment(parts.inputs))
        correction = mean - members - columns.treatment.read(self.shift, parts.inputs.doses)
        # A straight index can overshoot, so it may take off at most three quarters.
        own = (self.explained - self.shortfall(parts.inputs.unit, parts.inputs.levels)).clip(self.explained / 4, 1)
        middle = np.sqrt(self.explained)
        return mean - correction * (((middle / own - 1).clip(0) + 1e-9) / (1 / middle - 1 + 1e-9))[..., None]
