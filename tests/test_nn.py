import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, softmax

from learn_jax.methods.learn import LearnNetwork
from learn_jax.nn import elu, spline_basis
from learn_jax.nn.columns import unfold
from learn_jax.nn.layers import varying_product


def one_unit(params, x, a, steps):
    """The network of the paper's appendix for a single unit, with θ(a) formed explicitly."""
    basis = np.array([1, a, a**2, max(a - 1 / 3, 0) ** 2, max(a - 2 / 3, 0) ** 2])

    def layer(own, value):
        return value @ np.tensordot(basis, own["kernel"], 1) + basis @ own["bias"]

    def activation(value):
        return np.where(value > 0, value, np.expm1(value))

    for own in params["encoder"].values():
        x = activation(x @ own["kernel"] + own["bias"])
    states = [np.zeros_like(x)]
    for _ in range(steps):
        given, held = np.split(layer(params["gru"]["input"], x), 3), np.split(layer(params["gru"], states[-1]), 3)
        reset, keep = expit(given[0] + held[0]), expit(given[1] + held[1])
        states.append((1 - keep) * np.tanh(given[2] + reset * held[2]) + keep * states[-1])
    states = np.array(states[1:])
    short_term = layer(params["short_term"]["output"], activation(layer(params["short_term"], states)))
    attention = softmax(
        np.tanh(layer(params["attention"], states)) @ (basis @ params["attention"]["query"][..., 0])
    )
    hidden = activation(layer(params["outcome"]["hidden"], attention @ states))
    return short_term, layer(params["outcome"]["output"], hidden)[0]


@pytest.mark.parametrize("steps, measures", [(1, 1), (3, 2), (18, 1)])
def test_the_network_equals_a_plain_version(steps, measures):
    rng, network = np.random.default_rng(0), LearnNetwork(6, steps, measures, recurrent=True)
    x, dose = rng.normal(size=(4, 3)), np.array([0.0, 0.3, 0.5, 0.95])
    shapes = jax.eval_shape(lambda: network.init(jax.random.key(0), x, dose, method="all_parts"))
    variables = jax.tree.map(lambda leaf: rng.normal(0, 0.4, leaf.shape), shapes)
    out, alone = jax.jit(lambda v: (network.apply(v, x, dose, method="all_parts"), network.apply(v, x, dose)))(
        variables
    )
    for row in range(4):
        short_term, outcome = one_unit(variables["params"], x[row], dose[row], steps)
        np.testing.assert_allclose(out.short_term[row], short_term, atol=1e-4)
        np.testing.assert_allclose([out.outcome[row], alone[row]], outcome, atol=1e-4)


def test_the_hand_written_gradients_equal_automatic_ones():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(7, 3)), rng.normal(size=(5, 3, 4)), rng.uniform(size=7)

    def ours(x, kernel, dose):
        return (elu(varying_product(x, kernel, spline_basis(dose))) ** 2).sum()

    def plain(x, kernel, dose):
        return (jax.nn.elu(jnp.einsum("nd,ldk,nl->nk", x, kernel, spline_basis(dose))) ** 2).sum()

    for got, expected in zip(*(jax.jit(jax.grad(f, (0, 1, 2)))(*inputs) for f in (ours, plain)), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_the_recurrences_gradients_equal_automatic_ones(steps):
    def plain(steps, from_input, bias, kernel, basis):
        states, held = [jnp.zeros((3, 7))], bias
        products = []
        for _ in range(steps):
            reset, keep = jnp.split(jax.nn.sigmoid(from_input[:6] + held[:6]), 2)
            states.append((1 - keep) * jnp.tanh(from_input[6:] + reset * held[6:]) + keep * states[-1])
            products.append(jnp.einsum("dn,ldk,ln->kn", states[-1], kernel, basis))
            held = products[-1][:9] + bias
        return jnp.stack(states[1:]), jnp.stack(products)[:, 9:]

    rng = np.random.default_rng(steps)
    inputs = [np.float32(rng.normal(0, 0.6, shape)) for shape in ((9, 7), (9, 7), (5, 3, 13), (5, 7))]
    cotangents = tuple(np.float32(rng.normal(size=(steps, size, 7))) for size in (3, 4))

    def both_ways(function):
        values, backward = jax.vjp(lambda *own: function(steps, *own), *inputs)
        return *values, *backward(cotangents)

    for got, expected in zip(*(jax.jit(both_ways, static_argnums=0)(f) for f in (unfold, plain)), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-4, atol=1e-4)
