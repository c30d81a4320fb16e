"""How the experiment differs from a plain lottery among the population: in its odds, and in its kinds of unit."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from learn_jax import tuning
from learn_jax.learners import Features, Featurize, Index, membership_index, shrunk_index
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import Randomization
from learn_jax.treatment.basis import fade


@stored("imbalance", "propensity membership least explained fixed overlap holes")
class Imbalance(NamedTuple):
    propensity: Index  #: a unit's expected dose, as a normal score
    membership: Index  #: what tells the experiment's units from the population's
    least: float  #: the membership at which the experiment's own units end
    explained: float  #: the share of the variance of the experiment's dose that the covariates predict
    fixed: float  #: from 0 to 1: how far that dose is to be taken as a function of the covariates
    overlap: float  #: of the experiment's units and the population's
    #: Each is a screened covariate's place, and a range in it that the experiment lacks.
    holes: np.ndarray = np.empty((0, 3))

    def __call__(self, unit: Features, levels: np.ndarray) -> Features:
        """Also "absent": from 0 for a kind of unit that the experiment has, to 1 for one that it lacks."""
        membership, (place, low, high) = self.membership(unit, levels), self.holes.T
        values = unit["linear"][:, place.astype(int)]
        in_hole = ((low < values) & (values < high)).any(axis=1, keepdims=True)
        return {
            "propensity": self.propensity(unit, levels),
            "membership": np.maximum(membership, self.least),
            "absent": np.maximum((self.least - membership).clip(0, 1), in_hole),
        }


def _holes(population: np.ndarray, experiment: np.ndarray, ends: np.ndarray, units: float) -> np.ndarray:
    """`Imbalance.holes`: ranges between two of the experiment's values that hold too much of the population.

    An index is too smooth to see them. A range is no hole if those beside it are wide too: the experiment is then
    only thin there. Its `ends` (2, d) count among its values. `units` is the number of independent ones in the
    smaller sample.
    """
    found, near = [np.empty((0, 3))], np.r_[np.ones(tuning.FEW_ROWS), 0, np.ones(tuning.FEW_ROWS)]
    for place, (theirs, ours) in enumerate(zip(np.sort(population.T), np.r_[experiment, ends].T, strict=True)):
        ours = np.unique(ours)
        share = (np.searchsorted(theirs, ours[1:]) - np.searchsorted(theirs, ours[:-1], "right")) / len(theirs)
        unlikely = units * (1 - share) ** (units / 2) < 0.01 / population.shape[1]
        beside = ndimage.convolve(share, near, mode="constant")
        is_hole = unlikely & (share > np.maximum(tuning.EDGE, tuning.FEW_ROWS * beside))
        found.append(np.c_[np.full(len(share), place), ours[:-1], ours[1:]][is_hole])
    return np.vstack(found)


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
    samples = population.take(population.spaced(tuning.SUBSAMPLE)), some
    values = [featurize(each.covariates)["linear"] for each in samples]
    # A kind of unit that never got the low doses, or never the high ones, shows no effect either.
    (low, high), ends = np.quantile(some.dose, [1 / 3, 2 / 3]), np.quantile(values[1], [0, 1], axis=0)
    parts = [some.dose <= low, some.dose >= high] if draw.dose_is_random and not fixed > 0.5 else [slice(None)]
    units = [min(samples[0].independent_units, some.take(rows).independent_units) for rows in parts]
    holes = np.vstack(
        [_holes(values[0], values[1][rows], ends, own) for rows, own in zip(parts, units, strict=True)]
    )
    return Imbalance(propensity, membership, float(least), explained, fixed, overlap, holes)
