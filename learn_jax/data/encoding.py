"""Check the two tables once, and turn them into arrays."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from learn_jax.data import cells, sampling
from learn_jax.data.covariates import FEW_LEVELS, Covariate, describe, rounded_range
from learn_jax.data.encoder import Encoder, encode_covariates
from learn_jax.data.roles import Layout, Roles
from learn_jax.data.sources import check_size
from learn_jax.data.tables import Table, gather
from learn_jax.data.wild import without_wild_cells
from learn_jax.errors import InputError, unknown
from learn_jax.sample import ARM_CODE, Sample
from learn_jax.shards import NO_SHARDS, Shards
from learn_jax.warnings import ClusterWarning, ColumnWarning, of_kind, quoting


class Prepared(NamedTuple):
    """Two checked tables, ready to train on."""

    encoder: Encoder
    observational: Sample
    experimental: Sample
    counts: dict[str, dict[str, int]]  #: for each sample: rows used and dropped, and gaps
    warnings: list[str]
    short_term_scale: np.ndarray  #: the deviation of each short-term column, in the user's units
    history_dose: np.ndarray | None  #: if the observational doses are drawn: the true ones, encoded, or NaN
    population: Sample  #: all of the history's units, also those without an outcome, or a dose, which is then NaN
    population_rows: int
    rest: Shards[Sample]  #: of a large history, beyond `observational`. Their doses are never drawn
    rest_of_population: Shards[Sample]  #: the same, beyond `population`
    rest_of_experiment: Shards[Sample]  #: of a large one, with its rows that have no step
    enrolled: Sample | None = None  #: if some of the experiment's rows have no step, and are left out: all of them
    alone: bool = False  #: as in `Layout`
    short_term_centre: np.ndarray = np.empty(0)  #: the mean of each short-term column
    lent: Callable[..., Any] | None = None  #: if a `Bridge` has imputed the outcomes: what adds its errors

    @property
    def samples(self) -> tuple[Sample, Sample]:
        """The rows that are fitted: the history's and the experiment's."""
        return self.observational, self.experimental


def prepare(
    observational: Any,
    experimental: Any,
    roles: Roles,
    categorical: Sequence[str] = (),
    dose_range: Sequence[float] | None = None,
    most_levels: int = FEW_LEVELS,
    layout: Layout | None = None,
) -> Prepared:
    """Encode both tables, or refuse them with the reason. Without an experiment, the first stands for both."""
    labelled = {cells.key(name) for name in ([categorical] if isinstance(categorical, str) else categorical)}
    for name in labelled - {cells.key(name) for name in roles.covariates + roles.dose_columns}:
        raise unknown("covariate", name, roles.covariates, " under categorical")
    layout = layout or Layout()
    tables, roles, missing, notes, rest, arms, draws_doses = gather(
        observational, experimental, roles, [*labelled], layout
    )
    (first, second), true_dose = tables, None
    if draws_doses:
        # The history then shows what the covariates do, and nothing of the dose.
        true_dose, rng = first.dose, np.random.default_rng(0)
        planned = np.arange(arms.tried) if arms else layout.planned_doses
        drawn = rng.permutation(np.array(planned, float) if second is first else second.dose)
        with_doses = first._replace(dose=rng.permutation(np.resize(drawn, len(true_dose))))
        tables = first, second = with_doses, with_doses if second is first else second
    if not arms and max(first.dose.min(), second.dose.min()) >= min(first.dose.max(), second.dose.max()):
        ranges = " and ".join(f"{t.dose.min():g} to {t.dose.max():g} in the {t.name}" for t in tables)
        raise InputError(f"The doses of the two samples do not overlap: {ranges}. Check that both use one unit.")
    if np.ptp(first.outcome) == 0:
        raise InputError(f"The long-term outcome {roles.outcome!r} is constant. Choose a column that varies.")

    covariates = []
    for name in roles.covariates:
        covariate, found = _describe(name, tables, cells.key(name) in labelled, most_levels)
        if covariate and covariate.kind == "levels":
            covariate = covariate.with_doses(first.covariates[name][first.kept], first.dose)
        covariates += [covariate] if covariate else []
        notes += found
    check_size(len(first.kept) + len(second.kept), sum(covariate.width for covariate in covariates))

    doses = np.concatenate([first.dose, second.dose])
    whole = bool((doses == np.round(doses)).all())
    low, high = dose_range or ((doses.min(), doses.max()) if whole else rounded_range(doses, 3))
    if arms:
        low, high = 0, 1
    elif doses.min() < low or doses.max() > high:
        raise InputError(f"The doses run from {doses.min():g} to {doses.max():g}. Widen dose_range to hold them.")
    encoder = Encoder(
        roles,
        covariates,
        dose_range=[float(low), float(high)],
        whole_doses=whole,
        outcome_mean=float(first.outcome.mean()),
        outcome_scale=float(first.outcome.std()),
        binary=bool(np.isin(first.outcome, (0, 1)).all()),
        mostly_zero=bool(first.outcome.min() == 0 == np.median(first.outcome)),
        missing={name: codes for name, codes in missing.items() if name in roles.covariates},
        arms=arms,
    )

    centre, spread = np.nanmean(first.short_term, axis=0), np.nanstd(first.short_term, axis=0)
    spread = np.where(spread > 1e-12 * np.abs(centre), spread, 1.0)
    for name, shift in zip(
        roles.measures, np.abs(np.nanmean(second.short_term, axis=0) - centre) / spread, strict=True
    ):
        if shift > 3:
            notes.append(
                f"Short-term column {name!r} differs between the samples by {shift:.0f} standard deviations. "
                "Check that both measure it in one unit: the whole difference is taken for drift, or for "
                "confounding."
            )
    # The population comes first, so that its clusters have the same codes whichever of its rows have the outcome.
    parts, samples = [*filter(None, [first.population]), first, second], []
    encoded = {t.name: encode_covariates(covariates, t.covariates, len(t.kept), t.name) for t in tables}
    for table, cluster in zip(parts, sampling.cluster_codes([table.cluster for table in parts]), strict=True):
        samples.append(_sample(table, encoded[table.name][0], encoder, (centre, spread))._replace(cluster=cluster))
    for table, sample in zip(tables, samples[-2:], strict=True):
        _, gaps, found = encoded[table.name]
        table.counts["imputed_covariate_cells"] = int(gaps[table.kept].sum())
        if sample.cluster is not None:
            table.counts["clusters"] = sample.independent_units
        notes += found + of_kind(
            ClusterWarning, sampling.check_independence(sample, [each.width for each in covariates], table.name)
        )
    counts = {"observational": first.counts, "experimental": second.counts}
    true_dose = None if true_dose is None else encoder.encode_dose(true_dose)
    if layout.alone and samples[0].cluster is None:
        # A row is in both samples, and must have one fold, and one share of the error.
        samples = [each._replace(cluster=each.row) for each in samples]
    history, enrolled = sampling.with_shared_clusters(*samples[-2:])
    population = samples[0] if first.population else history
    stayed = enrolled.observed.any(axis=(1, 2)) | (second is first)
    result = Prepared(
        encoder,
        history,
        enrolled if stayed.all() else _only(enrolled, stayed),
        counts,
        of_kind(ColumnWarning, dict.fromkeys(notes)),
        spread,
        true_dose,
        population,
        population.size,
        NO_SHARDS,
        NO_SHARDS,
        NO_SHARDS,
        None if stayed.all() else enrolled,
        layout.alone,
        centre,
    )
    return _with_rest(result, rest, [table.cluster for table in parts]) if any(rest) else result


def _only(experiment: Sample, rows: np.ndarray) -> Sample:
    """With its strata numbered again."""
    own = experiment.take(rows)
    return own if own.stratum is None else own._replace(stratum=np.unique(own.stratum, return_inverse=True)[1])


def _sample(table: Table, x: np.ndarray, encoder: Encoder, scale: tuple[np.ndarray, np.ndarray]) -> Sample:
    """Without clusters. `x` is all rows' encoded units, and `scale` the steps' means and deviations."""
    x, levels = encoder.split(x if table.kept.all() else x[table.kept])
    short_term = by_step((table.short_term - scale[0]) / scale[1], encoder.roles)
    outcome = (table.outcome - encoder.outcome_mean) / encoder.outcome_scale
    dose, observed = encoder.encode_dose(table.dose).astype(np.float32), ~np.isnan(short_term)
    if encoder.arms and len(encoder.arms.texts) > 2 and not np.isnan(dose).any():
        dose = dose.astype(ARM_CODE)
    values = np.nan_to_num(short_term, copy=False), observed, np.nan_to_num(outcome).astype(np.float32)
    return Sample(x, dose, *values, table.weight, None, levels, row=np.flatnonzero(table.kept), **table.further)


def _encoded_shard(
    encoder: Encoder, scale: tuple[np.ndarray, np.ndarray], code: Callable[[Any], Any], table: Table
) -> tuple[tuple[Sample, Sample], tuple[dict[str, int], int, list[str]]]:
    """Its rows that are fitted, and all its units; then its counts, the number of those units, and warnings."""
    notes = [*table.warnings]
    for each in encoder.covariates:
        notes += _take_out_wild_cells(table, each.name) if each.kind == "number" else []
    x, gaps, _ = encode_covariates(encoder.covariates, table.covariates, len(table.kept), table.name)
    sample = _sample(table, x, encoder, scale)
    sample = sample._replace(dose=np.nan_to_num(sample.dose), cluster=code(table.cluster), row=table.places)
    everyone = _sample(table.population, x, encoder, scale) if table.population else sample
    counts = table.counts | {"imputed_covariate_cells": int(gaps[table.kept].sum())}
    return (sample, everyone), (counts, everyone.size, notes)


def _of_one_part(note: str, whole: list[str]) -> str:
    """A warning that quotes cells has seen only the shard that they are in, unless their table was read `whole`."""
    more = " A large table is checked in parts, so its other parts may hold more."
    if not hasattr(note, "public") or any(f"of the {name} table has" in note for name in whole):
        return note
    return quoting(note + more, note.public + more)


def _with_rest(prepared: Prepared, rest: list[Shards[Table]], clusters: list[Any]) -> Prepared:
    """Check and encode every further shard once, as the first was, and keep the result in a temporary file."""
    scale = prepared.short_term_centre, prepared.short_term_scale
    encode = partial(_encoded_shard, prepared.encoder, scale, sampling.cluster_coder(clusters))
    shards, counts, units, notes = [], {}, [], list[str]()
    for (name, first), own in zip(prepared.counts.items(), rest, strict=True):
        kept, checked = own.kept(f"Checking the {name} table", encode) if own else (NO_SHARDS, [])
        counts[name] = {key: count + sum(each[0].get(key, 0) for each in checked) for key, count in first.items()}
        shards.append(replace(kept, rows=counts[name]["rows_used"] - first["rows_used"]))
        units.append(sum(each[1] for each in checked))
        notes += [note for each in checked for note in each[2]]
    # Every shard is likely to have a fault that one has, so each column's is told once.
    told = {note.partition(" has ")[0]: note for note in (*sorted(notes), *prepared.warnings)}
    whole = [name for name, own in zip(counts, rest, strict=True) if not own]
    notes = [_of_one_part(note, whole) for note in dict.fromkeys([*prepared.warnings, *told.values()])]
    return prepared._replace(
        counts=counts,
        warnings=of_kind(ColumnWarning, notes),
        population_rows=prepared.population_rows + units[0],
        rest=shards[0].map(itemgetter(0)),
        rest_of_population=shards[0].map(itemgetter(1)),
        rest_of_experiment=shards[1].map(itemgetter(0)),
    )


def _take_out_wild_cells(table: Table, name: str) -> list[str]:
    """Of a covariate that is a number. Returns the warning, if there were any."""
    column, where = table.covariates[name], f"Column {name!r} of the {table.name}"
    values, found = without_wild_cells(column, cells.to_numbers(column, where), where)
    if found:
        table.covariates[name] = column.mask(np.isnan(values))
    return found


def _describe(
    name: str, tables: Sequence[Table], categorical: bool, most_levels: int
) -> tuple[Covariate | None, list[str]]:
    """`describe`, once the wild cells of a number are out of the `tables`."""

    def described() -> tuple[Covariate | None, list[str]]:
        return describe(name, {table.name: table.covariates[name] for table in tables}, categorical, most_levels)

    (covariate, notes), slips = described(), list[str]()
    for table in tables if covariate and covariate.kind == "number" else ():
        slips += _take_out_wild_cells(table, name)
    if slips:
        covariate, notes = described()
    return covariate, slips + notes


def by_step(columns: np.ndarray, roles: Roles) -> np.ndarray:
    """(n, steps, measures). A step with fewer measures than the others is filled with NaN."""
    lengths = np.array([len(step) for step in roles.short_term])
    result = np.full((len(columns), len(lengths), lengths.max()), np.nan, np.float32)
    result[:, np.arange(lengths.max()) < lengths[:, None]] = columns
    return result
