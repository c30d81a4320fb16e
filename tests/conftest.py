import gc
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from learn_jax import LongTermDoseResponse, threads
from learn_jax.cli.shell import use_compilation_cache
from learn_jax.methods import METHODS

pytest_plugins = ["arms"]
ROOT = Path(__file__).parent.parent
COLUMNS = {"dose": "hours", "outcome": "income", "short_term": ["q1", "q2"], "covariates": ["age", "city"]}
FLAGS = ["--dose", "hours", "--outcome", "income", "--short-term", "q1", "q2", "--covariates", "age", "city"]

# Test workers and their children inherit this. With a worker on each core, more threads only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
# Workers keep freed memory, and seldom look for cycles among the many objects that JAX makes.
os.environ.update(MALLOC_TRIM_THRESHOLD_=str(2**30), MALLOC_MMAP_THRESHOLD_=str(2**25))
gc.set_threshold(100_000)

# The tests compile far more than they compute, so workers optimize less, and use JAX 0.10's quicker code generator.
# Without workers, and in CI's runs from the wheel, the usual compiler is tested.
if "PYTEST_XDIST_WORKER" in os.environ:
    older = "--xla_cpu_use_fusion_emitters=false" * jax.__version__.startswith("0.10.")
    os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=1 {older} {os.environ.get('XLA_FLAGS', '')}"

# Each worker keeps to its own cores. This must come before XLA starts its threads.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[int(worker[2:]) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])] or cores)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

OWN_METHODS = [*METHODS]
# Tests of other things spare the networks, and one of the folds.
NO_NETWORK = {"learners": "linear,splines", "folds": 3}
NO_NETWORK_FLAGS = ["--set", *(f"{name}={value}" for name, value in NO_NETWORK.items())]


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """The command lines must not write to the cache of whoever runs the tests. All workers share this run's."""
    base = tmp_path_factory.getbasetemp()
    os.environ["XDG_CACHE_HOME"] = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")
    use_compilation_cache()


@pytest.fixture(scope="session", autouse=True)
def two_threads():
    """The threaded code is tested also where a worker has one core."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "usable_cores", lambda: 2)
        yield


@pytest.fixture
def quick_compiler(monkeypatch):
    """For tests whose programs take far longer to compile than to run. It holds for their children too."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def compiled(caplog):
    """A function that gives how many programs with this name were compiled since its last call, in any thread."""

    def count(name=""):
        found = sum(message.startswith(f"Compiling jit({name}") for message in caplog.messages)
        caplog.clear()
        return found

    jax.config.update("jax_log_compiles", True)
    yield count
    jax.config.update("jax_log_compiles", False)


def true_income(units, hours):
    return 100 + units["age"] + hours * (0.5 + 0.5 * (units["city"] == "Zürich"))


def people(rows, seed, experiment=False):
    """Hidden talent raises both hours and income, and shows in the short-term outcomes."""
    rng = np.random.default_rng(seed)
    talent = rng.normal(size=rows)
    table = pd.DataFrame(
        {"age": rng.normal(40, 8, rows).round(1), "city": rng.choice(["Zürich", "Oslo", "Lima"], rows)}
    )
    chosen = 30 + 9 * talent + 9 * rng.normal(size=rows)
    table["hours"] = (rng.uniform(0, 60, rows) if experiment else chosen.clip(0, 60)).round()
    level = true_income(table, table["hours"]) + 8 * talent
    table["q1"], table["q2"] = ((level / 2 + rng.normal(0, 0.5, rows)).round(2) for _ in range(2))
    return (
        table if experiment else table.assign(income=(table["q1"] + table["q2"] + rng.normal(0, 2, rows)).round(2))
    )


@pytest.fixture(scope="session")
def tables():
    return people(1200, 0), people(300, 1, experiment=True)


@pytest.fixture(scope="session")
def model(tables):
    return LongTermDoseResponse(steps=200).fit(*tables, **COLUMNS)


@pytest.fixture(scope="session")
def quick_model(tables):
    return LongTermDoseResponse(**NO_NETWORK).fit(*tables, **COLUMNS)


def shared_file(name):
    path = Path(os.environ.get("LEARN_JAX_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"needs {name}, in the folder that LEARN_JAX_DATA names")
    return path


def start_python(*arguments, cwd=ROOT, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "utf-8"} | environment
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=cwd, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8"
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


@pytest.fixture
def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"
