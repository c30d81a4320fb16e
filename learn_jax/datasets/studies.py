"""Generators of studies as they are run. Each names the arguments of `fit` that it needs."""

from types import MappingProxyType

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from learn_jax.datasets.scenarios import MASSES, NODES, Scenario
from learn_jax.datasets.world import NOISE

_HORIZON, _STEP_TIMES, _WEEKS = 24, np.array([1.5, 3, 4.5, 6]), 8


def _season(hidden: np.ndarray) -> np.ndarray:
    """(n,): the unit's week, less the middle one. It is a third column of `hidden`, if that has one."""
    return hidden[:, 2:].sum(axis=1)


class Censored(Scenario):
    """`y` is the months until someone leaves, who then has no more steps. The curve is the chance of staying 24.

    Late joiners got more, and are followed for less long. Those who do poorly are lost more often.
    """

    arguments = MappingProxyType({"event": "left", "horizon": _HORIZON})

    def _rate(self, x: np.ndarray, dose: np.ndarray, level: np.ndarray) -> np.ndarray:
        return 0.06 * np.exp(-0.45 * level - 0.4 * dose + 0.2 * x[:, 5])

    def _followed(self, rng: np.random.Generator, table: pd.DataFrame, experiment: bool) -> np.ndarray:
        if experiment:
            return np.full(len(table), _STEP_TIMES[-1])
        lost = _STEP_TIMES[-1] + rng.exponential(60 * np.exp(0.2 * table["s4"]))
        return np.minimum(rng.uniform(3, 70 - 40 * table["dose"]), lost)

    def _leak(self, hidden: np.ndarray) -> np.ndarray:
        return self.leak * hidden[:, 1]

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        table, steps = Scenario.observe(self, rng, x, hidden, experiment), [f"s{t + 1}" for t in range(self.steps)]
        level = table[steps].mean(axis=1).to_numpy() + self._leak(hidden)
        time = rng.exponential(1 / self._rate(x, table["dose"].to_numpy(), level))
        seen = np.minimum(time, self._followed(rng, table, experiment))
        table[steps] = table[steps].mask(seen[:, None] < _STEP_TIMES)
        return table.assign(y=seen, left=(seen == time) * 1)

    def unit_mean(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray) -> np.ndarray:
        level = self.short_term(x, hidden, dose, np.zeros(self.steps)).mean(axis=1) + self._leak(hidden)
        levels = level + NODES[:, None] * NOISE / np.sqrt(self.steps)
        return MASSES @ np.exp(-_HORIZON * self._rate(x, dose, levels))


class RefusedOffers(Scenario):
    """Half of the experiment gets an offer. The able accept more often, and take more. The curves are straight."""

    arguments = MappingProxyType({"instrument": "offer"})

    def effect(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return dose * (2 + 0.7 * np.tanh(x[:, 0]))

    def choice(self, rng: np.random.Generator, x: np.ndarray, push: np.ndarray) -> np.ndarray:
        accepts = push + 0.3 * x[:, 3] + 0.7 * rng.normal(size=len(x)) > -0.8
        return accepts * ndtr(0.5 * push + 0.6 * rng.normal(size=len(x)))

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        if not experiment:
            return super().observe(rng, x, hidden, experiment)
        offer = rng.uniform(size=len(x)) < 0.5 + 0.1 * _season(hidden)
        dose = offer * self.choice(rng, x, self.confounding * hidden[:, 0])
        return self.record(rng, x, hidden, dose, experiment).assign(offer=offer * 1)


class Ramp(Scenario):
    """The experiment runs for eight weeks. Its doses rise from week to week, and the season improves."""

    arguments = MappingProxyType({"strata": "week"})

    def units(self, rng: np.random.Generator, count: int, experiment: bool) -> tuple[np.ndarray, np.ndarray]:
        x, hidden = super().units(rng, count, experiment)
        return x, np.c_[hidden, experiment * (rng.integers(_WEEKS, size=count) - (_WEEKS - 1) / 2)]

    def dose(self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool) -> np.ndarray:
        drawn = ndtr(0.25 * _season(hidden) + 0.8 * rng.normal(size=len(x)))
        return drawn if experiment else super().dose(rng, x, hidden, experiment)

    def short_term(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return super().short_term(x, hidden, dose, noise) + 0.3 * _season(hidden)[:, None]

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        table = super().observe(rng, x, hidden, experiment)
        return table.assign(week=(_season(hidden) + (_WEEKS + 1) / 2).astype(int)) if experiment else table


class Arriving(Scenario):
    """A hidden cause reaches the outcome directly. About this `share` of the experiment has its outcome.

    Those with a low x1 have theirs sooner.
    """

    def __init__(self, seed: int, confounding: float = 1.0, leak: float = 1.5, share: float = 0.5) -> None:
        super().__init__(seed, confounding, leak)
        self.share = share

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        if not experiment:
            return super().observe(rng, x, hidden, experiment)
        table = self.record(rng, x, hidden, self.assignment(rng, x), False)
        chance = self.share + min(self.share, 1 - self.share) * (expit(-x[:, 0]) - 0.5)
        return table.assign(y=(table["y"] + self.leak * hidden[:, 1]).where(rng.uniform(size=len(x)) < chance))


class RefusedRamp(Ramp, RefusedOffers):
    """The odds of an offer rise from week to week."""

    arguments = MappingProxyType(Ramp.arguments | RefusedOffers.arguments)


class CensoredArriving(Censored):
    """A hidden cause reaches the hazard directly. The experiment has been followed for 6 to 48 months."""

    def __init__(self, seed: int, confounding: float = 1.0, leak: float = 2.0) -> None:
        super().__init__(seed, confounding, leak)

    def _followed(self, rng: np.random.Generator, table: pd.DataFrame, experiment: bool) -> np.ndarray:
        return rng.uniform(_STEP_TIMES[-1], 48, len(table)) if experiment else super()._followed(rng, table, False)

    def conditional_mean(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        # Both hidden causes add to the level, so they act as one.
        hidden = (
            np.outer(NODES, [0, np.hypot(1.5, self.leak) / self.leak]) if self.leak else np.outer(NODES, [1, 0])
        )
        return MASSES @ [self.unit_mean(x, np.tile(each, (len(x), 1)), dose) for each in hidden]
