"""The score beside a slow, literal twin, and the invariances that it must have."""

import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import COLUMNS, NO_NETWORK, people
from scipy import stats

from learn_jax import LongTermDoseResponse, fitting
from learn_jax.data.covariates import FEW_LEVELS
from learn_jax.grounding import combine, matching, transport
from learn_jax.grounding.correction import prior_mean

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
LINEAR, EFFECT = NO_NETWORK | {"learners": "linear", "link": "identity"}, {"T0": 10, "T1": 50}
TRUTH = 40 * (0.5 + 0.5 / 3)


def effect_and_error(tables, columns=COLUMNS, **settings):
    model = LongTermDoseResponse(**LINEAR | settings).fit(*tables, **columns)
    return model.ate(**EFFECT), np.ptp(model.ate_interval(**EFFECT)) / 3.92


def ridge(columns, masses, variances):
    """(k, n): the matrix that takes values to their coefficients."""
    used, result = variances > 0, np.zeros(columns.T.shape)
    weighted = columns[:, used].T * masses
    result[used] = np.linalg.solve(weighted @ columns[:, used] + np.diag(1 / variances[used]), weighted)
    return result


def left_out(columns, masses, variances, values):
    """Each row's residual, from a regression without it."""
    result = np.empty(len(values))
    for own in np.eye(len(values), dtype=bool):
        result[own] = values[own] - columns[own] @ ridge(columns[~own], masses[~own], variances) @ values[~own]
    return result


def carrier(fits, share, bends):
    """(n_o, n_e): the matrix that takes α_e to α_o; and each history row's left-out residual."""
    history, experiment, variances = matching.sides(fits)
    phi, plan = [side.features(slice(None)) for side in (history, experiment)], 0
    if share:
        powers = [each for degree in (2, 3) for each in itertools.combinations_with_replacement(range(3), degree)]
        for side, points in enumerate((history.points.clip(-4, 4), experiment.points.clip(-4, 4))):
            phi[side] = np.column_stack([phi[side], *(points[:, each].prod(axis=1) for each in powers)])
        variances = np.r_[variances, np.full(len(powers), bends)]
        points, masses = (history.points, experiment.points), (history.masses, experiment.masses)
        plan = share * transport.transport_plan(points, masses, transport.entropy(fits.history.size))
    unmatched = phi[1].T - (phi[0].T @ plan if share else 0)
    residuals = left_out(phi[0], history.masses, variances, fits.bridge.residuals)
    return plan + ridge(phi[0], history.masses, variances).T @ unmatched, residuals


def twin(model, fits, correction, share, bends):
    """θ and its standard error, with every weight written out. Only the learners and Λ are taken as given."""
    encoder, design, rows, everyone = model.fitted.curves.encoder, fits.design, fits.experiment, fits.population
    parts = design(rows.covariates, rows.levels, rows.dose[:, None] * 1.0, fits.folds[1])
    h, offset, m = parts.columns(), parts.offset[:, 0], fits.bridge.imputed.mean(axis=1)
    w = rows.masses * design.precisions(rows.dose)
    w, (to_history, history_errors) = w / w.mean(), carrier(fits, share, bends)

    # The curve f, and what is asked of it.
    imputed, centre = m + to_history.T @ fits.bridge.residuals, prior_mean(parts.places())
    to_gamma = ridge(h, w, correction.variances)
    gamma = centre + to_gamma @ (imputed - offset - h @ centre)
    ends = encoder.encode_dose(np.array([*EFFECT.values()], float))
    low, high = (design(everyone.covariates, everyone.levels, np.full((everyone.size, 1), end)) for end in ends)
    asked, shares = high.columns() - low.columns(), everyone.masses / everyone.masses.sum()
    f, effects = offset + h @ gamma, (high.offset - low.offset)[:, 0] + asked @ gamma

    # α_e balances the first columns of h, and the covariates.
    x = (rows.covariates - shares @ everyone.covariates) @ design.stack.projection
    balanced = np.arange(h.shape[1]) < sum(len(parts.places()[term]) for term in design.balanced_terms)
    z, variances = np.hstack([h, x]), np.r_[correction.variances, np.full(x.shape[1], 10 / rows.size)]
    to_beta = ridge(z, w, variances * np.r_[balanced, np.ones(x.shape[1])])
    alpha_e = shares @ asked @ to_beta[: h.shape[1]]
    alpha_o = to_history @ alpha_e
    theta = shares @ effects + alpha_e @ (m - f) + alpha_o @ fits.bridge.residuals

    # θ is linear in the imputed outcomes, through α_e and through f.
    slope = alpha_e + (shares @ asked - alpha_e @ h) @ to_gamma
    clusters = [np.arange(s.size) + 10_000 * k if s.cluster is None else s.cluster for k, s in enumerate(fits[:2])]
    hat = z @ ridge(z, w, variances) * (clusters[1][:, None] == clusters[1])
    errors = np.linalg.solve(np.eye(rows.size) - hat, imputed - f - z @ to_beta @ (imputed - f))
    errors = (
        pd.Series(np.r_[to_history @ slope * history_errors, slope * errors]).groupby(np.hstack(clusters)).sum()
    )
    shrunk = correction.noise * correction.allowed @ (shares @ asked - slope @ h) ** 2
    return encoder.outcome_scale * np.array([theta, np.sqrt((errors**2).sum() + shrunk)])


@pytest.mark.parametrize(
    "share, roles", [(0, {}), (0.6, {}), (0.6, {"cluster": "school", "sample_weight": "weight"})], ids=str
)
def test_the_literal_twin_gives_the_same_estimate_and_error(share, roles, monkeypatch):
    rng, tables, seen = np.random.default_rng(0), [people(400, 0), people(150, 1, True)], []
    tables = [t.assign(school=rng.integers(40, size=len(t)), weight=rng.uniform(1, 3, len(t))) for t in tables]
    tables[0]["income"] += rng.normal(0, 10, 400)
    monkeypatch.setattr(fitting, "combine", lambda *a: seen.extend([a[0], combine.combine(*a)]) or seen[1])
    monkeypatch.setattr(transport, "_plan_share", lambda *_: share)
    monkeypatch.setattr(transport, "choose_variances", lambda _, groups, *__: [np.full(len(groups), 0.01)])
    monkeypatch.setattr(combine, "_shape_errors", lambda _, rows, __: 0 * rows.columns[0])  # The learners' noise.
    settings = LINEAR | {"bridge_weights": "transport" if share else "linear"}
    model = LongTermDoseResponse(**settings).fit(*tables, **COLUMNS, **roles)
    theta, error = twin(model, seen[0], seen[1].correction, share, 0.01)

    curves = model.fitted.curves
    average = curves.average(model.fitted.reference, np.array([[10.0, 50]]), True, model.fitted.population)
    assert model.ate(**EFFECT) == pytest.approx(theta, rel=1e-5)
    assert curves.scale * np.linalg.norm(average.gradient @ curves.surface.root.sum(0)) == pytest.approx(
        error, 1e-3
    )
    # The interval adds the population's own sampling, and the learners' noise.
    assert 1 < np.ptp(model.ate_interval(**EFFECT)) / 2 / stats.t.isf(0.025, curves.surface.freedom) / error < 1.1


def tidy_trial(seed, arms=(10, 50), rows=(3000, 600)):
    """One effect for all, and arms that are drawn by lot."""
    rng, tables = np.random.default_rng(seed), []
    for count, chosen in zip(rows, (1, 0), strict=True):
        age, talent, luck = rng.normal(size=(3, count))
        arm = (stats.rankdata(chosen * talent + luck) - 1) * len(arms) // count
        table = pd.DataFrame({"hours": np.take(arms, arm.astype(int)), "age": 40 + 8 * age})
        table["city"] = rng.choice(["Zürich", "Oslo", "Lima"], count)
        level = 3 * age + 8 * talent + 10 * np.sin(table["hours"] / 8)
        table["q1"], table["q2"] = level + rng.normal(0, 3, count), level + rng.normal(0, 3, count)
        tables.append(table.assign(income=0.6 * table["q1"] + 0.4 * table["q2"] + rng.normal(0, 8, count)))
    return tables[0], tables[1].drop(columns="income")


@pytest.mark.parametrize("seed, arms", [(0, (10, 50)), (1, (10, 50)), (2, (10, 30, 50))])
def test_linear_learners_and_linear_weights_give_the_two_regressions(seed, arms):
    def columns(t):
        dummies = [t["hours"] == arm for arm in arms[:0:-1]]
        return np.column_stack([*dummies, t["age"], t["city"].str.get_dummies(), t["q1"], t["q2"]])

    history, trial = tidy_trial(seed, arms)
    seen, read = columns(history), columns(trial)
    alpha_e, slopes = np.linalg.pinv(read[:, :-2])[0], np.linalg.pinv(seen) @ history["income"]
    alpha_o, imputed = alpha_e @ read @ np.linalg.pinv(seen), read @ slopes
    residuals = imputed - read[:, :-2] @ np.linalg.pinv(read[:, :-2]) @ imputed
    error = np.linalg.norm(np.r_[alpha_e * residuals, alpha_o * (history["income"] - seen @ slopes)])
    found = effect_and_error((history, trial), bridge_weights="linear")
    assert found[0] == pytest.approx(alpha_e @ imputed, abs=0.1 * error) and found[1] == pytest.approx(error, 0.07)


@pytest.mark.parametrize("dose", [11, 27, 49.5, 90])
def test_one_row_at_a_stray_dose_moves_the_answer_little(dose):
    history, trial = tidy_trial(3, arms=(0, 10, 20, 35, 50))
    before, error = effect_and_error((history, trial))
    after = effect_and_error((history, pd.concat([trial, trial[:1].assign(hours=dose)])))
    assert after[0] == pytest.approx(before, abs=error / 4) and after[1] == pytest.approx(error, rel=0.1)


def test_one_more_level_moves_the_answer_little():
    """A category is a column for each level up to some count, and a random effect past it."""
    rng, tables = np.random.default_rng(0), []
    for table in tidy_trial(4):
        store = rng.integers(FEW_LEVELS, size=len(table))
        moved = {name: table[name] + 3 * np.cos(store) for name in ("q1", "q2", "income") if name in table}
        tables.append(table.assign(city=[f"store {each}" for each in store], **moved))
    before, error = effect_and_error(tables)
    tables[0].loc[:9, "city"] = "one more"
    assert effect_and_error(tables)[0] == pytest.approx(before, abs=error / 4)


def spoiled(stage, change):
    """A stage of the fit, whose result is changed."""
    return lambda *arguments, **others: change(stage(*arguments, **others))


def test_a_wrong_curve_with_a_right_bridge_gives_the_right_average(tables, monkeypatch):
    def scrambled(learned):
        linear = np.random.default_rng(0).normal(0, 0.5, len(learned.stack.linear))[:, None]
        return learned._replace(stack=learned.stack._replace(linear=linear + 0 * learned.stack.linear))

    monkeypatch.setattr(fitting, "mix", spoiled(fitting.mix, scrambled))
    model = LongTermDoseResponse(**LINEAR).fit(*tables, **COLUMNS)
    lower, upper = model.ate_interval(**EFFECT)
    alone = model.fitted.curves.uncorrected().predict(model.fitted.reference, np.array([[10.0, 50]]))
    assert lower < TRUTH < upper < lower + 10 < lower + abs(np.diff(alone).mean() - TRUTH)


def test_a_wrong_bridge_with_right_weights_gives_the_right_average(tables, monkeypatch):
    def halved(bridge):
        residuals = bridge.residuals + bridge.held_out / 2
        return bridge._replace(held_out=bridge.held_out / 2, residuals=residuals, imputed=bridge.imputed / 2)

    right, error = effect_and_error(tables)
    monkeypatch.setattr(fitting, "fit_bridge", spoiled(fitting.fit_bridge, halved))
    assert effect_and_error(tables)[0] == pytest.approx(right, abs=error / 2) and abs(right - TRUTH) < 2 * error
    assert effect_and_error(tables, bridge_weights="none")[0] < right - 5 * error


def test_the_units_of_dose_and_outcome_do_not_matter(tables):
    before = effect_and_error(tables)
    changed = tables[0].assign(income=5 - 100 * tables[0]["income"]), tables[1]
    assert effect_and_error(changed) == pytest.approx((-100 * before[0], 100 * before[1]), rel=1e-3)


def test_unit_effects_average_to_the_average_effect(model, tables):
    assert model.effect(tables[0], **EFFECT).mean() == pytest.approx(model.ate(**EFFECT), rel=1e-6)
