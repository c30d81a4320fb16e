"""A missing step may be information: the unit left, or its count was 0. The history shows whether it is.

If gaps tell of the outcome there, and the experiment has them too, each is one more short-term outcome in both
samples. Other gaps are only gaps: bridge/steps.py fills them, and the bridge does not learn from what is filled in.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import cluster_sums
from learn_jax.bridge import fill_gaps
from learn_jax.data.arms import FEWEST_ROWS
from learn_jax.data.encoding import Prepared, by_step
from learn_jax.data.study import Study
from learn_jax.designs.protocol import Design, Findings, register
from learn_jax.errors import InputError
from learn_jax.learners import screen
from learn_jax.sample import Sample
from learn_jax.score import EXPERIMENTAL, OBSERVATIONAL, Imputed, Sampling, Variances, balancer, score
from learn_jax.settings import Settings
from learn_jax.treatment import fit_dose_basis

# To take a mere gap for information would leave confounding in the rows that have it, so the test is strict.
_LEVEL = 0.001
# The experiment may have so many times the history's gaps, since drift and confounding move their share too.
_MORE = 1.2


def _tell_of_the_outcome(history: Sample, used: np.ndarray, shared: np.ndarray) -> bool:
    """A Wald test that gaps in the `shared` columns predict Y, given the dose, x and the filled steps."""
    some = history.take(history.spaced(tuning.SUBSAMPLE))
    projection = screen(some)[:, : tuning.LEADING]
    steps = fill_gaps(some, projection, used)
    gaps = ~steps.measured[:, shared]
    gaps = gaps[:, np.argsort(-gaps.sum(axis=0))[: tuning.LEADING]]
    columns = np.c_[gaps, fit_dose_basis(some.dose)(some.dose), some.covariates @ projection, steps.values]
    prior, asked = np.ones(columns.shape[1]), np.eye(columns.shape[1], gaps.shape[1])
    outcome = Imputed.measured(some.outcome.astype(float))
    found = score(
        Sampling.of(OBSERVATIONAL, some), outcome, columns, Variances(prior, 0 * prior, 1), asked
    ).estimate
    statistic = found.value @ np.linalg.pinv(found.covariance, 1e-6) @ found.value
    return bool(stats.chi2.sf(statistic, np.linalg.matrix_rank(found.covariance, rtol=1e-6)) < _LEVEL)


def _check_as_common(prepared: Prepared, used: np.ndarray, marked: np.ndarray) -> None:
    """Refuse `marked` columns in which the experiment has far more gaps than the history has, at the same doses."""
    history, experiment = prepared.observational, prepared.enrolled or prepared.experimental
    basis, sampling = fit_dose_basis(experiment.dose), Sampling.of(EXPERIMENTAL, experiment)
    regression = balancer(basis(experiment.dose), sampling, basis.variances(experiment.size))
    weights = regression.weights(basis(history.dose).mean(axis=0)[:, None])
    for place in np.flatnonzero(marked):
        gaps, usual = 1.0 - experiment.observed[:, used][:, place], 1 - history.observed[:, used][:, place].mean()
        found = sampling.total(weights, gaps, regression.residuals(gaps))
        if found.interval(_LEVEL)[0][0] > _MORE * usual + tuning.EDGE:
            raise InputError(
                f"In the history, a gap in {prepared.encoder.roles.measures[place]!r} tells of the outcome, as "
                f"when a unit has left. The experiment has far more, {found.value[0]:.0%} to {usual:.0%}, so its "
                "gaps may mean something else. If some units have not reached that step, leave out those rows, or "
                "the step. If they did leave, write what a step is then, such as 0, in both tables."
            )


def _check_every_arm(prepared: Prepared) -> None:
    """Refuse a step that an arm lacks. Its gaps would be filled as if that arm did nothing new there."""
    rows, encoder = prepared.experimental, prepared.encoder
    doses, arm, sizes = np.unique(rows.dose, return_inverse=True, return_counts=True)
    if len(doses) > tuning.MANY_ARMS and not encoder.arms:
        return
    measured = rows.observed[:, prepared.observational.observed.any(axis=0)]
    lacking = (cluster_sums(1.0 * measured, arm) < tuning.FEW_ROWS) & (sizes >= FEWEST_ROWS)[:, None]
    if lacking.any():
        place, column = np.argwhere(lacking)[0]
        raise InputError(
            f"Short-term column {encoder.roles.measures[column]!r} is empty in all, or nearly all, of the "
            f"{sizes[place]:,} rows of one arm of the experiment, so nothing shows what that arm does to it. Leave "
            "that step out, or that arm."
        )


def with_gap_columns(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each column of `values` (n, d) with a share of gaps gets 0 in them, and a column before it to mark them."""
    marked, gaps = np.flatnonzero(shares), np.isnan(values)
    marks = (gaps[:, marked] - shares[marked]) / np.sqrt(shares * (1 - shares))[marked]
    return np.insert(np.where(gaps & (shares > 0), 0, values), marked, marks, axis=1)


def _with_gaps_as_steps(prepared: Prepared, used: np.ndarray, marked: np.ndarray) -> Prepared:
    """All tables `with_gap_columns`, for the `marked` columns (d,)."""
    roles, share = prepared.encoder.roles, 1 - prepared.observational.observed[:, used].mean(axis=0)
    names, spread = {*np.array(roles.measures)[marked]}, np.sqrt(share * (1 - share))[marked]
    steps = [
        [each for name in step for each in [f"no {name}"] * (name in names) + [name]] for step in roles.short_term
    ]
    roles, places = replace(roles, short_term=steps), np.flatnonzero(marked)

    def mark(sample: Sample) -> Sample:
        values = np.where(sample.observed[:, used], sample.short_term[:, used], np.nan)
        values = by_step(with_gap_columns(values, share * marked), roles)
        return sample._replace(short_term=np.nan_to_num(values), observed=~np.isnan(values))

    experiment = prepared.enrolled or prepared.experimental
    counts = {**prepared.counts["experimental"]}
    counts["rows_used"] += counts["dropped_without_outcome"]
    counts["dropped_without_outcome"] = 0
    return prepared._replace(
        encoder=replace(prepared.encoder, roles=roles),
        observational=mark(prepared.observational),
        experimental=mark(experiment),
        enrolled=None,
        counts=prepared.counts | {"experimental": counts},
        short_term_scale=np.insert(prepared.short_term_scale, places, spread),
        short_term_centre=np.insert(prepared.short_term_centre, places, share[marked]),
        population=mark(prepared.population),
        rest=prepared.rest.map(mark),
        rest_of_experiment=prepared.rest_of_experiment.map(mark),
    )


@register
class Gaps(Design):
    def applies(self, study: Study) -> bool:
        """With a time to an event, the follow-up says who has left."""
        return study.event is None

    def findings(self, prepared: Prepared, settings: Settings, sampling: Sampling) -> Findings:
        _check_every_arm(prepared)
        return {}, []

    def outcomes(self, prepared: Prepared) -> Prepared:
        history, experiment = prepared.observational, prepared.enrolled or prepared.experimental
        used = history.observed.any(axis=0)
        in_history, in_experiment = ((~each.observed[:, used]).mean(axis=0) for each in (history, experiment))
        shared = (in_history * history.size >= tuning.ROWS_A_CONTROL) & (3 * in_experiment > in_history)
        if not (shared.any() and _tell_of_the_outcome(history, used, shared)):
            return prepared
        # A history without doses may have had none, and then fewer gaps for that reason.
        if prepared.history_dose is None and not prepared.alone:
            _check_as_common(prepared, used, shared)
        return _with_gaps_as_steps(prepared, used, shared)
