"""Each test's long-term effects, from the sums of its arms."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from learn_jax.arrays import in_blocks, root_of
from learn_jax.bridge.assumptions.partial import shown
from learn_jax.bridge.push import PUSHING
from learn_jax.data.arms import is_control
from learn_jax.data.cells import key, label
from learn_jax.data.labels import as_number
from learn_jax.portfolio import checks
from learn_jax.portfolio.arms import FEWEST_ROWS, Arm, Columns, Difference, differences
from learn_jax.portfolio.imputer import Imputer, Line
from learn_jax.score import Estimate
from learn_jax.score.estimate import satterthwaite

NAMES = ("test", "arm", "estimate", "stderr", "lower", "upper", "shared_stderr", "rows", "note")


def with_control_first(arms: Sequence[Arm], control: Any) -> tuple[list[Arm], str]:
    """Those of a test's arms that have enough rows; or none, and why."""

    def named(arm: Arm) -> bool:
        own, wanted = key(arm.label), key(control)
        return is_control(own) if control is None else (as_number(own) or own) == (as_number(wanted) or wanted)

    found, listed = (
        [arm for arm in arms if arm.label is not None and named(arm)],
        ", ".join(label(arm.label) for arm in arms[:9]),
    )
    if len(found) != 1:
        wanted = "single arm that is named as a control" if control is None else f"control {label(control)!r}"
        return [], f"The test has no {wanted}, only {listed}. Name it as control, or add its rows."
    if found[0].products[0, 0] < FEWEST_ROWS:
        return (
            [],
            f"Its control has under {FEWEST_ROWS} rows, or clusters, with all steps and a dose that the history "
            "held.",
        )
    others = [arm for arm in arms if arm is not found[0] and arm.products[0, 0] >= FEWEST_ROWS]
    return found + others, "The test has only its control." * (len(arms) == 1)


class Forecaster(NamedTuple):
    """An imputer, and how it is used."""

    imputer: Imputer
    usual: np.ndarray  #: as in `checks.of_test`
    line: Line | None
    doubts_push: bool

    def columns(self, frame: pd.DataFrame) -> tuple[Columns, np.ndarray, list[str]]:
        """As `sum_arms` takes them. The values are the `range_columns`, and the last step's surprise."""
        imputer, (rows, steps, notes) = self.imputer, self.imputer.read(frame)
        adjusters = in_blocks(lambda some: imputer.adjusters(rows.take(some)), rows.size)
        imputed = imputer.impute(rows, steps, adjusters, self.line)
        surprise = imputer.push(rows, steps)[0] if imputer.push else np.zeros(rows.size)
        values = np.c_[imputer.range_columns(rows, steps, imputed.values), surprise]
        signs = checks.signs(imputer, rows, steps, adjusters, imputed.members.mean(axis=1))
        return (
            Columns(adjusters, values, imputed.loadings, signs),
            steps.measured.all(axis=1) & ~np.isnan(rows.dose),
            notes,
        )

    def _effect(self, own: Difference, further: float) -> tuple[Estimate, float, list[str]]:
        """Standardized, with a `further` error; the part of its error that all tests share; and notes."""
        imputer, line, notes = self.imputer, self.line, []
        rows = Estimate(own.values, {"rows": root_of(own.covariance).T}, own.freedom)
        if line is None:
            direct, common = 0.0, float(imputer.bridge.errors.times(own.loadings[:, None]).stderr[0])
        else:
            direct, common = line.slopes[-1], float(np.linalg.norm(line.errors @ np.r_[own.loadings[:-1], 1]))
            further = np.hypot(further, line.scatter)
        if imputer.push and self.doubts_push:
            error = imputer.push.error(rows.times(np.eye(4)[:, 3:]))
            further, notes = np.hypot(further, error * own.values[3]), [PUSHING] * (error > imputer.push.size / 2)
        # The bridge's error is in θ and in θ_o, and not in the effect through the steps.
        shared = Estimate(np.array([direct, 0, 0]), {"bridge": np.array([[common, common, 0], [further, 0, 0]])})
        found = rows.times(np.eye(4, 3)).plus(shared)
        effect = found.times(np.eye(3, 1))._replace(
            freedom=satterthwaite(*(each.times(np.eye(len(each.value), 1)) for each in (rows, shared)))
        )
        if imputer.curve:
            # Two arms are two deviations of the dose apart.
            effect = shown(found.scaled(0.5), imputer.explained).spanning(effect, found.value[1:2])
        return effect, common, notes

    def lines(self, arms: Sequence[Arm], starts: np.ndarray, control: Any, alpha: float) -> Iterator[list[Any]]:
        """Of one test, as `NAMES` has them."""
        (used, fault), encoder, none = with_control_first(arms, control), self.imputer.read.encoder, [np.nan] * 5
        findings = checks.of_test(self.imputer, self.usual, used, starts) if len(used) > 1 else []
        widens = float(np.linalg.norm([each.widens for each in findings]))
        found = (
            dict(zip(map(id, used[1:]), differences(used, starts), strict=True))
            if len(used) > 1 and widens < np.inf
            else {}
        )
        for arm in (arm for arm in arms if fault or arm is not used[0]):
            numbers, notes = none, [fault, *(each.note for each in findings)]
            if own := found.get(id(arm)):
                of_gaps, bound = checks.of_arm(used[0], arm, own)
                effect, shared, of_push = self._effect(own, float(np.hypot(bound, widens * own.values[0])))
                stderr = np.ptp(effect.interval(0.05)) / 2 / stats.t.isf(0.025, effect.freedom)
                numbers = encoder.outcome_scale * np.r_[effect.value, stderr, *effect.interval(alpha), shared]
                numbers[[0, 2, 3]], notes = (
                    numbers[[0, 2, 3]].clip(*encoder.effect_limits),
                    notes + of_gaps + of_push,
                )
            elif not fault and widens < np.inf:
                notes = [
                    f"The arm has under {FEWEST_ROWS} rows, or clusters, with all steps and a dose that the "
                    "history held."
                ]
            yield [arm.test, arm.label, *numbers, arm.rows, " ".join(filter(None, notes))]
