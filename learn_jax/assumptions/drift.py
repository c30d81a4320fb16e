"""A constant gap between the samples' short-term outcomes, as when the experiment ran in a better year.

    gap = mean_o(E_e[S | x, a] − S)

A hidden cause that only adds to S averages out over the observational sample, so what is left is drift.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from learn_jax.data.encoding import Prepared
from learn_jax.errors import InputError
from learn_jax.grounding.bridge import ShortTerm
from learn_jax.grounding.design import dose_columns
from learn_jax.grounding.features import LEADING, PILOT_ROWS, interpolate
from learn_jax.grounding.regression import cluster_sums, in_blocks, solve

# A gap is called out at this level, if it also moves the curve by this share of the outcome's deviation.
_LEVEL, _MATTERS = 0.01, 0.1


class Gap(NamedTuple):
    """In each standardized short-term column, with each row's share of its error."""

    size: np.ndarray  #: (d,)
    influence: tuple[np.ndarray, np.ndarray]  #: (n, d) in each sample


def measure_gap(prepared: Prepared, projection: np.ndarray, short_term: ShortTerm) -> Gap | None:
    """The history's own regression takes out most of S. What it leaves in the experiment is read off at its doses.

    There is none if the history's doses are unknown.
    """
    first, second = prepared.observational, prepared.experimental
    dose = first.dose if prepared.history_dose is None else prepared.history_dose
    masses = first.masses * ~np.isnan(dose)
    if masses.sum() < len(dose) / 2:
        return None
    dose, some = np.nan_to_num(dose), first.spaced(PILOT_ROWS)
    units = [sample.covariates @ projection[:, :LEADING] for sample in (first, second)]

    def features(x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        at = 3 * (np.clip(dose, 0, 1)[:, None] - 0.5)
        return np.hstack([at ** np.arange(4), x, x * at, x**2 / 2]).astype(float)

    table = features(units[0][some], dose[some])
    gram = (table.T * masses[some]) @ table + np.eye(table.shape[1]) * np.sqrt(table.shape[1])
    slopes = solve(gram, (table.T * masses[some]) @ short_term.observational[some])
    seen, read = (
        values - in_blocks(lambda rows: features(x[rows], a[rows]) @ slopes, len(a))  # noqa: B023
        for values, x, a in zip(short_term[:2], units, (dose, second.dose), strict=True)
    )
    # The history's regression is confounded along the dose, and along the dose that the covariates foretell.
    chosen = solve(units[0][some].T @ units[0][some] + np.eye(units[0].shape[1]), units[0][some].T @ dose[some])
    tried = np.unique(np.quantile(second.dose.astype(float), np.linspace(0, 1, 257), method="nearest"))
    tried = tried if len(distinct := np.unique(second.dose)) > 257 else distinct.astype(float)
    free = dose_columns(second.dose.astype(float), tried)
    theirs, ours = (
        np.c_[interpolate(a, tried, free), x @ chosen] for x, a in zip(units, (dose, second.dose), strict=True)
    )
    shares, scaled = masses / masses.sum(), ours * second.masses[:, None]
    inverse = np.linalg.pinv(scaled.T @ ours, 1e-9, hermitian=True)
    alpha, errors = scaled @ inverse @ (shares @ theirs), read - ours @ inverse @ (scaled.T @ read)
    return Gap(alpha @ read - shares @ seen, (-shares[:, None] * (seen - shares @ seen), alpha[:, None] * errors))


def take_off(gap: Gap | None, short_term: ShortTerm) -> ShortTerm:
    """The experiment's short-term outcomes, as they would have been in the history's time."""
    if gap is None:
        raise InputError(
            "drift needs the history's doses: without them, a gap between the samples may be the dose's effect. "
            "If nobody in the history got any, add the dose column with 0 in it. Or leave drift off."
        )
    return short_term._replace(experimental=short_term.experimental - gap.size, drift=gap.influence)


def describe_gap(
    gap: Gap | None, slopes: np.ndarray, prepared: Prepared, applied: bool
) -> tuple[dict[str, Any], list[str]]:
    """The summary's `drift`, and warnings. `slopes` (d,) turn short-term outcomes into the standardized outcome."""
    if gap is None:
        return {}, []
    size, samples = float(gap.size @ slopes), prepared[1:3]
    sums = [cluster_sums((own @ slopes)[:, None], s.cluster) for own, s in zip(gap.influence, samples, strict=True)]
    deviation = np.sqrt(sum((each**2).sum() for each in sums)) + 1e-300
    p_value = float(2 * stats.t.sf(abs(size) / deviation, min(s.independent_units for s in samples) - 1))
    shift = size * prepared.encoder.outcome_scale
    message = (
        f"At the same doses and covariates, the experiment's short-term outcomes differ from the history's "
        f"by a gap that moves the whole curve by {shift:.3g}. It is taken for confounding. If it is drift, as "
        "between a good and a bad year, set drift to true. Effects are hardly touched either way."
    )
    warn = not applied and p_value < _LEVEL and abs(size) > _MATTERS
    return {"drift": {"applied": applied, "size": shift, "p_value": p_value}}, [message] * warn
