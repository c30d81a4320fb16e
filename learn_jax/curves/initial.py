"""The initial fit: the history's curve, without the part that the experiment shows to be selection.

    η(x, a) = η_o(x, a) + c₁ · σ_o(a) · u(x, a) + c₂ · s(x, a)

η_o is the history's curve, σ_o the spread of Y around it, u the dose residual, and s the part of the splines that
follows u. People who got more than their covariates foretell differ in hidden ways, so η_o bends along u. The
experiment's doses are random, so its rows show how much of that bend to take off: c₂ = −1 takes off all.
"""

from typing import NamedTuple, cast

import numpy as np

from learn_jax import tuning
from learn_jax.arrays import in_blocks
from learn_jax.learners.inputs import Inputs, fit_feature_map
from learn_jax.learners.linear import Linear
from learn_jax.learners.links import Link
from learn_jax.learners.networks import Network
from learn_jax.learners.protocol import Patience, Problem
from learn_jax.learners.ridge import ALL, Ridge, Target, variance_curve
from learn_jax.learners.splines import Splines
from learn_jax.learners.stack import Stack
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.score import Rows, balancer


def curve_problem(
    sample: Sample, projection: np.ndarray, link: Link, fold: np.ndarray, patience: Patience
) -> Problem:
    """The regression of the history's outcome on its covariates, its dose, and its dose residual."""
    target = Target(link, link.rescaled(sample.outcome), sample.masses, fold)
    plain, some = Problem(sample, fit_feature_map(sample, projection), target), sample.spaced(tuning.SUBSAMPLE)
    fitted = cast(Linear, plain.fitted("linear")).predict(plain.inputs(some), ALL)[:, 0].mean(axis=1)
    # Under a link, the noise of the outcome follows its mean, and says nothing of the hidden cause.
    squares = (target.values[some] - fitted) ** 2 if link.name == "identity" else np.ones(len(fitted))
    log_variance = variance_curve(plain.features.doses.position(sample.dose[some]), squares)
    return Problem(sample, plain.features.with_dose_model(sample, log_variance), target, patience)


@stored("initial fit", "stack selection coefficients inner ends same_rows")
class InitialFit(NamedTuple):
    stack: Stack  #: η_o
    selection: Ridge | None  #: s. Without splines, or with arms, nothing is taken off
    coefficients: np.ndarray  #: c₁ and c₂
    inner: np.ndarray  #: (2,) past these doses, it does not keep its own shape
    ends: np.ndarray  #: (2,) of all doses
    same_rows: bool = False  #: whether the experiment is its own history

    @property
    def saw_experiment(self) -> bool:
        """Whether a learner was trained on the experiment's rows too."""
        network = self.stack.learners.get("network")
        return self.same_rows or (isinstance(network, Network) and network.ensemble.method.sees_experiment)

    def __call__(self, inputs: Inputs) -> np.ndarray:
        """(n, m, K): each member's η. Past `inner`, it goes on as it came: mirrored through its last point."""
        doses, inner = inputs.doses, np.clip(inputs.doses, *self.inner)
        result, past = self.whole(inputs), inner != doses
        rows, columns = np.broadcast_to(past.any(axis=1), len(result)), past.any(axis=0)
        if past.any():
            both = (each[past.any(axis=1)][:, columns] for each in (inner, 2 * inner - np.clip(doses, *self.ends)))
            last, mirrored = (self.whole(self.stack.features(inputs.x[rows], inputs.levels[rows], a)) for a in both)
            result[np.ix_(rows, columns)] = 2 * last - mirrored
        return result

    def whole(self, inputs: Inputs) -> np.ndarray:
        """The same, with its own shape at all doses."""
        return self.stack(inputs) + self.adjustment(inputs)

    def adjustment(self, inputs: Inputs) -> np.ndarray | float:
        """(n, m, K): η − η_o."""
        if self.selection is None:
            return 0.0
        first, second = self.coefficients
        return first * inputs.dose["residual"] + second * self.selection(inputs.unit, inputs.dose)


def fit_initial(
    stack: Stack, splines: Splines | None, experiment: Rows, fixed: float, grid: np.ndarray
) -> InitialFit:
    """c₁ and c₂, by one step of Fisher scoring on the imputed outcomes. Their prior deviation is 1.

    Where the covariates have `fixed` the experiment's dose, its dose residuals are only the errors of an index.
    So c₁ fades, also where rows are so many that they would outweigh its prior.
    """
    ends, edge = grid[[0, -1]], tuning.EDGE
    first, last = np.quantile(experiment.dose, [edge, 1 - edge], method="nearest")
    inner = np.array([min(first, ends[0] + edge * np.ptp(ends)), max(last, ends[1] - edge * np.ptp(ends))])
    if splines is None or stack.features.dose_model is None:
        return InitialFit(stack, None, np.zeros(2), ends, ends)
    selection = splines.selection(stack.features(*experiment.at_own_doses(slice(1))))

    def block(rows: slice) -> np.ndarray:
        inputs = stack.features(*experiment.at_own_doses(rows))
        members = stack(inputs), inputs.dose["residual"], selection(inputs.unit, inputs.dose)
        return np.hstack([each.mean(axis=2) for each in members])

    eta, columns = np.hsplit(in_blocks(block, len(experiment.dose)), [1])
    errors, slope = experiment.bridge - (mean := stack.link.mean(eta[:, 0])), stack.link.slope(mean)
    noise = experiment.sampling.masses @ errors**2 / slope.sum() + 1e-12
    regression = balancer(columns, experiment.sampling, np.array([(1 - fixed) ** 2, 1]) / noise, slope)
    return InitialFit(stack, selection, regression.coefficients(errors) * [1 - fixed, 1], inner, ends)
