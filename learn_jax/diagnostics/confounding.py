"""What the experiment says of the history's curve: whether it is confounded, and how well each curve does."""

from typing import Any

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.curves import Correction, Curves, Scorer
from learn_jax.data.encoding import Prepared
from learn_jax.score import Estimate, Imputed, Rows, Sampling, Variances, score
from learn_jax.treatment import are_arms


def _selection(scorer: Scorer, rows: Rows, eta: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its plainest shapes (n, ·); m less the curve `eta`; and σ(a).

    The shapes are a constant, the dose residual and a bend; or the largest of the arms that both samples have.
    """
    columns, (history, _, experiment, *_) = scorer.curves.surface.columns, scorer.samples
    inputs, spread = columns.stack.features(*rows.at_own_doses()), columns.treatment.features(rows.dose)["spread"]
    eta, dose = columns.stack(inputs)[:, 0].mean(axis=1) if eta is None else eta, inputs.flat[1]
    if are_arms(rows.dose):
        shapes = 1.0 * (rows.dose[:, None] == np.intersect1d(history.dose, experiment.dose)[: tuning.MANY_ARMS])
    else:
        shapes = np.hstack([dose["one"], dose["residual"] / spread, dose["bend"]])
    return shapes, rows.bridge - columns.stack.link.mean(eta), spread[:, 0]


def p_value(scorer: Scorer, history_curve: np.ndarray) -> float | None:
    """A Wald test that the bridge less the history's curve has the same regression in both samples.

    `history_curve` is η_o at the history's kept rows, held out.
    """
    history, experiment = scorer.samples.history, scorer.samples.experiment
    shapes, gaps, spread = _selection(scorer, experiment, None)
    if (prior := np.ones(shapes.shape[1])).size == 0:
        return None
    totals, variances = shapes.T @ shapes / len(shapes), Variances(prior, prior, np.var(gaps / spread))

    def regression(sampling: Sampling, shapes: np.ndarray, gaps: np.ndarray, spread: np.ndarray) -> Estimate:
        return score(sampling, Imputed.measured(gaps / spread), shapes, variances, totals).estimate

    # The gaps are over σ(a) already, so the experiment's rows need no weights for their precision.
    masses = experiment.sampling.masses * (spread**2 if experiment.sampling.randomization.dose_is_random else 1)
    in_experiment = regression(experiment.sampling._replace(masses=masses / masses.mean()), shapes, gaps, spread)
    in_history = regression(history.sampling, *_selection(scorer, history, history_curve))
    difference = in_experiment.plus(in_history.scaled(-1))
    sizes, directions = np.linalg.eigh(difference.covariance)
    shown = sizes > 1e-8 * sizes[-1] + 1e-18
    statistic = ((difference.value @ directions)[shown] ** 2 / sizes[shown]).sum()
    # Hotelling's form, for experiments of few rows or clusters.
    units, count = min(len(np.unique(rows.sampling.units)) for rows in (history, experiment)), max(shown.sum(), 1)
    return float(stats.f.sf(statistic / count * (units - count) / units, count, units - count))


def _network_error(prepared: Prepared, curves: Curves, imputed: np.ndarray, grounded_error: float) -> float:
    """An ungrounded network's mean squared error, given the grounded curves', on the modelled scale."""
    network, link, (history, sample) = curves.network, curves.link, prepared.samples
    assert network
    if not network.method.sees_experiment:
        errors = imputed - link.modelled(network.at_own_doses(sample).mean(axis=1))
        return float(np.average(errors**2, weights=sample.masses))
    # It has learned those rows by heart, and would score far too well. So its distance from the grounded
    # curve, on other units at the experiment's doses, is added to that curve's own held-out error.
    units = history.take(history.spaced(tuning.SUBSAMPLE // 2))
    doses = np.resize(sample.dose, (units.size, 1)).astype(float)
    grounded = curves.surface.mean(curves.surface.columns(units.covariates, units.levels, doses))
    distance = link.modelled(network.predict(units.covariates, doses).mean(axis=-1)) - grounded
    return grounded_error + float(np.average(distance[:, 0] ** 2, 0, units.masses))


def experiment_says(
    prepared: Prepared, curves: Curves, imputed: np.ndarray, correction: Correction
) -> dict[str, Any]:
    """The size of the correction, and the validation scores, in the outcome's units."""
    uncorrected = curves.link.mean(curves.surface.columns.stack.at_own_doses(prepared.experimental).mean(axis=1))
    change, before, after = (
        float(np.average(each**2, weights=prepared.experimental.masses))
        for each in (correction.fitted - uncorrected, imputed - uncorrected, correction.errors)
    )
    if not curves.grounded:
        before = after = _network_error(prepared, curves, imputed, after)
    size = {"size": change**0.5 * curves.scale, "size_in_outcome_sd": change**0.5 / curves.link.factor}
    return {
        "correction": {"applied": curves.grounded, **size},
        "validation_score": after * curves.scale**2,
        "validation_score_uncorrected": before * curves.scale**2,
    }
