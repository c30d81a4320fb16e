"""A user's scikit-learn regressor as a learner: the setting `bridge_learner`."""

from typing import Any, NamedTuple

import numpy as np

from learn_jax.errors import InputError, unknown
from learn_jax.learners.inputs import Inputs
from learn_jax.learners.links import Link
from learn_jax.learners.protocol import Problem

#: A saved model has this after the name of a regressor that came as an object, whose settings it cannot keep.
NOT_STORED = " (not stored)"


def name_of(regressor: Any) -> str:
    """Its class's name."""
    return regressor if isinstance(regressor, str) else type(regressor).__name__


def _by_name(name: str) -> Any:
    """Only scikit-learn's own classes can be named, so that a config file can run no other code."""
    from sklearn.utils import all_estimators

    if name.endswith(NOT_STORED):
        raise InputError(
            "A saved model does not keep its bridge_learner. To fit it again, give that with set_params."
        )
    if name not in (known := dict(all_estimators("regressor"))):
        raise unknown("scikit-learn regressor", name, known)
    return known[name]()


def _table(z: np.ndarray, doses: np.ndarray) -> np.ndarray:
    """(n · m, d + 1): a row for each unit and dose."""
    each = np.broadcast_to(doses, (len(z), doses.shape[1]))
    return np.column_stack([np.repeat(z, doses.shape[1], axis=0), each.ravel()]).astype(float)


class Scikit(NamedTuple):
    link: Link
    mean: float  #: of the outcome, in the user's units
    scale: float
    regressors: list[Any]

    def predict(self, inputs: Inputs, members: slice) -> np.ndarray:
        table = _table(inputs.z, inputs.doses)
        found = np.column_stack([each.predict(table) for each in self.regressors[members]])
        if not np.isfinite(found).all():
            raise InputError(f"bridge_learner {name_of(self.regressors[0])} predicts values that are not finite.")
        standardized = (found.reshape(len(inputs.z), inputs.doses.shape[1], -1) - self.mean) / self.scale
        return self.link.modelled(standardized)


def _member(regressor: Any, table: np.ndarray, values: np.ndarray, weights: np.ndarray, seed: int) -> Any:
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    own = clone(_by_name(regressor) if isinstance(regressor, str) else regressor)
    unseeded = [name for name, value in own.get_params().items() if name.endswith("random_state") and value is None]
    weighted = np.ptp(weights) > 0 and has_fit_parameter(own, "sample_weight")
    own.set_params(**dict.fromkeys(unseeded, seed))
    own.fit(table, values, **{"sample_weight": weights} if weighted else {})
    return own


def fit(problem: Problem, regressor: Any, seed: int, mean: float, scale: float) -> Scikit:
    """Its clones, on standardized inputs and the outcome in its own units. Unseeded ones get `seed`."""
    (link, values, weights, fold), sample = problem.target, problem.sample
    table = _table(sample.covariates @ problem.features.projection, sample.dose[:, None])
    outcome = mean + scale * link.standardized(values).astype(float)
    # Rounding would leave a count of zero a hair below it, which a Poisson regressor refuses.
    outcome[np.abs(outcome) < 1e-5 * abs(mean)] = 0
    training = [fold != member for member in range(problem.target.members)]
    try:
        found = [_member(regressor, table[r], outcome[r], weights[r], seed) for r in training]
    except ImportError as error:
        raise InputError("bridge_learner needs scikit-learn. Install it.") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"bridge_learner {name_of(regressor)} cannot be fitted: {error}") from error
    return Scikit(link, mean, scale, found)
