"""The bridge, which is learned on the history and imputes the experiment's long-term outcomes.

m(x, a, s) = E_o[Y | x, a, s],    μ(x, a) = E_e[m(x, a, S) | x, a]    (Athey, Chetty and Imbens 2020)
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from learn_jax.grounding.features import LEADING, SUBSAMPLE, principal_directions
from learn_jax.grounding.gaps import ShortTerm, complete_short_term
from learn_jax.grounding.learners import Candidates, Choices, choose_link, fit_candidates, mix
from learn_jax.grounding.links import Link
from learn_jax.grounding.premise import Nuisance, Premise, unexplained_errors
from learn_jax.grounding.regression import Target, in_blocks, solve
from learn_jax.grounding.stack import Given
from learn_jax.sample import Sample
from learn_jax.settings import LEARNERS
from learn_jax.shards import NO_SHARDS, Shards

# Of more short-term columns, the bridge takes this many principal components, which bounds its time.
_MOST_SHORT_TERM = 64


class Seen(NamedTuple):
    """Rows of one sample, beside what the bridge has of them."""

    own: Sample
    seen: Sample  #: as in `BridgeInputs`
    known: np.ndarray  #: (n,) the part of m that is not learned
    short_term: np.ndarray  #: (n, d) with the gaps filled
    measured: np.ndarray  #: (n, d) which cells were no gaps


#: The networks among a bridge's learners at some rows, by the member with this number.
Impute = Callable[[Seen, int], Given]


class BridgeInputs(NamedTuple):
    """Both samples as the bridge sees them.

    Their covariates are: the index, which is the part of a straight bridge that S gives; the screened
    covariates; the complete short-term outcomes; and logarithms of those.
    """

    observational: Sample
    experimental: Sample
    covariate_count: int
    steps: np.ndarray  #: the step of each short-term column that is learned from; −1 for a principal component
    prognosis: np.ndarray  #: (covariate_count,) the straight bridge's coefficients on the covariates
    gap_scores: np.ndarray  #: (n_e,) what each row adds to the imputed outcomes of rows with gaps
    slopes: np.ndarray  #: (d,) of a straight bridge on each short-term column, the known ones included
    known: tuple[np.ndarray, np.ndarray]  #: (n,) in each sample: the part of m that is not learned
    nuisances: list[Nuisance]
    read: Callable[[Sample], Seen]  #: further rows of the history
    rest: Shards[Seen]  #: of a large one

    @property
    def nuisance_effects(self) -> list[np.ndarray]:
        """(n_o,) of each of the `nuisances` that has one on the history's rows."""
        return [each.effect[0] for each in self.nuisances if each.effect[0] is not None]

    def short_term(self, sample: Sample) -> np.ndarray:
        """(n, steps), for rows of either sample."""
        return sample.covariates[:, 1 + self.covariate_count :][:, : len(self.steps)]

    def screened(self, sample: Sample) -> np.ndarray:
        """(n, covariate_count), for rows of either sample."""
        return sample.covariates[:, 1 : 1 + self.covariate_count]


class Bridge(NamedTuple):
    """m, cross-fitted, on the standardized outcome's scale."""

    link: Link
    shares: np.ndarray  #: of the learners
    errors: dict[str, float]  #: as in `Candidates`
    held_out: np.ndarray  #: (n_o,) at the history's rows, by the member that never saw each
    residuals: np.ndarray  #: (n_o,) Y − m
    imputed: np.ndarray  #: (n_e, K) at the experiment's rows, by each member
    learned: Callable[[Seen], np.ndarray]  #: (n,) m less its known part, at rows that no member has seen


def _nuisances(history: Sample, short_term: ShortTerm, premise: Premise, slopes: np.ndarray) -> list[Nuisance]:
    (first, second), result = short_term.both, []
    if history.outcome_errors is not None:
        result += unexplained_errors(history.outcome_errors, 0, len(second))
    if premise.error:
        direction, influence = premise.error
        result.append(Nuisance((first @ direction, second @ direction), (influence, np.zeros(len(second)))))
    if short_term.drift:
        influences = short_term.drift[0] @ slopes, short_term.drift[1] @ slopes
        result.append(Nuisance((np.zeros(len(first)), -np.ones(len(second))), influences))
    return result


def _straight_bridge(sample: Sample, x: np.ndarray, short_term: np.ndarray) -> list[np.ndarray]:
    """Ridge coefficients on the screened covariates `x`, and on the short-term outcomes."""
    table = np.column_stack([x, short_term, sample.dose / sample.dose.std()]).astype(float)
    table -= table.mean(axis=0)
    slopes = solve(table.T @ table + table.shape[1] * np.eye(table.shape[1]), table.T @ sample.outcome)
    return np.split(slopes[:-1], [x.shape[1]])


def _tabulator(
    history: Sample, steps: np.ndarray, projection: np.ndarray, index: np.ndarray
) -> tuple[np.ndarray, Callable[[Sample, np.ndarray], np.ndarray]]:
    """The covariates of `BridgeInputs` in the `history`, which has these `steps`; and a maker of others'."""
    # A long tail, as of earnings, says little on its own scale about the many rows that are not in it.
    some = steps[history.spaced(SUBSAMPLE)]
    tailed = [j for j, s in enumerate(some.T) if len(np.unique(s)) > 2 and stats.skew(s) > 1]
    lowest = steps[:, tailed].min(axis=0)
    typical = (steps[:, tailed] - lowest).mean(axis=0)

    def block(sample: Sample, s: np.ndarray, rows: slice) -> np.ndarray:
        logarithms = np.log1p(np.maximum(s[rows][:, tailed] - lowest, 0) / typical * 10)
        return np.c_[s[rows] @ index, sample.covariates[rows] @ projection, s[rows], logarithms].astype(np.float32)

    first = in_blocks(partial(block, history, steps), history.size)
    added = np.r_[0, first.shape[1] - len(tailed) + np.arange(len(tailed))].astype(int)
    centre, spread = first[:, added].mean(0, float), first[:, added].std(0, float) + 1e-9

    def standardized(table: np.ndarray) -> np.ndarray:
        table[:, added] = (table[:, added] - centre) / spread
        return table

    return standardized(first), lambda sample, s: standardized(in_blocks(partial(block, sample, s), sample.size))


def bridge_inputs(
    samples: tuple[Sample, Sample],
    projection: np.ndarray,
    short_term: ShortTerm,
    premise: Premise,
    rest: Shards[Sample] = NO_SHARDS,
) -> BridgeInputs:
    """Take off what the `premise` knows, hide what it rules out, reduce wide inputs, and add the index."""
    count, rng = len(short_term.step), np.random.default_rng(0)
    slopes = np.zeros(count) if premise.known is None else premise.known
    known = short_term.observational @ np.float32(slopes), short_term.experimental @ np.float32(slopes)
    history, experiment = samples[0]._replace(outcome=samples[0].outcome - known[0]), samples[1]
    if not premise.sees_dose:
        # A dose that is given out by lot teaches the bridge nothing, and leaves the weights nothing to balance.
        history, experiment = (s._replace(dose=rng.permutation(s.dose)) for s in (history, experiment))
    learned = premise.columns
    steps, directions = [s[:, learned] for s in short_term.both], np.eye(count)[:, learned]
    rows = history.spaced(SUBSAMPLE)
    if len(names := short_term.step[learned]) > _MOST_SHORT_TERM:
        names = np.full(_MOST_SHORT_TERM, -1)
        components = principal_directions(steps[0][rows], _MOST_SHORT_TERM)
        components /= np.maximum((steps[0][rows] @ components).std(axis=0), 1.0)
        steps, directions = [each @ components for each in steps], directions @ components
    prognosis, index = _straight_bridge(history.take(rows), history.covariates[rows] @ projection, steps[0][rows])
    first, table = _tabulator(history, steps[0], projection, index)
    given, used, slopes = np.float32(slopes), samples[0].observed.any(axis=0), slopes + directions @ index

    def read(sample: Sample) -> Seen:
        """A shard is a fair sample of the history, so its gaps are filled from its own rows."""
        s = complete_short_term(sample, sample.covariates @ projection[:, :LEADING], used.ravel())[0]
        dose = sample.dose if premise.sees_dose else np.resize(history.dose, sample.size)
        seen = sample._replace(
            covariates=table(sample, s @ directions), dose=dose, outcome=sample.outcome - s @ given
        )
        return Seen(sample, seen, s @ given, s, sample.observed[:, used])

    return BridgeInputs(
        history._replace(covariates=first),
        experiment._replace(covariates=table(experiment, steps[1])),
        covariate_count=projection.shape[1],
        steps=names,
        prognosis=prognosis,
        gap_scores=short_term.gap_scores @ slopes,
        slopes=slopes,
        known=known,
        nuisances=_nuisances(history, short_term, premise, slopes),
        read=read,
        rest=rest.map(read),
    )


def bridge_candidates(inputs: BridgeInputs, links: list[Link], fold: np.ndarray, choices: Choices) -> Candidates:
    """The learners that need no training loop, under the best of the `links`, on the history's `fold` (n_o,)."""
    # Earlier columns get more features: the index, the last short-term outcomes, and then the covariates.
    sample, width = inputs.observational, inputs.observational.covariates.shape[1]
    last = np.arange(width - 1, inputs.covariate_count, -1)
    order = np.eye(width, dtype=np.float32)[:, np.r_[0, last[:2], 1 + np.arange(inputs.covariate_count), last[2:]]]
    link = choose_link(links, sample, order, fold)
    target = Target(link, link.rescaled(sample.outcome), sample.masses, fold)
    return fit_candidates(sample, target, order, choices)


def fit_bridge(
    inputs: BridgeInputs, candidates: Candidates, imputations: Given | None = None, impute: Impute | None = None
) -> Bridge:
    """Stack the `candidates`. Those that are networks have their `imputations` at the experiment's rows."""
    (stack, eta, errors), link = mix(candidates, whole_levels=True), candidates.target.link
    held_out = link.standardized(link.mean(eta))
    imputed = link.standardized(link.mean(stack.at_own_doses(inputs.experimental, imputations)))
    residuals, known = inputs.observational.outcome - held_out, inputs.known
    networks = any(stack.shares[LEARNERS.index(name)] for name in imputations or ())

    def learned(rows: Seen) -> np.ndarray:
        """Each member takes its part of the rows, which costs no more than one member does."""
        parts, result = np.array_split(np.arange(rows.seen.size), imputed.shape[1]), []
        for member, part in enumerate(slice(each[0], each[-1] + 1) for each in parts):
            own = Seen(rows.own.take(part), rows.seen.take(part), *(each[part] for each in rows[2:]))
            given = impute(own, member) if impute and networks else None
            result.append(stack.member(member).at_own_doses(own.seen, given)[:, 0])
        return link.standardized(link.mean(np.concatenate(result)))

    return Bridge(link, stack.shares, errors, held_out + known[0], residuals, imputed + known[1][:, None], learned)
