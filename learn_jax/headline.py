"""The comparison that a summary or a report leads with, and the comparisons among arms."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from learn_jax.curves import Average, Band, Curves
from learn_jax.data.arms import Arms
from learn_jax.decisions.arms import lever_contrasts, winner
from learn_jax.effect import lift_of
from learn_jax.errors import InputError
from learn_jax.score import Estimate


class Comparisons(NamedTuple):
    """Of the population's average curve."""

    curves: Curves
    average: Callable[[np.ndarray, bool], Average]  #: from doses (1, m), and whether their contrast is asked for

    @property
    def _arms(self) -> Arms:
        assert self.curves.encoder.arms
        return self.curves.encoder.arms

    def among_arms(self, contrasts: np.ndarray) -> Estimate:
        """In the user's units, for weights (arms, q) that add up to 0."""
        levels = self.average(np.arange(len(contrasts), dtype=float)[None], False)
        return levels.modelled.times(self.curves.scale * contrasts)._replace(value=levels.reported @ contrasts)

    def against(self, base: float) -> tuple[np.ndarray, Estimate]:
        """The other arms' codes, and their effects over the arm `base`."""
        arms = self._arms
        others, each = arms.listed[arms.listed != base], np.eye(arms.tried)
        return others, self.among_arms((each[others.astype(int)] - each[int(base)]).T)

    def best(self, base: float, sign: int, alpha: float) -> tuple[float, Band]:
        """The arm with the best effect over the arm `base`, and that effect, as in `winner`."""
        others, effects = self.against(base)
        place, band = (
            winner(effects.scaled(sign), alpha) if len(others) > 1 else (0, Band.of(effects.scaled(sign), alpha))
        )
        estimate, *ends = np.clip(sign * np.ravel(band), *self.curves.encoder.effect_limits)
        return float(others[place]), Band(estimate, min(ends), max(ends))

    def headline(self, first: float, second: float | None, sign: int = 1) -> tuple[np.ndarray, dict[str, Any]]:
        """Two doses, and the summary's `effect`. If there is no `second`, it is the best arm."""
        encoder, picked = self.curves.encoder, None
        if second is None:
            second, picked = self.best(first, sign, 0.05)
        ends = np.array([first, second])
        rivals = encoder.arms.tried - 1 if encoder.arms and picked else 1
        band = picked if picked and rivals > 1 else self.curves.band(self.average(ends[None], True), 0.05)
        found: dict[str, Any] = {"doses": encoder.shown(ends), **band.figures, "best_of": rivals, "lift": None}
        # The lift of a winner would have its curse.
        with suppress(InputError):
            if rivals == 1:
                found["lift"] = Band.of(lift_of(self.curves, self.average(ends[None], False)), 0.05).figures
        return ends, found

    def of_arms(self, base: float) -> dict[str, Any]:
        """The summary's `arms` and `levers`. Each interval holds on its own."""
        arms = self._arms

        def lines(name: str, labels: list[Any], effects: Estimate) -> list[dict[str, Any]]:
            bands = np.transpose(Band.of(effects, 0.05)).tolist()
            return [{name: label} | Band(*band).figures for label, band in zip(labels, bands, strict=True)]

        others, effects = self.against(base)
        found = {"arms": lines("arm", self.curves.encoder.shown(others), effects)}
        if len(arms.levers) > 1 and (levers := dict(lever_contrasts(arms))):
            found["levers"] = lines("effect", [*levers], self.among_arms(np.transpose([*levers.values()])))
        return found
