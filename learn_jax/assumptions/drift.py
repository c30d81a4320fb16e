"""A constant gap between the samples' short-term outcomes, as when the experiment ran in a better year.

    E_e[S | x, a] − E_o[S | x, a] = drift + confounding(x, a)

Confounding averages out over the history only if the hidden cause adds to S, whatever the dose. But those who got
just the dose that their covariates foretell have a middling hidden cause, however it acts. So drift is read off at
their doses. That leaves a little of a skewed cause, so the distance between the two readings counts as error.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from learn_jax.data.encoding import Prepared
from learn_jax.errors import InputError
from learn_jax.grounding.balance import balancer
from learn_jax.grounding.doses import fit_dose_columns
from learn_jax.grounding.features import LEADING, SUBSAMPLE
from learn_jax.grounding.gaps import ShortTerm, complete_short_term
from learn_jax.grounding.lottery import Lottery
from learn_jax.grounding.regression import FREE_VARIANCE, cluster_sums, in_blocks, solve
from learn_jax.sample import Sample

# A gap is called out at this level, if it also moves the curve by this share of the outcome's deviation.
_LEVEL, _MATTERS = 0.01, 0.1


class Gap(NamedTuple):
    """In each standardized short-term column, with each row's share of its error."""

    size: np.ndarray  #: (d,)
    influence: tuple[np.ndarray, np.ndarray]  #: (n, d) in each sample
    plain: np.ndarray  #: (d,) its mean over the history's own doses


def _history(
    prepared: Prepared, projection: np.ndarray, short_term: ShortTerm
) -> tuple[Sample, np.ndarray, np.ndarray]:
    """All of its units, since those who have an outcome may have done better; their doses, or NaN; and their S."""
    fitted, everyone = prepared.observational, prepared.population
    if everyone.size == fitted.size or np.nanstd(np.r_[everyone.dose, 0]) == 0:
        return (
            fitted,
            fitted.dose if prepared.history_dose is None else prepared.history_dose,
            short_term.observational,
        )
    dose = np.where(everyone.observed.any(axis=(1, 2)), everyone.dose, np.nan)
    everyone, used = everyone._replace(dose=np.nan_to_num(everyone.dose)), fitted.observed.any(axis=0).ravel()
    return everyone, dose, complete_short_term(everyone, everyone.covariates @ projection[:, :LEADING], used)[0]


def _without_levels(
    samples: tuple[Sample, Sample], values: tuple[np.ndarray, np.ndarray], dose: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's `values` (n, d), less their line in the history's `dose` within each of many levels."""
    seen, read = values
    regressors = [(np.ones(len(a)), (a - dose.mean()) / (dose.std() + 1e-9)) for a in (dose, samples[1].dose)]
    for first, second in zip(samples[0].levels.T + 1, samples[1].levels.T + 1, strict=True):
        for theirs, ours in zip(*regressors, strict=True):
            # A level's line is shrunk as if it had one more row, at zero.
            sums, sizes = (cluster_sums(each, first, second.max() + 1, theirs) for each in (seen, theirs[:, None]))
            slopes = sums / (sizes + 1)
            seen, read = seen - slopes[first] * theirs[:, None], read - slopes[second] * ours[:, None]
    return seen, read


def _usual_doses(dose: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """(n,): the doses at which the dose residual is 0, for units whose covariates foretell the `expected` ones.

    They are the history's own doses, with their normal scores drawn in to the part that the covariates explain.
    """
    values, counts = np.unique(dose, return_counts=True)
    edges = stats.norm.pdf(stats.norm.ppf(np.r_[0, counts.cumsum()] / len(dose)))
    scores = -np.diff(edges) / counts * len(dose)  # The mean of a normal variable, among those who got each dose.
    own = np.interp(dose, values, scores)
    return np.interp(expected * (expected @ own) / (expected @ expected + 1e-300), scores, values)


def measure_gap(prepared: Prepared, projection: np.ndarray, short_term: ShortTerm, lottery: Lottery) -> Gap | None:
    """The history's own regression takes out most of S. What it leaves in the experiment is read off at its doses.

    There is none if the history's doses are unknown, or the experiment's were chosen.
    """
    (first, dose, history), second = _history(prepared, projection, short_term), prepared.experimental
    masses = first.masses * ~np.isnan(dose)
    if masses.sum() < len(dose) / 2 or lottery.offers:
        return None
    dose, some = np.nan_to_num(dose), first.spaced(SUBSAMPLE)
    units = [sample.covariates @ projection[:, :LEADING] for sample in (first, second)]

    def features(x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        at = 3 * (np.clip(dose, 0, 1)[:, None] - 0.5)
        return np.hstack([at ** np.arange(4), x, x * at, x**2 / 2]).astype(float)

    table = features(units[0][some], dose[some])
    gram = (table.T * masses[some]) @ table + np.eye(table.shape[1]) * np.sqrt(table.shape[1])
    slopes = solve(gram, (table.T * masses[some]) @ history[some])
    seen, read = (
        values - in_blocks(lambda rows: features(x[rows], a[rows]) @ slopes, len(a))  # noqa: B023
        for values, x, a in zip((history, short_term.experimental), units, (dose, second.dose), strict=True)
    )
    seen, read = _without_levels((first, second), (seen, read), dose)
    basis, shares = fit_dose_columns(second.dose), masses / masses.sum()
    x = [each - shares @ units[0] for each in units]
    chosen = solve(x[0][some].T @ x[0][some] + np.eye(x[0].shape[1]), x[0][some].T @ dose[some])
    variances = np.r_[basis.variances(second.size), np.full(len(chosen), 1 / len(chosen)), FREE_VARIANCE]
    regression = balancer(np.c_[basis(second.dose), x[1], x[1] @ chosen], second.masses, variances, lottery)
    doses = _usual_doses(dose[some], x[0][some] @ chosen), dose[some]
    totals = np.pad([np.average(basis(each), 0, masses[some]) for each in doses], ((0, 0), (0, len(chosen) + 1)))
    alpha, errors = regression.weights(totals.T), np.transpose([*map(regression.residuals, read.T)])
    # The errors are those of as many rows as are fitted, which are all that later steps know.
    rows = np.linspace(0, first.size - 1, prepared.observational.size).round().astype(int)
    influence = -(shares[:, None] * (seen - shares @ seen))[rows] * np.sqrt(first.size / len(rows))
    size, plain = alpha.T @ read - shares @ seen
    # The truth may lie anywhere between the two readings. That error is booked on the first row.
    influence[0] += (size - plain) / np.sqrt(3)
    return Gap(size, (influence, alpha[:, :1] * errors), plain)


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
    size, samples = float(gap.size @ slopes), prepared.samples
    sums = [cluster_sums((own @ slopes)[:, None], s.cluster) for own, s in zip(gap.influence, samples, strict=True)]
    deviation = np.sqrt(sum((each**2).sum() for each in sums)) + 1e-300
    p_value = float(2 * stats.t.sf(abs(size) / deviation, min(s.independent_units for s in samples) - 1))
    shift, plain = size * prepared.encoder.outcome_scale, float(gap.plain @ slopes)
    message = (
        f"At the same doses and covariates, the experiment's short-term outcomes differ from the history's "
        f"by a gap that moves the whole curve by {shift:.3g}. It is taken for confounding. If it is drift, as "
        "between a good and a bad year, set drift to true. Effects are hardly touched either way."
    )
    shown = p_value < _LEVEL and abs(size) > _MATTERS
    figures = {
        "applied": applied,
        "size": shift,
        "p_value": p_value,
        "unclear": bool(max(abs(size), abs(plain)) > _MATTERS and not shown),
    }
    return {"drift": figures}, [message] * bool(shown and not applied)
