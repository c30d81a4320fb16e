"""The report: one HTML file with no script, and nothing to fetch."""

import base64
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from learn_jax.curves import Band, Scorer
from learn_jax.decisions import bands, groups
from learn_jax.decisions.gains import Aim
from learn_jax.decisions.rules import dose_rule
from learn_jax.errors import InputError
from learn_jax.fitted import Fitted
from learn_jax.report import figures
from learn_jax.report.numbers import digits_for, number, p_value
from learn_jax.report.summary import describe, verdict
from learn_jax.warnings import without_cells

_ALPHA = 0.05
_SUBGROUP_PANELS, _SUBGROUPS = 3, 8


def _image(draw: Callable[[Axes], Any], size: tuple[float, float] = (4.6, 3.3), **names: str) -> str:
    """A picture as a data address. Inside an img element, nothing in an SVG can run."""

    def named(axes: Axes) -> None:
        draw(axes)
        axes.set(**{key: figures.short(text) for key, text in names.items()})

    return "data:image/svg+xml;base64," + base64.b64encode(figures.picture(named, size=size)).decode()


def _fill(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("learn_jax.report", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "percent": "{:.1%}".format,
        "number": number,
        "p_value": p_value,
        "verdict": verdict,
        "digits_for": digits_for,
    }
    return environment.get_template(template).render(**values)


def _subgroups(fitted: Fitted, scorer: Scorer) -> dict[str, dict[str, Any]]:
    """Effects in the groups of those covariates across which the effect differs most."""
    x, ends, candidates = fitted.typical_units, fitted.compared_doses, []
    effects = np.diff(fitted.curves.predict(x, ends[None]))[:, 0]
    for covariate, values in zip(
        scorer.curves.encoder.covariates, scorer.curves.encoder.decode_units(x).values(), strict=True
    ):
        place = groups.binned([values], bool(covariate.levels))[1][0]
        counts, sums = np.bincount(place), np.bincount(place, effects - effects.mean())
        if (counts >= groups.FEWEST_ROWS).sum() > 1:
            candidates.append(((sums**2 / np.maximum(counts, 1) - effects.var() * (counts > 0)).sum(), covariate))
    result = {}
    for _, covariate in sorted(candidates, key=lambda each: -each[0])[:_SUBGROUP_PANELS]:
        found = groups.covariate_groups(scorer, covariate, fitted.population.x)
        frame = groups.group_effects(scorer, fitted.population, fitted.population, found, ends, _ALPHA)[0]
        largest = frame.nlargest(_SUBGROUPS, "units").sort_index()
        result[covariate.name] = {str(group): band for group, _, *band in largest.itertuples(index=False)}
    return result


def _effect(fitted: Fitted) -> dict[str, Any]:
    """What effect.html needs."""
    curves, population, ends = fitted.curves, fitted.population, fitted.compared_doses
    effect = fitted.effect(population, ends[None])
    alone = fitted.history_alone(ends)
    return {
        "roles": curves.encoder.roles,
        "metrics": without_cells(fitted.summary),
        "grounded": curves.grounded,
        "has_uncorrected": fitted.has_uncorrected,
        "binary": curves.encoder.binary and not curves.encoder.roles.study.event,
        "ends": ends,
        "effect": Band._make([effect.estimate, *effect.interval(_ALPHA)]),
        "uncorrected_effect": alone[1] - alone[0],
    }


def _answer(fitted: Fitted) -> dict[str, Any]:
    """What the page and the notebook's view share."""
    draw = partial(figures.draw_average, fitted=fitted, alpha=_ALPHA, simultaneous=False)
    return _effect(fitted) | {"average": _image(draw, (4.8, 3.6)), "diagnostics": describe(fitted.summary)}


def effect_in_words(fitted: Fitted) -> str:
    """The report's paragraph on the average effect, as plain text."""
    return jinja2.filters.do_striptags(_fill("effect.html", **_effect(fitted)))


def notebook_view(fitted: Fitted) -> str:
    """A fragment of HTML: the average effect, the curve and the warnings."""
    return _fill("notebook.html", **_answer(fitted))


def _machinery(fitted: Fitted) -> dict[str, str]:
    def draw_weights(axes: Axes) -> None:
        axes.hist(
            fitted.weights,
            40,
            range=(min(0, fitted.weights.min()), max(2, fitted.weights.max())),
            color=figures.BLUE,
        )

    draw_overlap = partial(figures.draw_overlap, dose_counts=fitted.dose_counts)
    images = {"overlap": _image(draw_overlap, xlabel=fitted.curves.encoder.roles.dose)}
    if fitted.weights.size:
        images["weights"] = _image(draw_weights, xlabel="Weight", ylabel="Rows")
    if fitted.history.size:
        images["history"] = _image(partial(figures.draw_history, history=fitted.history))
    if attention := fitted.metrics.get("attention"):
        images["attention"] = _image(partial(figures.draw_attention, attention=attention))
    return images


def _compared(comparison: pd.DataFrame, own: str) -> dict[str, Any]:
    """The rows of `compare_assumptions`, with the sign that each interval shows, beside the model's own."""
    needed = ["assumption", "estimate", "lower", "upper", "note"]
    if not isinstance(comparison, pd.DataFrame) or [*comparison] != needed or "T0" not in comparison.attrs:
        raise InputError("comparison must be the frame that compare_assumptions gave. Pass it on as it is.")
    signs = np.sign(comparison["lower"].clip(0) + comparison["upper"].clip(upper=0))
    rows = comparison.assign(sign=signs, fitted=comparison["estimate"].notna()).to_dict("records")
    fitted, rows = [row for row in rows if row["fitted"]], [row for row in rows if row["assumption"] != "all"]
    main = next((row for row in fitted if row["assumption"] == own), None)
    if main is None:
        raise InputError(f"The comparison has no estimate under the model's own assumption, {own!r}. Include it.")
    others = [row for row in fitted if row is not main]
    return comparison.attrs | {
        "rows": rows,
        "main": main,
        "all": (comparison["lower"].min(), comparison["upper"].max()),
        "agree": [row["assumption"] for row in others if row["sign"] == main["sign"]],
        "differ": [row["assumption"] for row in others if row["sign"] != main["sign"]],
        "apart": [
            row["assumption"] for row in others if row["lower"] > main["upper"] or row["upper"] < main["lower"]
        ],
        "digits": digits_for(min(row["upper"] - row["lower"] for row in fitted)),
    }


def render(fitted: Fitted, aim: Aim, comparison: pd.DataFrame | None = None) -> str:
    """The page."""
    curves, held, summary = fitted.curves, fitted.held_out, fitted.summary
    roles, tailoring, grid = curves.encoder.roles, fitted.tailoring(aim), fitted.support.round_doses
    best, gain = fitted.support.rounded(np.array([tailoring.uniform_dose]))[0], tailoring.gain
    shown = grid[np.unique(np.linspace(0, len(grid) - 1, 9).round().astype(int))]
    average = fitted.average_band(fitted.population, shown, _ALPHA)

    # The best dose was picked from all, so what it beats is judged by a band that holds for all at once.
    rivals = grid[:0]
    if held:
        behind = bands.behind(curves, fitted.population, best, grid, _ALPHA)
        rivals = grid[(aim.worth(np.stack(behind[1:]), grid - best) >= 0).any(axis=0)]
    images, subgroups, rule = _machinery(fitted), {}, None
    tailored = float(np.mean(tailoring.doses != tailoring.uniform_dose)) if held else 0.0
    if held and tailored:
        edges = fitted.dose_counts[0]
        images["best"] = _image(partial(figures.draw_shares, doses=tailoring.doses, edges=edges), xlabel=roles.dose)
        rule = dose_rule(held, fitted.typical_units, 2, aim, _ALPHA)
    if held and summary["heterogeneity_p_value"] < _ALPHA:
        names = ("Lowest quarter", "Second", "Third", "Highest quarter")
        quarters = {
            n: [q[k] for k in Band._fields] for n, q in zip(names, summary["effect_by_quarter"], strict=False)
        }
        for name, effects in [("predicted effect", quarters), *_subgroups(fitted, held.scorer).items()]:
            if effects:
                draw, size = partial(figures.draw_effects, effects=effects), (4.2, 1.2 + 0.33 * len(effects))
                subgroups[name] = _image(draw, size, title=f"By {name}", xlabel=f"Change in {roles.outcome}")
    assumption, sensitivity = summary.get("assumption", "latent"), None
    if held:
        draw = partial(figures.draw_targeting, band=fitted.targeting_curve(fitted.compared_doses, _ALPHA))
        images["targeting"] = _image(draw, ylabel=f"Change in {roles.outcome}")
    if summary.get("rests_on", {}).get("by_share"):
        draw = partial(figures.draw_by_share, rests_on=summary["rests_on"])
        images["by_share"] = _image(draw, ylabel=f"Change in {roles.outcome}")
    if held and "experiment_outcomes" not in summary:
        sensitivity = fitted.sensitivity(fitted.compared_doses, 0.0, 0.0, _ALPHA)
        images["sensitivity"] = _image(sensitivity.plot, (4.8, 3.9))
    return _fill(
        "page.html",
        assumption=assumption,
        sensitivity=sensitivity,
        compared=None if comparison is None else _compared(comparison, assumption),
        **_answer(fitted),
        aim=aim,
        judged=held is not None,
        best=best,
        best_on_edge=len(grid) > 2 and not grid[0] < best < grid[-1],
        rivals=np.union1d(rivals, best),
        any_dose=len(rivals) == len(grid),
        gain=gain,
        tailored=tailored,
        rule=rule if rule and rule.tree.condition else None,
        has_rows=fitted.has_rows,
        cautions=fitted.warnings_about(tailoring.doses if tailored else np.array([best])) * fitted.has_rows,
        images=images,
        subgroups=subgroups,
        table=np.column_stack([shown, *average]),
        table_digits=digits_for(np.median(average.upper - average.lower)),
    )
