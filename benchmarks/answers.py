"""Every public answer of a model, on small studies of each kind. Pins and stored models are compared on these."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

QUICK = {"learners": "linear,splines", "steps": 1}  # Earlier releases trained a network in any case.
#: For each case: its generator, its settings, and the first format version that could fit it.
CASES: dict[str, tuple[str, dict[str, Any], int]] = {
    "default": ("peak", {}, 1),
    "ungrounded": ("constant", {"method": "vcnet", "steps": 60}, 1),
    "arms": ("arms", {}, 1),
    "logit": ("rare-event", QUICK, 3),
    "log": ("counts", QUICK | {"link": "log"}, 3),
    "clusters": ("clusters", QUICK, 3),
    "levels": ("unequal-odds", QUICK, 3),
    "missing group": ("missing-group", QUICK, 3),
    "gaps": ("lost-steps", QUICK, 3),
    "fixed dose": ("paper", QUICK, 3),
    "surrogate": ("mediated", QUICK | {"assumption": "surrogate"}, 3),
    "persistent": ("lasting-trait", QUICK | {"assumption": "persistent"}, 3),
    "equal-bias": ("equal-bias", QUICK | {"assumption": "equal-bias"}, 3),
    "drift": ("drifting", QUICK | {"drift": True}, 3),
    "censored": ("censored", QUICK, 4),
    "offers": ("refused-offers", QUICK, 4),
    "strata": ("ramp", QUICK, 4),
    "arriving": ("arriving", QUICK, 4),
    "offers in strata": ("refused-ramp", QUICK, 4),
}
DOSES, ENDS = np.linspace(-0.1, 1.1, 13), {"T0": 0.25, "T1": 0.75}


class Study(NamedTuple):
    """The arguments of a fit, and units to ask about."""

    settings: dict[str, Any]
    tables: tuple[pd.DataFrame, pd.DataFrame]
    columns: dict[str, Any]
    units: pd.DataFrame


def study(name: str) -> Study:
    """The case with this name."""
    from learn_jax.datasets import generate

    generator, settings, _ = CASES[name]
    rows = 3000 if name in ("persistent", "logit") else 1000
    data = generate(generator, 7, observational_rows=rows, experimental_rows=300, test_rows=200)
    return Study(settings, (data.observational, data.experimental), data.columns, data.test)


def calls(model: Any, units: pd.DataFrame, covariate: str) -> dict[str, Callable[[], Any]]:
    """Each gives numbers in the outcome's units, or doses."""
    few, upper_half = units[:3], units.sort_values(covariate)[len(units) // 2 :]
    own_doses = np.where(units[covariate].rank() > len(units) / 2, 0.9, 0.5)

    def band(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[["estimate", "lower", "upper"]]

    def gain(advice: Any) -> list[float]:
        return [advice.gain, *advice.gain_interval]

    def effect(*asked: Any, **ends: Any) -> list[float]:
        return [model.ate(*asked, **ends), *model.ate_interval(*asked, **ends)]

    return {
        "predict": lambda: [model.predict(few, DOSES), *model.predict_interval(few, DOSES)],
        "effect": lambda: [model.effect(few, **ENDS), *model.effect_interval(few, **ENDS)],
        "ate": lambda: effect(**ENDS),
        "ate of some units": lambda: effect(upper_half, **ENDS),
        "ate of own doses": lambda: effect(units, T0=0.25, T1=own_doses),
        "average_curve": lambda: band(model.average_curve(DOSES)),
        "average_curve of some units": lambda: band(model.average_curve(DOSES[::3], upper_half)),
        "simultaneous band": lambda: band(model.average_curve(DOSES[2:-2:2], simultaneous=True)),
        "average_slope": lambda: band(model.average_slope([0.3, 0.6])),
        "group_effects": lambda: band(model.group_effects(None, covariate, **ENDS)),
        "targeting_curve": lambda: band(model.targeting_curve(**ENDS))[::3],
        "best_dose": lambda: model.best_dose(units, cost=2.0).mean(),
        "allocate": lambda: gain(model.allocate(units, budget=0.7 * len(units))),
        "dose_rule": lambda: gain(model.dose_rule(depth=1, cost=2.0)),
        "sensitivity": lambda: model.sensitivity(**ENDS).bounds,
    }


def answers(model: Any, own: Study, refusals: tuple[type[Exception], ...]) -> dict[str, list[float]]:
    """Those of the `calls` that do not end in one of the `refusals`."""
    found = {}
    for name, call in calls(model, own.units, own.columns["covariates"][0]).items():
        try:
            found[name] = np.ravel(call()).astype(float).tolist()
        except refusals:
            continue
    return found
