"""What is assumed of the hidden cause, one file each. Every file here is imported, so a new one registers itself.

An assumption says, from the `History`, what the bridge learns from and what is known of it. All later stages are
the same for all.
"""

import importlib
import pkgutil
from collections.abc import Callable

from learn_jax.bridge import sustained
from learn_jax.bridge.history import History, Premise

Assumption = Callable[[History], Premise]
ASSUMPTIONS: dict[str, Assumption] = {}
#: Those whose bridge does not see the dose, so that the history needs none.
WITHOUT_DOSE: set[str] = set()


def register(name: str, needs_dose: bool = True) -> Callable[[Assumption], Assumption]:
    """Let the setting `assumption` name this function."""

    def add(premise: Assumption) -> Assumption:
        ASSUMPTIONS[name] = premise
        WITHOUT_DOSE.update([] if needs_dose else [name])
        return premise

    return add


def premise_of(history: History) -> Premise:
    """Under the assumption in its settings. A history that held only one arm cannot show a direct effect."""
    if horizon := history.encoder.roles.study.sustained:
        return sustained.premise(history, horizon)
    premise = ASSUMPTIONS[history.settings.assumption](history)
    return premise._replace(sees_dose=premise.sees_dose and history.true_dose is None)


# They are listed and compared in this order.
for _name in (
    "partial",
    "latent",
    "surrogate",
    "persistent",
    *(each.name for each in pkgutil.iter_modules(__path__)),
):
    importlib.import_module(f"{__name__}.{_name}")
