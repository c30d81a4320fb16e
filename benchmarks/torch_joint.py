"""The default's joint step in PyTorch: the peer of the speed benchmark, and a second implementation."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from learn_jax import tuning
from learn_jax.methods.joint import LEAST_NOISE, NOISE_SPEED
from learn_jax.nn.spline import KNOTS, TO_SMOOTH
from learn_jax.sample import Sample
from learn_jax.settings import Settings

#: Tensors in nested dictionaries, under the names of `Joint.unpacked`.
Weights = dict[str, Any]


@cache
def _to_smooth_on(device: torch.device) -> Tensor:
    return torch.tensor(TO_SMOOTH, device=device)


# Traced, it would be copied from the host in each step, which rules out a CUDA graph.
@torch.compiler.assume_constant_result
def _to_smooth(device: torch.device) -> Tensor:
    return _to_smooth_on(device)


def from_flax(params: Any, device: str = "cpu") -> Weights:
    """The same parameters, in PyTorch."""
    return jax.tree.map(lambda each: torch.tensor(np.array(each), device=device, requires_grad=True), params)


def _dense(layer: Weights, inputs: Tensor) -> Tensor:
    return torch.addmm(layer["bias"], inputs, layer["kernel"])


def spline_network(weights: Weights, inputs: Tensor, dose: Tensor) -> list[Tensor]:
    """The output and, if it has that head, the confounding function."""
    bends = [F.relu(dose - knot) ** 2 for knot in KNOTS]
    basis = torch.stack([torch.ones_like(dose), dose, dose**2, *bends], 1) @ _to_smooth(dose.device)
    code = F.silu(_dense(weights["second"], F.silu(_dense(weights["first"], inputs))))
    met = F.silu(_dense(weights["third"], code) + 2 * basis[:, 1:] @ weights["dose"]["kernel"])
    read = {"output": (features := torch.cat([met, inputs], 1))}
    if "confounding" in weights:
        read["confounding"] = torch.cat([features, code], 1).detach()
    return [(_dense(weights[name], own) * basis).sum(1) for name, own in read.items()]


def read_series(weights: Weights, series: Tensor, present: Tensor) -> Tensor:
    """The attended and the last state. All steps' input products, and their attention, are taken at once."""
    clock = torch.linspace(-1, 1, series.shape[1], device=series.device)[:, None].expand(len(series), -1, 1)
    from_input = torch.cat([series, clock, torch.ones_like(clock)], 2) @ weights["input"]
    state, states = series.new_zeros(len(series), len(weights["query"])), []
    for read, here in zip(from_input.unbind(1), present.unbind(1), strict=True):
        read, kept = read.chunk(3, 1), (state @ weights["state"]).chunk(3, 1)
        new = torch.tanh(read[2] + torch.sigmoid(read[0] + kept[0]) * kept[2])
        state = torch.where(here[:, None], torch.lerp(new, state, torch.sigmoid(read[1] + kept[1])), state)
        states.append(state)
    stacked = torch.stack(states, 1)
    attention = present * torch.exp(stacked @ weights["query"])
    return torch.cat([(attention[..., None] * stacked).sum(1) / (attention.sum(1, True) + 1e-12), state], 1)


def loss(weights: Weights, rows: Sample, experiment: Sample, settings: Settings) -> Tensor:
    """On one batch of each sample, whose covariates are x, the bridge's dose, and the known part of m."""
    table, dose, series, observed = (torch.cat(pair) for pair in zip(rows[:4], experiment[:4], strict=True))
    x, size, bridge = table[:, :-2], rows.size, weights["bridge"]
    summary = read_series(bridge["gru"], series, observed.any(2))
    (imputed,) = spline_network(bridge["head"], torch.cat([x, summary], 1), table[:, -2])
    history, confounding = spline_network(weights["curve"], x, dose)
    gap = imputed.detach() + table[:, -1] - history
    errors = rows.outcome - imputed[:size], gap[:size], (gap.detach() + confounding)[size:]
    noise = torch.exp(NOISE_SPEED * weights["noise"]) + LEAST_NOISE
    terms = torch.stack([(each**2).mean() for each in errors]) / noise + noise.log()
    first = torch.cat([bridge["head"]["first"]["kernel"], weights["curve"]["first"]["kernel"]])
    lasso = settings.weight_decay * tuning.JOINT_LASSO * ((first**2).sum(1) + 1e-4).sqrt().sum()
    return terms[0] + terms[1] + (1 / settings.observational_share - 1) * terms[2] + lasso


def make_step(weights: Weights, settings: Settings, objective: Callable[..., Tensor] = loss) -> Callable[..., None]:
    """A function that takes one Adam step on a batch."""
    optimizer = torch.optim.Adam(
        jax.tree.leaves(weights), settings.learning_rate, weight_decay=settings.weight_decay, fused=True
    )

    def step(rows: Sample, experiment: Sample) -> None:
        optimizer.zero_grad()
        objective(weights, rows, experiment, settings).backward()
        optimizer.step()

    return step
