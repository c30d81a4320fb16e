"""What the learners leave for the weights and the score."""

from typing import NamedTuple

import numpy as np

from learn_jax.grounding.bridge import Bridge, BridgeInputs
from learn_jax.grounding.design import Design
from learn_jax.grounding.lottery import Lottery
from learn_jax.sample import Sample


class Fits(NamedTuple):
    """The samples, the bridge m, and the design of the curve f."""

    history: Sample
    experiment: Sample
    population: Sample
    folds: tuple[np.ndarray, np.ndarray]  #: of the history's rows, and of the experiment's
    inputs: BridgeInputs
    bridge: Bridge
    design: Design
    lottery: Lottery
