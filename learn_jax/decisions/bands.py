"""What an average curve shows at all doses at once."""

import numpy as np

from learn_jax.curves import Band, Curves, Units
from learn_jax.score import Estimate


def flat_p_value(curves: Curves, population: Units, doses: np.ndarray) -> float:
    """A test that the curve is the same at all `doses`, by its largest distance from its own mean."""
    distances = curves.average(population, doses[None]).modelled.times(np.eye(len(doses)) - 1 / len(doses))
    draws, largest = distances.largest_errors(), np.abs(distances.least_t).max()
    return float((1 + (draws >= largest).sum()) / (1 + len(draws)))


def behind(curves: Curves, population: Units, dose: float, others: np.ndarray, alpha: float) -> Band:
    """The outcome at each of `others` less that at `dose`, with a band that holds for all at once."""
    change = np.r_[-np.ones((1, len(others))), np.eye(len(others))] * (others != dose)
    found = curves.average(population, np.r_[dose, others][None]).modelled.times(curves.scale * change)
    return Band.of(found, alpha, jointly=True)


def slopes(curve: Estimate, windows: np.ndarray, alpha: float) -> Band:
    """The rise for each unit of dose over the `windows` (m, 2), of a `curve` at their starts, then their ends."""
    count = len(windows)
    return Band.of(curve.times(np.r_[-np.eye(count), np.eye(count)] / np.diff(windows)[:, 0]), alpha)
