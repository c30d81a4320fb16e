"""The default's time and error beside a quick peer: a LightGBM bridge, and EconML's causal forest.

Each fit has a process of its own, with nothing compiled. Run it on an idle machine.
"""

import compileall
import json
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, cold, figure, parser, show
from learn_jax.datasets import MISE_DOSES, Dataset, generate

ROUNDS = 3
_OURS = """
from learn_jax import LongTermDoseResponse

def fit(history, trial, columns):
    return LongTermDoseResponse().fit(history, trial, **columns).predict
"""
_PEER = """
import numpy as np
from econml.dml import CausalForestDML
from lightgbm import LGBMRegressor
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import PolynomialFeatures

def fit(history, trial, columns):
    names, trees = columns["covariates"], lambda: LGBMRegressor(verbosity=-1)
    read, x, dose = [*names, columns["dose"], *columns["short_term"]], trial[names], trial[[columns["dose"]]]
    imputed = trees().fit(history[read], history[columns["outcome"]]).predict(trial[read])
    parabola = PolynomialFeatures(2, include_bias=False)
    forest = CausalForestDML(model_y=trees(), model_t=RidgeCV(), treatment_featurizer=parabola, random_state=0)
    forest.fit(imputed, dose, X=x)

    def predict(units, doses):
        # The forest gives effects only. The level is a regression of what is left when each is taken off.
        level = trees().fit(x, imputed - forest.effect(x, T0=0.5, T1=dose.to_numpy())).predict(units[names])
        return level[:, None] + forest.const_marginal_effect(units[names]) @ [doses - 0.5, doses**2 - 0.25]

    return predict
"""
_TIMED = """
import json, pickle, sys, time, warnings

warnings.simplefilter("ignore")
(cases, units, doses), seconds, start = pickle.load(sys.stdin.buffer), [], time.perf_counter()
{}
for case in cases:
    predict = fit(*case)
    seconds.append(time.perf_counter() - start)
    start = time.perf_counter()
print(json.dumps([seconds, predict(units, doses).tolist()]))
"""


def timed(code: str, draws: list[Dataset]) -> list[float]:
    """The seconds of each fit in one process, the first with its imports; and the last one's MISE."""
    given = [(each.observational, each.experimental, each.columns) for each in draws], draws[-1].test, MISE_DOSES
    command = [sys.executable, "-c", _TIMED.format(code)]
    seconds, curves = json.loads(subprocess.check_output(command, input=pickle.dumps(given), env=cold()))
    return [*seconds, draws[-1].mise(np.array(curves))["conditional_mise"]]


def in_turns(contenders: list[tuple[str, list[Dataset]]], rounds: int) -> np.ndarray:
    """The medians of `timed`, with a column for each contender."""
    return np.median([[timed(*each) for each in contenders] for _ in range(rounds)], axis=0).T


def beside_the_peer(rounds: int) -> pd.DataFrame:
    """On the trial generator."""
    small = [
        generate("trial", seed, observational_rows=5000 + seed, experimental_rows=500 + seed) for seed in (0, 1)
    ]
    large = [generate("trial", 0, observational_rows=100_000, experimental_rows=10_000)]
    names = ["first fit, 5,000 + 500 rows, s", "second fit, s", "its MISE"]
    names += ["first fit, 100,000 + 10,000 rows, s", "that one's MISE"]
    found = np.vstack([in_turns([(_OURS, draws), (_PEER, draws)], rounds) for draws in (small, large)])
    return pd.DataFrame(np.c_[found, found[:, 0] / found[:, 1]], names, ["learn_jax", "the peer", "ratio"])


def with_many_steps(rounds: int) -> pd.DataFrame:
    """A daily series, whole and cut to its last three steps."""
    whole = generate("daily-series", 0, observational_rows=100_000, experimental_rows=10_000)
    cut = replace(whole, experimental=whole.experimental.drop(columns=whole.columns["short_term"][:-3]))
    seconds = in_turns([(_OURS, [whole]), (_OURS, [cut])], rounds)[0]
    return pd.DataFrame(
        [[*seconds, seconds[0] / seconds[1]]], ["100,000 + 10,000 rows"], ["28 steps, s", "3 steps, s", "ratio"]
    )


def main() -> None:
    """Print the chosen tables."""
    tables, options = {"quick": beside_the_peer, "many-steps": with_many_steps}, parser(__doc__)
    options.add_argument("--only", choices=tables)
    options.add_argument("--rounds", type=int, default=ROUNDS)
    flags = options.parse_args()
    # pip has done this for the peer, and does it for a user's copy of ours.
    compileall.compile_dir(ROOT / "learn_jax", quiet=1)
    for name in [flags.only] if flags.only else tables:
        show(name, tables[name](flags.rounds).map(figure), flags.publish)


if __name__ == "__main__":
    main()
