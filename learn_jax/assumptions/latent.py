"""The hidden cause shows fully in the short-term outcomes (Athey, Chetty and Imbens 2020).

m(x, a, s) = E_o[Y | x, a, s]
"""

from learn_jax.assumptions.protocol import Case, Premise


def premise(case: Case) -> Premise:
    """The bridge learns from everything."""
    return Premise()
