"""A fit's diagnostics in words."""

from html import escape
from typing import Any

from learn_jax.report.numbers import digits_for, label, p_value


def verdict(test: dict[str, Any]) -> str:
    """What a backtest measured, to follow the words "The backtest"."""
    if test["failed"]:
        return "misses by more than the interval allows for"
    if test.get("missed"):
        return "misses, but the history shows no like bias in the outcome"
    if test.get("allowed_for"):
        return "misses, by no more than the interval allows for"
    return "misses, but not clearly by enough to matter" if test["p_value"] < 0.05 else "shows no clear miss"


def _with_interval(band: dict[str, float]) -> str:
    text = digits_for(band["upper"] - band["lower"])
    return f"{text(band['estimate'])} [{text(band['lower'])}, {text(band['upper'])}]"


def _between(doses: list[Any]) -> str:
    return " to ".join(f"({label(each)})" if isinstance(each, list) else label(each) for each in doses)


def _of_effects(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    if not (effect := metrics.get("effect")):
        return []
    picked = f"; the best of {effect['best_of']}, less its luck" * (effect["best_of"] > 1)
    lines = [("Average effect", f"{_with_interval(effect)} (dose {_between(effect['doses'])}{picked})")]
    if lift := effect["lift"]:
        lines.append(("Lift", "{estimate:z.1%} [{lower:z.1%}, {upper:z.1%}]".format(**lift)))
    arms = metrics.get("arms", []) if effect["best_of"] > 1 else []
    lines += [(f"Arm {label(each['arm'])}", _with_interval(each)) for each in arms]
    lines += [("Lever", f"{each['effect']}: {_with_interval(each)}") for each in metrics.get("levers", [])]
    new = "; ".join(map(label, metrics.get("new_arms", [])))
    return lines + [("Not in the history", new)] * bool(new)


def _of_reliance(found: dict[str, Any]) -> list[tuple[str, str]]:
    """From the summary's `rests_on`."""
    width = found["effect"]["upper"] - found["effect"]["lower"]
    text = digits_for(width)
    lines = [
        ("Through the steps", f"{_with_interval(found['through_steps'])}, as the experiment measured"),
        ("From the history alone", f"{text(found['history_only'])}, which the experiment cannot check"),
        ("The steps explain", f"{found['steps_explain']:.0%} of what dose and covariates leave of the outcome"),
    ]
    if found["by_share"]:
        whole, least = found["by_share"]
        shares = f"{least['share']:.0%} to 100% of the hidden cause; the estimate takes {found['likely_share']:.0%}"
        narrow = (
            f"from a width of {text(width)} to {text(whole['upper'] - whole['lower'])}, if they showed all of it"
        )
        lines += [("The steps may show", shares), ("Better steps would narrow", narrow)]
    return lines


def _found(p: float | None) -> str:
    return "not tested" if p is None else f"{'found' if p < 0.05 else 'not found'}, {p_value(p)}"


def _of_the_assumption(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    lines = [("Assumption", metrics.get("assumption", "latent"))] * (
        "experiment_alone" not in metrics
    ) + _of_effects(metrics)
    lines += _of_reliance(metrics["rests_on"]) if "rests_on" in metrics else []
    if "same_scale" in metrics:
        lines.append(("Biased as the outcome is", metrics["same_scale"]))
    if "instrument_f" in metrics:
        lines.append(("Instrument", f"F = {metrics['instrument_f']:.0f}"))
    if "surrogate_p_value" in metrics:
        lines.append(("A direct tie to the dose", _found(metrics["surrogate_p_value"])))
    if gap := metrics.get("drift"):
        taken = f"{gap.get('taken_off', gap['size']):z.3g} taken off" if gap["applied"] else "not taken off"
        taken += "; the data cannot tell it from a hidden cause that acts through the dose" * gap.get(
            "unclear", False
        )
        lines.append(("Drift", f"{gap['size']:z.3g} in the outcome, {p_value(gap['p_value'])}; {taken}"))
    if test := metrics.get("backtest"):
        found = (
            f"effect on {test['column']} estimated at {test['estimated']:z.3g}, measured at {test['measured']:z.3g}"
        )
        found += f", a miss worth {test['size']:z.3g} in the outcome" if "size" in test else ""
        lines.append((f"Backtest of {test['assumption']}", f"{verdict(test)}: {found}, {p_value(test['p_value'])}"))
    return lines


def _of_offers(offer: dict[str, Any]) -> list[tuple[str, str]]:
    if offer["full_take_up"]:
        return [("Offer", f"{offer['column']} fixes the dose, so the effect is everyone's")]
    shape = "the offers show only a slope; the bend is the history's, and the band allows for another"
    return [
        ("Offer", f"{offer['column']} moves the mean dose by {offer['moves_dose_by']:.3g}; F = {offer['f']:,.0f}"),
        (
            "Whose effect",
            "that of people whose dose the offer changes; others with like covariates are given the same",
        ),
        *[("Shape of the curve", shape)] * (not offer["shows_shape"]),
    ]


def _of_the_study(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    lines = _of_offers(metrics["instrument"]) if "instrument" in metrics else []
    if times := metrics.get("survival"):
        asked = "mean time without {event} up to" if times["restricted_mean"] else "chance of no {event} by"
        text = asked + " {time} {horizon:g}; {censored_share:.0%} of the history is censored before then"
        lines.append(("Time to an event", text.format(**times)))
    if strata := metrics.get("strata"):
        lines.append(("Strata", f"{strata['count']:,}, by {', '.join(strata['columns'])}"))
    if test := metrics.get("sustained"):
        tried = "its effect on {column} forecast at {estimated:z.3g}, measured at {measured:z.3g}".format(**test)
        lines.append(
            (
                "The dose stays on",
                "to step {horizon}; each step keeps {persistence:z.0%} of the last one's effect".format(**test),
            )
        )
        lines.append(
            ("Trial of the forecast", f"{tried} (dose {_between(test['doses'])}), {p_value(test['p_value'])}")
        )
    if lent := metrics.get("bridge"):
        lines.append(("Bridge", "from {rows:,} rows, and {tests:,} past tests".format(**lent)))
    if known := metrics.get("experiment_outcomes"):
        used = f"{known['rows']:,} ({known['share']:.0%}); they stand in for the assumption"
        test = f"its effect from {_between(known['doses'])} is off by"
        lines.append(("Experiment's own outcomes", used))
        lines.append(
            ("Test of the steps' forecast", f"{test} {known['forecast_error']:z.3g}, {p_value(known['p_value'])}")
        )
    return lines


def describe(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    """Pairs of a name and its figures."""
    weights, shared, correction = metrics["weights"], metrics["overlap"], metrics["correction"]
    epochs = metrics["training"]["epochs"]
    lines = [("Method", f"{metrics['method']}, seed {metrics['seed']}" + f", {epochs} epochs" * bool(epochs))]
    for name, counts in metrics["rows"].items():
        lines.append(
            (f"{name.capitalize()} sample", "; ".join(f"{k.replace('_', ' ')}: {n:,}" for k, n in counts.items()))
        )
    balance = "; ".join(
        f"{k.replace('_', ' ')} {v['before']:.2f} to {v['after']:.2f}" for k, v in metrics["balance"].items()
    )
    uses = ["used in training"] * weights["used_in_training"]
    uses += ["they correct the bridge"] * weights.get("used_in_estimate", False)
    # Models of format versions 1 and 2 have neither a link nor a stack.
    if "link" in metrics:
        lines.append(("Link", metrics["link"]))
        for name, shares in metrics["learners"].items():
            title = "Learners that correct" if name == "correction" else f"Learners of the {name}"
            lines.append((title, ", ".join(f"{k} {v:.0%}" for k, v in shares.items() if v)))
    if "supported_doses" in metrics:
        lines.append(("Supported doses", "{:.4g} to {:.4g}".format(*metrics["supported_doses"])))
    lines += [
        ("Overlap (1 is full)", f"doses {shared['doses']:.2f}; covariates {shared['covariates']:.2f}"),
        ("Experimental dose", f"{shared['experimental_dose_explained']:.0%} explained by the covariates"),
        (
            "Weights",
            f"effective sample size {weights['effective_sample_size']:,.0f} ({weights['effective_share']:.0%}); "
            + (" and ".join(uses) or "a diagnostic only"),
        ),
        ("Balance, before and after", f"{balance} (mean standardized differences)"),
        ("Hidden confounding", _found(metrics["hidden_confounding_p_value"])),
        (
            "Correction",
            f"{correction['size']:.3g} ({correction['size_in_outcome_sd']:.2f} outcome standard deviations); "
            + ("applied" if correction["applied"] else "not applied"),
        ),
        (
            "Validation score",
            f"{metrics['validation_score']:.4g} (lower is better; "
            f"{metrics['validation_score_uncorrected']:.4g} uncorrected)",
        ),
    ]
    if (attention := metrics.get("attention")) and metrics["learners"]["bridge"]["sequence"]:
        most = sorted(attention, key=attention.get, reverse=True)[:3]
        lines.append(("Most attention", ", ".join(f"{k} {attention[k]:.0%}" for k in most) + " (no causal claim)"))
    if fast := metrics["training"]["fast_path_share"]:
        lines.append(("Transport", f"fast path in {fast:.0%} of the weighted steps"))
    if metrics["hidden_confounding_p_value"] is None:
        lines = [line for line in lines if line[0] != "Correction"]
    if "experiment_alone" in metrics:
        lines = [
            line for line in lines if not line[0].startswith(("Observ", "Overlap", "Weights", "Balance", "Hidden"))
        ]
    lines += _of_the_study(metrics) + _of_the_assumption(metrics)
    for key, name in (("dose_gaps", "Gaps in the doses"), ("history_only_doses", "Not in the experiment")):
        if metrics.get(key):
            lines.append((name, "; ".join(f"between {start:.4g} and {end:.4g}" for start, end in metrics[key])))
    for key, name in (
        ("flat_curve_p_value", "An effect of the dose"),
        ("heterogeneity_p_value", "Effects that differ"),
    ):
        if key in metrics:
            lines.append((name, _found(metrics[key])))
    if quarters := metrics.get("effect_by_quarter"):
        text = digits_for(min(each["upper"] - each["lower"] for each in quarters))
        listed = "; ".join(f"{text(q['estimate'])} [{text(q['lower'])}, {text(q['upper'])}]" for q in quarters)
        lines.append(("Effect by quarter", f"{listed} (dose {_between(metrics['compared_doses'])})"))
    return lines


class Summary(dict[str, Any]):
    """The content of metrics.json."""

    def __repr__(self) -> str:
        lines = [f"{name + ':':<26} {text}" for name, text in describe(self)]
        return "\n".join(lines + [f"Warning: {message}" for message in self["warnings"]])

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        lines = describe(self) + [("Warning", message) for message in self["warnings"]]
        row = '<tr><th style="text-align: left">{}</th><td style="text-align: left">{}</td></tr>'
        rows = "".join(row.format(escape(name), escape(text)) for name, text in lines)
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'
