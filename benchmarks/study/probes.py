"""RQ2 and RQ3: measurements inside a trained LEARN network."""

from functools import partial
from typing import Any

import jax
import numpy as np

from learn_jax.datasets import GENERATORS
from learn_jax.datasets.world import covariate_table
from learn_jax.diagnostics.dependence import conditional_hsic, hsic
from learn_jax.fitting import Task
from learn_jax.methods import Method, hyper_of
from learn_jax.methods.learn import COST_SCALES, Outputs
from learn_jax.ot import mirror_descent, semi_relaxed, separable_cost
from learn_jax.sample import Sample
from learn_jax.training.ensemble import Ensemble

_UNITS = 1024
_PROBE_DOSE = 0.75
_EPSILON = 0.05


@partial(jax.jit, static_argnums=0)
def _all_parts(method: Method, params: Any, covariates: Any, dose: Any) -> Outputs:
    return method.apply(params, covariates, dose, method="all_parts")


def _outputs(ensemble: Ensemble, rows: Sample) -> Outputs:
    params = jax.tree.map(lambda x: x[0], ensemble.params)
    return _all_parts(ensemble.method, params, rows.covariates, rows.dose)


def dependence_removed(task: Task, ensemble: Ensemble, options: dict[str, Any]) -> dict[str, float]:
    """The share by which the representation lowers HSIC, and the weights lower conditional HSIC, on new units."""
    own = {key: value for key, value in options.items() if key != "generator" and not key.endswith("_rows")}
    world, rng = GENERATORS[options["generator"]](task.seed, **own), np.random.default_rng([task.seed, 4])
    raw, hidden = world.units(rng, _UNITS, False)
    dose, fixed = world.dose(rng, raw, hidden, False), np.full(_UNITS, _PROBE_DOSE)
    x, _ = task.prepared.encoder.encode_units(covariate_table(raw))
    # The published cost reads only covariates and doses, so any outcomes will do here.
    rows = task.prepared.observational.take(np.zeros(_UNITS, int))._replace(covariates=x, dose=np.float32(dose))
    weights = ensemble.weights(rows, task.prepared.experimental, hyper_of(task.settings))
    short_term = world.short_term(raw, hidden, fixed, np.zeros((_UNITS, world.steps)))
    potential = {"short_term": short_term, "long_term": world.unit_mean(raw, hidden, fixed)}
    return {"hsic": 1 - hsic(_outputs(ensemble, rows).representation, dose) / hsic(x, dose)} | {
        name: 1 - conditional_hsic(values, dose, x, weights) / conditional_hsic(values, dose, x)
        for name, values in potential.items()
    }


def batch_errors(task: Task, ensemble: Ensemble, sizes: list[int]) -> dict[str, float]:
    """The relative error of the mean mini-batch transport cost, against that of all training rows."""
    settings, observational = task.settings, task.prepared.observational
    samples = observational.take(slice(observational.size * 3 // 4)), task.prepared.experimental
    blocks = zip(*[(_outputs(ensemble, s).embedding, s.covariates, s.dose) for s in samples], strict=True)
    cost = separable_cost((scale, *block) for scale, block in zip(COST_SCALES, blocks, strict=True))
    solvers = {
        "converged": lambda c: semi_relaxed(c, settings.entropy, _EPSILON).cost,
        "100 steps": lambda c: mirror_descent(c, settings.entropy).cost,
    }
    rng, errors = np.random.default_rng(task.seed), {}
    for name, solve in solvers.items():
        whole = float(solve(cost))
        for size in sizes:
            batches = [solve(cost[rng.permutation(len(cost))[:size]]) for _ in range(8)]
            errors[f"{name}:{size}"] = abs(float(np.mean(batches)) - whole) / whole
    return errors
