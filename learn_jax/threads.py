"""Share work that leaves Python's lock among the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")


def in_threads(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """`function` of each item, in order, on the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if min(cores, len(items)) <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(cores) as threads:
        return list(threads.map(function, items))
