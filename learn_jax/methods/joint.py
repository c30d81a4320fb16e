"""The joint step: one batch of each sample teaches the curve, its confounding and the bridge together.

    h(x, a) = f(x, a) + c(x, a)    the history's curve: the causal curve f, and the confounding function c
    m(x, a, s)                     the bridge, by a GRU with attention over the steps, or by a feed-forward network

The history teaches m from Y, and h from m. The experiment teaches c, so that f = h − c fits its imputed outcomes
(after Yang, Zeng and Wang 2020). No gradient of the experiment reaches h or m, so all of its rows are held out for
them. The loss is a normal likelihood with a variance for each head, and a prior, all over the history's rows.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from learn_jax import tuning
from learn_jax.methods.learn import dose_imbalance, outcome_weights
from learn_jax.methods.protocol import Batch, Hyper, Info, Method, Params, masked_mean
from learn_jax.nn import SeriesReader, smooth_basis
from learn_jax.sample import Sample

# No head claims less noise than this share of the outcome's variance, where float32 would decide the gradient.
LEAST_NOISE = 1e-4
# A variance must fall by orders of magnitude early on, so its logarithm moves so many times as fast as a weight.
NOISE_SPEED = 4.0


class SplineNetwork(nn.Module):
    """An encoder, a layer that meets the dose, and a head whose coefficients are splines of the dose.

    If `confounded`, a second head reads all layers, and passes them no gradient.
    """

    hidden: int
    confounded: bool = False

    @nn.compact
    def __call__(self, inputs: Array, dose: Array) -> tuple[Array, Any, Array]:
        """(n, p), (n or 1,) -> each head's output (n,), and the encoder's (n, hidden)."""
        basis, code = smooth_basis(dose), inputs
        for name in ("first", "second"):
            code = nn.silu(nn.Dense(self.hidden, name=name)(code))
        met = nn.Dense(self.hidden, name="third")(code) + nn.Dense(self.hidden, False, name="dose")(
            2 * basis[:, 1:]
        )
        features, second = jnp.c_[nn.silu(met), inputs], None

        def head(name: str, read: Array) -> Array:
            return (nn.Dense(basis.shape[1], name=name)(read) * basis).sum(axis=1)

        if self.confounded:
            second = head("confounding", lax.stop_gradient(jnp.c_[features, code]))
        return head("output", features), second, code


class CausalCurve(Method):
    """Predicts f, from the parameters of the curves' `SplineNetwork`."""

    grid_width = 24

    @property
    def network(self) -> nn.Module:
        return SplineNetwork(self.hidden, confounded=True)

    def predict(self, params: Params, covariates: Array, dose: Array) -> Array:
        history, confounding, _ = self.apply(params, covariates, dose)
        return history - confounding

    def predict_grid(self, params: Params, covariates: Array, doses: Array) -> Array:
        """At a dose that all units share, both heads are one vector, and only one layer is left to compute."""
        if doses.ndim == 2:
            return super().predict_grid(params, covariates, doses)

        def layer(name: str, inputs: Array) -> Array:
            return params[name]["kernel"].T @ inputs + params[name]["bias"][:, None]

        code, basis = nn.silu(layer("second", nn.silu(layer("first", covariates.T)))), smooth_basis(doses)
        output, confounding = (
            jnp.vstack([params[k]["bias"], params[k]["kernel"]]) for k in ("output", "confounding")
        )
        heads = basis @ (jnp.pad(output, ((0, self.hidden), (0, 0))) - confounding).T
        bias, of_met, of_unit = jnp.split(heads, [1, 1 + self.hidden], axis=1)
        third, shifts = layer("third", code), 2 * basis[:, 1:] @ params["dose"]["kernel"]
        # silu(t + s) = (t + s) / (1 + e⁻ᵗ e⁻ˢ), which takes no exponential for each pair of a unit and a dose.
        decay, by_dose = jnp.exp(-third), (of_met, shifts[..., None], jnp.exp(-shifts[..., None]))
        met = lax.map(lambda own: own[0] @ ((third + own[1]) / (1 + decay * own[2])), by_dose)
        return bias + met + of_unit @ jnp.vstack([covariates.T, code])


def curve_method(params: Params) -> Method:
    """The method that predicts from these parameters, whose shapes tell all that it needs."""
    return CausalCurve(1, 1, params["first"]["kernel"].shape[-1], False, False, False, False, "none", 0)


def with_confounding_left_in(params: Params) -> Params:
    """Those by which `CausalCurve` predicts h, so that one program serves both curves."""
    return params | {"confounding": jax.tree.map(np.zeros_like, params["confounding"])}


class Columns(NamedTuple):
    """The parts of a row's covariates."""

    bridge: Array  #: (n, ·) all that the bridge reads at once
    x: Array  #: (n, p) among those, the covariates
    dose: Array  #: (n,) as the bridge sees it
    known: Array  #: (n,) the part of m that is not learned. A row's outcome is Y less that


class BridgeNetwork(nn.Module):
    """m. If `recurrent`, it sees the short-term outcomes only through the GRU."""

    hidden: int
    recurrent: bool

    @nn.compact
    def __call__(self, columns: Columns, rows: Sample) -> tuple[Array, Array]:
        """Its prediction (n,), and the attention (n, steps)."""
        inputs, attention = columns.bridge, jnp.zeros(rows.observed.shape[:2])
        if self.recurrent:
            summary, attention = SeriesReader(self.hidden // 2, name="gru")(
                rows.short_term, rows.observed.any(axis=2)
            )
            inputs = jnp.c_[columns.x, summary]
        return SplineNetwork(self.hidden, name="head")(inputs, columns.dose)[0], attention


@dataclass(frozen=True)
class Joint(Method):
    """A row's covariates are x, any further inputs of the bridge, `Columns.dose`, and `Columns.known`.

    The parameters are one vector, on which the optimizer takes a few operations in place of a few for each array.
    """

    width: int = 0  #: of the rows' covariates
    covariate_count: int = 0
    curves: bool = True  #: false leaves the bridge alone

    def _columns(self, rows: Sample) -> Columns:
        table = rows.covariates
        return Columns(table[:, :-2], table[:, : self.covariate_count], table[:, -2], table[:, -1])

    def unpacked(self, vector: Any) -> dict[str, Any]:
        """The parameters (..., count) as named arrays."""
        shapes, structure = _layout(self)
        pieces = vector.__array_namespace__().split(vector, np.cumsum([*map(math.prod, shapes)])[:-1], axis=-1)
        arrays = [piece.reshape(*vector.shape[:-1], *shape) for piece, shape in zip(pieces, shapes, strict=True)]
        return structure.unflatten(arrays)

    def init(self, key: Array, rows: Sample) -> Params:
        """LeCun's normal for the kernels, and zero for all else."""
        scales = np.concatenate([np.full(math.prod(s), (len(s) > 1) / math.sqrt(s[0])) for s in _layout(self)[0]])
        return jax.random.normal(key, scales.shape) * scales.astype(np.float32)

    def _bridge(self, params: Params, rows: Sample) -> Any:
        """m less its known part, and the attention."""
        network = BridgeNetwork(self.hidden, self.recurrent)
        return network.apply({"params": params["bridge"]}, self._columns(rows), rows)

    def _curve(self, params: Params, rows: Sample) -> Any:
        """h less the bridge's known part, c, and the representation."""
        columns = self._columns(rows)
        history, *others = SplineNetwork(self.hidden, True).apply({"params": params["curve"]}, columns.x, rows.dose)
        return history - columns.known, *others

    def heads(self, params: Params, rows: Sample) -> tuple[Array, Array]:
        """How m and h predict the rows' outcome (n, 1 or 2), and the attention (n, steps)."""
        predicted, attention = self._bridge(params := self.unpacked(params), rows)
        return jnp.c_[predicted, self._curve(params, rows)[0]] if self.curves else predicted[:, None], attention

    def loss(self, params: Params, batch: Batch, hyper: Hyper, key: Array) -> tuple[Array, Info]:
        """`hyper.observational_share` is the history's share of all rows."""
        rows, params = batch.observational, self.unpacked(params)
        noise = jnp.exp(NOISE_SPEED * params["noise"]) + LEAST_NOISE
        samples = (rows, batch.experimental) if self.curves else (rows,)
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), *samples)
        bridge, _ = self._bridge(params, both)
        loss = _likelihood(masked_mean((rows.outcome - bridge[: rows.size]) ** 2, batch.mask), noise[0])
        loss += hyper.weight_decay * tuning.JOINT_LASSO * _input_norms(params)
        if not self.curves:
            return loss, Info(batch.mask)
        history, confounding, code = self._curve(params, both)
        gap = lax.stop_gradient(bridge) - history
        loss += _likelihood(masked_mean(gap[: rows.size] ** 2, batch.mask), noise[1])
        error, weights = self._causal_error(lax.stop_gradient(gap), confounding, batch, hyper)
        loss += (1 / hyper.observational_share - 1) * _likelihood(error, noise[2])
        if self.balanced:
            loss += hyper.balance * dose_imbalance(code[: rows.size], rows.dose, weights, batch.mask)
        return loss, Info(weights)

    def _causal_error(self, gap: Array, confounding: Array, batch: Batch, hyper: Hyper) -> tuple[Array, Array]:
        """The mean of (m − f)², from the `gap` m − h in both samples; and the weights of the history's rows."""
        edge = [batch.observational.size]
        seen, read = jnp.split((gap + confounding) ** 2, edge)
        if self.transport == "none":
            return read.mean(), batch.mask
        weights = self._transport_weights(tuple(jnp.split(gap, edge)), batch, hyper)
        return (read.mean() + masked_mean(weights * seen, batch.mask)) / 2, weights

    def _transport_weights(self, gaps: Any, batch: Batch, hyper: Hyper) -> Array:
        """(b,) of mean 1: they give the history's m − h the experiment's distribution, given x and the dose."""
        rows, experiment = batch.observational, batch.experimental
        blocks = [gaps, (self._columns(rows).x, self._columns(experiment).x), (rows.dose, experiment.dose)]
        return outcome_weights(blocks, batch.mask, hyper.entropy) * batch.mask.sum()


@cache
def _layout(method: Joint) -> tuple[list[tuple[int, ...]], Any]:
    """The shapes of a method's parameters, in the order of their vector, and the tree that names them."""

    def fresh() -> Params:
        series, key = jnp.zeros((1, method.steps, method.measures)), jax.random.key(0)
        rows = Sample(jnp.zeros((1, method.width)), jnp.zeros(1), series, series == 0, None)
        columns = method._columns(rows)
        params = {"bridge": BridgeNetwork(method.hidden, method.recurrent).init(key, columns, rows)["params"]}
        if method.curves:
            params["curve"] = SplineNetwork(method.hidden, True).init(key, columns.x, rows.dose)["params"]
        # The logarithms of the variances of m, h and f.
        return params | {"noise": jnp.zeros(3)}

    leaves, structure = jax.tree.flatten(jax.eval_shape(fresh))
    return [leaf.shape for leaf in leaves], structure


def _likelihood(squared_error: Array, variance: Array) -> Array:
    return squared_error / variance + jnp.log(variance)


def _input_norms(params: Params) -> Array:
    """The sum, over all networks and their inputs, of the length of the input's weights in the first layer."""
    kernels = [each["first"]["kernel"] for each in (params["bridge"]["head"], params.get("curve")) if each]
    return jnp.sqrt((jnp.vstack(kernels) ** 2).sum(axis=1) + 1e-4).sum()
