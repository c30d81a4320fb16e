"""Flax layers whose parameters vary with the dose."""

from learn_jax.nn.layers import MLP, VaryingDense, VaryingMLP, elu, sum_steps
from learn_jax.nn.sequence import StepHead, VaryingAttention, VaryingGRU
from learn_jax.nn.spline import spline_basis

__all__ = [
    "MLP",
    "StepHead",
    "VaryingAttention",
    "VaryingDense",
    "VaryingGRU",
    "VaryingMLP",
    "elu",
    "spline_basis",
    "sum_steps",
]
