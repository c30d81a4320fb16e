"""The rows of a large history that are not in memory: random samples of it, which are read one at a time."""

import pickle
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, cast

from rich.console import Console
from rich.progress import track

from learn_jax.errors import InputError
from learn_jax.hosts import Team, from_each, team
from learn_jax.threads import ahead

_T = TypeVar("_T")
_R = TypeVar("_R")


def tracked(items: Iterable[_T], count: int, label: str, progress: bool | None) -> Iterable[_T]:
    """The `items`, with a bar if `progress` asks for one; by default, on a terminal."""
    console = Console(stderr=True)
    shown = count > 0 and (console.is_terminal if progress is None else progress)
    return track(items, label, count, console=console, transient=console.is_terminal) if shown else items


@dataclass(frozen=True)
class Shards(Generic[_T]):
    """Hosts hold them in turn. `get` gives one that this host holds, by its number among all, in any thread."""

    get: Callable[[int], _T]
    count: int
    rows: int
    progress: bool | None = None
    team: Team = field(default_factory=team)

    def __len__(self) -> int:
        return self.count

    def __bool__(self) -> bool:
        return self.rows > 0

    @property
    def own(self) -> Sequence[int]:
        """The numbers of those that this host holds."""
        return self.team.own(range(self.count))

    def map(self, function: Callable[[_T], _R]) -> "Shards[_R]":
        """With `function` applied to each, whenever it is read."""
        return replace(cast(Shards[Any], self), get=lambda number: function(self.get(number)))

    def each(self, label: str) -> Iterator[_T]:
        """One pass over this host's, in order. The cores work a few shards ahead."""
        yield from tracked(ahead(self.get, self.own), len(self.own), label, self.progress)

    def kept(self, label: str) -> "Shards[_T]":
        """The same shards, worked out once, and then read from a temporary file."""
        spool, numbers = Spool(), dict[int, int]()
        # Through the hosts, so that bad input in the shards of one stops all.
        from_each(lambda: numbers.update(zip(self.own, self.map(spool.put).each(label), strict=True)))
        return replace(self, get=lambda number: spool.get(numbers[number]))


NO_SHARDS: Shards[Any] = Shards(().__getitem__, 0, 0)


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
                raise InputError(
                    f"Cannot keep the history's rows in {tempfile.gettempdir()}: {error.strerror}. Set the "
                    "environment variable TMPDIR to a folder with room for twice the table."
                ) from error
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
