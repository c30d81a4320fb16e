"""What the bridge's own rows cannot show of its error: drift, and the direct effect of doses that they lack."""

import numpy as np

from learn_jax import tuning
from learn_jax.bridge import Bridge, Steps
from learn_jax.sample import Sample
from learn_jax.score import Estimate, Imputed
from learn_jax.treatment.support import gaps_in, inside


def with_drift_error(bridge: Bridge, rows: Sample, steps: Steps, imputed: Imputed, drift: Estimate) -> Imputed:
    """An error in the `drift` moves all steps alike, and a bridge that bends passes more of it on for some rows."""
    slopes = bridge.reader.slopes[:, None]
    index = (steps.values - steps.values.mean(axis=0)) @ slopes
    # The steps move as they do with their index, and by a third of its deviation, so that trees have a slope.
    size = index.std() / 3 + 1e-12
    moved = steps._replace(values=steps.values - size * (index.T @ steps.values) / (index.T @ index + 1e-300))
    change = bridge.impute(rows, moved).values - imputed.values
    return imputed.with_errors(change[:, None] / size, drift.times(slopes))


def at_one_dose(bridge: Bridge, rows: Sample, steps: Steps, dose: float) -> Imputed:
    """The imputed outcomes, if the rows had had their own steps at this `dose`."""
    return bridge.impute(rows._replace(dose=np.full(rows.size, dose)), steps)


def with_new_arms(bridge: Bridge, rows: Sample, steps: Steps, imputed: Imputed, known: np.ndarray) -> Imputed:
    """An arm that is not among the `known` may act directly as much as those do, or by `DIRECT`.

    That is for one deviation of the dose, of which two arms are two apart.
    """
    some, new = rows.spaced(512), np.setdiff1d(rows.dose, known)
    if len(new) == 0:
        return imputed
    held = [at_one_dose(bridge, rows.take(some), steps.take(some), arm).values.mean() for arm in np.unique(known)]
    # A new arm differs from their mean by its own deviation, and by the error of that mean.
    spread = np.var(held, ddof=1) * (1 + 1 / len(held)) if len(held) > 1 else 0.0
    errors = Estimate(np.zeros(len(new)), {"doses that the history lacks": np.eye(len(new))})
    return imputed.with_errors((rows.dose[:, None] == new) * np.sqrt(spread + (2 * tuning.DIRECT) ** 2), errors)


def with_untried_doses(bridge: Bridge, rows: Sample, steps: Steps, imputed: Imputed, known: np.ndarray) -> Imputed:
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
    errors = Estimate(np.zeros(len(columns)), {"doses that the history lacks": np.eye(len(columns))})
    return imputed.with_errors(np.column_stack(columns), errors) if columns else imputed
