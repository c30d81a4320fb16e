from functools import partial

import jax
import numpy as np
import pytest

from benchmarks.accelerator.agreement import Curve, agreement
from benchmarks.common import prepared
from benchmarks.speed import joint_case
from learn_jax.datasets import generate
from learn_jax.methods import METHODS, Batch, build, hyper_of, settings_for
from learn_jax.training.step import new_learner, train_step

torch_learn = pytest.importorskip("benchmarks.torch_learn")


@pytest.mark.parametrize("pretraining", [False, True])
def test_loss_gradients_and_an_adam_step_agree(pretraining):
    data = prepared(generate("paper", 0, observational_rows=96, experimental_rows=40))
    settings = settings_for(
        "learn", {"balance": 1.0, "observational_share": 0.25, "hidden": 20, "transport_step_size": 1e-2}
    )
    method, key, hyper = build(METHODS["learn"], settings, (7, 1)), jax.random.PRNGKey(0), hyper_of(settings)
    batch = Batch(data.observational, np.ones(96, np.float32), data.experimental, np.bool_(pretraining))
    learner, rng = jax.jit(new_learner, static_argnums=0)(method, key, data.observational), np.random.default_rng(0)
    # Biases start at zero, where a mistake in them would not show.
    params = jax.tree.map(lambda x: np.float32(x + rng.normal(0, 0.1, x.shape)), learner.params)
    (loss, info), gradient = jax.jit(jax.value_and_grad(method.loss, has_aux=True))(params, batch, hyper, key)
    assert (np.ptp(info.weights) > 0.5) != pretraining

    model = torch_learn.Learn(15, 7, hidden=20)
    model.load_state_dict(torch_learn.from_flax(params))
    tensors = torch_learn.as_tensors(data.observational), torch_learn.as_tensors(data.experimental)
    theirs = torch_learn.loss(model, *tensors, settings, not pretraining)
    theirs.backward()
    assert float(loss) == pytest.approx(theirs.item(), rel=1e-4)
    ours = torch_learn.from_flax(gradient)
    for name, parameter in model.named_parameters():
        np.testing.assert_allclose(ours[name], parameter.grad, atol=1e-3 * parameter.grad.abs().max(), err_msg=name)

    after, _ = jax.jit(train_step, static_argnums=0)(method, key, learner._replace(params=params), batch, hyper)
    torch_learn.make_step(model, settings)(*tensors, not pretraining)
    for name, value in torch_learn.from_flax(after.params).items():
        assert (value - model.state_dict()[name]).abs().mean() < 0.01 * settings.learning_rate


def test_the_joint_steps_loss_and_gradient_agree():
    from benchmarks import torch_joint

    (method, settings, batch), rng = joint_case(40, 20), np.random.default_rng(0)
    rows = batch.observational._replace(observed=rng.uniform(size=(40, 7, 1)) < 0.8)
    params = method.init(jax.random.key(0), rows)
    params = np.float32(params + rng.normal(0, 0.1, params.shape))
    given = params, batch._replace(observational=rows), hyper_of(settings), None
    (loss, _), gradient = jax.jit(jax.value_and_grad(method.loss, has_aux=True))(*given)

    weights = torch_joint.from_flax(method.unpacked(params))
    theirs = torch_joint.loss(weights, *map(torch_learn.as_tensors, (rows, batch.experimental)), settings)
    theirs.backward()
    assert float(loss) == pytest.approx(theirs.item(), rel=1e-4)
    expected = np.concatenate([each.grad.ravel() for each in jax.tree.leaves(weights)])
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=1e-4)


def test_the_fast_path_agrees_with_the_literal_loop():
    cost = 30 * torch_learn.torch.tensor(
        np.random.default_rng(0).uniform(size=(20, 10)), dtype=torch_learn.torch.float32
    )
    for setting in ((1e-2, 1e-3, 100), (1e-4, 1e-3, 50)):
        weights = torch_learn.collocated_descent(cost, *setting)
        np.testing.assert_allclose(weights, torch_learn.literal_descent(cost, *setting), rtol=1e-4)


def test_the_losses_stay_on_their_device():
    """The meta device has no values to give the host, and refuses to mix with the CPU's tensors."""
    from benchmarks import torch_joint

    method, settings, batch = joint_case(8, 8)
    tensors = [torch_learn.as_tensors(each, "meta") for each in (batch.observational, batch.experimental)]
    weights = torch_joint.from_flax(method.unpacked(method.init(jax.random.key(0), batch.observational)), "meta")
    assert torch_joint.loss(weights, *tensors, settings).is_meta
    settings = settings_for("learn", {"transport_iterations": 4})
    loss = partial(torch_learn.loss, torch_learn.Learn(17, 7).to("meta"), *tensors, settings)
    assert loss(False).is_meta
    assert loss(True).is_meta
    assert loss(True, torch_learn.collocated_descent).is_meta


@pytest.mark.parametrize(("shift", "fails"), [(0.04, False), (-0.06, True), (np.nan, True)])
def test_a_fit_may_be_a_tenth_of_a_standard_error_off(shift, fails):
    reference = Curve("cpu", np.zeros(2), np.array([9.0, 0.5]), 1.0)
    ours = Curve("gpu", np.array([0.5, shift]), np.ones(2), 1.0)
    assert bool(agreement("default", ours, reference, reference.error).failures) == fails
