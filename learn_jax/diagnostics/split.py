"""An effect, split into what the experiment measured through the steps, and what only the history shows."""

from typing import Any, NamedTuple

import numpy as np

from learn_jax.arrays import hats
from learn_jax.curves import Average, Band, Curves
from learn_jax.schema import stored
from learn_jax.score import Estimate


@stored("through steps", "curve explained")
class ThroughSteps(NamedTuple):
    curve: Estimate  #: (grid,) the average curve if the dose moved only the steps, on the link's modelled scale
    explained: float  #: R²

    def rests_on(self, curves: Curves, effect: Average, ends: np.ndarray) -> dict[str, Any]:
        """The summary's key of this name, for the population's `effect` between the doses `ends`."""
        contrast = np.diff(hats(curves.encoder.encode_dose(ends), curves.surface.columns.treatment.grid), axis=0).T
        through = self.curve.times(curves.scale * contrast)
        by_share = zip((1.0, curves.shown.least), effect.modelled.scaled(curves.scale).ends, strict=False)
        return {
            "doses": curves.encoder.shown(ends),
            "effect": curves.band(effect, 0.05).figures,
            "through_steps": Band.of(through, 0.05).figures,
            "history_only": float(effect.reported[0] - through.value[0]),
            "steps_explain": self.explained,
            "likely_share": curves.shown.likely,
            "by_share": [{"share": share} | Band.of(each, 0.05).figures for share, each in by_share],
        }
