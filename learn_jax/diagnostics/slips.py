"""Faults of a study's design or tables that a column gives away: each warning names the column."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import cluster_sums
from learn_jax.data.covariates import Covariate
from learn_jax.data.encoding import Prepared
from learn_jax.sample import Sample
from learn_jax.score import Sampling
from learn_jax.warnings import CovariateWarning, OverlapWarning, SmallSampleWarning, of_kind, quoting

_MOST_NAMED = 5
# A warning comes by chance in this share of tables, over all of their covariates.
_LEVEL = 0.002
# A warning is worth reading if it concerns this share of the population, or of a covariate's variance.
_MATTERS = 0.02
_TENTHS = 10
# An experiment may lean so many deviations toward high or low values, and still be taken to draw from all.
_MOST_LEAN = 1.0
_COPY = 0.95  # The share of its variance from which a covariate is called a copy of the dose.
# Weights are called out once they leave less than this share of the rows, and fewer rows than the second.
_FEW_EFFECTIVE = 0.2, 1000


def effective_rows(weights: np.ndarray) -> float:
    """The number of equal rows that are as precise (Kish 1965).

    >>> effective_rows(np.array([1.0, 1.0, 0.0]))
    2.0
    """
    return float(np.abs(weights).sum() ** 2 / (weights @ weights + 1e-300))


def _kinds(
    covariate: Covariate, population: np.ndarray, experiment: np.ndarray
) -> tuple[list[str], list[np.ndarray], bool]:
    """Names of a covariate's kinds of unit, each row's kind, and whether those are tenths, not levels or values."""
    known = population[~np.isnan(population)]
    values = np.unique(known)
    if few := bool(covariate.levels) or len(values) <= _TENTHS:
        names = [repr(covariate.levels[int(v)]) if covariate.levels else f"{v:g}" for v in values]
        cuts = (values[1:] + values[:-1]) / 2
    else:
        cuts = np.unique(np.quantile(known, np.arange(1, _TENTHS) / _TENTHS, method="lower"))
        names = [
            f"{a:.3g} to {b:.3g}" for a, b in zip(np.r_[values[0], cuts], np.r_[cuts, values[-1]], strict=True)
        ]
    kinds = [np.where(np.isnan(v), len(names), np.searchsorted(cuts, v)) for v in (population, experiment)]
    return [*names, "missing"], kinds, not few


def _lean(shares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The relative odds of each tenth, and of "missing", in an experiment that leans as these `counts` do.

    Its tail then thins out by degrees, which the weights and the intervals follow. They follow a cutoff less well.
    The odds are an exponential tilt in the normal score, whose slope is the shift of the score's mean.
    """
    known = shares[:-1] / shares[:-1].sum()
    score = stats.norm.ppf((np.cumsum(known) - known / 2).clip(1e-9, 1 - 1e-9))
    score -= known @ score
    odds = np.exp(np.clip(counts[:-1] @ score / max(counts[:-1].sum(), 1), -_MOST_LEAN, _MOST_LEAN) * score)
    return np.r_[odds / (known @ odds), 1.0]


def _absent_kinds(
    covariate: Covariate, values: list[np.ndarray], samples: list[Sample], level: float
) -> Iterator[str]:
    """If the kinds that the experiment lacks hold more of the population than chance explains."""
    names, (theirs, ours), ordered = _kinds(covariate, *values)
    shares = np.bincount(theirs, samples[0].masses, len(names)) / samples[0].masses.sum()
    counts = np.bincount(ours, minlength=len(names))
    absent, odds = (counts == 0) & (shares > 0), _lean(shares, counts) if ordered else 1.0
    # Given its rows in both samples, a kind has none in an experiment that draws from all with this chance.
    many, few = (sample.independent_units for sample in samples)
    chance = np.maximum((1 - odds * shares) ** few, (many / (many + odds * few)) ** (shares * many))[shares > 0]
    unlikely = chance[absent[shares > 0]].min(initial=1) < level / len(chance)
    too_many = stats.poisson.sf(absent.sum() - 1, chance.sum()) < level
    if shares[absent].sum() > _MATTERS and (unlikely or too_many):
        listed = [names[kind] for kind in np.argsort(-shares, kind="stable") if absent[kind]]
        more = f", and {len(listed) - _MOST_NAMED:,} more" * (len(listed) > _MOST_NAMED)
        rest = (
            f"They are {shares[absent].sum():.0%} of the population, and the experiment cannot check the answers "
            "for them. For a firmer answer, ask about the other units, with group_effects or with units."
        )
        kinds = ", ".join(listed[:_MOST_NAMED]) + more
        spoken = f"The experiment has no units whose {covariate.name!r} is {kinds}. {rest}"
        rare = np.sort(shares[absent])[-_MOST_NAMED:].min() * samples[0].size < tuning.FEW_ROWS
        yield quoting(spoken, f"The experiment lacks some values of {covariate.name!r}. {rest}" if rare else spoken)


def _predicted_by_dose(
    covariate: Covariate, columns: np.ndarray, experiment: Sample, level: float
) -> Iterator[str]:
    """If the randomized dose goes with one of the covariate's encoded `columns`."""
    shares = experiment.masses / experiment.masses.sum()
    dose, columns = experiment.dose - shares @ experiment.dose, columns - shares @ columns
    products = (shares * dose)[:, None] * columns
    explained = products.sum(axis=0) ** 2 / ((shares @ dose**2) * (shares @ columns**2) + 1e-30)
    products = cluster_sums(products[:, explained.argmax()], experiment.cluster)
    beyond_chance = products.sum() ** 2 > stats.chi2.isf(level / len(explained), 1) * (products @ products)
    if explained.max() > _COPY:
        yield (
            f"In the experiment, covariate {covariate.name!r} is all but a copy of the dose, so the two cannot be "
            "told apart. Leave it out of covariates."
        )
    elif explained.max() > _MATTERS and beyond_chance:
        yield (
            f"In the experiment, the dose predicts {explained.max():.0%} of covariate {covariate.name!r}. If that "
            "was recorded after the dose, it hides part of the effect: leave it out of covariates, or list it "
            "under short_term. If it set the odds of the dose, keep it."
        )


def _uneven_weights(prepared: Prepared, balancing: tuple[np.ndarray, np.ndarray]) -> Iterator[str]:
    for sample, name, alpha in zip(prepared.samples, ("observational", "experimental"), balancing, strict=True):
        own, kept = effective_rows(sample.masses), effective_rows(alpha[:, 0]) / len(alpha)
        few = min(_FEW_EFFECTIVE[0] * sample.size, _FEW_EFFECTIVE[1])
        if own < few:
            yield (
                f"The weights in {prepared.encoder.roles.sample_weight!r} leave {own:,.0f} effective rows of the "
                f"{name} table's {sample.size:,}, so its few heaviest rows decide, and intervals are rough. Check "
                "the largest weights, or trim them."
            )
        # Two of many arms have only their own rows.
        elif kept * sample.size * (arms.tried / 2 if (arms := prepared.encoder.arms) else 1) < few / 2:
            yield (
                f"The weights that match the samples leave {kept * sample.size:,.0f} effective rows of the {name} "
                f"table's {sample.size:,}, so intervals are rough. Ask about doses and units that both "
                "samples have."
            )


def slips(
    prepared: Prepared, sampling: Sampling, balancing: tuple[np.ndarray, np.ndarray], lost: bool
) -> list[str]:
    """The warnings. `balancing` has the weights α_o and α_e (n, 1) of an average effect, on some rows.

    If the dose predicts which rows were `lost`, that explains why it goes with a covariate in the others.
    """
    samples = [each.take(each.spaced(tuning.SUBSAMPLE)) for each in (prepared.population, prepared.experimental)]
    covariates, decoded = prepared.encoder.covariates, [prepared.encoder.decode_units(s.units) for s in samples]
    absent, predicted, start, level = list[str](), list[str](), 0, _LEVEL / max(len(covariates), 1)
    # What the covariates tell of the strata, or of who takes up an offer, is no slip.
    drawn = sampling.take(prepared.experimental.spaced(tuning.SUBSAMPLE)).drawn(samples[1].dose)
    samples[1] = samples[1]._replace(dose=drawn if samples[1].offer is None else samples[1].offer[:, 0])
    for covariate in covariates:
        absent += _absent_kinds(covariate, [each[covariate.name] for each in decoded], samples, level)
        columns, start = samples[1].covariates[:, start : start + covariate.width], start + covariate.width
        predicted += _predicted_by_dose(covariate, columns, samples[1], level) if covariate.kind != "levels" else []
    return [
        *of_kind(OverlapWarning, absent[:_MOST_NAMED]),
        *of_kind(CovariateWarning, [] if lost else predicted[:_MOST_NAMED]),
        *of_kind(SmallSampleWarning, _uneven_weights(prepared, balancing)),
    ]
