"""Cross-fitted regressions, one file a learner. Every file here is imported, so a new one registers itself."""

import importlib
import pkgutil

from learn_jax.learners.features import screen
from learn_jax.learners.indices import FOLDS, Featurize, Index, membership_index, shrunk_index
from learn_jax.learners.inputs import Inputs, fit_feature_map
from learn_jax.learners.links import IDENTITY, Link, allowed_links
from learn_jax.learners.networks import NETWORKS, JointBridge, JointCurve, Network
from learn_jax.learners.protocol import LEARNERS, Learner, Patience, Problem, register
from learn_jax.learners.ridge import ALL, Target, variance_curve
from learn_jax.learners.splines import Splines
from learn_jax.learners.stack import Stack, fit_candidates, mix
from learn_jax.learners.terms import Features, Term, columns_of, evaluate, places
from learn_jax.learners.trees import Boosters, boost

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
