"""What the summary says of each kind of study, with its warnings; and the designs that are refused."""

from typing import Any

import numpy as np

from learn_jax.data.encoding import Prepared
from learn_jax.errors import InputError
from learn_jax.grounding.lottery import Lottery
from learn_jax.grounding.offers import WEAKEST
from learn_jax.settings import Settings
from learn_jax.studies.censoring import LEAST_WATCHED, censored_rows
from learn_jax.warnings import AssumptionWarning, FollowUpWarning, WeakInstrumentWarning, of_kind

Findings = tuple[dict[str, Any], list[str]]
NONE: Findings = ({}, [])

# These start a warning, and no answer turns on them: the share of rows that are hardly watched, the F at which
# intervals are a quarter wider, and the level of the test of the assumption.
_UNWATCHED, _WEAK, _LEVEL = 0.05, 25, 0.05


def check(prepared: Prepared, settings: Settings, lottery: Lottery) -> None:
    """Refuse what this study cannot identify, or these settings cannot use."""
    study = prepared.encoder.roles.study
    if study.corrections and not settings.grounding:
        raise InputError(
            f"{study.corrections[0]} shapes the correction, which this method does not make. Set grounding to true."
        )
    if lottery.offers and settings.drift:
        raise InputError(
            f"drift cannot be told from the choice to take up {study.instrument!r}: it needs the experiment's "
            "doses to be drawn by lot. Leave drift off; it moves the curve's level, and hardly its effects."
        )
    if lottery.offers and lottery.offers.strength < WEAKEST:
        raise InputError(
            f"The instrument {study.instrument!r} is too weak: it hardly moves the dose (F = "
            f"{lottery.offers.strength:.3g}, where {WEAKEST:g} is needed), so no interval would be honest. Check "
            "that it is the column that was randomized. If so, it takes more rows, or an offer that more accept."
        )


def _survival(prepared: Prepared) -> Findings:
    study, history, notes = prepared.encoder.roles.study, prepared.observational, []
    for sample, name in zip(prepared.samples, ("observational", "experimental"), strict=True):
        share = 0 if sample.watched is None else np.average(sample.watched < LEAST_WATCHED, weights=sample.masses)
        if share > _UNWATCHED:
            notes.append(
                f"In the {name} table, {share:.0%} of the rows are of a kind that is hardly ever followed until "
                f"{study.time!r} is {study.horizon:g}. Their outcome rests on the hazard of other rows. An earlier "
                "horizon rests on less."
            )
    figures = {key: getattr(study, key) for key in ("time", "event", "horizon", "restricted_mean")}
    return {"survival": figures | {"censored_share": float(censored_rows(history, study).mean())}}, of_kind(
        FollowUpWarning, notes
    )


def _instrument(prepared: Prepared, lottery: Lottery) -> Findings:
    name, experiment = prepared.encoder.roles.study.instrument, prepared.experimental
    if not lottery.offers:
        return {"instrument": {"column": name, "full_take_up": True}}, []
    moved, strength = lottery(experiment.dose.astype(float), experiment.masses), lottery.offers.strength
    offer = np.c_[experiment.offer, np.ones(experiment.size)]
    moved = offer @ np.linalg.lstsq(offer, moved)[0]
    figures = {"column": name, "full_take_up": False, "f": strength}
    figures["moves_dose_by"] = float(np.ptp(moved) * np.ptp(prepared.encoder.dose_range))
    figures["shows_shape"] = experiment.offer.shape[1] > 1 or len(np.unique(experiment.dose)) == 2
    weak = (
        f"The instrument {name!r} is weak (F = {strength:.3g}), so the intervals are widened. More rows would help."
    )
    return {"instrument": figures}, of_kind(WeakInstrumentWarning, [weak] * (strength < _WEAK))


def of_design(prepared: Prepared, lottery: Lottery) -> Findings:
    """The summary's `survival`, `instrument` and `strata`, for the arguments that are in use."""
    study, stratum, found = prepared.encoder.roles.study, prepared.experimental.stratum, []
    if study.event:
        found.append(_survival(prepared))
    if study.instrument:
        found.append(_instrument(prepared, lottery))
    if study.strata:
        found.append(
            ({"strata": {"columns": study.strata, "count": 1 if stratum is None else int(stratum.max()) + 1}}, [])
        )
    return {k: v for figures, _ in found for k, v in figures.items()}, [
        each for _, notes in found for each in notes
    ]


def of_arrivals(prepared: Prepared, test: dict[str, Any], doses: list[float]) -> Findings:
    """The summary's `experiment_outcomes`, from the `forecast_error` between these `doses`."""
    experiment, study = prepared.experimental, prepared.encoder.roles.study
    known = experiment.arrived & ~censored_rows(experiment, study) if study.event else experiment.arrived
    error = test["error"] * prepared.encoder.outcome_scale
    figures = {"rows": int(known.sum()), "share": float(known.mean()), "doses": doses}
    message = (
        f"The experiment's own outcomes speak against the assumption: by it, the effect of going from "
        f"{doses[0]:.3g} to {doses[1]:.3g} would be too {'high' if error > 0 else 'low'} by {abs(error):.3g}. This "
        "fit does not rest on it. Do not trust a fit on these tables without experiment_outcomes."
    )
    figures |= {"forecast_error": error, "p_value": test["p_value"]}
    return {"experiment_outcomes": figures}, of_kind(AssumptionWarning, [message] * (test["p_value"] < _LEVEL))
