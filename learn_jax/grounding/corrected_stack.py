"""The stack for the corrected curve f.

The joint step's curve, and trees on the experiment's residuals, are each one column of the correction. At a row of
the experiment, the column comes from the member that never saw the row. So their coefficients are the weights of a
stacked regression (Breiman 1996), which is shrunk, and fitted together with the correction's own columns.
"""

from functools import partial

import numpy as np

from learn_jax.grounding.correction import Correction, Regression, fit_correction, own_covariance
from learn_jax.grounding.design import JOINT, TREES
from learn_jax.grounding.fits import Fits
from learn_jax.grounding.links import IDENTITY
from learn_jax.grounding.regression import Target, in_blocks
from learn_jax.grounding.trees import Patience, fit_trees

# Columns that are the same for all units, and so for all learners.
_OF_DOSE = ("basis", "fine", "shape", "edge")


def with_trees(fits: Fits, rows: Regression, patience: Patience) -> tuple[Fits, Regression]:
    """Both with a last column: trees on the working residuals of a first correction, if they predict any."""
    design, sample, fitted = (
        fits.design,
        fits.experiment,
        fit_correction(rows, partial(own_covariance, rows)).fitted,
    )
    z, slope = sample.covariates @ design.stack.projection, rows.link.slope(fitted)
    weights = rows.masses * slope
    target = Target(
        IDENTITY,
        rows.lottery.net(rows.imputed - fitted, rows.masses) / slope,
        weights / weights.mean(),
        fits.folds[1],
    )
    # These residuals are nearly all noise, which a small leaf would follow.
    trees = fit_trees(z, sample.dose, np.zeros((sample.size, target.members)), target, patience, sample.size**0.5)
    if trees is None:
        return fits, rows
    column = target.held_out(in_blocks(lambda some: trees(z[some], sample.dose[some, None])[:, 0], sample.size))
    places, columns = rows.places | {TREES: np.array([rows.columns.shape[1]])}, np.c_[rows.columns, column]
    design = design._replace(terms=(*design.terms, TREES), trees=trees)
    return fits._replace(design=design), rows._replace(places=places, columns=columns)


def learners_shares(rows: Regression, correction: Correction) -> dict[str, float]:
    """Each learner's share of f, by the deviation of its part among the experiment's rows."""
    parts = {name: np.zeros(len(rows.offset)) for name in ("joint", "trees")}
    for term in (JOINT, TREES):
        for place in rows.places.get(term, ()):
            # The joint step's column is its curve less the level, which it takes the place of.
            own = rows.columns[:, place] + (term == JOINT) * rows.offset
            parts[term[1]] = max(correction.coefficients[place], 0.0) * own
    dose_only = np.hstack([own for (unit, dose), own in rows.places.items() if unit == "one" and dose in _OF_DOSE])
    varying = rows.link(correction.fitted) - rows.columns[:, dose_only] @ correction.coefficients[dose_only]
    sizes = {"regression": np.std(varying - sum(parts.values()))} | {k: np.std(v) for k, v in parts.items()}
    total = sum(sizes.values())
    return {name: float(size / total if total else name == "regression") for name, size in sizes.items()}
