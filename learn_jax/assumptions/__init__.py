"""What is assumed of the hidden cause, one file each. An assumption is a function from a `Case` to a `Premise`.

The premise says what the bridge learns from, and what is known of it. All later stages are the same for all.
"""

from collections.abc import Callable

from learn_jax.assumptions import equal_bias, latent, persistent, surrogate
from learn_jax.assumptions.protocol import Case, Premise

__all__ = ["ASSUMPTIONS", "Case", "Premise"]

ASSUMPTIONS: dict[str, Callable[[Case], Premise]] = {
    "latent": latent.premise,
    "surrogate": surrogate.premise,
    "persistent": persistent.premise,
    "equal-bias": equal_bias.premise,
}
