"""The methods, one to a file. Every file in this folder is imported, so a new one registers itself."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any

from learn_jax.errors import unknown
from learn_jax.methods.protocol import METHODS, Batch, Hyper, Info, Method, Params, masked_mean, register
from learn_jax.settings import ALL_LEARNERS, Settings

__all__ = [
    "METHODS",
    "Batch",
    "Hyper",
    "Info",
    "Method",
    "Params",
    "build",
    "hyper_of",
    "masked_mean",
    "register",
    "settings_for",
]


def settings_for(name: str, changes: Mapping[str, Any]) -> Settings:
    """The method's default settings, with the user's changes."""
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, sorted(METHODS))
    defaults = Settings().updated(METHODS[name].defaults)
    settings = defaults.updated(changes)
    if "learners" not in changes and (settings.of_network != defaults.of_network or not settings.grounding):
        settings = settings.updated({"learners": ALL_LEARNERS})
    # A method that makes no correction stays as it was published.
    return settings if settings.grounding else settings.updated({"assumption": "latent", "drift": False, **changes})


def build(kind: type[Method], settings: Settings, short_term_shape: tuple[int, ...]) -> Method:
    """A method for short-term outcomes of shape (steps, measures)."""
    steps, measures = short_term_shape
    return kind(
        steps=steps,
        measures=measures,
        hidden=settings.hidden,
        recurrent=settings.recurrent,
        targeted=settings.targeted,
        balanced=settings.balance > 0,
        sees_experiment=settings.observational_share < 1 or settings.transport != "none",
        transport=settings.transport,
        transport_iterations=settings.transport_iterations,
    )


def hyper_of(settings: Settings) -> Hyper:
    """The traced part of the settings."""
    return Hyper(*(float(getattr(settings, name)) for name in Hyper._fields))


for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
