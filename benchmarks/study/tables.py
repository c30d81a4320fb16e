"""The study's tables and figures, from its results file alone, beside the figures that the paper prints."""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from benchmarks.common import Results, figure, mean_sd, show
from learn_jax.report.figures import BLUE, picture
from learn_jax.storage import write_atomically

_PAPER_COLUMNS = ["β_U = 1", "β_U = 1.5", "β_U = 2", "β_U = 2.5", "β_U = 3", "News", "TCGA"]
_PAPER_MISE = {
    "drnet": [26.36, 28.98, 33.76, 39.35, 47.92, 1.975, 1.088],
    "scigan": [26.54, 30.52, 34.88, 40.45, 48.13, 2.450, 1.428],
    "vcnet": [24.17, 27.93, 31.89, 36.43, 43.11, 1.524, 0.511],
    "admit": [23.01, 26.95, 30.76, 34.14, 41.39, 1.416, 0.496],
    "acfr": [22.93, 26.81, 30.72, 34.28, 41.01, 1.547, 0.534],
    "ltee": [22.63, 25.89, 29.95, 33.84, 40.25, 1.355, 0.471],
    "learn-none": [23.43, 26.38, 30.28, 34.09, 40.65, 1.360, 0.475],
    "learn-ipm": [22.61, 25.84, 29.76, 33.47, 39.89, 1.351, 0.468],
    "learn": [21.98, 25.22, 28.14, 33.07, 38.59, 1.316, 0.464],
}
_FALLS = {"hsic": "HSIC(X, A)", "short_term": "HSIC(S(a), A given X)", "long_term": "HSIC(Y(a), A given X)"}
_PAPER_FALLS = dict(zip(_FALLS.values(), ["83.45", "71.55", "67.71"], strict=True))
_PAPER_BATCHES = {"512": "14.51", "1024": "7.68", "2048": "3.45", "4096": "1.03"}
_PAPER_SIZES = {"100": "22.52", "250": "22.18", "500": "21.98", "1000": "21.63", "2000": "21.43"}
_SYMBOLS = {"balance": "λ_b", "observational_share": "λ_o", "entropy": "λ_e"}


def _spread(frame: pd.DataFrame, metric: str) -> pd.DataFrame:
    table = frame.dropna(subset=metric).groupby(["method", "data"], sort=False)[metric].agg(mean_sd).unstack()
    methods = [name for name in _PAPER_MISE if name in table.index]
    return table.loc[
        methods + [n for n in table.index if n not in methods], [c for c in frame["data"].unique() if c in table]
    ]


def _with_paper(table: pd.DataFrame, printed: dict[str, str]) -> pd.DataFrame:
    return pd.concat([table, pd.DataFrame([printed], index=["the paper"]).reindex(columns=table.columns)])


def _by_value(frame: pd.DataFrame) -> pd.DataFrame:
    """A sweep's rows by setting, then by its value, in whatever order they were computed."""
    return frame.assign(value=frame["data"].astype(float)).sort_values(["method", "value"])


def _less_learn(frame: pd.DataFrame) -> pd.DataFrame:
    """The other methods' rows, with the `difference` of their unit MISE from `learn`'s on the same seed."""
    own = frame["method"] == "learn"
    paired = frame[~own].merge(frame[own], on=["data", "seed"], suffixes=("", "_learn"))
    return paired.assign(difference=paired["unit_mise"] - paired["unit_mise_learn"])


def _by_dose(frame: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for name, own in frame.groupby("data"):
        for method, each in own.groupby("method"):
            rows[f"{name}: {method}"] = [*each.filter(like="error:").mean().map(figure)]
        for sample in ("observational", "experimental"):
            rows[f"{name}: {sample} rows"] = [*own.filter(like=f"{sample}:").mean().map("{:.1%}".format)]
    return pd.DataFrame(rows, index=[f"{fifth / 5:g} to {(fifth + 1) / 5:g}" for fifth in range(5)]).T


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """Each table that the results allow, by name."""
    tables, main, probes, sizes, sweeps = {}, *map(results.frame, ("rq1", "probes", "rq4", "rq5"))
    if len(main):
        tables["rq1"], tables["rq1-conditional"] = _spread(main, "unit_mise"), _spread(main, "conditional_mise")
        printed = dict(zip(_PAPER_COLUMNS, map(str, _PAPER_MISE["learn"]), strict=True))
        tables["rq1"] = _with_paper(tables["rq1"], printed)
        tables["rq1-paper"] = pd.DataFrame(_PAPER_MISE, index=_PAPER_COLUMNS).T
        if len(paired := _less_learn(main)):
            tables["rq1-paired"] = _spread(paired, "difference")
    if len(full := results.frame("full-schedule")):
        parts = [_spread(full, "unit_mise")]
        if len(paired := _less_learn(full)):
            parts.append(_spread(paired, "difference").add_suffix(", less `learn`'s"))
        tables["full-schedule"] = pd.concat(parts, axis=1)
    if len(same := results.frame("same-optimizer")):
        own = _spread(main, "unit_mise")[same["data"].iloc[0]]
        columns = {"its own choice": own, "`learn`'s": _spread(same, "unit_mise").iloc[:, 0]}
        tables["same-optimizer"] = pd.DataFrame(columns).loc[columns["`learn`'s"].index].T
    if len(fifths := results.frame("by-dose")):
        tables["by-dose"] = _by_dose(fifths)
    if len(probes):
        percent = probes.set_index("method").drop(columns=["part", "data", "seed"]) * 100
        falls = percent[list(_FALLS)].rename(columns=_FALLS).groupby("method", sort=False).agg(mean_sd)
        tables["rq2"] = _with_paper(falls, _PAPER_FALLS)
        if len(errors := percent.filter(like=":").dropna()):
            table = pd.Series({tuple(name.split(":")): mean_sd(column) for name, column in errors.items()})
            tables["rq3"] = _with_paper(table.unstack(sort=False), _PAPER_BATCHES)
    if len(sizes):
        kinds = [
            _spread(_by_value(sizes), f"{kind}_mise").rename(f"{{}}, {kind}".format)
            for kind in ("conditional", "unit")
        ]
        tables["rq4"] = _with_paper(pd.concat(kinds), _PAPER_SIZES)
    if len(sweeps):
        sweeps = _by_value(sweeps)
        names = sweeps["method"].replace(_SYMBOLS) + " = " + sweeps["data"]
        table = sweeps.groupby(names, sort=False)[["unit_mise", "conditional_mise"]].agg(mean_sd)
        tables["rq5"] = table.set_axis(["unit MISE", "conditional MISE"], axis=1)
    return tables


def _draw_series(axes: Axes, frame: pd.DataFrame) -> None:
    values = frame.groupby("data", sort=False)["conditional_mise"]
    axes.errorbar(values.mean().index, values.mean(), values.sem(), color=BLUE, marker="o", capsize=3)


def write(results: Results, folder: Path, publish: bool) -> None:
    """Print the tables, and write them and the figure into `folder`, or into the docs."""
    tables = make_tables(results)
    texts = [f"## {name}\n\n{show(name, table, publish)}\n" for name, table in tables.items()]
    if not publish:
        write_atomically(folder / "tables.md", "\n".join(texts))
    if not {"rq4", "rq5"} <= tables.keys():
        return
    sweeps = list(_by_value(results.frame("rq5")).groupby("method", sort=False))

    def draw(first: Axes, *others: Axes) -> None:
        _draw_series(first, _by_value(results.frame("rq4")))
        first.set(xlabel="Experimental rows", ylabel="Conditional MISE ± standard error", ylim=0)
        for axes, (setting, frame) in zip(others, sweeps, strict=True):
            _draw_series(axes, frame)
            axes.set(xlabel=_SYMBOLS.get(setting, setting), ylim=0)

    write_atomically(folder / "study.png", picture(draw, panels=1 + len(sweeps), size=(11, 3.2), kind="png"))
