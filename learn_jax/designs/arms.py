"""An experiment whose dose is a label: what its arms must have, and which of them the history can speak for."""

import numpy as np

from learn_jax import tuning
from learn_jax.data.arms import FEWEST_ROWS
from learn_jax.data.encoding import Prepared
from learn_jax.designs.protocol import Design, Findings, register
from learn_jax.errors import InputError
from learn_jax.sample import Sample
from learn_jax.score import Sampling
from learn_jax.settings import Settings
from learn_jax.treatment import are_arms
from learn_jax.warnings import AssumptionWarning, of_kind

_MOST_NAMED = 5


def _check_sizes(experiment: Sample, names: list[str], whole: bool) -> None:
    where = "the experiment" if whole else f"the {experiment.size:,} that were drawn from the large experiment"
    for code, name in enumerate(names):
        own = experiment.take(experiment.dose == code)
        if own.size < FEWEST_ROWS or own.independent_units < tuning.FEW_ROWS:
            found = f"{own.size} rows" if own.size < FEWEST_ROWS else f"{own.independent_units} clusters"
            raise InputError(
                f"Arm {name!r} has only {found} in {where}, so its noise cannot be measured. An arm needs "
                f"{FEWEST_ROWS} rows with steps there, and {tuning.FEW_ROWS} clusters. Correct its label if that "
                "is a slip, or else pool it with another arm, or remove its rows."
            )


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_MOST_NAMED])) + " and more" * (len(names) > _MOST_NAMED)


@register
class Labelled(Design):
    def findings(self, prepared: Prepared, settings: Settings, sampling: Sampling) -> Findings:
        if (arms := prepared.encoder.arms) is None:
            return {}, []
        _check_sizes(experiment := prepared.experimental, arms.names[: arms.tried], not prepared.rest_of_experiment)
        if are_arms(experiment.dose) and experiment.offer is not None:
            raise InputError(
                "With an instrument, the dose must be an amount, or have two arms. To compare what was offered, "
                "give the instrument's column as the dose."
            )
        given = prepared.observational.dose if prepared.history_dose is None else prepared.history_dose
        new = [code for code in arms.listed if not np.any(given == code)]
        others = f" Only the history has {_listed(arms.names[arms.tried :])}: check the spelling."
        message = (
            f"The history never held {_listed([arms.names[int(code)] for code in new])}, or hardly. The answer for "
            "such an arm rests on the steps alone: it is taken to act on the outcome through them, give or take a "
            f"small direct effect, or one like the other arms'.{others * (len(arms.texts) > arms.tried)}"
        )
        warns = bool(new) and settings.assumption != "surrogate" and experiment.arrived is None
        return {"new_arms": prepared.encoder.shown(new)}, of_kind(AssumptionWarning, [message] * warns)
