"""The default method on four real trials, under four kinds of selection, beside two least-squares regressions."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from benchmarks.common import DOCS, Results, results_parser, show, under_latent
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import TRIALS
from learn_jax.datasets.trials import SELECTIONS
from learn_jax.report.figures import BLUE, GREEN, GREY, ORANGE, picture
from learn_jax.storage import write_atomically

SPLITS = 50  # Every choice of design was made on splits from 100 up.
DEFAULT = "learn-grounded"
#: Other settings, which are tried under "step", where the bridge is all that counts.
VARIANTS: dict[str, dict[str, Any]] = {
    "transport weights": {"bridge_weights": "transport"},
    "no weights": {"bridge_weights": "none"},
}


def _design(table: pd.DataFrame, columns: dict[str, Any], doses: tuple[float, float]) -> np.ndarray:
    """The coefficient of the first column is the effect. A dose of a few arms gets dummies, any other a slope."""
    dose, x = table[columns["dose"]], pd.get_dummies(table[columns["covariates"]], dummy_na=True, dtype=float)
    arms = [doses[1], *sorted(set(dose) - set(doses))]
    effect = [dose == arm for arm in arms] if len(arms) < 6 else [dose / (doses[1] - doses[0])]
    return np.column_stack([*effect, x.fillna(x.mean()), np.ones(len(table))])


def _least_squares(design: np.ndarray, values: Any) -> np.ndarray:
    return np.linalg.lstsq(design, np.asarray(values, float), rcond=None)[0]


def regressions(name: str, table: pd.DataFrame, seed: int, selection: str = "step") -> dict[str, float]:
    """The answer, from all rows; the two regressions' estimate; and that of the observational sample alone."""
    trial = TRIALS[name]
    everyone, tables = trial.complete(table), trial.split(table, seed, selection)
    columns = trial.columns(tables[0])
    design, outcome = _design(everyone, columns, trial.doses), everyone[columns["outcome"]].to_numpy()
    seen, read = (everyone.index.get_indexer(each.index) for each in tables)
    with_short_term = np.column_stack([design, everyone[columns["short_term"]]])
    imputed = with_short_term[read] @ _least_squares(with_short_term[seen], outcome[seen])
    return {
        "answer": _least_squares(_design(everyone, trial.columns(table), trial.doses), outcome)[0],
        "regressions": _least_squares(design[read], imputed)[0],
        "observational": _least_squares(design[seen], outcome[seen])[0],
    }


def measure(
    name: str, table: pd.DataFrame, settings: dict[str, Any], seed: int, selection: str = "step"
) -> dict[str, float]:
    """One split. The same fit gives the answer under `latent`."""
    trial, found = TRIALS[name], regressions(name, table, seed, selection)
    tables, doses = trial.split(table, seed, selection), dict(zip(("T0", "T1"), trial.doses, strict=True))
    model = LongTermDoseResponse(seed=seed, **settings).fit(*tables, **trial.columns(tables[0]))
    for prefix, own in (("", model), ("latent_", under_latent(model))):
        effect = own.ate_inference(**doses)
        values = zip(("estimate", "lower", "upper"), (effect.estimate, *effect.interval()), strict=True)
        found |= {prefix + key: value for key, value in values}
    return found | {"warned": bool(model.fitted.metrics["warnings"])}


def _error_ratio(splits: pd.DataFrame, column: str) -> float:
    """The root mean square error over the two regressions', in geometric mean over the trials."""
    squares = splits[[column, "regressions"]].sub(splits["answer"], axis=0).pow(2).groupby(splits["data"]).mean()
    return float(np.exp(np.log(squares[column] / squares["regressions"]).mean() / 2))


def _row(splits: pd.DataFrame) -> dict[str, str]:
    covered, narrow = (splits["answer"].between(splits[f"{p}lower"], splits[f"{p}upper"]) for p in ("", "latent_"))
    widths = (splits["upper"] - splits["lower"]) / (splits["latent_upper"] - splits["latent_lower"])
    return {
        "covered": f"{covered.mean():.0%}",
        "error": f"{_error_ratio(splits, 'estimate'):.2f}",
        "width, over `latent`'s": f"{widths.median():.2f}",
        "`latent`: covered": f"{narrow.mean():.0%}",
        "`latent`: error": f"{_error_ratio(splits, 'latent_estimate'):.2f}",
    }


def make_tables(splits: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The default under each kind of selection, over all trials and on each; and the error of each variant."""
    own = splits[splits["method"] == DEFAULT]
    by_kind = {f"`{kind}`": _row(each) for kind, each in own.groupby("part", sort=False)}
    by_trial = {f"{name}, `{kind}`": _row(each) for (kind, name), each in own.groupby(["part", "data"], sort=False)}
    tables = {"selection": pd.DataFrame(by_kind).T, "trials": pd.DataFrame(by_trial).T}
    if splits["method"].nunique() > 1:
        variants = splits[splits["part"] == "step"].groupby("method", sort=False)
        errors = {name: f"{_error_ratio(each, 'latent_estimate'):.2f}" for name, each in variants}
        tables["trial-weights"] = pd.DataFrame(errors, ["error, under `latent`"])
    return tables


def _picture(splits: pd.DataFrame) -> bytes:
    """The first 20 splits of each trial, where covariates that are then hidden chose the doses."""

    def draw(*panels: Axes) -> None:
        for axes, name in zip(panels, TRIALS, strict=True):
            own = splits[(splits["data"] == name) & (splits["method"] == DEFAULT)].nsmallest(20, "seed")
            split = own["seed"] - own["seed"].min() + 1
            axes.vlines(split, own["lower"], own["upper"], color=BLUE, linewidth=0.8)
            axes.plot(split, own["estimate"], ".", color=BLUE, label="The default, with its 95% interval")
            axes.plot(split, own["latent_estimate"], "_", color=GREEN, label="latent")
            axes.plot(split, own["observational"], "x", color=ORANGE, markersize=4, label="Observational alone")
            axes.axhline(own["answer"].mean(), color=GREY, linewidth=1, label="The whole trial")
            axes.set(title=name, xlabel="Split", xticks=[1, 10, 20])
        panels[0].set_ylabel("Average effect")
        panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)

    return picture(draw, panels=len(TRIALS), size=(11, 3.4), kind="png")


def main() -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options = results_parser(__doc__, "runs/trials", [*SELECTIONS])
    options.add_argument("--data", type=Path, help="the folder with your copies of star/ and trials/")
    options.add_argument("--seeds", type=int, nargs=2, default=(0, SPLITS), metavar=("FIRST", "COUNT"))
    options.add_argument("--variants", action="store_true", help="also try other weights")
    flags = options.parse_args()
    results, seeds = Results(flags.out / "trials.csv", flags.lane), range(flags.seeds[0], sum(flags.seeds))
    cells = [(kind, DEFAULT, {}) for kind in flags.parts]
    cells += [("step", label, settings) for label, settings in VARIANTS.items() if flags.variants]
    for kind, label, settings in cells if flags.data else ():
        for name, trial in TRIALS.items():
            one = partial(measure, name, pd.read_csv(flags.data / trial.file), settings, selection=kind)
            results.each(kind, name, label, seeds, one)
    for name, table in make_tables(results.frame()).items():
        show(name, table, flags.publish)
    if len(hidden := results.frame("hidden")):
        write_atomically((DOCS if flags.publish else flags.out) / "trials.png", _picture(hidden))


if __name__ == "__main__":
    main()
