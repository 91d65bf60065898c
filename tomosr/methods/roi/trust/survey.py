"""A look over a whole overview: all of a small one, and strips spread through a large one."""

from dataclasses import dataclass

import numpy as np

from tomosr.geometry import Scan, Volume
from tomosr.methods.roi.overview import Overview

MAX_WHOLE = 2**22  # voxels
STRIPS, STRIP_DEPTH, STRIP_WIDTH = 4, 12, 96


@dataclass(frozen=True)
class Survey:
    """`parts` are in memory. `middle` is the grey range of the middle slice alone."""

    parts: list[Volume]
    grey_range: list[float]
    middle: list[float]


def survey(overview: Overview) -> Survey:
    """Return parts of the overview, and the grey range of their slices with the most contrast."""
    shape = np.array(overview.grid.shape)
    boxes = [(0 * shape, shape)] if shape.prod() <= MAX_WHOLE else _strips(shape, overview.source)
    windows = [overview.window(*box) for box in boxes]
    parts = [Volume.from_array(each.load(), each.grid) for each in windows]
    ranges = [np.percentile(each.load(), [0.5, 99.5], axis=(1, 2)).T for each in parts]
    lows, highs = np.concatenate(ranges).T
    usual = [float(np.percentile(lows, 15)), float(np.percentile(highs, 85))]
    return Survey(parts, usual, ranges[0][len(ranges[0]) // 2].tolist())


def _strips(shape: np.ndarray, source: Scan | Volume) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return boxes along y and x in turn, the first in the middle; more for a volume."""
    more = 1 if isinstance(source, Scan) else 2
    boxes, width = [], more * STRIP_WIDTH
    for index in range(more * STRIPS):
        size = np.minimum(shape, (STRIP_DEPTH, *np.roll([width, shape.max()], index)))
        # Steps of irrational fractions spread any number of them evenly.
        along, across = (0.5 + index * np.array([0.618, 0.414])) % 1
        start = ((shape - size) * (along, *[0.15 + 0.7 * across] * 2)).astype(int)
        boxes.append((start, start + size))
    return boxes
