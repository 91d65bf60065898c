"""The footprint (shadow) of a voxel on an upright detector, as all the kernels use it.

This is the separable footprint of Long, Fessler and Balter (2010).

Along a row the shadow is a trapezoid, and along a column a box. A pixel takes the share that falls
on it, whatever the ratio of their sizes. FDK interpolates instead, which is the same as casting a
shadow one pixel wide. Detector positions count from the outer edge of pixel 0.
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.lanes import absolute, filled, inlined, sqrt, with_sign

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
TINY = np.float32(1e-6)
# The least distance of a voxel from the source, as a share of the detector's distance.
NEAREST = np.float32(1e-4)


@inlined
def shadow(matrix: Any, x: Any, y: Any, voxel: Any, interpolate: bool) -> Any:
    """The middles and the `trapezoid` of a vector of voxels, in one view of `detector.matrices`."""
    depth = matrix[4] * x + matrix[5] * y + matrix[7]
    ahead = min(max(depth * 1e9 - NEAREST * 1e9, 0), 1)  # 0 behind the source: those voxels miss
    zoom = ahead / max(depth, NEAREST)
    middle = (matrix[0] * x + matrix[1] * y + matrix[3]) * zoom + (ahead * 2 - 2)
    if interpolate:
        return middle, (filled(0.5), filled(0.5), filled(0), zoom * zoom)
    along_x = absolute(matrix[0] - middle * matrix[4]) * zoom
    along_y = absolute(matrix[1] - middle * matrix[5]) * zoom
    area = sqrt(along_x * along_x + along_y * along_y) * (voxel[1] * voxel[2])
    along_x, along_y = max(along_x * voxel[2], TINY), max(along_y * voxel[1], TINY)
    return middle, trapezoid(max(along_x, along_y), min(along_x, along_y), area)


@inlined
def trapezoid(long: Any, short: Any, area: Any) -> Any:
    """A box blurred by a shorter one: half its base, half its top, half its slope, its height."""
    inverse = 1 / (long * short)
    return (
        HALF * (long + short),
        HALF * (long - short),
        HALF * long * inverse,
        area * short * inverse,
    )


@inlined
def covered(distance: Any, shape: Any) -> Any:
    """A trapezoid's area from its middle to a signed `distance`, if its height were 1."""
    base, top, bend, _ = shape
    reach = min(absolute(distance), base)
    sloping = max(reach - top, 0)
    return with_sign(reach - sloping * sloping * bend, distance)
