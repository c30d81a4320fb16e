"""One run of each simulated part."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import optimize, sparse

from benchmarks.common import in_new_process, under_latent
from benchmarks.variants.worlds import COLUMNS, World
from learn_jax import LongTermDoseResponse, fit_outcomes
from learn_jax.datasets import generate

INTERVALS = ("a net value", "a sum of effects", "a lift", "a projection", "an experiment alone")
_ENDS, _LEVEL = {"T0": "arm 0", "T1": "arm 1"}, 5.0
_SHARED = {name: value for name, value in COLUMNS.items() if name != "outcome"}


def best_value(values: np.ndarray, costs: np.ndarray, budget: float) -> float:
    """Of a linear program, in which a unit may be split among the doses. Both arrays are (units, doses)."""
    one_each = sparse.kron(sparse.eye(len(values)), np.ones((1, values.shape[1])))
    return -optimize.linprog(-values.ravel(), costs.reshape(1, -1), [budget], one_each, np.ones(len(values))).fun


def arms(count: int, seed: int) -> dict[str, float]:
    """In half of the runs, no arm does anything. The experiment has 100 rows for each arm, and 400 more."""
    rng, null = np.random.default_rng([seed, count]), seed // 2 % 2
    world = World(*rng.normal(0, [[0.4], [0.1]], (2, count)) * (1 - null))
    model = LongTermDoseResponse(seed=seed).fit(
        *world.tables(rng, 2000 + 200 * count, 400 + 100 * count), **COLUMNS
    )
    truth, found = {f"arm {k}": effect for k, effect in enumerate(world.effects)}, {"flat": float(null)}
    for name, own in (("latent covered", under_latent(model)), ("covered", model)):
        effects = own.arm_effects()
        found[name] = effects["arm"].map(truth).between(effects["lower"], effects["upper"]).mean()
    best = model.best_arm()
    errors = {"winner error": best.estimate, "raw error": effects["estimate"].max()}
    found["winner covered"] = best.lower <= truth[best.arm] <= best.upper
    return found | {name: value - truth[best.arm] for name, value in errors.items()}


def decisions(seed: int) -> dict[str, float]:
    """A second outcome follows the last step, and is weighed against the first."""
    rng = np.random.default_rng(seed)
    world = World(np.array([0, 1.0, 0.5]), by_x1=np.array([0, 0.5, -0.5]))
    history, trial = world.tables(rng, 3000, 900)
    history = history.assign(y=history["y"] + _LEVEL, harm=0.4 * history["s3"] + rng.normal(0, 0.3, len(history)))
    outcomes = fit_outcomes(history, trial, outcomes=["y", "harm"], seed=seed, **_SHARED)
    net, early = outcomes.net({"y": 1, "harm": -1.5}), world.table(rng, 1200, 0.0)
    alone = LongTermDoseResponse(seed=seed).fit(
        None, early.assign(y=early["y"].where(early.index < 300)), **COLUMNS
    )
    found = {}
    for suffix, taken in ((", latent", under_latent), ("", lambda same: same)):
        first, harm = taken(outcomes["y"]), taken(outcomes["harm"])
        total, own = (
            first.ate_inference(**_ENDS) - 1.5 * harm.ate_inference(**_ENDS),
            taken(net).ate_inference(**_ENDS),
        )
        intervals = [own.interval(), total.interval(), first.ate_inference(**_ENDS, relative=True).interval()]
        intervals += [first.effect_drivers(**_ENDS).loc[0, ["lower", "upper"]], alone.ate_interval(**_ENDS)]
        for name, (lower, upper), truth in zip(INTERVALS, intervals, (0.4, 0.4, 1 / _LEVEL, 0.5, 1), strict=True):
            found[name + suffix] = lower <= truth <= upper
    labels, costs = ["arm 0", "arm 1", "arm 2"], rng.uniform(0.5, 3, (500, 3)) * [0, 1, 1]
    plan = net.allocate(history[:500], budget := rng.uniform(50, 300), dict(zip(labels, costs.T, strict=True)))
    gains = (curves := net.predict(history[:500], labels)) - curves[:, :1]
    chosen = np.arange(500), [*map(labels.index, plan.doses)]
    found |= {"spent": costs[chosen].sum() / budget, "apart": abs(own.estimate - total.estimate) / own.stderr}
    return found | {"of the program": gains[chosen].sum() / best_value(gains, costs, budget)}


def _five_outcomes(kind: str, seed: int) -> tuple[Any, Any, list[str], dict[str, Any], dict[str, Any]]:
    """Both tables, the outcomes' names, the other columns, and the doses to compare."""
    rng = np.random.default_rng(seed)
    if kind == "arms":
        tables, columns, ends = World(rng.normal(0, 0.4, 4)).tables(rng, 5000, 800), _SHARED, _ENDS
    else:
        data = generate("peak", seed, observational_rows=5000, experimental_rows=500, test_rows=10)
        tables, ends = (data.observational, data.experimental), {"T0": 0.25, "T1": 0.75}
        columns = {name: value for name, value in data.columns.items() if name != "outcome"}
    y, noise = tables[0]["y"] / tables[0]["y"].std(), rng.normal(size=(2, 5000))
    further = {
        "noisy": y + noise[0],
        "event": y + noise[1] > y.mean(),
        "bent": y**2,
        "count": rng.poisson(np.exp(y / 3)),
    }
    return tables[0].assign(**further), tables[1], ["y", *further], columns, ends


def _first_seconds(kind: str, seed: int, count: int) -> float:
    """Of a process's first fit, of so many outcomes, with its compilation."""
    jax.config.update("jax_enable_compilation_cache", False)
    history, trial, names, columns, _ = _five_outcomes(kind, seed)
    start = time.perf_counter()
    fit_outcomes(history, trial, outcomes=names[:count], seed=seed, **columns)
    return time.perf_counter() - start


def outcomes(kind: str, seed: int) -> dict[str, float]:
    """Five outcomes at once: in a first fit, beside the first alone; and once compiled, beside each alone."""
    one, five = (in_new_process(_first_seconds, kind, seed, count) for count in (1, 5))
    (history, trial, names, columns, ends), seconds, alone = _five_outcomes(kind, seed), [], []
    together = partial(fit_outcomes, history, trial, outcomes=names, seed=seed, **columns)
    together()
    for name in names:
        start = time.perf_counter()
        alone.append(LongTermDoseResponse(seed=seed).fit(history, trial, outcome=name, **columns))
        seconds.append(time.perf_counter() - start)
    start, models = time.perf_counter(), together()
    ratio = (time.perf_counter() - start) / float(np.mean(seconds))
    pairs = [(own.ate_inference(**ends), models[name].ate(**ends)) for name, own in zip(names, alone, strict=True)]
    apart = max(abs(own.estimate - joint) / own.stderr for own, joint in pairs)
    return {"first": five / one, "time": ratio, "apart": apart}
