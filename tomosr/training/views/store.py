"""Predicted views, computed a block at a time when first read, and kept for later reads.

A reconstruction reads by rows and a scan file is written by views, whereas a network works on
whole sinograms or whole views. The store lets each have its own order at no further cost.
"""

import math
import threading
from collections.abc import Callable
from itertools import product

import numpy as np

from tomosr.support.progress import progress
from tomosr.training.scratch import scratch_file


class ViewStore:
    """An array (gap, new view, row, column) that `predict(gaps, rows)` fills in on demand.

    `block` is the (gaps, rows) of one call. Above `memory` bytes it lives in a temporary file.
    """

    def __init__(
        self,
        predict: Callable[[range, slice], np.ndarray],
        shape: tuple[int, int, int, int],
        block: tuple[int, int],
        memory: int,
    ) -> None:
        self.predict, self.shape, self.block = predict, shape, block
        self.file = scratch_file(self, 4 * math.prod(shape), memory, "The predicted views")
        self.done: set[tuple[int, int]] = set()
        self.lock = threading.Lock()  # readers prefetch on threads

    def read(self, views: np.ndarray, rows: slice) -> np.ndarray:
        """Rows of the new views, which are counted from 0 through the gaps in order."""
        runs = np.unique(views // self.shape[1] // self.block[0]).tolist()
        bands = range(rows.start // self.block[1], (rows.stop - 1) // self.block[1] + 1)
        result = np.empty((len(views), rows.stop - rows.start, self.shape[3]), np.float32)
        with self.lock:
            if missing := sorted(set(product(runs, bands)) - self.done):
                for block in progress(missing, "Predicting views"):
                    self._compute(*block)
            for view, image in zip(views, result, strict=True):
                self._seek(view, rows.start)
                self.file.readinto(image.data.cast("B"))
        return result

    def _compute(self, run: int, band: int) -> None:
        n_gaps, per_gap, n_rows, _ = self.shape
        gaps = range(n_gaps)[run * self.block[0] :][: self.block[0]]
        rows = slice(band * self.block[1], min((band + 1) * self.block[1], n_rows))
        images = np.ascontiguousarray(self.predict(gaps, rows), np.float32)
        for view, image in enumerate(images.reshape(-1, *images.shape[2:]), gaps.start * per_gap):
            self._seek(view, rows.start)
            self.file.write(image.data)
        self.done.add((run, band))

    def _seek(self, view: int, row: int) -> None:
        self.file.seek(4 * (int(view) * self.shape[2] + row) * self.shape[3])
