"""Simulated data with a known answer, and the error of an estimate against it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

#: The doses over which MISE is integrated.
MISE_DOSES = np.linspace(0.0, 1.0, 33)
NOISE = 0.5


class World:
    """How doses and outcomes come about. `x` is (n, p); `hidden`, the confounder, has n rows; `dose` is (n,)."""

    steps: int
    arguments: MappingProxyType[str, Any] = MappingProxyType({})  #: further ones of `fit` that its tables need

    def dose(self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool) -> np.ndarray:
        """The doses that the units get."""
        raise NotImplementedError

    def short_term(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(n, steps), with `noise` of that shape."""
        raise NotImplementedError

    def outcome(self, x: np.ndarray, dose: np.ndarray, short_term: np.ndarray) -> np.ndarray:
        """The long-term outcome, without its noise."""
        raise NotImplementedError

    def unit_mean(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray) -> np.ndarray:
        """E[Y(a) | x, U]. This form holds where the outcome is linear in the short-term outcomes."""
        return self.outcome(x, dose, self.short_term(x, hidden, dose, np.zeros((len(x), self.steps))))

    def measure(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """The long-term outcome, with its noise."""
        return mean + rng.normal(0, NOISE, len(mean))

    def table(self, x: np.ndarray) -> pd.DataFrame:
        """The covariates as an analyst would hold them."""
        return covariate_table(x)

    def observe(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        """The table that an analyst would hold of these units."""
        return self.record(rng, x, hidden, self.dose(rng, x, hidden, experiment), experiment)

    def record(
        self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray, experiment: bool
    ) -> pd.DataFrame:
        """That table, once they have got this `dose`."""
        short_term = self.short_term(x, hidden, dose, rng.normal(0, NOISE, (len(x), self.steps)))
        columns = {"dose": dose} | {f"s{t + 1}": short_term[:, t] for t in range(self.steps)}
        if not experiment:
            columns["y"] = self.measure(rng, self.outcome(x, dose, short_term))
        return pd.concat([self.table(x), pd.DataFrame(columns)], axis=1)


def covariate_table(x: np.ndarray) -> pd.DataFrame:
    """Columns x1, x2, ..."""
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])])


def paper_recursion(drive: np.ndarray) -> np.ndarray:
    """S_t = drive_t + half the mean of the earlier S, which is 0 at the first step."""
    short_term = drive.copy()
    for t in range(1, drive.shape[1]):
        short_term[:, t] += 0.5 * short_term[:, :t].mean(axis=1)
    return short_term


def paper_link(dose: np.ndarray, short_term: np.ndarray) -> np.ndarray:
    """The part of the paper's long-term outcome that comes from its seven short-term steps."""
    return dose * (short_term @ np.exp(1 / np.arange(1, 8))) / 7


@dataclass(frozen=True)
class Dataset:
    """Two tables to fit on, and new units whose true curves are known."""

    observational: pd.DataFrame
    experimental: pd.DataFrame
    test: pd.DataFrame
    _unit_mean: Callable[[np.ndarray], np.ndarray]
    _conditional_mean: Callable[[np.ndarray], np.ndarray] | None
    _arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, Any]:
        """The keyword arguments of `fit` for these tables."""
        steps = [name for name in self.experimental if name.startswith("s")]
        cluster = {"cluster": "cluster"} if "cluster" in self.experimental else {}
        return (
            {"dose": "dose", "outcome": "y", "short_term": steps, "covariates": list(self.test)}
            | cluster
            | self._arguments
        )

    def true_curves(self, doses: Any = MISE_DOSES, unit: bool = False) -> np.ndarray:
        """(test units, doses): E[Y(a) | x]. With `unit`, or on semi-synthetic data, E[Y(a) | x, U]."""
        mean = self._unit_mean if unit or self._conditional_mean is None else self._conditional_mean
        return np.stack([mean(np.full(len(self.test), float(dose))) for dose in doses], axis=1)

    def mise(self, curves: np.ndarray) -> dict[str, float]:
        """Unit MISE and, where it is known, conditional MISE of `curves` (test units, `MISE_DOSES`)."""
        kinds = {"unit_mise": True} | ({"conditional_mise": False} if self._conditional_mean else {})
        return {
            name: float(np.trapezoid((curves - self.true_curves(unit=unit)) ** 2, MISE_DOSES).mean())
            for name, unit in kinds.items()
        }


class Population(World):
    """A world that also draws its own units."""

    def units(self, rng: np.random.Generator, count: int, experiment: bool) -> tuple[np.ndarray, np.ndarray]:
        """Covariates and hidden confounders."""
        raise NotImplementedError

    def conditional_mean(self, x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        """E[Y(a) | x]."""
        raise NotImplementedError

    def draw(self, seed: int, observational: int, experimental: int, test: int) -> Dataset:
        """One data set. Each table has its own stream, so changing one size leaves the others as they are."""
        first, second, third = (np.random.default_rng([seed, stream]) for stream in (1, 2, 3))
        x, hidden = self.units(third, test, False)
        return Dataset(
            self.observe(first, *self.units(first, observational, False), False),
            self.observe(second, *self.units(second, experimental, True), True),
            self.table(x),
            lambda dose: self.unit_mean(x, hidden, dose),
            lambda dose: self.conditional_mean(x, dose),
            dict(self.arguments),
        )
