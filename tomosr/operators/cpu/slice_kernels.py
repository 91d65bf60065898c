"""Projection of a single slice, and its transpose. The lanes hold neighbouring voxels.

Such a group shades only a few detector columns, so each of those is weighed against all the lanes
at once, and nothing is gathered or scattered.
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.footprint import HALF, ZERO, covered, shadow
from tomosr.operators.cpu.lanes import (
    LANES,
    filled,
    highest,
    kernel,
    load,
    lowest,
    pointer,
    store,
    total,
)


@kernel
def sweep_slice(
    values: np.ndarray,  # (voxel, 1, 1)
    positions: np.ndarray,  # (xyz, voxel)
    first: int,
    last: int,
    detector: np.ndarray,  # (view, column, 1, 1)
    matrices: np.ndarray,
    voxel: Any,
    interpolate: bool,
    forward: bool,
    scratch: np.ndarray,
) -> None:
    """Add voxels `first` to `last` to the detector if `forward`, else the detector to them."""
    n_views, n_columns = detector.shape[:2]
    xs, ys = pointer(positions, 0), pointer(positions, positions.shape[1])
    voxels, sums = pointer(values, 0), pointer(scratch, 0)  # one vector of sums for each column
    for view in range(n_views):
        matrix, row = pointer(matrices, 16 * view), pointer(detector, view * n_columns)
        for group in range(first, last, LANES):
            x, y = load(xs, group), load(ys, group)
            left, long, short, area = shadow(matrix, x, y, voxel, interpolate)
            start = int(max(lowest(left), ZERO))
            stop = min(int(highest(left + long + short)) + 1, n_columns)
            inverse = 1 / (long * short)
            height, bend = area * short * inverse, HALF * long * inverse
            distance = start - left
            before = covered(distance, long, short, bend)
            amount = load(voxels, group) * height if forward else filled(0)
            for column in range(start, stop):
                distance += 1
                after = covered(distance, long, short, bend)
                if forward:
                    at = column * LANES
                    store(sums, at, load(sums, at) + (after - before) * amount)
                else:
                    amount += (after - before) * row[column]
                before = after
            if not forward:
                store(voxels, group, load(voxels, group) + amount * height)
        if forward:
            for column in range(n_columns):
                row[column] += total(load(sums, column * LANES))
                store(sums, column * LANES, filled(0))
