"""The paper's News and TCGA generators: real covariates, a fifth of them hidden, and simulated outcomes."""

import numpy as np

from learn_jax.datasets.world import Dataset, World, covariate_table, paper_link, paper_recursion

_SMALLEST_DENOMINATOR = 1e-9
_MODE_RANGE = (1e-3, 1e3)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.copysign(np.maximum(np.abs(bottom), _SMALLEST_DENOMINATOR), bottom)


class SemiSynthetic(World):
    """`growth` is the paper's α and `direct` its λ."""

    steps = 7

    def __init__(self, rng: np.random.Generator, seen: int, hidden: int, growth: float, direct: float) -> None:
        directions = (rng.normal(size=(width, 3)) for width in (seen, hidden))
        self.x_directions, self.u_directions = (v / np.linalg.norm(v, axis=0) for v in directions)
        self.growth, self.direct = growth, direct

    def dose(self, rng: np.random.Generator, x: np.ndarray, hidden: np.ndarray, experiment: bool) -> np.ndarray:
        (_, x2, x3), (_, u2, u3) = (x @ self.x_directions).T, (hidden @ self.u_directions).T
        mode = np.abs(_ratio(x3, 2 * x2) + (0.0 if experiment else _ratio(u3, 2 * u2)))
        return rng.beta(2.0, 1 / np.clip(mode, *_MODE_RANGE))

    def short_term(self, x: np.ndarray, hidden: np.ndarray, dose: np.ndarray, noise: np.ndarray) -> np.ndarray:
        (x1, x2, x3), (u1, u2, u3) = (x @ self.x_directions).T, (hidden @ self.u_directions).T
        # Capping the exponent at log 2 equals the paper's cap of the result at 2, and cannot overflow.
        start = np.exp(np.minimum(_ratio(x2, x3) + _ratio(u2, u3) - 0.3, np.log(2)))
        level = start[:, None] + self.growth * np.outer(x1 + u1, np.arange(1, 8))
        return paper_recursion((8 * (dose - 0.5) ** 2 * np.sin(np.pi / 2 * dose))[:, None] * level + noise)

    def outcome(self, x: np.ndarray, dose: np.ndarray, short_term: np.ndarray) -> np.ndarray:
        return self.direct * x @ self.x_directions[:, :2].sum(axis=1) + paper_link(dose, short_term)


def semi_synthetic(matrix: np.ndarray, seed: int, growth: float, direct: float) -> Dataset:
    """A tenth of the rows of `matrix` are the experiment. Of the others, a fifth are the test units."""
    rng = np.random.default_rng([seed, 0])
    shuffled = matrix[rng.permutation(len(matrix))][:, rng.permutation(matrix.shape[1])]
    x, hidden = np.split(shuffled, [round(0.8 * matrix.shape[1])], axis=1)
    world = SemiSynthetic(rng, x.shape[1], hidden.shape[1], growth, direct)
    experiment, test, rest = np.split(np.arange(len(x)), [len(x) // 10, round(0.28 * len(x))])
    test_x, test_hidden = x[test], hidden[test]
    return Dataset(
        world.observe(rng, x[rest], hidden[rest], False),
        world.observe(rng, x[experiment], hidden[experiment], True),
        covariate_table(test_x),
        lambda dose: world.unit_mean(test_x, test_hidden, dose),
        None,
    )
