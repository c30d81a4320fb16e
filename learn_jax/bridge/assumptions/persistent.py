"""A lasting hidden trait reaches every step and the outcome (Imbens, Kallus, Mao and Wang 2022).

    m(x, a, s) = b · late + E_o[Y − b · late | x, a, middle],    E_o[(Y − m) · early] = 0

Given the trait, the early steps reach the late ones and Y only through the middle ones. So what the early steps
still tell of the late ones is the trait, and they are the instrument for b.
"""

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import inverse_root
from learn_jax.bridge.assumptions import register
from learn_jax.bridge.fit import unexplained
from learn_jax.bridge.history import History, Premise
from learn_jax.data.tables import FEWEST_ROWS, OBSERVATIONAL
from learn_jax.errors import InputError
from learn_jax.treatment import dose_columns

# Below this F, a plain interval is too short (Lee et al. 2022), and the user is told.
_STRONG = 104.7


def _strongest_pair(history: History, thirds: list[np.ndarray], whole: np.ndarray) -> np.ndarray:
    """(2, d): weights on the early and on the late columns whose sums go together most, given the rest."""
    (early, middle, late), rows = thirds, np.flatnonzero(whole)[:: 1 + whole.sum() // tuning.SUBSAMPLE]
    some, values = history.sample.take(rows), history.steps.values[rows].astype(float)
    given = np.c_[
        np.ones(some.size),
        dose_columns(some.dose, 2),
        some.covariates @ history.projection[:, : tuning.LEADING],
        values[:, middle],
    ]
    first, second = (own - given @ np.linalg.lstsq(given, own)[0] for own in (values[:, early], values[:, late]))
    roots = [inverse_root(own.T @ own / len(rows) + 1e-6 * np.eye(own.shape[1])) for own in (first, second)]
    left, _, right = np.linalg.svd((first @ roots[0]).T @ (second @ roots[1]))
    result = np.zeros((2, values.shape[1]))
    result[0, early], result[1, late] = roots[0] @ left[:, 0], roots[1] @ right[0]
    return result


@register("persistent")
def premise(history: History) -> Premise:
    """The steps are split in thirds, and b comes from two-stage least squares on held-out residuals."""
    step, sampling = history.step_of_column, history.sampling
    if (count := step.max() + 1) < 3:
        raise InputError(
            f"The assumption 'persistent' needs three or more short-term steps, and there are {count}. Give more."
        )
    early, middle, late = thirds = [np.isin(step, part) for part in np.array_split(np.arange(count), 3)]
    # A gap is filled from the other steps, which would tie the instrument to the rest.
    whole, base = np.asarray(history.steps.measured.all(axis=1)), Premise(learned=middle)
    if whole.sum() < FEWEST_ROWS[OBSERVATIONAL]:
        raise InputError(
            f"The assumption 'persistent' needs rows with every short-term outcome, and there are {whole.sum()}. "
            "Leave out the columns with most gaps."
        )
    pair = _strongest_pair(history, thirds, whole)
    sums = *(pair @ history.steps.values.T), history.sample.outcome
    instrument, proxy, outcome = (unexplained(history, base, each) for each in sums)
    weights = (instrument * sampling.masses * whole)[:, None]
    first_stage = sampling.total(
        weights, proxy, proxy - instrument * (proxy @ weights) / (instrument @ weights + 1e-300)
    )
    # The pair was the best of so many.
    f = float(first_stage.value[0] ** 2 / (first_stage.stderr[0] ** 2 + 1e-300) / (early.sum() + late.sum() - 1))
    weak = f"The early steps say too little about the late ones, given the middle ones (F = {f:.3g})"
    if f < tuning.WEAKEST:
        raise InputError(
            f"{weak}: the instrument of the assumption 'persistent' is weak, and needs F = {tuning.WEAKEST:g}. "
            "Either no lasting trait shows in the steps, or the history is too small. Use another assumption, or "
            "more rows."
        )
    weights /= first_stage.value
    slope = outcome @ weights[:, 0]
    # The longer arm of Anderson and Rubin's interval, at worst, over that of the plain one.
    widening = 1 / (1 - 1.96 / np.sqrt(f))
    return base._replace(
        known=slope * pair[1],
        error=(pair[1], sampling.total(weights, outcome, widening * (outcome - slope * proxy))),
        figures={"instrument_f": f},
        warnings=(f"{weak}. The instrument is weak, so the intervals are widened.",) * (f < _STRONG),
    )
