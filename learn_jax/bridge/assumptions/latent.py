"""The hidden cause shows fully in the short-term outcomes (Athey, Chetty and Imbens 2020).

m(x, a, s) = E_o[Y | x, a, s]
"""

from learn_jax.bridge.assumptions import register
from learn_jax.bridge.history import History, Premise


@register("latent")
def premise(history: History) -> Premise:
    """The bridge learns from everything."""
    return Premise()
