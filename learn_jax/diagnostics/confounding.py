"""What the experiment says of the history's curve: whether it is confounded, and how well each curve does."""

from typing import Any

import numpy as np
from scipy import stats

from learn_jax.grounding import GroundedCurves, Lottery, Rows, balanced_score
from learn_jax.sample import Sample

_COMPARED_UNITS = 8192


def confounding_p_value(
    samples: list[Sample], gaps: list[np.ndarray], columns: list[np.ndarray], lottery: Lottery
) -> float:
    """A Wald test that the `gaps` (n,) between the bridge and the history's curve are alike in both samples.

    They are compared in their regression on `columns` (n, k), the first of which is their deviation.
    """
    rows = []
    for sample, gap, own, sign in zip(samples, gaps, columns, (-1, 1), strict=True):
        none, sampling = own[:, :0], (sample.masses, np.zeros(sample.size, int), sample.cluster)
        rows.append(Rows(none, sample.dose, none, none, sign * gap / own[:, 0], *sampling))
    (seen, read), width = (own / own[:, :1] for own in columns), columns[1].shape[1]
    variances = np.full(width, np.var(rows[1].values))
    found = balanced_score(
        rows[0], rows[1]._replace(lottery=lottery), (seen, read), variances, read.T @ read / len(read)
    )
    sizes, directions = np.linalg.eigh(found.covariance)
    kept = sizes > 1e-8 * sizes[-1] + 1e-18
    statistic = ((found.value @ directions)[kept] ** 2 / sizes[kept]).sum()
    # Hotelling's form, for experiments of few rows or clusters.
    units, count = min(sample.independent_units for sample in samples), max(kept.sum(), 1)
    return float(stats.f.sf(statistic / count * (units - count) / units, count, units - count))


def _network_score(
    samples: tuple[Sample, Sample], curves: GroundedCurves, imputed: np.ndarray, score: float
) -> float:
    """An ungrounded network's mean squared error, given the grounded curve's `score`, on the modelled scale."""
    (history, experiment), ensemble, link = samples, curves.ensemble, curves.link
    if not ensemble.method.sees_experiment:
        errors = imputed - link.modelled(ensemble.at_own_doses(experiment).mean(axis=1))
        return float(np.average(errors**2, weights=experiment.masses))
    # It has learned those rows by heart, and would score far too well. So its distance from the grounded
    # curve, on other units at the experiment's doses, is added to that curve's own held-out error.
    units = history.take(history.spaced(_COMPARED_UNITS))
    doses = np.resize(experiment.dose, (units.size, 1)).astype(float)
    grounded = curves.surface.mean(curves.surface.design(units.covariates, units.levels, doses))
    distance = link.modelled(ensemble.predict(units.covariates, doses).mean(axis=-1)) - grounded
    return score + float(np.average(distance[:, 0] ** 2, 0, units.masses))


def experiment_says(
    samples: tuple[Sample, Sample],
    curves: GroundedCurves,
    *,
    imputed: np.ndarray,
    uncorrected: np.ndarray,
    corrected: np.ndarray,
    errors: np.ndarray,
) -> dict[str, Any]:
    """The size of the correction, and the validation scores, in the outcome's units.

    The arrays are for the experiment's rows, on the modelled scale. The `errors` are those of fits without each.
    """
    change, before, after = (
        float(np.average(each**2, weights=samples[1].masses))
        for each in (corrected - uncorrected, imputed - uncorrected, errors)
    )
    if not curves.grounded:
        before = after = _network_score(samples, curves, imputed, after)
    size = {"size": change**0.5 * curves.scale, "size_in_outcome_sd": change**0.5 / curves.link.factor}
    return {
        "correction": {"applied": curves.grounded, **size},
        "validation_score": after * curves.scale**2,
        "validation_score_uncorrected": before * curves.scale**2,
    }
