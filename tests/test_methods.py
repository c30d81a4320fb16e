from functools import cache

import flax.linen as nn
import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from learn_jax.diagnostics.dependence import hsic
from learn_jax.methods import METHODS, Batch, Method, build, hyper_of, register, settings_for
from learn_jax.methods.admit import worst_pair_mmd
from learn_jax.sample import Sample
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, train_jobs

pytestmark = pytest.mark.usefixtures("quick_compiler")
KEY = jax.random.PRNGKey(0)


def truth(x, dose):
    return np.sin(3 * dose) + x * dose


def sample(rows, seed=0, chosen=False):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 2))
    dose = 1 / (1 + np.exp(-2 * x[:, 1])) if chosen else rng.uniform(size=rows)
    outcomes = truth(x[:, 0], dose)[:, None] + rng.normal(0, 0.1, (rows, 3))
    short_term = np.float32(outcomes[:, :2, None])
    return Sample(
        np.float32(x), np.float32(dose), short_term, np.ones((rows, 2, 1), bool), np.float32(outcomes[:, 2])
    )


@cache
def trained(name, chosen=False, **changes):
    settings = settings_for(name, {"steps": 500, "batch_size": 128, "hidden": 20, "learning_rate": 1e-2} | changes)
    ensemble = train_jobs([Job(METHODS[name], settings, 0, sample(1024, 0, chosen), sample(64, 1))], Watch())[
        0
    ].ensemble
    return ensemble, ensemble.method, jax.tree.map(lambda x: x[0], ensemble.params)


@cache
def compiled_loss(method):
    return jax.jit(method.loss)


def loss_of(name, method, params, rows, experiment=None, mask=None, pretraining=False, **changes):
    mask = np.ones(rows.size, np.float32) if mask is None else mask
    batch = Batch(rows, mask, experiment or sample(16, 3), np.bool_(pretraining))
    return compiled_loss(method)(params, batch, hyper_of(settings_for(name, changes)), KEY)


@pytest.mark.parametrize("name", ["drnet", "scigan", "vcnet", "admit", "acfr", "ltee", "learn"])
def test_each_method_recovers_a_known_curve_unit_by_unit(name):
    x, doses = sample(200, 2).covariates.clip(-2, 2), np.tile(np.linspace(0.05, 0.95, 8), (200, 1))
    curves = trained(name)[0].predict(x, doses)[..., 0]
    expected = truth(x[:, :1], doses)
    assert np.mean((curves - expected) ** 2) < 0.05 * expected.var()
    np.testing.assert_allclose(trained(name)[0].predict(x[7:8], doses[:1])[0, :, 0], curves[7], atol=1e-5)


@pytest.mark.parametrize("name", ["vcnet", "admit", "acfr", "ltee", "learn"])
def test_padding_does_not_count(name):
    _, method, params = trained(name, steps=24)
    rows, mask = sample(64, 4), np.float32(np.arange(64) < 25)
    padded, _ = loss_of(name, method, params, rows, mask=mask, balance=1.0)
    assert padded == pytest.approx(
        float(loss_of(name, method, params, rows.take(slice(25)), balance=1.0)[0]), abs=2e-3
    )


def test_drnet_has_a_head_for_each_fifth_of_the_dose():
    _, method, params = trained("drnet")
    gradient_at = jax.jit(jax.grad(lambda p, dose: method.predict(p, np.ones((1, 2)), dose)[0]))
    for head, dose in enumerate([0.05, 0.25, 0.45, 0.65, 1.0]):
        gradient = gradient_at(params, np.array([dose]))
        assert [bool(gradient[f"output_{k}"]["bias"].any()) for k in range(5)] == [k == head for k in range(5)]
        assert gradient[f"range_{head}"]["kernel"][-1].any()
        assert gradient[f"output_{head}"]["kernel"][-1] == pytest.approx(3**0.5 * (1 if head == 4 else -0.5))


def test_vcnet_learns_the_density_of_the_dose_and_can_target():
    _, method, params = trained("vcnet", chosen=True, targeted=True)
    grid = np.linspace(0, 1, 21)
    for second, mode in ((-0.7, 0.2), (0.7, 0.8)):
        outcome, density, perturbed = method.apply(params, np.tile([0, second], (21, 1)), grid, method="all_parts")
        assert grid[density.argmax()] == pytest.approx(mode, abs=0.06)
        assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.1)
        assert (outcome != perturbed).any()


def test_scigans_discriminator_is_equivariant_and_generated_outcomes_teach_after_pretraining():
    _, method, params = trained("scigan")
    rng, order = np.random.default_rng(0), [3, 0, 4, 1, 2]
    x, doses, outcomes = rng.normal(size=(3, 2)), rng.uniform(size=(3, 5)), rng.normal(size=(3, 5))
    logits = method.apply(params, x, doses, outcomes, method="discriminate")
    shuffled = method.apply(params, x, doses[:, order], outcomes[:, order], method="discriminate")
    np.testing.assert_allclose(shuffled, logits[:, order], atol=1e-5)
    assert np.ptp(logits, axis=1).min() > 0
    before, after = (loss_of("scigan", method, params, sample(32), pretraining=flag)[0] for flag in (True, False))
    assert after > before


def test_admit_weighs_rows_and_takes_the_worst_pair_of_groups():
    rng = np.random.default_rng(0)
    points, dose, weights = rng.normal(size=(60, 2)), rng.uniform(0, 0.8, 60), rng.uniform(0.5, 2, 60)
    squares = cdist(points, points, "sqeuclidean")
    masses = [weights * (dose // 0.2 == k) / weights[dose // 0.2 == k].sum() for k in range(4)]
    expected = max((p - q) @ np.exp(-squares / squares.mean()) @ (p - q) for p in masses for q in masses)
    assert worst_pair_mmd(points, dose, weights) == pytest.approx(expected, rel=1e-3)
    learned = loss_of("admit", *trained("admit")[1:], sample(64))[1].weights
    assert learned.mean() == pytest.approx(1, abs=1e-5) and np.ptp(learned) > 1e-3


def test_acfrs_adversary_learns_the_dose_and_its_encoder_works_against_it():
    _, method, params = trained("acfr", chosen=True)
    rows = sample(64, 5, chosen=True)

    def adversary_error(params):
        guess = method.apply(
            params, method.apply(params, rows.covariates, rows.dose, method="all_parts")[0], method="guess"
        )
        return ((guess - rows.dose) ** 2).mean()

    assert adversary_error(params) < 0.1 * rows.dose.var()
    rows = rows._replace(dose=rows.dose[::-1])
    own = jax.grad(adversary_error)(params)
    without, with_game = (
        jax.grad(lambda p, b=b: loss_of("acfr", method, p, rows, balance=b)[0])(params) for b in (0, 2)
    )
    np.testing.assert_allclose(
        with_game["adversary"]["output"]["kernel"], own["adversary"]["output"]["kernel"], atol=1e-5
    )
    first, second, third = (each["encoder"]["layer_0"]["kernel"] for each in (with_game, without, own))
    np.testing.assert_allclose(first - second, -2 * third, atol=1e-5)
    assert np.abs(third).max() > 1e-2


def test_ltee_fits_each_step_and_balances_without_the_experiment():
    _, method, params = trained("ltee")
    rows = sample(200, 5)
    out = method.apply(params, rows.covariates, rows.dose, method="all_parts")
    assert np.mean((out.short_term - rows.short_term) ** 2) < 0.05
    plain, balanced = (loss_of("ltee", method, params, rows, balance=b)[0] for b in (0.0, 1.0))
    assert balanced > plain + 0.01
    assert loss_of("ltee", method, params, rows, sample(16, 9), balance=1.0)[0] == balanced


@pytest.mark.parametrize("transport, sees", [("embeddings", False), ("outcomes", True)])
def test_only_the_cost_on_outcomes_lets_the_weights_see_them(transport, sees):
    method = build(METHODS["learn"], settings_for("learn", {"hidden": 20, "transport": transport}), (2, 1))
    rows, params = sample(64, 6), trained("learn", steps=24)[2]
    odd = rows._replace(short_term=rows.short_term + 3 * (np.arange(64) < 8)[:, None, None])
    usual, moved = (loss_of("learn", method, params, each, entropy=1.0)[1].weights for each in (rows, odd))
    assert moved[:8].mean() < 0.2 * usual[:8].mean() if sees else (moved == usual).all()


def test_the_ipm_lowers_the_dependence_of_the_representation_on_the_dose():
    rows, found = sample(512, 5, chosen=True), []
    for balance in (1e-6, 10.0):
        _, method, params = trained("learn-ipm", chosen=True, balance=balance, steps=150, recurrent=False)
        found.append(hsic(method.apply(params, *rows[:2], method="all_parts").representation, rows.dose))
    assert found[1] < found[0] / 2


def test_masked_short_term_values_do_not_count():
    _, method, params = trained("learn", steps=24)
    rows = sample(64)
    rows = rows._replace(observed=rows.observed & (np.arange(64) % 2 == 0)[:, None, None])
    wild = rows._replace(short_term=np.where(rows.observed, rows.short_term, np.float32(99)))
    assert loss_of("learn", method, params, wild)[0] == loss_of("learn", method, params, rows)[0]


def test_a_registered_method_trains(monkeypatch):
    class Line(nn.Module):
        @nn.compact
        def __call__(self, covariates, dose):
            return nn.Dense(1)(covariates * dose[:, None])[:, 0]

    monkeypatch.setitem(METHODS, "line", None)
    register("line")(type("LineMethod", (Method,), {"network": Line()}))
    params = trained("line", learning_rate=0.05)[2]
    np.testing.assert_allclose(params["Dense_0"]["kernel"][:, 0], [1, 0], atol=0.1)
