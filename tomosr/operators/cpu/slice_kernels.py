"""Projection of a single slice, and its transpose. The lanes hold neighbouring voxels.

Such a group shades only a few detector columns, so each of those is weighed against all the lanes
at once, and nothing is gathered or scattered. The arguments are those of `pencil_kernels`, with
a detector of one row, and values as (1, channel, voxel).
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.footprint import covered, shadow
from tomosr.operators.cpu.lanes import (
    LANES,
    filled,
    highest,
    inlined,
    keep_rolled,
    kernel,
    load,
    lowest,
    pointer,
    store,
    total,
)

# Finding a shadow is a long chain of dependent steps. Doing so for many groups before using any
# lets the CPU overlap them. Each group gets a vector of each of these in the table.
_BLOCK = 32 * LANES
_MIDDLE, _BASE, _TOP, _BEND, _HEIGHT, _COLUMNS, _TABLE = range(0, 7 * _BLOCK, _BLOCK)


def scratch_size(n_columns: int, n_rows: int, n_channels: int, length: int) -> int:
    return _TABLE + n_columns * LANES


@kernel
def project(
    values: np.ndarray,
    positions: np.ndarray,
    first: int,
    last: int,
    detector: np.ndarray,
    matrices: np.ndarray,
    voxel: Any,
    interpolate: bool,
    scratch: np.ndarray,
) -> None:
    """Add the shadows of voxels `first` to `last` to the detector."""
    n_views, n_columns, n_channels, _ = detector.shape
    table, sums = pointer(scratch, 0), pointer(scratch, _TABLE)  # a vector of sums for each column
    for view in range(n_views):
        matrix = pointer(matrices, 16 * view)
        for channel in range(n_channels):
            for block in range(first, last, _BLOCK):
                count = min(_BLOCK, last - block)
                _tabulate(table, matrix, positions, block, count, voxel, n_columns, interpolate)
                voxels = pointer(values, channel * positions.shape[1] + block)
                for group in range(0, count, LANES):
                    _project_group(pointer(table, group), load(voxels, group), sums)
            for column in range(n_columns):
                detector[view, column, channel, 0] += total(load(sums, column * LANES))
                store(sums, column * LANES, filled(0))


@kernel
def back_project(
    values: np.ndarray,
    positions: np.ndarray,
    first: int,
    last: int,
    detector: np.ndarray,
    matrices: np.ndarray,
    voxel: Any,
    interpolate: bool,
    scratch: np.ndarray,
) -> None:
    """The transpose of `project`: add to each voxel what lies in its shadow."""
    n_views, n_columns, n_channels, _ = detector.shape
    table = pointer(scratch, 0)
    for block in range(first, last, _BLOCK):
        count = min(_BLOCK, last - block)
        for view in range(n_views):
            matrix = pointer(matrices, 16 * view)
            _tabulate(table, matrix, positions, block, count, voxel, n_columns, interpolate)
            for channel in range(n_channels):
                row = pointer(detector, view * n_columns * n_channels + channel)
                voxels = pointer(values, channel * positions.shape[1] + block)
                for group in range(0, count, LANES):
                    amount = _back_project_group(pointer(table, group), row, n_channels)
                    store(voxels, group, load(voxels, group) + amount)


@inlined
def _tabulate(
    table: Any,
    matrix: Any,
    positions: Any,
    block: int,
    count: int,
    voxel: Any,
    n_columns: int,
    interpolate: bool,
) -> None:
    xs, ys = pointer(positions, block), pointer(positions, positions.shape[1] + block)
    if matrix[4] == 0 and matrix[5] == 0:  # parallel rays cast the same shape everywhere
        centre, shape = shadow(matrix, filled(0), filled(0), voxel, interpolate)
        for group in range(0, count, LANES):
            middle = matrix[0] * load(xs, group) + (matrix[1] * load(ys, group) + centre)
            _enter(pointer(table, group), middle, shape)
    else:
        for group in range(0, count, LANES):
            middle, shape = shadow(matrix, load(xs, group), load(ys, group), voxel, interpolate)
            _enter(pointer(table, group), middle, shape)
    for group in range(0, count, LANES):
        entry = pointer(table, group)
        middle, base = load(entry, _MIDDLE), load(entry, _BASE)
        entry[_COLUMNS] = np.floor(lowest(max(middle - base, 0)))
        entry[_COLUMNS + 1] = highest(min(middle + base, n_columns - 1))


@inlined
def _enter(entry: Any, middle: Any, shape: Any) -> None:
    store(entry, _MIDDLE, middle)
    store(entry, _BASE, shape[0])
    store(entry, _TOP, shape[1])
    store(entry, _BEND, shape[2])
    store(entry, _HEIGHT, shape[3])


@inlined
def _look_up(entry: Any) -> Any:
    """A group's shape, the columns it shades, and the first one's distance from each middle."""
    shape = load(entry, _BASE), load(entry, _TOP), load(entry, _BEND), load(entry, _HEIGHT)
    start, last = entry[_COLUMNS], entry[_COLUMNS + 1]
    return shape, int(start), int(last) + 1, start - load(entry, _MIDDLE)


@inlined
def _project_group(entry: Any, values: Any, sums: Any) -> None:
    shape, start, stop, distance = _look_up(entry)
    before, amount = covered(distance, shape), values * shape[3]
    for column in range(start, stop):
        keep_rolled()
        distance += 1
        after = covered(distance, shape)
        store(sums, column * LANES, load(sums, column * LANES) + (after - before) * amount)
        before = after


@inlined
def _back_project_group(entry: Any, row: Any, stride: int) -> Any:
    shape, start, stop, distance = _look_up(entry)
    before, amount = covered(distance, shape), filled(0)
    for column in range(start, stop):
        keep_rolled()
        distance += 1
        after = covered(distance, shape)
        amount += (after - before) * row[column * stride]
        before = after
    return amount * shape[3]
