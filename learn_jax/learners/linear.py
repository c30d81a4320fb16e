"""Least squares on the inputs and a parabola in the dose, whatever the link."""

from typing import NamedTuple

import numpy as np

from learn_jax.learners.inputs import Inputs
from learn_jax.learners.links import IDENTITY
from learn_jax.learners.protocol import Problem, register
from learn_jax.learners.ridge import Ridge, fit_ridge
from learn_jax.learners.terms import Term
from learn_jax.schema import stored

TERMS: list[Term] = [("one", "one"), ("one", "slope"), ("one", "bend"), ("one", "arms"), ("linear", "one")]


@stored("linear", "ridge")
class Linear(NamedTuple):
    ridge: Ridge

    def predict(self, inputs: Inputs, members: slice) -> np.ndarray:
        return self.ridge(inputs.unit, inputs.dose, members)


@register("linear")
def fit(problem: Problem) -> Linear:
    return Linear(fit_ridge(TERMS, problem.flat, problem.target._replace(link=IDENTITY)))
