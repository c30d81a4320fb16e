"""An experiment that randomized an offer, which people may refuse: the offer is the instrument for the dose.

Every column that the experiment decides is replaced by its projection on the offer, given the covariates. That is
two-stage least squares. The offer times a few modifiers are further instruments, for how the effect differs.
"""

from dataclasses import dataclass, replace

import numpy as np

from learn_jax import tuning
from learn_jax.data.encoding import Prepared
from learn_jax.data.study import Study
from learn_jax.designs.protocol import Design, Findings, register
from learn_jax.errors import InputError
from learn_jax.learners import Term
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import EXPERIMENTAL, Randomization, Sampling
from learn_jax.settings import Settings
from learn_jax.treatment import DoseBasis
from learn_jax.warnings import WeakInstrumentWarning, of_kind

#: The ways in which units may differ that offers can show.
_DECIDED = (("one", "interaction"), ("expected", "basis"), ("level", "slope"))
_WEAK = 25  # Below this F, intervals are over half wider, and the user is told.


def _orthonormal(columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """(n, rank): a basis of the `columns`, whose mean squares are near 1 unless they are 0."""
    sizes, directions = np.linalg.eigh((columns.T * masses) @ columns)
    seen = sizes > 1e-9 * masses.sum()
    return columns @ (directions[:, seen] / np.sqrt(sizes[seen]))


def _along(basis: np.ndarray, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return basis @ ((basis.T * masses) @ columns)


@stored("offers", "within offer controls modifiers strength lean unseen_bend refused_below")
@dataclass(frozen=True)
class ByOffer(Randomization):
    within: Randomization  #: how the offer was drawn
    offer: np.ndarray  #: (n, k) its columns, less their mean
    controls: np.ndarray  #: (n, ·) covariates
    modifiers: np.ndarray  #: (n, j) functions of the covariates, along which the effect may differ
    strength: float  #: the first stage's F
    lean: float  #: as in tuning.py
    unseen_bend: float
    refused_below: float = 0.0  #: the F under which there would have been no fit
    dose_is_random = False

    def bases(self, masses: np.ndarray) -> list[np.ndarray]:
        """Of the controls, the offer and its products, each less its part along those before."""
        products = (self.offer[:, :, None] * self.modifiers[:, None]).reshape(len(masses), -1)
        result = list[np.ndarray]()
        for columns in (np.hstack([self.controls, self.modifiers]), self.offer, products):
            own = self.within.centred(columns, masses)
            result.append(_orthonormal(own - sum(_along(each, own, masses) for each in result), masses))
        return result

    def __call__(self, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
        _, offer, products = self.bases(masses)
        # Each further instrument leans the estimate toward the confounded one, by one over the first stage's χ².
        trust = 1 / (1 + products.shape[1] / (self.lean * self.strength * self.offer.shape[1]))
        moved = _along(offer, columns, masses) + np.sqrt(trust) * _along(products, columns, masses)
        return moved + np.average(columns, 0, masses)

    def net(self, residuals: np.ndarray, masses: np.ndarray) -> np.ndarray:
        controls, centred = self.bases(masses)[0], self.within.centred(residuals[:, None], masses)
        left = self.within.restored((centred - _along(controls, centred, masses))[:, 0])
        return left / np.sqrt(1 - min(controls.shape[1] / len(masses), 0.5))

    def take(self, rows: np.ndarray | slice) -> "ByOffer":
        arrays = {name: getattr(self, name)[rows] for name in ("offer", "controls", "modifiers")}
        return replace(self, within=self.within.take(rows), **arrays)

    def varying(self, values: np.ndarray) -> "ByOffer":
        return replace(self, modifiers=np.hstack([self.modifiers, values]))

    def decides(self, term: Term) -> bool:
        return term in _DECIDED

    def dose_variances(self, basis: DoseBasis, rows: float, noise: float) -> np.ndarray:
        """Where offers cannot tell a bend from the slope, the slope takes it."""
        free = basis.variances(rows)
        return np.r_[free[:2], np.minimum(free, basis.unshrunk * self.unseen_bend**2 / noise)[2:]]

    @property
    def freedom(self) -> float:
        """An F that only just escaped refusal was lucky, which leans the estimate toward the confounded one.

        With these numbers, fits that are not refused miss under 8% of the time, however strong the confounding,
        from a true F of 5 up. tests/test_offers.py shows that by simulation.
        """
        return np.maximum((self.strength - 1.3 * self.refused_below) / 4, 1)


@register
class Offers(Design):
    order = 1  # An offer may be drawn within strata.

    def applies(self, study: Study) -> bool:
        return bool(study.instrument)

    def randomization(self, experiment: Sample, projection: np.ndarray, inner: Randomization) -> Randomization:
        if experiment.offer is None:
            return inner
        masses, dose = experiment.masses, experiment.dose.astype(float)
        count = min(tuning.LEADING, experiment.size // tuning.ROWS_A_CONTROL)
        controls = (experiment.covariates @ projection[:, :count]).astype(float)
        # The weights are α_e = W T T H ···, so the strata's T acts on the offer twice.
        offer = inner.centred(inner(inner(experiment.offer.astype(float), masses), masses), masses)
        found = ByOffer(
            inner,
            offer,
            controls,
            controls[:, :0],
            np.inf,
            tuning.LEAN,
            tuning.UNSEEN * tuning.BENDS,
            tuning.WEAKEST,
        )
        basis, left = found.bases(masses)[1], found.net(dose, masses)
        stage = Sampling.of(EXPERIMENTAL, experiment).total(
            basis * masses[:, None], dose, left - _along(basis, left, masses)
        )
        squares = stage.value @ stage.value
        return replace(found, strength=float(squares / ((stage.stderr**2).sum() + 1e-12 * squares + 1e-300)))

    def findings(self, prepared: Prepared, settings: Settings, sampling: Sampling) -> Findings:
        name = prepared.encoder.roles.study.instrument
        experiment = prepared.experimental
        offers = sampling.randomization
        if not isinstance(offers, ByOffer):
            return {"instrument": {"column": name, "full_take_up": True}}, []
        if settings.drift is True:
            raise InputError(
                f"drift cannot be told from the choice to take up {name!r}: it needs the experiment's doses to be "
                "drawn by lot. Leave drift at its default."
            )
        if offers.strength < tuning.WEAKEST:
            raise InputError(
                f"The instrument {name!r} is too weak: it hardly moves the dose (F = {offers.strength:.3g}, where "
                f"{tuning.WEAKEST:g} is needed), so no interval would be honest. Check that it is the column that "
                "was randomized. If so, it takes more rows, or an offer that more accept."
            )
        offer = np.c_[experiment.offer, np.ones(experiment.size)]
        moved = offer @ np.linalg.lstsq(offer, sampling.drawn(experiment.dose.astype(float)))[0]
        figures = {
            "column": name,
            "full_take_up": False,
            "f": offers.strength,
            "moves_dose_by": float(np.ptp(moved) * np.ptp(prepared.encoder.dose_range)),
            "shows_shape": experiment.offer.shape[1] > 1 or len(np.unique(experiment.dose)) == 2,
        }
        weak = f"The instrument {name!r} is weak (F = {offers.strength:.3g}), so the intervals are widened."
        notes = [f"{weak} More rows would help."] * (offers.strength < _WEAK)
        return {"instrument": figures}, of_kind(WeakInstrumentWarning, notes)
