"""The paper's synthetic generator, and the trial generator that is derived from it."""

import numpy as np
from scipy.special import expit

from learn_jax.datasets.world import Population, paper_link, paper_recursion

_FIRST, _MIDDLE, _LAST = slice(0, 5), slice(5, 10), slice(10, 15)
_HIDDEN_MEAN = 0.25


class Paper(Population):
    """15 covariates and 5 hidden confounders. The experiment's dose is a function of the covariates.

    `beta_u` is β_U. `confounding` scales the path from U to the dose alone: at 0, U is only noise.
    """

    steps = 7

    def __init__(self, seed: int, beta_u: float = 1.0, confounding: float = 1.0) -> None:
        rng = np.random.default_rng([seed, 0])
        self.x_weights, self.u_weights = rng.uniform(0, 0.5, 15), rng.uniform(0.2, 0.5, 5)
        self.beta_u, self.confounding = beta_u, confounding

    def units(self, rng: np.random.Generator, count: int, experiment: bool) -> tuple[np.ndarray, np.ndarray]:
        return rng.normal(0.2 if experiment else 0.1, 1, (count, 15)), rng.normal(_HIDDEN_MEAN, 1, (count, 5))

    def _squares(self, x: np.ndarray) -> np.ndarray:
        return x[:, _MIDDLE] ** 2 @ self.x_weights[_MIDDLE]

    def _propensity(self, x: np.ndarray) -> np.ndarray:
        return np.sin(x[:, _FIRST]) @ self.x_weights[_FIRST] + self._squares(x)

    def _hidden_effect(self, hidden: np.ndarray) -> np.ndarray:
        return np.cos(hidden) @ self.u_weights

    def _typical_hidden(self) -> float:
        """The value of U at which `_hidden_effect` equals its mean."""
        return float(np.arccos(np.cos(_HIDDEN_MEAN) * np.exp(-0.5)))

    def dose(self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool) -> np.ndarray:
        push = 0.0 if experiment else self.confounding * self.beta_u * hidden.mean(axis=1)
        return expit(self._propensity(x) + push)

    def short_term(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray, noise: np.ndarray) -> np.ndarray:
        t = np.arange(1, 8)
        slope = np.outer(x[:, _LAST] @ self.x_weights[_LAST], t + 5)
        slope += self.beta_u * np.outer(self._hidden_effect(hidden), t)
        return paper_recursion(self._squares(x)[:, None] + dose[:, None] * slope + noise)

    def outcome(self, x: np.ndarray, dose: np.ndarray, short_term: np.ndarray) -> np.ndarray:
        return 0.25 * x**2 @ self.x_weights + paper_link(dose, short_term)

    def conditional_mean(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return self.unit_mean(x, np.full((len(x), 5), self._typical_hidden()), dose)


class Trial(Paper):
    """The paper's generator with a true experiment: uniform doses, and a confounder that acts linearly."""

    def __init__(self, seed: int, beta_u: float = 2.0, confounding: float = 1.0) -> None:
        super().__init__(seed, beta_u, confounding)

    def _hidden_effect(self, hidden: np.ndarray) -> np.ndarray:
        return hidden @ self.u_weights

    def _typical_hidden(self) -> float:
        return _HIDDEN_MEAN

    def dose(self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool) -> np.ndarray:
        if experiment:
            return rng.uniform(size=len(x))
        seen = 0.5 * (self._propensity(x) - self.x_weights[_MIDDLE].sum())
        return expit(seen + 2 * self.confounding * (hidden.mean(axis=1) - _HIDDEN_MEAN) + rng.normal(size=len(x)))
