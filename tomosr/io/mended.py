"""Counting the values that were mended as a stack was read."""

import logging
import threading
import weakref

import numpy as np

log = logging.getLogger(__name__)

_BAD_PIXELS = "pixels that were dead, zero, below dark or NaN, from their neighbours"


class BadPixelCounter:
    """Counts each mended pixel once, however often it is read.

    It warns once: when everything expected has been read, or else when the scan is let go.
    """

    def __init__(self, name: str, shape: tuple[int, int, int], what: str = _BAD_PIXELS) -> None:
        self._counts = _Counts(name, shape, what)
        self._expected: tuple[np.ndarray, slice] = np.arange(shape[0]), slice(None)
        self._lock = threading.Lock()
        self.report = weakref.finalize(self, self._counts.report)  # runs at most once

    def expect(self, views: np.ndarray, rows: slice) -> None:
        self._expected = (views, rows)

    def add(self, views: np.ndarray, rows: slice, counts: np.ndarray | int) -> None:
        """Note how many pixels were mended in each of these rows."""
        with self._lock:
            self._counts.add(views, rows, counts)
            last = self._expected[0][-1]
            seen = self._counts.seen
            if seen[last, self._expected[1]].all() and seen[self._expected].all():
                self.report()

    @property
    def mended(self) -> int:
        return self._counts.mended


class _Counts:
    def __init__(self, name: str, shape: tuple[int, int, int], what: str) -> None:
        self.name, self.width, self.what = name, shape[2], what
        self.seen = np.zeros(shape[:2], bool)
        self.mended = 0
        self.blank: set[int] = set()

    def add(self, views: np.ndarray, rows: slice, counts: np.ndarray | int) -> None:
        if np.any(counts):
            self.blank.update(views[(np.asarray(counts) == self.width).all(1)].tolist())
            distinct, first = np.unique(views, return_index=True)
            self.mended += int(np.asarray(counts)[first][~self.seen[distinct, rows]].sum())
        self.seen[views, rows] = True

    def report(self) -> None:
        if self.mended:
            share = 100 * self.mended / (np.count_nonzero(self.seen) * self.width)
            message = (
                f"{self.name}: mended {self.mended} {self.what} ({share:.2g} % of those read)."
            )
            if self.blank and self.what == _BAD_PIXELS:
                message += f" {len(self.blank)} views had blank rows, from view {min(self.blank)}."
            log.warning("%s", message)
