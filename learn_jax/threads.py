"""Share work that leaves Python's lock among the cores."""

import contextvars
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_T = TypeVar("_T")
_R = TypeVar("_R")


def usable_cores() -> int:
    """How many cores this process may use, which may be fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# Finding the libraries takes longer than a small call does.
_libraries = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[Any]:
    """The matrices are small, and the cores do more on whole blocks or learners than on parts of a product."""
    return _libraries().limit(limits=1, user_api="blas")


def ahead(function: Callable[[_T], _R], items: Iterable[_T], most_threads: int = 4) -> Iterator[_R]:
    """`function` of each item, in order. Threads work a few items ahead of the caller, and no more."""
    waiting: deque[Future[_R]] = deque()
    with ThreadPoolExecutor(cores := min(usable_cores(), most_threads)) as threads:
        for item in items:
            waiting.append(threads.submit(function, item))
            if len(waiting) > cores:
                yield waiting.popleft().result()
        yield from (each.result() for each in waiting)


def side_by_side(function: Callable[[_T], _R], items: Sequence[_T]) -> Iterator[_R]:
    """As `ahead`, for blocks of rows. The cores do more on whole blocks, so each product gets one thread."""
    if len(items) <= 1:
        yield from map(function, items)
        return
    with one_blas_thread():
        yield from ahead(function, items)


def in_threads(function: Callable[[_T], _R], items: Sequence[_T], per_core: int = 1) -> list[_R]:
    """`function` of each item, in order, on the cores that this process may use."""
    if min(cores := usable_cores(), len(items)) <= 1:
        # As in a thread, the caller's context does not reach the function.
        return [contextvars.Context().run(function, item) for item in items]
    with ThreadPoolExecutor(cores * per_core) as threads:
        return list(threads.map(function, items))
