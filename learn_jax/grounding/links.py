"""The scale on which an outcome is modelled: η = g(mean)."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from learn_jax.errors import InputError

# Means stay this far inside their range, where the logit and the log are finite. On the log link, 1 is the mean.
_EDGE = 1e-4


class Link(NamedTuple):
    """The modelled outcome is standardized under "identity", as given under "logit", and of mean 1 under "log"."""

    name: str
    offset: float = 0.0  #: the modelled outcome is offset + factor · the standardized one
    factor: float = 1.0
    top: float = 1.0  #: on the log link, no mean exceeds the largest outcome

    def modelled(self, standardized: np.ndarray) -> np.ndarray:
        """A standardized outcome on the modelled scale, and within its range."""
        value = self.offset + self.factor * np.asarray(standardized, float)
        return value if self.name == "identity" else np.clip(value, 0.0, self.top)

    def standardized(self, modelled: np.ndarray) -> np.ndarray:
        """The inverse of `modelled`."""
        return (modelled - self.offset) / self.factor

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        if self.name == "logit":
            return special.logit(np.clip(mean, _EDGE, 1 - _EDGE))
        return np.log(np.clip(mean, _EDGE, self.top)) if self.name == "log" else mean

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """g⁻¹(η)."""
        if self.name == "logit":
            return special.expit(eta)
        return np.exp(np.minimum(eta, np.log(self.top))) if self.name == "log" else eta

    def slope(self, mean: np.ndarray) -> np.ndarray:
        """d mean / dη, which is also the variance function V of a canonical link."""
        if self.name == "identity":
            return np.ones_like(mean)
        return np.maximum(mean * (1 - mean) if self.name == "logit" else mean, _EDGE)

    def step(self, change: np.ndarray) -> float:
        """The share of a Newton step that is safe, given its `change` of each η: V changes by at most e²."""
        return 1.0 if self.name == "identity" else 2 / max(2.0, float(np.abs(change).max()))


IDENTITY = Link("identity")


def choose_link(setting: str, standardized: np.ndarray, mean: float, scale: float) -> Link:
    """Logit for 0 and 1; log for counts and long-tailed amounts that reach toward zero; or as `setting` says."""
    values = mean + scale * standardized.astype(float)
    rounding = 1e-6 * (np.abs(values - mean) + abs(mean))  # What float32 may have put on.
    whole = bool((np.abs(values - np.round(values)) <= rounding).all())
    positive, share = bool((values >= -rounding).all()), bool((values <= 1 + rounding).all())
    if setting == "auto":
        # A Poisson count that reaches so low has a mean below 16, and so a skewness above 1/4.
        skewed = positive and values.min() < scale and stats.skew(values) > (0.25 if whole else 1)
        setting = "logit" if positive and share and whole else "log" if skewed else "identity"
    if setting == "identity":
        return IDENTITY
    if not positive or (setting == "logit" and not share):
        raise InputError(
            f"The {setting} link needs an outcome {'from 0 to 1' if setting == 'logit' else 'of 0 or more'}, "
            f"but this one runs from {values.min():.4g} to {values.max():.4g}. Set link to 'auto' or 'identity'."
        )
    return Link("logit", mean, scale) if setting == "logit" else Link("log", 1.0, scale / mean, values.max() / mean)
