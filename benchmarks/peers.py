"""What an analyst could do with EconML and scikit-learn. Each peer maps a data set to curves on its test units."""

from collections.abc import Callable

import numpy as np
from econml.dml import CausalForestDML, LinearDML
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.preprocessing import FunctionTransformer

from learn_jax.datasets import MISE_DOSES, Dataset


def _booster(seed: int, depth: int = 4) -> HistGradientBoostingRegressor:
    return HistGradientBoostingRegressor(
        max_depth=depth, max_iter=300, min_samples_leaf=10, early_stopping=True, random_state=seed
    )


def _arrays(data: Dataset, seed: int, imputed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariates, dose and outcome: of the observational sample, or of the experiment with imputed outcomes."""
    covariates = data.columns["covariates"]
    table, outcome = data.observational, data.observational["y"].to_numpy()
    if imputed:
        inputs = [*covariates, "dose", *data.columns["short_term"]]
        table, outcome = (
            data.experimental,
            _booster(seed, 6).fit(table[inputs], outcome).predict(data.experimental[inputs]),
        )
    return table[covariates].to_numpy(), table["dose"].to_numpy(), outcome


def boosting(data: Dataset, seed: int) -> np.ndarray:
    """Boosting on the experiment, with outcomes imputed by boosting, and its depth chosen by cross-validation."""
    x, dose, outcome = _arrays(data, seed, imputed=True)
    model = GridSearchCV(_booster(seed), {"max_depth": [2, 3, 5]}, cv=3).fit(np.column_stack([x, dose]), outcome)
    units = data.test.to_numpy()
    return np.column_stack([model.predict(np.column_stack([units, np.full(len(units), a)])) for a in MISE_DOSES])


def _double_learning(kind: type, imputed: bool, **options: int) -> Callable[[Dataset, int], np.ndarray]:
    def curves(data: Dataset, seed: int) -> np.ndarray:
        x, dose, outcome = _arrays(data, seed, imputed)
        model = kind(
            model_y=_booster(seed),
            model_t=MultiOutputRegressor(_booster(seed, 3)),
            treatment_featurizer=FunctionTransformer(lambda a: np.column_stack([a, a**2])),
            random_state=seed,
            **options,
        ).fit(outcome, dose, X=x)
        # EconML gives effects only. The level is a regression of what is left when each effect is taken off.
        level = (
            _booster(seed).fit(x, outcome - model.effect(x, T0=0.5, T1=dose)).predict(units := data.test.to_numpy())
        )
        slopes = model.const_marginal_effect(units).reshape(len(units), 2)
        return level[:, None] + slopes @ np.stack([MISE_DOSES - 0.5, MISE_DOSES**2 - 0.25])

    return curves


_FOREST = {"n_estimators": 100, "min_samples_leaf": 20, "n_jobs": 1}
PEERS = {
    "LinearDML": _double_learning(LinearDML, False),
    "CausalForestDML": _double_learning(CausalForestDML, False, **_FOREST),
    "LinearDML, imputed": _double_learning(LinearDML, True),
    "CausalForestDML, imputed": _double_learning(CausalForestDML, True, **_FOREST),
    "boosting, imputed": boosting,
}
