"""Confounding biases one short-term measure S* as much as the outcome (Ghassami et al. 2022).

m(x, a, s) = s* + E_o[Y − S* | x, a]
"""

import numpy as np

from learn_jax.bridge.assumptions import register
from learn_jax.bridge.history import History, Premise
from learn_jax.errors import InputError

# Deviations that differ by the first factor get a warning. By the second, the two cannot be on one scale.
_DOUBTFUL, _IMPOSSIBLE = 2.0, 10.0


@register("equal-bias")
def premise(history: History) -> Premise:
    """S* is the setting `same_scale`, or the last measure. It enters with a slope of 1, in the user's units."""
    encoder = history.encoder
    names = encoder.roles.measures
    place = history.column(history.settings.same_scale or names[-1])
    ratio = history.step_scales[place] / encoder.outcome_scale
    message = (
        f"The assumption 'equal-bias' needs {names[place]!r} on the scale of {encoder.roles.outcome!r}, but its "
        f"deviation is {ratio:.2g} times the outcome's. Put both in one unit, or name another as same_scale."
    )
    if abs(np.log(ratio)) > np.log(_IMPOSSIBLE):
        raise InputError(message)
    return Premise(
        learned=np.zeros(len(names), bool),
        known=ratio * (np.arange(len(names)) == place),
        figures={"same_scale": names[place]},
        warnings=(message,) * bool(abs(np.log(ratio)) > np.log(_DOUBTFUL)),
    )
