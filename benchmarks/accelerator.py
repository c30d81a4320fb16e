"""Check fits on a GPU against the CPU's, and time it beside PyTorch, in under eight minutes.

Compilation takes most of that time, so each part has a process, and all compile at once. When the fits are done,
the parts are timed one after another, on an idle device. A part that crashes or hangs takes no other with it.
"""

import multiprocessing
import os
import platform
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from benchmarks.common import figure, interleaved, parser, prepared, show
from benchmarks.speed import REPEATS, SETTINGS, beside, joint_case, learn_epoch, stretch_of
from learn_jax import DataWarning, LongTermDoseResponse
from learn_jax.datasets import generate
from learn_jax.methods import METHODS, Batch, build
from learn_jax.ot import mirror_descent
from learn_jax.settings import Settings
from learn_jax.threads import usable_cores
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, train_jobs
from learn_jax.training.step import new_learner, run_steps

MOST_STANDARD_ERRORS = 0.1
# Twice the tolerance of the fast path.
MOST_L1_ERROR = 1e-4
DOSES = np.linspace(0.1, 0.9, 9)
FITS = {"default": "learn-grounded", "learn": "learn"}
LITERAL, COMPILED, ALGEBRA = "PyTorch, literal", "compiled", "compiled, our algebra"

#: Does some work, and returns when the device has finished it.
Call = Callable[[], Any]


class Size(NamedTuple):
    """How much a run does."""

    small: bool
    tables: tuple[int, int]  #: rows of the history and of the experiment, in the fits that are compared
    changes: dict[str, dict[str, Any]]  #: to those fits' settings
    batch: tuple[int, int]  #: rows of each sample in the kernel and in the step of `learn`
    settings: Settings  #: of `learn`, where it is timed
    history: int  #: rows that each seed gets
    seeds: tuple[int, ...]
    rounds: int
    #: Seconds from the start, by which: a contender has compiled; a part is ready to be timed; all is over.
    limits: tuple[int, int, int]


# With no pre-training, each step has its weights, and PyTorch has one program to compile.
_TIMED = SETTINGS.updated({"pretrain_epochs": 0, "epochs": 5})
_TINY = {"hidden": 8, "pretrain_epochs": 0, "epochs": 1, "transport_iterations": 3}
FULL = Size(False, (5000, 500), {}, (512, 500), _TIMED, 8000, (1, 8, 64), 9, (330, 350, 460))
SMALL = Size(
    small=True,
    tables=(300, 100),
    changes={
        "default": _TINY | {"learners": "linear,joint", "most_steps": 16},
        "learn": _TINY | {"learners": "linear", "recurrent": False},
    },
    batch=(32, 30),
    settings=_TIMED.updated(_TINY | {"transport_iterations": 4, "batch_size": 32}),
    history=80,
    seeds=(1, 2),
    rounds=1,
    # CI's machine may be slow or busy, and there time is not what is checked.
    limits=(1200, 1220, 1500),
)


class Outcome(NamedTuple):
    """What a part found."""

    table: pd.DataFrame
    failures: list[str]


class Curve(NamedTuple):
    """A fit's average curve at `DOSES`."""

    platform: str
    estimate: np.ndarray
    error: np.ndarray  #: standard errors, from the width of the band


#: A part compiles, and gives the function that measures. Its deadline for compiling is a `time.time()`.
Part = Callable[[Size, float], Callable[[], Outcome]]


def describe_device(size: Size) -> Outcome:
    """What the figures were measured on."""
    import torch

    facts = {
        "device": f"{jax.devices()[0].device_kind} ({jax.default_backend()})",
        "PyTorch's GPU": torch.cuda.get_device_name() if torch.cuda.is_available() else "none",
        "cores": usable_cores(),
        "versions": f"Python {platform.python_version()}, JAX {jax.__version__}, PyTorch {torch.__version__}",
        "compiled": "only traced, so no time means anything" if size.small else 'mode="reduce-overhead"',
    }
    # JAX falls back to the CPU with no more than a warning, and the CPU would agree with itself.
    absent = jax.default_backend() == "cpu" and not size.small
    return Outcome(pd.Series(facts).to_frame("this run"), ["JAX found no accelerator."] if absent else [])


def fitted_curve(name: str, size: Size) -> Curve:
    """One of `FITS`, on the device that this process sees."""
    data = generate("trial", 0, observational_rows=size.tables[0], experimental_rows=size.tables[1])
    model = LongTermDoseResponse(FITS[name], **size.changes.get(name, {}))
    curve = model.fit(data.observational, data.experimental, **data.columns, progress=False).average_curve(DOSES)
    error = (curve["upper"] - curve["lower"]) / (2 * NormalDist().inv_cdf(0.975))
    return Curve(jax.default_backend(), curve["estimate"].to_numpy(), error.to_numpy())


def agreement(name: str, ours: Curve, reference: Curve, error: np.ndarray) -> Outcome:
    """The largest difference of two curves, in the standard errors `error`."""
    gap = np.max(np.abs(ours.estimate - reference.estimate) / error)
    row = {"devices": f"{ours.platform}, {reference.platform}", "largest difference, standard errors": f"{gap:.3g}"}
    failure = f"The {name} fit is {gap:.3g} standard errors from the CPU's, past {MOST_STANDARD_ERRORS}."
    return Outcome(pd.DataFrame(row, [name]), [] if gap <= MOST_STANDARD_ERRORS else [failure])


def torch_device() -> str:
    """PyTorch's name for the device that JAX uses."""
    if (backend := jax.default_backend()) not in ("cpu", "gpu"):
        raise RuntimeError(f"PyTorch cannot share a {backend}.")
    return "cuda" if backend == "gpu" else "cpu"


def torch_call(work: Call, repeats: int = REPEATS) -> Call:
    """`work` several times, and then one wait for the device."""
    import torch

    on_gpu = torch_device() == "cuda"

    def call() -> None:
        for _ in range(repeats):
            work()
        if on_gpu:
            torch.cuda.synchronize()

    return call


def compiled(function: Callable[..., Any], size: Size) -> Callable[..., Any]:
    """`function` as one CUDA graph. A small run only traces it, which shows that it is one graph."""
    import torch

    if size.small:
        return torch.compile(function, fullgraph=True, dynamic=False, backend="eager")
    graph = torch.compile(function, fullgraph=True, dynamic=False, mode="reduce-overhead")

    def call(*arguments: Any) -> Any:
        # No earlier output is needed any more, so the graph may be replayed over it.
        torch.compiler.cudagraph_mark_step_begin()
        return graph(*arguments)

    return call


def allow_tf32() -> None:
    """Give PyTorch's networks the fast products that JAX's have on a GPU by default."""
    import torch

    torch.set_float32_matmul_precision("high" if jax.default_backend() == "gpu" else "highest")


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Interrupt the block at the deadline, so that one slow compilation does not cost a whole table."""

    def interrupt(*_: Any) -> None:
        raise TimeoutError("It did not compile in time.")

    signal.signal(signal.SIGALRM, interrupt)
    signal.alarm(max(1, round(deadline - time.time())))
    try:
        yield
    finally:
        signal.alarm(0)


def warmed(makers: Mapping[str, Callable[[], Call]], deadline: float) -> tuple[dict[str, Call], list[str]]:
    """The contenders that work, compiled; and what went wrong."""
    from torch._dynamo.utils import counters

    calls, failures = {}, []
    for name, make in makers.items():
        try:
            with until(deadline):
                call = make()
                # PyTorch compiles in the first call, and records its CUDA graphs in the next.
                for _ in range(2):
                    call()
            calls[name] = call
        except Exception:
            failures.append(f"{name}: {traceback.format_exc(limit=-4)}")
        if counters["inductor"].pop("cudagraph_skips", 0):
            failures.append(f"{name} ran without CUDA graphs, so its time is not PyTorch's best.")
    return calls, failures


def race(row: str, makers: Mapping[str, Callable[[], Call]], size: Size, deadline: float) -> Callable[[], Outcome]:
    """Milliseconds for one of a call's `REPEATS`, and how many times as long as JAX each contender takes."""
    calls, failures = warmed(makers, deadline)

    def measure() -> Outcome:
        seconds = interleaved(calls, size.rounds)
        cells = {name: beside(1e3 * t / REPEATS, t / seconds.get("JAX", t)) for name, t in seconds.items()}
        return Outcome(pd.DataFrame(dict.fromkeys(makers, "failed") | cells, [f"{row}, ms"]), failures)

    return measure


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

    def ours(count: int) -> Call:
        jobs = [Job(METHODS["learn"], size.settings, seed, *samples) for seed in range(count)]
        return lambda: jax.block_until_ready([each.ensemble.members for each in train_jobs(jobs, Watch(False))])

    def theirs(objective: Callable[..., Any]) -> Call:
        return torch_call(partial(torch_learn.fit, *samples, size.settings, 0, objective, torch_device()), 1)

    allow_tf32()
    makers = {f"JAX, {count}": partial(ours, count) for count in size.seeds} | {
        LITERAL: lambda: theirs(torch_learn.loss),
        ALGEBRA: lambda: theirs(compiled(partial(torch_learn.loss, descent=torch_learn.collocated_descent), size)),
    }
    calls, failures = warmed(makers, deadline)
    return lambda: Outcome(seeds_table(interleaved(calls, min(3, size.rounds), warm=False), size.seeds), failures)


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


class PartError(Exception):
    """A worker raised, died or ran out of time."""


def _serve(pipe: Connection, work: Call) -> None:
    """Send the result of `work`. If that is a function, say so, and call it when told to."""
    warnings.simplefilter("ignore", DataWarning)
    try:
        if callable(result := work()):
            pipe.send(None)
            pipe.recv()
            result = result()
    except Exception:
        result = PartError(traceback.format_exc())
    pipe.send(result)


class Worker:
    """A function that runs in a new process. Unlike one in a pool, it can be killed."""

    def __init__(self, work: Call, **environment: str) -> None:
        context, before = multiprocessing.get_context("spawn"), os.environ.copy()
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, work))
        # Libraries read these as they are imported, which is before the process runs `work`.
        os.environ.update(environment)
        self.process.start()
        os.environ.clear()
        os.environ.update(before)
        theirs.close()

    def answer(self, deadline: float) -> Any:
        """Its next message."""
        if not self.pipe.poll(max(0, deadline - time.time())):
            self.stop()
            raise PartError("It ran out of time.")
        try:
            message = self.pipe.recv()
        except EOFError:
            self.stop()
            raise PartError(f"Its process died, with code {self.process.exitcode}.") from None
        if isinstance(message, PartError):
            raise message
        return message

    def measure(self, deadline: float) -> Outcome:
        """Let a part that is ready take its times."""
        self.pipe.send(None)
        return self.answer(deadline)

    def stop(self) -> None:
        """End the process, and free its share of the device."""
        self.process.kill()
        self.process.join(3)


class Report:
    """Prints each table and failure, and adds it to a file at once, so that a killed run leaves what it had."""

    def __init__(self, path: Path, publish: bool) -> None:
        self.path, self.publish, self.failed = path, publish, list[str]()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("# Accelerator check\n", "utf-8")

    def add(self, name: str, outcome: Outcome) -> None:
        """A part's table, and its failures."""
        self._write(f"## {name}\n\n{show(f'accelerator-{name}', outcome.table, self.publish)}")
        for failure in outcome.failures:
            self._fail(name, failure)

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Note an error in the block, and go on after it."""
        try:
            yield
        except Exception as error:
            self._fail(name, str(error) if isinstance(error, PartError) else traceback.format_exc())

    def _fail(self, name: str, reason: str) -> None:
        self.failed.append(name)
        print(f"\nFAILED, {name}: {reason}", flush=True)
        self._write(f"**FAILED, {name}**\n\n```\n{reason.strip()}\n```")

    def _write(self, text: str) -> None:
        with open(self.path, "a", encoding="utf-8") as file:
            file.write(f"\n{text}\n")


def compare_fits(fits: Mapping[str, tuple[Worker, Worker]], report: Report, deadline: float) -> None:
    """The default's standard errors, if it fitted, judge both: the band of `learn` is widened by its bias."""
    references = {}
    for name, (ours, on_cpu) in fits.items():
        with report.part(f"{name}-fit"):
            references[name] = on_cpu.answer(deadline)
            curve, yardstick = ours.answer(deadline), references.get("default", references[name])
            report.add(f"{name}-fit", agreement(name, curve, references[name], yardstick.error))
        ours.stop()
        on_cpu.stop()


def time_parts(parts: Mapping[str, Worker], report: Report, ready_by: float, done_by: float) -> None:
    """Wait until nothing compiles any more; then time one part after another."""
    ready = []
    for name, worker in parts.items():
        with report.part(name):
            worker.answer(ready_by)
            ready.append(name)
    for index, name in enumerate(ready):
        with report.part(name):
            # A part that hangs uses up its own share of the time, and not that of the parts after it.
            share = (done_by - time.time()) / (len(ready) - index)
            report.add(name, parts[name].measure(time.time() + share))
        parts[name].stop()


def run(size: Size, report: Report) -> None:
    """Start all workers, and report what they find."""
    compiled_by, ready_by, done_by = (time.time() + limit for limit in size.limits)
    with ExitStack() as stack:

        def start(function: Callable[..., Any], *arguments: Any, **environment: str) -> Worker:
            worker = Worker(partial(function, *arguments), **environment)
            stack.callback(worker.stop)
            return worker

        # The fits share the cores, where OpenMP's threads would spin while they wait for each other.
        fit = partial(start, fitted_curve, OMP_WAIT_POLICY="PASSIVE")
        device = start(describe_device, size)
        fits = {name: (fit(name, size), fit(name, size, JAX_PLATFORMS="cpu")) for name in FITS}
        parts = {name: start(part, size, compiled_by) for name, part in PARTS.items()}
        with report.part("device"):
            report.add("device", device.answer(ready_by))
        compare_fits(fits, report, ready_by)
        time_parts(parts, report, ready_by, done_by)


def main() -> None:
    """Exit with 1 if any part failed."""
    options, start = parser(__doc__), time.time()
    options.add_argument("--small", action="store_true", help="tiny sizes, to try the command on a CPU")
    options.add_argument("--out", type=Path, default=Path("runs/accelerator"), help="the folder of accelerator.md")
    flags = options.parse_args()
    # The workers share the card with each other and with PyTorch, and each would start a compiler for every core.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", str(max(1, usable_cores() // 4)))
    if flags.small:
        # At these sizes, optimized code and threads cost more time than they save.
        os.environ.update(JAX_DISABLE_MOST_OPTIMIZATIONS="true", OMP_NUM_THREADS="1")
    report = Report(flags.out / "accelerator.md", flags.publish)
    run(SMALL if flags.small else FULL, report)
    print(f"\n{figure(time.time() - start)} s in all. The tables are in {report.path}.", flush=True)
    if report.failed:
        sys.exit(f"Failed: {', '.join(dict.fromkeys(report.failed))}.")


if __name__ == "__main__":
    main()
