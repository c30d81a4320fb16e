"""Generators unlike the paper's: other curves, other ways of choosing the dose, other experiments."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from learn_jax.datasets.world import NOISE, Population

NODES, MASSES = np.polynomial.hermite_e.hermegauss(15)
MASSES = MASSES / MASSES.sum()


class Scenario(Population):
    """Eight covariates, two of them binary, one standard normal confounder, and four steps.

    `confounding` scales the path from U to the dose. `leak` adds a second confounder that reaches the
    long-term outcome directly, with that coefficient, so that latent unconfoundedness fails.
    """

    steps = 4
    _growth = np.array([0.4, 0.8, 1.2, 1.6])

    def __init__(self, seed: int, confounding: float = 1.0, leak: float = 0.0) -> None:
        self.baseline = np.random.default_rng([seed, 0]).normal(0, 0.5, 8)
        self.confounding, self.leak = confounding, leak

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        """What the dose does to the short-term outcomes."""
        return dose * (3 + 1.5 * np.tanh(x[:, 0]) + x[:, 6]) - 1.5 * dose**2 * (1 + 0.5 * x[:, 1] * x[:, 2])

    def hidden_effect(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray) -> np.ndarray:
        """What the confounder does to them."""
        return 1.5 * hidden

    def choice(self, rng: np.random.Generator, x: np.ndarray, push: np.ndarray) -> np.ndarray:
        """The observational dose, given the confounder's push."""
        return ndtr((0.5 * x[:, 0] - 0.4 * x[:, 3] + push + rng.normal(size=len(x))) / 1.7)

    def assignment(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        """The experiment's dose."""
        return rng.uniform(size=len(x))

    def base(self, x: np.ndarray) -> np.ndarray:
        """What the covariates add to the long-term outcome directly."""
        return np.abs(x[:, 5])

    def link(self, x: np.ndarray, dose: np.ndarray, level: np.ndarray) -> np.ndarray:
        """What the mean short-term outcome adds to the long-term outcome."""
        return 1.5 * level + dose

    def units(self, rng: np.random.Generator, count: int, experiment: bool) -> tuple[np.ndarray, np.ndarray]:
        x = rng.normal(size=(count, 8))
        x[:, 1] = 0.6 * x[:, 0] + 0.8 * x[:, 1]
        x[:, 6:] = x[:, 6:] > [0.0, 0.7]
        return x, rng.normal(size=(count, 2))

    def dose(self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool) -> np.ndarray:
        if experiment:
            return self.assignment(rng, x)
        return self.choice(rng, x, self.confounding * (hidden[:, 0] + (self.leak != 0) * hidden[:, 1]))

    def short_term(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray, noise: np.ndarray) -> np.ndarray:
        start = x[:, :8] @ self.baseline + 0.5 * x[:, 3] * x[:, 4] + self.hidden_effect(x, hidden[:, 0], dose)
        return start[:, None] + np.outer(self.effect(x, dose), self._growth) + noise

    def outcome(self, x: np.ndarray, dose: np.ndarray, short_term: np.ndarray) -> np.ndarray:
        return self.base(x) + self.link(x, dose, short_term.mean(axis=1))

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        table = super().observe(rng, x, hidden, experiment)
        return table if experiment else table.assign(y=table["y"] + self.leak * hidden[:, 1])

    def unit_mean(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray) -> np.ndarray:
        level = self.short_term(x, hidden, dose, np.zeros(self.steps)).mean(axis=1)
        noisy = level + NOISE / np.sqrt(self.steps) * NODES[:, None]
        return self.base(x) + MASSES @ self.link(x, dose, noisy) + self.leak * hidden[:, 1]

    def conditional_mean(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return MASSES @ [self.unit_mean(x, np.tile([node, 0.0], (len(x), 1)), dose) for node in NODES]


class Diminishing(Scenario):
    """Logarithmic returns. Those who would do worst get most, and most doses are small."""

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return np.log1p(12 * dose) * np.logaddexp(0, 0.8 + 0.7 * x[:, 0] - 0.5 * x[:, 2] * x[:, 6])

    def choice(self, rng: np.random.Generator, x: np.ndarray, push: np.ndarray) -> np.ndarray:
        return expit(-0.8 + 0.5 * x[:, 2] + 0.3 * x[:, 0] * x[:, 1] - push + 0.6 * rng.logistic(size=len(x)))


class Peak(Scenario):
    """Each unit has its own best dose inside the range. The confounder's effect is skewed."""

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return 4 * np.exp(-((dose - expit(0.7 * x[:, 0] - 0.5 * x[:, 2])) ** 2) / 0.1)

    def hidden_effect(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return 2 * np.exp(0.5 * hidden) * (0.5 + dose)

    def choice(self, rng: np.random.Generator, x: np.ndarray, push: np.ndarray) -> np.ndarray:
        mean = expit(0.4 * x[:, 0] + 0.8 * push)
        return rng.beta(5 * mean, 5 * (1 - mean))


class NonlinearBridge(Scenario):
    """The long-term outcome jumps as the short-term level passes a threshold, then grows convexly."""

    def link(self, x: np.ndarray, dose: np.ndarray, level: np.ndarray) -> np.ndarray:
        return 3 * np.tanh(level - 1) * (1 + 0.4 * np.tanh(x[:, 0])) + 0.25 * np.maximum(level, 0) ** 2


class Shifted(Scenario):
    """The experiment recruits other people than the observational sample. Confounding varies with x."""

    def units(self, rng: np.random.Generator, count: int, experiment: bool) -> tuple[np.ndarray, np.ndarray]:
        x, hidden = super().units(rng, count, experiment)
        if experiment:
            x[:, :4] = 0.8 * x[:, :4] + [0.7, 0.5, -0.6, 0.5]
        return x, hidden

    def hidden_effect(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return hidden * (1.5 + 0.5 * np.tanh(x[:, 2]))


class Arms(Scenario):
    """The experiment has three arms only."""

    def assignment(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return rng.choice([0.1, 0.5, 0.9], len(x))


class NoEffect(Scenario):
    """The dose does nothing, and the observational sample says that it does a great deal."""

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return np.zeros(len(x))

    def link(self, x: np.ndarray, dose: np.ndarray, level: np.ndarray) -> np.ndarray:
        return 1.5 * level
