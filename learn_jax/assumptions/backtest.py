"""The nearest thing to a check of the assumption: the last short-term step plays the long-term outcome.

Its effect is estimated from the earlier steps, by a regression bridge, and compared with the experiment's own.
"""

from typing import Any

import numpy as np
from scipy import stats

from learn_jax.assumptions.protocol import Case
from learn_jax.grounding import Estimate, Rows, balanced_score, fit_dose_columns
from learn_jax.grounding.balance import Balancer, balancer
from learn_jax.grounding.features import LEADING, SUBSAMPLE, principal_directions
from learn_jax.grounding.gaps import complete_short_term
from learn_jax.grounding.links import IDENTITY
from learn_jax.grounding.regression import Target, at_levels, cluster_sums, level_lines
from learn_jax.sample import Sample

# A miss of less than this share of the measured effect is let pass, however large the tables.
_MATTERS = 0.1
_FEWEST_ROWS, _PAIRED = 20, 6


def _features(x: np.ndarray, earlier: np.ndarray, dose: np.ndarray | None, rows: int) -> np.ndarray:
    """Inputs of the bridge. Curved terms join as far as `rows` observational rows can carry them."""
    parts = [np.ones((len(x), 1)), x, earlier] + ([] if dose is None else [dose, dose**2])
    first, second = np.triu_indices(min(x.shape[1], _PAIRED), 1)
    curved = [earlier**2, x**2, x[:, first] * x[:, second]] + (
        [] if dose is None else [dose**3, earlier * dose, x * dose]
    )
    return np.hstack(parts + curved * (rows > 20 * sum(each.shape[1] for each in parts + curved))).astype(float)


def _least_squares(history: Sample, table: np.ndarray) -> Balancer:
    """On the columns of `table` (n, ·), with a faint ridge for those that repeat each other."""
    return balancer(table.astype(float), history.masses, np.full(table.shape[1], 1e3))


def _regression(history: Sample, dose: np.ndarray, given: np.ndarray) -> Balancer:
    """Least squares in the history, on a parabola in the `dose` and on `given` (n, ·)."""
    return _least_squares(history, np.c_[np.vander(dose, 3), given])


def _covariates(case: Case, samples: list[Sample], fold: np.ndarray, last: np.ndarray) -> list[np.ndarray]:
    """(n, ·) in each sample: the leading covariates, after what stands for the categories of many levels.

    That is their random intercept and slope, for the history's `last` step and for its outcome. Without them, an
    experiment whose odds differ by site would credit the dose with the sites' own differences.
    """
    history, experiment = samples
    seen, read = (sample.covariates @ case.projection[:, :LEADING] for sample in samples)
    if history.levels.size == 0:
        return [seen, read]
    dose = history.dose - history.dose.mean()
    regression = _regression(history, dose, seen)
    for values in (history.outcome, last):
        target = Target(IDENTITY, regression.residuals(values), history.masses, fold)
        for effects in level_lines(history.levels, np.zeros(history.size), target, dose):
            own = target.held_out(at_levels(effects.members, history.levels))
            if (spread := own.std()) > 0:
                seen = np.c_[own / spread, seen]
                read = np.c_[at_levels(effects.members, experiment.levels).mean(axis=1) / spread, read]
    return [seen, read]


def _carried(history: Sample, last: np.ndarray, x: np.ndarray) -> float:
    """What the standardized outcome rises by with the `last` step, given the dose and the covariates `x`."""
    return float(_regression(history, history.dose, np.c_[x, last]).coefficients(history.outcome)[-1])


def _direct_p_value(history: Sample, given: np.ndarray, ends: np.ndarray) -> float:
    """Of the outcome's rise between the doses `ends`, `given` (n, ·) the covariates and all steps.

    That rise is the dose's direct effect, plus any bias under `latent`.
    """
    regression = _regression(history, history.dose, given)
    contrast = np.pad(np.diff(np.vander(ends, 3), axis=0)[0], (0, given.shape[1]))
    weights, errors = regression.weights(contrast[:, None])[:, 0], regression.residuals(history.outcome)
    deviation = np.linalg.norm(cluster_sums((weights * errors)[:, None], history.cluster)) + 1e-12
    return float(2 * stats.t.sf(abs(weights @ history.outcome) / deviation, history.independent_units - 1))


def judged(test: dict[str, Any] | None, error: float) -> dict[str, Any] | None:
    """A `backtest` has missed if a like miss would surely bias the effect by more than its standard `error`.

    With such a bias, a 95% interval covers 83% of the time. It fails if the history also shows the mark of a bias,
    which is a direct effect of the dose. Noise, or a true direct effect of the other sign, can hide that mark.
    """
    if test is None:
        return None
    missed = bool(test["failed"] and test["least_size"] > error)
    return test | {"missed": missed, "failed": missed and test.get("direct_p_value", 0) < 0.05}


def backtest(case: Case, ends: np.ndarray, sees_dose: bool) -> dict[str, Any] | None:
    """The summary's `backtest`, between the encoded doses `ends`; None with a single step, or too few rows.

    Of several measures in the last step, it takes the one that goes most with the long-term outcome.
    """
    prepared, short_term = case.prepared, case.short_term
    last, outcome = short_term.step == short_term.step.max(), prepared.observational.outcome
    place = np.flatnonzero(last)[np.abs(outcome @ short_term.observational[:, last]).argmax()]
    chosen = [np.flatnonzero(measured[:, place]) for measured in short_term.measured]
    chosen = [rows[:: 1 + len(rows) // SUBSAMPLE] for rows in chosen]
    samples: list[Sample] = [sample.take(rows) for sample, rows in zip(prepared.samples, chosen, strict=True)]
    if last.all() or min(map(len, chosen)) < _FEWEST_ROWS or min(np.ptp(each.dose) for each in samples) == 0:
        return None
    # Gaps are filled again, without a look at the last step.
    used = prepared.observational.observed.any(axis=0)
    used[-1] = False
    values = [own[rows, place].astype(float) for own, rows in zip(short_term.both, chosen, strict=True)]
    units = _covariates(case, samples, case.fold[chosen[0]], values[0])
    earlier = [complete_short_term(sample, x, used.ravel())[0] for sample, x in zip(samples, units, strict=True)]
    if earlier[0].shape[1] > LEADING:
        directions = principal_directions(earlier[0], LEADING)
        earlier = [each @ directions / (earlier[0] @ directions).std(axis=0).clip(1) for each in earlier]
    centre, spread = samples[0].dose.mean(), samples[0].dose.std()
    features = [
        _features(x, s, (sample.dose[:, None] - centre) / spread if sees_dose else None, samples[0].size)
        for x, s, sample in zip(units, earlier, samples, strict=True)
    ]
    slopes = _least_squares(samples[0], features[0]).coefficients(values[0])
    errors = [own - table @ slopes for own, table in zip(values, features, strict=True)]

    basis, adjusted = fit_dose_columns(samples[1].dose), samples[1].size // _FEWEST_ROWS
    theirs, ours = (np.c_[basis(s.dose), x[:, :adjusted]] for s, x in zip(samples, units, strict=True))
    further = np.zeros(ours.shape[1] - len(basis.freedom))
    totals = np.r_[np.diff(basis(ends), axis=0)[0], further][:, None]

    def effect(seen: np.ndarray, read: np.ndarray) -> Estimate:
        history, experiment = (
            Rows(x, s.dose, table, x[:, :0], own, s.masses, np.zeros(s.size, int), s.cluster)
            for x, s, table, own in zip(units, samples, features, (seen, read), strict=True)
        )
        noise, lottery = float(np.var(read)) + 1e-12, case.lottery.take(chosen[1])
        variances = np.r_[lottery.dose_variances(basis, len(read), noise), further + 1] * noise
        return balanced_score(history, experiment._replace(lottery=lottery), (theirs, ours), variances, totals)

    missed, measured = effect(errors[0], -errors[1]), effect(0 * errors[0], values[1]).value[0]
    p_value = float(2 * stats.t.sf(abs(missed.value[0]) / (missed.error[0] + 1e-9), missed.freedom))
    scale = prepared.short_term_scale[place]
    carried = _carried(samples[0], values[0], units[0]) * prepared.encoder.outcome_scale
    found = {
        "assumption": "latent" if sees_dose else "surrogate",
        "column": prepared.encoder.roles.measures[place],
        "doses": prepared.encoder.decode_dose(ends).tolist(),
        "estimated": float((measured + missed.value[0]) * scale),
        "measured": float(measured * scale),
        "p_value": p_value,
        "size": float(missed.value[0] * carried),
        "least_size": float(max(abs(missed.value[0]) - missed.half_width(0.05)[0], 0) * abs(carried)),
        "failed": bool(abs(missed.value[0]) > _MATTERS * abs(measured)),
    }
    if sees_dose:
        found["direct_p_value"] = _direct_p_value(samples[0], np.c_[units[0], earlier[0], values[0]], ends)
    return found
