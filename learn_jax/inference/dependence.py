"""Another name for `learn_jax.diagnostics.dependence`."""

from learn_jax.diagnostics.dependence import Kernel, conditional_hsic, hsic

__all__ = ["Kernel", "conditional_hsic", "hsic"]
