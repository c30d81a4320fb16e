"""Errors of the imputed outcomes that no row shows: drift, unseen direct effects, and rare outcomes."""

import numpy as np

from learn_jax import tuning
from learn_jax.bridge import Drift, FittedBridge, History, Steps
from learn_jax.bridge.push import PUSHING, Push
from learn_jax.data.arms import FEWEST_ROWS
from learn_jax.designs import Findings
from learn_jax.sample import Sample
from learn_jax.score import Imputed, Sampling, on_the_dose
from learn_jax.treatment import are_arms
from learn_jax.treatment.support import gaps_in, inside
from learn_jax.warnings import AssumptionWarning, OverlapWarning, of_kind


def with_drift_error(bridge: FittedBridge, rows: Sample, steps: Steps, imputed: Imputed, drift: Drift) -> Imputed:
    """An error in the `drift` moves all steps alike, and a bridge that bends passes more of it on for some rows.

    So the steps are moved and imputed again. Each row's change is its loading on that error.
    """
    slopes, masses = bridge.reader.slopes[:, None], drift.masses
    index = (steps.values - steps.values.mean(axis=0)) @ slopes
    # The steps move as they do with their index, and by a third of its deviation, so that trees have a slope.
    # If more than that was left in, they move by all of it: the bridge may be flat here, and steep there.
    size = max(index.std() / 3 + 1e-12, np.sum(drift.left_in * slopes.T), key=abs)
    moved = steps.less(size * (index.T @ steps.values)[0] / (np.sum(index**2) + 1e-300), masses)
    change = bridge.impute(rows, moved).values - imputed.values
    imputed = imputed.with_errors(change[:, None] / size, drift.size.times(slopes))
    if (massed := ~np.isnan(masses)).any():
        # Such a column cannot drift by a constant. As likely, it was stretched from its mass, as by prices.
        away = np.abs(steps.as_read.values[:, massed] - masses[massed])
        stretched = away / (away.mean(axis=0) + 1e-12) @ (drift.size.value[:, None] * slopes)[massed]
        imputed = imputed.doubting("drift at a mass", stretched / np.sqrt(2))
    return imputed


def at_one_dose(bridge: FittedBridge, rows: Sample, steps: Steps, dose: float) -> Imputed:
    """The imputed outcomes, if the rows had had their own steps at this `dose`."""
    return bridge.impute(rows._replace(dose=np.full(rows.size, dose)), steps)


def with_new_arms(bridge: FittedBridge, rows: Sample, steps: Steps, imputed: Imputed, known: np.ndarray) -> Imputed:
    """An arm that is not among the `known` may act directly as much as those do, or by `DIRECT`.

    That is for one deviation of the dose, of which two arms are two apart.
    """
    some, new = rows.spaced(512), np.setdiff1d(rows.dose, known)
    if len(new) == 0:
        return imputed
    held = [at_one_dose(bridge, rows.take(some), steps.take(some), arm).values.mean() for arm in np.unique(known)]
    # A new arm differs from their mean by its own deviation, and by the error of that mean.
    spread = np.var(held, ddof=1) * (1 + 1 / len(held)) if len(held) > 1 else 0.0
    return imputed.doubting(
        "doses that the history lacks", (rows.dose[:, None] == new) * np.sqrt(spread + (2 * tuning.DIRECT) ** 2)
    )


def with_untried_doses(
    bridge: FittedBridge, rows: Sample, steps: Steps, imputed: Imputed, known: np.ndarray
) -> Imputed:
    """`known` are the doses that the bridge learned from.

    Between two of them, the direct effect may lie anywhere from the one's to the other's. Past them, it may go on
    as it came, or by `DIRECT`.
    """
    some, low, high = rows.spaced(512), known.min(), known.max()

    def rise(*ends: float) -> float:
        first, second = (at_one_dose(bridge, rows.take(some), steps.take(some), end).values.mean() for end in ends)
        return float(second - first)

    stretches = [each for each in gaps_in(np.sort(known), high - low) if inside(rows.dose, [each], 1e-6).any()]
    columns = [inside(rows.dose, [each], 1e-6) * rise(*each) / 2 for each in stretches]
    if (past := np.c_[low - rows.dose, rows.dose - high].clip(0)).max() > tuning.EDGE * (high - low):
        columns += [*past.T * np.hypot(rise(low, high) / (high - low + 1e-9), tuning.DIRECT / rows.dose.std())]
    return imputed.doubting("doses that the history lacks", np.column_stack(columns)) if columns else imputed


def with_push(
    push: Push, rows: Sample, steps: Steps, sampling: Sampling, imputed: Imputed
) -> tuple[Imputed, Findings]:
    """For a dose that may still be pushing at the last step."""
    surprise = push(rows, steps)[0]
    error = push.error(on_the_dose(sampling, rows.dose, surprise)[1])
    clear = error > push.size / 2
    found = {"still_pushing": clear}, of_kind(AssumptionWarning, [PUSHING] * clear)
    return imputed.doubting("still pushing", error * surprise[:, None]) if error else imputed, found


def with_units_never_given(history: History, rows: Sample, imputed: Imputed) -> tuple[Imputed, Findings]:
    """The history may have kept an arm, or its low or high doses, from a kind of unit.

    Such a kind lies past the last few who got them, in one covariate, and is far too common for that to be chance.
    """
    past = history.sample.take(history.sample.spaced(tuning.SUBSAMPLE))
    x = [each.covariates @ history.projection[:, : tuning.LEADING] for each in (past, rows)]
    low, high = np.quantile(past.dose, [1 / 3, 2 / 3], method="nearest")
    # Where most got one dose, that is the one group, and all on its other side are the other.
    low, high = (
        (low, np.nextafter(high, np.inf))
        if low == high == past.dose.min()
        else (np.nextafter(low, -np.inf) if low == high else low, high)
    )
    groups = [(a, a) for a in np.unique(rows.dose)] if history.encoder.arms else [(-np.inf, low), (high, np.inf)]
    columns = []
    for first, last in groups:
        given = np.sort(x[0][(first <= past.dose) & (past.dose <= last)], axis=0)
        if len(given) < 2 * FEWEST_ROWS:
            continue
        beyond = [np.c_[own < given[FEWEST_ROWS - 1], own > given[-FEWEST_ROWS]] for own in x]
        lacking = beyond[0].mean(axis=0) > max(tuning.LEAST_SHARE, tuning.ROWS_A_CONTROL * FEWEST_ROWS / len(given))
        columns.append(beyond[1][:, lacking].any(axis=1) & (first <= rows.dose) & (rows.dose <= last))
    if (share := np.sum(columns) / rows.size) < tuning.EDGE:
        return imputed, ({}, [])
    message = (
        f"For {share:.0%} of the experiment's rows, the history next to never gave such a dose to such a unit, as "
        "when only some were eligible. What it does to them past the steps is unknown, and the intervals allow "
        "for a large effect. For a narrower answer, fit on the eligible units alone."
    )
    return imputed.doubting("units never given the dose", tuning.UNSEEN * np.transpose(columns)), (
        {},
        of_kind(OverlapWarning, [message]),
    )


def with_rare_outcomes(rows: Sample, imputed: Imputed) -> Imputed:
    """An arm that happens to have none of a rare outcome would look certain. So it gets the noise of all arms.

    That adds no more than two large residuals would (after Agresti and Coull 1998); with normal ones, nothing.
    """
    doses, arm, sizes = np.unique(rows.dose, return_inverse=True, return_counts=True)
    if len(doses) > tuning.MANY_ARMS and not are_arms(rows.dose):
        return imputed
    squares = (imputed.values - (np.bincount(arm, imputed.values) / sizes)[arm]) ** 2
    large = squares @ squares / (squares.sum() + 1e-300) - 3 * squares.mean()
    added = np.minimum(squares.mean() - np.bincount(arm, squares) / sizes, 2 * large / sizes) / sizes
    short = np.flatnonzero(added > 0)
    return (
        imputed.doubting("rare outcomes in an arm", (arm[:, None] == short) * np.sqrt(added[short]))
        if len(short)
        else imputed
    )
