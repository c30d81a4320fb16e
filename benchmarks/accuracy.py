"""How right the default method is: beside its peers, part by part, its intervals, and on Project STAR."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from benchmarks.common import DOCS, Results, figure, mean_sd, model_scores, parser, show
from learn_jax import LongTermDoseResponse, read_table
from learn_jax.cli.shell import use_compilation_cache
from learn_jax.datasets import STAR_COLUMNS, Dataset, generate, split_star
from learn_jax.inference.curves import Band
from learn_jax.report.figures import BLUE, GREY, ORANGE, draw_band, picture
from learn_jax.storage import write_atomically

SEEDS = range(5)  # Every choice of design was made on seeds from 100 up.
DEFAULT = "learn-grounded"
SCENARIOS = ["trial", "diminishing", "peak", "nonlinear-bridge", "shifted", "arms"]
ABLATED = ["trial", "peak"]
VARIANTS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "with weights": {"transport": "outcomes", "entropy": 1.0},
    "with IPM": {"balance": 0.1},
    "with GRU": {"recurrent": True},
    "no grounding": {"grounding": False},
    "no grounding, with weights": {"grounding": False, "transport": "outcomes", "entropy": 0.1},
}
OTHER_DATA: dict[str, tuple[str, dict[str, float]]] = {
    "paper, β_U = 1": ("paper", {"beta_u": 1}),
    "paper, β_U = 3": ("paper", {"beta_u": 3}),
    "trial, U does not move the dose": ("trial", {"confounding": 0}),
    "trial, β_U = 0": ("trial", {"beta_u": 0}),
}
REPLICATIONS = {"trial": 50, "no-effect": 20} | dict.fromkeys(SCENARIOS[1:], 10)
REPLICATIONS |= {"nonlinear-bridge": 30, "shifted": 30}  # The two hardest: ten runs say too little of them.
LEAKS = [0.0, 0.5, 2.0]
SMALL = {"observational_rows": 3000, "experimental_rows": 300, "test_rows": 200}
STAR_ANSWER, STAR_SIZES = -0.80, np.arange(13, 27)


def _fit(data: Dataset, seed: int, method: str = DEFAULT, **settings: Any) -> LongTermDoseResponse:
    model = LongTermDoseResponse(method, seed, dose_range=(0, 1), **settings)
    return model.fit(data.observational, data.experimental, **data.columns)


def _each(measure: Callable[[int], dict[str, float]]) -> Callable[[list[int]], list[dict[str, float]]]:
    return lambda seeds: [measure(seed) for seed in seeds]


def _errors(name: str, options: dict[str, float], settings: dict[str, Any], seed: int) -> dict[str, float]:
    data = generate(name, seed, **options)
    return model_scores(_fit(data, seed, **settings), data)


def _peer_errors(name: str, peer: Callable[[Dataset, int], np.ndarray], seed: int) -> dict[str, float]:
    data = generate(name, seed)
    return data.mise(peer(data, seed))


def _coverage(name: str, options: dict[str, float], seed: int) -> dict[str, float]:
    data, doses = generate(name, seed, **SMALL, **options), np.linspace(0.05, 0.95, 10)
    model, truth = _fit(data, seed), data.true_curves(doses)
    lower, upper = model.predict_interval(data.test, doses)
    average = model.average_curve(doses, data.test)
    low, high = model.ate_interval(data.test, T0=doses[2], T1=doses[7])
    effect = (truth[:, 7] - truth[:, 2]).mean()
    return model_scores(model, data) | {
        "average_covered": np.mean(
            (average["lower"] <= truth.mean(axis=0)) & (truth.mean(axis=0) <= average["upper"])
        ),
        "average_width": np.mean(average["upper"] - average["lower"]),
        "unit_covered": np.mean((lower <= truth) & (truth <= upper)),
        "unit_width": np.mean(upper - lower),
        "effect_covered": low <= effect <= high,
        "effect_error": (low + high) / 2 - effect,
        "flat": average["lower"].max() <= average["upper"].min(),
        "rejected": model.summary()["hidden_confounding_p_value"] < 0.05,
    }


def _star(pupils: pd.DataFrame, seed: int) -> dict[str, float]:
    model = LongTermDoseResponse(seed=seed).fit(*split_star(pupils, seed), **STAR_COLUMNS)
    low, high = np.divide(model.ate_interval(T0=15, T1=23), 8)
    fitted = model.fitted
    uncorrected = fitted.curves.uncorrected().predict(fitted.reference, STAR_SIZES[None]).mean(axis=0)
    curves = model.average_curve(STAR_SIZES).set_index("dose").assign(uncorrected=uncorrected)
    return {
        "slope": model.ate(T0=15, T1=23) / 8,
        "uncorrected_slope": (curves["uncorrected"][23] - curves["uncorrected"][15]) / 8,
        "covered": low <= STAR_ANSWER <= high,
        "width": high - low,
    } | {f"{name}:{size:g}": value for (size, name), value in curves.stack().items()}


def compute(part: str, results: Results, star: str | None) -> None:
    """The cells of one part."""
    if part == "peers":
        from benchmarks.peers import PEERS

        for name in SCENARIOS:
            # Off the trial generator, it sees as many rows in training as a network of the default method.
            plain = {"method": "learn-none"} | ({} if name == "trial" else {"steps": 600})
            results.cell("errors", name, "learn-none", SEEDS, _each(partial(_errors, name, {}, plain)))
            for label, peer in PEERS.items():
                results.cell("errors", name, label, SEEDS, _each(partial(_peer_errors, name, peer)))
    if part == "default":
        for label, (name, options) in ({name: (name, {}) for name in SCENARIOS} | OTHER_DATA).items():
            for variant in (DEFAULT, "no grounding") if label.startswith("trial,") else (DEFAULT,):
                results.cell(
                    "errors", label, variant, SEEDS, _each(partial(_errors, name, options, VARIANTS[variant]))
                )
    if part == "ablation":
        for name in ABLATED:
            for variant, settings in VARIANTS.items():
                results.cell("errors", name, variant, SEEDS, _each(partial(_errors, name, {}, settings)))
    if part == "coverage":
        for name, count in REPLICATIONS.items():
            results.cell("coverage", name, DEFAULT, range(count), _each(partial(_coverage, name, {})))
        unconfounded = _each(partial(_coverage, "shifted", {"confounding": 0}))
        results.cell("coverage", "shifted, unconfounded", DEFAULT, range(10), unconfounded)
        for leak in LEAKS:
            results.cell(
                "leak", f"{leak:g}", DEFAULT, SEEDS, _each(partial(_coverage, "no-effect", {"leak": leak}))
            )
    if part == "star" and star:
        results.cell("star", "star", DEFAULT, range(20), _each(partial(_star, read_table(star))))


def _error_tables(errors: pd.DataFrame) -> dict[str, pd.DataFrame]:
    spread = errors.groupby(["method", "data"], sort=False)["conditional_mise"].agg(mean_sd).unstack()
    others = [name for name in spread.index if name not in VARIANTS]
    scored = errors[errors["data"].isin(ABLATED)].dropna(subset="validation_score")
    pairs = scored.groupby(["data", "seed"])[["validation_score", "conditional_mise"]]
    ranks = pairs.apply(lambda each: each.corr("spearman").iloc[0, 1]).groupby("data").agg(mean_sd)
    means = scored.groupby(["data", "method"])[["validation_score", "conditional_mise"]].mean().groupby("data")
    ranking = {
        "within a seed": ranks,
        "of the means": means.apply(lambda each: figure(each.corr("spearman").iloc[0, 1])),
    }
    return {
        "peers": spread.reindex(index=[DEFAULT, *others], columns=SCENARIOS),
        "other-data": spread.reindex(index=[DEFAULT, "no grounding"], columns=list(OTHER_DATA)),
        "ablation": spread.reindex(index=list(VARIANTS), columns=ABLATED),
        "ranking": pd.DataFrame(ranking).T.reindex(columns=ABLATED),
    }


def _means(frame: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    groups = frame.groupby("data", sort=False)
    shown = {"runs": groups.size()}
    for metric, title in names.items():
        is_share = metric.endswith(("covered", "flat", "rejected"))
        shown[title] = groups[metric].mean().map("{:.1%}".format if is_share else figure)
    return pd.DataFrame(shown)


def _star_picture(splits: pd.DataFrame) -> bytes:
    mean = {
        name: splits[[f"{name}:{size}" for size in STAR_SIZES]].mean().to_numpy()
        for name in (*Band._fields, "uncorrected")
    }

    def draw(left: Axes, right: Axes) -> None:
        draw_band(left, STAR_SIZES, Band(*(mean[name] for name in Band._fields)), BLUE, "learn_jax, with 95% band")
        left.plot(STAR_SIZES, mean["uncorrected"], "--", color=ORANGE, label="Observational sample alone")
        left.set(
            title=f"Project STAR, mean of {len(splits)} splits",
            xlabel="Kindergarten class size",
            ylabel="Third-grade mathematics",
        )
        left.legend(loc="lower center")
        right.errorbar(splits["seed"] + 1, splits["slope"], splits["width"] / 2, fmt="o", color=BLUE)
        right.plot(splits["seed"] + 1, splits["uncorrected_slope"], "x", color=ORANGE)
        right.axhline(STAR_ANSWER, color=GREY, linewidth=1)
        right.set(
            title="Slope in each split; the line is the answer",
            xlabel="Split",
            ylabel="Points for one more pupil",
            xticks=[1, 5, 10, 15, 20],
        )

    return picture(draw, panels=2, size=(10, 3.8), kind="png")


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """The tables of all parts that have results, by name."""
    errors, coverage, leak, star = map(results.frame, ("errors", "coverage", "leak", "star"))
    tables = _error_tables(errors) if "validation_score" in errors else {}
    bands = {"average_covered": "average curve covered", "average_width": "its width"}
    test = {"rejected": "confounding found"}
    if len(coverage):
        units = {
            "unit_covered": "unit curves covered",
            "unit_width": "their width",
            "effect_covered": "ATE covered",
        }
        both = pd.concat([coverage, coverage.assign(data="all")])
        tables["coverage"] = _means(both, bands | units | {"flat": "band holds a flat line"} | test)
    if len(leak):
        tables["leak"] = _means(leak, {"effect_error": "effect of 0.25 to 0.75"} | bands | test)
    if len(star):
        row = {"slope": mean_sd(star["slope"]), "observational sample alone": mean_sd(star["uncorrected_slope"])}
        row |= {
            "interval covers the answer": f"{star['covered'].sum():.0f} of {len(star)}",
            "its width": figure(star["width"].mean()),
        }
        tables["star"] = pd.DataFrame(row, index=[DEFAULT])
    return tables


def main() -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options, parts = parser(__doc__), ["default", "star", "coverage", "ablation", "peers"]
    options.add_argument("--parts", nargs="*", choices=parts, default=parts, help="with no names, only the tables")
    options.add_argument("--star", help="your copy of kindergarten.csv; without it, STAR is skipped")
    options.add_argument("--out", type=Path, default=Path("runs/accuracy"), help="the folder of accuracy.csv")
    flags = options.parse_args()
    use_compilation_cache()
    results = Results(flags.out / "accuracy.csv")
    for part in flags.parts:
        compute(part, results, flags.star)
    for name, table in make_tables(results).items():
        show(name, table, flags.publish)
    if len(splits := results.frame("star")):
        write_atomically((DOCS if flags.publish else flags.out) / "star.png", _star_picture(splits))


if __name__ == "__main__":
    main()
