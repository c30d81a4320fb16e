"""How the experiment differs from a plain lottery among the population: in its odds, and in its kinds of unit."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.learners import Features, Featurize, Index, membership_index, shrunk_index
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import Randomization
from learn_jax.treatment.basis import fade


@stored("imbalance", "propensity membership least explained fixed overlap")
class Imbalance(NamedTuple):
    propensity: Index  #: a unit's expected dose, as a normal score
    membership: Index  #: what tells the experiment's units from the population's
    least: float  #: the membership at which the experiment's own units end
    explained: float  #: the share of the variance of the experiment's dose that the covariates predict
    fixed: float  #: from 0 to 1: how far that dose is to be taken as a function of the covariates
    overlap: float  #: of the experiment's units and the population's

    def __call__(self, unit: Features, levels: np.ndarray) -> Features:
        """Also "absent": from 0 for a kind of unit that the experiment has, to 1 for one that it lacks."""
        membership = self.membership(unit, levels)
        return {
            "propensity": self.propensity(unit, levels),
            "membership": np.maximum(membership, self.least),
            "absent": (self.least - membership).clip(0, 1),
        }


def fit_imbalance(population: Sample, experiment: Sample, featurize: Featurize, draw: Randomization) -> Imbalance:
    """Both indices are 0 unless held-out rows show them."""
    some = experiment.take(experiment.spaced(tuning.SUBSAMPLE))
    normal_scores = stats.norm.ppf(stats.rankdata(some.dose) / (some.size + 1))
    propensity, expected = shrunk_index(some, featurize, normal_scores / normal_scores.std())
    explained = max(0.0, float(np.corrcoef(expected, normal_scores)[0, 1])) ** 2 if np.ptp(expected) > 1e-9 else 0.0
    fixed = float(fade(1 - explained, 1 - tuning.MOSTLY_EXPLAINED))
    membership, overlap = membership_index(population, experiment, featurize)
    least = np.sort(membership(featurize(some.covariates), some.levels)[:, 0])[tuning.FEW_ROWS - 1]
    # To adjust for an index that is the dose itself would leave only its errors to learn from. And who takes up
    # an offer is no matter of odds.
    propensity = propensity._replace(factor=propensity.factor * (1 - fixed) if draw.dose_is_random else 0.0)
    return Imbalance(propensity, membership, float(least), explained, fixed, overlap)
