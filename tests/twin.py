"""The average effect and its interval, written out from docs/method.md for linear learners and a trial of arms.

It imports nothing from learn_jax. Every weight is a full vector, and every left-out residual a fit of its own.
"""

import numpy as np
import pandas as pd
from scipy import stats


def left_out(columns, values, groups):
    """Each row's residual, from least squares without its group."""
    errors = np.empty(len(values))
    for group in np.unique(groups):
        own = groups == group
        errors[own] = values[own] - columns[own] @ np.linalg.lstsq(columns[~own], values[~own])[0]
    return errors


def by_lot(trial, x, m, arms, groups):
    """α_e and the rows' errors: least squares of m on the arms and the covariates."""
    columns = np.column_stack([*(trial["dose"] == arm for arm in np.unique(trial["dose"])), x])
    asked = np.r_[[(arm == arms[1]) * 1.0 - (arm == arms[0]) for arm in np.unique(trial["dose"])], 0 * x[0]]
    return asked @ np.linalg.pinv(columns), left_out(columns, m, groups), np.inf


def within_strata(trial, x, m, arms, groups):
    """The same on deviations from the stratum's means, with each stratum over the variance of its doses."""
    stratum, dose = trial["stratum"].to_numpy(), (trial["dose"].to_numpy() - arms[0]) / (arms[1] - arms[0])
    same = stratum[:, None] == stratum
    rows = same.sum(axis=1)
    centring = np.eye(len(m)) - same / rows[:, None]
    squares = (centring @ dose) ** 2
    variance = (same @ squares + 3 * squares.mean()) / (rows + 3)
    columns = centring @ np.column_stack([dose, x])
    weights = np.linalg.solve((columns.T / variance) @ columns, columns.T / variance)
    residuals, leverage = centring @ m - columns @ weights @ m, (columns * weights.T).sum(axis=1)
    return weights[0], residuals * np.sqrt(rows / (rows - 1)) / (1 - leverage - 1 / len(m)), np.inf


def by_offer(trial, x, m, arms, groups):
    """Two-stage least squares. Student's t has (F − 10) / 4 degrees of freedom."""
    controls, dose = np.c_[np.ones(len(m)), x], (trial["dose"].to_numpy() - arms[0]) / (arms[1] - arms[0])
    control = np.eye(len(m)) - controls @ np.linalg.pinv(controls)
    offer = control @ trial["offer"].to_numpy()
    alpha, inflation = offer / (offer @ dose), 1 / np.sqrt(1 - x.shape[1] / len(m))
    first_stage = control @ dose - offer * (offer @ dose) / (offer @ offer)
    f = 1 / np.square(alpha * first_stage * inflation).sum()
    return alpha, inflation * control @ (m - dose * (alpha @ m)) / (1 - 2 / len(m)), (f - 10) / 4


def effect(history, trial, covariates, steps, arms, design):
    """(estimate, lower, upper). The tables have the columns dose and y, and perhaps cluster."""
    tables = history, trial
    x = [table[covariates].to_numpy(float) for table in tables]
    seen, read = (np.c_[np.vander(t["dose"], 3), own, t[steps]] for t, own in zip(tables, x, strict=True))
    groups = [t["cluster"].to_numpy() if "cluster" in t else t.index + 10**6 * k for k, t in enumerate(tables)]

    # The bridge, and the weights that carry the experiment to the population and the history to the experiment.
    y = history["y"].to_numpy()
    m = read @ np.linalg.pinv(seen) @ y
    alpha_e, errors_e, most_freedom = design(trial, x[1], m, arms, groups[1])
    alpha_o, errors_o = alpha_e @ read @ np.linalg.pinv(seen), left_out(seen, y, np.arange(len(y)))

    shares = [
        pd.Series(own).groupby(g).sum()
        for own, g in zip((alpha_o * errors_o, alpha_e * errors_e), groups, strict=True)
    ]
    variance = np.square(shares[0].add(shares[1], fill_value=0)).sum()
    parts = np.array([np.square(each).sum() for each in shares])
    counts = [len(each) - 1 if "cluster" in table else 1e12 for each, table in zip(shares, tables, strict=True)]
    freedom = min(parts.sum() ** 2 / (parts**2 / counts).sum(), most_freedom)
    return alpha_e @ m + np.array([0, -1, 1]) * stats.t.isf(0.025, freedom) * np.sqrt(variance)
