"""A fit's diagnostics in words."""

from typing import Any


def describe(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    """Pairs of a name and its figures."""
    weights, shared, correction = metrics["weights"], metrics["overlap"], metrics["correction"]
    p_value = metrics["hidden_confounding_p_value"]
    lines = [("Method", f"{metrics['method']}, seed {metrics['seed']}, {metrics['training']['epochs']} epochs")]
    for name, counts in metrics["rows"].items():
        lines.append(
            (f"{name.capitalize()} sample", "; ".join(f"{k.replace('_', ' ')}: {n:,}" for k, n in counts.items()))
        )
    balance = "; ".join(
        f"{k.replace('_', ' ')} {v['before']:.2f} to {v['after']:.2f}" for k, v in metrics["balance"].items()
    )
    uses = ["used in training"] * weights["used_in_training"]
    uses += ["transport weights correct the bridge"] * weights.get("used_in_estimate", False)
    # Models of format versions 1 and 2 have neither a link nor a stack.
    if "link" in metrics:
        lines.append(("Link", metrics["link"]))
        for name, shares in metrics["learners"].items():
            lines.append((f"Learners of the {name}", ", ".join(f"{k} {v:.0%}" for k, v in shares.items() if v)))
    lines += [
        ("Supported doses", "{:.4g} to {:.4g}".format(*metrics["supported_doses"])),
        ("Overlap (1 is full)", f"doses {shared['doses']:.2f}; covariates {shared['covariates']:.2f}"),
        ("Experimental dose", f"{shared['experimental_dose_explained']:.0%} explained by the covariates"),
        (
            "Weights",
            f"effective sample size {weights['effective_sample_size']:,.0f} ({weights['effective_share']:.0%}); "
            + (" and ".join(uses) or "a diagnostic only"),
        ),
        ("Balance, before and after", f"{balance} (mean standardized differences)"),
        (
            "Hidden confounding",
            ("found" if p_value < 0.05 else "not found")
            + (", p < 0.001" if p_value < 0.001 else f", p = {p_value:.3f}"),
        ),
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
    if fast := metrics["training"]["fast_path_share"]:
        lines.append(("Transport", f"fast path in {fast:.0%} of the weighted steps"))
    return lines


class Summary(dict[str, Any]):
    """The content of metrics.json."""

    def __repr__(self) -> str:
        lines = [f"{name + ':':<27}{text}" for name, text in describe(self)]
        return "\n".join(lines + [f"Warning: {message}" for message in self["warnings"]])
