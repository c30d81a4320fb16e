"""What was left to chance in the experiment, and so which part of a column its rows may be compared on.

Each regression on the experiment is of T v on T H, where T keeps a column's mean and its randomized part. So the
weights α_e are W T T H times coefficients. Where the dose was drawn by a plain lottery, T is the identity.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.doses import DoseColumns
from learn_jax.grounding.features import LEADING
from learn_jax.grounding.offers import Offers
from learn_jax.grounding.strata import Strata, fit_strata
from learn_jax.sample import Sample

# A covariate is controlled for if there are this many rows for it.
_ROWS_A_CONTROL = 20
# The prior deviation of a bend that the offers cannot show, in deviations of the outcome. It is that of a parabola
# which rises by two of those, and is level at the top. The band of any contrast that was not offered follows it.
_UNSEEN_BEND = 0.15


class Lottery(NamedTuple):
    """Of the experiment's rows. In the methods, `columns` is (n, k) or (n,), and `masses` (n,) is W."""

    strata: Strata | None = None
    offers: Offers | None = None

    def take(self, rows: np.ndarray | slice) -> "Lottery":
        """Only the given rows."""
        return Lottery(self.strata and self.strata.take(rows), self.offers and self.offers.take(rows))

    def varying(self, values: np.ndarray) -> "Lottery":
        """Able to show how the effect varies with these `values` (n, j) of the units."""
        offers = self.offers and self.offers._replace(modifiers=np.hstack([self.offers.modifiers, values]))
        return self._replace(offers=offers)

    def _centred(self, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
        return self.strata.within(columns, masses) if self.strata else columns - masses @ columns / masses.sum()

    def __call__(self, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """T `columns`."""
        table, centred = columns.reshape(len(masses), -1), partial(self._centred, masses=masses)
        if self.offers:
            drawn = self.offers.projected(table, centred, masses)
        elif self.strata:
            drawn = centred(table) * np.sqrt(self.strata.evenness)[:, None]
        else:
            return columns
        return (drawn + masses @ table / masses.sum()).reshape(columns.shape)

    def instruments(self, columns: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """W T T `columns`, for a matrix."""
        return masses[:, None] * self(self(columns, masses), masses)

    def net(self, residuals: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """(n,): the `residuals` less what strata and controls explain, which cancels in a comparison of doses."""
        table, centred = residuals[:, None], partial(self._centred, masses=masses)
        if not (self.offers or self.strata):
            return residuals
        left = self.offers.controlled(table, centred, masses) if self.offers else centred(table)
        return left[:, 0] * (self.strata.inflation if self.strata else 1)

    def masses(self, masses: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """W, of mean 1. The `precisions` follow the dose, so they count only where nobody chose that."""
        masses = masses if self.offers else masses * precisions
        return masses / masses.mean()

    def dose_variances(self, basis: DoseColumns, rows: float, noise: float) -> np.ndarray:
        """As `DoseColumns.variances`. Where offers cannot tell a bend from the slope, the slope takes it."""
        result = basis.variances(rows)
        if self.offers:
            result[2:] = np.minimum(result[2:], basis.freedom[2:] * _UNSEEN_BEND**2 / noise)
        return result

    @property
    def freedom(self) -> float:
        """The most degrees of freedom that an interval may have."""
        return self.offers.freedom if self.offers else np.inf


PLAIN = Lottery()


def lottery_of(experiment: Sample, projection: np.ndarray) -> Lottery:
    """Of a sample whose covariates the `projection` screens."""
    masses, cluster, offer, result = experiment.masses, experiment.cluster, experiment.offer, PLAIN
    if experiment.stratum is not None:
        drawn = experiment.dose[:, None] if offer is None else offer
        result = Lottery(fit_strata(experiment.stratum, drawn, masses, cluster))
    if offer is None:
        return result
    centred = partial(result._centred, masses=masses)
    controls = experiment.covariates @ projection[:, : min(LEADING, experiment.size // _ROWS_A_CONTROL)]
    offer = centred(offer) * (result.strata.evenness[:, None] if result.strata else 1)
    offers = Offers(offer, controls.astype(float), np.empty((experiment.size, 0)))
    strength = offers.first_stage(experiment.dose.astype(float), centred, masses, cluster)
    return result._replace(offers=offers._replace(strength=strength))
