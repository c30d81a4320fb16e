"""From trained networks to answers: grounding, intervals, diagnostics and decisions.

The linear algebra here is NumPy's, in float64, over blocks of rows.
"""
