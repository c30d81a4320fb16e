"""The bridge m, which is learned on the history alone, and imputes the long-term outcomes of any table.

m(x, a, s) = E_o[Y | x, a, s],    μ(x, a) = E_e[m(x, a, S) | x, a]    (Athey, Chetty and Imbens 2020)
"""

from learn_jax.bridge.drift import Drift, Gap
from learn_jax.bridge.fit import QUICK, FittedBridge, Learned, fit_bridge, quick_bridge
from learn_jax.bridge.history import History, Premise
from learn_jax.bridge.joint import heads_of
from learn_jax.bridge.reader import fit_reader
from learn_jax.bridge.steps import Steps, fill_gaps
