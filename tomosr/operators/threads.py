"""Threads for `nogil` kernels.

Numba's own `parallel=True` would bring a second OpenMP runtime, which fights with torch's.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on each item, on as many threads as torch uses. `work` must not call this again."""
    items, threads = list(items), torch.get_num_threads()
    if threads == 1 or len(items) == 1:
        return [work(item) for item in items]
    return list(_pool(threads, os.getpid()).map(work, items))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process too, as a forked child inherits the pool but none of its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="tomosr")
