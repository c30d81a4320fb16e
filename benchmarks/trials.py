"""The default method on four real trials, beside two least-squares regressions."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from benchmarks.common import DOCS, Results, figure, results_parser, show
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import TRIALS
from learn_jax.report.figures import BLUE, GREY, ORANGE, picture
from learn_jax.storage import write_atomically

SPLITS, FEWER = range(100), range(30)  # Every choice of design was made on splits from 100 up.
#: RAND's other long-term outcomes, which are skewed.
SKEWED = {"RAND, visits": "y_visits", "RAND, dollars": "y_dollars"}
DEFAULT = "learn-grounded"
VARIANTS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "transport weights": {"bridge_weights": "transport"},
    "no weights": {"bridge_weights": "none"},
}
#: All four outcomes allow these. Only IST's allows the logit, which is its default.
LINKS = {f"{link} link": {"link": link} for link in ("identity", "log")}


def _design(table: pd.DataFrame, columns: dict[str, Any], doses: tuple[float, float]) -> np.ndarray:
    """The coefficient of the first column is the effect. A dose of a few arms gets dummies, any other a slope."""
    dose, x = table[columns["dose"]], pd.get_dummies(table[columns["covariates"]], dummy_na=True, dtype=float)
    arms = [doses[1], *sorted(set(dose) - set(doses))]
    effect = [dose == arm for arm in arms] if len(arms) < 6 else [dose / (doses[1] - doses[0])]
    return np.column_stack([*effect, x.fillna(x.mean()), np.ones(len(table))])


def _least_squares(design: np.ndarray, values: Any) -> np.ndarray:
    return np.linalg.lstsq(design, np.asarray(values, float), rcond=None)[0]


def regressions(name: str, table: pd.DataFrame, seed: int) -> dict[str, float]:
    """The answer, from all rows; the two regressions' estimate; and that of the observational sample alone."""
    trial = TRIALS[name]
    columns, everyone = trial.columns(table), trial.complete(table)
    design, outcome = _design(everyone, columns, trial.doses), everyone[columns["outcome"]].to_numpy()
    seen, read = (everyone.index.get_indexer(each.index) for each in trial.split(table, seed))
    with_short_term = np.column_stack([design, everyone[columns["short_term"]]])
    imputed = with_short_term[read] @ _least_squares(with_short_term[seen], outcome[seen])
    return {
        "answer": _least_squares(design, outcome)[0],
        "regressions": _least_squares(design[read], imputed)[0],
        "observational": _least_squares(design[seen], outcome[seen])[0],
    }


def measure(name: str, table: pd.DataFrame, settings: dict[str, Any], seed: int) -> dict[str, float]:
    """One split."""
    trial = TRIALS[name]
    model = LongTermDoseResponse(seed=seed, **settings).fit(*trial.split(table, seed), **trial.columns(table))
    doses = dict(zip(("T0", "T1"), trial.doses, strict=True))
    lower, upper = model.ate_interval(**doses)
    return {"estimate": model.ate(**doses), "lower": lower, "upper": upper} | regressions(name, table, seed)


def _ratios(splits: pd.DataFrame) -> pd.DataFrame:
    """Each variant's error over the two regressions', on each trial."""
    means = splits.groupby(["method", "data"]).mean(numeric_only=True)
    ratios = np.sqrt(means["ours"] / means["theirs"]).unstack().reindex(columns=list(TRIALS))
    return ratios.assign(**{"geometric mean": np.exp(np.log(ratios).mean(axis=1))})


def _row(splits: pd.DataFrame) -> dict[str, str]:
    mean = splits.mean(numeric_only=True)
    ratio = (mean["ours"] / mean["theirs"]) ** 0.5
    spread = (splits["ours"] / mean["ours"] - splits["theirs"] / mean["theirs"]).sem() / 2
    return {
        "answer": figure(mean["answer"]),
        "observational alone": figure(mean["observational"]),
        "learn_jax: mean, error": f"{figure(mean['estimate'])}, {figure(mean['ours'] ** 0.5)}",
        "two regressions: mean, error": f"{figure(mean['regressions'])}, {figure(mean['theirs'] ** 0.5)}",
        "ratio of errors": f"{ratio:.2f} ± {ratio * spread:.2f}",
        "covered": f"{splits['covered'].sum()} of {len(splits)}",
        "width, over 3.92 × their error": f"{mean['width'] / 3.92 / mean['theirs'] ** 0.5:.2f}",
    }


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """The default beside the two regressions, and the error of each variant over theirs."""
    splits = results.frame("trials")
    splits = splits.assign(
        covered=(splits["lower"] <= splits["answer"]) & (splits["answer"] <= splits["upper"]),
        width=splits["upper"] - splits["lower"],
        ours=(splits["estimate"] - splits["answer"]) ** 2,
        theirs=(splits["regressions"] - splits["answer"]) ** 2,
    )
    own = splits[splits["method"] == DEFAULT]
    rows, skewed = (
        {name: _row(own[own["data"] == name]) for name in names if name in set(own["data"])}
        for names in (TRIALS, SKEWED)
    )
    rows["all"] = {
        "ratio of errors": f"{_ratios(own)['geometric mean'][DEFAULT]:.2f}",
        "covered": _row(own[own["data"].isin(TRIALS)])["covered"],
    }
    ratios = _ratios(splits[splits["seed"].isin(FEWER)])
    variants = ratios.reindex([name for name in VARIANTS if name in ratios.index]).map("{:.2f}".format)
    tables = {"trials": pd.DataFrame(rows).T, "skewed": pd.DataFrame(skewed).T, "trial-weights": variants}
    if len(forced := splits[splits["method"].isin(LINKS)]):
        covered = forced.groupby(["method", "data"])["covered"].mean().groupby("method").min()
        tables["links"] = (
            _ratios(forced).map("{:.2f}".format).assign(**{"least covered": covered.map("{:.0%}".format)})
        )
    return {name: table for name, table in tables.items() if len(table)}


def _picture(splits: pd.DataFrame) -> bytes:
    def draw(*panels: Axes) -> None:
        for axes, name in zip(panels, TRIALS, strict=True):
            own = splits[(splits["data"] == name) & (splits["method"] == DEFAULT) & splits["seed"].isin(FEWER)]
            reach = [own["estimate"] - own["lower"], own["upper"] - own["estimate"]]
            split = own["seed"] + 1
            axes.errorbar(split, own["estimate"], reach, fmt=".", color=BLUE, linewidth=0.8, label="learn_jax, 95%")
            axes.plot(split, own["observational"], "x", color=ORANGE, markersize=4, label="Observational alone")
            axes.axhline(own["answer"].mean(), color=GREY, linewidth=1, label="The whole trial")
            axes.set(title=name, xlabel="Split")
        panels[0].set_ylabel("Average effect")
        panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)

    return picture(draw, panels=len(TRIALS), size=(11, 3.4), kind="png")


def main() -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options = results_parser(__doc__, "runs/trials", [*VARIANTS, *LINKS])
    options.add_argument("--data", type=Path, help="the folder with your copies of star/ and trials/")
    flags = options.parse_args()
    results = Results(flags.out / "trials.csv", flags.lane)
    for variant in flags.parts if flags.data else ():
        for name, trial in TRIALS.items():
            one = partial(measure, name, pd.read_csv(flags.data / trial.file), (VARIANTS | LINKS)[variant])
            results.each("trials", name, variant, SPLITS if variant in (DEFAULT, *LINKS) else FEWER, one)
        for name, outcome in SKEWED.items() if variant == DEFAULT else ():
            table = pd.read_csv(flags.data / TRIALS["RAND"].file)
            results.each(
                "trials", name, variant, SPLITS, partial(measure, "RAND", table.assign(y=table[outcome]), {})
            )
    for name, table in make_tables(results).items():
        show(name, table, flags.publish)
    write_atomically((DOCS if flags.publish else flags.out) / "trials.png", _picture(results.frame("trials")))


if __name__ == "__main__":
    main()
