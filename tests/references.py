"""Slow, plain float64 versions of what the package computes quickly."""

import numpy as np


def literal_descent(cost, entropy, step_size, iterations, target=None):
    """The plan after the paper's two updates, written as they are printed."""
    cost = np.asarray(cost, np.float64)
    n, m = cost.shape
    target = np.full(m, 1 / m) if target is None else target
    plan = np.full((n, m), 1 / n)
    for _ in range(iterations):
        gradient = cost + entropy * np.log(plan @ target)[:, None]
        plan = plan * np.exp(-step_size * gradient)
        plan = plan / plan.sum(axis=0)
    return plan * target
