"""One covariate's way from cells to standardized numbers."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from learn_jax.data import cells
from learn_jax.data.labels import Labels, as_number, labels_of, pooled
from learn_jax.data.missing import suspects
from learn_jax.data.numerals import GAPS
from learn_jax.storage import digest
from learn_jax.tuning import FEW_ROWS

#: A category with up to this many levels gets a column for each: if it is grounded, and if it is not.
FEW_LEVELS, MOST_LEVELS = 32, 200
# Standardized values are cut here, so that one wild cell cannot steer the fit.
_FURTHEST = 10.0
_AS_CATEGORY = ". If the values are labels, list the column under categorical"
_RARE = "rare level "


def _hidden(level: str) -> str:
    return _RARE + digest(as_number(cells.key(level)) or cells.key(level), {})[:12]


@dataclass(frozen=True)
class Covariate:
    """A number, a yes-or-no column, or a category. Every encoded column has mean 0 in the training rows.

    A category with many levels has the kind "levels". Its one column is the level's mean dose in the observational
    sample, which is how a level confounds; its `codes` let grounding give each level an effect of its own.
    """

    name: str
    kind: str  #: "number", "boolean", "category" or "levels"
    missing_share: float  #: above 0, there is an indicator column
    mean: float = 0.0
    scale: float = 1.0
    low: float = 0.0
    high: float = 0.0
    levels: list[str] = field(default_factory=list)
    shares: list[float] = field(default_factory=list)
    doses: list[float] = field(default_factory=list)  #: of each of many levels, standardized
    numbers: list[str] = field(default_factory=list)  #: behind the levels, if those are value labels

    @property
    def width(self) -> int:
        """The number of encoded columns."""
        return (len(self.levels) if self.kind == "category" else 1) + (self.missing_share > 0)

    def codes(self, column: pd.Series) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Each cell's place among the levels, or −1; which cells were missing; and the unseen levels."""
        own = labels_of(column)
        known = own.places_in(self.levels, self.numbers or [as_number(cells.key(level)) for level in self.levels])
        if (known < 0).any() and any(level.startswith(_RARE) for level in self.levels):
            known = np.maximum(known, pd.Index(self.levels).get_indexer([*map(_hidden, own.texts)]))
        gaps = np.array([key in GAPS for key in own.keys], bool) & (known < 0)
        unseen = [key for key, new in zip(own.keys, (known < 0) & ~gaps, strict=True) if new]
        return np.append(known, -1)[own.codes], np.append(gaps, True)[own.codes], unseen

    def without_rare_names(self, rows: int) -> "Covariate":
        """A level that very few of so many `rows` have is known by a digest, as its name may be a person's."""
        rare = np.round(np.array(self.shares) * rows * (1 - self.missing_share)) < FEW_ROWS
        levels = [_hidden(level) if own else level for level, own in zip(self.levels, rare, strict=True)]
        return replace(
            self, levels=levels, numbers=["" if own else n for n, own in zip(self.numbers, rare, strict=False)]
        )

    def with_doses(self, column: pd.Series, dose: np.ndarray) -> "Covariate":
        """This covariate with the mean dose of each of its levels, from the observational rows.

        A level of very few rows counts as average, since its mean would give their doses away.
        """
        level = self.codes(column)[0]
        centred, level = (dose - dose.mean())[level >= 0] / dose.std(), level[level >= 0]
        sums, counts = (np.bincount(level, each, len(self.levels)) for each in (centred, None))
        return replace(self, doses=(sums / np.maximum(counts, 1) * (counts >= FEW_ROWS)).tolist())

    def encode(self, column: pd.Series, table: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """(n, width), which cells were missing, and warnings. A missing or unseen value counts as average."""
        notes = []
        if self.levels:
            level, missing, others = self.codes(column)
            if self.kind == "levels":
                values = np.array(self.doses)[level, None]
            else:
                values = 2 * ((level[:, None] == np.arange(len(self.levels))) - np.array(self.shares, np.float32))
            values[level < 0] = 0
            if others:
                unseen = ", ".join(map(repr, others[:5]))
                notes.append(
                    f"Column {self.name!r} has levels that were unseen or too rare in the fit ({unseen}). "
                    "They are treated as the average level."
                )
        else:
            numbers = cells.to_numbers(column, f"Column {self.name!r} of the {table}")
            missing, span = np.isnan(numbers), self.high - self.low
            values = np.clip(np.nan_to_num((numbers - self.mean) / self.scale), -_FURTHEST, _FURTHEST)[:, None]
            if ((numbers < self.low - span / 2) | (numbers > self.high + span / 2)).any():
                notes.append(
                    f"Column {self.name!r} has values far outside the fitted range, {self.low:g} to {self.high:g}. "
                    "Check its unit: curves for those rows are guesses."
                )
        if self.missing_share > 0:
            values = np.column_stack([values, 2 * (missing - self.missing_share)])
        elif missing.any():
            notes.append(f"Column {self.name!r} has gaps, and had none in the fit. They are treated as average.")
        return values, missing, notes

    def decode(self, encoded: np.ndarray, code: np.ndarray | None) -> np.ndarray:
        """(n,), from `encode`'s columns or `codes`: numbers, or places among the `levels`. NaN is unknown."""
        if code is not None:
            return np.where(code < 0, np.nan, code)
        if self.kind == "category":
            columns = encoded[:, : len(self.levels)]
            return np.where(columns.max(axis=1) > 0, columns.argmax(axis=1), np.nan)
        # Rounding takes off the error that float32 put on.
        values = np.round(
            encoded[:, 0].astype(float) * self.scale + self.mean, 5 - int(np.ceil(np.log10(self.scale)))
        )
        return np.where(encoded[:, -1] > 0, np.nan, values) if self.missing_share > 0 else values


def rounded_range(values: np.ndarray, digits: int) -> list[float]:
    """Their least and their greatest, rounded outward to so many `digits` of the range, so that neither is a cell.

    >>> rounded_range(np.array([0.12345, 12.5]), 3)
    [0.1, 12.5]
    """
    places = digits - int(np.ceil(np.log10(np.ptp(values) or 1)))
    low, high = (round(float(each), places) for each in (values.min(), values.max()))
    step = 10.0**-places
    return [
        round(low - step * bool(low > values.min()), places),
        round(high + step * bool(high < values.max()), places),
    ]


def describe(
    name: str, columns: dict[str, pd.Series], categorical: bool, most_levels: int
) -> tuple[Covariate | None, list[str]]:
    """How to encode a covariate, given its column in each table; None if it is left out. Also warnings."""
    parts, notes = list(columns.values()), []
    textual = [part for part in parts if part.dtype.kind not in "biufcMm"]
    declared, categorical = categorical, categorical or any(isinstance(p.dtype, pd.CategoricalDtype) for p in parts)
    truth = any(map(cells.is_truth, parts)) and all(map(cells.is_truth, textual))
    # Value labels may call 1 and 2 yes and no, where the other table has the numbers.
    truth &= not categorical or all(part.dropna().isin([0, 1]).all() for part in parts if part.dtype.kind in "iuf")
    places = {f"Column {name!r} of the {table}": column for table, column in columns.items()}
    if textual and not categorical and not truth:
        for where, column in places.items():
            cells.refuse_dates(column, where, _AS_CATEGORY)
        share = cells.numeric_share(pd.concat([part.astype(object) for part in parts]))
        categorical = share < 0.5
        if 0 < share < 0.5:
            notes.append(f"Column {name!r} mixes numbers and words, and is treated as a category.")

    covariate: Covariate | None
    if categorical and not truth:
        labels = pooled(parts, declared)
        covariate, problem = _category(name, labels, most_levels)
        seen = [set(np.unique(codes)) - {-1} for codes in np.split(labels.codes, [len(parts[0])])]
        if covariate and all(seen) and len(parts) > 1 and not seen[0] & seen[1]:
            notes.append(
                f"The samples share no level of {name!r}: one has {labels.texts[min(seen[0])]!r}, the other "
                f"{labels.texts[min(seen[1])]!r}. If these are two spellings, or names and codes, use one in both."
            )
    else:
        numbers = [cells.to_numbers(column, where, _AS_CATEGORY) for where, column in places.items()]
        covariate, problem = _number(name, numbers, "boolean" if truth else "number")
        for (where, column), values in zip(places.items(), numbers, strict=True):
            notes += suspects(column, values, where) if covariate else []
    return covariate, notes + ([f"Covariate {name!r} {problem}, and is left out."] if problem else [])


def _category(name: str, labels: Labels, most_levels: int) -> tuple[Covariate | None, str]:
    codes, keys = labels.codes, labels.keys
    filled = codes[codes >= 0]
    if len(keys) + (0 < len(filled) < len(codes)) < 2:
        return None, "is constant"
    if len(keys) > max(20, len(filled) / 2):
        return None, "looks like an identifier: most of its values occur once"
    order = np.argsort(np.array(keys, object))
    levels, numbers = ([each[place] for place in order] for each in (labels.texts, labels.numbers))
    shares = (np.bincount(filled)[order] / len(filled)).tolist()
    kind = "category" if len(keys) <= most_levels else "levels"
    named = labels.numbers != [*map(as_number, keys)]
    return Covariate(
        name, kind, float((codes < 0).mean()), levels=levels, shares=shares, numbers=numbers * named
    ), ""


def _number(name: str, tables: list[np.ndarray], kind: str) -> tuple[Covariate | None, str]:
    values = np.concatenate(tables)
    filled = values[~np.isnan(values)]
    if len(filled) == 0 or (np.ptp(filled) == 0 and len(filled) == len(values)):
        return None, "is constant"
    first = tables[0]
    if (first == np.round(first)).all() and len(np.unique(first)) == len(first):
        named = re.search(r"(^|[\W_])(?i:id|key|index)($|[\W_])|[a-z]I[Dd]$", name)
        if named or np.ptp(first) < 3 * len(first):
            return None, "looks like an identifier: each row has a whole number of its own"
    scale = float(filled.std()) if np.ptp(filled) > 0 else 1.0
    missing = 1 - len(filled) / len(values)
    return Covariate(name, kind, missing, float(filled.mean()), scale, *rounded_range(filled, 2)), ""  # type: ignore[arg-type]
