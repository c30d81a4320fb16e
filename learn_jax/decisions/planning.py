"""How wide an experiment's interval will be, from the observational sample alone.

It is the score's variance, for an experiment that is only foreseen:

    variance = Σ_arms (α_e at the arm)² · its rows · v(arm) + the bridge's error at Φ_eᵀ α_e

v is the variance of an imputed outcome around the curve. The second term is the floor: no experiment lowers it.
Both depend on how much of the short-term outcomes' rise with the dose is selection. Only the experiment can tell,
so all shares count alike. Under `partial`, that selection also sets the range which the interval must span.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import cluster_sums
from learn_jax.bridge import QUICK, FittedBridge, History, quick_bridge
from learn_jax.bridge.assumptions import ASSUMPTIONS, WITHOUT_DOSE, premise_of
from learn_jax.data.arms import Arms
from learn_jax.data.derived import as_amount
from learn_jax.data.encoding import Prepared, prepare
from learn_jax.data.roles import read_arguments
from learn_jax.decisions.gains import JUDGED_UNITS
from learn_jax.designs import with_outcomes
from learn_jax.errors import InputError
from learn_jax.learners import IDENTITY, Problem, Target, fit_candidates, fit_feature_map, mix, variance_curve
from learn_jax.sample import Sample
from learn_jax.score import EXPERIMENTAL, Estimate, Sampling, Shown, balancer
from learn_jax.settings import OPEN_SHARE, Settings, is_number, one_of, require, whole
from learn_jax.shards import NO_SHARDS
from learn_jax.threads import one_blas_thread
from learn_jax.treatment import ArmBasis, fit_dose_basis, fit_dose_features
from learn_jax.warnings import ExtrapolationWarning, warn

_MOST_STEPS = 6  # The plan has a column for so many numbers of steps.
_POWER = 0.8  # The convention for a detectable effect.
# Gauss's two points, which average a quadratic in the share of selection exactly.
_SHARES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class _Arms(NamedTuple):
    doses: np.ndarray  # in order
    shares: np.ndarray  # of the rows
    weights: np.ndarray  # α_e of a row, times the number of rows


def _planned(arms: Any, ends: list[Any]) -> list[tuple[Any, float]]:
    """Each arm with its share."""
    try:
        pairs = [*(arms if isinstance(arms, Mapping) else Counter(ends if arms is None else arms)).items()]
    except TypeError:
        pairs = []
    if isinstance(arms, str) or len(pairs) < 2 or not all(is_number(share) and share > 0 for _, share in pairs):
        raise InputError("arms must be two or more doses, or a dict from each dose to its share, above 0.")
    return pairs


def _labelled(pairs: list[tuple[Any, float]], arms: Arms, ends: list[Any]) -> _Arms:
    codes = np.hstack([arms.asked(arm, "arms") for arm, _ in pairs])
    shares = np.array([share for _, share in pairs], float)
    contrast = 1.0 * (codes == arms.asked(ends[1], "T1")) - (codes == arms.asked(ends[0], "T0"))
    return _Arms(codes, shares / shares.sum(), contrast * shares.sum() / shares)


def _arms(pairs: list[tuple[Any, float]], given: list[Any]) -> _Arms:
    ends = np.array([as_amount(each, name) for each, name in zip(given, ("T0", "T1"), strict=True)])
    doses, shares = np.array(sorted((as_amount(dose, "Each of arms"), share) for dose, share in pairs)).T
    if ends.min() < doses[0] or ends.max() > doses[-1] or (len(doses) <= 6 and not np.isin(ends, doses).all()):
        raise InputError("T0 and T1 must be among the arms, or within their range if there are more than six.")
    shares /= shares.sum()
    rows = tuning.SUBSAMPLE
    basis = fit_dose_basis(np.repeat(doses, np.ceil(shares * rows).astype(int)))
    regression = balancer(basis(doses), Sampling(EXPERIMENTAL, doses, None, shares * rows), basis.variances(rows))
    return _Arms(doses, shares, regression.weights(np.diff(basis(ends), axis=0).T)[:, 0] / shares)


def _around_curve(history: History, imputed: np.ndarray) -> np.ndarray:
    """(n,): what a held-out curve leaves of the history's `imputed` outcomes."""
    sample, features = history.sample, fit_feature_map(history.sample, history.projection)
    problem = Problem(sample, features, Target(IDENTITY, imputed, sample.masses, history.fold))
    return imputed - mix(problem, fit_candidates(problem, QUICK))[1]


def _scatter(sample: Sample, errors: np.ndarray, doses: np.ndarray) -> np.ndarray:
    """v at the `doses`: the variance of those `errors`, clusters counted."""
    position = fit_dose_features(sample.dose).position
    clustering = max(np.square(cluster_sums(errors, sample.cluster)).sum() / (errors @ errors + 1e-300), 1.0)
    return clustering * np.exp(np.polyval(variance_curve(position(sample.dose), errors**2), position(doses)))


def _floor(history: History, bridge: FittedBridge, arms: _Arms, rises: np.ndarray) -> float:
    """The bridge's variance, if each arm's dose would move the history's steps by its `rises` (arms, n, d)."""
    some, total = history.sample.spaced(JUDGED_UNITS), 0
    rows, steps = history.sample.take(some), history.steps.take(some)
    for dose, weight, rise in zip(arms.doses, arms.shares * arms.weights, rises[:, some], strict=True):
        imputed = bridge.impute(
            rows._replace(dose=np.full(rows.size, dose)), steps._replace(values=steps.values + rise)
        )
        total += weight * np.average(imputed.loadings, 0, rows.masses)
    return float(bridge.errors.times(np.asarray(total)[:, None]).stderr[0] ** 2)


class _Foreseen(NamedTuple):
    """Of the effect, on the standardized scale."""

    each: float  # the variance that an experiment of one row would leave
    floor: float  # the bridge's variance
    uncorrected: float  # the history's own effect
    through_steps: float  # the part of that which goes through the steps
    explained: float  # R²
    deviations: float  # of the experiment's dose, from T0 to T1
    shown: Callable[[Estimate, float], Shown] | None

    def width(self, rows: float, alpha: float) -> float:
        """Of the interval, with so many `rows`."""
        of_rows, of_bridge, widths = np.sqrt(self.each / rows), np.sqrt(self.floor), []
        errors = {"rows": np.array([[of_rows, 0, of_rows], [of_bridge, of_bridge, 0]])}
        for selection in _SHARES * self.through_steps:
            # The bridge's answer, the history's own, and the effect through the steps.
            effects = np.array([self.uncorrected - selection, self.uncorrected, self.through_steps - selection])
            found = Estimate(effects, errors)
            shown = self.shown(found.scaled(1 / self.deviations), self.explained) if self.shown else Shown()
            widths.append(np.ptp(shown.spanning(found.times(np.eye(3, 1)), effects[1:2]).interval(alpha)))
        return float(np.mean(widths))


def _foresee(history: History, arms: _Arms, whole_history: int) -> _Foreseen:
    """From some of a history that has `whole_history` rows."""
    sample, premise = history.sample, premise_of(history)
    bridge, _, learned, _ = quick_bridge(history, premise, history.links(premise))
    imputed = learned + bridge.reader.known_part(sample, history.steps)
    dose = (
        sample.dose
        if history.true_dose is None
        else np.where(np.isnan(history.true_dose), sample.dose, history.true_dose)
    )
    own, at_arms = (np.vander((each - dose.mean()) / (dose.std() + 1e-9), 3) for each in (dose, arms.doses))
    if history.encoder.arms:
        basis = ArmBasis.fit(dose.astype(int))
        own, at_arms = basis(dose), basis(arms.doses)
    x = sample.covariates @ history.projection[:, : tuning.LEADING]
    slopes = np.linalg.lstsq(np.c_[own, x], np.c_[history.steps.values, imputed])[0][: own.shape[1]]
    # Selection hides this much of the bridge's spread within a dose, and the experiment sets it free.
    rise = own @ slopes[:, -1]
    hidden = np.var(rise - x @ np.linalg.lstsq(x, rise)[0])
    # The curve that a surrogate's scatter is taken around has no dose, so all of the rise is in that scatter.
    errors = _around_curve(history, imputed)
    spread = _scatter(sample, errors, arms.doses) + hidden * (np.mean(_SHARES**2) - (not premise.sees_dose))
    floors = [
        _floor(history, bridge, arms, (1 - share) * (at_arms[:, None] - own) @ slopes[:, :-1]) for share in _SHARES
    ]
    contrast = arms.shares * arms.weights
    along = contrast if history.encoder.arms else arms.doses
    effects, left = contrast @ at_arms @ slopes, np.var(sample.outcome - imputed)
    return _Foreseen(
        each=arms.shares @ (arms.weights**2 * spread.clip(0)),
        floor=float(np.mean(floors)) * sample.size / whole_history,
        uncorrected=effects[-1],
        through_steps=effects[:-1] @ bridge.reader.slopes,
        explained=float(np.clip(errors.var() / (errors.var() + left), tuning.LEAST_SHARE, 1)),
        deviations=contrast @ along / np.sqrt(np.cov(along, aweights=arms.shares, ddof=0)),
        shown=premise.shown,
    )


def _first_steps(prepared: Prepared, last: int) -> Prepared:
    """Some of the history's rows, as if only the steps up to the `last` had been measured."""
    everyone, roles = prepared.observational, prepared.encoder.roles
    rows = everyone.turns(0) < tuning.SUBSAMPLE * everyone.independent_units / everyone.size
    sample = everyone.take(rows)
    sample = sample._replace(short_term=sample.short_term[:, :last], observed=sample.observed[:, :last])
    encoder = replace(prepared.encoder, roles=replace(roles, short_term=roles.short_term[:last]))
    dose = None if prepared.history_dose is None else prepared.history_dose[rows]
    return prepared._replace(encoder=encoder, observational=sample, history_dose=dose, rest=NO_SHARDS)


def _plan(prepared: Prepared, settings: Settings, arms: _Arms, rows: np.ndarray, alpha: float) -> pd.DataFrame:
    encoder, multiplier, widths = prepared.encoder, stats.norm.isf(alpha / 2), {}
    arms, steps = arms._replace(doses=encoder.encode_dose(arms.doses)), len(encoder.roles.short_term)
    for last in np.unique(np.linspace(1, steps, _MOST_STEPS).round().astype(int)):
        history = History.of(_first_steps(prepared, last), settings, 0)
        try:
            foreseen = _foresee(history, arms, prepared.observational.size)
            found = [encoder.outcome_scale * foreseen.width(size, alpha) for size in (*rows, np.inf)]
        except InputError:
            # The assumption may need more steps than these. If it cannot do with all of them, it says why.
            if last == steps:
                raise
            found = [np.nan] * (len(rows) + 1)
        widths[f"width_to_step_{last}"] = width = np.array(found[:-1])
    detectable = width / 2 * (1 + stats.norm.ppf(_POWER) / multiplier)
    result = {"rows": rows, "width": width, "detectable_effect": detectable, "floor": min(found)}
    return pd.DataFrame(result | widths)


def plan_experiment(
    history: Any,
    *,
    T0: Any,
    T1: Any,
    rows: Sequence[int] = (200, 500, 2000),
    arms: Sequence[Any] | Mapping[Any, float] | None = None,
    alpha: float = 0.05,
    assumption: str = "partial",
    same_scale: str | None = None,
    categorical: Sequence[str] = (),
    **columns: Any,
) -> pd.DataFrame:
    """The width of the interval for the average effect of `T1` over `T0`, for experiments of each size.

    Args:
        history: the observational table.
        T0, T1: the dose to compare with, and the dose whose effect is wanted.
        rows: sizes of the experiment, all arms together.
        arms: its doses, in equal shares, or a dict from dose to share. By default, `T0` and `T1`.
        alpha: 0.05 gives 95% intervals.
        assumption, same_scale: the settings that the fit will have.
        categorical, **columns: as in `fit`. With `cluster`, whole clusters like the history's get one dose.

    Returns:
        A frame of rows; width; detectable_effect, which the interval tells from zero in 80% of experiments; floor,
        the width with an endless experiment; and width_to_step_k, if only the first k steps were measured.

    Example:
        plan = plan_experiment(history, T0=0, T1=50, rows=[300, 1000], **COLUMNS)
    """
    sizes = list(rows) if np.iterable(rows) else [rows]
    require("alpha", alpha, OPEN_SHARE)
    for size in sizes or [0]:
        require("Each of rows", size, whole(20, 10**12))
    if T0 == T1:
        raise InputError("T0 and T1 are the same dose. Give the two doses to compare.")
    pairs = _planned(arms, [T0, T1])
    require("assumption", assumption, one_of(*ASSUMPTIONS))
    settings = Settings().updated({"assumption": assumption, "same_scale": same_scale})
    roles, layout = read_arguments(**columns)
    for name in roles.study.corrections:
        raise InputError(f"plan_experiment plans a plain lottery that has no long-term outcomes. Leave {name} out.")
    layout = layout._replace(draws_doses=assumption in WITHOUT_DOSE, planned_doses=tuple(dose for dose, _ in pairs))
    prepared = with_outcomes(prepare(history, None, roles, categorical, layout=layout))
    (low, high), notes = prepared.encoder.dose_range, prepared.warnings
    labels = prepared.encoder.arms
    design = _labelled(pairs, labels, [T0, T1]) if labels else _arms(pairs, [T0, T1])
    if not labels and (
        design.doses[0] < low - 0.02 * (high - low) or design.doses[-1] > high + 0.02 * (high - low)
    ):
        notes = [*notes, f"The history has doses from {low:g} to {high:g} only. Beyond them, the plan is a guess."]
    warn(notes, ExtrapolationWarning)
    with one_blas_thread():
        return _plan(prepared, settings, design, np.array(sizes), alpha)
