"""σ(a), the spread of the imputed outcomes around their curve. It weighs the experiment's rows."""

import numpy as np

from learn_jax.learners import Stack, variance_curve
from learn_jax.score import Rows
from learn_jax.treatment import Treatment


def fit_spread(treatment: Treatment, stack: Stack, history: Rows, eta: np.ndarray) -> Treatment:
    """The `treatment` with the feature "spread": σ(a) in η, from the bridge and the held-out curve `eta` (n_o,)."""
    slope, position = stack.link.slope(fitted := stack.link.mean(eta)), stack.features.doses.position
    # The floor keeps rows whose mean is at the edge of its range from deciding.
    squares = ((history.bridge - fitted) / slope.clip(slope.mean() / 2)) ** 2
    log_variance = np.polyval(variance_curve(position(history.dose), squares), position(treatment.grid))
    return treatment._replace(on_grid={"spread": np.exp(log_variance / 2)[:, None]})


def weighted_by_precision(rows: Rows, treatment: Treatment, unseen: float) -> Rows:
    """With masses W that count each row by the inverse variance at its dose, if nobody chose that.

    Beyond the doses that were tried, the columns are level, so a row there also has the error of an `unseen` slope.
    """
    if not rows.sampling.randomization.dose_is_random:
        return rows
    variances = treatment.features(rows.dose)["spread"][:, 0] ** 2 + (unseen * treatment.beyond(rows.dose)) ** 2
    masses = rows.sampling.masses / variances
    return rows._replace(sampling=rows.sampling._replace(masses=masses / masses.mean()))
