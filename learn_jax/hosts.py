"""Share a fit among the processes of `jax.distributed`, which are called hosts here.

Every host runs the same program on the same first sample. Where that has parts, each host does its own, and they
swap the results. They meet only inside `together`, and never from a thread or from within a part.
"""

import contextlib
import contextvars
import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple, TypeVar

import msgpack
import numpy as np
import pyarrow as pa

from learn_jax.errors import HostError, InputError
from learn_jax.threads import in_threads

_T = TypeVar("_T")
_R = TypeVar("_R")

# Bytes travel in few sizes of message, so that few programs are compiled. The first has a header of two lengths.
_SHORT, _MEDIUM, _LONG, _HEADER = 2**12, 2**18, 2**22, 16
LOST = (
    "Another process of this run has ended, or cannot be reached. Start all of them again with the same commands, "
    "and the run goes on from its checkpoints."
)
_TUPLE, _ARRAY, _TABLE = range(3)


class Team(NamedTuple):
    """This host among all."""

    number: int = 0
    size: int = 1

    def own(self, items: Sequence[_T]) -> Sequence[_T]:
        """This host's share."""
        return items[self.number :: self.size]


_TEAM = contextvars.ContextVar("team", default=Team())  # noqa: B039
team = _TEAM.get


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Within this, work is shared, if the user has started `jax.distributed`. Every host must enter it."""
    import jax

    token = _TEAM.set(
        Team(jax.process_index(), jax.process_count()) if jax.distributed.is_initialized() else Team()
    )
    try:
        yield
    finally:
        _TEAM.reset(token)


def _extended(value: Any) -> Any:
    if isinstance(value, tuple):
        return msgpack.ExtType(_TUPLE, pack([*value]))
    if isinstance(value, str):
        return value[:]  # A plain copy of one that is of a subclass.
    if isinstance(value, pa.Table):
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), value.schema) as writer:
            writer.write_table(value)
        return msgpack.ExtType(_TABLE, sink.getvalue().to_pybytes())
    np.save(file := io.BytesIO(), value, allow_pickle=False)
    return msgpack.ExtType(_ARRAY, file.getvalue())


def _restored(code: int, content: bytes) -> Any:
    if code == _TUPLE:
        return tuple(unpack(content))
    return pa.ipc.open_stream(content).read_all() if code == _TABLE else np.load(io.BytesIO(content))[()]


def pack(value: Any) -> bytes:
    """Numbers, text, arrays and Arrow tables, in any nest. Nothing is pickled, so a message can run no code."""
    return msgpack.packb(value, default=_extended, strict_types=True)


def unpack(content: bytes) -> Any:
    """The inverse of `pack`. A named tuple comes back as a plain one."""
    return msgpack.unpackb(content, ext_hook=_restored)


@cache
def _all_to_all() -> Callable[[np.ndarray], np.ndarray]:
    """From (hosts, bytes), a row for each host, to the same shape with a row from each."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    # In JAX 0.12, a host that loads a shared program from its cache waits forever for one that has compiled it.
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    devices = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    rows = jax.NamedSharding(jax.sharding.Mesh(devices, "hosts"), jax.P("hosts"))
    swapped = jax.jit(
        jax.shard_map(
            lambda x: jax.lax.all_to_all(x, "hosts", 0, 0), mesh=rows.mesh, in_specs=rows.spec, out_specs=rows.spec
        )
    )

    def call(table: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(swapped(jax.make_array_from_process_local_data(rows, table)).addressable_data(0))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise HostError(f"{LOST} JAX says: {str(error)[-200:]}") from error

    return call


def _exchange(parcels: list[bytes]) -> list[bytes]:
    """Give each host its parcel, and take one from each."""
    longest = max(map(len, parcels))
    parcels = [np.int64([longest, len(each)]).tobytes() + each for each in parcels]  # type: ignore[arg-type]

    def send(start: int, size: int) -> np.ndarray:
        rows = b"".join(each[start : start + size].ljust(size, b"\0") for each in parcels)
        return _all_to_all()(np.frombuffer(rows, np.uint8).reshape(-1, size))

    longests, lengths = (first := send(0, _SHORT))[:, :_HEADER].copy().view(np.int64).T
    size = _LONG if (end := _HEADER + longests.max()) > _LONG else _MEDIUM
    rows = np.hstack([first, *(send(start, size) for start in range(_SHORT, end, size))])
    return [row[_HEADER:][:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def swap(task: Callable[[], list[_T]]) -> list[_T]:
    """`task` makes a value for each host. Returns what each made for this one. Bad input stops all alike."""
    number, size = team()
    if size == 1:
        return task()
    try:
        values = [(None, each) for each in contextvars.Context().run(task)]
    except InputError as error:
        values = [(str(error), None)] * size  # type: ignore[list-item]
    parcels = [b"" if host == number else pack(each) for host, each in enumerate(values)]
    found = [unpack(each) if each else values[number] for each in _exchange(parcels)]
    for message in filter(None, (message for message, _ in found)):
        raise InputError(message)
    return [value for _, value in found]


def from_each(task: Callable[[], _T]) -> list[_T]:
    """What `task` gives on each host."""
    size = team().size
    return swap(lambda: [task()] * size)


def in_turn(task: Callable[[Sequence[_T]], list[_R]], items: Sequence[_T]) -> list[_R]:
    """A result for each item, in order. Hosts take the items in turn, and `task` does those of one host."""
    parts = [*map(iter, from_each(partial(task, team().own(items))))]
    return [next(part) for part in itertools.islice(itertools.cycle(parts), len(items))]


def shared(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """`function` of each item, in order. Each host shares its own items among its cores."""
    return in_turn(lambda own: in_threads(function, own), items)


def added_up(task: Callable[[Sequence[_T]], Sequence[np.ndarray]], items: Sequence[_T]) -> list[np.ndarray]:
    """Sums over all `items`. `task` gives those over one host's."""
    return [reduce(np.add, parts) for parts in zip(*from_each(partial(task, team().own(items))), strict=True)]
