"""The blemishes. None changes the true answer, but for a change of its units."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from benchmarks.blemishes.worlds import STEPS, Case

Blemish = Callable[[Case, Generator], Case]
HISTORY, TRIAL, BOTH = ("history",), ("trial",), ("history", "trial")


def _changed(case: Case, sides: tuple[str, ...], change: Callable[[pd.DataFrame], pd.DataFrame]) -> Case:
    history, trial = (change(getattr(case, side)) if side in sides else getattr(case, side) for side in BOTH)
    return case._replace(history=history, trial=trial)


def _with_covariates(case: Case, names: list[str]) -> Case:
    return case._replace(columns=case.columns | {"covariates": [*case.columns["covariates"], *names]})


def gaps(sides: tuple[str, ...], names: list[str], reasons: list[str], case: Case, rng: Generator) -> Case:
    """In about a third of the rows, by chance or by one of the recorded `reasons`."""
    reason, strength = rng.choice(reasons), rng.choice([-1.5, 1.5])

    def change(table: pd.DataFrame) -> pd.DataFrame:
        lean = 0 if reason == "chance" else strength * (3.5 * table[reason].rank(pct=True) - 1.75).fillna(0)
        blank = rng.random(len(table)) < expit(lean - 1)
        return table.assign(**{name: table[name].mask(blank) for name in names})

    return _changed(case, sides, change)


def scattered_gaps(case: Case, rng: Generator) -> Case:
    """A tenth of the cells of every step and covariate."""
    names = [*STEPS, "x1", "x2", "x3"]
    return _changed(case, BOTH, lambda t: t.assign(**t[names].mask(rng.random((len(t), len(names))) < 0.1)))


def blank_zeros(case: Case, rng: Generator) -> Case:
    return _changed(case, BOTH, lambda table: table.assign(**table[STEPS].mask(table[STEPS] == 0)))


def lopsided_loss(case: Case, rng: Generator) -> Case:
    """The trial's least active have no steps, but only at low doses."""
    trial = case.trial
    lost = (trial[STEPS].sum(axis=1).rank(pct=True) < 0.25) & (trial["dose"] < trial["dose"].median())
    return case._replace(trial=trial.assign(**trial[STEPS].mask(lost, axis=0)))


def noise_columns(case: Case, rng: Generator) -> Case:
    names = [f"noise {number}" for number in range(20)]
    case = _changed(case, BOTH, lambda t: t.assign(**{name: rng.standard_t(4, len(t)) for name in names}))
    return _with_covariates(case, names)


def noise_category(case: Case, rng: Generator) -> Case:
    """Of few levels or of many, some of which are rare."""
    shares = rng.dirichlet(np.full(rng.choice([12, 100, 1000]), 0.7))
    case = _changed(
        case, BOTH, lambda t: t.assign(shop=[f"shop {n}" for n in rng.choice(len(shares), len(t), p=shares)])
    )
    return _with_covariates(case, ["shop"])


def far_value(sides: tuple[str, ...], names: list[str], case: Case, rng: Generator) -> Case:
    """One cell is a few hundred deviations off."""
    name, side = rng.choice(names), str(rng.choice(sides))
    return _changed(
        case, (side,), lambda t: t.assign(**{name: t[name].mask(np.arange(len(t)) == 7, 300 * t[name].std())})
    )


def other_units(case: Case, rng: Generator) -> Case:
    outcome, dose, *others = 10.0 ** rng.integers(-4, 6, 6)
    factors = dict(zip([*STEPS, "x1"], others, strict=True))
    case = _changed(
        case, BOTH, lambda t: t.assign(dose=dose * t["dose"], **{n: f * (t[n] + 50) for n, f in factors.items()})
    )
    history, ends = case.history.assign(y=-outcome * case.history["y"]), {k: dose * v for k, v in case.ends.items()}
    return case._replace(history=history, ends=ends, truth=-outcome * case.truth)


def other_order(case: Case, rng: Generator) -> Case:
    name = rng.choice(["dose", "x1", "s1"])
    case = _changed(case, BOTH, lambda table: table.sort_values(name)[rng.permutation(table.columns)])
    return case._replace(columns=case.columns | {"covariates": case.columns["covariates"][::-1]})


def better_year(case: Case, rng: Generator) -> Case:
    return _changed(case, TRIAL, lambda table: table.assign(**table[STEPS] + 0.6 * table[STEPS].std()))


def missing_middle(name: str, case: Case, rng: Generator) -> Case:
    """The trial lacks the middle third of a column's values."""
    return _changed(case, TRIAL, lambda table: table[~table[name].rank(pct=True).between(0.34, 0.66)])


KINDS: dict[str, Blemish] = {
    "none": lambda case, _: case,
    "the history's steps are blank": partial(gaps, HISTORY, STEPS, ["chance", "dose", "x1"]),
    "the trial's steps are blank": partial(gaps, TRIAL, STEPS, ["chance", "x1"]),
    "later steps are blank": partial(gaps, BOTH, STEPS[1:], ["chance", "dose", "x1", "s1"]),
    "a confounder is blank": partial(gaps, BOTH, ["x2"], ["chance", "x1", "x3"]),
    "outcomes are blank": partial(gaps, HISTORY, ["y"], ["dose", "x1", "s3"]),
    "the history's doses are blank": partial(gaps, HISTORY, ["dose"], ["chance", "x1", "s3"]),
    "scattered gaps": scattered_gaps,
    "zeros are blank": blank_zeros,
    "leavers' steps are blank": lambda case, _: case,
    "lopsided loss": lopsided_loss,
    "columns of noise": noise_columns,
    "a category of noise": noise_category,
    "a far covariate": partial(far_value, BOTH, ["x1", "x2"]),
    "a far step or outcome": lambda case, rng: far_value(
        *((BOTH, STEPS), (HISTORY, ["y"]))[rng.integers(2)], case, rng
    ),
    "other units": other_units,
    "other orders": other_order,
    "a better year": better_year,
    "the trial lacks middling units": partial(missing_middle, "x1"),
    "the trial lacks middling doses": partial(missing_middle, "dose"),
}
#: What these need of their world.
NEEDS = {"zeros are blank": {"floored": True}, "leavers' steps are blank": {"leavers": True}}
