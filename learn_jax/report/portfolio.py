"""The page of a bridge: the current tests at a glance, and how it did on past ones."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from learn_jax.data.encoder import Encoder
from learn_jax.errors import InputError
from learn_jax.report.figures import BLUE, GREY, ORANGE
from learn_jax.report.numbers import digits_for
from learn_jax.report.page import fill, image


def _draw_current(axes: Axes, effects: pd.DataFrame) -> None:
    places, colours = np.arange(1, len(effects) + 1), [ORANGE if note else BLUE for note in effects["note"]]
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.vlines(places, effects["lower"], effects["upper"], colours, alpha=0.5, linewidth=min(3, 200 / len(places)))
    axes.scatter(places, effects["estimate"], 12, colours)
    axes.locator_params("x", integer=True)


def _draw_past(axes: Axes, backtest: pd.DataFrame) -> None:
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.scatter(backtest["estimate"], backtest["outcome"], 12, np.where(backtest["covered"], BLUE, ORANGE))


def render(encoder: Encoder, summary: dict[str, Any], effects: Any, backtest: pd.DataFrame | None) -> str:
    """`effects` and `backtest` are the frames of those names. Either may be None."""
    parts: dict[str, Any] = {"current": None, "past": None}
    if effects is not None and len(effects):
        if not {"estimate", "lower", "upper", "note"} <= {*getattr(effects, "columns", ())}:
            raise InputError("effects must be the frame that the bridge's effects gave. Pass it on as it is.")
        effects = effects.sort_values("estimate", ascending=False)
        names = {"xlabel": "Place in the table", "ylabel": f"Change in {encoder.roles.outcome}"}
        parts |= {
            "current": effects.to_dict("records"),
            "digits": digits_for((effects["upper"] - effects["lower"]).median()),
        }
        parts["of_current"] = image(partial(_draw_current, effects=effects), (7, 3), **names)
    if backtest is not None:
        names = {"xlabel": "Forecast, by the other tests", "ylabel": "Measured later"}
        parts |= {
            "past": backtest.attrs,
            "of_past": image(partial(_draw_past, backtest=backtest), (4.6, 3.6), **names),
        }
        parts["decisions"] = backtest.value_counts(["early", "late"]).to_dict()
    return fill("portfolio.html", encoder, summary=summary, **parts)
