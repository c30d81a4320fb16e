"""All that the estimator knows of the dose: amount.py and arms.py have the two kinds.

A sample's doses are floats from 0 to 1 if they are amounts, and of the type `ARM_CODE` if they are arms. The
functions here choose by that, and what they give takes plain floats. Two arms are the amounts 0 and 1.
"""

import numpy as np

from learn_jax import tuning
from learn_jax.data.encoder import Encoder
from learn_jax.sample import ARM_CODE
from learn_jax.treatment import basis, features, support
from learn_jax.treatment.amount import Treatment
from learn_jax.treatment.arms import ArmBasis, ArmFeatures, ArmSupport, ArmTreatment
from learn_jax.treatment.basis import DoseBasis
from learn_jax.treatment.features import DoseFeatures
from learn_jax.treatment.support import Support


def are_arms(doses: np.ndarray) -> bool:
    """Whether a sample's `doses` have no order."""
    return doses.dtype == ARM_CODE


def fit_treatment(history: np.ndarray, experiment: np.ndarray) -> Treatment:
    """From each sample's doses (n,)."""
    return (ArmTreatment if are_arms(experiment) else Treatment).fit(history, experiment)


def fit_dose_basis(doses: np.ndarray) -> DoseBasis:
    """b(a), for a sample with these `doses` (n,)."""
    return ArmBasis.fit(doses) if are_arms(doses) else basis.of_amounts(doses)


def fit_dose_features(doses: np.ndarray) -> DoseFeatures | ArmFeatures:
    """What the learners read of doses like the history's (n,)."""
    if are_arms(doses):
        return ArmFeatures(ArmBasis.fit(doses), tuning.MANY_ARMS, 2 * tuning.LEADING)
    return features.of_amounts(doses)


def fit_support(encoder: Encoder, history: np.ndarray, experiment: np.ndarray) -> Support:
    """From each sample's encoded doses."""
    return ArmSupport.of(encoder.arms.tried) if encoder.arms else support.of_amounts(encoder, history, experiment)


def dose_columns(doses: np.ndarray, degree: int = 1) -> np.ndarray:
    """(n, ·): to adjust a regression for a sample's `doses`: powers of the standardized amount, or contrasts."""
    if are_arms(doses):
        return ArmBasis.fit(doses)(doses)[:, 1:]
    return ((doses - doses.mean()) / (doses.std() + 1e-9))[:, None] ** np.arange(1, degree + 1)
