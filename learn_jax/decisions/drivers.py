"""The best linear projection of the units' effects on their covariates (Semenova and Chernozhukov 2021).

A slope is an average effect with the weights w (XᵀW X)⁻¹ x, which add up to 0. So it is the usual score, where α_e
balances the covariates times b(a).
"""

from collections.abc import Sequence

import numpy as np

from learn_jax import tuning
from learn_jax.curves import Scorer, Units
from learn_jax.curves.bands import row_blocks
from learn_jax.data.covariates import Covariate
from learn_jax.errors import InputError
from learn_jax.score import Estimate


def _columns(covariate: Covariate, values: list[np.ndarray]) -> tuple[list[str], list[np.ndarray]]:
    """Names, and columns (n, ·) for each table's `values`. A level is compared with the first table's commonest."""
    if not covariate.levels:
        return [covariate.name], [np.where(np.isnan(own), covariate.mean, own)[:, None] for own in values]
    first, *others = (
        int(code) for code in np.argsort(-np.array(covariate.shares), kind="stable") if code in values[0]
    )
    names = [f"{covariate.name}: {covariate.levels[code]} over {covariate.levels[first]}" for code in others]
    return names, [1.0 * (own[:, None] == np.array(others)) for own in values]


def projection(
    scorer: Scorer, population: Units, covariates: Sequence[Covariate], ends: np.ndarray
) -> tuple[list[str], Estimate]:
    """The slopes' names, and the slopes in the user's units, of the effect between the doses `ends` (2,)."""
    curves, samples, w = scorer.curves, scorer.samples, population.weights
    decoded = [
        curves.encoder.decode_units(x) for x in (population.x, samples.history.units, samples.experiment.units)
    ]
    named, tables = zip(*(_columns(each, [own[each.name] for own in decoded]) for each in covariates), strict=True)
    names, (x, *rows) = [name for own in named for name in own], map(np.hstack, zip(*tables, strict=True))
    if len(names) > (
        most := tuning.FEW_ROWS * len(rows[1]) // (tuning.ROWS_A_CONTROL * len(scorer.basis.unshrunk))
    ):
        raise InputError(
            f"The experiment can tell about {most} slopes apart, not {len(names)}. Name fewer covariates."
        )
    centre = w @ x
    spread = np.sqrt(w @ (x - centre) ** 2) + 1e-300
    x, history, experiment = ((each - centre) / spread for each in (x, *rows))
    if np.linalg.eigvalsh(products := (x.T * w) @ x)[0] < 1e-6:
        raise InputError("Some of these covariates fix another, so their slopes cannot be told apart. Name fewer.")
    influence = x @ np.linalg.inv(products)

    blocks = (curves.at(population.x, ends[None], own)[1:3] for own in row_blocks(population.x, ends[None]))
    bridged, uncorrected = np.diff(np.concatenate([*blocks], axis=1))[..., 0]
    slopes = (w * bridged) @ influence
    assert population.sampling
    own = population.sampling.mean(influence * (bridged - w @ bridged - x @ slopes)[:, None])._replace(value=slopes)
    totals = np.hstack([np.diff(scorer.totals(population.x, w * each, ends[None], x)) for each in influence.T])
    found = own.plus(scorer.balancing((history, experiment), totals)[0].estimate)
    return names, curves.shown.spanning(found, (w * uncorrected) @ influence).times(np.diag(curves.scale / spread))
