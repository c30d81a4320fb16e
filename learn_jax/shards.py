"""The rows of a large table that are not in memory: random samples of it, which are read one at a time."""

import pickle
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

from rich.console import Console
from rich.progress import track

from learn_jax.cluster import spreading, workers
from learn_jax.errors import InputError

_T = TypeVar("_T")
_R = TypeVar("_R")


def tracked(items: Iterable[_T], count: int, label: str, progress: bool | None) -> Iterable[_T]:
    """The `items`, with a bar if `progress` asks for one; by default, on a terminal."""
    console = Console(stderr=True)
    shown = count > 0 and (console.is_terminal if progress is None else progress)
    return track(items, label, count, console=console, transient=console.is_terminal) if shown else items


@dataclass(frozen=True)
class Shards(Generic[_T]):
    """`get` gives one by its number, in any thread or worker."""

    get: Callable[[int], _T]
    count: int
    rows: int
    progress: bool | None = None

    def __len__(self) -> int:
        return self.count

    def __bool__(self) -> bool:
        return self.rows > 0

    def map(self, function: Callable[[_T], _R]) -> "Shards[_R]":
        """With `function` applied to each, whenever it is read."""
        return replace(cast(Shards[Any], self), get=lambda number: function(self.get(number)))

    def each(self, label: str) -> Iterable[_T]:
        """One pass, in order. The cores, or the cluster, work a few shards ahead."""
        return (
            tracked(spreading(self.get)(range(self.count)), self.count, label, self.progress) if self.count else ()
        )

    def kept(self, label: str, function: Callable[[_T], tuple[_R, Any]]) -> "tuple[Shards[_R], list[Any]]":
        """`function` gives a new shard and facts about it. Those shards are worked out once, and wait on disk."""
        spool = new_spool()
        found = [*self.map(function).map(lambda own: (spool.put(own[0]), own[1])).each(label)]
        places = [place for place, _ in found]
        return replace(cast(Shards[Any], self), get=lambda number: spool.get(places[number])), [
            own for _, own in found
        ]


NO_SHARDS: Shards[Any] = Shards(().__getitem__, 0, 0)


def _no_room(error: OSError) -> InputError:
    return InputError(
        f"Cannot keep a table's rows in a temporary file: {error.strerror}. Set the environment variable "
        "TMPDIR to a folder with room for twice the table. Any workers of a cluster must share that folder."
    )


class Spool:
    """Objects in a temporary file that has no name, so that it is gone with the process, however that ends."""

    def __init__(self) -> None:
        self._file, self._lock, self._ends = tempfile.TemporaryFile(), threading.Lock(), [0]  # noqa: SIM115

    def put(self, value: Any) -> int:
        """Store a value, and return its number."""
        content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            try:
                self._file.seek(self._ends[-1])
                self._file.write(content)
                self._file.flush()
            except OSError as error:
                raise _no_room(error) from error
            self._ends.append(self._ends[-1] + len(content))
            return len(self._ends) - 2

    def get(self, number: int) -> Any:
        """The value with this number. Only this process can have written it."""
        with self._lock:
            self._file.seek(self._ends[number])
            content = self._file.read(self._ends[number + 1] - self._ends[number])
        return pickle.loads(content)

    def __del__(self) -> None:
        self._file.close()


class SharedSpool:
    """The same in a private folder, which workers read and write. It goes with the object that made it."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="learn_jax-"))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def put(self, value: Any) -> str:
        """Store a value, and return its name."""
        try:
            (self._folder / (name := uuid.uuid4().hex)).write_bytes(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        except OSError as error:
            raise _no_room(error) from error
        return name

    def get(self, name: str) -> Any:
        """The value with this name."""
        return pickle.loads((self._folder / name).read_bytes())


def new_spool() -> Any:
    """One that all who share the work can reach."""
    return SharedSpool() if workers() else Spool()
