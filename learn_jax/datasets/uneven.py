"""Generators in which the rows at hand are not a fair draw from the population that is asked about."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from learn_jax.datasets.scenarios import Scenario
from learn_jax.datasets.world import covariate_table


class _Sites(Scenario):
    """The last covariate is one of 100 sites. A site's quality raises the outcome, and the dose's effect on it."""

    def __init__(self, seed: int, confounding: float = 1.0) -> None:
        super().__init__(seed, confounding)
        self.quality = np.random.default_rng([seed, 5]).normal(size=100)

    def _of_site(self, x: np.ndarray) -> np.ndarray:
        return self.quality[x[:, 8].astype(int)]

    def _site_shares(self, experiment: bool) -> np.ndarray:
        return np.ones(len(self.quality))

    def units(self, rng: np.random.Generator, count: int, experiment: bool) -> tuple[np.ndarray, np.ndarray]:
        (x, hidden), shares = super().units(rng, count, experiment), self._site_shares(experiment)
        return np.column_stack([x, rng.choice(len(shares), count, p=shares / shares.sum())]), hidden

    def table(self, x: np.ndarray) -> pd.DataFrame:
        return covariate_table(x).assign(x9=[f"site {site:.0f}" for site in x[:, 8]])

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return super().effect(x, dose) + 2 * dose * self._of_site(x)

    def base(self, x: np.ndarray) -> np.ndarray:
        return super().base(x) + self._of_site(x)


class LeaningMix(_Sites):
    """The experiment draws most of its units from the sites where the dose does least."""

    def _site_shares(self, experiment: bool) -> np.ndarray:
        return 0.1 + expit(-2 * self.quality) if experiment else super()._site_shares(experiment)


class UnequalOdds(_Sites):
    """The better a site, the more likely are its units to draw a high dose in the experiment."""

    def assignment(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return ndtr(0.6 * self._of_site(x) + 0.8 * rng.normal(size=len(x)))


class LostOutcomes(Scenario):
    """The history lacks the outcome of many who would gain most, and of many whose last step was poor."""

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return super().effect(x, dose) + dose * x[:, 0]

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        table = super().observe(rng, x, hidden, experiment)
        if not experiment:
            lost = 0.85 * expit(1 + 2 * x[:, 0] - 0.3 * table["s4"])
            table["y"] = table["y"].mask(rng.uniform(size=len(x)) < lost)
        return table


class LostSteps(Scenario):
    """Units leave the experiment: before the first step by their covariates and dose, later by their last step."""

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        table = super().observe(rng, x, hidden, experiment)
        if experiment:
            gone = rng.uniform(size=len(x)) < expit(-2 + 2 * x[:, 0] * table["dose"])
            for step in (f"s{t + 1}" for t in range(self.steps)):
                leaves = rng.uniform(size=len(x)) < expit(-1.5 - 0.6 * table[step])
                table[step], gone = table[step].mask(gone), gone | leaves
        return table


class MissingGroup(Scenario):
    """The experiment has none of the quarter of units with x8 = 1, whom the dose harms."""

    def units(self, rng: np.random.Generator, count: int, experiment: bool) -> tuple[np.ndarray, np.ndarray]:
        x, hidden = super().units(rng, count, experiment)
        x[:, 7] *= not experiment
        return x, hidden

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return super().effect(x, dose) - 4 * dose * x[:, 7]
