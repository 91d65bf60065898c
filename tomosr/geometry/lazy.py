"""Steps that give the same values whichever rows and views are read together."""

import threading
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tomosr.geometry import LazyProjections

Result = TypeVar("Result")

_BATCH_PIXELS = 2**22
_SMALLEST_BATCH = 4  # so that several files are decoded at once


def once(compute: Callable[[], Result]) -> Callable[[], Result]:
    """Return a function that runs `compute` on first use only, however many threads call it."""
    lock = threading.Lock()
    results: list[Result] = []

    def result() -> Result:
        with lock:
            if not results:
                results.append(compute())
        return results[0]

    return result


def batches(
    count: int, pixels: int, most: int = _BATCH_PIXELS, least: int = _SMALLEST_BATCH
) -> list[slice]:
    """Return slices that split `count` frames into batches of about `most` pixels.

    Each frame has `pixels`, and a batch has at least `least` frames.
    """
    size = max(least, most // pixels)
    return [slice(first, first + size) for first in range(0, count, size)]


def spaced_indices(count: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spaced indices below `count`, starting at 0."""
    return np.arange(min(count, most)) * count // min(count, most)


def mean_frame(frames: LazyProjections, which: np.ndarray) -> np.ndarray:
    total = np.zeros(frames.shape[1:])
    for batch in batches(len(which), total.size):
        total += frames[which[batch]].sum(0, dtype=float)
    return (total / len(which)).astype(np.float32)


def with_neighbours(
    source: LazyProjections,
    step: Callable[[np.ndarray, np.ndarray, slice, slice], None],
    fingerprint: str,
) -> LazyProjections:
    """`source` after `step(block, views, band, inner)`, which changes `block` in place.

    `block` holds the rows `band`: those asked for, `block[:, inner]`, and one more on each side.
    """
    _, height, width = source.shape

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        band = slice(max(rows.start - 1, 0), min(rows.stop + 1, height))
        inner = slice(rows.start - band.start, rows.stop - band.start)
        result = np.empty((len(views), rows.stop - rows.start, width), np.float32)
        for batch in batches(len(views), (band.stop - band.start) * width):
            block = source.read(views[batch], band)
            step(block, views[batch], band, inner)
            if block.shape == result.shape:
                return block
            result[batch] = block[:, inner]
        return result

    return LazyProjections(source.shape, read, fingerprint)
