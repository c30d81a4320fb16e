"""Training and prediction beside PyTorch, with the same model, batches and steps. Run it on an idle machine."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks.common import figure, in_new_process, interleaved, parser, peak_gib, prepared, show
from learn_jax.datasets import generate
from learn_jax.methods import METHODS, Batch, build, hyper_of, settings_for
from learn_jax.settings import Settings
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, train_jobs
from learn_jax.training.step import new_learner, train_step

# The paper's sizes and its share of pre-training, on a twentieth of its schedule: 300 steps.
SETTINGS = settings_for("learn", {"pretrain_epochs": 5, "epochs": 20, "learning_rate": 1e-3, "decay": False})
# As long as a `learn` fit is by default, 1,008 steps. PyTorch's does not stop early, so neither may ours.
FULL_LENGTH = SETTINGS.updated({"pretrain_epochs": 16, "epochs": 68, "patience": 68})
NETWORK_ONLY = SETTINGS.updated({"transport": "none", "balance": 0.0})
REPEATS = 12  # steps in an epoch of the paper's data
FIT_ROUNDS = 3
TOGETHER, ONE_BY_ONE = "JAX, side by side", "JAX, one by one"


def gradient_flops(rows: int, labelled: int, covariates: int = 15, hidden: int = 50, steps: int = 7) -> float:
    """The arithmetic of the matrix products in the network's gradient: three times that of its forward pass."""
    varying = 5 * hidden * hidden
    every_row = covariates * hidden + hidden**2 + 3 * varying * steps + varying * steps
    return 6.0 * (rows * every_row + labelled * varying * (steps + 1))


def step_table() -> pd.DataFrame:
    """Milliseconds for a step, for the network's gradient, and for prediction."""
    import torch

    from benchmarks import torch_learn

    data = prepared(generate("paper", 0))
    rows, experiment = data.observational.take(slice(512)), data.experimental
    batch = jax.device_put(Batch(rows, np.ones(512, np.float32), experiment, np.bool_(False)))
    tensors = torch_learn.as_tensors(rows), torch_learn.as_tensors(experiment)
    key, method = jax.random.PRNGKey(0), build(METHODS["learn"], SETTINGS, (7, 1))
    learner, model = new_learner(method, key, rows), torch_learn.Learn(15, 7)
    model.load_state_dict(torch_learn.from_flax(learner.params))

    def ours(settings: Settings) -> Callable[[], Any]:
        step = partial(train_step, build(METHODS["learn"], settings, (7, 1)), key)
        epoch = jax.jit(
            lambda *args: jax.lax.scan(
                lambda state, i: step(state, _rolled(args[1], i), args[2]), args[0], np.arange(REPEATS)
            )
        )
        return lambda: jax.block_until_ready(epoch(learner, batch, hyper_of(settings)))

    def theirs(settings: Settings, objective: Callable[..., Any]) -> Callable[[], Any]:
        step = torch_learn.make_step(model, settings, objective)
        return lambda: [step(*tensors, settings.transport != "none") for _ in range(REPEATS)]

    contenders = {}
    for task, settings in (("whole step", SETTINGS), ("network's gradient and Adam", NETWORK_ONLY)):
        contenders[task, "JAX"], contenders[task, "PyTorch"] = ours(settings), theirs(settings, torch_learn.loss)
        try:
            (compiled := theirs(settings, torch.compile(torch_learn.loss)))()
            contenders[task, "torch.compile"] = compiled
            if settings.transport != "none":
                # Its table of nodes is NumPy's work, which the compiler would trace in each step.
                fast = partial(torch_learn.loss, descent=torch.compiler.disable(torch_learn.collocated_descent))
                (compiled := theirs(settings, torch.compile(fast)))()
                contenders[task, "torch.compile, our algebra"] = compiled
        except Exception as error:  # It needs a C++ compiler, and fails in many ways without one.
            print(f"torch.compile does not work here: {error}")

    units, doses = data.observational.covariates, np.linspace(0, 1, 20, dtype=np.float32)
    ensemble = Ensemble(method, jax.tree.map(lambda x: x[None], learner.params))

    @torch.no_grad()
    def torch_predict() -> list[Any]:
        chunks = torch.tensor(units).split(1024)
        return [model(x, torch.full((1,), a), len(x), short=False)[-1] for x in chunks for a in doses]

    square = jax.numpy.ones((2048, 2048))
    contenders["product", "JAX"] = lambda: [
        jax.numpy.dot(square, square).block_until_ready() for _ in range(REPEATS // 4)
    ]
    seconds = {name: time / REPEATS for name, time in interleaved(contenders, rounds=9).items()}
    task = "predict 8,000 units at 20 doses"
    predictions = {
        (task, "JAX"): partial(ensemble.predict, units, doses[None]),
        (task, "PyTorch"): torch_predict,
    }
    seconds |= interleaved(predictions, rounds=3)

    rate = 2 * 2048**3 / (4 * seconds.pop(("product", "JAX")))
    table = pd.Series(seconds).unstack(sort=False)
    result = table.apply(
        lambda column: [_beside(1e3 * t, t / base) for t, base in zip(column, table["JAX"], strict=True)]
    )
    shares = gradient_flops(1012, 512) / table["JAX"].drop(task) / rate
    result[f"JAX's share of {rate / 1e9:.0f} GFLOP/s"] = shares.map("{:.0%}".format)
    return result


def _rolled(batch: Batch, shift: jax.Array) -> Batch:
    """Other rows in each step, so that the compiler can lift nothing out of the loop."""
    rows, experiment = jax.tree.map(
        lambda x: jax.numpy.roll(x, shift, axis=0), (batch.observational, batch.experimental)
    )
    return batch._replace(observational=rows, experimental=experiment)


def _beside(value: float, ratio: float) -> str:
    return "" if np.isnan(value) else figure(value) + ("" if ratio == 1 else f" ({figure(ratio)}×)")


def fits(how: str, settings: Settings = SETTINGS) -> tuple[float, float, float, float]:
    """In a new process: seconds to the first fit and to all five, peak GiB, and the mean validation error."""
    jax.config.update("jax_enable_compilation_cache", False)
    data = [prepared(generate("paper", seed)) for seed in range(5)]
    jobs = [Job(METHODS["learn"], settings, seed, d.observational, d.experimental) for seed, d in enumerate(data)]
    if how == "PyTorch":
        from benchmarks import torch_learn
    start, times, errors = time.perf_counter(), [], []
    for group in [jobs] if how == TOGETHER else [[job] for job in jobs]:
        if how == "PyTorch":
            errors.append(torch_learn.fit(*group[0][3:], settings, group[0].seed)[1])
        else:
            errors += [networks.validation_loss for networks in train_jobs(group, Watch(False))]
        times.append(time.perf_counter() - start)
    return times[0], times[-1], peak_gib(), float(np.mean(errors))


def fit_table() -> pd.DataFrame:
    """Whole fits, with compilation counted: the medians of rounds in which the contenders take turns."""
    ways = TOGETHER, "PyTorch", ONE_BY_ONE
    rounds = [[in_new_process(fits, how) for how in ways] for _ in range(FIT_ROUNDS)]
    measured = dict(zip(ways, np.median(rounds, axis=0), strict=True))
    rows = {
        how: {
            "one fit, s": "" if how == TOGETHER else _beside(one, one / measured[ONE_BY_ONE][0]),
            "five seeds, s": _beside(five, five / measured[TOGETHER][1]),
            "in each round": ", ".join(figure(each[index][1]) for each in rounds),
            "peak GiB": f"{memory:.2f}",
            "validation error": figure(error),
        }
        for index, (how, (one, five, memory, error)) in enumerate(measured.items())
    }
    return pd.DataFrame(rows).T


def full_fit_table() -> pd.DataFrame:
    """Five fits of the default length. Ours run before and after PyTorch's, and the ratio is to their mean."""
    ways = {f"{TOGETHER}, before": TOGETHER, "PyTorch": "PyTorch", f"{TOGETHER}, after": TOGETHER}
    seconds, _, errors = np.transpose([in_new_process(fits, how, FULL_LENGTH)[1:] for how in ways.values()])
    times = figure(seconds[0]), _beside(seconds[1], seconds[1] / seconds[::2].mean()), figure(seconds[2])
    return pd.DataFrame({"five seeds, s": times, "validation error": [*map(figure, errors)]}, index=list(ways))


def main() -> None:
    """Print the chosen tables."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["step", "fit", "full-fit"])
    flags = arguments.parse_args()
    for name, table in (("step", step_table), ("fit", fit_table), ("full-fit", full_fit_table)):
        if flags.only in (None, name):
            show(name, in_new_process(table) if name == "step" else table(), flags.publish)


if __name__ == "__main__":
    main()
