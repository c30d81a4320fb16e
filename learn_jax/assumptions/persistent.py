"""A lasting hidden trait reaches every step and the outcome (Imbens, Kallus, Mao and Wang 2022).

    m(x, a, s) = b · late + E_o[Y − b · late | x, a, middle],    E_o[(Y − m) · early] = 0

Given the trait, the early steps reach the late ones and Y only through the middle ones. So what the early steps
still tell of the late ones is the trait, and they are the instrument for b.
"""

import numpy as np

from learn_jax.assumptions.protocol import Case, Premise
from learn_jax.data.tables import FEWEST_ROWS, OBSERVATIONAL
from learn_jax.errors import InputError
from learn_jax.grounding.features import LEADING, SUBSAMPLE
from learn_jax.grounding.regression import cluster_sums, inverse_root

# Below the first F, the estimate is biased. Below the second, a plain interval is too short (Lee et al. 2022).
WEAKEST, _STRONG = 10.0, 104.7


def _strongest_pair(case: Case, premise: Premise, groups: list[np.ndarray], whole: np.ndarray) -> list[np.ndarray]:
    """Weights (d,) on the early and on the late columns whose sums go together most, given the rest."""
    inputs, rows = case.inputs(premise), np.flatnonzero(whole)[:: 1 + whole.sum() // SUBSAMPLE]
    seen = inputs.observational.take(rows)
    known = np.c_[np.vander(seen.dose, 3), inputs.screened(seen)[:, :LEADING], inputs.short_term(seen)].astype(
        float
    )
    values = case.short_term.observational[rows]
    first, second = (own - known @ np.linalg.lstsq(known, own)[0] for own in (values[:, each] for each in groups))
    roots = [inverse_root(own.T @ own / len(rows) + 1e-6 * np.eye(own.shape[1])) for own in (first, second)]
    left, _, right = np.linalg.svd((first @ roots[0]).T @ (second @ roots[1]))
    result = np.zeros((2, values.shape[1]))
    result[0, groups[0]], result[1, groups[1]] = roots[0] @ left[:, 0], roots[1] @ right[0]
    return [*result]


def premise(case: Case) -> Premise:
    """The steps are split in thirds, and b comes from two-stage least squares on held-out residuals."""
    sample, short_term = case.prepared.observational, case.short_term
    if (count := short_term.step.max() + 1) < 3:
        raise InputError(
            f"The assumption 'persistent' needs three or more short-term steps, and there are {count}. Give more."
        )
    early, middle, late = (np.isin(short_term.step, part) for part in np.array_split(np.arange(count), 3))
    # A gap is filled from the other steps, which would tie the instrument to the rest.
    whole, base = np.asarray(short_term.measured[0].all(axis=1)), Premise(learned=middle)
    if whole.sum() < FEWEST_ROWS[OBSERVATIONAL]:
        raise InputError(
            f"The assumption 'persistent' needs rows with every short-term outcome, and there are {whole.sum()}. "
            "Leave out the columns with most gaps."
        )
    pair = _strongest_pair(case, base, [early, late], whole)
    instrument, proxy, outcome = case.unexplained(
        base, *(short_term.observational @ w for w in pair), sample.outcome
    )
    weighted = instrument * sample.masses * whole
    strength = weighted @ proxy
    first_stage = weighted * (proxy - instrument * strength / (weighted @ instrument + 1e-300))
    # The pair was the best of this many.
    tried = early.sum() + late.sum() - 1
    f = float(strength**2 / ((cluster_sums(first_stage[:, None], sample.cluster) ** 2).sum() + 1e-300) / tried)
    weak = f"The early steps say too little about the late ones, given the middle ones (F = {f:.3g})"
    if f < WEAKEST:
        raise InputError(
            f"{weak}: the instrument of the assumption 'persistent' is weak, and needs F = {WEAKEST:g}. Either no "
            "lasting trait shows in the steps, or the history is too small. Use another assumption, or more rows."
        )
    slope = weighted @ outcome / strength
    # The longer arm of Anderson and Rubin's interval, at worst, over that of the plain one.
    widening = 1 / (1 - 1.96 / np.sqrt(f))
    return base._replace(
        known=slope * pair[1],
        error=(pair[1], widening * weighted * (outcome - slope * proxy) / strength),
        figures={"instrument_f": f},
        warnings=(f"{weak}. The instrument is weak, so the intervals are widened.",) * (f < _STRONG),
    )
