"""Long-term dose-response curves from a confounded sample and a short-term experiment."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from learn_jax import warnings as warnings
from learn_jax.errors import DataWarning, DivergedError, InputError, NotFittedError
from learn_jax.settings import Settings

if TYPE_CHECKING:
    from learn_jax.comparing import compare_assumptions
    from learn_jax.data.reading import read_table
    from learn_jax.decisions.planning import plan_experiment
    from learn_jax.estimator import LongTermDoseResponse, fit_many, load
    from learn_jax.outcomes import fit_outcomes
    from learn_jax.portfolio.bridge import Bridge

# JAX would otherwise take three quarters of a card's memory at once. What the user has set stands.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

__version__ = "0.5.0"
__all__ = [
    "Bridge",
    "DataWarning",
    "DivergedError",
    "InputError",
    "LongTermDoseResponse",
    "NotFittedError",
    "Settings",
    "compare_assumptions",
    "fit_many",
    "fit_outcomes",
    "load",
    "plan_experiment",
    "read_table",
]
_HOMES = {
    "Bridge": "portfolio.bridge",
    "compare_assumptions": "comparing",
    "fit_outcomes": "outcomes",
    "plan_experiment": "decisions.planning",
    "read_table": "data.reading",
}


def __getattr__(name: str) -> Any:
    # JAX and pandas load on first use, so that --help answers at once.
    if name not in __all__:
        raise AttributeError(f"module 'learn_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"learn_jax.{_HOMES.get(name, 'estimator')}"), name)
