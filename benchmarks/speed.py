"""A training step and prediction beside PyTorch, with the same model and batches. Run it on an idle machine."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks.common import figure, interleaved, parser, prepared, show
from learn_jax.bridge import joint
from learn_jax.datasets import generate
from learn_jax.methods import METHODS, Batch, Hyper, build, hyper_of, settings_for
from learn_jax.methods.joint import Joint
from learn_jax.sample import Sample
from learn_jax.settings import Settings
from learn_jax.threads import usable_cores
from learn_jax.training.ensemble import Ensemble
from learn_jax.training.step import Learner, Stretch, new_learner, run_steps, train_step

# The paper's sizes, and the default length of `learn`, 1,008 steps, with no early stop, since PyTorch's has none.
SETTINGS = settings_for(
    "learn", {"pretrain_epochs": 16, "epochs": 68, "patience": 68, "learning_rate": 1e-3, "decay": False}
)
NETWORK_ONLY = SETTINGS.updated({"transport": "none", "balance": 0.0})
REPEATS = 12  # steps in an epoch of the paper's data


def gradient_flops(rows: int, labelled: int, covariates: int = 15, hidden: int = 50, steps: int = 7) -> float:
    """The arithmetic of the matrix products in the network's gradient: three times that of its forward pass."""
    varying = 5 * hidden * hidden
    every_row = covariates * hidden + hidden**2 + 3 * varying * steps + varying * steps
    return 6.0 * (rows * every_row + labelled * varying * (steps + 1))


def learn_epoch(settings: Settings, learner: Learner, batch: Batch) -> Callable[[], Any]:
    """A call that takes `REPEATS` steps of `learn`, and waits for them."""
    step = partial(train_step, build(METHODS["learn"], settings, (7, 1)), jax.random.PRNGKey(0))

    @jax.jit
    def epoch(learner: Learner, batch: Batch, hyper: Hyper) -> Any:
        return jax.lax.scan(lambda state, i: step(state, _rolled(batch, i), hyper), learner, np.arange(REPEATS))

    return lambda: jax.block_until_ready(epoch(learner, batch, hyper_of(settings)))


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

    def theirs(settings: Settings, objective: Callable[..., Any]) -> Callable[[], Any]:
        step = torch_learn.make_step(model, settings, objective)
        return lambda: [step(*tensors, settings.transport != "none") for _ in range(REPEATS)]

    contenders = {}
    for task, settings in (("whole step", SETTINGS), ("network's gradient and Adam", NETWORK_ONLY)):
        contenders[task, "JAX"] = learn_epoch(settings, learner, batch)
        contenders[task, "PyTorch"] = theirs(settings, torch_learn.loss)
        try:
            (compiled := theirs(settings, torch.compile(torch_learn.loss)))()
            contenders[task, "torch.compile"] = compiled
            if settings.transport != "none":
                (compiled := theirs(settings, torch_learn.objective_for(algebra=True, compiled=True)))()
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
        lambda column: [beside(1e3 * t, t / base) for t, base in zip(column, table["JAX"], strict=True)]
    )
    shares = gradient_flops(1012, 512) / table["JAX"].drop(task) / rate
    result[f"JAX's share of {rate / 1e9:.0f} GFLOP/s"] = shares.map("{:.0%}".format)
    return result


def joint_case(
    rows: int = joint.SETTINGS.batch_size, experimental_rows: int = joint.SETTINGS.experiment_batch_size
) -> tuple[Joint, Settings, Batch]:
    """The joint step as the default sets it up for the trial generator, and a batch."""
    history, experiment = (
        sample._replace(covariates=np.c_[sample.covariates, sample.dose, sample.short_term[:, 0] / 10])
        for sample in prepared(generate("trial", 0, observational_rows=300, experimental_rows=100)).samples
    )
    settings = replace(joint.SETTINGS, weight_decay=1e-3, observational_share=0.9, transport="none", balance=0.0)
    method = build(partial(Joint, width=17, covariate_count=15), settings, (7, 1))
    first, second = (
        Sample(*each[:5]) for each in (history.take(slice(rows)), experiment.take(slice(experimental_rows)))
    )
    return method, settings, Batch(first, np.ones(rows, np.float32), second, np.bool_(False))


def stretch_of(batch: Batch, settings: Settings, count: int) -> Stretch:
    """The inputs of `count` steps on one batch."""
    repeated = jax.tree.map(lambda x: np.stack([x] * count), (batch, np.float32(hyper_of(settings))))
    return Stretch(jax.random.PRNGKey(0), *repeated)


def joint_table() -> pd.DataFrame:
    """Milliseconds for the default's joint step. PyTorch gets the better of one thread and all."""
    import torch

    from benchmarks import torch_joint, torch_learn

    method, settings, batch = joint_case()
    learner = new_learner(method, jax.random.PRNGKey(0), batch.observational)
    tensors = [*map(torch_learn.as_tensors, (batch.observational, batch.experimental))]
    # As in a fit, one call takes 16 steps, on batches that come from the host.
    steps = stretch_of(batch, settings, 16)

    def theirs(step: Callable[..., None], threads: int) -> None:
        torch.set_num_threads(threads)
        for _ in range(16 * REPEATS):
            step(*tensors)

    def ours() -> None:
        for _ in range(REPEATS):
            jax.block_until_ready(run_steps(method, None, learner, steps, np.int32(16)))

    contenders = {("JAX", 0): ours}
    for name, objective in (("PyTorch", torch_joint.loss), ("torch.compile", torch.compile(torch_joint.loss))):
        step = torch_joint.make_step(torch_joint.from_flax(method.unpacked(learner.params)), settings, objective)
        contenders |= {(name, count): partial(theirs, step, count) for count in sorted({1, usable_cores()})}
    seconds = pd.Series(interleaved(contenders, rounds=9)).groupby(level=0, sort=False).min() / 16 / REPEATS
    return seconds.map(lambda each: beside(1e3 * each, each / seconds["JAX"])).to_frame("joint step").T


def _rolled(batch: Batch, shift: jax.Array) -> Batch:
    """Other rows in each step, so that the compiler can lift nothing out of the loop."""
    rows, experiment = jax.tree.map(
        lambda x: jax.numpy.roll(x, shift, axis=0), (batch.observational, batch.experimental)
    )
    return batch._replace(observational=rows, experimental=experiment)


def beside(value: float, ratio: float) -> str:
    return "" if np.isnan(value) else figure(value) + ("" if ratio == 1 else f" ({figure(ratio)}×)")


def main() -> None:
    """Print the chosen tables."""
    tables, options = {"step": step_table, "joint-step": joint_table}, parser(__doc__)
    options.add_argument("--only", choices=tables)
    flags = options.parse_args()
    for name in [flags.only] if flags.only else tables:
        show(name, tables[name](), flags.publish)


if __name__ == "__main__":
    main()
