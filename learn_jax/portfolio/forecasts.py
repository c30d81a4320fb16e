"""Each test's long-term effects, from the sums of its arms."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from learn_jax.arrays import in_blocks, root_of
from learn_jax.bridge.assumptions.partial import shown
from learn_jax.bridge.push import PUSHING
from learn_jax.bridge.sustained import CHANGING, STEADY
from learn_jax.data.arms import is_control
from learn_jax.data.cells import key, label
from learn_jax.data.labels import as_number
from learn_jax.portfolio import checks
from learn_jax.portfolio.arms import FEWEST_ROWS, Arm, Columns, Difference, differences
from learn_jax.portfolio.imputer import Imputer, Line
from learn_jax.score import Estimate, Shown
from learn_jax.score.estimate import satterthwaite

_TOO_FEW = f"has under {FEWEST_ROWS} rows, or clusters, without a gap and with a dose that the history held."


class Forecast(NamedTuple):
    """A line of `Bridge.effects`."""

    test: Any
    arm: Any
    estimate: float
    stderr: float
    lower: float
    upper: float
    rows: int
    note: str
    shared: Any  #: the shares of the error that do not average out over tests; None without an estimate


def labels_of_control(control: Any) -> list[str]:
    """From the argument `control`."""
    return [] if control is None else [*map(label, np.atleast_1d(np.asarray(control, object)))]


def controls_among(labels: Sequence[Any], control: list[str]) -> list[int]:
    """The places of the `labels` that are the `control`: as text, or else as numbers; by default, by their name."""
    keys, wanted = ["" if each is None else key(each) for each in labels], {*map(key, control)}
    named = [own in wanted if wanted else is_control(own) for own in keys]
    numbers = {*map(as_number, wanted)} - {""}
    return np.flatnonzero(named if any(named) else [as_number(own) in numbers for own in keys]).tolist()


def with_control_first(arms: Sequence[Arm], control: list[str]) -> tuple[list[Arm], str]:
    """Those of a test's arms that have enough rows; or none, and why."""
    found = [arms[place] for place in controls_among([arm.label for arm in arms], control)]
    if len(found) != 1:
        wanted = f"{'single ' * bool(found)}control {' or '.join(map(repr, control)) or 'by its name'}"
        listed = ", ".join(label(arm.label) for arm in arms[:9])
        return [], f"The test has no {wanted}, only {listed}. Name it as control, or add its rows."
    if found[0].products[0, 0] < FEWEST_ROWS:
        return [], f"Its control {_TOO_FEW}"
    others = [arm for arm in arms if arm is not found[0] and arm.products[0, 0] >= FEWEST_ROWS]
    return found + others, "The test has only its control." * (len(arms) == 1)


class Forecaster(NamedTuple):
    """An imputer, and how it is used."""

    imputer: Imputer
    usual: np.ndarray  #: as in `checks.of_signs`
    line: Line | None
    doubts_push: bool
    sustained: bool

    def columns(self, frame: pd.DataFrame) -> tuple[Columns, np.ndarray, list[str]]:
        """For `sum_arms`. The values are the `range_columns`, and what shows a push or, if `sustained`, its trend.

        The last sign is the dose.
        """
        imputer, (rows, steps, notes) = self.imputer, self.imputer.read(frame)
        adjusters = in_blocks(lambda some: imputer.adjusters(rows.take(some)), rows.size)
        imputed = imputer.impute(rows, steps, adjusters, self.line)
        surprise = imputer.push(rows, steps)[0] if imputer.push else np.zeros(rows.size)
        push = imputed.loadings @ self.line.errors[0] if self.line and self.sustained else surprise
        values = np.c_[imputer.range_columns(rows, steps, imputed.values), push]
        signs = np.c_[checks.signs(imputer, rows, steps, adjusters, imputed.members.mean(axis=1)), rows.dose]
        return (
            Columns(adjusters, values, imputed.loadings, signs),
            steps.measured.all(axis=1) & ~np.isnan(rows.dose),
            notes,
        )

    def of_push(self, effect: Estimate) -> tuple[float, list[str]]:
        """From the dose's `effect` on the last of the values: the error for each unit of that, and notes."""
        if (push := self.imputer.push) and self.doubts_push:
            return (error := push.error(effect)), [PUSHING] * (error > push.size / 2)
        changes = self.sustained and stats.chi2.sf(effect.chi_square, len(effect.value)) < STEADY
        return 0.0, [CHANGING.format("wears off, or builds up")] * bool(changes)

    def _common(self, loadings: np.ndarray) -> np.ndarray:
        """The shares of the bridge's error, in a difference with these `loadings`."""
        if self.line:
            return self.line.errors @ np.r_[loadings[:-1], 1]
        return self.imputer.bridge.errors.shares["all rows"] @ loadings

    def _shown(self, arms: Sequence[Arm], found: Sequence[Difference]) -> Shown:
        """Under `partial`, as in a whole fit: from the slopes along the amounts, or along the arms' own biases."""
        if self.imputer.curve is None:
            return Shown()
        units, values = np.array([arm.products[0, 0] for arm in arms]), np.array([own.values[:3] for own in found])
        labelled = self.imputer.read.encoder.arms is not None
        along = (
            np.r_[0, values[:, 1] - values[:, 0]]
            if labelled
            else np.array([arm.products[0, -1] for arm in arms]) / units
        )
        along = along - np.average(along, 0, units)
        weights = (units * along)[1:] / np.sqrt(units.sum() * units @ along**2 + 1e-300)
        noise = np.mean([own.covariance[:3, :3] / own.size for own in found], axis=0) / units.sum()
        # The bridge's error is in θ and in θ_o, and not in the effect through the steps.
        common = np.outer(self._common(weights @ [own.loadings for own in found]), [1, 1, 0])
        slopes = Estimate(weights @ values, {"rows": root_of(noise).T, "bridge": common})
        return shown(slopes.noisier(len(found) ** 0.5 if labelled else 1), self.imputer.explained)

    def _numbers(
        self, own: Difference, bias: float, share: Shown, alpha: float
    ) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """In the outcome's units: estimate, error and interval; the errors that tests share; and notes."""
        encoder, common = self.imputer.read.encoder, self._common(own.loadings)
        direct, scatter = (self.line.slopes[-1], self.line.scatter) if self.line else (0.0, 0.0)
        error, notes = self.of_push(Estimate(own.values[3:], {"rows": np.sqrt(own.covariance[3:, 3:])}))
        bias = np.hypot(bias, error * own.values[3])
        rows = Estimate(own.values[:1], {"rows": np.sqrt(own.covariance[:1, :1])}, own.freedom)
        others = Estimate(np.array([direct]), {"bridge": np.r_[common, bias, scatter][:, None]})
        effect = share.spanning(rows.plus(others)._replace(freedom=satterthwaite(rows, others)), own.values[1:2])
        stderr = (
            np.ptp(effect.interval(0.05)) / 2 / stats.t.isf(0.025, effect.freedom)
            if effect.ends
            else effect.stderr[0]
        )
        numbers = encoder.outcome_scale * np.r_[effect.value, stderr, *effect.interval(alpha)]
        numbers[[0, 2, 3]] = numbers[[0, 2, 3]].clip(*encoder.effect_limits)
        # All but the rows' noise and the test's own scatter may be the same in every test.
        rest = stderr**2 - common @ common - own.covariance[0, 0] - scatter**2
        return numbers, encoder.outcome_scale * np.r_[common, np.sqrt(max(rest, 0))], notes

    def lines(
        self, arms: Sequence[Arm], starts: np.ndarray, control: list[str], alpha: float
    ) -> Iterator[Forecast]:
        """Of one test."""
        used, fault = with_control_first(arms, control)
        findings = checks.of_test(self.imputer, self.usual, used, starts) if used[1:] else []
        widens = float(np.linalg.norm([each.widens for each in findings]))
        found = dict(zip(map(id, used[1:]), differences(used, starts), strict=True)) if used[1:] else {}
        share = self._shown(used, [*found.values()]) if found else Shown()
        for arm in (arm for arm in arms if fault or arm is not used[0]):
            numbers, shared, notes = np.full(4, np.nan), None, [fault, *(each.note for each in findings)]
            if (own := found.get(id(arm))) and widens < np.inf:
                of_gaps, bound = checks.of_arm(used[0], arm, own)
                numbers, shared, of_push = self._numbers(own, np.hypot(bound, widens * own.values[0]), share, alpha)
                notes += of_gaps + of_push
            elif not (own or fault):
                notes = [f"The arm {_TOO_FEW}"]
            yield Forecast._make([arm.test, arm.label, *numbers, arm.rows, " ".join(filter(None, notes)), shared])


def mean_effect(lines: Sequence[Forecast], alpha: float) -> dict[str, float]:
    """Of some tests' `lines`, each counted once, with its interval."""
    mean, shared = float(np.mean([line.estimate for line in lines])), np.stack([line.shared for line in lines])
    own = sum(line.stderr**2 for line in lines) - (shared**2).sum()
    half = float(stats.norm.isf(alpha / 2) * np.sqrt(own / len(lines) ** 2 + (shared.mean(axis=0) ** 2).sum()))
    return {"estimate": mean, "lower": mean - half, "upper": mean + half}
