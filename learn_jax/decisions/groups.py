"""For whom the dose works: effects in groups, each corrected on its own rows, and a test that effects differ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from learn_jax.data import cells
from learn_jax.data.covariates import Covariate
from learn_jax.data.numerals import Readings
from learn_jax.decisions.gains import JUDGED_UNITS, with_leanings
from learn_jax.grounding.curves import Band, Population
from learn_jax.grounding.evidence import Contrasts, regress
from learn_jax.grounding.features import interpolate
from learn_jax.grounding.held_out import HeldOut, Panel, by_fold, inflation

FEWEST_ROWS, _MOST_VALUES = 20, 12


def heterogeneity_p_value(held: HeldOut) -> float:
    """A one-sided test that the readings of each fold rise with the τ_k of the fit without it."""
    seen, read = with_leanings(held.observational), with_leanings(held.residuals())
    first, second = (np.column_stack([panel.columns, panel.differences[:, -1]]) for panel in (seen, read))
    rows = read.rows._replace(values=read.rows.values + second[:, -1])
    found = regress(seen.rows, rows, (first, second), np.eye(first.shape[1])[:, -1:])
    if np.abs(second[:, -1]).max() < 1e-9 or found.variance[0] == 0:
        return 1.0
    deviation = np.sqrt(found.variance * inflation(held.curves(seen.rows.units[:JUDGED_UNITS], held.grid)))
    return float(stats.t.sf(found.estimate / deviation, found.freedom)[0])


def _corrections(
    held: HeldOut, ends: np.ndarray, groups: Sequence[np.ndarray], count: int, effects: np.ndarray
) -> list[Contrasts | None]:
    """What each group's own rows add to the mean of μ_k's effects; None if they are too few.

    `groups` numbers the rows of each sample, and `effects` is μ_k's effect for the observational ones. All groups
    move together, so that their mean is the model's average effect, and share what that has of further error.
    """
    seen, read = held.observational, held.residuals()
    contrast = np.zeros((seen.columns.shape[1], 1))
    contrast[: held.basis(ends).shape[1]] = np.diff(held.basis(ends), axis=0).T

    def within(first: Panel, second: Panel) -> Contrasts:
        found = regress(first.rows, second.rows, (first.columns, second.columns), contrast)
        return found._replace(estimate=held.scale * found.estimate, variance=held.scale**2 * found.variance)

    overall, population = within(seen, read), Population(seen.rows.masses, seen.rows.cluster)
    average = held.model.average_band(seen.rows.units, ends[None], 0.05, contrast=True, sampled=population)
    shift = average.estimate - overall.estimate - np.average(effects, weights=seen.rows.masses)
    variance = ((average.upper - average.lower) / 2 / stats.t.ppf(0.975, overall.freedom)) ** 2
    further, result = np.maximum(variance - overall.variance, 0), list[Contrasts | None]([None] * count)
    for group in range(count):
        first, second = (panel.take(own == group) for panel, own in zip((seen, read), groups, strict=True))
        found = within(first, second) if min(len(first.fold), len(second.fold)) >= FEWEST_ROWS else None
        if found and found.determined:
            result[group] = found._replace(estimate=found.estimate + shift, variance=found.variance + further)
    return result


def quarters(held: HeldOut, ends: np.ndarray) -> list[dict[str, Any]]:
    """The effect in each quarter of units, from the lowest held-out predicted effect up; none on too few rows."""
    contrast = np.diff(interpolate(ends, held.grid, np.eye(len(held.grid))), axis=0)[0]
    seen, read = held.observational, held.experimental
    effects, others = (held.scale * panel.curves[:, :-1] @ contrast for panel in (seen, read))

    def ranked(own: np.ndarray, fold: np.ndarray) -> np.ndarray:
        def quarter(each: int, rows: np.ndarray) -> np.ndarray:
            known = seen.fold == each if (seen.fold == each).any() else slice(None)
            shares, masses = [0.25, 0.5, 0.75], seen.rows.masses[known]
            return np.searchsorted(
                np.quantile(effects[known], shares, weights=masses, method="inverted_cdf"), own[rows]
            )

        return by_fold(fold, quarter)

    groups, result = (ranked(effects, seen.fold), ranked(others, read.fold)), []
    for group, found in enumerate(_corrections(held, ends, groups, 4, effects)):
        if found is None:
            return []
        own = groups[0] == group
        band = np.ravel(found.band(0.05)) + np.average(effects[own], weights=seen.rows.masses[own])
        result.append({"quarter": group + 1} | dict(zip(Band._fields, band.tolist(), strict=True)))
    return result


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


def covariate_groups(held: HeldOut, covariate: Covariate, x: np.ndarray) -> tuple[list[Any], list[np.ndarray]]:
    """Names of groups, and the group of each of the units `x`, the observational rows and the experimental ones."""
    units = x, held.observational.rows.units, held.experimental.rows.units
    names, places = binned(
        [held.model.encoder.decode_units(u)[covariate.name] for u in units], bool(covariate.levels)
    )
    if covariate.levels:
        return [*(covariate.levels[place] for place in names[:-1]), "missing or unseen"], places
    return [*map(bool, names[:-1]), names[-1]] if covariate.kind == "boolean" else names, places


def column_groups(column: pd.Series) -> tuple[list[Any], list[np.ndarray]]:
    """As `covariate_groups`, for a column that the model does not know: no row of the samples has a group."""
    if (
        column.dtype.kind == "O"
        and (found := Readings(cells.split_numbers(column)[1])).parts
        and not found.like_labels
    ):
        column = (
            column if cells.value_labels(column) else pd.Series(cells.to_numbers(column, f"Column {column.name!r}"))
        )
    if column.dtype.kind in "iuf":
        return binned([column.to_numpy(float, na_value=np.nan)], False)
    places, keys = cells.distinct_keys(column)
    first = np.unique(places[places >= 0], return_index=True)[1]
    return [*column[places >= 0].iloc[first], "missing"], [np.where(places < 0, len(keys), places)]


def group_effects(
    held: HeldOut, x: np.ndarray, names: list[Any], places: list[np.ndarray], ends: np.ndarray, alpha: float
) -> tuple[pd.DataFrame, list[Any]]:
    """The frame of effects, and the groups that only the model's curves speak for."""
    own, *groups = places
    found: list[Contrasts | None] = [None] * len(names)
    if groups:
        effects, seen = (
            held.scale * np.diff(held.curves(units, ends))[..., 0] for units in (x, held.observational.rows.units)
        )
        found = _corrections(
            held, ends, groups, len(names), seen[held.observational.fold, np.arange(seen.shape[1])]
        )
    rows, modelled = [], []
    for group in np.unique(own):
        if correction := found[group]:
            band = np.ravel(correction.band(alpha)) + effects[:, own == group].mean()
        else:
            band = np.ravel(held.model.average_band(x[own == group], ends[None], alpha, contrast=True))
            modelled.append(names[group])
        rows.append([names[group], int((own == group).sum()), *np.clip(band, *held.model.encoder.effect_limits)])
    return pd.DataFrame(rows, columns=["group", "units", *Band._fields]), modelled
