"""Worlds in which one assumption holds and others fail. Each short-term step grows out of the one before."""

import numpy as np
import pandas as pd

from learn_jax.datasets.scenarios import Scenario
from learn_jax.datasets.world import NOISE


class Chain(Scenario):
    """The confounder reaches the first step alone, so `latent` holds for the outcome, and for every step."""

    steps = 3
    _trait = np.array([1.5, 0.0, 0.0])  # What the confounder adds to each step,
    _lasting = 0.0  # and to the outcome.
    _last, _direct = 1.0, 1.0  # What the outcome takes from the last step, and from the dose.
    _noise = 0.8

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return dose * (1.6 + 0.4 * np.tanh(x[:, 0])) - 0.6 * dose**2

    def short_term(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray, noise: np.ndarray) -> np.ndarray:
        shared = 0.5 * x @ self.baseline + self.effect(x, dose)
        result = shared[:, None] + np.outer(hidden[:, 0], self._trait) + noise * self._noise / NOISE
        for step in range(1, self.steps):
            result[:, step] += 0.6 * result[:, step - 1]
        return result

    def outcome(self, x: np.ndarray, dose: np.ndarray, short_term: np.ndarray) -> np.ndarray:
        return self.base(x) + self._last * short_term[:, -1] + self._direct * dose

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        table = super().observe(rng, x, hidden, experiment)
        return table if experiment else table.assign(y=table["y"] + self._lasting * hidden[:, 0])

    def unit_mean(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray) -> np.ndarray:
        direct = self._lasting * hidden[:, 0] + self.leak * hidden[:, 1]
        return self.outcome(x, dose, self.short_term(x, hidden, dose, np.zeros(self.steps))) + direct


class Mediated(Chain):
    """The dose acts only through the steps."""

    _direct = 0.0


class LastingTrait(Chain):
    """The confounder reaches every step, where noise hides part of it, and the outcome directly."""

    _trait, _lasting, _last = np.array([1.2, 0.5, 1.0]), 2.0, 0.8


class EqualBias(Chain):
    """The confounder moves the outcome as much as the last step. The dose acts on the outcome by another way."""

    _trait, _lasting, _last, _direct = np.array([0.0, 0.0, 1.0]), 1.0, 0.0, 2.5


class Drifting(Chain):
    """The experiment ran in a better year, which adds a constant to its short-term outcomes."""

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        table = super().observe(rng, x, hidden, experiment)
        table[[f"s{step + 1}" for step in range(self.steps)]] += 1.0 * experiment
        return table
