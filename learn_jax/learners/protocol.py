"""What a learner is: a function that fits a `Problem`, and a result that predicts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from learn_jax.learners.inputs import FeatureMap, Inputs
from learn_jax.learners.ridge import Target
from learn_jax.learners.terms import Both
from learn_jax.sample import Sample


class Learner(Protocol):
    """K fitted members."""

    def predict(self, inputs: Inputs, members: slice) -> np.ndarray:
        """(n, m, members): the mean outcome by each of these members, on the link's modelled scale."""


class Patience(NamedTuple):
    """When a learner stops, if its held-out error still falls."""

    gain: float = 0.0  #: once the later half of its work has taken less than this share off that error
    most_steps: float = math.inf  #: the user's cap


@dataclass(frozen=True)
class Problem:
    """A regression of the `target` on the sample's covariates and dose."""

    sample: Sample
    features: FeatureMap
    target: Target
    patience: Patience = field(default_factory=Patience)
    _fitted: dict[str, Learner | None] = field(default_factory=dict, init=False)

    def inputs(self, rows: slice | np.ndarray) -> Inputs:
        """Of some rows, at their own doses."""
        return self.features.at_own_doses(self.sample.take(rows))

    def flat(self, rows: slice | np.ndarray) -> Both:
        """Their features, as `fit_ridge` takes them."""
        return self.inputs(rows).flat

    def fitted(self, name: str) -> Learner | None:
        """The learner with this name, which is fitted once, however many build on it."""
        if name not in self._fitted:
            self._fitted[name] = LEARNERS[name](self)
        return self._fitted[name]


#: A learner's `fit` gives None if it finds nothing to learn.
Fit = Callable[[Problem], Learner | None]
LEARNERS: dict[str, Fit] = {}


def register(name: str) -> Callable[[Fit], Fit]:
    """Let the setting `learners` name this `fit`."""

    def add(fit: Fit) -> Fit:
        LEARNERS[name] = fit
        return fit

    return add
