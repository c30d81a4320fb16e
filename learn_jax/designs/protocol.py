"""What a design is: the few places at which the way that a study was run changes its analysis."""

from typing import Any, ClassVar

import numpy as np

from learn_jax.data.encoding import Prepared
from learn_jax.data.study import Study
from learn_jax.sample import Sample
from learn_jax.score import Imputed, Randomization, Sampling
from learn_jax.settings import Settings

#: Keys of the summary, and warnings.
Findings = tuple[dict[str, Any], list[str]]


class Design:
    """A plain experiment, in which nothing needs a change. Each other design overrides some of these."""

    order: ClassVar[int] = 0  #: designs act in this order

    def applies(self, study: Study) -> bool:
        """Whether the arguments of `fit` ask for it. By default, it looks at every study."""
        return True

    def outcomes(self, prepared: Prepared) -> Prepared:
        """The tables, with outcomes that a regression can take."""
        return prepared

    def randomization(self, experiment: Sample, projection: np.ndarray, inner: Randomization) -> Randomization:
        """What was left to chance, given what the designs before this one found."""
        return inner

    def findings(self, prepared: Prepared, settings: Settings, sampling: Sampling) -> Findings:
        """What to say of the study, before any training. It raises `InputError` if no answer would be honest."""
        return {}, []

    def imputed(
        self, prepared: Prepared, seen: Sample, sampling: Sampling, imputed: Imputed
    ) -> tuple[Imputed, Findings]:
        """The experiment's long-term outcomes, given the bridge's. `seen` has its rows as the bridge read them."""
        return imputed, ({}, [])


DESIGNS: dict[str, Design] = {}


def register(kind: type[Design]) -> type[Design]:
    """Let this design take part wherever it applies."""
    DESIGNS[kind.__name__] = kind()
    return kind
