"""Stage 2. The bridge, learned on the observational sample and read on the experiment.

    m(x, a, s) = E_o[Y | x, a, s],    μ(x, a) = E_e[m(x, a, S) | x, a]

So m at an experimental row is a noisy *reading* of the true curve.
"""

import itertools
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import flax.linen as nn
import numpy as np
from scipy import stats

from learn_jax.grounding.features import LEADING, PILOT_ROWS, principal_directions
from learn_jax.grounding.learners import learn
from learn_jax.grounding.links import Link
from learn_jax.grounding.premise import Nuisance, Premise
from learn_jax.grounding.regression import Target, in_blocks, solve
from learn_jax.methods import Method
from learn_jax.methods.vcnet import VaryingNetwork
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.replication import Job

# The bridge does not depend on the method's settings, so that validation scores can be compared.
_SETTINGS = Settings(hidden=32, steps=1200, most_epochs=24, batch_size=256, learning_rate=1e-2, grounding=True)
_MOST_SHORT_TERM = 64


class _BridgeMethod(Method):
    @property
    def network(self) -> nn.Module:
        return VaryingNetwork(self.hidden)


class ShortTerm(NamedTuple):
    """The d short-term columns, with their gaps filled."""

    observational: np.ndarray  #: (n_o, d)
    experimental: np.ndarray  #: (n_e, d)
    gap_scores: np.ndarray  #: (n_e, d), from `complete_short_term`
    measured: list[np.ndarray]  #: (n, d) in each sample: which cells were no gaps
    step: np.ndarray  #: (d,) of each column
    drift: tuple[np.ndarray, np.ndarray] | None = None  #: (n, d): each row's share of the error of a gap taken off


class BridgeInputs(NamedTuple):
    """Both samples as the bridge sees them.

    Their covariates are: the index, which is the part of a straight bridge that S gives; the screened
    covariates; the complete short-term outcomes; and logarithms of those.
    """

    observational: Sample
    experimental: Sample
    covariate_count: int
    short_count: int
    prognosis: np.ndarray  #: (covariate_count,) the straight bridge's coefficients on the covariates
    gap_scores: np.ndarray  #: (n_e,) what each reading adds, through its index, to those of rows with gaps
    slopes: np.ndarray  #: (d,) of a straight bridge on each short-term column, the known ones included
    known: tuple[
        np.ndarray, np.ndarray
    ]  #: (n,) in each sample: the part of m that is not learned, nor in `outcome`
    nuisances: list[Nuisance]

    def short_term(self, sample: Sample) -> np.ndarray:
        """(n, short_count), for rows of either sample."""
        return sample.covariates[:, 1 + self.covariate_count :][:, : self.short_count]

    def screened(self, sample: Sample) -> np.ndarray:
        """(n, covariate_count), for rows of either sample."""
        return sample.covariates[:, 1 : 1 + self.covariate_count]


class Bridge(NamedTuple):
    """The members' means, on the link's modelled scale."""

    target: Target
    shares: np.ndarray  #: of the learners
    observational: np.ndarray  #: (n_o, K)
    experimental: np.ndarray  #: (n_e, K)

    @property
    def held_out(self) -> np.ndarray:
        """(n_o,) m at the observational rows."""
        return self.target.held_out(self.observational)


def complete_short_term(sample: Sample, z: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `used` short-term columns, each gap filled by regression on the others, the dose and `z`.

    Each sample is filled on its own: the other sample's relations would carry its confounding over. The second
    result is each measured cell's residual, times the number of gaps that it speaks for.
    """
    values = sample.short_term.reshape(sample.size, -1)[:, used]
    observed = sample.observed.reshape(sample.size, -1)[:, used]
    gappy, scores = np.flatnonzero(~observed.all(axis=0)), np.zeros_like(values)
    if len(gappy) == 0:
        return values, scores
    dose = (sample.dose - sample.dose.mean()) / sample.dose.std()
    table = np.column_stack([values, z, dose, dose**2, np.full(sample.size, 10.0)])
    products = table.T @ table
    for turn, column in itertools.product(range(5), gappy):
        gaps, others = ~observed[:, column], np.arange(table.shape[1]) != column
        rows = table[gaps]
        known = products - rows.T @ rows
        slopes = np.linalg.solve(known[np.ix_(others, others)] + np.eye(others.sum()), known[others, column])
        rows[:, column] = table[gaps, column] = rows[:, others] @ slopes
        products = known + rows.T @ rows
        if turn == 4:
            scores[:, column] = (table @ np.insert(-slopes, column, 1)) * gaps.sum() / (~gaps).sum()
    return table[:, : values.shape[1]], scores


def complete(samples: tuple[Sample, Sample], projection: np.ndarray) -> ShortTerm:
    """Fill the gaps of both samples."""
    used = samples[0].observed.any(axis=0)
    (first, _), (second, gaps) = (
        complete_short_term(sample, sample.covariates @ projection[:, :LEADING], used.ravel()) for sample in samples
    )
    return ShortTerm(first, second, gaps, [sample.observed[:, used] for sample in samples], np.nonzero(used)[0])


def _nuisances(short_term: ShortTerm, premise: Premise, slopes: np.ndarray) -> list[Nuisance]:
    (first, second), result = short_term[:2], []
    if premise.doubted:
        direction, influence = premise.doubted
        result.append(Nuisance((first @ direction, second @ direction), (influence, np.zeros(len(second)))))
    if short_term.drift:
        influences = short_term.drift[0] @ slopes, short_term.drift[1] @ slopes
        result.append(Nuisance((np.zeros(len(first)), -np.ones(len(second))), influences))
    return result


def bridge_inputs(
    samples: tuple[Sample, Sample],
    projection: np.ndarray,
    short_term: ShortTerm | None = None,
    premise: Premise | None = None,
) -> BridgeInputs:
    """Take off what the `premise` knows, hide what it rules out, reduce wide inputs, and add the index."""
    short_term, premise = short_term or complete(samples, projection), premise or Premise()
    count, rng = len(short_term.step), np.random.default_rng(0)
    total = np.zeros(count) if premise.known is None else premise.known
    known = short_term.observational @ total.astype(np.float32), short_term.experimental @ total.astype(np.float32)
    observational, experimental = samples[0]._replace(outcome=samples[0].outcome - known[0]), samples[1]
    if not premise.sees_dose:
        # A dose that is given out by lot teaches the bridge nothing, and leaves the weights nothing to balance.
        observational, experimental = (
            s._replace(dose=rng.permutation(s.dose)) for s in (observational, experimental)
        )
    samples, some = (observational, experimental), observational.spaced(PILOT_ROWS)
    learned, directions = np.arange(count) if premise.learned is None else np.flatnonzero(premise.learned), None
    first, second = (each if premise.learned is None else each[:, learned] for each in short_term[:2])
    if len(learned) > _MOST_SHORT_TERM:
        directions = principal_directions(first[some], _MOST_SHORT_TERM)
        directions /= np.maximum((first[some] @ directions).std(axis=0), 1.0)
        first, second = first @ directions, second @ directions

    dose = observational.dose[some, None] - observational.dose.mean()
    table = np.column_stack([observational.covariates[some] @ projection, first[some], dose / dose.std()]).astype(
        float
    )
    table -= table.mean(axis=0)
    slopes = solve(table.T @ table + table.shape[1] * np.eye(table.shape[1]), table.T @ observational.outcome[some])
    prognosis, index = np.split(slopes[:-1], [projection.shape[1]])
    # A long tail, as of earnings, says little on its own scale about the many rows that are not in it.
    tailed = [j for j, s in enumerate(first[some].T) if len(np.unique(s)) > 2 and stats.skew(s) > 1]
    lowest = first[:, tailed].min(axis=0)
    typical = (first[:, tailed] - lowest).mean(axis=0)

    def seen_by_bridge(x: np.ndarray, s: np.ndarray, rows: slice) -> np.ndarray:
        logarithms = np.log1p(np.maximum(s[rows][:, tailed] - lowest, 0) / typical * 10)
        return np.column_stack([s[rows] @ index, x[rows] @ projection, s[rows], logarithms]).astype(np.float32)

    tables = [
        in_blocks(partial(seen_by_bridge, sample.covariates, s), sample.size)
        for sample, s in zip(samples, (first, second), strict=True)
    ]
    added = np.r_[0, tables[0].shape[1] - len(tailed) + np.arange(len(tailed))].astype(int)
    centre, spread = tables[0][:, added].mean(0, float), tables[0][:, added].std(0, float) + 1e-9
    for each in tables:
        each[:, added] = (each[:, added] - centre) / spread
    seen, read = (s._replace(covariates=x) for s, x in zip(samples, tables, strict=True))
    total = total + np.bincount(learned, index if directions is None else directions @ index, count)
    errors = short_term.gap_scores @ total, total, known, _nuisances(short_term, premise, total)
    return BridgeInputs(seen, read, projection.shape[1], first.shape[1], prognosis, *errors)


def bridge_job(inputs: BridgeInputs, seed: int) -> Job:
    """The training job of the bridge's network."""
    return Job(_BridgeMethod, _SETTINGS, seed, inputs.observational, inputs.experimental)


def fit_bridge(
    inputs: BridgeInputs, link: Link, network: Ensemble | None, names: Collection[str], seed: int
) -> Bridge:
    """Stack the learners that `names` lists."""
    sample = inputs.observational
    target = Target(link, link.modelled(sample.outcome), sample.masses, sample.folds(_SETTINGS.folds, seed))
    # Earlier columns get more features: the index, the last short-term outcomes, and then the covariates.
    width = sample.covariates.shape[1]
    last = np.arange(width - 1, inputs.covariate_count, -1)
    order = np.r_[0, last[:2], 1 + np.arange(inputs.covariate_count), last[2:]]
    learned = learn(sample, target, np.eye(width, dtype=np.float32)[:, order], network, names)
    readings = learned.stack.at_own_doses(inputs.experimental)
    first, second = link.mean(learned.members), link.mean(readings)
    first += inputs.known[0][:, None]
    second += inputs.known[1][:, None]
    return Bridge(target._replace(values=target.values + inputs.known[0]), learned.stack.shares, first, second)
