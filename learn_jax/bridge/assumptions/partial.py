"""The steps show the hidden cause at least in part.

    m_share = h + (m − h) / share,    with a share from 1 down to a little under R²

h is the history's curve, m the bridge of `latent`, and R² the part of Y's variance around h that the steps explain.
The share is 1 if doses were chosen by the steps, and R² if they were chosen by Y itself: those are the direct and
the reverse regression (Klepper and Leamer 1984).

That range is wide, and the experiment narrows it. It measures M, the effect through the steps. The steps show the
dose's work only in part too, so an effect that goes through what they measure is M over a second such share. What
is left is a direct effect, which is taken to be small more often than large.
"""

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.bridge.assumptions import register
from learn_jax.bridge.history import History, Premise
from learn_jax.score import Estimate, Shown

# The posterior is taken on so many shares.
_SHARES = 41


def _bridged_at(shares: np.ndarray) -> np.ndarray:
    """(3, shares): the weights on θ, θ_o and M that give θ(share)."""
    return np.stack([1 / shares, 1 - 1 / shares, 0 * shares])


def shown(slopes: Estimate, explained: float) -> Shown:
    """From R², which is `explained`, and the `slopes` θ, θ_o and M, in deviations of Y for one of the dose."""
    shares = explained ** np.linspace(0, tuning.LEAST_SHOWN, _SHARES)
    prior = np.r_[tuning.FULLY_SHOWN, np.full(_SHARES - 1, (1 - tuning.FULLY_SHOWN) / (_SHARES - 1))]

    # The direct effect θ(share) − M / second share, for each pair of shares. Its prior is Cauchy's.
    weights = _bridged_at(shares)[:, :, None] - np.outer([0, 0, 1], 1 / shares)[:, None]
    direct = np.tensordot(slopes.value, weights, 1)
    noise = np.einsum("iab,ij,jab->ab", weights, slopes.covariance, weights)
    posterior = prior * (stats.cauchy.pdf(direct, scale=np.sqrt(tuning.DIRECT**2 + noise)) @ prior)
    posterior /= posterior.sum()
    median, least = np.interp([0.5, tuning.OPEN], posterior.cumsum(), shares)

    # A correction that is mostly noise is not worth enlarging, so the estimate moves only by its signal's part.
    correction = slopes.times(np.array([[1.0], [-1.0], [0.0]]))
    signal = correction.value[0] ** 2 / (correction.value[0] ** 2 + correction.stderr[0] ** 2 + 1e-300)
    likely = 1 / (1 + signal * (1 / median - 1))
    variances = slopes.times(_bridged_at(np.r_[likely, shares])).stderr ** 2 + 1e-300
    noise = np.sqrt(np.array([variances[0], posterior @ variances[1:]]) / variances[1]).clip(1)
    return Shown(float(likely), float(least), float(noise[0]), float(noise.max()))


@register("partial")
def premise(history: History) -> Premise:
    """The bridge learns from everything, and the experiment then says how far to trust it."""
    return Premise(shown=shown)
