"""What an assumption is given, and what it answers."""

from typing import NamedTuple

import numpy as np

from learn_jax.data.encoding import Prepared
from learn_jax.errors import InputError
from learn_jax.grounding.bridge import Bridge, BridgeInputs, bridge_candidates, bridge_inputs, fit_bridge
from learn_jax.grounding.features import screen
from learn_jax.grounding.gaps import ShortTerm, complete
from learn_jax.grounding.learners import Choices, fit_candidates, mix
from learn_jax.grounding.links import IDENTITY, Link, allowed_links
from learn_jax.grounding.lottery import Lottery, lottery_of
from learn_jax.grounding.premise import Premise
from learn_jax.grounding.regression import Target, variance_curve
from learn_jax.settings import Settings

__all__ = ["Case", "Premise"]

# Checks and plans take the learners that need no training loop.
_QUICK = Choices(("linear", "splines"))


class Case(NamedTuple):
    """The data, with the gaps in their short-term outcomes filled."""

    prepared: Prepared
    projection: np.ndarray
    short_term: ShortTerm
    settings: Settings
    seed: int
    lottery: Lottery

    @classmethod
    def of(cls, prepared: Prepared, settings: Settings, seed: int) -> "Case":
        """Screen the covariates, and fill the gaps."""
        projection = screen(prepared.observational)
        return cls(
            prepared,
            projection,
            complete(prepared.samples, projection),
            settings,
            seed,
            lottery_of(prepared.experimental, projection),
        )

    @property
    def fold(self) -> np.ndarray:
        """(n_o,) of the history's rows."""
        return self.prepared.observational.folds(self.settings.folds, self.seed)

    def inputs(self, premise: Premise) -> BridgeInputs:
        """What the bridge sees under a `premise`."""
        prepared, rest = self.prepared, self.prepared.rest
        if prepared.history_dose is not None:
            rest = rest.map(lambda own: own._replace(dose=np.resize(prepared.observational.dose, own.size)))
        return bridge_inputs(prepared.samples, self.projection, self.short_term, premise, rest)

    def links(self, premise: Premise) -> list[Link]:
        """Those that the settings, the outcome and the `premise` allow."""
        encoder, setting = self.prepared.encoder, self.settings.link
        if premise.known is None:
            return allowed_links(
                setting,
                self.prepared.observational.outcome,
                encoder.outcome_mean,
                encoder.outcome_scale,
                encoder.outcome_limits,
            )
        if setting not in ("auto", "identity"):
            raise InputError(
                f"The assumption {self.settings.assumption!r} is about differences. Set link to 'identity'."
            )
        return [IDENTITY]

    def quick_bridge(self, premise: Premise) -> Bridge:
        """The bridge, without trees and network."""
        inputs = self.inputs(premise)
        return fit_bridge(inputs, bridge_candidates(inputs, self.links(premise), self.fold, _QUICK))

    def scatter(self, values: np.ndarray, doses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Held-out residuals of `values` (n_o,) on the covariates and the dose, and their variance at `doses`."""
        sample = self.prepared.observational
        curve = mix(
            fit_candidates(sample, Target(IDENTITY, values, sample.masses, self.fold), self.projection, _QUICK)
        )
        errors, position = values - curve.held_out, curve.stack.doses.position
        return errors, np.exp(np.polyval(variance_curve(position(sample.dose), errors**2), position(doses)))

    def unexplained(self, premise: Premise, *values: np.ndarray) -> list[np.ndarray]:
        """Held-out residuals of each of `values` (n_o,), on all that the bridge learns from under the `premise`."""
        inputs, result = self.inputs(premise), []
        for each in values:
            spread = each.std() + 1e-12
            own = inputs._replace(
                observational=inputs.observational._replace(outcome=(each - each.mean()) / spread)
            )
            result.append(fit_bridge(own, bridge_candidates(own, [IDENTITY], self.fold, _QUICK)).residuals * spread)
        return result
