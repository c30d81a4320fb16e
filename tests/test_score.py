"""The score beside a slow, literal twin, and the invariances that it must have."""

import numpy as np
import pandas as pd
import pytest
import twin
from conftest import COLUMNS, NO_NETWORK
from scipy import stats

from learn_jax import LongTermDoseResponse
from learn_jax.bridge import fill_gaps
from learn_jax.bridge import fit as bridge
from learn_jax.data.covariates import FEW_LEVELS
from learn_jax.fitting import grounding
from learn_jax.sample import Sample
from learn_jax.score import EXPERIMENTAL, MOST_UNITS, Imputed, Sampling, Variances, score

pytestmark = pytest.mark.filterwarnings("ignore::learn_jax.DataWarning")
LINEAR, EFFECT = (
    NO_NETWORK | {"learners": "linear", "link": "identity", "assumption": "latent"},
    {"T0": 10, "T1": 50},
)
TRUTH = 40 * (0.5 + 0.5 / 3)


def effect_and_error(tables, columns=COLUMNS, **settings):
    model = LongTermDoseResponse(**LINEAR | settings).fit(*tables, **columns)
    return model.ate(**EFFECT), np.ptp(model.ate_interval(**EFFECT)) / 3.92


def study(kind, seed):
    """A confounded history of amounts, and a trial of arms that is run in this way."""
    rng, tables = np.random.default_rng(seed), []
    for rows, chosen in ((1500, True), (600, False)):
        x, cluster = rng.normal(size=(rows, 3)), np.arange(rows) // 12 + 100 * (not chosen)
        talent, shock = rng.normal(size=rows), rng.normal(size=200)[cluster] * (kind == "clustered")
        stratum, offer = np.arange(rows) % 4, np.arange(rows) % 2
        doses = {
            "plain": rng.choice([10, 30, 50], rows),
            "clustered": rng.choice([10, 50], 200)[cluster],
            "stratified": np.where(rng.uniform(size=rows) < 0.2 + 0.2 * stratum, 50, 10),
            "instrumented": np.where(offer * (talent + rng.normal(size=rows) > -0.5), 50, 10),
        }
        dose = 60 * stats.norm.cdf((talent + x[:, 0] + rng.normal(size=rows)) / 2) if chosen else doses[kind]
        level = x @ [1, -1, 0.5] + talent + shock + dose / 20 + stratum * (kind == "stratified" and not chosen)
        table = pd.DataFrame(x, columns=[*"abc"]).assign(dose=dose, stratum=stratum, offer=offer)
        table = table.assign(s1=level + rng.normal(size=rows), s2=level + rng.normal(size=rows))
        table = table.assign(y=(table["s1"] + table["s2"]) / 2 + 2 * rng.normal(size=rows))
        tables.append(table.assign(cluster=cluster) if kind == "clustered" else table)
    return tables[0], tables[1].drop(columns="y")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "kind, design, arguments",
    [
        ("plain", twin.by_lot, {}),
        ("clustered", twin.by_lot, {"cluster": "cluster"}),
        ("stratified", twin.within_strata, {"strata": "stratum"}),
        ("instrumented", twin.by_offer, {"instrument": "offer"}),
    ],
    ids=["plain", "clustered", "stratified", "instrumented"],
)
def test_the_literal_twin_gives_the_estimate_and_the_reported_interval(kind, design, arguments, seed):
    tables, columns = study(kind, seed), {"covariates": [*"abc"], "short_term": ["s1", "s2"]}
    model = LongTermDoseResponse(learners="linear", assumption="latent").fit(
        *tables, dose="dose", outcome="y", **columns, **arguments
    )
    estimate, lower, upper = twin.effect(*tables, *columns.values(), (10, 50), design)
    assert model.ate(**EFFECT) == pytest.approx(estimate, rel=0.01)
    assert np.ptp(model.ate_interval(**EFFECT)) == pytest.approx(upper - lower, rel=0.01)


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
    def scrambled(mixed):
        linear = mixed[0].learners["linear"]
        noise = np.random.default_rng(0).normal(0, 0.5, (len(linear.ridge.coefficients), 1))
        linear.ridge.coefficients[:] = noise
        return mixed

    monkeypatch.setattr(grounding, "mix", spoiled(grounding.mix, scrambled))
    model = LongTermDoseResponse(**LINEAR).fit(*tables, **COLUMNS)
    lower, upper = model.ate_interval(**EFFECT)
    alone = model.fitted.curves.uncorrected().predict(model.fitted.population.x, np.array([[10.0, 50]]))
    assert lower < TRUTH < upper < lower + 10 < lower + abs(np.diff(alone).mean() - TRUTH)


def test_a_wrong_bridge_with_right_weights_gives_the_right_average(tables, monkeypatch):
    def halved(mixed):
        return mixed[0]._replace(shares={"linear": 0.5}), mixed[1] / 2

    right, error = effect_and_error(tables)
    monkeypatch.setattr(bridge, "mix", spoiled(bridge.mix, halved))
    assert effect_and_error(tables)[0] == pytest.approx(right, abs=error / 2) and abs(right - TRUTH) < 2 * error
    assert effect_and_error(tables, bridge_weights="none")[0] < right - 5 * error


def test_the_units_of_dose_and_outcome_do_not_matter(tables):
    before = effect_and_error(tables)
    changed = tables[0].assign(income=5 - 100 * tables[0]["income"]), tables[1]
    assert effect_and_error(changed) == pytest.approx((-100 * before[0], 100 * before[1]), rel=1e-3)


def test_unit_effects_average_to_the_average_effect(model, tables):
    assert model.effect(tables[0], **EFFECT).mean() == pytest.approx(model.ate(**EFFECT), rel=1e-6)


@pytest.mark.parametrize("count, lost", [(1, slice(None)), (10, slice(1, None)), (10, slice(6))], ids=str)
def test_gaps_that_fall_mostly_in_one_arm_leave_no_bias_and_count_in_the_error(count, lost):
    """The dose moves a random walk. Units drop out of it, or come late, and only the furthest gap matters."""
    rng, dose, ratios = np.random.default_rng(0), np.arange(600) % 2 * 1.0, []
    slopes = np.eye(count)[0 if lost.stop else -1]
    for _ in range(300):
        x, steps = rng.normal(size=(600, 1)), rng.normal(size=(600, count, 1)).cumsum(axis=1) + dose[:, None, None]
        measured = np.ones(steps.shape, bool)
        measured[rng.random(600) < 0.8 * dose, lost] = False
        sample = Sample(x, dose, steps * measured, measured, 0 * dose)
        filled = fill_gaps(sample, np.eye(1), np.ones((count, 1), bool), slopes)
        values = Imputed.measured(filled.values @ slopes + filled.passed_on)
        flat = Variances(np.full(3, 100.0), np.full(3, 100.0), 1.0)
        found = score(Sampling.of(EXPERIMENTAL, sample), values, np.c_[dose, x, dose**0], flat, np.eye(3)[:, :1])
        ratios.append((found.estimate.value - 1) / found.estimate.stderr)
    assert np.sqrt(np.mean(np.square(ratios))) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("trend", [lambda t: t, np.cos])
def test_pooled_rows_of_a_sorted_table_keep_their_standard_error(trend):
    values = trend(np.linspace(0, 4 * np.pi, 2 * MOST_UNITS))[:, None]
    found = Sampling("rows", np.arange(len(values)), None, np.ones(len(values))).mean(values)
    assert found.stderr == pytest.approx(values.std() / len(values) ** 0.5, rel=0.03)
