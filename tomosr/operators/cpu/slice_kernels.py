"""Projection of a single slice, and its transpose. The lanes hold neighbouring voxels.

Such a group shades only a few detector columns, so each of those is weighed against all the lanes
at once, and nothing is gathered or scattered. The arguments are those of `pencil_kernels`, with
a detector of one row, and values as (1, channel, voxel).
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.footprint import HALF, covered, shadow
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
_LEFT, _LONG, _SHORT, _HEIGHT, _BEND, _COLUMNS, _TABLE = range(0, 7 * _BLOCK, _BLOCK)


def scratch_size(n_columns: int, n_rows: int, n_channels: int, length: int) -> int:
    return _TABLE + n_columns * LANES


@kernel
def cast(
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
                    _cast_group(pointer(table, group), load(voxels, group), sums)
            for column in range(n_columns):
                detector[view, column, channel, 0] += total(load(sums, column * LANES))
                store(sums, column * LANES, filled(0))


@kernel
def collect(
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
    """The transpose of `cast`: add to each voxel what lies in its shadow."""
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
                    amount = _collect_group(pointer(table, group), row, n_channels)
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
    for group in range(0, count, LANES):
        left, long, short, area = shadow(
            matrix, load(xs, group), load(ys, group), voxel, interpolate
        )
        entry, inverse = pointer(table, group), 1 / (long * short)
        store(entry, _LEFT, left)
        store(entry, _LONG, long)
        store(entry, _SHORT, short)
        store(entry, _HEIGHT, area * short * inverse)
        store(entry, _BEND, HALF * long * inverse)
    for group in range(0, count, LANES):
        entry = pointer(table, group)
        left = load(entry, _LEFT)
        right = left + load(entry, _LONG) + load(entry, _SHORT)
        entry[_COLUMNS] = np.floor(lowest(max(left, 0)))
        entry[_COLUMNS + 1] = highest(min(right + 1, n_columns))


@inlined
def _cast_group(entry: Any, values: Any, sums: Any) -> None:
    long, short, bend = load(entry, _LONG), load(entry, _SHORT), load(entry, _BEND)
    distance, amount = entry[_COLUMNS] - load(entry, _LEFT), values * load(entry, _HEIGHT)
    start, stop = int(entry[_COLUMNS]), int(entry[_COLUMNS + 1])
    before = filled(0) if start else covered(distance, long, short, bend)
    for at in range(start * LANES, stop * LANES, LANES):
        keep_rolled()
        distance += 1
        after = covered(distance, long, short, bend)
        store(sums, at, load(sums, at) + (after - before) * amount)
        before = after


@inlined
def _collect_group(entry: Any, row: Any, stride: int) -> Any:
    long, short, bend = load(entry, _LONG), load(entry, _SHORT), load(entry, _BEND)
    distance, amount = entry[_COLUMNS] - load(entry, _LEFT), filled(0)
    start, stop = int(entry[_COLUMNS]), int(entry[_COLUMNS + 1])
    before = filled(0) if start else covered(distance, long, short, bend)
    for column in range(start, stop):
        keep_rolled()
        distance += 1
        after = covered(distance, long, short, bend)
        amount += (after - before) * row[column * stride]
        before = after
    return amount * load(entry, _HEIGHT)
