"""Where arrays live, and at what precision: runs spread over devices, or the rows of each batch."""

import os
import zlib
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import safetensors.numpy
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from learn_jax.errors import HostError, InputError

RUNS, ROWS = "runs", "rows"

_T = TypeVar("_T")
_P = ParamSpec("_P")


class _Owner:
    #: The process in which JAX first ran. A fork copies its locks, and not the threads that would open them.
    process: int | None = None
    #: Which of several hosts the user said that this is.
    number: int | None = None


def in_float32(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Keep a function's networks in float32, also where the user has switched JAX to 64 bits.

    In a forked process, where JAX would hang, the function raises.
    """

    @wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        _Owner.process = _Owner.process or os.getpid()
        if _Owner.process != os.getpid():
            raise InputError(
                "This process was forked after JAX had started, and JAX would hang in it. Start workers with "
                "multiprocessing.get_context('spawn'), or use joblib or threads. A model can be pickled to them."
            )
        with jax.enable_x64(False):
            return function(*args, **kwargs)

    return wrapped


def padded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`values` in float32, with zeros up to the one `shape` that a program is compiled for."""
    result = np.zeros(shape, np.float32)
    result[tuple(map(slice, values.shape))] = values
    return result


def make_mesh(runs: int, data_parallel: bool) -> Mesh | None:
    """All hosts' devices along the rows, or this host's along its `runs`; None where one does the work."""
    devices = np.array(jax.devices() if data_parallel else jax.local_devices()[:runs])
    if len(devices) <= 1:
        return None
    return Mesh(devices[None, :] if data_parallel else devices[:, None], (RUNS, ROWS))


def place(tree: _T, mesh: Mesh | None, *axes: str) -> _T:
    """Put host arrays, which every process has whole, on the devices: split along `axes`, else copied."""
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, lambda part: x[part]), tree)


def split_rows(tree: _T, mesh: Mesh | None) -> _T:
    """Inside a compiled function, ask for the rows of a batch to be split over the devices."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(ROWS)))


def fetch(tree: _T) -> _T:
    """Whole NumPy arrays, in every process."""

    def whole(x: Any) -> np.ndarray:
        here = isinstance(x, np.ndarray) or x.is_fully_addressable
        return np.array(x if here else multihost_utils.process_allgather(x, tiled=True))

    return jax.tree.map(whole, tree)


def agreed(value: float, mesh: Mesh | None) -> float:
    """The first process's `value`. Processes that round differently must still stop in the same epoch."""
    if mesh is None or not mesh.is_multi_process:
        return value
    return float(multihost_utils.broadcast_one_to_all(np.float32(value)))


def of_first_process(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The `arrays` that the writer has, in every process."""
    if jax.process_count() == 1:
        return arrays
    content = np.frombuffer(safetensors.numpy.save(arrays), np.uint8)
    size = multihost_utils.broadcast_one_to_all(np.int32(len(content)), is_writer())
    content = multihost_utils.broadcast_one_to_all(np.resize(content, int(size)), is_writer())
    return safetensors.numpy.load(np.asarray(content, np.uint8).tobytes())


def check_alike(text: str) -> None:
    """Refuse processes that differ in this `text`."""
    if jax.process_count() > 1 and np.ptp(multihost_utils.process_allgather(np.uint32(zlib.crc32(text.encode())))):
        raise HostError("The processes differ in their tables, settings or seeds. Give each the same command.")


def is_writer() -> bool:
    """Whether this is the one process that writes files."""
    return (jax.process_index() if _Owner.number is None else _Owner.number) == 0


def join(coordinator: str, processes: int, process: int, bind: str | None = None) -> None:
    """Join the other processes. On TPUs, JAX numbers them in its own way, so the user's number is kept.

    The coordinator listens at the address `bind` alone, or else at its own, where JAX would listen on all.
    """
    address = f"{bind}:{coordinator.rpartition(':')[2]}" if bind else coordinator
    # That service would swallow the signal that asks a process to end.
    jax.config.update("jax_enable_preemption_service", False)
    # In JAX 0.12, a process that loads a shared program from its cache waits forever for one that has compiled it.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.distributed.initialize(coordinator, processes, process, coordinator_bind_address=address)
    _Owner.number = process
