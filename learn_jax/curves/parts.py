"""The columns h(x, a) for many units and doses, held as their two factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learn_jax.arrays import jackknife
from learn_jax.learners import Features, Inputs, Term, columns_of, evaluate, places


class Parts(NamedTuple):
    """Of n units at m doses each."""

    inputs: Inputs
    terms: Sequence[Term]
    offset: np.ndarray  #: (n, m)
    unit: Features  #: (n, ·)
    dose: Features  #: (n or 1, m, ·)
    levels: np.ndarray  #: (n, K) each member's level, less its mean over the population
    members: Features  #: (n, m, K) of each dose feature that is a mean over the members
    initial: np.ndarray = np.empty(0)  #: (n, m, K) each member's initial fit

    def places(self) -> dict[Term, np.ndarray]:
        """Where each term's columns are."""
        return places(self.terms, self.unit, self.dose)

    def columns(self) -> np.ndarray:
        """(n, k): h, for units that have one dose each."""
        return columns_of(self.terms, self.unit, {name: value[:, 0] for name, value in self.dose.items()})

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, m, r): h times `coefficients` (k, r), without forming h."""
        own, result = self.places(), np.zeros((1, 1, 1))
        # Most columns depend on the dose alone, and need no product for each unit.
        for unit in ({"one": np.ones((1, 1))}, {u: v for u, v in self.unit.items() if u != "one"}):
            terms = [term for term in self.terms if term[0] in unit]
            result = result + evaluate(terms, coefficients[np.hstack([own[t] for t in terms])], unit, self.dose)
        return result

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, m): offset + hᵀ `coefficients`."""
        return self.offset + self.times(coefficients[:, None])[..., 0]

    def total(self, weights: np.ndarray) -> np.ndarray:
        """(m, k): h, summed over the units with `weights` (n, m)."""

        def of_term(unit: np.ndarray, dose: np.ndarray) -> np.ndarray:
            if len(dose) == 1:
                return (weights.T @ unit)[:, :, None] * dose[0, :, None]
            return np.tensordot(unit, weights[..., None] * dose, (0, 0)).swapaxes(0, 1)

        return np.hstack([of_term(self.unit[u], self.dose[d]).reshape(weights.shape[1], -1) for u, d in self.terms])

    def with_modifiers(self, values: np.ndarray) -> "Parts":
        """With last columns in which the dose's effect varies with these `values` (n, j) of the units."""
        return self._replace(terms=(*self.terms, ("modifier", "basis")), unit=self.unit | {"modifier": values})

    def member(self, fold: int) -> "Parts":
        """With the learners that never saw this fold."""
        level = self.levels[:, fold, None]
        own = {name: each[..., fold, None] for name, each in self.members.items()}
        offset, unit = self.offset + level - self.unit["level"], self.unit | {"level": level}
        return Parts(self.inputs, self.terms, offset, unit, self.dose | own, level, own)

    def jackknife(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, m, K): how the learners' noise moves offset + hᵀ `coefficients`, by the jackknife over the folds."""
        own = {term: coefficients[columns] for term, columns in self.places().items()}
        slopes = self.dose["slope"] * own.get(("level", "slope"), 0)
        members = (1 + own.get(("level", "one"), 0) + slopes.sum(axis=2, keepdims=True)) * self.levels[:, None]
        members = members + sum(own.get(("one", name), 0) * each for name, each in self.members.items())
        if ("effects", "basis") in own:
            members = (
                members
                + self.dose["basis"] @ own["effects", "basis"].reshape(2, -1).T @ self.unit["member_effects"]
            )
        return jackknife(members)


#: Units in blocks, each at all doses of the grid, with their shares (n,) of the whole.
Blocks = Sequence[tuple[Parts, np.ndarray]]
