"""Generators with a known answer, and loaders for the real data of the benchmarks."""

import inspect
from collections.abc import Callable
from typing import Any

from learn_jax.datasets import chains, field, scenarios, studies, uneven
from learn_jax.datasets.loaders import STAR_COLUMNS, load_news, load_tcga, split_star
from learn_jax.datasets.semisynthetic import semi_synthetic
from learn_jax.datasets.synthetic import Paper, Trial
from learn_jax.datasets.trials import TRIALS
from learn_jax.datasets.untidy import REAL_STUDIES
from learn_jax.datasets.world import MISE_DOSES, Dataset, Population
from learn_jax.errors import InputError, unknown
from learn_jax.settings import FINITE, SEED, require, whole

__all__ = [
    "CHAINS",
    "GENERATORS",
    "MISE_DOSES",
    "REAL_STUDIES",
    "STAR_COLUMNS",
    "STUDIES",
    "TRIALS",
    "Dataset",
    "generate",
    "load_news",
    "load_tcga",
    "split_star",
]

GENERATORS: dict[str, Callable[..., Population]] = {
    "paper": Paper,
    "trial": Trial,
    "diminishing": scenarios.Diminishing,
    "peak": scenarios.Peak,
    "nonlinear-bridge": scenarios.NonlinearBridge,
    "shifted": scenarios.Shifted,
    "arms": scenarios.Arms,
    "no-effect": scenarios.NoEffect,
    "constant": field.Constant,
    "earnings": field.Earnings,
    "rare-event": field.RareEvent,
    "counts": field.Counts,
    "faint": field.Faint,
    "rules": field.Rules,
    "opposed": field.Opposed,
    "zero-dose": field.ZeroDose,
    "clusters": field.Clusters,
    "many-levels": field.ManyLevels,
    "bent": field.Bent,
    "leaning-mix": uneven.LeaningMix,
    "unequal-odds": uneven.UnequalOdds,
    "lost-outcomes": uneven.LostOutcomes,
    "lost-steps": uneven.LostSteps,
    "missing-group": uneven.MissingGroup,
    "products": field.Products,
    "daily-series": field.DailySeries,
}
#: Worlds that tell the assumptions apart.
CHAINS: dict[str, Callable[..., Population]] = {
    "chain": chains.Chain,
    "mediated": chains.Mediated,
    "lasting-trait": chains.LastingTrait,
    "equal-bias": chains.EqualBias,
    "drifting": chains.Drifting,
}
#: Worlds that need further arguments of `fit`.
STUDIES: dict[str, Callable[..., Population]] = {
    "censored": studies.Censored,
    "refused-offers": studies.RefusedOffers,
    "ramp": studies.Ramp,
    "arriving": studies.Arriving,
    "refused-ramp": studies.RefusedRamp,
    "censored-arriving": studies.CensoredArriving,
}
# The loader, and the paper's α and λ.
_SEMI_SYNTHETIC = {"news": (load_news, 1.0, 5.0), "tcga": (load_tcga, 20.0, 50.0)}
_SIZES = {"observational_rows": 8000, "experimental_rows": 500, "test_rows": 2000}


def generate(name: str = "trial", seed: int = 0, **options: Any) -> Dataset:
    """Draw a data set. `news` and `tcga` take a `path`; the others take sizes, and their own options.

    >>> data = generate("paper", seed=1, beta_u=3, observational_rows=100)
    >>> data.observational.shape, data.experimental.shape
    ((100, 24), (500, 23))
    """
    require("seed", seed, SEED)
    if name in _SEMI_SYNTHETIC:
        if set(options) != {"path"}:
            raise InputError(f"The {name} data take one option, path: your copy of the covariates.")
        load, growth, direct = _SEMI_SYNTHETIC[name]
        return semi_synthetic(load(options["path"]), seed, growth, direct)
    if name not in (worlds := GENERATORS | CHAINS | STUDIES):
        raise unknown("data set", name, [*worlds, *_SEMI_SYNTHETIC])
    known = [*_SIZES, *list(inspect.signature(worlds[name]).parameters)[1:]]
    for option, value in options.items():
        if option not in known:
            raise unknown("option", option, known, f" for the {name} data")
        require(option, value, whole(1, 20_000_000) if option in _SIZES else FINITE)
    sizes = [options.pop(size, default) for size, default in _SIZES.items()]
    return worlds[name](seed, **options).draw(seed, *sizes)
