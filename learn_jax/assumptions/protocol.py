"""What an assumption is given, and what it answers."""

from typing import NamedTuple

import numpy as np

from learn_jax.data.encoding import Prepared
from learn_jax.grounding.bridge import BridgeInputs, ShortTerm, bridge_inputs, fit_bridge
from learn_jax.grounding.links import IDENTITY
from learn_jax.grounding.premise import Premise
from learn_jax.settings import Settings

__all__ = ["Case", "Premise"]


class Case(NamedTuple):
    """The data, with the gaps in their short-term outcomes filled."""

    prepared: Prepared
    projection: np.ndarray
    short_term: ShortTerm
    settings: Settings
    seed: int

    def inputs(self, premise: Premise) -> BridgeInputs:
        """What the bridge sees under a `premise`."""
        return bridge_inputs(self.prepared[1:3], self.projection, self.short_term, premise)

    def unexplained(self, premise: Premise, *values: np.ndarray) -> list[np.ndarray]:
        """Held-out residuals of each of `values` (n_o,), on all that the bridge learns from under the `premise`."""
        inputs, result = self.inputs(premise), []
        for each in values:
            spread = each.std() + 1e-12
            own = inputs._replace(
                observational=inputs.observational._replace(outcome=(each - each.mean()) / spread)
            )
            bridge = fit_bridge(own, IDENTITY, None, ("linear", "splines"), self.seed)
            result.append((bridge.target.values - bridge.held_out) * spread)
        return result
