"""Answers when the steps show only a share of the hidden cause.

    θ(share) = θ_o + (θ − θ_o) / share

θ_o is the history's own answer, and θ the bridge's. The bridge takes off the part of the bias that the steps show,
so all of the bias is that part over the share.
"""

from typing import NamedTuple

import numpy as np

from learn_jax.schema import stored
from learn_jax.score.estimate import Estimate


def at_share(share: float, bridged: np.ndarray, uncorrected: np.ndarray) -> np.ndarray:
    """θ(share), from θ and θ_o."""
    return bridged + (1 / share - 1) * (bridged - uncorrected)


@stored("shown", "likely least likely_noise least_noise")
class Shown(NamedTuple):
    """The shares that the data leave open: from 1 down to the `least`. By default, the steps show all."""

    likely: float = 1.0  #: the one at which estimates are given
    least: float = 1.0
    likely_noise: float = 1.0  #: the standard error at that share, over that at a share of 1
    least_noise: float = 1.0  #: the same for the least share, but in root mean square over the shares' posterior

    @property
    def in_part(self) -> bool:
        return self.least < 1

    def spanning(self, bridged: Estimate, uncorrected: np.ndarray) -> Estimate:
        """θ at the likely share, with intervals that span all shares. θ_o is `uncorrected`."""

        def at(share: float, noise: float) -> Estimate:
            return bridged.noisier(noise)._replace(value=at_share(share, bridged.value, uncorrected))

        ends = bridged, at(self.least, self.least_noise)
        return at(self.likely, self.likely_noise)._replace(ends=ends) if self.in_part else bridged
