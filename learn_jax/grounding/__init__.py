"""Grounding: the long-term curve, from the observational sample's bridge and the experiment's short-term outcomes.

The stages are, in order: learners, bridge, design, weights, scores, curves. docs/method.md has their equations.
"""
