"""A cross-fitted stack of learners for E[Y | z, a], where z is the covariates, or those and S.

    f_k(z, a) = Σ_l π_l f_lk(z, a),    π ≥ 0, Σ π = 1,    no f_lk has seen fold k

The shares π minimize the held-out error. A covariate with many levels adds a random intercept and a random slope
in the dose for each, on the link's scale.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from learn_jax.grounding.features import DoseBasis, UnitBasis
from learn_jax.grounding.indices import DoseModel
from learn_jax.grounding.links import Link
from learn_jax.grounding.regression import at_levels, in_blocks
from learn_jax.grounding.terms import Both, Features, Term, evaluate
from learn_jax.grounding.trees import Trees
from learn_jax.methods.joint import HistoryCurve, curve_method
from learn_jax.sample import Sample
from learn_jax.settings import LEARNERS
from learn_jax.training.ensemble import Ensemble

LINEAR: list[Term] = [("one", "one"), ("one", "slope"), ("one", "bend"), ("linear", "one")]
SPLINES: list[Term] = [
    *[("one", dose) for dose in ("one", "slope", "bend", "score", "coarse", "fine")],
    ("linear", "one"),
    *[("leading", dose) for dose in ("slope", "bend", "coarse")],
    *[("square", dose) for dose in ("one", "slope", "bend")],
    *[(unit, dose) for unit in ("radial", "pair") for dose in ("one", "slope")],
]
#: The splines of the curve have these too: what self-selection leaves behind.
SELECTION: list[Term] = [("one", "residual"), ("one", "residual_radial"), ("leading", "residual")]
# The arrays of a stack that have a last axis of members.
_BY_MEMBER = ("linear", "splines", "effects", "level_slopes")

#: Learners that were evaluated elsewhere: each one's standardized predictions (n, K), at the rows' own doses.
Given = Mapping[str, np.ndarray]


class Stack(NamedTuple):
    """Fitted learners. In the methods, `x` is (n, p), `levels` is (n, q), and `doses` is (n, m) or (1, m)."""

    link: Link
    shares: np.ndarray  #: π, in the order of `LEARNERS`
    projection: np.ndarray  #: (p, d), to the columns that all learners but the network take
    units: UnitBasis
    doses: DoseBasis
    dose_model: DoseModel | None  #: the bridge has none
    linear: np.ndarray  #: (columns, K) on `LINEAR`: least squares, whatever the link
    splines: np.ndarray  #: (columns, K) on `terms`
    trees: Trees | None  #: boosted from the splines
    network: Ensemble | None
    effects: np.ndarray  #: each level's intercept
    level_slopes: np.ndarray  #: each level's slope on the centred dose
    joint: Any = None  #: the members' parameters of the joint step's network for the curves
    level_variances: np.ndarray | None = None  #: of what shrinking leaves out of each level's intercept and slope

    @property
    def terms(self) -> list[Term]:
        """Of the splines."""
        return SPLINES + SELECTION if self.dose_model else SPLINES

    def unit_features(self, x: np.ndarray) -> Features:
        """(n, ·)."""
        return self.units(x @ self.projection)

    def features(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray, unit: Features | None = None) -> Both:
        """Of the units, unless those are at hand, and of their doses."""
        unit = unit or self.unit_features(x)
        residuals = self.dose_model(unit, levels, self.doses, doses) if self.dose_model else {}
        return unit, self.doses(doses) | residuals

    def selection(self, unit: Features, dose: Features) -> np.ndarray:
        """(n, m, K): the part of the splines that follows the dose residual."""
        count = sum(unit[u].shape[1] * dose[d].shape[2] for u, d in SELECTION)
        coefficients = self.splines[-count:] if self.splines.size else np.zeros((count, 1))
        return evaluate(SELECTION, coefficients, unit, dose)

    def member(self, fold: int) -> "Stack":
        """The one member that never saw this fold."""
        own = slice(fold, fold + 1)
        arrays = {name: getattr(self, name)[..., own] for name in _BY_MEMBER}
        network, joint = jax.tree.map(lambda each: each[own], (self.network and self.network.params, self.joint))
        trees, network = (
            self.trees and Trees(self.trees.models[own]),
            self.network and Ensemble(self.network.method, network),
        )
        return self._replace(**arrays, trees=trees, network=network, joint=joint)

    def pooled(self) -> "Stack":
        """One member that is the mean of all, as it is on the identity link."""
        count = self.linear.shape[1]
        return self._replace(**{name: getattr(self, name).sum(-1, keepdims=True) / count for name in _BY_MEMBER})

    def _matched(self, members: np.ndarray) -> np.ndarray:
        """A network's or the trees' `members` (n, m, K), or their mean if this stack is `pooled`."""
        return members if members.shape[2] == self.linear.shape[1] else members.mean(axis=2, keepdims=True)

    def joint_curve(self, kind: type[HistoryCurve], x: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m, K): one of the joint step's two curves, on the modelled scale."""
        curve = Ensemble(curve_method(kind, self.joint), self.joint)
        return self.link.modelled(self._matched(curve.predict(x @ self.projection, doses)))

    def means(
        self, x: np.ndarray, doses: np.ndarray, features: Both, given: Given | None = None
    ) -> list[np.ndarray]:
        """(n, m, K) of each learner with a share."""
        used = [name for name, share in zip(LEARNERS, self.shares, strict=False) if share > 0]
        link, result = self.link, {name: self.link.modelled(own)[:, None] for name, own in (given or {}).items()}
        if "linear" in used:
            result["linear"] = evaluate(LINEAR, self.linear, *features)
        if "splines" in used or "trees" in used:
            eta = evaluate(self.terms, self.splines, *features)
            result["splines"] = link.mean(eta)
            if "trees" in used:
                boost = self._matched(self.trees(x @ self.projection, doses)) if self.trees else 0
                result["trees"] = link.mean(eta + boost)
        if "network" in used and self.network:
            result["network"] = link.modelled(self._matched(self.network.predict(x, doses)))
        if "joint" in used:
            result["joint"] = self.joint_curve(HistoryCurve, x, doses)
        return [result[name] for name in used]

    def __call__(
        self,
        x: np.ndarray,
        levels: np.ndarray,
        doses: np.ndarray,
        at: Both | None = None,
        given: Given | None = None,
    ) -> np.ndarray:
        """(n, m, K): each member's η. `at` has the `features`, if they are at hand."""
        means = self.means(x, doses, at or self.features(x, levels, doses), given)
        eta = self.link(reduce(np.add, map(np.multiply, self.shares[self.shares > 0], means)))
        return eta + self.by_level(levels, doses) if len(self.effects) else eta

    def disagreement(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m, learners): each learner's distance from the mix, in η, times the root of its share.

        If the learners err independently, the best shares make its sum of squares that of the mix's own error.
        """
        shares, means = (
            self.shares[self.shares > 0],
            np.stack(self.means(x, doses, self.features(x, levels, doses)), axis=-1).mean(axis=2),
        )
        mixed = self.link.mean(self.link(means @ shares))[..., None]
        return (means - mixed) * np.sqrt(shares) / self.link.slope(mixed).clip(self.link.slope(mixed.mean()))

    def by_level(self, levels: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m, K): what the levels add to η."""
        intercepts, slopes = (at_levels(each, levels)[:, None] for each in (self.effects, self.level_slopes))
        return intercepts + slopes * self.doses.centred(doses)[..., None]

    def at_own_doses(self, sample: Sample, given: Given | None = None) -> np.ndarray:
        """(n, K): each member's η at the dose that the row got."""

        def block(rows: slice) -> np.ndarray:
            own = {name: each[rows] for name, each in (given or {}).items()}
            return self(sample.covariates[rows], sample.levels[rows], sample.dose[rows, None], given=own)[:, 0]

        return in_blocks(block, sample.size)
