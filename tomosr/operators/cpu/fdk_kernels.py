"""FDK's back projection of a volume: `pencil_kernels.back_project`, made lean for that one case.

A vector of voxels blends two columns straight from the detector, and chooses its rows from the
result in registers. Where each vector starts is worked out beforehand, for LANES pencils at once.
Zeros between the detector's columns stand in for checks on the rows.
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.footprint import HALF, shadow
from tomosr.operators.cpu.lanes import (
    LANES,
    WINDOW,
    absolute,
    choose,
    choose_by_halves,
    floor,
    highest,
    inlined,
    keep_rolled,
    kernel,
    load,
    lowest,
    pointer,
    prefetch,
    ramp,
    store,
    store_whole,
    truncated,
    whole,
)

GAP = WINDOW  # zeros before and after each column's rows
# Up to this many rows a voxel, each half of a vector finds its rows among LANES neighbours.
STEEPEST = 0.999 * (LANES - 3) / (LANES // 2 - 1)
# Up to this many the whole vector does, if its fraction of a row is kept from rounding up to 1.
_GENTLE, _NEARLY_ONE = np.float32(1.000001), np.float32(0.99999)
_VIEWS = 4  # tabulated together, so that the CPU can overlap their long chains of steps

# A group of pencils has a table for each view. It starts with the voxels that are seen, the columns
# that are shaded and the largest step; then comes a vector of each of the rest.
_START, _STOP, _LEFT, _RIGHT, _STEEPEST = range(5)
(
    _COLUMN,  # the first of two columns, and their weights
    _NEAR,
    _FAR,
    _STEP,  # rows for each voxel
    _SKIP,  # whole rows for half a vector, and what that adds to the second half's positions
    _SHIFT,
    _VECTORS,  # from here on, for each vector of voxels: its first row, and the fraction beyond
) = range(16, 16 + 7 * LANES, LANES)


def scratch_size(length: int) -> int:
    return _VIEWS * (_VECTORS + 2 * length)


@kernel
def back_project(
    values: np.ndarray,  # (pencil, channel, z)
    positions: np.ndarray,  # (xyz, pencil)
    first: int,
    last: int,
    detector: np.ndarray,  # (view, column, channel, row), for an even number of views
    matrices: np.ndarray,
    voxel: Any,
    scratch: np.ndarray,
) -> None:
    """Add to pencils `first` to `last`, none of whose steps may pass STEEPEST."""
    n_views, n_columns, n_channels, n_rows = detector.shape
    length, area = values.shape[2], n_columns * n_channels * n_rows
    size, sizes = _VECTORS + 2 * length, (n_channels, n_rows, length)
    for group in range(first, last, LANES):
        lanes = min(LANES, last - group)  # always LANES; LLVM would unroll a constant count
        for block in range(0, n_views, _VIEWS):
            count = min(_VIEWS, n_views - block)
            for view in range(count):
                matrix, table = (
                    pointer(matrices, 16 * (block + view)),
                    pointer(scratch, view * size),
                )
                _tabulate(table, matrix, positions, group, voxel, (n_columns, n_rows, length))
                _fetch(pointer(detector, (block + view) * area), n_channels, n_rows, length, table)
            for view in range(0, count, 2):
                tables = pointer(scratch, view * size), pointer(scratch, (view + 1) * size)
                is_gentle = LANES < 16 and max(tables[0][_STEEPEST], tables[1][_STEEPEST]) < _GENTLE
                for channel in range(0, n_channels, 2):
                    image = pointer(detector, (block + view) * area + channel * n_rows)
                    pencils = pointer(values, (group * n_channels + channel) * length)
                    work = pencils, lanes, (image, pointer(image, area)), tables, sizes
                    # Each case is compiled apart, with its choices made outside the loops.
                    if channel + 1 < n_channels:
                        _add(work, True, 2) if is_gentle else _add(work, False, 2)
                    else:
                        _add(work, True, 1) if is_gentle else _add(work, False, 1)


@inlined
def _tabulate(table: Any, matrix: Any, positions: Any, group: int, voxel: Any, sizes: Any) -> None:
    n_columns, n_rows, length = sizes
    count, start = positions.shape[1], pointer(positions, group)
    x, y, z = load(start, 0), load(start, count), load(start, 2 * count)
    middle, shape = shadow(matrix, x, y, voxel, True)
    middle -= HALF
    column = min(max(floor(middle), 0), n_columns - 2)
    store_whole(table, _COLUMN, column)
    store(table, _NEAR, max(1 - absolute(middle - column), 0) * shape[3])
    store(table, _FAR, max(1 - absolute(middle - column - 1), 0) * shape[3])

    zoom = 1 / (matrix[12] * x + matrix[13] * y + matrix[15])
    origin = (matrix[8] * x + matrix[9] * y + matrix[10] * z + matrix[11]) * zoom - HALF
    step = matrix[10] * voxel[0] * zoom
    pace, skip = 1 / step, floor(step * (LANES // 2))
    store(table, _STEP, step)
    store_whole(table, _SKIP, skip)
    store(table, _SHIFT, LANES - skip)
    table[_START] = lowest(min(max((-1 - origin) * pace, 0), length))
    table[_STOP] = highest(min(max((n_rows - GAP - origin) * pace + 1, 0), length))
    table[_STEEPEST] = highest(step)
    table[_LEFT], table[_RIGHT] = lowest(column), highest(column)
    for at in range(0, length, LANES):
        keep_rolled()
        position = origin + step * np.float32(at)
        row = floor(position)
        store_whole(table, _VECTORS + 2 * at, min(max(row, -GAP), n_rows - GAP))
        store(table, _VECTORS + 2 * at + LANES, min(position - row, _NEARLY_ONE))


@inlined
def _fetch(image: Any, n_channels: int, n_rows: int, length: int, table: Any) -> None:
    """Ask for the group's shadow all at once, as a wide detector does not stay in the cache."""
    start, stop = whole(table, _VECTORS), whole(table, _VECTORS + 2 * (length - LANES)) + GAP + 8
    for line in range(int(table[_LEFT]) * n_channels, (int(table[_RIGHT]) + 2) * n_channels):
        keep_rolled()
        for row in range(start, stop, 16):
            keep_rolled()
            prefetch(image, line * n_rows + row)


@inlined
def _add(work: Any, is_gentle: bool, together: int) -> None:
    """Two views at once, which share the voxels' loads and stores; and one channel or two
    `together`, which share the finding of their rows.
    """
    pencils, lanes, images, tables, (n_channels, n_rows, length) = work
    start = int(min(tables[0][_START], tables[1][_START])) & -LANES
    stop, stride = int(max(tables[0][_STOP], tables[1][_STOP])), n_channels * n_rows
    for lane in range(lanes):
        keep_rolled()
        pencil = pointer(pencils, lane * n_channels * length)
        one = _rule(images[0], stride, pointer(tables[0], lane), is_gentle)
        two = _rule(images[1], stride, pointer(tables[1], lane), is_gentle)
        for at in range(start, stop, LANES):
            keep_rolled()
            first = _sample(one, 0, at, is_gentle) + _sample(two, 0, at, is_gentle)
            if together == 2:
                second = _sample(one, n_rows, at, is_gentle) + _sample(two, n_rows, at, is_gentle)
                store(pencil, length + at, load(pencil, length + at) + second)
            store(pencil, at, load(pencil, at) + first)


@inlined
def _rule(image: Any, stride: int, entry: Any, is_gentle: bool) -> Any:
    """What all of a pencil's vectors share in one view."""
    offsets, skip = ramp() * entry[_STEP], 1
    if not is_gentle:
        offsets, skip = offsets + floor(ramp() * (2 / LANES)) * entry[_SHIFT], whole(entry, _SKIP)
    column = pointer(image, whole(entry, _COLUMN) * stride)
    return entry, column, stride, entry[_NEAR], entry[_FAR], offsets, skip


@inlined
def _sample(rule: Any, offset: int, at: int, is_gentle: bool) -> Any:
    entry, column, stride, near, far, offsets, skip = rule
    window = pointer(column, offset + whole(entry, _VECTORS + 2 * at))
    position = offsets + entry[_VECTORS + 2 * at + LANES]
    low = load(window, 0) * near + load(window, stride) * far
    high = load(window, skip) * near + load(window, stride + skip) * far
    if is_gentle:
        below, above = choose(low, position), choose(high, position)
    else:
        below = choose_by_halves(low, high, position, 0)
        above = choose_by_halves(low, high, position, 1)
    return below + (position - truncated(position)) * (above - below)
