"""Terms: products of a unit's features with its dose's, and the matrices and predictions that they make."""

from collections.abc import Sequence

import numpy as np

Features = dict[str, np.ndarray]
Both = tuple[Features, Features]  #: of the units, and of their doses
#: A set of unit features and a set of dose features. The term has every product of one with the other.
Term = tuple[str, str]


def columns_of(terms: Sequence[Term], unit: Features, dose: Features) -> np.ndarray:
    """(n, columns): the terms' products, for features of n units and of their n doses."""
    own, count = places(terms, unit, dose), len(unit[terms[0][0]])
    # Rows are many and a term's columns few, so each column is one run in memory.
    result = np.empty((sum(map(len, own.values())), count))
    for (u, d), where in own.items():
        if len(where):
            out = result[where[0] : where[-1] + 1].reshape(unit[u].shape[1], dose[d].shape[1], count)
            np.multiply(np.ascontiguousarray(unit[u].T)[:, None], np.ascontiguousarray(dose[d].T), out=out)
    return result.T


def places(terms: Sequence[Term], unit: Features, dose: Features) -> dict[Term, np.ndarray]:
    """Where each term's columns are."""
    edges = np.cumsum([0, *(unit[u].shape[-1] * dose[d].shape[-1] for u, d in terms)])
    return {term: np.arange(*edges[index : index + 2]) for index, term in enumerate(terms)}


def evaluate(terms: Sequence[Term], coefficients: np.ndarray, unit: Features, dose: Features) -> np.ndarray:
    """(n, m, K): `columns_of` times `coefficients` (columns, K), for dose features (n or 1, m, ·), term by term."""
    start, members, by_dose = 0, coefficients.shape[1], dict[str, np.ndarray]()
    for u, d in terms:
        count, size = unit[u].shape[1], dose[d].shape[2]
        part = coefficients[start : start + count * size].reshape(count, size, members).swapaxes(1, 2)
        own = (unit[u] @ part.reshape(count, members * size)).reshape(len(unit[u]), members, size)
        by_dose[d], start = by_dose[d] + own if d in by_dose else own, start + count * size
    total = np.zeros((1, members, 1))
    # The doses come last in memory, where the longest runs are. Features that all units share take one product.
    for shared in (True, False):
        if names := [d for d in by_dose if (len(dose[d]) == 1) == shared]:
            left, right = np.dstack([by_dose[d] for d in names]), np.hstack([dose[d].swapaxes(1, 2) for d in names])
            total = total + (np.tensordot(left, right[0], 1) if shared else left @ right)
    return total.swapaxes(1, 2)
