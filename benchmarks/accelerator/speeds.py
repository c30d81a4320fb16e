"""What is timed: the kernel, the two steps, and many seeds at once."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks.accelerator.contenders import allow_tf32, compiled, race, torch_call, torch_device, warmed
from benchmarks.accelerator.plan import Call, Outcome, Size
from benchmarks.common import interleaved, prepared
from benchmarks.speed import REPEATS, beside, joint_case, learn_epoch, stretch_of
from learn_jax.datasets import generate
from learn_jax.methods import METHODS, Batch, build
from learn_jax.ot import mirror_descent
from learn_jax.settings import Settings
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, train_jobs
from learn_jax.training.step import new_learner, run_steps

# Twice the tolerance of the fast path.
MOST_L1_ERROR = 1e-4
LITERAL, COMPILED, ALGEBRA = "PyTorch, literal", "compiled", "compiled, our algebra"

#: A part compiles, and gives the function that measures. Its deadline for compiling is a `time.time()`.
Part = Callable[[Size, float], Callable[[], Outcome]]


def kernel_part(problems: int, size: Size, deadline: float) -> Callable[[], Outcome]:
    """The transport weights of one problem, or of several under `vmap`."""
    import torch

    from benchmarks.kernel import make_cost
    from benchmarks.torch_learn import collocated_descent, literal_descent

    setting = size.settings.entropy, size.settings.transport_step_size, size.settings.transport_iterations
    costs = np.stack([make_cost(*size.batch, seed) for seed in range(problems)])
    cost = jax.device_put(costs if problems > 1 else costs[0])

    def weights(descent: Callable[..., Any], vmap: Callable[..., Any]) -> Callable[..., Any]:
        def one(cost: Any) -> Any:
            return descent(cost, *setting)

        return vmap(one) if problems > 1 else one

    def theirs(function: Callable[..., Any]) -> Call:
        return torch_call(partial(function, torch.tensor(np.asarray(cost), device=torch_device())))

    ours = jax.jit(weights(lambda *given: mirror_descent(*given).weights, jax.vmap))
    literal, algebra = weights(literal_descent, torch.vmap), weights(collocated_descent, torch.vmap)
    error = np.abs(np.asarray(ours(cost)) - literal(torch.tensor(np.asarray(cost)).double()).numpy()).sum(-1).max()
    makers = {
        "JAX": lambda: lambda: jax.block_until_ready([ours(cost) for _ in range(REPEATS)]),
        LITERAL: lambda: theirs(literal),
        COMPILED: lambda: theirs(compiled(literal, size)),
        ALGEBRA: lambda: theirs(compiled(algebra, size)),
    }
    timed = race("{} of {}×{}".format(problems, *size.batch), makers, size, deadline)

    def measure() -> Outcome:
        table, failures = timed()
        wrong = [] if error <= MOST_L1_ERROR else [f"JAX's weights are {error:.0e} from the literal loop's, in L1."]
        return Outcome(table.assign(**{"L1 error": f"{error:.0e}"}), failures + wrong)

    return measure


def learn_part(size: Size, deadline: float) -> Callable[[], Outcome]:
    """The step of `learn`, on a batch that is on the device."""
    from benchmarks import torch_learn

    data, settings = prepared(generate("paper", 0)), size.settings
    rows, experiment = (sample.take(slice(count)) for sample, count in zip(data.samples, size.batch, strict=True))
    batch = jax.device_put(Batch(rows, np.ones(rows.size, np.float32), experiment, np.bool_(False)))
    method = build(METHODS["learn"], settings, (7, 1))
    learner = jax.jit(new_learner, static_argnums=0)(method, jax.random.PRNGKey(0), rows)

    def theirs(objective: Callable[..., Any]) -> Call:
        model = torch_learn.Learn(15, 7, settings.hidden).to(torch_device())
        model.load_state_dict(torch_learn.from_flax(learner.params))
        tensors = [torch_learn.as_tensors(each, torch_device()) for each in (rows, experiment)]
        return torch_call(partial(torch_learn.make_step(model, settings, objective), *tensors, True))

    allow_tf32()
    makers = {
        "JAX": lambda: learn_epoch(settings, learner, batch),
        LITERAL: lambda: theirs(torch_learn.loss),
        COMPILED: lambda: theirs(compiled(torch_learn.loss, size)),
        ALGEBRA: lambda: theirs(compiled(partial(torch_learn.loss, descent=torch_learn.collocated_descent), size)),
    }
    return race("{} + {} rows".format(*size.batch), makers, size, deadline)


def joint_part(size: Size, deadline: float) -> Callable[[], Outcome]:
    """The default's joint step, on a batch that is on the device."""
    from benchmarks import torch_joint, torch_learn

    method, settings, batch = joint_case()
    samples = batch.observational, batch.experimental
    learner = jax.jit(new_learner, static_argnums=0)(method, jax.random.PRNGKey(0), batch.observational)
    steps = jax.device_put((stretch_of(batch, settings, REPEATS), np.int32(REPEATS)))

    def theirs(objective: Callable[..., Any]) -> Call:
        weights = torch_joint.from_flax(method.unpacked(learner.params), torch_device())
        tensors = [torch_learn.as_tensors(each, torch_device()) for each in samples]
        return torch_call(partial(torch_joint.make_step(weights, settings, objective), *tensors))

    allow_tf32()
    makers = {
        "JAX": lambda: lambda: jax.block_until_ready(run_steps(method, None, learner, *steps)),
        LITERAL: lambda: theirs(torch_joint.loss),
        COMPILED: lambda: theirs(compiled(torch_joint.loss, size)),
    }
    return race(f"{samples[0].size} + {samples[1].size} rows", makers, size, deadline)


def seeds_part(size: Size, deadline: float) -> Callable[[], Outcome]:
    """A few epochs of `learn` as a fit runs them, with the host's batches and the validation."""
    from benchmarks import torch_learn

    data = generate("paper", 0, observational_rows=size.history, experimental_rows=size.batch[1])
    samples = prepared(data).samples

    def ours(count: int, settings: Settings = size.settings) -> Call:
        jobs = [Job(METHODS["learn"], settings, seed, *samples) for seed in range(count)]
        return lambda: jax.block_until_ready([each.ensemble.members for each in train_jobs(jobs, Watch(False))])

    def theirs(objective: Callable[..., Any]) -> Call:
        return torch_call(partial(torch_learn.fit, *samples, size.settings, 0, objective, torch_device()), 1)

    allow_tf32()
    makers = {f"JAX, {count}": partial(ours, count) for count in size.seeds} | {
        LITERAL: lambda: theirs(torch_learn.loss),
        ALGEBRA: lambda: theirs(compiled(partial(torch_learn.loss, descent=torch_learn.collocated_descent), size)),
    }
    calls, failures = warmed(makers, deadline)

    def measure() -> Outcome:
        table = seeds_table(interleaved(calls, min(3, size.rounds), warm=False), size.seeds)
        whole = [*interleaved({str(count): ours(count, size.whole) for count in size.seeds}, 1, False).values()]
        table["JAX, a whole fit"] = [beside(each, each / whole[0]) for each in whole]
        return Outcome(table, failures)

    return measure


def seeds_table(seconds: Mapping[str, float], counts: tuple[int, ...]) -> pd.DataFrame:
    """PyTorch trains one seed after another, and 64 would outlast the run. So one is timed, and multiplied."""
    rows = {}
    for count in counts:
        ours = seconds.get(f"JAX, {count}", np.nan)
        row = {"JAX": beside(ours, 1), "over one seed": beside(ours / seconds.get("JAX, 1", np.nan), 1)}
        for name in (LITERAL, ALGEBRA):
            theirs = count * seconds.get(name, np.nan)
            row[f"{name}: one seed, multiplied"] = beside(theirs, 1 if np.isnan(ours) else theirs / ours)
        rows[f"{count} {'seed' if count == 1 else 'seeds'}, s"] = row
    return pd.DataFrame(rows).T.replace("", "failed")


PARTS: dict[str, Part] = {
    "kernel": partial(kernel_part, 1),
    "kernel-vmap": partial(kernel_part, 8),
    "learn-step": learn_part,
    "joint-step": joint_part,
    "seeds": seeds_part,
}
