"""Signs that the experiment's long-term outcomes are not final ones, measured as the history's are.

They are compared with the bridge's forecast. A failed assumption makes that miss more at some doses than at others.
Unfinished totals and other units make it miss at every dose, or by more where it is larger.
"""

import numpy as np

from learn_jax.arrays import FLAT
from learn_jax.data.encoding import Prepared
from learn_jax.sample import Sample
from learn_jax.score import EXPERIMENTAL, Imputed, Sampling, Variances, score

_LEVEL = 0.01
# A miss matters from this share of the outcome's deviation, or this share of the mean of an amount.
_OF_DEVIATION, _OF_MEAN = 0.25, 0.1
# The range of the outcomes' slope on their forecast, and of their deviation over the history's.
_SLOPES, _DEVIATIONS = (0.75, 1.5), (1 / 3, 3.0)


def _first_slope(sample: Sample, values: np.ndarray, *columns: np.ndarray) -> tuple[float, bool]:
    """Of the regression of `values` on the `columns`; and whether it is clear."""
    table = np.column_stack(columns)
    flat, first = Variances(np.full(len(columns), FLAT), np.zeros(len(columns)), 1.0), np.eye(len(columns), 1)
    found = score(Sampling.of(EXPERIMENTAL, sample), Imputed.measured(values), table, flat, first).estimate
    return found.value[0], found.p_value[0] < _LEVEL


def _misses_at_every_dose(prepared: Prepared, forecast: np.ndarray) -> bool:
    """If the small ones came first, as the totals of those who left do, their forecasts are small too.

    Half the miss is then enough.
    """
    (history, experiment), encoder = prepared.samples, prepared.encoder
    rows = experiment.take(arrived := experiment.arrived)
    errors, ones = forecast[arrived] - rows.outcome, np.ones(rows.size)
    at_ends = [_first_slope(rows, errors, ones, rows.dose - end)[0] for end in (rows.dose.min(), rows.dose.max())]
    least = np.clip(0, min(at_ends), max(at_ends)) * _first_slope(rows, errors, ones)[1]
    late, leans = _first_slope(experiment, forecast, ~arrived, np.ones(experiment.size))
    mean = encoder.outcome_mean / encoder.outcome_scale
    allowed = min(_OF_DEVIATION, _OF_MEAN * mean if history.outcome.min() + mean > -1e-6 else np.inf)
    return bool(abs(least) > allowed / (1 + (leans and late * least > 0)))


def _is_on_another_scale(rows: Sample, forecast: np.ndarray) -> bool:
    """At the lowest dose, or at the highest."""
    for dose in (rows.dose - rows.dose.min(), rows.dose - rows.dose.max()):
        excess, clear = _first_slope(
            rows, rows.outcome - forecast, forecast, forecast * dose, dose, np.ones(rows.size)
        )
        if clear and not _SLOPES[0] < 1 + excess < _SLOPES[1]:
            return True
    return not _DEVIATIONS[0] < rows.outcome.std() < _DEVIATIONS[1]


def unlike_the_history(prepared: Prepared, imputed: Imputed) -> list[str]:
    """A question to the user, if there is such a sign."""
    encoder, arrived = prepared.encoder, prepared.experimental.arrived
    rows, forecast = prepared.experimental.take(arrived), imputed.values[arrived]
    if not (_misses_at_every_dose(prepared, imputed.values) or _is_on_another_scale(rows, forecast)):
        return []
    found, expected = (
        encoder.outcome_mean + encoder.outcome_scale * own.mean() for own in (rows.outcome, forecast)
    )
    return [
        f"The experiment's {rows.size:,} outcomes in {encoder.roles.outcome!r} look like unfinished totals, or are "
        f"on another scale: their mean is {found:.4g}, where their steps foretell {expected:.4g}, and their "
        f"deviation is {rows.outcome.std():.2g} times the history's. They are not used. Are they final, a fair "
        "draw, and measured as the history's are? If so, set experiment_outcomes=True. If not, set it to False, "
        "or leave the unfinished ones empty."
    ]
