"""Each unit's curve and its band. The score gives the average curve, and a regression what sets units apart."""

from learn_jax.curves.bands import Average, Band, Curves, Units
from learn_jax.curves.columns import Columns, fit_columns
from learn_jax.curves.correction import Correction
from learn_jax.curves.fit import Fit, fit_surface
from learn_jax.curves.held_out import FoldCurves, HeldOut
from learn_jax.curves.imbalance import Imbalance, fit_imbalance
from learn_jax.curves.initial import curve_problem, fit_initial
from learn_jax.curves.population import standing_for
from learn_jax.curves.scorer import Modifiers, Scorer
from learn_jax.curves.uncorrected import Uncorrected
