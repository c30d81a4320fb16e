"""What an analyst could do with scikit-learn, LightGBM and EconML. A peer gives the test units' curves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import joblib
import lightgbm
import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.preprocessing import FunctionTransformer

from learn_jax.datasets import MISE_DOSES, Dataset

_RIDGES = np.geomspace(1e-2, 1e5, 15)
_TUNING_ROWS = 1500
_IMPUTED: dict[tuple[int, str | None], np.ndarray] = {}


class Arrays(NamedTuple):
    """Standardized covariates and short-term outcomes. A category has a column for each level."""

    x: np.ndarray
    dose: np.ndarray
    short_term: np.ndarray
    outcome: np.ndarray
    trial_x: np.ndarray
    trial_dose: np.ndarray
    trial_short_term: np.ndarray
    units: np.ndarray
    numeric: int  #: the first columns of x are not levels


def arrays(data: Dataset) -> Arrays:
    """A data set as the peers take it: without rows that have no outcome, and with gaps filled by regression."""
    steps = data.columns["short_term"]
    first, second = data.observational.dropna(subset="y"), data.experimental.dropna(subset=steps, how="all")
    if second[steps].isna().any(axis=None):
        second = second.copy()
        known = [*second.select_dtypes("number").columns.intersection([*data.test, "dose"]), *steps]
        second[known] = IterativeImputer(skip_complete=True).fit_transform(second[known])
    x = pd.concat([table[list(data.test)] for table in (first, second, data.test)])
    numbers = x.select_dtypes("number")
    numbers = (numbers - numbers.mean()) / numbers.std()
    x = pd.get_dummies(x.assign(**numbers), dtype=float).to_numpy()
    x, trial_x, units = np.split(x, [len(first), len(first) + len(second)])
    seen, read = (((t[steps] - first[steps].mean()) / first[steps].std()).to_numpy() for t in (first, second))
    dose, outcome, trial_dose = (each.to_numpy() for each in (first["dose"], first["y"], second["dose"]))
    return Arrays(x, dose, seen, outcome, trial_x, trial_dose, read, units, numbers.shape[1])


def _curves(predict: Callable[[np.ndarray, np.ndarray], np.ndarray], units: np.ndarray) -> np.ndarray:
    return np.column_stack([predict(units, np.full(len(units), dose)) for dose in MISE_DOSES])


def _powers(dose: np.ndarray, degree: int) -> np.ndarray:
    """Legendre's polynomials, of variance 1 on [0, 1]."""
    return np.polynomial.legendre.legvander(2 * dose - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


def _varying(columns: np.ndarray, dose: np.ndarray) -> np.ndarray:
    return (columns[:, :, None] * _powers(dose, 2)[:, None]).reshape(len(dose), -1)


def lasso(data: Dataset, seed: int) -> np.ndarray:
    """A ridge curve and bridge on x, x² and a quadratic in the dose, and a lasso correction from the experiment."""
    own = arrays(data)

    def features(x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        numbers, levels = np.split(x, [own.numeric], axis=1)
        plain = np.column_stack([np.ones(len(x)), numbers, (numbers**2 - 1) / np.sqrt(2)])
        return np.column_stack([_varying(plain, dose), 4 * levels])

    seen, read = features(own.x, own.dose), features(own.trial_x, own.trial_dose)
    curve = RidgeCV(_RIDGES).fit(seen, own.outcome)
    bridge = RidgeCV(_RIDGES).fit(np.hstack([seen, _varying(own.short_term, own.dose)]), own.outcome)
    imputed = bridge.predict(np.hstack([read, _varying(own.trial_short_term, own.trial_dose)]))
    correction = LassoCV(cv=5, eps=1e-2, random_state=seed).fit(read, imputed - curve.predict(read))
    return _curves(lambda x, a: curve.predict(f := features(x, a)) + correction.predict(f), own.units)


def _booster(x: np.ndarray, y: np.ndarray, seed: int) -> Any:
    """The size of the trees and their number are chosen on a fifth of the rows; then all rows are used."""
    held, tried = np.random.default_rng(seed).permutation(len(x)) < len(x) // 5, []
    for leaves in (4, 16):
        settings = {"num_leaves": leaves, "learning_rate": 0.07, "min_data_in_leaf": 10, "num_threads": 1}
        settings |= {"verbosity": -1, "max_bin": 63}
        check, stop = lightgbm.Dataset(x[held], y[held]), lightgbm.early_stopping(20, verbose=False)
        model = lightgbm.train(settings, lightgbm.Dataset(x[~held], y[~held]), 800, [check], callbacks=[stop])
        tried.append((model.best_score["valid_0"]["l2"], model.best_iteration, leaves, settings))
    _, rounds, _, settings = min(tried)
    return lightgbm.train(settings, lightgbm.Dataset(x, y), rounds)


def _boosted_outcomes(own: Arrays, seed: int) -> np.ndarray:
    """Three peers share these, which take minutes on a million rows."""
    if (key := (seed, joblib.hash(own))) not in _IMPUTED:
        bridge = _booster(np.column_stack([own.x, own.dose, own.short_term]), own.outcome, seed)
        _IMPUTED[key] = bridge.predict(np.column_stack([own.trial_x, own.trial_dose, own.trial_short_term]))
    return _IMPUTED[key]


def boosting(data: Dataset, seed: int) -> np.ndarray:
    """A boosted curve and bridge, and a correction: a cubic in the dose, then a lasso on x and x times the dose."""
    own = arrays(data)
    curve = _booster(np.column_stack([own.x, own.dose]), own.outcome, seed)

    def features(x: np.ndarray, dose: np.ndarray) -> np.ndarray:
        return np.hstack([x[:, : own.numeric], x[:, : own.numeric] * _powers(dose, 1)[:, 1:]])

    errors = _boosted_outcomes(own, seed) - curve.predict(np.column_stack([own.trial_x, own.trial_dose]))
    cubic = np.linalg.lstsq(powers := _powers(own.trial_dose, 3), errors, rcond=1e-6)[0]
    rest = LassoCV(cv=5, eps=1e-2).fit(features(own.trial_x, own.trial_dose), errors - powers @ cubic)
    return _curves(
        lambda x, a: curve.predict(np.column_stack([x, a])) + _powers(a, 3) @ cubic + rest.predict(features(x, a)),
        own.units,
    )


def experiment_boosting(data: Dataset, seed: int) -> np.ndarray:
    """Boosting on the experiment alone, with outcomes imputed by a boosted bridge."""
    own = arrays(data)
    curve = _booster(np.column_stack([own.trial_x, own.trial_dose]), _boosted_outcomes(own, seed), seed)
    return _curves(lambda x, a: curve.predict(np.column_stack([x, a])), own.units)


def _kernel(first: np.ndarray, second: np.ndarray, scale: float) -> np.ndarray:
    """Gaussian, with a length of `scale` times the typical distance between the rows of `second`."""
    first, second = (np.float32(each.reshape(len(each), -1)) for each in (first, second))
    return np.exp(
        euclidean_distances(first, second, squared=True) / np.float32(-4 * scale**2 * second.var(axis=0).sum())
    )


def _tuned(blocks: list[np.ndarray], targets: np.ndarray) -> tuple[list[float], float]:
    """Each block's length, in turn, and the ridge, by the leave-one-out error."""

    def error(scales: list[float]) -> tuple[float, float]:
        values, vectors = np.linalg.eigh(
            np.prod([_kernel(b, b, s) for b, s in zip(blocks, scales, strict=True)], 0)
        )
        rotated, tried = vectors.T @ targets, []
        for ridge in np.geomspace(1e-3, 1e2, 11):
            inverse = 1 / (np.maximum(values, 0) + ridge)
            errors = vectors @ (inverse[:, None] * rotated) / (vectors**2 @ inverse)[:, None]
            tried.append((float((errors**2).sum()), ridge))
        return min(tried)

    scales = [2.0] * len(blocks)
    best = error(scales)
    for index in range(len(blocks)):
        for scale in (1.0, 4.0):
            if (found := error(other := [*scales[:index], scale, *scales[index + 1 :]])) < best:
                best, scales = found, other
    return scales, best[1]


def kernel_ridge(data: Dataset, seed: int) -> np.ndarray:
    """Singh and Zhou's estimator: a kernel ridge bridge, integrated over the experiment's mean embedding of S."""
    own, some = arrays(data), slice(_TUNING_ROWS)
    seen, centre = [own.x, own.dose, own.short_term], own.outcome.mean()
    scales, ridge = _tuned([block[some] for block in seen], np.float32(own.outcome[some, None] - centre))
    gram = _kernel(own.x, own.x, scales[0])
    for block, scale in zip(seen[1:], scales[1:], strict=True):
        gram *= _kernel(block, block, scale)
    gram = gram.astype(float) + (ridge + 1e-3) * np.eye(len(gram))
    alpha = np.float32(linalg.cho_solve(linalg.cho_factor(gram, overwrite_a=True), own.outcome - centre))

    # The embedding is centred, and is tuned on the part of the features of S that the bridge reads.
    read = [own.trial_x, own.trial_dose]
    through = _kernel(own.trial_short_term, own.short_term, scales[2])
    mean = through.mean(axis=0)
    at_own = _kernel(own.trial_x[:50], own.x, scales[0]) * _kernel(own.trial_dose[:50], own.dose, scales[1]) * alpha
    lengths, ridge = _tuned(read, (through - mean) @ at_own.T)
    gram = np.prod([_kernel(block, block, length) for block, length in zip(read, lengths, strict=True)], axis=0)
    embedding = np.float32(np.linalg.solve(gram.astype(float) + ridge * np.eye(len(gram)), through - mean))

    near, near_trial = _kernel(own.units, own.x, scales[0]) * alpha, _kernel(own.units, own.trial_x, lengths[0])
    by_dose = zip(
        _kernel(MISE_DOSES, own.dose, scales[1]), _kernel(MISE_DOSES, own.trial_dose, lengths[1]), strict=True
    )
    curves = [(near * ((near_trial * second) @ embedding + mean)) @ first for first, second in by_dose]
    return centre + np.column_stack(curves)


def double_learning(data: Dataset, seed: int) -> np.ndarray:
    """EconML's LinearDML, with a quadratic in the dose, on the experiment with outcomes imputed by boosting."""
    from econml.dml import LinearDML
    from sklearn.ensemble import HistGradientBoostingRegressor

    own = arrays(data)
    x, units, imputed = own.trial_x[:, : own.numeric], own.units[:, : own.numeric], _boosted_outcomes(own, seed)
    model = LinearDML(
        model_y=HistGradientBoostingRegressor(max_depth=4, min_samples_leaf=10, random_state=seed),
        model_t=RidgeCV(_RIDGES),
        treatment_featurizer=FunctionTransformer(lambda a: np.column_stack([a, a**2])),
        random_state=seed,
    ).fit(imputed, own.trial_dose, X=x)
    # EconML gives effects only. The level is a regression of what is left when each effect is taken off.
    level = _booster(own.trial_x, imputed - model.effect(x, T0=0.5, T1=own.trial_dose), seed).predict(own.units)
    slopes = model.const_marginal_effect(units).reshape(len(units), 2)
    return level[:, None] + slopes @ np.stack([MISE_DOSES - 0.5, MISE_DOSES**2 - 0.25])


PEERS = {"lasso": lasso, "boosting": boosting, "kernel ridge": kernel_ridge, "LinearDML": double_learning}
PEERS["boosting on the experiment"] = experiment_boosting
