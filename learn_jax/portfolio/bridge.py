"""The class `Bridge`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from learn_jax.bridge.assumptions import ASSUMPTIONS
from learn_jax.cluster import using
from learn_jax.data.cells import label
from learn_jax.data.formats.request import request_for
from learn_jax.data.reading import as_file, as_frame
from learn_jax.errors import InputError, NotFittedError, unknown
from learn_jax.learners import LEARNERS
from learn_jax.portfolio.arms import BLOCK_ROWS, parts_of
from learn_jax.portfolio.forecasts import Forecast, labels_of_control, mean_effect
from learn_jax.portfolio.learning import Learned, learn, request_of, sums_of
from learn_jax.portfolio.past import left_out
from learn_jax.questions import level
from learn_jax.schema import packed, unpacked
from learn_jax.settings import SEED, Settings, one_of, require
from learn_jax.storage import PathLike, write_arrays, write_atomically
from learn_jax.threads import one_blas_thread
from learn_jax.warnings import AssumptionWarning, warn

_SETTINGS = ("assumption", "link", "learners", "folds", "most_steps", "same_scale")


class Bridge:
    """What a history says of how short-term outcomes turn into the long-term one, for any number of tests.

    Args:
        seed: the same seed and history give the same bridge.
        **settings: `assumption`, `link`, `learners`, `folds`, `most_steps` or `same_scale`. It has no networks.

    Example:
        from learn_jax.datasets.launches import COLUMNS, app_tests
        bridge = Bridge().fit(app_tests(1, 60), **COLUMNS)
    """

    def __init__(self, seed: int = 0, **settings: Any) -> None:
        require("seed", seed, SEED)
        for name in settings.keys() - {*_SETTINGS}:
            raise unknown("setting of a bridge", name, _SETTINGS)
        checked = Settings(learners="linear,splines,trees").updated(settings)
        require("assumption", checked.assumption, one_of(*ASSUMPTIONS))
        for name in checked.learner_names:
            require("Each of learners", name, one_of(*LEARNERS))
        self.seed, self.settings = int(seed), {name: getattr(checked, name) for name in {"learners", *settings}}
        self._learned: Learned | None = None

    @property
    def learned(self) -> Learned:
        """The arrays that the fit left."""
        if self._learned is None:
            raise NotFittedError("This bridge is not fitted. Call fit first, or load a saved one.")
        return self._learned

    def __repr__(self) -> str:
        return f"Bridge({self._learned.summary if self._learned else 'not fitted'})"

    def fit(
        self,
        history: Any,
        *,
        outcome: str,
        short_term: Sequence[Any],
        covariates: Sequence[str],
        dose: str | None = None,
        control: Any = None,
        test: str | None = None,
        categorical: Sequence[str] = (),
        cluster: str | None = None,
        missing: Any = None,
        scheduler: Any = None,
    ) -> Self:
        """Learn from a `history`: a frame, or a path.

        Args:
            outcome, short_term, covariates, categorical, cluster, missing, scheduler: as in a model's `fit`.
            dose: with `test`, each row's arm. Without, a dose that the history held, and that later tests give too.
            control: the label of the arm to compare with, or a list of them. By default, one that is named so.
            test: if the history is past tests whose outcomes have matured: the column that names each row's.
        """
        blind = dose is None or test is not None
        if test is not None and dose is None:
            raise InputError("Past tests need their arms. Name that column as dose, and its label as control.")
        if blind and self.settings.get("assumption", "surrogate") != "surrogate":
            raise InputError(
                "That assumption is about the history's dose. Name that as dose, without test, or leave it out."
            )
        settings = Settings(assumption="surrogate" if blind else "partial").updated(self.settings)
        columns = {"dose": dose, "outcome": outcome, "short_term": short_term, "covariates": covariates}
        columns |= {"categorical": categorical, "cluster": cluster, "missing": missing}
        # A stream can be read only once.
        table = history if as_file(history) else as_frame(history, "history", request_for([], []))
        with using(scheduler), one_blas_thread():
            self._learned = learn(table, settings, self.seed, test, control, columns)
        return self

    def effects(
        self,
        trials: Any,
        *,
        dose: str | None = None,
        control: Any = None,
        test: str | None = None,
        cluster: str | None = None,
        sustained: int | None = None,
        alpha: float = 0.05,
        scheduler: Any = None,
    ) -> pd.DataFrame:
        """A frame of test, arm, estimate, stderr, lower, upper, rows and note: each arm's long-term effect.

        Its `attrs["mean"]` has, for each label of an arm, the mean effect over the tests, with its interval.

        Args:
            trials: a table of one test, or of many. Parquet is read in blocks.
            dose, control, test: the column of the arms, the control's label, and the column of the tests. By
                default, those of the fit.
            cluster: the column of the groups that were randomized whole.
            sustained, scheduler: as in a model's `fit`.
            alpha: 0.05 gives 95% intervals.
        """
        learned, forecaster, alpha = self.learned, self.learned.forecaster(sustained), level(alpha)
        names = [test or learned.summary["test"], dose or learned.summary["dose"], cluster]
        if not isinstance(names[1], str):
            raise InputError("Name the one column that holds each row's arm as dose.")
        control = learned.summary["control"] if control is None else labels_of_control(control)
        with using(scheduler), one_blas_thread():
            tests, starts = sums_of(trials, learned.imputer, names, forecaster.columns, optional=test is None)
            lines = [line for arms in tests for line in forecaster.lines(arms, starts, control, alpha)]
        by_arm, notes = defaultdict(list), [line.note for line in lines if line.note]
        for line in (line for line in lines if line.shared is not None):
            by_arm[label(line.arm)].append(line)
        if not by_arm:
            raise InputError(f"No effect can be given. {notes[0]}")
        warn(
            [f"{len(notes):,} of {len(lines):,} effects have a note. The first is: {note}" for note in notes[:1]],
            AssumptionWarning,
        )
        result = pd.DataFrame([line[:-1] for line in lines], columns=Forecast._fields[:-1])
        result.attrs["mean"] = {name: mean_effect(own, alpha) for name, own in by_arm.items()}
        return result

    def impute(self, table: Any, *, sustained: int | None = None) -> np.ndarray:
        """Each row's long-term outcome. It is NaN for a row with a gap, or with a dose that the history lacks.

        Args:
            table: with the steps, the covariates and any dose that the bridge sees.
            sustained: as in `effects`.
        """
        forecaster, encoder = self.learned.forecaster(sustained), self.learned.imputer.read.encoder
        request = request_of(self.learned.imputer)._replace(blank_rows=True)
        found = (forecaster.columns(frame) for part in parts_of(table, request, BLOCK_ROWS) for frame in part())
        values = np.hstack([[], *(np.where(whole, own.values[:, 0], np.nan) for own, whole, _ in found)])
        return encoder.outcome_mean + encoder.outcome_scale * values

    def backtest(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each past test's forecast by the others, beside its outcome. `attrs` has `coverage` and `agreement`.

        Args:
            alpha: 0.05 gives 95% intervals. A reading is "up" or "down" where one leaves out zero.
        """
        if (past := self.learned.past) is None:
            raise InputError("A backtest needs past tests. Fit the bridge with test, dose and control.")
        found = self.learned.imputer.read.encoder.outcome_scale * left_out(past)
        estimate, outcome = found[:, [0, 2]].T
        early, late, gap = stats.norm.isf(level(alpha) / 2) * found[:, [1, 3, 4]].T
        result = pd.DataFrame(
            {"test": past.tests, "arm": past.arms, "estimate": estimate, "lower": estimate - early}
        )
        result = result.assign(
            upper=estimate + early,
            outcome=outcome,
            outcome_stderr=found[:, 3],
            covered=abs(outcome - estimate) <= gap,
        )
        for name, value, half in (("early", estimate, early), ("late", outcome, late)):
            result[name] = np.select([value > half, value < -half], ["up", "down"], "unclear")
        result.attrs = {
            "coverage": float(result["covered"].mean()),
            "agreement": float((result["early"] == result["late"]).mean()),
        }
        return result

    def report(self, path: PathLike = "tests.html", effects: pd.DataFrame | None = None) -> Path:
        """Write one page with the backtest, and the current tests at a glance.

        Args:
            path: of the HTML file.
            effects: the frame that `effects` gave.
        """
        from learn_jax.report.portfolio import render  # Matplotlib is slow to import.

        backtest = self.backtest() if self.learned.past or effects is None else None
        write_atomically(path, render(self.learned.imputer.read.encoder, self.learned.summary, effects, backtest))
        return Path(path)

    def save(self, path: PathLike) -> None:
        """Write the bridge to one file, atomically. It holds nobody's row, and `learn_jax.load` reads it.

        Args:
            path: of the file.
        """
        tree, arrays = packed(self.learned, {})
        write_arrays(path, "model", {"bridge": tree, "seed": self.seed, "settings": self.settings}, arrays)


def read_bridge(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Bridge:
    """From what `save` stored."""
    result = Bridge(header["seed"], **header["settings"])
    result._learned = unpacked(header["bridge"], arrays, {})
    return result
