"""What the learners read of units and doses."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import Radials
from learn_jax.learners.features import UnitFeatures, fit_unit_features
from learn_jax.learners.indices import Index, fit_index
from learn_jax.learners.terms import Both, Features
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.treatment import ArmFeatures, DoseFeatures, fit_dose_features


class Inputs(NamedTuple):
    """n units, at m doses each."""

    x: np.ndarray  #: (n, p) all columns: the covariates, or in the bridge those and the short-term outcomes
    z: np.ndarray  #: (n, d) the screened ones, the most relevant first
    levels: np.ndarray  #: (n, q) codes of the categories that have many levels
    doses: np.ndarray  #: (n, m), or (1, m) if all units share them
    unit: Features  #: (n, ·)
    dose: Features  #: (n or 1, m, ·)
    rows: Sample | None = None  #: the rows themselves, if each is at its own dose

    @property
    def flat(self) -> Both:
        """The features (n, ·), if each unit has one dose."""
        return self.unit, {name: value[:, 0] for name, value in self.dose.items()}


@stored("dose model", "expected deviation log_variance radials")
class DoseModel(NamedTuple):
    """How the history's dose was chosen, and so the dose residual u = (z(a) − E[z | x]) / its deviation.

    z is the dose's normal score. A hidden cause of the dose shows along u, in proportion to the outcome's noise at
    that dose: u is a control function (Wooldridge 2015).
    """

    expected: Index
    deviation: float
    log_variance: np.ndarray  #: of the outcome, as a polynomial in the dose's position
    radials: Radials  #: of u. They level off, so nothing is carried to doses that a unit never gets

    def __call__(self, expected: np.ndarray, features: DoseFeatures, doses: np.ndarray) -> Features:
        """u itself, and features (n, m, ·) of it that have a mean of about 0 over the history."""
        furthest = self.radials.high
        u = furthest * np.tanh((features.normal_score(doses) - expected) / self.deviation / furthest)
        spread = np.exp(np.polyval(self.log_variance, features.position(doses)) / 2)[..., None]
        return {"u": u[..., None], "residual": spread * u[..., None], "residual_radial": spread * self.radials(u)}


@stored("feature map", "projection units doses dose_model")
class FeatureMap(NamedTuple):
    """From encoded units and doses to `Inputs`."""

    projection: np.ndarray  #: (p, d)
    units: UnitFeatures
    doses: DoseFeatures | ArmFeatures
    dose_model: DoseModel | None = None

    def unit(self, x: np.ndarray) -> Features:
        """(n, ·)."""
        return self.units(x @ self.projection)

    def __call__(self, x: np.ndarray, levels: np.ndarray, doses: np.ndarray) -> Inputs:
        unit, dose = self.units(z := x @ self.projection), self.doses(doses)
        if self.dose_model and isinstance(self.doses, DoseFeatures):
            unit["expected"] = self.dose_model.expected(unit, levels)
            dose |= self.dose_model(unit["expected"], self.doses, doses)
        return Inputs(x, z, levels, doses, unit, dose)

    def at_own_doses(self, rows: Sample) -> Inputs:
        """Each row at the dose that it got."""
        return self(rows.covariates, rows.levels, rows.dose[:, None].astype(float))._replace(rows=rows)

    def with_dose_model(self, sample: Sample, log_variance: np.ndarray) -> "FeatureMap":
        """With the features of the dose residual, for outcomes of this `log_variance`. Arms have none."""
        if isinstance(self.doses, ArmFeatures):
            return self
        normal_scores, furthest = self.doses.normal_score(sample.dose), tuning.FURTHEST
        expected, held_out = fit_index(sample, self.unit, normal_scores)
        # The floor keeps u finite where the covariates fix the dose.
        deviation = max(float(np.std(normal_scores - held_out)), tuning.LEAST_NOISE**0.5)
        normal = furthest * np.tanh(stats.norm.ppf(np.linspace(0.005, 0.995, 100)) / furthest)
        radials = Radials(-furthest, furthest, tuning.COARSE).centred_on(normal)
        return self._replace(dose_model=DoseModel(expected, deviation, log_variance, radials))


def fit_feature_map(sample: Sample, projection: np.ndarray) -> FeatureMap:
    """For rows like these."""
    return FeatureMap(projection, fit_unit_features(sample.covariates @ projection), fit_dose_features(sample.dose))
