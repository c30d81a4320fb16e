"""For whom the dose works: effects in groups, each corrected on its own rows, and a test that effects differ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from learn_jax.curves import Band, HeldOut, Modifiers, Scorer, Units
from learn_jax.data import cells
from learn_jax.data.covariates import Covariate
from learn_jax.data.numerals import Readings

#: A group with fewer rows in a sample is called out: its own error is then known to less than a sixth.
#: A number with more values than a table can list at a glance is cut into quarters.
FEWEST_ROWS, _MOST_VALUES = 20, 12

#: Names of groups, and the group of each unit asked about; then, if it is known, of the rows of each sample.
Groups = tuple[list[Any], list[np.ndarray]]


def heterogeneity_p_value(held: HeldOut) -> float:
    """A one-sided test that effects differ as the held-out fits say (Chernozhukov, Demirer et al. 2018)."""
    slope = held.calibration()
    return float(stats.t.sf(slope.least_t[0], slope.freedom))


def quarters(held: HeldOut, x: np.ndarray, ends: np.ndarray) -> list[dict[str, Any]]:
    """The effect in each quarter of the units `x`, by their held-out predicted effect, if all have rows."""
    curves, contrast = held.curves(x), np.diff(held.on_grid(ends), axis=0)[0]
    cuts = np.quantile(curves.likely @ contrast, [0.25, 0.5, 0.75], axis=1).T

    def members(fold: int, _: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.eye(4)[np.searchsorted(cuts[fold], own @ contrast)]

    groups = np.stack([members(fold, x, own).T for fold, own in enumerate(curves.likely)])
    if len(held.scorer.samples.experiment.dose) < 4 * FEWEST_ROWS or not groups.any(axis=2).all():
        return []
    found = held.score(curves, (groups / groups.sum(axis=2, keepdims=True))[..., None] * contrast, members)
    bands = np.transpose(Band.of(found, 0.05)).tolist()
    return [{"quarter": place + 1} | dict(zip(Band._fields, band, strict=True)) for place, band in enumerate(bands)]


def binned(values: Sequence[np.ndarray], whole: bool) -> tuple[list[Any], list[np.ndarray]]:
    """Names of groups, and each array's places among them: the values of the first, or its quarters."""
    distinct = np.unique(values[0][~np.isnan(values[0])])
    if whole or len(distinct) <= _MOST_VALUES:
        names: list[Any] = [int(value) if value.is_integer() else value for value in distinct.tolist()]
        places = [pd.Index(distinct).get_indexer(each) for each in values]
    else:
        cuts = np.unique(np.nanquantile(values[0], [0.25, 0.5, 0.75], method="lower"))
        digits = next(n for n in range(3, 18) if len({f"{cut:.{n}g}" for cut in cuts}) == len(cuts))
        cuts = np.array([float(f"{cut:.{digits}g}") for cut in cuts])
        texts = [f"{cut:z,.15g}" for cut in cuts]
        names = [f"up to {texts[0]}", *map("{} to {}".format, texts, texts[1:]), f"above {texts[-1]}"]
        places = [np.searchsorted(cuts, each) for each in values]
    return [*names, "missing"], [np.where(np.isnan(v), len(names), p) for v, p in zip(values, places, strict=True)]


def covariate_groups(scorer: Scorer, covariate: Covariate, x: np.ndarray) -> Groups:
    """The groups of a covariate, for the units `x` and both samples."""
    units = x, scorer.samples.history.units, scorer.samples.experiment.units
    decode = scorer.curves.encoder.decode_units
    names, places = binned([decode(each)[covariate.name] for each in units], bool(covariate.levels))
    if covariate.levels:
        return [*(covariate.levels[place] for place in names[:-1]), "missing or unseen"], places
    return [*map(bool, names[:-1]), names[-1]] if covariate.kind == "boolean" else names, places


def column_groups(column: pd.Series) -> Groups:
    """As `covariate_groups`, for a column that the model does not know: no row of the samples has a group."""
    if column.dtype.kind == "O" and not cells.value_labels(column):
        numerals = Readings(cells.split_numbers(column)[1])
        if numerals.parts and not numerals.like_labels:
            column = pd.Series(cells.to_numbers(column, f"Column {column.name!r}"))
    if column.dtype.kind in "iuf":
        return binned([column.to_numpy(float, na_value=np.nan)], False)
    places, keys = cells.distinct_keys(column)
    first = np.unique(places[places >= 0], return_index=True)[1]
    return [*column[places >= 0].iloc[first], "missing"], [np.where(places < 0, len(keys), places)]


def group_effects(
    scorer: Scorer, population: Units, units: Units, groups: Groups, ends: np.ndarray, alpha: float
) -> tuple[pd.DataFrame, list[Any]]:
    """The frame of effects, and the groups of which a sample has few rows, or none that are known."""
    (names, (own, *in_samples)), rows, thin = groups, [], []
    shared = scorer.modifiers(population, units, ends[None]) if in_samples else None
    for group in np.unique(own[units.masses > 0]):
        some = units.take(own == group)
        if shared:
            members = [np.c_[values, places == group] for values, places in zip(shared, groups[1], strict=True)]
            modifiers = Modifiers(members[0][own == group], *members[1:])
        else:
            modifiers = scorer.modifiers(population, some, ends[None])
        band = scorer.curves.band(scorer.average(some, ends[None], True, modifiers), alpha)
        rows.append([names[group], len(some.x), *np.ravel(band)])
        thin += [names[group]] * bool(min(((each == group).sum() for each in in_samples), default=0) < FEWEST_ROWS)
    return pd.DataFrame(rows, columns=["group", "units", *Band._fields]), thin
