"""All that a `Bridge` keeps of its history: how to read another table, and to impute its long-term outcomes.

Outcomes and steps are standardized. A `Line` is a straight function of how a row's m and steps depart from what its
covariates foretell. It takes the place of m where past tests, or a dose that stays on, say what a step is worth.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from learn_jax import tuning
from learn_jax.arrays import FLAT
from learn_jax.bridge import QUICK, FittedBridge, History, Learned, Steps, quick_bridge
from learn_jax.bridge.assumptions import premise_of
from learn_jax.bridge.push import Push, fit_push
from learn_jax.bridge.sustained import Series, fit_series
from learn_jax.data import cells
from learn_jax.data.cells import key
from learn_jax.data.encoder import Encoder
from learn_jax.data.encoding import Prepared, by_step
from learn_jax.data.missing import Codes, without_codes
from learn_jax.data.roles import absent, column_names, find_columns
from learn_jax.designs import with_outcomes
from learn_jax.designs.gaps import with_gap_columns
from learn_jax.errors import InputError, brief
from learn_jax.learners import (
    IDENTITY,
    Index,
    Patience,
    Problem,
    Stack,
    Target,
    fit_candidates,
    fit_feature_map,
    mix,
)
from learn_jax.learners.indices import fit_index
from learn_jax.learners.inputs import FeatureMap
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import Estimate, Imputed, balancer
from learn_jax.settings import Settings
from learn_jax.treatment.support import gaps_in, inside


class Line(NamedTuple):
    """Coefficients on m, on each of the d steps, and on being in another arm than the control."""

    slopes: np.ndarray  #: (d + 2,)
    errors: np.ndarray  #: (r, d + 2) a root of their covariance
    scatter: float = 0.0  #: the deviation of a test's own effect around it


@stored("table reader", "encoder names centre spread gap_shares unheld")
class TableReader(NamedTuple):
    """From a frame to standardized rows."""

    encoder: Encoder
    names: list[str]  #: the short-term columns, as the user has them
    centre: np.ndarray
    spread: np.ndarray
    gap_shares: np.ndarray  #: of the columns whose gaps tell of the outcome; 0 for the others
    unheld: np.ndarray | None  #: (·, 2) stretches of doses that the history lacks; None if the bridge sees no dose

    @property
    def columns(self) -> list[str]:
        """Those that a table needs."""
        dose = [] if self.unheld is None else self.encoder.roles.dose_columns
        return [*self.names, *(each.name for each in self.encoder.covariates), *dose]

    def numbers(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """A column. An infinite value, as of a ratio, is a gap."""
        column = without_codes(find_columns(frame, [name], "table")[name], self.encoder.missing.get(name, []))
        values = (
            column.to_numpy()
            if column.dtype in (np.float32, float)
            else cells.to_numbers(column, f"Column {name!r}")
        )
        return np.where(np.abs(values) < 1e30, values, np.nan)

    def __call__(self, frame: pd.DataFrame) -> tuple[Sample, Steps, list[str]]:
        """Also warnings. A gap in a step is 0. A dose that the history lacks is NaN, as is an unknown outcome."""
        for name in (name for name in self.names if key(name) not in map(key, column_names(frame))):
            raise InputError(
                f"{absent(frame, name, 'table')} The bridge needs all of its steps: {brief(self.names)}. For "
                "shorter tests, or other steps, fit a bridge on those."
            )
        encoder, roles, dose = self.encoder, self.encoder.roles, np.zeros(len(frame))
        values = (np.column_stack([self.numbers(frame, name) for name in self.names]) - self.centre) / self.spread
        values, (units, notes) = with_gap_columns(values, self.gap_shares), encoder.encode_units(frame)
        if self.unheld is not None:
            dose = (
                encoder.arms.codes([*find_columns(frame, roles.dose_columns, "table").values()])
                if encoder.arms
                else encoder.encode_dose(self.numbers(frame, roles.dose))
            )
            dose = np.where(inside(dose, self.unheld.tolist(), tuning.EDGE), np.nan, dose)
        has_outcome = (
            cells.key(roles.outcome) in map(cells.key, frame.columns)
            and cells.numeric_share(find_columns(frame[:99], [roles.outcome], "table")[roles.outcome]) == 1
        )
        outcome = self.numbers(frame, roles.outcome) if has_outcome else np.full(len(frame), np.nan)
        outcome, (x, levels) = (outcome - encoder.outcome_mean) / encoder.outcome_scale, encoder.split(units)
        steps = Steps(np.nan_to_num(values), ~np.isnan(values), np.zeros(len(values)))
        return (
            Sample(
                x, dose, by_step(steps.values, roles), by_step(steps.measured, roles) == 1, outcome, levels=levels
            ),
            steps,
            notes,
        )


@stored("imputer", "read bridge features level of_units held curve shift explained push series")
class Imputer(NamedTuple):
    read: TableReader
    bridge: FittedBridge  #: m
    features: FeatureMap
    level: Index  #: g(x) = E[Y | x]
    of_units: np.ndarray  #: (1 + q, 1 + d) the regression of m and the steps on a constant and the `adjusters`
    held: float  #: a dose that the history has
    curve: Stack | None  #: under `partial`: h, the history's own
    shift: np.ndarray  #: on b(a): what the learners' shrinking took off h
    explained: float  #: R²
    push: Push | None
    series: Series

    def adjusters(self, rows: Sample) -> np.ndarray:
        """(n, q): g(x), and the leading covariates."""
        unit = self.features.unit(rows.covariates)
        return np.c_[self.level(unit, rows.levels), unit["leading"]]

    def impute(self, rows: Sample, steps: Steps, adjusters: np.ndarray, line: Line | None) -> Imputed:
        """With a `line`, the loadings are the columns that it takes, and the last is left at 0."""
        found = self.bridge.impute(rows._replace(dose=np.nan_to_num(rows.dose, nan=self.held)), steps)
        if line is None:
            return found
        moved = np.c_[found.values, steps.values] - self.of_units[0] - adjusters @ self.of_units[1:]
        moved = np.c_[moved, np.zeros(rows.size)]
        errors = Estimate(0 * line.slopes, {"the line": line.errors})
        return found._replace(values=adjusters[:, 0] + moved @ line.slopes, loadings=moved, errors=errors)

    def range_columns(self, rows: Sample, steps: Steps, values: np.ndarray) -> np.ndarray:
        """(n, 3): for `partial`, the imputed `values`, h, and m at one dose for all. Else those `values` thrice."""
        if self.curve is None:
            return np.tile(values[:, None], 3)
        rows = rows._replace(dose=np.nan_to_num(rows.dose, nan=self.held))
        own = self.curve.at_own_doses(rows).mean(axis=1) + self.bridge.balanced.basis(rows.dose) @ self.shift
        return np.c_[values, own, self.bridge.impute(rows._replace(dose=0 * rows.dose + self.held), steps).values]

    def sustained(self, horizon: int) -> Line:
        """For a dose that stays on until the step `horizon`."""
        slopes = np.pad(self.series.forecasts(horizon)[-1], ((1, 1), (0, 0)))
        return Line(slopes[:, 0], slopes[:, 1:].T)


def _table_reader(given: Prepared, history: History, sees_dose: bool, missing: dict[str, Codes]) -> TableReader:
    """`given` is the history before any gaps became steps."""
    rows, names, encoder = given.observational, given.encoder.roles.measures, history.encoder
    marked = [f"no {name}" in {*encoder.roles.measures} - {*names} for name in names]
    shares = marked * (1 - rows.observed[:, rows.observed.any(axis=0)].mean(axis=0))
    doses = np.sort(rows.dose).astype(float)
    between = (
        [[a - 0.5, a + 0.5] for a in range(len(encoder.arms.texts)) if a not in doses]
        if encoder.arms
        else gaps_in(doses, 1)
    )
    unheld = (
        np.array([[-np.inf, doses[0].round(2)], *np.round(between, 2), [doses[-1].round(2), np.inf]])
        if sees_dose
        else None
    )
    covariates = [each.without_rare_names(rows.size) for each in encoder.covariates]
    encoder = replace(encoder, covariates=covariates, missing=missing)
    return TableReader(encoder, names, given.short_term_centre, given.short_term_scale, shares, unheld)


def _without_rows(learned: Learned) -> FittedBridge:
    """A level of very few rows counts as unknown, since its means would give their steps away."""
    bridge, balanced = learned.bridge, learned.bridge.balanced
    sizes = [
        np.bincount(codes % len(own), minlength=len(own))
        for codes, own in zip(learned.seen.levels.T, balanced.level_means, strict=True)
    ]
    means = [
        own * (size[:, None] >= tuning.FEW_ROWS) for own, size in zip(balanced.level_means, sizes, strict=True)
    ]
    drawn, columns = bridge.reader.drawn_doses, np.arange(len(bridge.reader.known))[bridge.reader.learned]
    reader = bridge.reader._replace(
        learned=columns, drawn_doses=drawn if drawn is None else np.quantile(drawn, [0.5], method="lower")
    )
    return bridge._replace(
        balanced=balanced._replace(reader=reader, level_means=means), errors=bridge.errors.pooled()
    )


def fit_imputer(
    given: Prepared, settings: Settings, seed: int, missing: dict[str, Codes]
) -> tuple[Imputer, History, Learned]:
    """Trees stop where they would for an experiment of a tenth of the history's size."""
    history = History.of(with_outcomes(given), settings, seed)
    premise, rows = premise_of(history), history.sample
    patience = Patience(10 / rows.size, settings.most_steps or np.inf)
    learned = quick_bridge(history, premise, history.links(premise), settings.learner_names, patience)
    bridge = _without_rows(learned)
    imputed = learned.held_out + learned.bridge.reader.known_part(rows, history.steps)
    features, curve, shift, explained = fit_feature_map(rows, history.projection), None, np.empty(0), 1.0
    if premise.shown:
        problem = Problem(rows, features, Target(IDENTITY, rows.outcome, rows.masses, history.fold))
        (curve, own), basis = mix(problem, fit_candidates(problem, QUICK)), bridge.balanced.basis(rows.dose)
        columns = np.c_[basis, rows.covariates @ history.projection[:, : tuning.LEADING]]
        shift = balancer(columns, history.sampling, FLAT).coefficients(rows.outcome - own)[: basis.shape[1]]
        explained = float(
            np.clip(1 - np.var(rows.outcome - imputed) / np.var(rows.outcome - own), tuning.LEAST_SHARE, 1)
        )
    read = _table_reader(given, history, premise.sees_dose, missing)
    level = fit_index(rows, features.unit, imputed)[0]
    held = float(np.quantile(rows.dose, 0.5, method="nearest").round(2))
    result = Imputer(
        read,
        bridge,
        features,
        level,
        np.empty(0),
        held,
        curve,
        shift,
        explained,
        fit_push(history, learned),
        fit_series(history),
    )
    some = rows.spaced(tuning.SUBSAMPLE)
    regression = balancer(
        np.c_[np.ones(rows.size)[some], result.adjusters(rows.take(some))], history.sampling.take(some), FLAT
    )
    of_units = [regression.coefficients(each[some]) for each in (imputed, *history.steps.values.T)]
    return result._replace(of_units=np.transpose(of_units)), history, learned
