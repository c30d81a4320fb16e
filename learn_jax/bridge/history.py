"""What the bridge is learned from, and what an assumption tells it."""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from learn_jax.bridge.steps import Steps, fill_gaps
from learn_jax.data.cells import key
from learn_jax.data.encoder import Encoder
from learn_jax.data.encoding import Prepared
from learn_jax.errors import InputError, unknown
from learn_jax.learners import IDENTITY, Link, allowed_links, screen
from learn_jax.sample import Sample
from learn_jax.score import OBSERVATIONAL, Estimate, Sampling, Shown
from learn_jax.settings import Settings
from learn_jax.shards import Shards


class Premise(NamedTuple):
    """m(x, a, s) = known · s + a learned function of x, a and some of s. Arrays are over the columns of s."""

    learned: np.ndarray | slice = slice(None)  #: the columns that the bridge learns from
    known: np.ndarray | None = None  #: slopes on the standardized outcome. They need the identity link
    sees_dose: bool = True
    #: If `known` is an estimate: the direction in which it may err, and the size (1,) of that error.
    error: tuple[np.ndarray, Estimate] | None = None
    #: If the steps may show only a share of the hidden cause: which, given three slopes and R², as in partial.py.
    shown: Callable[[Estimate, float], Shown] | None = None
    doubts: np.ndarray | None = None  #: (d, r) further errors of `known`, each of one deviation
    figures: Mapping[str, Any] = MappingProxyType({})  #: for the summary
    warnings: tuple[str, ...] = ()

    @property
    def may_miss_a_push(self) -> bool:
        """Whether the history cannot show that the dose has done its work by the last step."""
        return not self.sees_dose and ("surrogate_p_value" not in self.figures or bool(self.warnings))


class History(NamedTuple):
    """The observational sample, with its covariates screened and its gaps filled."""

    sample: Sample
    rest: Shards[Sample]  #: further rows of a large one
    projection: np.ndarray  #: (p, d) to the screened covariates
    steps: Steps
    fold: np.ndarray
    true_dose: np.ndarray | None  #: as `Prepared.history_dose`
    step_scales: np.ndarray  #: as `Prepared.short_term_scale`
    step_centres: np.ndarray
    encoder: Encoder
    settings: Settings

    @classmethod
    def of(cls, prepared: Prepared, settings: Settings, seed: int) -> "History":
        """The experiment among the `prepared` tables is not read."""
        sample, rest, projection = prepared.observational, prepared.rest, screen(prepared.observational)
        if prepared.history_dose is not None:
            drawn = sample.dose
            rest = rest.map(lambda shard: shard._replace(dose=np.resize(drawn, shard.size)))
        steps, fold = fill_gaps(sample, projection, sample.observed.any(axis=0)), sample.folds(settings.folds, seed)
        scales = prepared.short_term_scale, prepared.short_term_centre
        return cls(
            sample, rest, projection, steps, fold, prepared.history_dose, *scales, prepared.encoder, settings
        )

    @property
    def sampling(self) -> Sampling:
        return Sampling.of(OBSERVATIONAL, self.sample)

    @property
    def used(self) -> np.ndarray:
        """(steps, measures): the cells that are short-term columns."""
        return self.sample.observed.any(axis=0)

    @property
    def step_of_column(self) -> np.ndarray:
        """(d,)."""
        return np.nonzero(self.used)[0]

    @property
    def last_column(self) -> int:
        """The place of the last step's measure that goes most with the outcome."""
        last = np.flatnonzero(self.step_of_column == self.step_of_column.max())
        return int(last[np.abs(self.sample.outcome @ self.steps.values[:, last]).argmax()])

    def column(self, name: str) -> int:
        """The place of the short-term column that the setting `same_scale` names."""
        names = self.encoder.roles.measures
        if key(name) not in map(key, names):
            raise unknown("short-term column", name, names, " under same_scale")
        return [*map(key, names)].index(key(name))

    @property
    def steps_of(self) -> Callable[..., Steps]:
        """`fill_gaps`, for another table. It holds no rows, so a worker gets none with it."""
        return partial(fill_gaps, projection=self.projection, used=self.used)

    def links(self, premise: Premise) -> list[Link]:
        """Those that the settings, the outcome and the `premise` allow."""
        encoder, setting = self.encoder, self.settings.link
        if premise.known is None:
            scale = encoder.outcome_mean, encoder.outcome_scale
            return allowed_links(setting, self.sample.outcome, *scale, encoder.outcome_limits)
        if setting not in ("auto", "identity"):
            raise InputError(
                f"The assumption {self.settings.assumption!r} is about differences. Set link to 'identity'."
            )
        return [IDENTITY]
