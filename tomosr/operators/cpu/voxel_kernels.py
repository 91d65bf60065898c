"""Projection voxel by voxel, and its transpose: slow, but right for rays in any direction.

The lanes hold neighbouring voxels, and each pixel that such a group shades is weighed against all
of them. The arguments are those of `pencil_kernels`, with values as (1, channel, voxel).
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.footprint import NEAREST, TINY, covered, trapezoid
from tomosr.operators.cpu.lanes import (
    LANES,
    absolute,
    filled,
    highest,
    inlined,
    keep_rolled,
    kernel,
    load,
    lowest,
    pointer,
    sqrt,
    store,
    total,
)


def scratch_size(n_columns: int, n_rows: int, n_channels: int, length: int) -> int:
    return (n_columns + n_rows) * LANES


def project(*arguments: Any) -> None:
    _sweep(*arguments, True)


def back_project(*arguments: Any) -> None:
    _sweep(*arguments, False)


@kernel
def _sweep(
    values: np.ndarray,
    positions: np.ndarray,
    first: int,
    last: int,
    detector: np.ndarray,
    matrices: np.ndarray,
    voxel: Any,
    interpolate: bool,  # never set, as FDK refuses steep rays
    scratch: np.ndarray,
    forward: bool,
) -> None:
    n_views, n_columns, n_channels, n_rows = detector.shape
    count, places = positions.shape[1], pointer(positions, 0)
    across, along = pointer(scratch, 0), pointer(scratch, n_columns * LANES)
    for view in range(n_views):
        matrix = pointer(matrices, 16 * view)
        for group in range(first, last, LANES):
            point = (
                load(places, group),
                load(places, count + group),
                load(places, 2 * count + group),
            )
            u, ux, uy, uz = _landing(matrix, point)
            v, vx, vy, vz = _landing(pointer(matrix, 8), point)
            nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
            mass = sqrt(nx * nx + ny * ny + nz * nz) * (voxel[0] * voxel[1] * voxel[2])
            left, right = _shares(across, n_columns, u, ux * voxel[2], uy * voxel[1], uz * voxel[0])
            low, high = _shares(along, n_rows, v, vx * voxel[2], vy * voxel[1], vz * voxel[0])
            for channel in range(n_channels):
                voxels = pointer(values, channel * count + group)
                amount = load(voxels, 0) * mass if forward else filled(0)
                for column in range(left, right):
                    share = load(across, column * LANES)
                    for row in range(low, high):
                        keep_rolled()
                        weight = share * load(along, row * LANES)
                        if forward:
                            detector[view, column, channel, row] += total(amount * weight)
                        else:
                            amount += weight * detector[view, column, channel, row]
                if not forward:
                    store(voxels, 0, load(voxels, 0) + amount * mass)


@inlined
def _landing(matrix: Any, point: Any) -> Any:
    """Where points fall along one axis of the detector, and the gradient of that."""
    x, y, z = point
    depth = matrix[4] * x + matrix[5] * y + matrix[6] * z + matrix[7]
    zoom = min(max(depth - NEAREST, 0) * 1e9, 1) / max(depth, NEAREST)  # 0 behind the source
    at = (matrix[0] * x + matrix[1] * y + matrix[2] * z + matrix[3]) * zoom
    slopes = matrix[0] - at * matrix[4], matrix[1] - at * matrix[5], matrix[2] - at * matrix[6]
    return at, slopes[0] * zoom, slopes[1] * zoom, slopes[2] * zoom


@inlined
def _shares(shares: Any, count: int, middle: Any, a: Any, b: Any, c: Any) -> tuple[int, int]:
    """Each pixel's share of shadows whose three edges are a, b and c long; and which pixels."""
    a, b, c = absolute(a), absolute(b), absolute(c)
    long, second, third = max(max(max(a, b), c), TINY), min(max(a, b), c), min(a, b)
    # The two shorter edges merge into one of the same spread.
    short = min(max(sqrt(second * second + third * third), TINY), long)
    shape = trapezoid(long, short, 1)
    start, stop = (
        int(lowest(max(middle - shape[0], 0))),
        int(highest(min(middle + shape[0] + 1, count))),
    )
    distance = start - middle
    before = covered(distance, shape)
    for pixel in range(start, stop):
        keep_rolled()
        distance += 1
        after = covered(distance, shape)
        store(shares, pixel * LANES, (after - before) * shape[3])
        before = after
    return start, stop
