"""The kinds of warning. Each is a `DataWarning`, and can be silenced on its own:

warnings.filterwarnings("ignore", category=learn_jax.warnings.BacktestWarning)
"""

import inspect
import itertools
import traceback
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from learn_jax.errors import DataWarning


class FileWarning(DataWarning):
    """Something that a file leaves open was guessed, such as its encoding."""


class ColumnWarning(DataWarning):
    """Cells look like slips or codes, a level is unknown, or a column was left out."""


class CovariateWarning(DataWarning):
    """A covariate may have been recorded after the dose."""


class ClusterWarning(DataWarning):
    """Rows seem not to be independent, or there are few clusters."""


class SmallSampleWarning(DataWarning):
    """Few rows decide an answer: the experiment is small, or the weights are uneven."""


class OverlapWarning(DataWarning):
    """The samples hold different doses, or different kinds of unit."""


class ExtrapolationWarning(DataWarning):
    """An answer is for doses or units that the data hardly have."""


class TrainingWarning(DataWarning):
    """A network failed, or could not go on from its checkpoint."""


class AssumptionWarning(DataWarning):
    """The data speak against the assumption, or the method leaves confounding in."""


class BacktestWarning(AssumptionWarning):
    """The assumption fails for the last short-term step, by enough to matter."""


class DriftWarning(DataWarning):
    """The samples' short-term outcomes differ by a constant gap."""


class WeakInstrumentWarning(DataWarning):
    """The offer moves the dose little."""


class FollowUpWarning(DataWarning):
    """The dose predicts who was lost, some units are seldom followed to the horizon, or events were guessed."""


class UnusedOutcomesWarning(DataWarning):
    """The experiment has long-term outcomes that the fit does not use."""


class GainWarning(DataWarning):
    """Held-out rows do not show that the advice gains."""


class Note(str):
    """A warning's text, which is stored as plain text, and knows its kind until then."""

    kind: type[DataWarning] = DataWarning
    public: str  #: the same without the cells that it quotes, if there are any


def quoting(message: str, public: str) -> str:
    """A warning that quotes cells of a table. Files get the `public` text, which does not."""
    note = Note(message)
    note.public = public
    return note


def without_cells(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The `summary`, as it may be written to a file."""
    return {**summary, "warnings": [getattr(each, "public", each) for each in summary["warnings"]]}


def of_kind(kind: type[DataWarning], messages: Iterable[str]) -> list[str]:
    """The `messages` as notes of this kind. One that has a kind keeps it."""
    result = list[str]()
    for message in messages:
        result.append(note := Note(message))
        vars(note).update({"kind": kind} | getattr(message, "__dict__", {}))
    return result


def warn(messages: Iterable[str], kind: type[DataWarning] = DataWarning) -> None:
    """Give each, as its own kind or else as `kind`, at the caller's line: the first outside this package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    own = itertools.takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith("learn_jax."), frames)
    depth = 1 + sum(1 for _ in own)
    for message in messages:
        warnings.warn(str(message), getattr(message, "kind", kind), stacklevel=depth)
