"""Check the two tables once, and turn them into arrays."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from learn_jax.data import cells, sampling
from learn_jax.data.covariates import FEW_LEVELS, Covariate, describe
from learn_jax.data.reading import as_frame
from learn_jax.data.roles import Roles, find_columns
from learn_jax.errors import InputError, unknown
from learn_jax.sample import Sample

OBSERVATIONAL, EXPERIMENTAL = "observational table", "experimental table"
FEWEST_ROWS = {OBSERVATIONAL: 50, EXPERIMENTAL: 20}
MOST_ROWS = 20_000_000
MOST_CELLS = 2_000_000_000


@dataclass(frozen=True)
class Encoder:
    """The map between the user's units and the model's."""

    roles: Roles
    covariates: list[Covariate]
    dose_range: list[float]
    whole_doses: bool
    outcome_mean: float
    outcome_scale: float
    binary: bool

    def encode_units(self, units: Any) -> tuple[np.ndarray, list[str]]:
        """Encoded covariates (n, p) of new units, followed by the codes of any with many levels; and warnings."""
        names = [covariate.name for covariate in self.covariates]
        frame = as_frame(units, "units", names)
        columns = find_columns(frame, names, "table of units")
        encoded, _, notes = _encode_covariates(self.covariates, columns, len(frame), "table of units")
        return encoded, notes

    def split(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Encoded units as a `Sample` has them: covariates (n, p), and codes (n, q)."""
        width = units.shape[1] - sum(covariate.kind == "levels" for covariate in self.covariates)
        return units[:, :width], units[:, width:].astype(np.int32)

    def decode_units(self, units: np.ndarray) -> dict[str, np.ndarray]:
        """`Covariate.decode` of each covariate of encoded units."""
        (x, levels), result, start = self.split(units), {}, 0
        codes = iter(levels.T)
        for each in self.covariates:
            own = next(codes) if each.kind == "levels" else None
            result[each.name], start = each.decode(x[:, start : start + each.width], own), start + each.width
        return result

    def encode_dose(self, dose: Any) -> np.ndarray:
        """The user's doses on the model's scale."""
        low, high = self.dose_range
        return (np.asarray(dose, float) - low) / (high - low)

    def decode_dose(self, encoded: np.ndarray) -> np.ndarray:
        """The inverse of `encode_dose`. Rounding takes off the error that float32 put on."""
        low, high = self.dose_range
        return np.round(low + encoded.astype(float) * (high - low), 6 - int(np.ceil(np.log10(high - low)))) + 0.0

    @property
    def effect_limits(self) -> tuple[float, float]:
        """The least and the most that an effect can be."""
        return (-1.0, 1.0) if self.binary else (-np.inf, np.inf)

    def decode_outcome(self, standardized: np.ndarray) -> np.ndarray:
        """Outcomes in the user's units; probabilities stay in [0, 1]."""
        outcome = standardized * self.outcome_scale + self.outcome_mean
        return np.clip(outcome, 0.0, 1.0) if self.binary else outcome

    def to_dict(self) -> dict[str, Any]:
        """A form that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Encoder":
        """The inverse of `to_dict`."""
        covariates = [Covariate(**each) for each in stored["covariates"]]
        return replace(cls(**stored), roles=Roles(**stored["roles"]), covariates=covariates)


class Prepared(NamedTuple):
    """Two checked tables, ready to train on."""

    encoder: Encoder
    observational: Sample
    experimental: Sample
    counts: dict[str, dict[str, int]]  #: for each sample: rows used and dropped, and gaps
    warnings: list[str]


class _Table(NamedTuple):
    name: str
    names: list[str]  # of all its columns
    covariates: dict[str, pd.Series]  # all rows, so that messages give true row numbers
    kept: np.ndarray
    dose: np.ndarray
    outcome: np.ndarray
    short_term: np.ndarray  # (kept rows, columns)
    counts: dict[str, int]
    cluster: pd.Series | None  # these two have the kept rows
    weight: np.ndarray | None


def prepare(
    observational: Any,
    experimental: Any,
    roles: Roles,
    categorical: Sequence[str] = (),
    dose_range: Sequence[float] | None = None,
    most_levels: int = FEW_LEVELS,
) -> Prepared:
    """Encode both tables, or refuse them with the reason. Without an experiment, the first stands for both."""
    labelled = {cells.key(name) for name in ([categorical] if isinstance(categorical, str) else categorical)}
    for name in labelled - {cells.key(name) for name in roles.covariates}:
        raise unknown("covariate", name, roles.covariates, " under categorical")
    first = _read(observational, roles, OBSERVATIONAL)
    second = first if experimental is None else _read(experimental, roles, EXPERIMENTAL)
    tables = first, second
    names = dict.fromkeys(first.names + second.names)
    for name in roles.optional:
        if cells.key(name) not in map(cells.key, names):
            raise unknown("column", name, names, " in either table")
    if max(first.dose.min(), second.dose.min()) >= min(first.dose.max(), second.dose.max()):
        ranges = " and ".join(f"{t.dose.min():g} to {t.dose.max():g} in the {t.name}" for t in tables)
        raise InputError(f"The doses of the two samples do not overlap: {ranges}. Check that both use one unit.")
    if np.ptp(first.outcome) == 0:
        raise InputError(f"The long-term outcome {roles.outcome!r} is constant. Choose a column that varies.")

    covariates, notes = [], []
    for name in roles.covariates:
        columns = {table.name: table.covariates[name] for table in tables}
        covariate, found = describe(name, columns, cells.key(name) in labelled, most_levels)
        if covariate and covariate.kind == "levels":
            covariate = covariate.with_doses(first.covariates[name][first.kept], first.dose)
        covariates += [covariate] if covariate else []
        notes += found
    _check_size(len(first.kept) + len(second.kept), sum(covariate.width for covariate in covariates))

    doses = np.concatenate([first.dose, second.dose])
    low, high = dose_range or (doses.min(), doses.max())
    if doses.min() < low or doses.max() > high:
        raise InputError(f"The doses run from {doses.min():g} to {doses.max():g}. Widen dose_range to hold them.")
    encoder = Encoder(
        roles,
        covariates,
        dose_range=[float(low), float(high)],
        whole_doses=bool((doses == np.round(doses)).all()),
        outcome_mean=float(first.outcome.mean()),
        outcome_scale=float(first.outcome.std()),
        binary=bool(np.isin(first.outcome, (0, 1)).all()),
    )

    centre, spread = np.nanmean(first.short_term, axis=0), np.nanstd(first.short_term, axis=0)
    spread = np.where(spread > 1e-12 * np.abs(centre), spread, 1.0)
    for name, shift in zip(
        roles.measures, np.abs(np.nanmean(second.short_term, axis=0) - centre) / spread, strict=True
    ):
        if shift > 3:
            notes.append(
                f"Short-term column {name!r} differs between the samples by {shift:.0f} standard deviations. "
                "Check that both measure it in one unit: the whole difference is taken for confounding."
            )
    samples = []
    for table, cluster in zip(tables, sampling.cluster_codes([table.cluster for table in tables]), strict=True):
        x, gaps, found = _encode_covariates(covariates, table.covariates, len(table.kept), table.name)
        table.counts["imputed_covariate_cells"] = int(gaps[table.kept].sum())
        notes += found
        short_term = _by_step((table.short_term - centre) / spread, roles)
        outcome = (table.outcome - encoder.outcome_mean) / encoder.outcome_scale
        dose = encoder.encode_dose(table.dose).astype(np.float32)
        observed = ~np.isnan(short_term)
        x, levels = encoder.split(x[table.kept])
        values = np.nan_to_num(short_term), observed, np.nan_to_num(outcome).astype(np.float32)
        samples.append(Sample(x, dose, *values, table.weight, cluster, levels))
        if cluster is not None:
            table.counts["clusters"] = samples[-1].independent_units
        notes += sampling.check_independence(samples[-1], [each.width for each in covariates], table.name)
    counts = {"observational": first.counts, "experimental": second.counts}
    return Prepared(encoder, samples[0], samples[1], counts, list(dict.fromkeys(notes)))


def _check_size(rows: int, columns: int) -> None:
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise InputError(
            f"{rows:,} rows by {columns:,} columns are past the limit of {MOST_ROWS:,} rows and "
            f"{MOST_CELLS:,} cells. Take a random sample of the rows."
        )


def _read(table: Any, roles: Roles, name: str) -> _Table:
    """A table's columns, without the rows that cannot be used."""
    names = [column for column in roles.columns if name == OBSERVATIONAL or column != roles.outcome]
    frame = as_frame(table, name, names + roles.optional)
    present = set(map(cells.key, frame.columns))
    names += [column for column in roles.optional if cells.key(column) in present]
    _check_size(len(frame), len(names))
    columns = find_columns(frame, names, name)

    def numbers(column: str) -> np.ndarray:
        return cells.to_numbers(columns[column], f"Column {column!r} of the {name}")

    dose, short_term = numbers(roles.dose), np.column_stack([numbers(each) for each in roles.measures])
    if name == OBSERVATIONAL:
        outcome = numbers(roles.outcome)
        useless = np.isnan(outcome)
    else:
        outcome, useless = np.full(len(dose), np.nan), np.isnan(short_term).all(axis=1)
    kept = usable = ~np.isnan(dose) & ~useless
    cluster = weight = None
    if roles.sample_weight in columns:
        weight = sampling.weights(
            columns[roles.sample_weight], kept, f"Column {roles.sample_weight!r} of the {name}"
        )
        kept = usable & (weight > 0)
        weight = weight[kept]
    if roles.cluster in columns:
        cluster = sampling.cluster_labels(columns[roles.cluster], kept, f"Column {roles.cluster!r} of the {name}")
    if kept.sum() < FEWEST_ROWS[name]:
        raise InputError(
            f"Too few rows: the {name} has {kept.sum()} with a dose and an outcome, out of {len(frame)}. "
            f"At least {FEWEST_ROWS[name]} are needed."
        )
    if np.ptp(dose[kept]) == 0:
        raise InputError(
            f"The dose {roles.dose!r} is constant in the {name}: always {dose[kept][0]:g}. "
            "A curve needs two or more doses in each sample."
        )
    for column, count in zip(roles.measures, (~np.isnan(short_term[kept])).sum(axis=0), strict=True):
        if count < 10:
            raise InputError(f"Short-term column {column!r} has only {count} values in the {name}. Leave it out.")
    counts = {
        "rows_used": int(kept.sum()),
        "dropped_without_dose": int(np.isnan(dose).sum()),
        "dropped_without_outcome": int((useless & ~np.isnan(dose)).sum()),
        "masked_short_term_cells": int(np.isnan(short_term[kept]).sum()),
    }
    if weight is not None:
        counts["dropped_without_weight"] = int((usable & ~kept).sum())
    covariates = {each: columns[each] for each in roles.covariates}
    values = dose[kept], outcome[kept], short_term[kept]
    return _Table(name, [*map(cells.label, frame.columns)], covariates, kept, *values, counts, cluster, weight)


def _encode_covariates(
    covariates: list[Covariate], columns: dict[str, pd.Series], rows: int, table: str
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The matrix, which has one column of zeros if there are no covariates; gaps in each row; warnings."""
    width, many = max(1, sum(each.width for each in covariates)), [c for c in covariates if c.kind == "levels"]
    encoded = np.zeros((rows, width + len(many)), np.float32)
    for place, covariate in enumerate(many, width):
        encoded[:, place] = covariate.codes(columns[covariate.name])[0]
    gaps, start = np.zeros(rows, int), 0
    notes: list[str] = []
    for covariate in covariates:
        encoded[:, start : start + covariate.width], missing, found = covariate.encode(
            columns[covariate.name], table
        )
        gaps, notes, start = gaps + missing, notes + found, start + covariate.width
    return encoded, gaps, notes


def _by_step(columns: np.ndarray, roles: Roles) -> np.ndarray:
    """(n, steps, measures). A step with fewer measures than the others is filled with NaN."""
    lengths = np.array([len(step) for step in roles.short_term])
    result = np.full((len(columns), len(lengths), lengths.max()), np.nan, np.float32)
    result[:, np.arange(lengths.max()) < lengths[:, None]] = columns
    return result
