"""Pure functions of blocks, folds or seeds. They run in this process, or on a Dask cluster if the user gives one.

Only the caller of `using` sees the cluster. So work that a thread or a worker starts stays where it is.
"""

import contextlib
import contextvars
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from learn_jax.errors import HostError, InputError, brief
from learn_jax.threads import ahead, one_blas_thread

_T = TypeVar("_T")
_R = TypeVar("_R")

_CLIENT = contextvars.ContextVar[Any]("client", default=None)


@contextlib.contextmanager
def using(scheduler: Any) -> Iterator[None]:
    """Within this, work goes to the `scheduler`: a Dask client, a cluster, an address, or None."""
    if scheduler is None:
        yield
        return
    try:
        import dask
        import distributed
    except ImportError as error:
        raise InputError("scheduler needs Dask. Install learn-jax[dask].") from error
    with contextlib.ExitStack() as stack:
        try:
            is_client = isinstance(scheduler, distributed.Client)
            client = (
                scheduler if is_client else stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            )
        except (OSError, TypeError, ValueError) as error:
            raise HostError(
                f"Cannot reach the scheduler {brief(scheduler)}: {error}. Check its address."
            ) from error
        if not client.nthreads():
            raise HostError("The scheduler has no workers. Start some, and then run this again.")
        # Tables go with the tasks, and are not scattered, so that the scheduler can hand them to a new worker.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}))
        stack.callback(_CLIENT.reset, _CLIENT.set(client))
        try:
            yield
        except distributed.KilledWorker as error:
            raise HostError(
                "Several workers died on one task. Give each more memory, and run this again."
            ) from error


def workers() -> int:
    """How many tasks the cluster runs at once; 0 without one."""
    return max(1, sum(client.nthreads().values())) if (client := _CLIENT.get()) else 0


def _same(value: _T) -> _T:
    return value


def _applied(item: _T, function: Callable[[_T], _R]) -> _R:
    with one_blas_thread():
        return function(item)


def spreading(function: Callable[[_T], _R]) -> Callable[[Iterable[_T]], Iterator[_R]]:
    """From items to `function` of each, in order. The function, with all that it holds, is sent only once."""
    if (client := _CLIENT.get()) is None:
        return partial(ahead, function)
    sent = client.submit(partial(_same, function), pure=False)

    def results(items: Iterable[_T]) -> Iterator[_R]:
        waiting, most = deque[Any](), 4 * workers()
        # Left to itself, Dask would keep all tasks on the worker that has the function.
        turns: list[Any] = [[worker] for worker, threads in client.nthreads().items() for _ in range(threads)]
        for item, turn in zip(items, itertools.cycle(turns or [None])):
            task = partial(_applied, item)
            waiting.append(client.submit(task, sent, pure=False, workers=turn, allow_other_workers=bool(turn)))
            if len(waiting) > most:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    return results


def whole_jobs(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """`function` of each item. Several go to the cluster. Otherwise each in turn has all cores, or all workers."""
    return [*(spreading(function)(items) if workers() and len(items) > 1 else map(function, items))]
