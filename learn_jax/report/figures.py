"""The pictures. Only `new_axes` touches pyplot's global state."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from learn_jax.curves import Band
from learn_jax.data.arms import Arms
from learn_jax.decisions.targeting import SHARES
from learn_jax.fitted import Fitted
from learn_jax.training.step import Record
from learn_jax.treatment.support import inside

BLUE, ORANGE, GREEN, PINK, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#555555"
_STYLE: Any = {
    "text.parse_math": False,  # Users' names stay text, dollar signs and all.
    "text.usetex": False,
    "svg.fonttype": "none",  # The browser has fonts for scripts that Matplotlib lacks.
    "svg.hashsalt": "learn_jax",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


def picture(
    draw: Callable[..., None], *, panels: int = 1, size: tuple[float, float] = (4.6, 3.3), kind: str = "svg"
) -> bytes:
    """The file that results when `draw` is called with the axes of `panels` panels in a row."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size, layout="constrained")
        draw(*figure.subplots(1, panels, squeeze=False)[0])
        file = io.BytesIO()
        figure.savefig(file, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None)
    return file.getvalue()


def short(text: str, length: int = 40) -> str:
    """A name that fits beside an axis."""
    text = "".join(filter(str.isprintable, text))
    return text if len(text) <= length else text[: length - 1] + "…"


def draw_band(axes: Axes, doses: np.ndarray, band: Band, colour: str, label: str = "") -> Any:
    """A curve inside its band. Returns the line."""
    axes.fill_between(doses, band.lower, band.upper, color=colour, alpha=0.17, linewidth=0)
    return axes.plot(doses, band.estimate, color=colour, linewidth=2, label=label)[0]


def new_axes() -> Axes:
    """Axes on a figure that a notebook or `pyplot.show` displays."""
    from matplotlib import pyplot

    axes = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def name_arms(axes: Axes, arms: Arms) -> None:
    """Put the arms along the x-axis, as they are listed. Of very many, only some are named."""
    places = np.arange(0, arms.tried, 1 + arms.tried // 25)
    names = [short(arms.names[int(code)], 18) for code in arms.listed[places]]
    slanted: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(places, names, parse_math=False, **slanted if len(names) * max(map(len, names)) > 40 else {})
    axes.set_xlim(-0.6, arms.tried - 0.4)


def draw_average(axes: Axes, fitted: Fitted, alpha: float, simultaneous: bool) -> None:
    """The average curve, drawn only where doses were tried, beside that of the observational sample alone."""
    curves, population, arms = fitted.curves, fitted.population, fitted.curves.encoder.arms
    doses = arms.listed if arms else fitted.support.candidates(41)
    gaps, roles = fitted.support.dose_gaps, curves.encoder.roles
    band = fitted.average_band(population, doses, alpha, simultaneous)
    alone = fitted.history_alone(doses)
    name = (
        "Corrected by the experiment"
        if fitted.has_uncorrected
        else "Estimate" + ", not corrected" * (not curves.grounded)
    )
    name += f", with {100 * (1 - alpha):g}% band" + " for the whole curve" * simultaneous
    labels, cuts = {}, 1 + np.flatnonzero(inside((doses[1:] + doses[:-1]) / 2, gaps))
    if arms:
        name_arms(axes, arms)
        new = [each in fitted.metrics["new_arms"] for each in curves.encoder.shown(doses)]
        doses, cuts, alone = np.arange(len(doses)), np.arange(1, len(doses)), np.where(new, np.nan, alone)
    for piece in np.split(np.arange(len(doses)), cuts):
        own, lone = Band(*(each[piece] for each in band)), len(piece) == 1
        labels[name] = draw_band(axes, doses[piece], own, BLUE)
        if lone:
            axes.vlines(
                doses[piece], own.lower, own.upper, color=BLUE, alpha=0.3, linewidth=min(7, 200 / len(doses))
            )
            labels[name].set_marker("o")
        if fitted.has_uncorrected:
            line = axes.plot(doses[piece], alone[piece], "x" if lone else "--", color=ORANGE)[0]
            labels["Observational sample alone"] = line
    for start, end in gaps:
        labels["Doses that nobody had"] = axes.axvspan(
            start, end, fill=False, hatch="//", color="#d0d0d0", linewidth=0
        )
    for start, end in fitted.support.history_only_doses:
        margin = 0.008 * np.ptp(doses)  # The arms stay white.
        shade = axes.axvspan(start + margin, end - margin, color="#f1eee4", linewidth=0, zorder=0)
        labels["Shape from the observational sample only"] = shade
    axes.legend(labels.values(), labels, frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1))
    axes.set_xlabel(short(roles.dose), parse_math=False)
    axes.set_ylabel(short(roles.outcome), parse_math=False)


def draw_effects(axes: Axes, effects: Mapping[str, Sequence[float]]) -> None:
    """A point and an interval for each name, from the top down."""
    estimate, lower, upper = np.transpose([*effects.values()])
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.hlines(range(len(effects)), lower, upper, color=BLUE, linewidth=2)
    axes.plot(estimate, range(len(effects)), "o", color=BLUE)
    axes.set_yticks(range(len(effects)), [short(name, 24) for name in effects])
    axes.set_ylim(len(effects) - 0.5, -0.5)


def draw_shares(axes: Axes, doses: np.ndarray, edges: Any, arms: Arms | None) -> None:
    """A histogram of advised doses."""
    if arms:
        axes.bar(range(arms.tried), (doses[:, None] == arms.listed).mean(axis=0), color=BLUE)
        name_arms(axes, arms)
    else:
        axes.hist(doses, edges, weights=np.full(len(doses), 1 / len(doses)), color=BLUE)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylabel("Share of units")


def draw_targeting(axes: Axes, band: Band) -> None:
    """The targeting curve, beside the level line of a ranking that knows nothing."""
    draw_band(axes, SHARES, band, BLUE, "Top share, with 95% band")
    axes.axhline(band.estimate[-1], color=GREY, linestyle="--", linewidth=1, label="All units")
    axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    axes.set_xlabel("Share of units, highest predicted effect first")
    axes.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def draw_by_share(axes: Axes, rests_on: Mapping[str, Any]) -> None:
    """The effect over the shares of the hidden cause that the steps may show. It is linear in their inverse."""
    ends = {key: [end[key] for end in rests_on["by_share"]] for key in ("share", *Band._fields)}
    shares = np.linspace(ends["share"][0], ends["share"][1])
    band = Band(*(np.interp(1 / shares, np.reciprocal(ends["share"]), ends[key]) for key in Band._fields))
    draw_band(axes, shares, band, BLUE, "Effect, with 95% band")
    axes.plot(rests_on["likely_share"], rests_on["effect"]["estimate"], "o", color=BLUE, label="Our estimate")
    axes.axhline(rests_on["through_steps"]["estimate"], color=GREEN, linestyle="--", label="Through the steps")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.locator_params("x", nbins=5)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("Share of the hidden cause that the steps show")
    axes.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def draw_path(axes: Axes, path: pd.DataFrame) -> None:
    """The frame of `effect_path`. The forecast starts from the last measured step."""
    last = path["measured"].sum()
    for own, colour, name in ((path[:last], BLUE, "Measured"), (path[last - 1 :], ORANGE, "Forecast")):
        draw_band(
            axes, own["step"].to_numpy(), Band(*own[[*Band._fields]].to_numpy().T), colour, f"{name}, with 95% band"
        )
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("Step")
    axes.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def draw_attention(axes: Axes, attention: Mapping[str, float]) -> None:
    """The mean attention on each step, beside an even share. Of many steps, a few are named."""
    names = dict(enumerate(attention))
    axes.bar([*names], [*attention.values()], color=BLUE)
    axes.axhline(1 / len(names), color=GREY, linestyle="--", linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda place, _: short(names.get(round(place), ""), 10)))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="Short-term step", ylabel="Share of attention")


def draw_overlap(axes: Axes, dose_counts: np.ndarray, arms: Arms | None) -> None:
    """The share of each sample at each dose."""
    edges, *samples = dose_counts
    for counts, name, colour in zip(samples, ("Observational", "Experiment"), (ORANGE, BLUE), strict=True):
        shares = counts[arms.listed.astype(int) if arms else slice(-1)] / counts.sum()
        axes.stairs(shares, edges[: len(shares) + 1], color=colour, alpha=0.45, fill=True, label=name)
    if arms:
        name_arms(axes, arms)
    axes.set_ylabel("Share of rows")
    axes.legend()


def draw_history(axes: Axes, history: np.ndarray) -> None:
    """Each member's losses, epoch by epoch."""
    records = Record(*history.transpose(2, 1, 0))
    epochs = np.arange(1, history.shape[1] + 1)
    for values, name, colour in (
        (records.train_loss, "Training loss", GREY),
        (records.validation_loss, "Validation error", BLUE),
    ):
        axes.plot(epochs, values, color=colour, linewidth=1)[0].set_label(name)
    axes.set(xlabel="Epoch", ylabel="Standardized loss")
    axes.legend()


def truth_picture(doses: np.ndarray, average: Band, curves: np.ndarray, truth: np.ndarray) -> bytes:
    """A PNG of fitted against true curves: their average, and four units from low to high response."""

    def draw(left: Axes, right: Axes) -> None:
        draw_band(left, doses, average, BLUE, "Fitted, with 95% band")
        left.plot(doses, truth.mean(axis=0), "--", color="black", label="True")
        order = np.argsort(truth.mean(axis=1))
        for share, colour in zip((0.1, 0.35, 0.65, 0.9), (BLUE, ORANGE, GREEN, PINK), strict=True):
            unit = order[int(share * len(order))]
            right.plot(doses, curves[unit], color=colour, linewidth=2)
            right.plot(doses, truth[unit], "--", color=colour)
        left.set(title="Average curve", xlabel="Dose", ylabel="Long-term outcome")
        right.set(title="Four new units: fitted (solid) and true (dashed)", xlabel="Dose")
        left.legend()

    return picture(draw, panels=2, size=(10, 4), kind="png")
