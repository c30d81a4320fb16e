"""What speaks against a test's forecast: its split, its units and steps, and a bridge that has gone stale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from learn_jax import tuning
from learn_jax.bridge import Steps
from learn_jax.data.cells import label
from learn_jax.errors import InputError
from learn_jax.portfolio.arms import Arm, Difference
from learn_jax.portfolio.imputer import Imputer
from learn_jax.sample import Sample

# Many tests are checked at once, so a sign must be so many standard errors out, or have such a p-value.
_CLEAR, _LEVEL = 4.0, 0.001
# In the history's deviations: a mean so far off is unlike it, and so far off is in another unit.
_UNLIKE, _OTHER_UNIT = 0.5, 2.0
# A past test whose typical value is so many times another's may be in another unit.
_APART = 5.0
# A forecast's slope may be off by this share.
_STALE = 0.1


class Finding(NamedTuple):
    note: str
    widens: float = 0.0  #: a further error, as a share of the estimate. If infinite, there is no estimate


def signs(imputer: Imputer, rows: Sample, steps: Steps, adjusters: np.ndarray, imputed: np.ndarray) -> np.ndarray:
    """(n, ·): the `adjusters`, the steps and their squares, cut so that no few rows decide; and two `_moments`."""
    tame, arrived = steps.values.clip(-2 * tuning.FURTHEST, 2 * tuning.FURTHEST), ~np.isnan(rows.outcome)
    surprise, forecast = imputer.push(rows, steps) if imputer.push else np.zeros((2, rows.size))
    of_outcome = _moments(np.nan_to_num(rows.outcome - imputed), imputed * arrived, arrived)
    return np.column_stack(
        [adjusters, tame, tame**2, *_moments(surprise, forecast, np.ones(rows.size)), *of_outcome]
    )


def _moments(miss: np.ndarray, forecast: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
    return [known, miss, forecast, miss * forecast, forecast**2, miss**2, (miss * forecast) ** 2]


def _slope_miss(moments: np.ndarray, units: float) -> float:
    """How far the slope on a forecast is from 1, if it clearly is. `moments` are means of `_moments`."""
    if (count := moments[0] * units) < tuning.ROWS_A_CONTROL:
        return 0.0
    _, miss, forecast, product, squares, missed, scatter = moments / moments[0]
    spread = squares - forecast**2 + 1e-12
    slope, error = (product - miss * forecast) / spread, np.sqrt(max(scatter, missed * spread) / count) / spread
    return float(abs(slope)) if abs(slope) > max(_STALE, _CLEAR * error) else 0.0


def of_split(sizes: np.ndarray) -> list[Finding]:
    """From the rows in each arm."""
    shares = ", ".join(f"{share:.1%}" for share in sizes[: tuning.MANY_ARMS] / sizes.sum())
    note = f"Its arms are uneven ({shares}). If that was not planned, rows were lost, which biases it."
    return [Finding(note)] * bool(stats.chisquare(sizes).pvalue < _LEVEL)


def of_test(imputer: Imputer, usual: np.ndarray, arms: Sequence[Arm], starts: np.ndarray) -> list[Finding]:
    """The first of the `arms` is the control. A history without a dose is like it; one with, like all."""
    sums = np.sum([arm.products[0] for arm in (arms[:1] if imputer.read.unheld is None else arms)], axis=0)
    return of_split(np.array([arm.rows for arm in arms])) + of_signs(
        imputer, usual, sums[starts[3] : -1] / sums[0], sums[0]
    )


def of_signs(imputer: Imputer, usual: np.ndarray, means: np.ndarray, units: float) -> list[Finding]:
    """From the `means` of the `signs` over so many `units`. `usual` (2, ·) is the history's mean and deviation."""
    names, found = imputer.read.encoder.roles.measures, []
    gaps = np.abs(means - usual[0]) / (usual[1] + 1e-9)
    edges = np.cumsum([len(imputer.of_units) - 1, len(names), len(names)])
    of_units, of_steps, of_squares, _ = np.split(gaps * (gaps > _CLEAR / np.sqrt(units)), edges)
    own, theirs = (np.split(each, edges)[2] - np.split(each, edges)[1] ** 2 for each in (means, usual[0]))
    far = np.where((own > 1e-9) & (own < theirs / 100), np.inf, np.maximum(of_steps, of_squares / 2))
    if of_units.max() > _UNLIKE:
        found.append(Finding("Its units are unlike the history's."))
    if far.max() > _OTHER_UNIT:
        found.append(
            Finding(
                f"Its {names[far.argmax()]!r} is so far from the history's that it may be in another unit.", np.inf
            )
        )
    elif far.max() > _UNLIKE:
        found.append(Finding(f"Its {names[far.argmax()]!r} is unlike the history's, so the bridge may be stale."))
    kinds = "last step follows the earlier ones", "outcomes so far follow the steps"
    for what, moments in zip(kinds, np.split(means[edges[-1] :], 2), strict=True):
        if miss := _slope_miss(moments, units):
            note = f"The bridge seems stale: the test's {what} with a slope that is off by {miss:.0%}."
            found.append(Finding(f"{note} The interval is widened.", miss))
    return found


def of_arm(control: Arm, arm: Arm, own: Difference) -> tuple[list[str], float]:
    """Notes on the rows with gaps, which are left out; and the error that they may cause (after Lee 2009)."""
    kept, rows = np.array([[control.used, arm.used], [control.rows, arm.rows]])
    shares, mean = kept / rows, kept.sum() / rows.sum()
    if abs(shares[1] - shares[0]) <= stats.norm.isf(5 * _LEVEL) * np.sqrt(mean * (1 - mean) * (1 / rows).sum()):
        return [f"{1 - mean:.0%} of its rows have gaps, and are left out."] * bool(
            1 - mean > tuning.LEAST_SHARE
        ), 0.0
    lost = 1 - shares.min() / shares.max()
    bound = np.sqrt(own.covariance[0, 0] / own.size) * stats.norm.pdf(stats.norm.ppf(lost)) / (1 - lost)
    note = f"{1 - shares[1]:.0%} of its rows have gaps, and {1 - shares[0]:.0%} of the control's."
    return [note, "The interval is widened."], float(bound / np.sqrt(2))


def magnitudes(imputer: Imputer, frame: pd.DataFrame) -> np.ndarray:
    """(n, ·): whether each step, and the outcome, is other than 0; and the logarithm of its size if so."""
    names = [*imputer.read.names, imputer.read.encoder.roles.outcome]
    sizes = np.nan_to_num(np.abs(np.column_stack([imputer.read.numbers(frame, name) for name in names])))
    return np.c_[sizes > 0, np.log(np.where(sizes > 0, sizes, 1))]


def check_past(imputer: Imputer, tests: Sequence[Sequence[Arm]], starts: np.ndarray) -> None:
    """Refuse a past test that would spoil the bridge, by the sums of its `magnitudes`."""
    sums = np.array([np.sum([arm.products[0] for arm in arms], axis=0) for arms in tests])
    (counts, logarithms), units = np.hsplit(sums[:, starts[3] :], 2), sums[:, :1]
    means = np.ma.array(logarithms / counts.clip(1), mask=counts < tuning.ROWS_A_CONTROL)
    enough = tuning.ROWS_A_CONTROL
    apart = (abs(means - np.ma.median(means, axis=0)) > np.log(_APART)).filled(False)
    empty = (counts == 0) & (units * counts.sum(axis=0) / units.sum() > enough)
    for test, column in np.argwhere(apart | empty):
        name = [*imputer.read.names, imputer.read.encoder.roles.outcome][column]
        fault = "is always 0" if empty[test, column] else "is on another scale than in most"
        raise InputError(
            f"In past test {label(tests[test][0].test)!r}, {name!r} {fault}, which would spoil the bridge. If it "
            "has not matured, leave its cells empty. If it is in another unit, correct it. Or else remove that "
            "test."
        )
