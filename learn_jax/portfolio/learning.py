"""From a history, which may be past tests, to all that a `Bridge` holds."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from learn_jax import tuning
from learn_jax.arrays import in_blocks, principal_directions
from learn_jax.bridge import History
from learn_jax.data.cells import label
from learn_jax.data.encoding import prepare
from learn_jax.data.formats.request import Request, request_for
from learn_jax.data.missing import codes_by_column
from learn_jax.data.roles import read_arguments
from learn_jax.errors import InputError
from learn_jax.portfolio import checks
from learn_jax.portfolio.arms import (
    BLOCK_ROWS,
    FEWEST_ROWS,
    Arm,
    Columns,
    ToColumns,
    differences,
    parts_of,
    sum_arms,
)
from learn_jax.portfolio.forecasts import Forecaster, labels_of_control, with_control_first
from learn_jax.portfolio.imputer import Imputer, fit_imputer
from learn_jax.portfolio.past import Past, line_of
from learn_jax.schema import stored
from learn_jax.settings import SUSTAINED, Settings, require
from learn_jax.warnings import SmallSampleWarning, warn

_FEWEST_TESTS = 3


@stored("reusable bridge", "imputer usual past summary")
class Learned(NamedTuple):
    imputer: Imputer
    usual: np.ndarray  #: as in `checks.of_signs`
    past: Past | None
    summary: dict[str, Any]

    def forecaster(self, sustained: int | None) -> Forecaster:
        """For the argument `sustained`."""
        require("sustained", sustained, SUSTAINED)
        is_plain = self.summary["assumption"] == "surrogate"
        if sustained and not is_plain:
            raise InputError(
                "This bridge has learned from past tests, or from the history's dose, what follows the last step. "
                "Leave sustained out, or fit a bridge without test and dose."
            )
        line = line_of(self.past) if self.past else self.imputer.sustained(sustained) if sustained else None
        return Forecaster(self.imputer, self.usual, line, is_plain and sustained is None, bool(sustained))


def request_of(imputer: Imputer, *labels: Any) -> Request:
    """How a table is read for this imputer, with further columns of `labels`."""
    encoder, labels = imputer.read.encoder, tuple(filter(None, labels))
    named = [
        *labels,
        *(each.name for each in encoder.covariates if each.levels),
        *encoder.roles.dose_columns * bool(encoder.arms),
    ]
    request = request_for([*imputer.read.columns, *labels], named)
    return request._replace(also=request_for([encoder.roles.outcome]).wanted)


def sums_of(
    table: Any, imputer: Imputer, names: list[Any], to_columns: ToColumns, optional: bool = False
) -> tuple[list[list[Arm]], np.ndarray]:
    """As `sum_arms`. The column of the tests may be `optional`. A table with clusters is one block."""
    request = request_of(imputer, *names)._replace(optional=request_for(names[:1] * optional).wanted)
    return sum_arms(parts_of(table, request, 2**40 if names[2] else BLOCK_ROWS), names, to_columns, optional)


def _past(table: Any, imputer: Imputer, history: History, names: list[Any], control: Any) -> Past:
    """The history is read again, as tests."""
    steps = history.steps.values[history.sample.spaced(tuning.SUBSAMPLE)]
    own = np.eye(steps.shape[1]) if steps.shape[1] <= tuning.PAIRED else principal_directions(steps, tuning.PAIRED)
    directions = np.pad(own, (1, 0))
    directions[0, 0] = 1

    def columns(frame: pd.DataFrame) -> tuple[Columns, np.ndarray, list[str]]:
        rows, steps, _ = imputer.read(frame)
        adjusters = in_blocks(lambda some: imputer.adjusters(rows.take(some)), rows.size)
        z = np.c_[imputer.bridge.impute(rows, steps).values, steps.values] @ directions
        own = Columns(adjusters, np.c_[z, rows.outcome], z[:, :0], checks.magnitudes(imputer, frame))
        return own, steps.measured.all(axis=1) & ~np.isnan(rows.outcome), []

    (tests, starts), found, faults = sums_of(table, imputer, names, columns), [], []
    checks.check_past(imputer, tests, starts)
    for place, arms in enumerate(tests):
        used, fault = with_control_first(arms, control)
        found += [
            (label(arm.test), label(arm.label), place, own)
            for arm, own in zip(used[1:], differences(used, starts) if used[1:] else [], strict=True)
        ]
        faults += [
            f"Past test {label(arms[0].test)!r} is left out. "
            f"{fault or f'No other arm has {FEWEST_ROWS} whole rows.'}"
        ] * (len(used) < 2)
    if (count := len(tests) - len(faults)) < _FEWEST_TESTS:
        raise InputError(
            f"It takes {_FEWEST_TESTS} past tests to calibrate a bridge, and {count} can be used. "
            f"{''.join(faults[:1]) or 'Give more.'}"
        )
    warn([f"{each} In all, {len(faults):,} of {len(tests):,} are." for each in faults[:1]], SmallSampleWarning)
    labels, arms, test, each = map(list, zip(*found, strict=True))
    noise = np.average([own.covariance / own.size for own in each], 0, [own.freedom for own in each])
    # A test's rows may be noisier than others', or come in larger clusters.
    sizes = np.array(
        [np.mean((np.diag(own.covariance) + 1e-12 * own.size) / (np.diag(noise) + 1e-12)) for own in each]
    )
    return Past(labels, arms, np.array(test), np.array([own.values for own in each]), sizes, noise, directions)


def learn(
    table: Any, settings: Settings, seed: int, test: str | None, control: Any, columns: dict[str, Any]
) -> Learned:
    """`columns` are arguments of a model's `fit`. With a `test`, the bridge itself does not see the dose."""
    dose, categorical, blind = columns["dose"], columns.pop("categorical"), settings.assumption == "surrogate"
    roles, layout = read_arguments(**columns | ({"dose": "no dose"} if blind else {}))
    layout = layout._replace(draws_doses=blind, planned_doses=(0, 1) * blind, streams=True)
    given = prepare(
        table,
        None,
        roles,
        [name for name in np.atleast_1d(categorical) if not (blind and name == dose)],
        layout=layout,
    )
    imputer, history, learned = fit_imputer(given, settings, seed, codes_by_column(layout.missing, roles.columns))
    some = history.sample.spaced(tuning.SUBSAMPLE)
    rows, steps = history.sample.take(some), history.steps.take(some)
    signs = checks.signs(imputer, rows, steps, imputer.adjusters(rows), learned.held_out[some])
    past = _past(table, imputer, history, [test, dose, roles.cluster], labels_of_control(control)) if test else None
    summary = {
        "assumption": "past tests" if past else settings.assumption,
        "rows": given.counts["observational"]["rows_used"],
    }
    summary |= {"tests": len({*past.test}) if past else 0, "learners": imputer.bridge.stack.shares}
    summary |= {"dose": dose, "control": labels_of_control(control), "test": test}
    warn(given.warnings)
    return Learned(imputer, np.array([signs.mean(axis=0), signs.std(axis=0)]), past, summary)
