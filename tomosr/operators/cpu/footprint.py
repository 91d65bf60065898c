"""The shadow of a voxel on an upright detector, which every kernel uses in both directions.

Along a row the shadow is a trapezoid, and along a column a box. A pixel takes the share that falls
on it, whatever the ratio of their sizes. FDK interpolates instead, which is the same as casting a
shadow one pixel wide. Detector positions count from the outer edge of pixel 0.
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.lanes import absolute, filled, inlined, sqrt

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
TINY = np.float32(1e-6)
NEAREST = np.float32(
    1e-4
)  # to the source that a voxel can be, as a share of the detector's distance


@inlined
def shadow(matrix: Any, x: Any, y: Any, voxel: Any, interpolate: bool) -> Any:
    """The trapezoids of a vector of voxels: left end, long and short side, and area.

    A trapezoid is a box of the long width blurred by a box of the short one. `matrix` points to
    one view of `detector.matrices`.
    """
    depth = matrix[4] * x + matrix[5] * y + matrix[7]
    ahead = min(max(depth - NEAREST, 0) * 1e9, 1)  # 0 behind the source: those voxels miss
    zoom = ahead / max(depth, NEAREST)
    column = (matrix[0] * x + matrix[1] * y + matrix[3]) * zoom + (ahead - 1) * 2
    if interpolate:
        return column - HALF, filled(1), filled(TINY), zoom * zoom
    along_x = absolute(matrix[0] - column * matrix[4]) * zoom
    along_y = absolute(matrix[1] - column * matrix[5]) * zoom
    area = sqrt(along_x * along_x + along_y * along_y) * (voxel[1] * voxel[2])
    along_x, along_y = max(along_x * voxel[2], TINY), max(along_y * voxel[1], TINY)
    left = column - HALF * (along_x + along_y)
    return left, max(along_x, along_y), min(along_x, along_y), area


@inlined
def covered(distance: Any, long: Any, short: Any, bend: Any) -> Any:
    """A trapezoid's area within `distance` of its left end, at height 1; bend is 0.5 / short."""
    rising = min(max(distance, ZERO), short)
    falling = min(max(distance - long, ZERO), short)
    return (rising * rising - falling * falling) * bend + min(max(distance - short, ZERO), long)
