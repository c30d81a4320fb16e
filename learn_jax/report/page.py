"""The report: one HTML file with no script, and nothing to fetch."""

import base64
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes

from learn_jax.decisions.doses import best_doses
from learn_jax.fitting import Fitted
from learn_jax.grounding.curves import Band
from learn_jax.report import figures
from learn_jax.report.summary import describe

_ALPHA = 0.05
_UNITS = 2000
_SUBGROUP_PANELS, _SMALLEST_SUBGROUP = 4, 20


def number(value: float) -> str:
    """Three digits or the whole number, and no exponent in the everyday range."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def _image(draw: Callable[[Axes], Any], size: tuple[float, float] = (4.6, 3.3), **names: str) -> str:
    """A picture as a data address. Inside an img element, nothing in an SVG can run."""

    def named(axes: Axes) -> None:
        draw(axes)
        axes.set(**{key: figures.short(text) for key, text in names.items()})

    return "data:image/svg+xml;base64," + base64.b64encode(figures.picture(named, size=size)).decode()


def _subgroups(fitted: Fitted, x: np.ndarray, doses: np.ndarray) -> dict[str, dict[str, Band]]:
    """Curves by subgroup, for the covariates across which the response to the dose differs most."""
    curves = fitted.curves
    response = curves.predict(x, doses[None])
    response -= response.mean(axis=1, keepdims=True)
    response -= response.mean(axis=0)
    candidates, start = [], 0
    for covariate in curves.encoder.covariates:
        groups = covariate.groups(x[:, start : start + covariate.width])
        groups = {name: rows for name, rows in groups.items() if rows.sum() >= _SMALLEST_SUBGROUP}
        start += covariate.width
        if len(groups) > 1:
            spread = sum(rows.sum() * (response[rows].mean(axis=0) ** 2).sum() for rows in groups.values())
            candidates.append((spread, covariate.name, groups))
    return {
        name: {level: curves.average_band(x[rows], doses[None], _ALPHA) for level, rows in groups.items()}
        for _, name, groups in sorted(candidates, key=lambda each: -each[0])[:_SUBGROUP_PANELS]
    }


def render(fitted: Fitted, cost: float, maximize: bool) -> str:
    """The page."""
    curves, everyone, doses = fitted.curves, fitted.reference, fitted.candidate_doses(41)
    roles, sign = curves.encoder.roles, 1 if maximize else -1
    population, few = fitted.population, slice(0, None, -(-len(everyone) // _UNITS))
    some = everyone[few]
    if population.weight is not None:
        # Pictures of units show each as often as its weight asks.
        shares = np.cumsum(population.weight) / population.weight.sum()
        some = everyone[np.searchsorted(shares, (np.arange(len(some)) + 0.5) / len(some))]
    average = curves.average_band(everyone, doses[None], _ALPHA, sampled=population)
    uncorrected = np.average(curves.uncorrected().predict(everyone, doses[None]), 0, population.weight)

    # The headline compares two common doses: the ends of the range have few rows, and wide bands.
    ends = [np.abs(doses - dose).argmin() for dose in fitted.metrics["common_doses"]]
    ends = ends if ends[0] < ends[1] else [0, len(doses) - 1]
    effect = Band(
        *np.ravel(curves.average_band(everyone, doses[None, ends], _ALPHA, contrast=True, sampled=population))
    )
    net = sign * average.estimate - cost * doses
    best = doses[net.argmax()]
    own = best_doses(curves, some, doses, cost, sign)
    change = curves.average_band(some, np.column_stack([np.full(len(own), best), own]), _ALPHA, contrast=True)
    gains = sign * np.ravel(change) - cost * (own.mean() - best)

    def draw_average(axes: Axes) -> None:
        name = "Corrected by the experiment" if curves.grounded else "Estimate, not corrected"
        figures.draw_band(axes, doses, average, figures.BLUE, f"{name}, with 95% band")
        if curves.grounded:
            axes.plot(doses, uncorrected, "--", color=figures.ORANGE, label="Observational sample alone")
        axes.legend()

    names = {"xlabel": roles.dose, "ylabel": roles.outcome}
    edges: Any = fitted.dose_counts[0]
    images = {
        "average": _image(draw_average, (8.5, 4.2), **names),  # type: ignore[arg-type]
        "best": _image(lambda a: a.hist(own, edges, color=figures.BLUE), xlabel=roles.dose, ylabel="Units"),
        "overlap": _image(partial(figures.draw_overlap, dose_counts=fitted.dose_counts), xlabel=roles.dose),
        "weights": _image(
            lambda a: a.hist(fitted.weights, 40, range=(0, max(2, fitted.weights.max())), color=figures.BLUE),
            xlabel="Weight",
            ylabel="Rows",
        ),
        "history": _image(partial(figures.draw_history, history=fitted.history)),
    }
    subgroups = {
        name: _image(partial(figures.draw_subgroups, doses=doses, bands=bands), title=name, **names)  # type: ignore[arg-type]
        for name, bands in _subgroups(fitted, some, doses).items()
    }
    shown = np.unique(np.linspace(0, len(doses) - 1, 9).round().astype(int))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("learn_jax.report", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "number": number,
        "dose": lambda value: f"{value:,.6g}" if abs(value) >= 100 else f"{value:.3g}",
    }
    return environment.get_template("page.html").render(
        roles=roles,
        metrics=fitted.metrics,
        grounded=curves.grounded,
        binary=curves.encoder.binary,
        ends=doses[ends],
        effect=effect,
        uncorrected_effect=np.diff(uncorrected[ends])[0],
        best=best,
        best_on_edge=best in (doses[0], doses[-1]),
        gain=Band(gains[0], *sorted(gains[1:])),
        cost=cost,
        maximize=maximize,
        images=images,
        subgroups=subgroups,
        table=np.column_stack([doses, *average])[shown],
        decimals=max(0, 1 - int(np.floor(np.log10(np.median(average.upper - average.lower) + 1e-12)))),
        diagnostics=describe(fitted.metrics),
    )
