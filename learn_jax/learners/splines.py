"""A generalized linear model on curved and pairwise features, times smooth functions of the dose."""

from typing import NamedTuple

import numpy as np

from learn_jax.learners.inputs import Inputs
from learn_jax.learners.links import Link
from learn_jax.learners.protocol import Problem, register
from learn_jax.learners.ridge import Ridge, fit_ridge
from learn_jax.learners.terms import Term, places
from learn_jax.schema import stored

TERMS: list[Term] = [
    *[("one", dose) for dose in ("one", "slope", "bend", "score", "coarse", "fine", "arms")],
    ("linear", "one"),
    *[("leading", dose) for dose in ("slope", "bend", "coarse")],
    *[("square", dose) for dose in ("one", "slope", "bend")],
    *[(unit, dose) for unit in ("radial", "pair") for dose in ("one", "slope")],
]
#: Where the choice of the dose is modelled, these come last: what self-selection leaves behind.
SELECTION: list[Term] = [("one", "residual"), ("one", "residual_radial"), ("leading", "residual")]


@stored("splines", "link ridge")
class Splines(NamedTuple):
    link: Link
    ridge: Ridge

    def predict(self, inputs: Inputs, members: slice) -> np.ndarray:
        return self.link.mean(self.ridge(inputs.unit, inputs.dose, members))

    def selection(self, inputs: Inputs) -> Ridge:
        """The part of η that follows the dose residual."""
        own = places(self.ridge.terms, inputs.unit, inputs.dose)
        terms = [term for term in own if term[1].startswith("residual")]
        return Ridge(terms, self.ridge.coefficients[np.hstack([own[term] for term in terms])])


@register("splines")
def fit(problem: Problem) -> Splines:
    terms = TERMS + SELECTION if problem.features.dose_model else TERMS
    position = problem.features.doses.position(problem.sample.dose)
    return Splines(problem.target.link, fit_ridge(terms, problem.flat, problem.target, position))
