"""How wide an experiment's interval will be, from the observational sample alone.

    variance = Σ_arms (α_e at the arm)² · its rows · v(arm) + Σ_o (α_o r_o)²

v is the variance of a reading around the curve. The second term is the floor: no experiment lowers it. Both depend
on how much of the short-term outcomes' rise with the dose is selection. Only the experiment can tell, so all shares
count alike.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from learn_jax.data.encoding import Prepared, prepare
from learn_jax.data.roles import read_arguments
from learn_jax.errors import DataWarning, InputError
from learn_jax.grounding.bridge import bridge_inputs, fit_bridge
from learn_jax.grounding.design import dose_columns
from learn_jax.grounding.features import LEADING, PILOT_ROWS, interpolate, screen
from learn_jax.grounding.learners import learn
from learn_jax.grounding.links import Link, choose_link
from learn_jax.grounding.regression import Target, cluster_sums, solve, variance_curve
from learn_jax.sample import Sample
from learn_jax.settings import FINITE, OPEN_SHARE, Settings, is_number, require, whole

_LEARNERS, _MOST_STEPS, _POWER = ("linear", "splines"), 6, 0.8
# Gauss's two points, which average a quadratic in the share of selection exactly.
_SHARES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def _arms(arms: Any, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arms' doses, in order, and their shares of the rows."""
    try:
        given = (
            dict(arms) if isinstance(arms, Mapping) else pd.Series(ends if arms is None else arms).value_counts()
        )
        pairs = sorted(given.items())
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) < 2 or not all(is_number(dose) and is_number(share) and share > 0 for dose, share in pairs):
        raise InputError(
            "arms must be two or more doses, or a dict from each dose to its share, above 0, of the rows."
        )
    doses, shares = np.array(pairs, float).T
    if ends.min() < doses[0] or ends.max() > doses[-1] or (len(doses) <= 6 and not np.isin(ends, doses).all()):
        raise InputError("T0 and T1 must be among the arms, or within their range if there are more than six.")
    return doses, shares / shares.sum()


def _row_weights(doses: np.ndarray, shares: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """α_e of a row of each arm, times the number of rows."""
    columns = np.eye(len(doses)) if len(doses) <= 6 else dose_columns(doses, doses)
    contrast = np.diff(interpolate(ends, doses, columns), axis=0)[0]
    return columns @ np.linalg.solve((columns.T * shares) @ columns, contrast)


def _variances(sample: Sample, link: Link, doses: np.ndarray, shares: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The variance that an experiment of one row would leave, and the floor, on the modelled scale."""
    projection, masses = screen(sample), sample.masses / sample.masses.sum()
    inputs = bridge_inputs((sample, sample), projection)
    bridge = fit_bridge(inputs, link, None, _LEARNERS, 0)
    target = Target(link, bridge.held_out, sample.masses, bridge.target.fold)
    curve = learn(sample, target, projection, None, _LEARNERS)
    errors, position = bridge.held_out - link.mean(curve.held_out), curve.stack.doses.position
    spread = np.exp(np.polyval(variance_curve(position(sample.dose), errors**2), position(doses)))

    def powers(dose: np.ndarray) -> np.ndarray:
        return np.vander((dose - sample.dose.mean()) / sample.dose.std(), 3)

    own, seen = powers(sample.dose.astype(float)), inputs.observational
    known = np.column_stack([own, inputs.screened(seen)[:, :LEADING]])
    short_term = np.column_stack([inputs.short_term(seen), bridge.held_out])
    slopes = np.linalg.lstsq(known, short_term)[0][:3]
    # Selection hides this much of the readings' spread within a dose, and the experiment sets it free.
    rise = own @ slopes[:, -1]
    freed = np.mean(_SHARES**2) * np.var(rise - known[:, 2:] @ np.linalg.lstsq(known[:, 2:], rise)[0])
    design_effect = (cluster_sums(errors[:, None], sample.cluster) ** 2).sum() / (errors @ errors + 1e-300)

    features, moved = np.column_stack([known, short_term[:, :-1]]), (shares * alpha) @ powers(doses)
    wanted = [np.r_[moved, np.zeros(known.shape[1] - 3), (1 - s) * moved @ slopes[:, :-1]] for s in _SHARES]
    gram = (features.T * masses) @ features + np.eye(features.shape[1]) / sample.size
    scores = (
        features @ solve(gram, np.transpose(wanted)) * (masses * (bridge.target.values - bridge.held_out))[:, None]
    )
    floor = (cluster_sums(scores, sample.cluster) ** 2).sum(axis=0).mean()
    return np.array([max(design_effect, 1.0) * shares @ (alpha**2 * (spread + freed)), floor])


def _plan(
    prepared: Prepared, ends: np.ndarray, arms: tuple[np.ndarray, np.ndarray], rows: np.ndarray, alpha: float
) -> pd.DataFrame:
    everyone, encoder = prepared.observational, prepared.encoder
    link = choose_link(Settings().link, everyone.outcome, encoder.outcome_mean, encoder.outcome_scale)
    sample = everyone.take(everyone.turns(0) < PILOT_ROWS * everyone.independent_units / everyone.size)
    doses, weights, steps = encoder.encode_dose(arms[0]), _row_weights(*arms, ends), everyone.short_term.shape[1]
    multiplier, widths = stats.norm.isf(alpha / 2), {}
    for last in np.unique(np.linspace(1, steps, _MOST_STEPS).round().astype(int)):
        own = sample._replace(short_term=sample.short_term[:, :last], observed=sample.observed[:, :last])
        each, floor = _variances(own, link, doses, arms[1], weights) * (encoder.outcome_scale / link.factor) ** 2
        floor *= sample.size / everyone.size
        widths[f"width_to_step_{last}"] = width = 2 * multiplier * np.sqrt(each / rows + floor)
    detectable = width / 2 * (1 + stats.norm.ppf(_POWER) / multiplier)
    result = {"rows": rows, "width": width, "detectable_effect": detectable, "floor": 2 * multiplier * floor**0.5}
    return pd.DataFrame(result | widths)


def plan_experiment(
    history: Any,
    *,
    T0: float,
    T1: float,
    rows: Sequence[int] = (200, 500, 2000),
    arms: Sequence[float] | Mapping[float, float] | None = None,
    alpha: float = 0.05,
    categorical: Sequence[str] = (),
    **columns: Any,
) -> pd.DataFrame:
    """The width of the interval for the average effect of `T1` over `T0`, for experiments of each size.

    Args:
        history: the observational table.
        rows: sizes of the experiment, all arms together.
        arms: its doses, in equal shares, or a dict from dose to share. By default, `T0` and `T1`.
        alpha: 0.05 gives 95% intervals.
        categorical, **columns: as in `fit`. With `cluster`, whole clusters like the history's get one dose.

    Returns:
        A frame of rows; width; detectable_effect, which the interval tells from zero in 80% of experiments; floor,
        the width with an endless experiment; and width_to_step_k, if only the first k steps were measured.
    """
    sizes = list(rows) if np.iterable(rows) else [rows]
    for name, value, check in (("T0", T0, FINITE), ("T1", T1, FINITE), ("alpha", alpha, OPEN_SHARE)):
        require(name, value, check)
    for size in sizes or [0]:
        require("Each of rows", size, whole(20, 10**12))
    if T0 == T1:
        raise InputError("T0 and T1 are the same dose. Give the two doses to compare.")
    design = _arms(arms, ends := np.array([T0, T1], float))
    roles, layout = read_arguments(**columns)
    prepared = prepare(history, None, roles, categorical, layout=layout)
    (low, high), notes = prepared.encoder.dose_range, prepared.warnings
    if design[0][0] < low - 0.02 * (high - low) or design[0][-1] > high + 0.02 * (high - low):
        notes = [*notes, f"The history has doses from {low:g} to {high:g} only. Beyond them, the plan is a guess."]
    for message in notes:
        warnings.warn(message, DataWarning, stacklevel=2)
    with threadpool_limits(1, "blas"):
        return _plan(prepared, ends, design, np.array(sizes), alpha)
