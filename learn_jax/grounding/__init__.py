"""Grounding: the long-term curve, from the history's bridge and the experiment's short-term outcomes.

Its parts are learners, weights and the score; docs/method.md has their equations. The names here are all that
decisions and diagnostics need of a fit.
"""

from learn_jax.grounding.balance import MOST_LEVERAGE
from learn_jax.grounding.curves import Band, Curves, GroundedCurves, Population, joint_half_width, largest_errors
from learn_jax.grounding.doses import fit_dose_columns
from learn_jax.grounding.features import SUBSAMPLE
from learn_jax.grounding.held_out import HeldOut
from learn_jax.grounding.indices import MOSTLY_EXPLAINED
from learn_jax.grounding.lottery import Lottery
from learn_jax.grounding.record import Modifiers, Record, Rows, Scorer, balanced_score
from learn_jax.grounding.regression import cluster_sums
from learn_jax.grounding.score import Estimate

__all__ = [
    "MOSTLY_EXPLAINED",
    "MOST_LEVERAGE",
    "SUBSAMPLE",
    "Band",
    "Curves",
    "Estimate",
    "GroundedCurves",
    "HeldOut",
    "Lottery",
    "Modifiers",
    "Population",
    "Record",
    "Rows",
    "Scorer",
    "balanced_score",
    "cluster_sums",
    "fit_dose_columns",
    "joint_half_width",
    "largest_errors",
]
