"""Take each part out of the default in turn. The learners are trained once for each draw, and shared."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import EFFECT, PAPER_EFFECT, UNIT_DOSES
from benchmarks.common import Results, results_parser, show
from learn_jax import LongTermDoseResponse, fitting
from learn_jax.datasets import GENERATORS, TRIALS, generate
from learn_jax.grounding import GroundedCurves, combine, correction, design, links, matching
from learn_jax.grounding.surface import Surface

SIZES = {"observational_rows": 5000, "experimental_rows": 400, "test_rows": 300}
SEEDS, SPLITS = range(100, 103), range(100, 112)


def _zero(owner: Any, name: str) -> Any:
    whole = getattr(owner, name)
    return patch.object(owner, name, lambda *arguments: 0 * whole(*arguments))


def _without_terms(*terms: tuple[str, str]) -> Any:
    whole = correction.Regression.shows
    return patch.object(correction.Regression, "shows", lambda self, term: term not in terms and whole(self, term))


def _selection(factors: list[int]) -> Any:
    whole = design._fit_selection
    return patch.object(design, "_fit_selection", lambda *arguments: whole(*arguments) * factors)


PATCHES: dict[str, Callable[[], Any]] = {
    **{
        " × ".join(term): partial(_without_terms, term)
        for term in design.FURTHER
        if term[0] in ("expected", "level")
    },
    **{unit: partial(_without_terms, (unit, "one"), (unit, "slope")) for unit in ("leading", "square", "pair")},
    "fine": partial(_without_terms, ("one", "fine")),
    "joint column": partial(_without_terms, design.JOINT),
    "trees column": partial(_without_terms, design.TREES),
    "edges": lambda: patch.object(design, "_EDGE", 0.0),
    "dose residual": partial(_selection, [0, 1]),
    "selection terms": partial(_selection, [1, 0]),
    "precisions": lambda: patch.object(design.Design, "precisions", lambda _, dose: np.ones(len(dose))),
    "link's noise": lambda: patch.object(links.Link, "noise", lambda _, own, __: np.ones(len(own))),
    "level means": lambda: patch.object(
        matching, "_level_means", lambda s, _: [np.zeros((1, 4))] * s[0].levels.shape[1]
    ),
}
ERRORS: dict[str, Callable[[], Any]] = {
    "jackknife": partial(_zero, Surface, "_member_errors"),
    "own errors": partial(_zero, Surface, "own_errors"),
    "untried": partial(_zero, Surface, "_untried_errors"),
    "unidentified": partial(_zero, Surface, "_unidentified_errors"),
}


def _trained(*tables: Any, seed: int, settings: dict[str, Any], **columns: Any) -> tuple[Any, ...]:
    """The arguments of the stage that follows training."""
    found = []
    with patch.object(fitting, "_ground", lambda *own: found.append(own)), contextlib.suppress(AttributeError):
        LongTermDoseResponse(seed=seed, **settings).fit(*tables, **columns)
    return found[0]


def _curves(stage: tuple[Any, ...], weights: str = "linear", without: str = "") -> GroundedCurves:
    task, networks, ground, heads = stage
    if without:
        kept = [
            each._replace(means={k: v for k, v in each.means.items() if k != without}) for each in ground.candidates
        ]
        ground = ground._replace(candidates=tuple(kept))
        heads = heads._replace(bridges={k: v for k, v in heads.bridges.items() if k != without})
        heads = heads._replace(curve={k: v for k, v in heads.curve.items() if k != without})
        task = task._replace(settings=replace(task.settings, learners=task.settings.learners.replace(without, "x")))
    fits = fitting._learn(task, networks.ensemble, ground, heads)[1]
    return GroundedCurves(
        task.prepared.encoder, networks.ensemble, combine.combine(fits, task.choices, weights, 0).surface, True
    )


def variants(
    stage: tuple[Any, ...], judge: Callable[[GroundedCurves], dict[str, float]], names: Any
) -> dict[str, float]:
    """The metrics of each variant. All but the first have linear weights."""
    found = {"transport": judge(_curves(stage, "transport")), "base": judge(base := _curves(stage))}
    found["no weights"] = judge(_curves(stage, "none"))
    found |= {f"no {name}": judge(_curves(stage, without=name)) for name in ("network", "sequence", "linear")}
    for name in names:
        with PATCHES[name]():
            found[name] = judge(_curves(stage))
    for name, patched in ERRORS.items():
        with patched():
            found[name] = judge(base)
    return {f"{name}|{metric}": value for name, own in found.items() for metric, value in own.items()}


def _generator(name: str, seed: int) -> dict[str, float]:
    data, ends = (
        generate(name, seed, **SIZES),
        np.array([[*(PAPER_EFFECT if name == "paper" else EFFECT).values()]]),
    )
    stage = _trained(
        data.observational, data.experimental, seed=seed, settings={"dose_range": (0, 1)}, **data.columns
    )
    x, doses = stage[0].prepared.encoder.encode_units(data.test)[0], np.r_[0.01, UNIT_DOSES, 0.99]
    truth, effect = data.true_curves(doses), np.diff(data.true_curves(ends[0])).mean()

    def judge(curves: GroundedCurves) -> dict[str, float]:
        band, average = curves.unit_band(x, doses[None], 0.05), curves.average_band(x, ends, 0.05, True)
        return {
            "error": np.average((band.estimate - truth) ** 2, 1, np.r_[0.3, np.ones(10), 0.3]).mean(),
            "covered": ((band.lower <= truth) & (truth <= band.upper)).mean(),
            "miss": average.estimate[0] - effect,
            "width": average.upper[0] - average.lower[0],
        }

    idle = {"level means": stage[0].prepared.observational.levels.size == 0, "link's noise": name != "rare-event"}
    return variants(stage, judge, [each for each in PATCHES if not idle.get(each)])


def _trial(name: str, table: pd.DataFrame, seed: int) -> dict[str, float]:
    from benchmarks.trials import regressions

    trial, peers = TRIALS[name], regressions(name, table, seed)
    stage = _trained(*trial.split(table, seed), seed=seed, settings={}, **trial.columns(table))

    def judge(curves: GroundedCurves) -> dict[str, float]:
        average = curves.average_band(
            stage[0].prepared.population.units[:1000], np.array([trial.doses]), 0.05, True
        )
        return {"error": (average.estimate[0] - peers["answer"]) ** 2, "width": average.upper[0] - average.lower[0]}

    found = variants(stage, judge, ["precisions", "fine", "leading", *["link's noise"] * (name == "IST")])
    return found | {"two regressions|error": (peers["regressions"] - peers["answer"]) ** 2}


def make_table(results: Results, part: str) -> pd.DataFrame:
    """Each variant's error over that of all parts: the geometric mean and the worst case; and its worst coverage."""
    means = results.frame(part).groupby("data").mean(numeric_only=True).drop(columns="seed")
    means.columns = means.columns.str.split("|", expand=True)
    errors = means.xs("error", axis=1, level=1)
    ratios = errors.div(errors["base"], axis=0)
    table = {"error": np.exp(np.log(ratios).mean()), "at worst": ratios.max(), "on": ratios.idxmax()}
    if part == "generators":
        covered = means.xs("covered", axis=1, level=1)
        lost = covered.sub(covered["base"], axis=0)
        table |= {"coverage": covered.mean(), "most lost": lost.min(), "lost on": lost.idxmin()}
    return pd.DataFrame(table).round(3)


def main() -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options = results_parser(__doc__, "runs/ablation", ["generators", "trials"])
    options.add_argument("--data", type=Path, help="the folder with your copies of star/ and trials/")
    flags = options.parse_args()
    results = Results(flags.out / "ablation.csv", flags.lane)
    with threadpool_limits(1, "blas"):
        for seed in SEEDS if "generators" in flags.parts else ():
            for name in [*GENERATORS][flags.lane :: 1 + (flags.lane is not None)]:
                results.cell("generators", name, "all", [seed], lambda own, name=name: [_generator(name, *own)])
        for name, trial in TRIALS.items() if flags.data and "trials" in flags.parts else ():
            results.each("trials", name, "all", SPLITS, partial(_trial, name, pd.read_csv(flags.data / trial.file)))
    for part in ("generators", "trials"):
        if len(results.frame(part)):
            show(part, make_table(results, part), False)


if __name__ == "__main__":
    main()
