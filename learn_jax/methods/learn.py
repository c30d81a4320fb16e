"""LEARN as published, its two ablations, and the grounded default."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from learn_jax.methods.protocol import Batch, Hyper, Info, Method, Params, masked_mean, register
from learn_jax.nn import MLP, StepHead, VaryingAttention, VaryingGRU, VaryingMLP, spline_basis, sum_steps
from learn_jax.ot import mirror_descent, semi_relaxed, separable_cost, wasserstein
from learn_jax.sample import Sample
from learn_jax.settings import WITHOUT_NETWORK

#: β_r, β_x and β_a of the published cost.
COST_SCALES = (10.0, 0.1, 0.1)
#: The IPM's entropy, as a share of the mean distance, and its Sinkhorn iterations in a training step.
IPM_EPSILON, IPM_ITERATIONS = 0.1, 20


class Outputs(NamedTuple):
    """One forward pass."""

    representation: Array  #: (n, hidden), the paper's Z
    embedding: Array  #: (n, hidden), the GRU's mean state
    short_term: Any  #: (n, steps, measures), if asked for
    outcome: Any  #: (n,), if asked for


class LearnNetwork(nn.Module):
    """φ, then the GRU q, the short-term head g, the attention f and the long-term head h."""

    hidden: int
    steps: int
    measures: int
    recurrent: bool
    broadcasts_dose: ClassVar[bool] = True

    def __call__(self, covariates: Array, dose: Array) -> Array:
        return self.all_parts(covariates, dose, short=False).outcome

    @nn.compact
    def all_parts(self, covariates: Array, dose: Array, short: bool = True, long: bool = True) -> Outputs:
        """What the loss needs. `short` and `long` say which outcomes to compute."""
        basis = spline_basis(dose)
        embedding = summary = representation = MLP((self.hidden, self.hidden), name="encoder")(covariates)
        if self.recurrent:
            head = StepHead(self.hidden, self.measures, name="short_term")
            attention = VaryingAttention(self.hidden, name="attention")
            readers = [part.kernel for part, wanted in ((head, short), (attention, long)) if wanted]  # type: ignore[attr-defined]
            states, products = VaryingGRU(self.hidden, self.steps, name="gru")(representation, basis, readers)
            embedding = sum_steps(states.mT).T / self.steps
            short_term = head(products[0], basis).swapaxes(0, 1) if short else None
            summary = attention(states, products[-1], basis) if long else embedding
        else:
            flat = VaryingMLP(self.hidden, self.steps * self.measures, name="short_term")(representation, basis)
            short_term = flat.reshape(-1, self.steps, self.measures)
        outcome = VaryingMLP(self.hidden, name="outcome")(summary, basis)[:, 0] if long else None
        return Outputs(representation, embedding, short_term, outcome)


def short_term_residuals(predicted: Array, rows: Sample) -> Array:
    """(n, steps · measures), and 0 where an outcome was not measured."""
    return jnp.where(rows.observed, rows.short_term - predicted, 0.0).reshape(rows.size, -1)


def balance_distance(x: Array, y: Array, x_masses: Array, y_masses: Array) -> Array:
    """The Wasserstein distance with the fixed amount of work that a training step gives it."""
    return wasserstein(
        x, y, x_masses, y_masses, IPM_EPSILON, relative=True, tolerance=0.0, max_iterations=IPM_ITERATIONS
    ).objective


def dose_imbalance(representation: Array, dose: Array, weights: Array, mask: Array) -> Array:
    """LEARN's IPM, between the weighted rows with their own doses and the plain rows with random ones."""
    # The rows are in random order, so each one's neighbour has a random dose.
    shuffled = dose[(jnp.arange(len(dose)) + 1) % mask.sum().astype(int)]
    joint, product = (jnp.column_stack([representation, each]) for each in (dose, shuffled))
    return balance_distance(joint, product, weights, mask)


@register("learn")
class Learn(Method):
    """Weighted long- and short-term losses, and an IPM between (z, a) and z with shuffled doses."""

    defaults: ClassVar[dict[str, Any]] = {"transport": "embeddings"}

    @property
    def network(self) -> nn.Module:
        return LearnNetwork(self.hidden, self.steps, self.measures, self.recurrent)

    def loss(self, params: Params, batch: Batch, hyper: Hyper, key: Array) -> tuple[Array, Info]:
        rows, experiment, mask = batch.observational, batch.experimental, batch.mask
        out = self.apply(params, rows.covariates, rows.dose, method="all_parts")
        residuals, share = short_term_residuals(out.short_term, rows), hyper.observational_share
        loss, info = jnp.zeros(()), Info(mask, jnp.array(False))
        if self.sees_experiment:
            # A pass of its own: it needs no attention, and a CPU runs the two passes on two cores.
            other = self.apply(params, experiment.covariates, experiment.dose, True, False, method="all_parts")
            other_residuals = short_term_residuals(other.short_term, experiment)
            loss += (1 - share) * (other_residuals**2).sum(axis=1).mean()
        if self.transport != "none":
            seen = (
                (out.embedding, other.embedding) if self.transport == "embeddings" else (residuals, other_residuals)
            )
            weigh = partial(self._weigh, lax.stop_gradient(seen), batch, hyper)
            info = lax.cond(batch.pretraining, lambda uniform=info: uniform, weigh)

        errors = (rows.outcome - out.outcome) ** 2 + share * (residuals**2).sum(axis=1)
        loss += masked_mean(info.weights * errors, mask)
        if self.balanced:
            loss += hyper.balance * dose_imbalance(out.representation, rows.dose, info.weights, mask)
        return loss, info

    def _weigh(self, seen: tuple[Array, Array], batch: Batch, hyper: Hyper) -> Info:
        """Transport weights of mean 1. `seen` is what the cost compares of each sample, beside x and a."""
        rows, experiment, mask = batch.observational, batch.experimental, batch.mask
        blocks = [seen, (rows.covariates, experiment.covariates), (rows.dose, experiment.dose)]
        if self.transport == "outcomes":
            return Info(outcome_weights(blocks, mask, hyper.entropy) * mask.sum(), jnp.array(False))
        cost = separable_cost((scale, *block) for scale, block in zip(COST_SCALES, blocks, strict=True))
        descent = mirror_descent(
            cost, hyper.entropy, hyper.transport_step_size, self.transport_iterations, mask=mask
        )
        return Info(descent.weights * mask.sum(), descent.fast)


def outcome_weights(blocks: list[tuple[Array, Array]], mask: Array, entropy: Array) -> Array:
    """Converged weights from a cost on short-term residuals, covariates and dose, each in units of its spread."""
    spreads = [jnp.sqrt(jnp.var(experiment, axis=0).sum()) + 1e-6 for _, experiment in blocks]
    scales = (1.0, 0.25, 1.0)
    cost = separable_cost((s / spread, *block) for s, spread, block in zip(scales, spreads, blocks, strict=True))
    return semi_relaxed(cost, entropy, 0.2, mask=mask, tolerance=0.0, max_iterations=20).weights


@register("learn-ipm")
class LearnIPM(Learn):
    """LEARN without the transport weights."""

    defaults: ClassVar[dict[str, Any]] = {}


@register("learn-none")
class LearnNone(Learn):
    """LEARN without the weights and without the IPM."""

    defaults: ClassVar[dict[str, Any]] = {"balance": 0.0}


@register("learn-grounded")
class LearnGrounded(Learn):
    """Grounding, with the joint step for its network.

    LEARN's own network seldom earns a share beside that, so it is trained only if `learners` names it, or if one of
    its settings is changed. Its transport weights, GRU and IPM are then off. The joint step has its own.
    """

    defaults: ClassVar[dict[str, Any]] = {
        "grounding": True,
        "learners": WITHOUT_NETWORK,
        "observational_share": 1.0,
        "entropy": 1.0,
        "recurrent": False,
        "balance": 0.0,
        "hidden": 32,
        "steps": 1200,
        "most_epochs": 24,
        "batch_size": 256,
        "experiment_batch_size": 128,
        "learning_rate": 1e-2,
    }
