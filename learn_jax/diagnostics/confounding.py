"""What the experiment says of the observational curve: whether it is confounded, and how well each curve does."""

from typing import Any

import numpy as np
from scipy import stats

from learn_jax.grounding.bridge import Bridge
from learn_jax.grounding.curves import GroundedCurves
from learn_jax.grounding.design import Designed
from learn_jax.grounding.features import PILOT_ROWS, interpolate
from learn_jax.grounding.learners import Learned
from learn_jax.grounding.regression import cluster_sums, in_blocks
from learn_jax.grounding.scores import Scored
from learn_jax.sample import Sample

_COMPARED_UNITS = 8192


def confounding_p_value(
    samples: tuple[Sample, Sample], curve: Learned, bridge: Bridge, designed: Designed
) -> float:
    """A Wald test that the bridge less the observational curve has the same regression in both samples.

    Its columns are the plainest shapes of selection: a constant, the dose's surprise, and the dose's square.
    """
    design, rows = designed.design, samples[0].spaced(PILOT_ROWS)
    seen = (bridge.held_out - bridge.target.link.mean(curve.held_out))[rows]
    read = bridge.experimental.mean(axis=1) - designed.uncorrected

    def columns_of(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        x, levels, dose = sample.covariates, sample.levels, sample.dose[:, None].astype(float)
        surprise = in_blocks(lambda r: design.stack.features(x[r], levels[r], dose[r])[1]["surprise"][:, 0], len(x))
        spread = interpolate(dose[:, 0], design.doses.grid, design.doses.spread)
        shapes = np.column_stack([spread, surprise, spread * design.stack.doses(dose)["bend"][:, 0]])
        return shapes, shapes * sample.masses[:, None] / spread**2

    fits = []
    for sample, errors in ((samples[0].take(rows), seen), (samples[1], read)):
        columns, weighted = columns_of(sample)
        information = weighted.T @ columns
        slopes = np.linalg.lstsq(information, weighted.T @ errors, rcond=1e-8)[0]
        scores = cluster_sums(weighted * (errors - columns @ slopes)[:, None], sample.cluster)
        fits.append((information, slopes, scores.T @ scores))
    (first, before, first_meat), (second, after, second_meat) = fits
    carried = second @ np.linalg.pinv(first, 1e-8, hermitian=True)
    sizes, directions = np.linalg.eigh(second_meat + carried @ first_meat @ carried.T)
    kept = sizes > 1e-8 * sizes[-1] + 1e-12
    statistic = ((directions.T @ second @ (after - before))[kept] ** 2 / sizes[kept]).sum()
    # Hotelling's form, for experiments of few rows or clusters.
    units, count = min(sample.independent_units for sample in samples), max(kept.sum(), 1)
    return float(stats.f.sf(statistic / count * ((units - count) / units) ** 2, count, units - count))


def network_score(
    samples: tuple[Sample, Sample], curves: GroundedCurves, readings: np.ndarray, scored: Scored
) -> float:
    """The mean squared error of an ungrounded network against the readings, on the modelled scale."""
    (observational, experimental), ensemble, surface = samples, curves.ensemble, curves.surface
    link = surface.design.stack.link
    if not ensemble.method.sees_experiment:
        errors = readings - link.modelled(ensemble.at_own_doses(experimental).mean(axis=1))
        return float(np.average(errors**2, weights=experimental.masses))
    # It has learned those rows by heart, and would score far too well. So its distance from the grounded
    # curve, on other units at the experiment's doses, is added to that curve's own held-out error.
    units = observational.take(observational.spaced(_COMPARED_UNITS))
    doses = np.resize(experimental.dose, (units.size, 1)).astype(float)
    grounded = link.mean(surface.eta(surface.design(units.covariates, units.levels, doses)))
    distance = link.modelled(ensemble.predict(units.covariates, doses).mean(axis=-1)) - grounded
    return float(
        np.average(scored.errors**2, weights=experimental.masses) + np.average(distance[:, 0] ** 2, 0, units.masses)
    )


def experiment_says(
    samples: tuple[Sample, Sample], curves: GroundedCurves, designed: Designed, readings: np.ndarray, scored: Scored
) -> dict[str, Any]:
    """The size of the correction, and the validation scores, in the outcome's units."""
    factor = curves.surface.design.stack.link.factor
    scale = curves.encoder.outcome_scale / factor
    change, before, after = (
        float(np.average(each**2, weights=samples[1].masses))
        for each in (scored.fitted - designed.uncorrected, readings - designed.uncorrected, scored.errors)
    )
    if not curves.grounded:
        before = after = network_score(samples, curves, readings, scored)
    return {
        "correction": {
            "applied": curves.grounded,
            "size": change**0.5 * scale,
            "size_in_outcome_sd": change**0.5 / factor,
        },
        "validation_score": after * scale**2,
        "validation_score_uncorrected": before * scale**2,
    }
