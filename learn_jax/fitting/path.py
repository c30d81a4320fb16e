"""The effect at each step of a dose that stays on, and how its forecast does on the last measured step."""

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import FLAT
from learn_jax.bridge.sustained import CHANGING, STEADY, fit_series
from learn_jax.designs import Findings
from learn_jax.fitting.grounding import Grounded
from learn_jax.fitting.groundwork import Groundwork
from learn_jax.score import Estimate, balancer
from learn_jax.warnings import AssumptionWarning, of_kind


def fit_path(work: Groundwork, grounded: Grounded, ends: np.ndarray) -> tuple[tuple[Estimate, ...], Findings]:
    """The average curve (grid,) at each step before the outcome's, and tests between the `ends`."""
    encoder, rows, alpha = work.history.encoder, grounded.samples.experiment, grounded.fit.average.weights
    if not (horizon := encoder.roles.study.sustained):
        return (), ({}, [])
    series, treatment = fit_series(work.history), grounded.fit.surface.columns.treatment
    count = min(tuning.LEADING, len(alpha) // tuning.ROWS_A_CONTROL)
    columns = np.c_[treatment.basis(rows.dose), rows.x @ work.history.projection[:, :count]]
    regression = balancer(columns, rows.sampling, FLAT)

    def curve(slopes: np.ndarray) -> Estimate:
        """With the weights α_e of the outcome's own curve."""
        values, errors = np.hsplit(encoder.outcome_scale * work.steps.values @ slopes, [1])
        residuals = regression.left_out(regression.residuals(values[:, 0]))[0]
        return rows.sampling.total(alpha, values[:, 0], residuals).allowing_for({"forecast": errors.T @ alpha})

    contrast = np.diff(treatment.read(np.eye(len(treatment.grid)), encoder.encode_dose(ends)), axis=0).T
    slopes, last = series.forecasts(horizon), len(series.places)
    measured, earlier = slopes[last - 1][:, :1], series.forecasts(last, last - 1)[-1]
    earlier[:, :1] -= measured
    # The trend is the forecast's first error. Doubt about ρ makes it uncertain too.
    miss, truth, trend = (curve(each).times(contrast) for each in (earlier, measured, slopes[last][:, 1:-1]))
    figures = {
        "horizon": horizon,
        "column": encoder.roles.measures[series.places[-1]],
        "doses": encoder.shown(ends),
    }
    figures |= {"persistence": series.persistence, "estimated": float(truth.value[0] + miss.value[0])}
    figures |= {"measured": float(truth.value[0]), "p_value": float(miss.p_value[0])}
    figures |= {"steady_p_value": float(trend.p_value[0])}
    message = CHANGING.format("builds up" if trend.value[0] * truth.value[0] > 0 else "wears off")
    warns = min(trend.p_value[0], miss.p_value[0]) < STEADY
    return tuple(curve(each).pooled() for each in slopes[:-1]), (
        {"sustained": figures},
        of_kind(AssumptionWarning, [message] * bool(warns)),
    )
