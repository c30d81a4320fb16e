"""Networks as learners. They come fitted, since those of all folds and seeds are trained side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from learn_jax.learners.inputs import Inputs
from learn_jax.learners.links import Link
from learn_jax.methods.joint import curve_method, with_confounding_left_in
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.training.ensemble import Ensemble, heads, predict

#: Their names in the setting `learners`.
NETWORKS = ("network", "joint", "sequence")


@stored("network", "link ensemble")
class Network(NamedTuple):
    """The method's own network, in the history's curve."""

    link: Link
    ensemble: Ensemble

    def predict(self, inputs: Inputs, members: slice) -> np.ndarray:
        own = self.ensemble.members[members]
        return self.link.modelled(predict(self.ensemble.method, own, inputs.x, inputs.doses))


@stored("joint curve", "link parameters causal")
class JointCurve(NamedTuple):
    """The joint step's curve: the history's or, if `causal`, that less its confounding."""

    link: Link
    params: Any  #: stacked over the members
    causal: bool = False

    def predict(self, inputs: Inputs, members: slice) -> np.ndarray:
        ensemble = Ensemble(
            curve_method(self.params), self.params if self.causal else with_confounding_left_in(self.params)
        )
        return self.link.modelled(predict(ensemble.method, ensemble.members[members], inputs.z, inputs.doses))


class JointBridge(NamedTuple):
    """The joint step's bridge. No gradient of the experiment reaches it."""

    link: Link
    ensemble: Ensemble
    table: Callable[[Sample], Sample]  #: from rows as the bridge sees them to the form in which the step takes them

    def predict(self, inputs: Inputs, members: slice) -> np.ndarray:
        assert inputs.rows is not None
        own = jax.device_put(self.ensemble.members[members])
        return self.link.modelled(heads(self.ensemble.method, own, self.table(inputs.rows))[0][:, None, :, 0])
