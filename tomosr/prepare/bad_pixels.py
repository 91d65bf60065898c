"""Replacing pixels that measured nothing, and counting them."""

import logging
import threading
import weakref

import numpy as np

log = logging.getLogger(__name__)

_BAD_PIXELS = "pixels that were dead, zero, below dark or NaN, from their neighbours"


def inpaint(image: np.ndarray, bad: np.ndarray) -> None:
    """Give each bad pixel the mean of the good ones around it, or else of those along its row."""
    rows, columns = np.nonzero(bad)
    image[rows, columns] = 0
    values, good = np.pad(image, 1), np.pad(~bad, 1)
    total, count = np.zeros(len(rows), np.float32), np.zeros(len(rows), np.float32)
    for down, along in np.ndindex(3, 3):
        total += values[rows + down, columns + along]
        count += good[rows + down, columns + along]
    image[rows, columns] = total / np.maximum(count, 1)
    alone = np.zeros_like(bad)
    alone[rows, columns] = count == 0
    for row in np.flatnonzero(alone.any(1) & ~alone.all(1)):
        holes, known = np.flatnonzero(alone[row]), np.flatnonzero(~alone[row])
        image[row, holes] = np.interp(holes, known, image[row, known])


class BadPixelCounter:
    """Counts each mended pixel once, however often it is read.

    It warns once: when everything expected has been read, or else when the scan is let go.
    """

    def __init__(self, name: str, shape: tuple[int, int, int], what: str = _BAD_PIXELS) -> None:
        self._counts = _Counts(name, shape, what)
        self._expected = (slice(None), slice(None))
        self._lock = threading.Lock()
        self.report = weakref.finalize(self, self._counts.report)  # runs at most once

    def expect(self, views: slice, rows: slice) -> None:
        self._expected = (views, rows)

    def add(self, views: np.ndarray, rows: slice, counts: np.ndarray | int) -> None:
        """Note how many pixels were mended in each of these rows."""
        with self._lock:
            self._counts.add(views, rows, counts)
            last = range(len(self._counts.seen))[self._expected[0]][-1]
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
