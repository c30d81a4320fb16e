"""The one score, from which every average and its error follow. docs/method.md has its equations."""

from learn_jax.score.balance import MOST_LEVERAGE, Balancer, balancer
from learn_jax.score.estimate import Estimate, Shares
from learn_jax.score.rows import Pair, Rows, Samples
from learn_jax.score.sampling import CLUSTER, EXPERIMENTAL, MOST_UNITS, OBSERVATIONAL, Randomization, Sampling
from learn_jax.score.shown import Shown, at_share
from learn_jax.score.sums import Imputed, Scored, Variances, on_the_dose, score
from learn_jax.score.transport import entropy
