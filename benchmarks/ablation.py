"""Take each part out of the default in turn. The learners are trained once for each draw, and shared.

A part stays if it earns 3% of the error, or some coverage, on one case. benchmarks.growth judges the joint step.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import UNIT_DOSES
from benchmarks.common import Results, run_parts
from learn_jax import LongTermDoseResponse, fitting, tuning
from learn_jax.curves import Curves, Units, average, bands, columns, parts, surface
from learn_jax.datasets import MISE_DOSES, generate
from learn_jax.fitting import grounding
from learn_jax.settings import ALL_LEARNERS

SEEDS = range(100, 102)  # These choose the design, so they are not among those that the other tables report.
SMALL, LARGE = (5000, 400), (40_000, 4000)
_NAMES = "paper trial shifted arms earnings rare-event many-levels leaning-mix unequal-odds missing-group products"
#: The generator, its rows, and the settings.
CASES: dict[str, tuple[str, tuple[int, int], dict[str, Any]]] = {
    **{name: (name, SMALL, {}) for name in _NAMES.split()},
    **{f"{name}, large": (name, LARGE, {}) for name in ("peak", "rules")},
    "peak, surrogate": ("peak", SMALL, {"assumption": "surrogate"}),
    "bent, linear learners": ("bent", (8000, 2000), {"learners": "linear"}),
}


def _changed(owner: Any, name: str, change: Callable[[Any], Any]) -> Any:
    """A patch, under which a function's result is changed."""
    whole = getattr(owner, name)
    return patch.object(owner, name, lambda *arguments: change(whole(*arguments)))


def _without_terms(unwanted: Callable[[tuple[str, str]], bool]) -> Any:
    def change(own: Any) -> Any:
        return own._replace(terms=tuple(term for term in own.terms if not unwanted(term)))

    return _changed(grounding, "fit_columns", change)


def _selection(factors: list[int]) -> Any:
    return _changed(grounding, "fit_initial", lambda own: own._replace(coefficients=own.coefficients * factors))


def _without_unseen(name: str) -> Any:
    return _changed(surface, "unseen_errors", lambda own: own | {name: 0 * own[name]})


#: Each gives a patch, under which the curves are fitted again.
FITTED: dict[str, Callable[[], Any]] = {
    **{
        f"columns of {unit}": partial(_without_terms, lambda term, unit=unit: term[0] == unit)
        for unit in (*columns.BALANCED, "expected", "level", "leading", "pair")
    },
    "the joint step's column": partial(_without_terms, lambda term: term == columns.JOINT),
    "the trees' column": lambda: patch("learn_jax.curves.fit.boost", lambda *_: None),
    "dose residual, c₁": partial(_selection, [0, 1]),
    "selection terms, c₂": partial(_selection, [1, 0]),
    "mirrored edges": lambda: patch.object(tuning, "EDGE", 0.0),
    "smaller prior of bends": lambda: patch.object(tuning, "BENDS", 1.0),
    "weights by precision": lambda: patch.object(grounding, "weighted_by_precision", lambda rows, *_: rows),
    "error of the shape": lambda: _changed(average, "_shape_errors", np.zeros_like),
}
#: These change only the intervals.
ERRORS: dict[str, Callable[[], Any]] = {
    "error by the jackknife": lambda: _changed(parts.Parts, "jackknife", np.zeros_like),
    "error of smoothing": lambda: _changed(bands, "own_errors", np.zeros_like),
    **{f"error of {name}": partial(_without_unseen, name) for name in ("untried doses", "absent units")},
    "error of unseen selection": partial(_without_unseen, "unseen selection"),
}


def _trained(name: str, seed: int) -> tuple[Any, tuple[Any, ...]]:
    """A draw, and the arguments of the stage that follows training."""
    generator, rows, settings = CASES[name]
    data = generate(generator, seed, observational_rows=rows[0], experimental_rows=rows[1], test_rows=300)
    with patch.object(fitting, "ground", wraps=fitting.ground) as ground:
        model = LongTermDoseResponse(seed=seed, dose_range=(0, 1), **{"learners": ALL_LEARNERS} | settings)
        model.fit(data.observational, data.experimental, **data.columns)
    return data, ground.call_args.args


def _variants(work: Any, networks: Any, joint: Any) -> Iterator[tuple[str, Curves]]:
    """Each one's curves, to be judged before the next are asked for."""

    def curves(own: Any = work, network: Any = None) -> Curves:
        return grounding.ground(own, network, joint).scorer.curves

    yield "all", (whole := curves())
    for kind, label in (("none", "the weights α_o"), ("transport", "added: transport weights")):
        settings = replace(work.task.settings, bridge_weights=kind)
        history, task = work.history._replace(settings=settings), work.task._replace(settings=settings)
        yield label, curves(work._replace(history=history, task=task))
    yield "added: the method's network", curves(network=networks)
    for name, patched in (FITTED | ERRORS).items():
        with patched():
            yield name, whole if name in ERRORS else curves()


def measure(name: str, seed: int) -> dict[str, float]:
    """Of each variant: the MISE, and the coverage of unit curves and of the average curve's slope."""
    (data, stage), doses, found = _trained(name, seed), np.r_[0.01, UNIT_DOSES, 0.99], {}
    x, truth = stage[0].history.encoder.encode_units(data.test)[0], data.true_curves(doses)
    changes = np.diff(np.eye(len(doses)), axis=1)
    with threadpool_limits(1, "blas"):
        for variant, curves in _variants(*stage):
            band, rises = curves.unit_band(x, doses[None], 0.05), curves.average(Units(x), doses[None]).modelled
            rises = rises.times(curves.scale * changes)
            found[f"{variant}|error"] = data.mise(curves.predict(x, MISE_DOSES[None]))["conditional_mise"]
            found[f"{variant}|curves"] = ((band.lower <= truth) & (truth <= band.upper)).mean()
            found[f"{variant}|slopes"] = (
                abs(rises.value - truth.mean(0) @ changes) < rises.half_width(0.05)
            ).mean()
    return found


def compute(part: str, results: Results) -> None:
    for name in CASES:
        results.each(part, name, "all", SEEDS, partial(measure, name))


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """Without each part: the MISE over the default's, in geometric mean and at worst, and the coverage lost."""
    means = results.frame("parts").groupby("data").mean(numeric_only=True).drop(columns="seed")
    means.columns = means.columns.str.split("|", expand=True)
    errors, curves, slopes = (means.xs(metric, axis=1, level=1) for metric in ("error", "curves", "slopes"))
    ratios, table = errors.div(errors.pop("all"), axis=0), {}
    table["MISE"] = np.exp(np.log(ratios).mean()).map("{:.2f}".format)
    table["at worst"] = (ratios.max().map("{:.2f} on ".format) + ratios.idxmax())[ratios.max() >= 1.005]
    for label, covered in (("unit curves", curves), ("slopes", slopes)):
        lost = 100 * covered.rsub(covered.pop("all"), axis=0)
        table[f"points of coverage lost: {label}"] = (lost.max().map("{:.0f} on ".format) + lost.idxmax())[
            lost.max() >= 1
        ]
    return {"parts": pd.DataFrame(table).reindex(ratios.columns)}


if __name__ == "__main__":
    run_parts(__doc__, "ablation", ["parts"], compute, make_tables)
