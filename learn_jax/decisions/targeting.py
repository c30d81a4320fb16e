"""The effect among the units that the curves rank highest (grf's targeting operator characteristic).

Each fold's rows judge the ranking of the fit that never saw them, so a ranking of noise gives a flat curve.
"""

from functools import partial

import numpy as np
from scipy import optimize

from learn_jax.curves import Band, FoldCurves, HeldOut
from learn_jax.score import Estimate

SHARES = np.arange(1, 11) / 10
# Effects this close, in deviations of the outcome, are tied: such units share the last places evenly.
_TIE = 1e-4


def _membership(effects: np.ndarray, cut: np.ndarray | float) -> np.ndarray:
    return np.clip((effects - cut) / _TIE + 0.5, 0, 1)


def _cut(effects: np.ndarray, share: float) -> float:
    """The effect above which this `share` of the units lies."""
    ends = effects.min() - _TIE, effects.max() + _TIE
    return optimize.brentq(lambda cut: _membership(effects, cut).mean() - share, *ends)


def _top(held: HeldOut, units: FoldCurves, contrast: np.ndarray, share: float) -> tuple[Estimate, np.ndarray]:
    """The effect in the top `share` of the `units`, by their held-out curves, and its weights."""
    scale = held.scorer.curves.encoder.outcome_scale
    effects, x = units.likely @ contrast / scale, units.x
    cuts = np.array([[_cut(own, share)] for own in effects])
    top = _membership(effects, cuts) / share

    def members(fold: int, _: np.ndarray, own: np.ndarray) -> np.ndarray:
        return _membership(own @ contrast / scale, cuts[fold])[:, None] - share

    found = held.score(units, top[:, None, :, None] * contrast / len(x), members)
    # The units `x` are a sample of the population, and so is their cut.
    sampling = np.std((top * (effects - cuts)).mean(axis=0)) * scale / np.sqrt(len(x))
    return found.allowing_for({"population": np.full((1, 1), sampling)}), top.mean(axis=0)


def targeting_curve(held: HeldOut, x: np.ndarray, ends: np.ndarray, everyone: Band, alpha: float) -> Band:
    """At `SHARES` of a population like `x`. The last is `everyone`, its average effect between the doses `ends`."""
    contrast = np.diff(held.on_grid(ends), axis=0)[0]
    found, tops = zip(*map(partial(_top, held, held.curves(x), contrast), SHARES[:-1]), strict=True)
    # The average's interval knows of doses and units that were not tried, and no part is surer than the whole.
    parts = Band(*np.hstack([Band.of(each, alpha) for each in found])).no_narrower_than(everyone)
    # The whole fit ranks better than one without a fold. Only it can say by how much, so that moves only the top.
    effects = np.diff(held.scorer.curves.predict(x, ends[None]))[:, 0]
    best = np.interp(SHARES[:-1], np.arange(len(x) + 1) / len(x), np.r_[0, np.sort(effects)[::-1].cumsum()])
    parts = parts._replace(upper=parts.upper + (best / SHARES[:-1] - np.array(tops) @ effects).clip(0) / len(x))
    return Band(*np.hstack([np.clip(parts, *held.scorer.curves.encoder.effect_limits), everyone]))
