"""The bridge m(x, a, s) = E[Y | x, a, s]: learned on the observational sample, read on the experiment."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import numpy as np

from learn_jax.inference.features import (
    DoseBasis,
    Features,
    UnitBasis,
    design,
    fit_unit_basis,
    labels,
    places,
    principal_directions,
)
from learn_jax.inference.regression import in_blocks
from learn_jax.inference.stacking import Stack, fitted, held_out, pilot_residuals, stack, variance_curve
from learn_jax.inference.surface import ADDITIVE, UNSHRUNK
from learn_jax.methods import Method
from learn_jax.methods.vcnet import VaryingNetwork
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.replication import Job, assign_folds

# The bridge does not depend on the method's settings, so that validation scores can be compared.
_SETTINGS = Settings(hidden=32, steps=1200, batch_size=256, learning_rate=1e-2, weight_decay=2e-4, grounding=True)
_MOST_LINEAR, _SUMMARIES = 64, 3
_TERMS = [
    *ADDITIVE,
    *[("s_linear", dose) for dose in ("one", "slope", "bend")],
    ("s_summary", "coarse"),
    *[(unit, dose) for unit in ("s_square", "s_wiggle") for dose in ("one", "slope")],
]


class _BridgeMethod(Method):
    @property
    def network(self) -> nn.Module:
        return VaryingNetwork(self.hidden)


class BridgeInputs(NamedTuple):
    """Both samples as the bridge sees them: covariate directions, then complete short-term outcomes."""

    observational: Sample
    experimental: Sample
    split: int  #: where the short-term outcomes start
    summary: np.ndarray  #: (short-term columns, few): the directions that get curved features


class Bridge(NamedTuple):
    """The fitted bridge, with its design on any block of rows of each sample."""

    stack: Stack
    observational_columns: Callable[[slice], np.ndarray]
    experimental_columns: Callable[[slice], np.ndarray]
    observational_values: np.ndarray
    readings: np.ndarray  #: its values on the experiment


def complete_short_term(sample: Sample, linear: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The `used` short-term columns, each gap filled by regression on the others, the dose and `linear`.

    Each sample is filled on its own: the other sample's relations would carry its confounding over.
    """
    values = sample.short_term.reshape(sample.size, -1)[:, used]
    observed = sample.observed.reshape(sample.size, -1)[:, used]
    gappy = np.flatnonzero(~observed.all(axis=0))
    if len(gappy) == 0:
        return values
    dose = 4 * sample.dose - 2
    table = np.column_stack([values, linear, dose, dose**2, np.full(sample.size, 10.0)])
    products = table.T @ table
    for column in np.tile(gappy, 5):
        gaps, others = ~observed[:, column], np.arange(table.shape[1]) != column
        rows = table[gaps]
        known = products - rows.T @ rows
        slopes = np.linalg.solve(known[np.ix_(others, others)] + np.eye(others.sum()), known[others, column])
        rows[:, column] = table[gaps, column] = rows[:, others] @ slopes
        products = known + rows.T @ rows
    return table[:, : values.shape[1]]


def bridge_inputs(job: Job, units: UnitBasis) -> BridgeInputs:
    """Reduce wide inputs, and fill gaps."""
    samples = job.observational, job.experimental
    used = job.observational.observed.any(axis=0).ravel()
    linear = [in_blocks(lambda r, s=s: units.linear(s.covariates[r]), s.size) for s in samples]  # type: ignore[misc]
    short_term = [complete_short_term(s, z, used) for s, z in zip(samples, linear, strict=True)]
    if used.sum() > _MOST_LINEAR:
        directions = principal_directions(short_term[0], _MOST_LINEAR)
        directions /= np.maximum((short_term[0] @ directions).std(axis=0), 1.0)
        short_term = [each @ directions for each in short_term]
    inputs = [np.column_stack(pair).astype(np.float32) for pair in zip(linear, short_term, strict=True)]

    # The straight-line index is the likeliest direction for a curved link; the principal ones come next.
    split = linear[0].shape[1]
    table = inputs[0]
    index = np.linalg.solve(
        (table.T @ table).astype(float) + 10 * np.eye(table.shape[1]), table.T @ samples[0].outcome
    )
    summary = np.column_stack([index[split:], principal_directions(table[:, split:], _SUMMARIES)])
    summary /= (table[:, split:] @ summary).std(axis=0) + 1e-9
    first, second = (s._replace(covariates=x) for s, x in zip(samples, inputs, strict=True))
    return BridgeInputs(first, second, split, summary)


def bridge_job(job: Job, inputs: BridgeInputs) -> Job:
    """The training job of the bridge's network."""
    return Job(_BridgeMethod, _SETTINGS, job.seed, inputs.observational, inputs.experimental)


def fit_bridge(job: Job, inputs: BridgeInputs, network: Ensemble, units: UnitBasis, doses: DoseBasis) -> Bridge:
    """Stack the network with features that are linear, and additive, in the short-term outcomes."""
    outcome = job.observational.outcome
    curves = fit_unit_basis(inputs.observational.covariates[:, inputs.split :] @ inputs.summary, outcome[:, None])

    def features(sample: Sample, seen: Sample, rows: slice) -> tuple[Features, Features]:
        short_term = seen.covariates[rows, inputs.split :]
        curved = curves(short_term @ inputs.summary)
        own = {
            "s_linear": short_term,
            "s_summary": curved["linear"],
            "s_square": curved["square"],
            "s_wiggle": curved["wiggle"],
        }
        return units(sample.covariates[rows]) | own, doses(sample.dose[rows].astype(float))

    def columns_of(sample: Sample, seen: Sample, members: np.ndarray) -> Callable[[slice], np.ndarray]:
        return lambda rows: np.column_stack([design(_TERMS, *features(sample, seen, rows)), members[rows]])

    fold = assign_folds(len(outcome), network.size, job.seed)
    observed = columns_of(
        job.observational, inputs.observational, held_out(network.at_own_doses(inputs.observational), fold)
    )
    experiment = columns_of(job.experimental, inputs.experimental, network.at_own_doses(inputs.experimental))
    # Shrinking the short-term coefficients would leave confounding in the readings.
    priors = labels(
        places(_TERMS, *features(job.observational, inputs.observational, slice(1))),
        [*UNSHRUNK, ("s_linear", "one")],
    )
    rows, residuals = pilot_residuals(observed, outcome, priors)
    smooth = doses.smooth(job.observational.dose)
    result = stack(observed, outcome, priors, np.exp(smooth @ variance_curve(smooth[rows], residuals)))
    mean = result.posterior.mean
    return Bridge(
        result,
        observed,
        experiment,
        fitted(observed, mean, len(outcome)),
        fitted(experiment, mean, job.experimental.size),
    )
