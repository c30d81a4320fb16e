"""Long-term outcomes that have arrived in the experiment take the place of the assumption.

    m* = m + g + R (Y − m − g) / π

R marks the rows whose outcome is in, π is the chance of that, and g is a regression of Y − m on those rows. m* has
the mean of Y if π or g is right, whatever the bridge m is, so the history's sum leaves the score. A good bridge
only makes it more precise (after Kallus and Mao 2020). With every outcome in, m* is Y.
"""

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import in_blocks
from learn_jax.data.encoding import Prepared
from learn_jax.data.study import Study
from learn_jax.designs.censored import censored_rows
from learn_jax.designs.chances import LOGIT, assigned, fit_chances, predictors
from learn_jax.designs.protocol import Design, Findings, register
from learn_jax.designs.unfinished import unlike_the_history
from learn_jax.learners import FOLDS
from learn_jax.sample import Sample
from learn_jax.score import EXPERIMENTAL, Imputed, Sampling, Variances, balancer, score
from learn_jax.treatment import fit_dose_basis, fit_support
from learn_jax.warnings import AssumptionWarning, UnusedOutcomesWarning, of_kind

_LEVEL = 0.05  # of the test of the assumption


def _chance_of_arrival(experiment: Sample, seen: Sample) -> np.ndarray:
    """(n,): π, held out. Where few have arrived, g makes up the rest."""
    if experiment.arrived.all():
        return np.ones(experiment.size)
    arrived, z, fold = experiment.arrived, predictors(experiment, seen), experiment.folds(FOLDS, 0)
    chances = fit_chances(z, experiment, fold, arrived[:, None], np.ones((experiment.size, 1)))
    eta = in_blocks(lambda rows: chances(z[rows], experiment.levels[rows], fold[rows])[:, 0], len(z))
    return LOGIT.mean(eta).clip(2 * tuning.LEAST_SHARE * arrived.mean())


def _matured(experiment: Sample, seen: Sample, imputed: Imputed) -> Imputed:
    """m*. g is linear in b(a), in m and its product with the dose, and in what the rows were assigned."""
    arrived = experiment.arrived
    basis = fit_dose_basis(experiment.dose)
    centred = imputed.values - imputed.values.mean()
    weights, dose = arrived / _chance_of_arrival(experiment, seen), basis(experiment.dose)
    columns = np.c_[dose, centred, centred * dose[:, 1], assigned(experiment)]
    missed = (experiment.outcome - imputed.values)[arrived]
    sampling = Sampling.of(EXPERIMENTAL, experiment).take(arrived)
    sampling = sampling._replace(masses=sampling.masses * weights[arrived] / weights[arrived].mean())
    noise = float(np.var(missed)) + 1e-12
    prior = tuning.UNSEEN**2 * np.r_[basis.unshrunk, np.ones(columns.shape[1] - dose.shape[1])] / noise
    g = score(
        sampling, Imputed.measured(missed), columns[arrived], Variances(prior, prior, noise), np.eye(len(prior))
    )
    regression, change = balancer(columns[arrived], sampling, prior), columns @ g.estimate.value
    change[arrived] = missed + (weights[arrived] - 1) * regression.left_out(regression.residuals(missed))[0]
    # The members' own differences cancel, like the rest of m, in the rows whose outcome is in.
    members = (imputed.values + change)[:, None] + (1 - weights)[:, None] * (
        imputed.members - imputed.values[:, None]
    )
    # An error of g counts as far as the weights leave its columns unbalanced.
    errors = g.estimate.set_apart("in arrival", "unbalanced")
    found = Imputed.measured(imputed.values + change).with_errors((1 - weights)[:, None] * columns, errors)
    return found._replace(members=members)


def _tested(prepared: Prepared, sampling: Sampling, imputed: Imputed) -> Findings:
    """How far the bridge's effect is from the measured one, in the rows whose outcome is in."""
    experiment, encoder, study = prepared.experimental, prepared.encoder, prepared.encoder.roles.study
    doses = fit_support(encoder, prepared.observational.dose, experiment.dose).common_doses
    rows, sampling = experiment.take(experiment.arrived), sampling.take(experiment.arrived)
    basis, errors = fit_dose_basis(rows.dose), imputed.take(experiment.arrived).less(rows.outcome)
    variances = Variances.of_doses(basis, sampling, errors.values, np.empty(0))
    found = score(
        sampling, errors, basis(rows.dose), variances, np.diff(basis(encoder.encode_dose(doses)), axis=0).T
    ).estimate
    error = float(found.value[0] * encoder.outcome_scale)
    p_value = float(found._replace(freedom=min(found.freedom, rows.size - 2)).p_value[0])
    known = experiment.arrived & ~censored_rows(experiment, study) if study.event else experiment.arrived
    message = (
        f"The experiment's own outcomes speak against the assumption: by the steps alone, the effect of going from "
        f"{encoder.name(doses[0])} to {encoder.name(doses[1])} would be too {'high' if error > 0 else 'low'} by "
        f"{abs(error):.3g}. This fit does not rest on it. Do not trust a fit on these tables without "
        "experiment_outcomes."
    )
    figures = {"rows": int(known.sum()), "share": float(known.mean()), "doses": encoder.shown(doses)}
    figures |= {"forecast_error": error, "p_value": p_value}
    warns = p_value < _LEVEL and study.experiment_outcomes is True and not prepared.alone
    return {"experiment_outcomes": figures}, of_kind(AssumptionWarning, [message] * warns)


@register
class Arriving(Design):
    def applies(self, study: Study) -> bool:
        return bool(study.experiment_outcomes)

    def imputed(
        self, prepared: Prepared, seen: Sample, sampling: Sampling, imputed: Imputed
    ) -> tuple[Imputed, Findings]:
        if prepared.experimental.arrived is None:
            return imputed, ({}, [])
        study = prepared.encoder.roles.study
        # Follow-up says of each row whether it is finished.
        if (
            study.experiment_outcomes is not True
            and not study.event
            and (doubt := unlike_the_history(prepared, imputed))
        ):
            return imputed, ({}, of_kind(UnusedOutcomesWarning, doubt))
        findings = ({}, []) if prepared.lent else _tested(prepared, sampling, imputed)
        return _matured(prepared.experimental, seen, imputed), findings
