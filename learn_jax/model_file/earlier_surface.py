"""Format versions 1 and 2: the curve μ(x, a), as a Gaussian over coefficients of features and of networks."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from learn_jax.learners.terms import Features, Term, columns_of
from learn_jax.model_file.earlier_features import DoseBasis, UnitBasis, bumps, places
from learn_jax.schema import stored

#: The covariates' own parts in the curve.
ADDITIVE: list[Term] = [
    *[("one", dose) for dose in ("one", "slope", "bend", "bumps", "fine")],
    *[("linear", dose) for dose in ("one", "slope")],
    *[("leading", dose) for dose in ("bend", "coarse")],
    *[("square", dose) for dose in ("one", "slope", "bend")],
    *[(unit, dose) for unit in ("wiggle", "pair") for dose in ("one", "slope")],
]
#: What self-selection leaves behind: functions of how far a dose is from the one to be expected.
SELECTION: list[Term] = [
    *[(unit, dose) for unit in ("surprise", "surprise_wiggle") for dose in ("spread", "spread_shape")],
    ("surprise_by_unit", "spread"),
    ("surprise_rough", "spread"),
]
#: Further room for the correction.
_SCALED: list[Term] = [
    *[("one", dose) for dose in ("spread", "spread_shape", "spread_bumps")],
    ("expected", "spread_coarse"),
    ("leading", "spread"),
]
#: Terms that no data fit. They have no mean, only a variance: for doses that the experiment has not tried,
#: and for the errors of the network, of which a few members show only the size.
UNTRIED: Term = ("one", "untried")
ROUGH: list[Term] = [("rough", "one"), ("rough", "slope")]
FITTED = [*ADDITIVE, *SELECTION, *_SCALED]
TERMS = [UNTRIED, *ROUGH, *FITTED]
#: The features from which a unit's expected dose and its variance are predicted.
EXPECTATION: list[Term] = [(unit, "one") for unit in ("one", "linear", "square", "wiggle", "pair")]


def _bounded(surprise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A surprise and its bumps, bounded so that nothing is extrapolated to doses that a unit would never get."""
    surprise = 3 * np.tanh(surprise / 3)
    return surprise, bumps(surprise, -3, 3, 5)


# With these taken off, selection averages to zero over units, and the curve without it is the causal one.
_TYPICAL_WIGGLES = _bounded(ndtri(np.linspace(0.005, 0.995, 100)))[1].mean(axis=0)


def variance_factor(additive: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """A unit's variance over a typical one's, from its design on `EXPECTATION`. Bounded, for units far out."""
    return np.exp(2.5 * np.tanh((additive * coefficients).sum(axis=1) / 2.5))


@stored("basis of version 2", "units doses expectation deviations frequencies unit_variance")
class Basis(NamedTuple):
    """All features of the curve."""

    units: UnitBasis
    doses: DoseBasis
    expectation: np.ndarray  #: coefficients of a unit's expected dose score, on `EXPECTATION`
    deviations: np.ndarray  #: of the expected score, and of the score around it
    frequencies: np.ndarray  #: (leading directions, k), of the rough features
    #: Coefficients, on `EXPECTATION`, of a unit's part in a reading's log variance. Format version 1 has none.
    unit_variance: np.ndarray = np.zeros(1)

    def features(self, x: np.ndarray, doses: np.ndarray) -> tuple[Features, Features]:
        """For `x` (n, p) and `doses` (n or 1, m): unit features (n, 1 or m, k), and dose features."""
        unit = self.units(x)
        additive = columns_of(EXPECTATION, unit, unit)
        expected = (additive @ self.expectation)[:, None]
        angles = unit["leading"] @ self.frequencies
        unit["rough"] = np.column_stack([np.cos(angles), np.sin(angles)]) / np.sqrt(angles.shape[1])
        unit["expected"] = bumps(expected[:, 0] / self.deviations[0], -1.5, 1.5, 4) - 0.4
        unit = {name: value[:, None] for name, value in unit.items()}
        surprise, wiggles = _bounded((self.doses.score(doses) - expected) / self.deviations[1])
        # Hidden confounding is likely to be larger in units whose short-term outcomes vary more.
        spread = np.sqrt(variance_factor(additive, self.unit_variance))[:, None, None]
        unit["surprise"] = spread * surprise[..., None]
        unit["surprise_wiggle"] = spread * (wiggles - _TYPICAL_WIGGLES)
        unit["surprise_by_unit"] = unit["surprise"] * unit["leading"]
        unit["surprise_rough"] = unit["surprise"] * unit["rough"]
        return unit, self.doses(doses)

    def columns(self, x: np.ndarray, dose: np.ndarray, members: np.ndarray, terms: list[Term]) -> np.ndarray:
        """The design of n units, each at one dose: the terms, then the members."""
        sides = self.features(x, dose[:, None].astype(float))
        unit, dose_side = ({name: value[:, 0] for name, value in side.items()} for side in sides)
        return np.column_stack([columns_of(terms, unit, dose_side), members])


@stored("surface of version 2", "basis mean root uncorrected")
class Surface(NamedTuple):
    """Coefficients are on `TERMS`, then on the members.

    In the methods, `x` is (n, p), `doses` is (n, m) or (1, m), and `members` is (n, m, K).
    """

    basis: Basis
    mean: np.ndarray
    root: np.ndarray  #: the coefficients' covariance is root @ rootᵀ
    uncorrected: np.ndarray  #: the coefficients that the observational sample gives alone

    @property
    def stretch(self) -> float:
        return np.inf

    def without_rows(self) -> "Surface":
        return self

    def curves(self, x: np.ndarray, doses: np.ndarray, members: np.ndarray) -> np.ndarray:
        """(n, m). The unit's side of each term is summed first, so no design is built."""
        unit, dose = self.basis.features(x, doses)
        result = members @ self.mean[len(self.mean) - members.shape[-1] :]
        for (u, d), own in places(TERMS, unit, dose).items():
            result += np.einsum("nmj,nmj->nm", np.tensordot(unit[u], self.mean[own], 1), dose[d])
        return result

    def total_columns(self, x: np.ndarray, doses: np.ndarray, members: np.ndarray) -> np.ndarray:
        """(m, coefficients): the design, summed over the units."""
        unit, dose = self.basis.features(x, doses)
        if len(doses) == 1:
            unit = {name: value.sum(axis=0, keepdims=True) for name, value in unit.items()}
        totals = [np.einsum("nmi,nmj->mij", unit[u], dose[d]) for u, d in TERMS]
        flat = [each.reshape(len(each), each[0].size) for each in totals]
        return np.column_stack([*flat, members.sum(axis=0, dtype=float)])

    def deviation(self, columns: np.ndarray) -> np.ndarray:
        """The standard deviation of `columns @ coefficients`, for each row of `columns`."""
        return np.linalg.norm(columns @ self.root, axis=1)
