"""The report: one HTML file with no script, and nothing to fetch."""

import base64
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from learn_jax import __version__
from learn_jax.curves import Band, HeldOut, Scorer, Units
from learn_jax.data.encoder import Encoder
from learn_jax.decisions import bands, groups
from learn_jax.decisions.gains import Aim
from learn_jax.decisions.rules import dose_rule
from learn_jax.errors import InputError
from learn_jax.fitted import Fitted
from learn_jax.questions import Question
from learn_jax.report import figures
from learn_jax.report.numbers import digits_for, label, number, p_value
from learn_jax.report.summary import describe, verdict
from learn_jax.warnings import without_cells

_ALPHA = 0.05
_SUBGROUP_PANELS, _SUBGROUPS = 3, 8


def image(draw: Callable[[Axes], Any], size: tuple[float, float] = (4.6, 3.3), **names: str) -> str:
    """A picture as a data address. Inside an img element, nothing in an SVG can run."""

    def named(axes: Axes) -> None:
        draw(axes)
        axes.set(**{key: figures.short(text) for key, text in names.items()})

    return "data:image/svg+xml;base64," + base64.b64encode(figures.picture(named, size=size)).decode()


def fill(template: str, encoder: Encoder, **values: Any) -> str:
    """A `template` of this folder, in which all text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("learn_jax.report", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "percent": "{:.1%}".format,
        "number": number,
        "label": label,
        "dose": lambda dose: label(encoder.shown([dose])[0]),
        "p_value": p_value,
        "verdict": verdict,
        "digits_for": digits_for,
    }
    return environment.get_template(template).render(roles=encoder.roles, arms=encoder.arms, **values)


def _subgroups(fitted: Fitted, scorer: Scorer, ends: np.ndarray) -> dict[str, dict[str, Any]]:
    """Effects in the groups of those covariates across which the effect differs most."""
    x, candidates = fitted.typical_units, []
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
        largest = frame[frame["units"] >= groups.FEWEST_ROWS].nlargest(_SUBGROUPS, "units").sort_index()
        result[covariate.name] = {str(group): band for group, _, *band in largest.itertuples(index=False)}
    return result


def _effect(fitted: Fitted, question: Question) -> dict[str, Any]:
    """What effect.html needs."""
    encoder, (ends, headline) = fitted.curves.encoder, question.headline(fitted)
    effect, is_new = headline["effect"], fitted.metrics.get("new_arms", []).__contains__
    return {
        "encoder": encoder,
        "metrics": without_cells(fitted.summary) | headline,
        "grounded": fitted.curves.grounded,
        "has_uncorrected": fitted.has_uncorrected,
        "binary": encoder.binary and not encoder.roles.study.event,
        "ends": ends,
        "new_arms": [*filter(is_new, effect["doses"])],
        "effect": effect,
        "digits": digits_for(effect["upper"] - effect["lower"]),
        "uncorrected_effect": np.diff(fitted.history_alone(ends))[0],
    }


def _answer(fitted: Fitted, question: Question) -> dict[str, Any]:
    """What the page and the notebook's view share."""
    draw = partial(figures.draw_average, fitted=fitted, alpha=_ALPHA, simultaneous=False)
    found = _effect(fitted, question)
    return found | {"average": image(draw, (4.8, 3.6)), "diagnostics": describe(found["metrics"])}


def effect_in_words(fitted: Fitted, question: Question) -> str:
    """The report's paragraph on the average effect, as plain text."""
    return jinja2.filters.do_striptags(fill("effect.html", **_effect(fitted, question)))


def notebook_view(fitted: Fitted) -> str:
    """A fragment of HTML: the average effect, the curve and the warnings."""
    return fill("notebook.html", **_answer(fitted, Question()))


def _machinery(fitted: Fitted) -> dict[str, str]:
    def draw_weights(axes: Axes) -> None:
        axes.hist(
            fitted.weights,
            40,
            range=(min(0, fitted.weights.min()), max(2, fitted.weights.max())),
            color=figures.BLUE,
        )

    draw_overlap = partial(figures.draw_overlap, dose_counts=fitted.dose_counts, arms=fitted.curves.encoder.arms)
    images = {"overlap": image(draw_overlap, xlabel=fitted.curves.encoder.roles.dose)}
    if fitted.weights.size:
        images["weights"] = image(draw_weights, xlabel="Weight", ylabel="Rows")
    shares = fitted.metrics.get("learners", {})
    if fitted.history.size and (not fitted.curves.grounded or not shares or shares["curve"].get("network")):
        images["history"] = image(partial(figures.draw_history, history=fitted.history))
    if (attention := fitted.metrics.get("attention")) and shares["bridge"]["sequence"]:
        images["attention"] = image(partial(figures.draw_attention, attention=attention))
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


def _rivals(fitted: Fitted, aim: Aim, best: float, grid: np.ndarray) -> np.ndarray:
    """The doses that may do as well as the `best`. It was picked from all, so the band holds for all at once."""
    behind = np.stack(bands.behind(fitted.curves, fitted.population, best, grid, _ALPHA)[1:])
    dearer = (aim.costs(grid) - aim.costs(np.array([best]))).mean(axis=0)
    return grid[(aim.sign * behind >= dearer).any(axis=0)]


def _differences(fitted: Fitted, held: HeldOut, ends: np.ndarray) -> dict[str, str]:
    """Pictures of the effect in groups, if effects differ."""
    if fitted.summary["heterogeneity_p_value"] >= _ALPHA:
        return {}
    names, images = ("Lowest quarter", "Second", "Third", "Highest quarter"), {}
    found = zip(names, groups.quarters(held, fitted.typical_units, ends), strict=False)
    quarters = {name: [quarter[key] for key in Band._fields] for name, quarter in found}
    for name, effects in [("predicted effect", quarters), *_subgroups(fitted, held.scorer, ends).items()]:
        if effects:
            draw, size = partial(figures.draw_effects, effects=effects), (4.2, 1.2 + 0.33 * len(effects))
            images[name] = image(
                draw, size, title=f"By {name}", xlabel=f"Change in {fitted.curves.encoder.roles.outcome}"
            )
    return images


def _on_each(
    fitted: Fitted, outcomes: Sequence[Fitted], ends: np.ndarray, advice: np.ndarray
) -> dict[str, list[Band]]:
    """What going between the `ends`, and from the first to the `advice` (n or 1,), do to each of the `outcomes`."""
    result, encoder = {}, fitted.curves.encoder
    for each in outcomes:
        own = each.curves.encoder
        ends_there, given = (own.arms.asked(encoder.labelled(v), "T0") if own.arms else v for v in (ends, advice))
        units = Units(fitted.typical_units) if len(advice) > 1 else each.population
        asked = (each.population, ends_there[None]), (units, np.column_stack([0 * given + ends_there[0], given]))
        effects = (each.effect(*question) for question in asked)
        result[own.roles.outcome] = [Band._make([effect.estimate, *effect.interval(_ALPHA)]) for effect in effects]
    return result


def render(fitted: Fitted, question: Question, comparison: pd.DataFrame | None, outcomes: Sequence[Fitted]) -> str:
    """The page. `outcomes` are the fits of all outcomes of the study, if there are several."""
    answer, aim, held, encoder = _answer(fitted, question), question.aim, fitted.held_out, fitted.curves.encoder
    summary, ends, change = answer["metrics"], answer["ends"], f"Change in {encoder.roles.outcome}"
    tailoring, grid = fitted.tailoring(aim), fitted.support.round_doses
    best = fitted.support.rounded(np.array([tailoring.uniform_dose]))[0]
    shown = (
        encoder.arms.listed
        if encoder.arms
        else grid[np.unique(np.linspace(0, len(grid) - 1, 9).round().astype(int))]
    )
    average = fitted.average_band(fitted.population, shown, _ALPHA)
    rivals = _rivals(fitted, aim, best, grid) if held else grid[:0]
    images, rule, sensitivity = _machinery(fitted), None, None
    tailored = float(np.mean(tailoring.doses != tailoring.uniform_dose)) if held else 0.0
    advice = tailoring.doses if tailored else np.array([best])
    if held and tailored:
        draw = partial(figures.draw_shares, doses=advice, edges=fitted.dose_counts[0], arms=encoder.arms)
        images["best"] = image(draw, xlabel=encoder.roles.dose)
        rule = dose_rule(held, fitted.typical_units, 2, aim, _ALPHA)
    if held:
        images["targeting"] = image(
            partial(figures.draw_targeting, band=fitted.targeting_curve(ends, _ALPHA)), ylabel=change
        )
    if summary.get("rests_on", {}).get("by_share"):
        images["by_share"] = image(partial(figures.draw_by_share, rests_on=summary["rests_on"]), ylabel=change)
    if fitted.path:
        images["path"] = image(partial(figures.draw_path, path=fitted.effect_path(ends, _ALPHA)), ylabel=change)
    if held and summary.keys().isdisjoint(["experiment_outcomes", "sustained", "bridge"]):
        sensitivity = fitted.sensitivity(fitted.population, ends, 0.0, 0.0, _ALPHA)
        images["sensitivity"] = image(sensitivity.plot, (4.8, 3.9))
    assumption = summary.get("assumption", "latent")
    return fill(
        "page.html",
        **answer,
        version=__version__,
        alone="experiment_alone" in summary,
        assumption=assumption,
        sensitivity=sensitivity,
        compared=None if comparison is None else _compared(comparison, assumption),
        aim=aim,
        advises=question.advises,
        judged=held is not None,
        best=best,
        best_on_edge=not encoder.arms and len(grid) > 2 and not grid[0] < best < grid[-1],
        rivals=np.union1d(rivals, best).tolist(),
        any_dose=len(rivals) == len(grid),
        gain=tailoring.gain,
        tailored=tailored,
        rule=rule if rule and rule.tree.condition else None,
        has_rows=fitted.has_rows,
        cautions=fitted.warnings_about(advice) * fitted.has_rows,
        images=images,
        subgroups=_differences(fitted, fitted.held_out_at(ends), ends) if held else {},
        outcomes=_on_each(fitted, outcomes, ends, advice) if len(outcomes) > 1 else {},
        table=np.column_stack([shown, *average]),
        table_digits=digits_for(np.median(average.upper - average.lower)),
    )
