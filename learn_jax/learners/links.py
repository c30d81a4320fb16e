"""The scale on which an outcome is modelled: η = g(mean)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from learn_jax.errors import InputError
from learn_jax.schema import stored


@stored("link", "name offset factor top edge")
class Link(NamedTuple):
    """The modelled outcome is standardized under "identity", as given under "logit", and of mean 1 under "log"."""

    name: str
    offset: float = 0.0  #: the modelled outcome is offset + factor · the standardized one
    factor: float = 1.0
    top: float = 1.0  #: on the log link, no mean exceeds the largest outcome, rounded up so that it is no cell
    edge: float = 1e-4  #: means stay this far inside their range, where the logit and the log are finite

    def modelled(self, standardized: np.ndarray) -> np.ndarray:
        """A standardized outcome on the modelled scale, and within its range."""
        return self.clipped(self.rescaled(standardized))

    def rescaled(self, standardized: np.ndarray) -> np.ndarray:
        """The same, in or out of that range."""
        return self.offset + self.factor * np.asarray(standardized, float)

    def clipped(self, modelled: np.ndarray) -> np.ndarray:
        """Within the outcome's range."""
        return modelled if self.name == "identity" else np.clip(modelled, 0.0, self.top)

    def standardized(self, modelled: np.ndarray) -> np.ndarray:
        """The inverse of `modelled`."""
        return (modelled - self.offset) / self.factor

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        if self.name == "logit":
            return special.logit(np.clip(mean, self.edge, 1 - self.edge))
        return np.log(np.clip(mean, self.edge, self.top)) if self.name == "log" else mean

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """g⁻¹(η)."""
        if self.name == "logit":
            return special.expit(eta)
        return np.exp(np.minimum(eta, np.log(self.top))) if self.name == "log" else eta

    def slope(self, mean: np.ndarray) -> np.ndarray:
        """d mean / dη, which is also the variance function V of a canonical link."""
        if self.name == "identity":
            return np.ones_like(mean)
        return np.maximum(mean * (1 - mean) if self.name == "logit" else mean, self.edge)

    def step(self, change: np.ndarray) -> float:
        """The share of a Newton step that is safe, given its `change` of each η: V changes by at most e²."""
        return 1.0 if self.name == "identity" else 2 / max(2.0, float(np.abs(change).max()))


IDENTITY = Link("identity")


def allowed_links(
    setting: str,
    standardized: np.ndarray,
    mean: float,
    scale: float,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> list[Link]:
    """The link that `setting` names or, for "auto", all that suit the outcome's range, the plainest first.

    An outcome that makes up for censoring may pass the `limits` of the one that it stands for.
    """
    values = np.clip(mean + scale * standardized.astype(float), *limits)
    rounding = 1e-6 * (np.abs(values - mean) + abs(mean))  # What float32 may have put on.
    links = [IDENTITY]
    if (values >= -rounding).all():
        unit = 10 ** (np.floor(np.log10(values.max())) - 1)
        links += [Link("log", 1.0, scale / mean, np.ceil(values.max() / unit - 1e-3) * unit / mean)]
        links += [Link("logit", mean, scale)] if (values <= 1 + rounding).all() else []
    if setting == "auto":
        # Only the logit keeps the chance of an event within 0 and 1. The linear learner is still in the stack.
        binary = limits == (0, 1) or (len(links) == 3 and (np.abs(values - np.round(values)) <= rounding).all())
        return links[-1:] if binary else links
    if not (named := [link for link in links if link.name == setting]):
        raise InputError(
            f"The {setting} link needs an outcome {'from 0 to 1' if setting == 'logit' else 'of 0 or more'}, "
            f"but this one runs from {values.min():.4g} to {values.max():.4g}. Set link to 'auto' or 'identity'."
        )
    return named
