"""Projection voxel by voxel, and its transpose: slow, but right for rays in any direction."""

from typing import Any

import numpy as np

from tomosr.operators.cpu.footprint import HALF, TINY, covered
from tomosr.operators.cpu.lanes import inlined, kernel


@kernel
def sweep_voxels(
    values: np.ndarray,  # (pencil, channel, z)
    positions: np.ndarray,  # (xyz, pencil)
    first: int,
    last: int,
    detector: np.ndarray,  # (view, column, channel, row)
    matrices: np.ndarray,
    voxel: Any,
    interpolate: bool,
    forward: bool,
    scratch: np.ndarray,
) -> None:
    """Add pencils `first` to `last` to the detector if `forward`, else the detector to them."""
    n_views, n_columns, n_channels, n_rows = detector.shape
    for view in range(n_views):
        matrix = matrices[view]
        for pencil in range(first, last):
            for z in range(values.shape[2]):
                x, y = positions[0, pencil], positions[1, pencil]
                point = x, y, positions[2, pencil] + np.float32(z) * voxel[0]
                if _apply(matrix, 1, point) < 1e-3:  # behind the source
                    continue
                across, (ux, uy, uz) = _trapezoid(matrix, 0, point, voxel)
                along, (vx, vy, vz) = _trapezoid(matrix, 2, point, voxel)
                normal = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
                mass = np.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2)
                mass *= voxel[0] * voxel[1] * voxel[2]
                for column in _pixels(across, n_columns):
                    share = mass * _share(across, column)
                    for row in _pixels(along, n_rows):
                        weight = share * _share(along, row)
                        for channel in range(n_channels):
                            pixel, cell = (view, column, channel, row), (pencil, channel, z)
                            if forward:
                                detector[pixel] += weight * values[cell]
                            else:
                                values[cell] += weight * detector[pixel]


@inlined
def _apply(matrix: Any, row: int, point: Any) -> Any:
    x, y, z = point
    return matrix[row, 0] * x + matrix[row, 1] * y + matrix[row, 2] * z + matrix[row, 3]


@inlined
def _trapezoid(matrix: Any, row: int, point: Any, voxel: Any) -> Any:
    """A voxel's shadow along one detector axis, and that coordinate's gradient."""
    depth = _apply(matrix, row + 1, point)
    middle = _apply(matrix, row, point) / depth
    gx = (matrix[row, 0] - middle * matrix[row + 1, 0]) / depth
    gy = (matrix[row, 1] - middle * matrix[row + 1, 1]) / depth
    gz = (matrix[row, 2] - middle * matrix[row + 1, 2]) / depth
    a, b, c = abs(gx * voxel[2]), abs(gy * voxel[1]), abs(gz * voxel[0])
    long = max(a, b, c)
    # The two shorter edges merge into one of the same spread.
    short = min(np.sqrt(max(a * a + b * b + c * c - long * long, TINY)), long)
    return (middle - HALF * (long + short), long, short), (gx, gy, gz)


@inlined
def _pixels(trapezoid: Any, count: int) -> Any:
    left, long, short = trapezoid
    return range(max(int(left), 0), min(int(left + long + short) + 1, count))


@inlined
def _share(trapezoid: Any, pixel: int) -> Any:
    left, long, short = trapezoid
    before = covered(np.float32(pixel) - left, long, short, HALF / short)
    return (covered(np.float32(pixel + 1) - left, long, short, HALF / short) - before) / long
