"""What can be checked about a fit without knowing the truth, and the warnings that follow from it."""

from typing import Any

import jax
import numpy as np
from scipy import stats

from learn_jax.data.encoding import Prepared
from learn_jax.inference.bridge import BridgeInputs
from learn_jax.inference.choice import fit_choice
from learn_jax.inference.features import UnitBasis, fit_dose_basis
from learn_jax.inference.grounding import Grounded
from learn_jax.methods import hyper_of
from learn_jax.methods.learn import outcome_weights
from learn_jax.sample import Sample
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.replication import Job

_MOST_ROWS = 8192
_BATCH = 512
SMALL_EXPERIMENT = 100


def _spaced(sample: Sample, most: int = _MOST_ROWS) -> Sample:
    return sample.take(slice(0, None, -(-sample.size // most)))


def dose_ranges(prepared: Prepared) -> dict[str, list[float]]:
    """The doses that both samples cover, in the user's units: all, without the extreme ones, and the bulk."""
    low, high = prepared.encoder.dose_range
    result, shared = {}, np.array([0.0, 1.0])
    for name, tail in (("shared_doses", 0.0), ("supported_doses", 0.005), ("common_doses", 0.15)):
        samples = prepared.observational, prepared.experimental
        starts, ends = np.transpose([np.quantile(s.dose, [tail, 1 - tail], method="nearest") for s in samples])
        if starts.max() < ends.min():
            shared = np.array([starts.max(), ends.min()], float)
        # Rounding takes off the error that float32 put on.
        result[name] = np.round(low + shared * (high - low), 6 - int(np.ceil(np.log10(high - low)))).tolist()
    return result


def weights_and_balance(job: Job, inputs: BridgeInputs, ensemble: Ensemble) -> tuple[dict[str, Any], np.ndarray]:
    """How far weights bring the observational sample toward the experiment, and the weights themselves.

    They are the method's own if it has any. Otherwise they are transport weights on short-term residuals.
    """
    rng = np.random.default_rng(job.seed)
    size = min(_BATCH, job.observational.size)
    rows = rng.permutation(job.observational.size)[: size * (min(job.observational.size, _MOST_ROWS) // size)]
    some = rng.permutation(job.experimental.size)[:_BATCH]
    seen, target = inputs.observational.take(rows), inputs.experimental.take(some)

    def parts(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, short_term = np.split(sample.covariates, [inputs.split], axis=1)
        centred = sample.dose[:, None] - 0.5
        return x, np.column_stack([x, x * centred, centred ** np.arange(3)]), short_term

    (x, basis, short_term), (target_x, target_basis, target_short_term) = parts(seen), parts(target)
    slopes = np.linalg.solve(basis.T @ basis + np.eye(basis.shape[1]), basis.T @ short_term)
    residuals, target_residuals = short_term - basis @ slopes, target_short_term - target_basis @ slopes

    batches = np.arange(len(rows)).reshape(-1, size)
    hyper, experiment = hyper_of(job.settings), job.experimental.take(some)
    weights = np.concatenate(
        [ensemble.weights(job.observational.take(rows[b]), experiment, hyper) for b in batches]
    )
    used = bool(np.ptp(weights) > 0)
    if not used:
        weigh = jax.jit(outcome_weights)
        weights = size * np.concatenate(
            [
                weigh(
                    [(residuals[b], target_residuals), (x[b], target_x), (seen.dose[b], target.dose)],
                    np.ones(size),
                    1.0,
                )
                for b in batches
            ]
        )

    def with_dose(values: np.ndarray, sample: Sample) -> np.ndarray:
        return values * (sample.dose[:, None] - seen.dose.mean())

    balance = {}
    for name, (ours, theirs) in {
        "covariates": (x, target_x),
        "dose": (seen.dose[:, None], target.dose[:, None]),
        "short_term": (short_term, target_short_term),
        "short_term_residual_by_dose": (with_dose(residuals, seen), with_dose(target_residuals, target)),
    }.items():
        spread = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / 2) + 1e-9
        balance[name] = {
            when: float((np.abs(np.average(ours, axis=0, weights=w) - theirs.mean(axis=0)) / spread).mean())
            for when, w in (("before", None), ("after", weights))
        }
    share = float(weights.mean() ** 2 / (weights**2).mean())
    summary = {
        "used_in_training": used,
        "effective_share": share,
        "effective_sample_size": share * job.observational.size,
    }
    return {"weights": summary, "balance": balance}, weights


def overlap(prepared: Prepared, units: UnitBasis) -> dict[str, float]:
    """1 is full overlap and 0 is none; and how much of the experiment's dose its covariates explain."""
    observational, experimental = _spaced(prepared.observational), _spaced(prepared.experimental)
    shares = [np.histogram(s.dose, bins=5, range=(0, 1))[0] / s.size for s in (observational, experimental)]
    inside = (observational.dose >= experimental.dose.min()) & (observational.dose <= experimental.dose.max())

    # A discriminant is fitted on one half of the rows and tells the samples apart on the other.
    first, second = (
        np.column_stack([(u := units(s.covariates))["linear"], u["square"]]) for s in (observational, experimental)
    )
    separation = []
    for fit, test in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
        scatter = np.atleast_2d(np.cov(first[fit].T)) + 0.1 * np.eye(first.shape[1])
        direction = np.linalg.solve(scatter, second[fit].mean(axis=0) - first[fit].mean(axis=0))
        wins = stats.mannwhitneyu(second[test] @ direction, first[test] @ direction, method="asymptotic").statistic
        separation.append(wins / len(first[test]) / len(second[test]))

    choice = fit_choice(experimental, units, fit_dose_basis(experimental.dose, experimental.dose))
    return {
        "doses": float(np.minimum(*shares).sum()),
        "observational_doses_in_experimental_range": float(inside.mean()),
        "covariates": float(min(1.0, 2 - 2 * np.mean(separation))),
        "experimental_dose_explained": float(1 - choice.deviations[1] ** 2),
    }


def network_score(job: Job, ensemble: Ensemble, grounded: Grounded, readings: np.ndarray) -> float:
    """The mean squared error of an ungrounded network against the readings."""
    if not ensemble.method.sees_experiment:
        return float(np.mean((readings - ensemble.at_own_doses(job.experimental).mean(axis=1)) ** 2))
    # It has learned those rows by heart, and would score far too well. So its distance from the grounded
    # curve, on other units at the experiment's doses, is added to that curve's own held-out error.
    x = _spaced(job.observational).covariates
    doses = np.resize(job.experimental.dose, (len(x), 1)).astype(float)
    distance = ensemble.predict(x, doses).mean(axis=-1) - grounded.surface.curves(
        x, doses, np.empty((len(x), 1, 0))
    )
    return float(np.mean(grounded.errors**2) + np.mean(distance**2))


def experiment_says(grounded: Grounded, outcome_scale: float, ungrounded_score: float | None) -> dict[str, Any]:
    """The size of the correction, the test, and the validation score, in the outcome's units."""
    corrected = ungrounded_score is None
    before, after = (ungrounded_score or np.mean(e**2) for e in (grounded.uncorrected_errors, grounded.errors))
    size = float(np.sqrt(np.mean(grounded.correction**2)))
    return {
        "correction": {"applied": corrected, "size": size * outcome_scale, "size_in_outcome_sd": size},
        "hidden_confounding_p_value": grounded.p_value,
        "validation_score": float(after * outcome_scale**2),
        "validation_score_uncorrected": float(before * outcome_scale**2),
    }


def warnings_for(metrics: dict[str, Any]) -> list[str]:
    """Plain statements of what makes the curve doubtful."""
    shared, rows = metrics["overlap"], metrics["rows"]["experimental"]["rows_used"]
    low, high = metrics["supported_doses"]
    checks = [
        (
            rows < SMALL_EXPERIMENT,
            f"The experiment is too small to correct much: {rows} rows, where {SMALL_EXPERIMENT} is a minimum. "
            "Confounding may remain in the curve.",
        ),
        (
            shared["doses"] < 0.35 or shared["observational_doses_in_experimental_range"] < 0.6,
            f"The doses of the two samples overlap poorly. Trust the curve only from {low:.4g} to {high:.4g}, "
            "and only near doses that both samples hold.",
        ),
        (
            shared["covariates"] < 0.25,
            "The covariates of the two samples overlap poorly: the experiment holds other kinds of units. "
            "Its correction may not carry over to the observational sample.",
        ),
        (
            shared["experimental_dose_explained"] > 0.8,
            "The experiment's dose is nearly a function of the covariates. It cannot show what another dose "
            "would do to the same unit, so the curves rest on the model's form.",
        ),
        (
            not metrics["correction"]["applied"] and metrics["hidden_confounding_p_value"] < 0.01,
            "The experiment shows hidden confounding, and this method does not remove it. "
            "Use learn-grounded, or set grounding to true.",
        ),
    ]
    return [message for failed, message in checks if failed]
