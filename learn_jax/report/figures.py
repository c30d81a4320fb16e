"""The pictures. None of them touches pyplot's global state."""

import io
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from learn_jax.grounding.curves import Band
from learn_jax.training.step import Record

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


def draw_subgroups(axes: Axes, doses: np.ndarray, bands: Mapping[str, Band]) -> None:
    """A curve for each of up to four subgroups."""
    lines = [
        draw_band(axes, doses, band, c)
        for band, c in zip(bands.values(), (BLUE, ORANGE, GREEN, PINK), strict=False)
    ]
    # Matplotlib would hide a label that starts with an underscore.
    axes.legend(lines, [" " + short(name, 24) for name in bands], fontsize=8)


def draw_overlap(axes: Axes, dose_counts: np.ndarray) -> None:
    """The share of each sample at each dose."""
    edges, *samples = dose_counts
    for counts, name, colour in zip(samples, ("Observational", "Experiment"), (ORANGE, BLUE), strict=True):
        axes.stairs(counts[:-1] / counts.sum(), edges, color=colour, alpha=0.45, fill=True, label=name)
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
