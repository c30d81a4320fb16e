"""How a study was run, one file a design. Every file here is imported, so a new one registers itself."""

import importlib
import pkgutil

import numpy as np

from learn_jax.data.encoding import Prepared
from learn_jax.designs.protocol import DESIGNS, Design, Findings, register
from learn_jax.score import EXPERIMENTAL, Randomization, Sampling


def designs_of(prepared: Prepared) -> list[Design]:
    """Those that apply, in their order."""
    designs = sorted(DESIGNS.values(), key=lambda design: design.order)
    return [design for design in designs if design.applies(prepared.encoder.roles.study)]


def with_outcomes(prepared: Prepared) -> Prepared:
    """The tables, once each design has put their outcomes right."""
    for design in designs_of(prepared):
        prepared = design.outcomes(prepared)
    return prepared


def sampling_of(prepared: Prepared, projection: np.ndarray) -> Sampling:
    """Of the experiment, whose covariates the `projection` screens."""
    randomization = Randomization()
    for design in designs_of(prepared):
        randomization = design.randomization(prepared.experimental, projection, randomization)
    return Sampling.of(EXPERIMENTAL, prepared.experimental)._replace(randomization=randomization)


for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
