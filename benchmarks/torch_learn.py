"""LEARN in PyTorch, written from the paper: the peer of the speed benchmarks, and a second implementation."""

import copy
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from learn_jax.methods.learn import COST_SCALES, IPM_EPSILON, IPM_ITERATIONS
from learn_jax.ot.collocation import interpolation
from learn_jax.sample import Sample
from learn_jax.settings import Settings


def literal_descent(cost: Tensor, entropy: float, step_size: float, iterations: int) -> Tensor:
    """The weights, from the paper's two updates of the whole plan."""
    rows, columns = cost.shape
    plan = torch.full_like(cost, 1 / (rows * columns))
    for _ in range(iterations):
        plan = plan * torch.exp(-step_size * (cost + entropy * torch.log(plan.sum(1, keepdim=True))))
        plan = plan / (columns * plan.sum(0, keepdim=True))
    return plan.sum(1)


@cache
def _rule_on(device: torch.device, pull: float, iterations: int, count: int) -> Tensor:
    nodes, bases = interpolation(iterations, count)
    lags = nodes[:, None] - 1 - np.arange(iterations)
    rule = -pull * (1 - pull) ** np.maximum(lags, 0) * (lags >= 0) @ bases[0]
    return torch.tensor(rule, dtype=torch.float32, device=device)


# These two are NumPy's work. Traced, they would put the host into each step, which rules out a CUDA graph.
@torch.compiler.assume_constant_result
def _rule(device: torch.device, pull: float, iterations: int, count: int) -> Tensor:
    return _rule_on(device, pull, iterations, count)


@torch.compiler.assume_constant_result
def _nodes(iterations: int, count: int) -> tuple[float, ...]:
    return tuple(interpolation(iterations, count)[0].tolist())


def collocated_descent(
    cost: Tensor, entropy: float, step_size: float, iterations: int, count: int = 2, rounds: int = 1
) -> Tensor:
    """Our fast path, at `count` nodes and without its error estimate."""
    nodes, rule = _nodes(iterations, count), _rule(cost.device, step_size * entropy, iterations, count)
    excess, potentials = cost - cost.amin(0), cost.new_zeros(len(nodes), len(cost))
    kernels = [(excess * (-node * step_size)).exp_() for node in nodes]

    def gradient(kernel: Tensor, potential: Tensor) -> Tensor:
        return (kernel @ (1 / (potential.exp() @ kernel)) * (len(cost) / cost.shape[1])).log()

    for _ in range(rounds):
        potentials = rule @ torch.stack([*map(gradient, kernels, potentials)])
    return (potentials[-1] + gradient(kernels[-1], potentials[-1])).softmax(0)


def wasserstein(x: Tensor, y: Tensor, masses: Tensor) -> Tensor:
    """Sinkhorn's scalings, then the dual value, with the gradient of the transport cost at a fixed plan."""
    cost = torch.cdist(x, y)
    with torch.no_grad():
        uniform = torch.full_like(masses, 1 / len(masses))
        epsilon = IPM_EPSILON * masses @ cost @ uniform
        kernel = torch.exp(-cost / epsilon)
        rows = torch.ones_like(masses)
        for _ in range(IPM_ITERATIONS):
            rows = 1 / (kernel @ (uniform / ((masses * rows) @ kernel)))
        columns = 1 / ((masses * rows) @ kernel)
        plan = (masses * rows)[:, None] * kernel * (uniform * columns)
        value = epsilon * (masses @ rows.log() + uniform @ columns.log())
    transport = (plan * cost).sum()
    return value + transport - transport.detach()


class Varying(nn.Module):
    """A linear layer whose parameters are splines of the dose, as one matrix product."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.kernel = nn.Parameter(torch.empty(5, inputs, outputs).uniform_(-(inputs**-0.5), inputs**-0.5))
        self.bias = nn.Parameter(torch.zeros(5, outputs))

    def forward(self, x: Tensor, basis: Tensor) -> Tensor:
        if self.kernel.shape[2] == 1:
            return (x * (basis @ self.kernel[..., 0])).sum(-1, keepdim=True) + basis @ self.bias
        if len(basis) == 1:  # One dose for all rows.
            return x @ torch.tensordot(basis[0], self.kernel, 1) + basis @ self.bias
        return (basis[:, :, None] * x[..., None, :]).flatten(-2) @ self.kernel.flatten(0, 1) + basis @ self.bias


class Learn(nn.Module):
    """The network. The GRU's input product is computed once, and the heads take all steps together."""

    def __init__(self, covariates: int, steps: int, hidden: int = 50) -> None:
        super().__init__()
        self.steps = steps
        self.first, self.second = nn.Linear(covariates, hidden), nn.Linear(hidden, hidden)
        self.input, self.state = Varying(hidden, 3 * hidden), Varying(hidden, 3 * hidden)
        self.short_hidden, self.short_output = Varying(hidden, hidden), Varying(hidden, 1)
        self.key, self.query = Varying(hidden, hidden), nn.Parameter(torch.randn(5, hidden, 1) / hidden**0.5)
        self.long_hidden, self.long_output = Varying(hidden, hidden), Varying(hidden, 1)

    def forward(self, x: Tensor, dose: Tensor, labelled: int, short: bool = True) -> tuple[Tensor, ...]:
        """The representation, the mean state, the short-term outcomes (if `short`) and the long-term outcome."""
        bends = [F.relu(dose - knot) ** 2 for knot in (1 / 3, 2 / 3)]
        basis = torch.stack([torch.ones_like(dose), dose, dose**2, *bends], 1)
        z = F.elu(self.second(F.elu(self.first(x))))
        input_reset, input_keep, input_new = self.input(z, basis).chunk(3, 1)
        state, sequence = torch.zeros_like(z), []
        for step in range(self.steps):
            reset, keep, new = (self.state(state, basis) if step else basis @ self.state.bias).chunk(3, 1)
            new = torch.tanh(input_new + torch.sigmoid(input_reset + reset) * new)
            state = torch.lerp(new, state, torch.sigmoid(input_keep + keep))
            sequence.append(state)
        states = torch.stack(sequence)
        short_term = self.short_output(F.elu(self.short_hidden(states, basis)), basis)[..., 0].T if short else z
        some, basis = states[:, :labelled], basis[:labelled]
        scores = (torch.tanh(self.key(some, basis)) * (basis @ self.query[..., 0])).sum(-1, keepdim=True)
        summary = (scores.softmax(0) * some).sum(0)
        return z, states.mean(0), short_term, self.long_output(F.elu(self.long_hidden(summary, basis)), basis)[:, 0]


def from_flax(params: Any) -> dict[str, Tensor]:
    """The state dict that equals a tree of the JAX version's parameters, or of their gradients."""
    layers = {
        "input": params["gru"]["input"],
        "state": params["gru"],
        "short_hidden": params["short_term"],
        "short_output": params["short_term"]["output"],
        "key": params["attention"],
        "long_hidden": params["outcome"]["hidden"],
        "long_output": params["outcome"]["output"],
    }
    arrays = {f"{name}.{part}": layer[part] for name, layer in layers.items() for part in ("kernel", "bias")}
    for name, layer in zip(("first", "second"), ("layer_0", "layer_1"), strict=True):
        arrays |= {
            f"{name}.weight": params["encoder"][layer]["kernel"].T,
            f"{name}.bias": params["encoder"][layer]["bias"],
        }
    arrays["query"] = params["attention"]["query"]
    return {name: torch.tensor(np.array(array)) for name, array in arrays.items()}


def as_tensors(sample: Sample, device: str = "cpu") -> Sample:
    """The same rows, in PyTorch."""
    return Sample(*(torch.tensor(np.array(part), device=device) for part in sample[:5]))


def loss(
    model: Learn,
    rows: Sample,
    experiment: Sample,
    settings: Settings,
    weighted: bool,
    descent: Callable[..., Tensor] = literal_descent,
) -> Tensor:
    """The paper's loss on one batch."""
    size = rows.size
    x, dose, short_term = (torch.cat(pair) for pair in zip(rows[:3], experiment[:3], strict=True))
    z, embedding, predicted, outcome = model(x, dose, size)
    weights = x.new_ones(size)
    if weighted:
        with torch.no_grad():
            blocks = zip(COST_SCALES, (embedding, x, dose[:, None]), strict=True)
            cost = sum(scale * torch.cdist(block[:size], block[size:]) for scale, block in blocks)
            options = settings.entropy, settings.transport_step_size, settings.transport_iterations
            weights = size * descent(cost, *options)
    errors, share = ((short_term[..., 0] - predicted) ** 2).sum(1), settings.observational_share
    total = (weights * ((rows.outcome - outcome) ** 2 + share * errors[:size])).mean()
    total = total + (1 - share) * errors[size:].mean()
    if settings.balance:
        joint, product = (torch.column_stack([z[:size], a]) for a in (rows.dose, rows.dose.roll(-1)))
        total = total + settings.balance * wasserstein(joint, product, weights / size)
    return total


@cache
def objective_for(algebra: bool, compiled: bool) -> Callable[..., Tensor]:
    """`loss` with our algebra or the literal descent, and under `torch.compile` or eager."""
    # The descent stays eager, so a whole fit does not wait for its compilation.
    chosen = partial(loss, descent=torch.compiler.disable(collocated_descent)) if algebra else loss
    return torch.compile(chosen) if compiled else chosen


def make_step(model: Learn, settings: Settings, objective: Callable[..., Tensor] = loss) -> Callable[..., None]:
    """A function that takes one Adam step on a batch."""
    optimizer = torch.optim.Adam(
        model.parameters(), settings.learning_rate, weight_decay=settings.weight_decay, fused=True
    )

    def step(rows: Sample, experiment: Sample, weighted: bool) -> None:
        optimizer.zero_grad()
        objective(model, rows, experiment, settings, weighted).backward()
        optimizer.step()

    return step


def fit(
    observational: Sample,
    experimental: Sample,
    settings: Settings,
    seed: int,
    objective: Callable[..., Tensor] = loss,
    device: str = "cpu",
) -> tuple[Learn, float]:
    """Pre-train and train for the settings' epochs. Returns the best epoch's model, and its validation error."""
    torch.manual_seed(seed)
    observational, experimental = as_tensors(observational, device), as_tensors(experimental, device)
    model = Learn(observational.covariates.shape[1], observational.short_term.shape[1], settings.hidden).to(device)
    step, order = make_step(model, settings, objective), torch.randperm(observational.size, device=device)
    held_out = observational.take(order[: len(order) // settings.folds])
    train_rows = order[len(order) // settings.folds :]
    best, best_error = model, math.inf
    for epoch in range(-settings.pretrain_epochs, settings.epochs):
        # As in ours, the last batch is filled up, so that a compiler sees one shape.
        shuffled, size = train_rows[torch.randperm(len(train_rows), device=device)], settings.batch_size
        for batch in torch.cat([shuffled, shuffled[: -len(shuffled) % size]]).split(size):
            step(observational.take(batch), experimental, epoch >= 0)
        with torch.no_grad():
            predicted = model(held_out.covariates, held_out.dose, held_out.size, short=False)[-1]
        error = F.mse_loss(predicted, held_out.outcome).item()
        if epoch >= 0 and error < best_error:
            best, best_error = copy.deepcopy(model), error
    return best, best_error
