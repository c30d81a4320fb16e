"""The dose acts only through the short-term outcomes (Athey, Chetty, Imbens and Kang 2019).

m(x, s) = E_o[Y | x, s]
"""

import numpy as np
from scipy import stats

from learn_jax.assumptions.protocol import Case, Premise
from learn_jax.data.tables import FEWEST_ROWS, OBSERVATIONAL
from learn_jax.grounding.regression import cluster_sums

_LEVEL = 0.01


def premise(case: Case) -> Premise:
    """The bridge does not see the dose. If the history has one, it is tested for what it still tells of Y."""
    blind, sample, dose = Premise(sees_dose=False), case.prepared.observational, case.prepared.history_dose
    known = np.zeros(0, bool) if dose is None else ~np.isnan(dose)
    if dose is None or known.sum() < FEWEST_ROWS[OBSERVATIONAL] or np.ptp(dose[known]) == 0:
        return blind
    dose = np.where(known, dose - dose[known].mean(), 0.0)
    shapes = [dose, dose**2][: len(np.unique(dose[known])) - 1]
    errors, *dose_residuals = case.unexplained(blind, sample.outcome, *shapes)
    scores = cluster_sums(np.transpose(dose_residuals) * (errors * sample.masses * known)[:, None], sample.cluster)
    total = scores.sum(axis=0)
    p_value = float(stats.chi2.sf(total @ np.linalg.pinv(scores.T @ scores) @ total, len(total)))
    message = (
        "The dose still predicts the long-term outcome, given the short-term ones, so the assumption 'surrogate' "
        "fails: the dose acts directly, or is confounded. Try assumption='latent', which allows a direct effect."
    )
    return blind._replace(figures={"surrogate_p_value": p_value}, warnings=(message,) * (p_value < _LEVEL))
