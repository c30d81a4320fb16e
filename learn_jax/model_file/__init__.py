"""A fitted model to and from its file. docs/files.md describes the format, and schema.py declares its records.

Files of earlier versions are put in today's records by migration.py. Where their estimator differed from today's,
frozen code answers for them: version_4.py for versions 3 and 4, and the modules `earlier_*` for 1 and 2.
"""

from typing import Any

import numpy as np
from flax.traverse_util import unflatten_dict

from learn_jax.data.covariates import Covariate
from learn_jax.data.encoder import Encoder
from learn_jax.data.roles import Roles
from learn_jax.data.study import Study
from learn_jax.fitted import Fitted
from learn_jax.learners.scikit import NOT_STORED, name_of
from learn_jax.methods import Method, build, settings_for
from learn_jax.model_file.earlier_networks import method_for
from learn_jax.model_file.migration import migrated
from learn_jax.schema import packed, stored, unpacked
from learn_jax.settings import Settings
from learn_jax.storage import PathLike, read_arrays, write_arrays
from learn_jax.warnings import without_cells

stored(
    "encoder", "roles covariates dose_range whole_doses outcome_mean outcome_scale binary missing mostly_zero arms"
)(Encoder)
stored("roles", "dose outcome short_term covariates cluster sample_weight study levers")(Roles)
stored("study", "event horizon restricted_mean instrument strata experiment_outcomes time sustained")(Study)
stored("covariate", "name kind missing_share mean scale low high levels shares doses numbers")(Covariate)
_KEYS = ("curves", "population", "scorer", "history", "weights", "dose_counts", "sums", "through_steps", "path")


def write_model(path: PathLike, fitted: Fitted, settings: Settings) -> None:
    """Store a fit with all of its settings, so that later defaults cannot change it."""
    drawn = fitted.history, fitted.weights, fitted.dose_counts
    parts = fitted.curves, fitted.population, fitted.scorer, *drawn, fitted.sums, fitted.through_steps, fitted.path
    tree, arrays = packed(dict(zip(_KEYS, parts, strict=True)), {"method": Method})
    if not isinstance(regressor := settings.bridge_learner, str | None):
        regressor = name_of(regressor) + NOT_STORED
    header = {
        "settings": settings.as_dict() | {"bridge_learner": regressor},
        "metrics": without_cells(fitted.metrics),
        "model": tree,
    }
    header["steps"] = [*map(len, fitted.curves.encoder.roles.short_term)]
    write_arrays(path, "model", header, arrays)


def read_model(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Fitted, Settings]:
    """The inverse of `write_model`, for the content of a file of any version."""
    name = header["metrics"]["method"]
    # Versions 1 and 2 did not cut the budget on small tables, and had one assumption.
    settings = settings_for(
        name, {"most_epochs": None, "assumption": "latent", "drift": False} | header["settings"]
    )
    steps = header.get("steps") or [*map(len, header["encoder"]["roles"]["short_term"])]
    method = build(method_for(name, arrays), settings, (len(steps), max(steps)))
    if "model" not in header:
        return migrated(header, unflatten_dict(arrays, sep="/"), method, settings.grounding), settings
    parts = unpacked(header["model"], arrays, {"method": method})
    *own, sums, through_steps, steps = (parts[key] for key in _KEYS)
    return Fitted(*own, header["metrics"], sums, through_steps, steps), settings  # type: ignore[call-arg]
