"""Overlapping one step's input with the previous step's work."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def prefetched(fetch: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, but a thread fetches the next result while the caller uses this one."""
    pool = ThreadPoolExecutor(1)
    try:
        pending: Future[Result] | None = None
        for item in items:
            ready, pending = pending, pool.submit(fetch, item)
            if ready is not None:
                yield ready.result()
        if pending is not None:
            yield pending.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for a whole slab
