"""The dose acts only through the short-term outcomes (Athey, Chetty, Imbens and Kang 2019).

m(x, s) = E_o[Y | x, s]
"""

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.bridge.assumptions import register
from learn_jax.bridge.fit import unexplained
from learn_jax.bridge.history import History, Premise
from learn_jax.data.tables import FEWEST_ROWS, OBSERVATIONAL
from learn_jax.treatment import dose_columns

_LEVEL = 0.01  # of its test


@register("surrogate", needs_dose=False)
def premise(history: History) -> Premise:
    """The bridge does not see the dose. If the history has one, it is tested for what it still tells of Y."""
    blind, sampling, dose = Premise(sees_dose=False), history.sampling, history.true_dose
    known = np.zeros(0, bool) if dose is None else ~np.isnan(dose)
    if dose is None or known.sum() < FEWEST_ROWS[OBSERVATIONAL] or np.ptp(dose[known]) == 0:
        return blind
    columns = dose_columns(dose[known].astype(history.sample.dose.dtype), 2)
    shapes = np.zeros((min(len(np.unique(dose[known])) - 1, columns.shape[1], tuning.MANY_ARMS), len(dose)))
    shapes[:, known] = columns.T[: len(shapes)]
    errors, *dose_residuals = (unexplained(history, blind, each) for each in (history.sample.outcome, *shapes))
    ties = sampling.total(np.transpose(dose_residuals) * (sampling.masses * known)[:, None], errors, errors)
    p_value = float(stats.chi2.sf(ties.value @ np.linalg.pinv(ties.covariance) @ ties.value, len(shapes)))
    message = (
        "The dose still predicts the long-term outcome, given the short-term ones, so the assumption 'surrogate' "
        "fails: the dose acts directly, or is confounded. Try assumption='latent', which allows a direct effect."
    )
    return blind._replace(figures={"surrogate_p_value": p_value}, warnings=(message,) * (p_value < _LEVEL))
