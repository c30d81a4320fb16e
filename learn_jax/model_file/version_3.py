"""Frozen: format version 3 as version 4. Its curves have other terms, and nothing added by the score."""

import json
from typing import Any

import numpy as np

from learn_jax.diagnostics.sensitivity import gain

Arrays = dict[str, Any]

# What version 3 took as given: the terms after the free ones, the covariates among the rows' features, the share of
# the dose past which the covariates fixed it, and the prior variance of a free coefficient.
_SHRUNK = [
    ("one", "shape"),
    ("one", "fine"),
    ("expected", "spread"),
    *[(unit, dose) for unit in ("level", "leading", "square") for dose in ("one", "slope")],
    ("one", "interaction"),
]
_LEADING, _MOST_EXPLAINED, _FREE = 24, 0.8, 100.0


def _design(old: Arrays) -> Arrays:
    stack, doses, balance = dict(old["stack"]), old["doses"], old["balance"]
    stack["dose_model"], stack["level_slopes"] = stack.pop("choice"), np.zeros_like(stack["effects"])
    terms = [("one", "basis"), *[("propensity", "one")] * bool(balance["used"][0])]
    terms += [("membership", "one"), ("membership", "slope")] * bool(balance["used"][1]) + _SHRUNK
    return {
        "terms": np.frombuffer(json.dumps(terms).encode(), np.uint8),
        "stack": stack,
        "imbalance": {"membership": balance["shift"], "least": np.asarray(-np.inf)}
        | {k: balance[k] for k in ("propensity", "explained", "overlap")},
        "basis": {"tried": doses["tried"], "table": doses["free"], "freedom": np.ones(doses["free"].shape[1])},
        **{name: doses[name] for name in ("slope", "fine", "grid", "spread")},
        **{name: old[name] for name in ("selection", "anchors", "centres", "shapes")},
    }


def _surface(old: Arrays) -> Arrays:
    estimate = old["estimate"]
    return {
        "design": _design(old["design"]),
        **{name: np.stack([estimate[name], np.zeros_like(estimate[name])]) for name in ("coefficients", "root")},
        "freedom": estimate["freedom"],
        "covered": old["design"]["doses"]["covered"],
        "unidentified": np.asarray(float(old["design"]["balance"]["explained"] > _MOST_EXPLAINED)),
        "typical": old["typical"],
    }


def _record(old: Arrays, surface: Arrays, steps: list[list[str]]) -> Arrays:
    members = old["experimental"]["values"]
    start = 1 + min(_LEADING, surface["design"]["stack"]["projection"].shape[1])

    def rows(own: Arrays, values: np.ndarray) -> Arrays:
        kept = {name: own[name] for name in ("units", "dose", "masses", "cluster") if name in own}
        # The bridge's index stands in for the bridge, which was not kept.
        features, short_term = own["features"][:, [*range(start), 0]], own["features"][:, start:]
        return kept | {
            "features": features,
            "short_term": short_term,
            "values": values,
            "fold": own["turn"] % members.shape[1],
        }

    step = np.repeat(np.arange(len(steps)), [*map(len, steps)])
    width = old["experimental"]["features"].shape[1] - start
    design = surface["design"]
    link = design["stack"]["link"]["name"].tobytes().decode()
    typical = members.mean() * (1 - members.mean()) if link == "logit" else 1.0
    return {
        "history": rows(old["observational"], old["observational"]["values"]),
        "experiment": rows(old["experimental"], members.mean(axis=1)),
        "members": members,
        "steps": step if len(step) == width else np.full(width, -1),
        "history_covariance": old["meat"],
        # Version 3 took a column or left it out, and kept no variances.
        "variances": _FREE * (surface["coefficients"][0] != 0),
        "noise": np.asarray(np.mean(design["spread"] ** 2) * max(typical, 1e-4)),
    }


def migrated(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of version 4."""
    arrays, metrics = dict(arrays), dict(header["metrics"])
    arrays["curves"] = _surface(arrays.pop("grounding"))
    if "evidence" in arrays:
        arrays["record"] = _record(
            arrays.pop("evidence"), arrays["curves"], header["encoder"]["roles"]["short_term"]
        )
    if "known_strengths" in metrics:
        # Version 3 stored shares of variance, where benchmarks are gains.
        metrics["known_strengths"] = [
            each | {name: gain(each[name]) for name in ("outcome_share", "dose_share")}
            for each in metrics["known_strengths"]
        ]
    return header | {"metrics": metrics, "plain_averages": True}, arrays
