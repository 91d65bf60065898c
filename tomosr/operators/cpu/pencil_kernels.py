"""Projection of a volume onto an upright detector, and its transpose. The lanes run along z.

The voxels of one pencil (a run along z) shade the same few detector columns, at evenly spaced
rows. So each pencil and view costs one resampling between voxels and rows, and one weighted sum
over those columns. Both are whole vectors, as the detector is stored with its rows innermost.
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.footprint import HALF, ONE, ZERO, covered, shadow
from tomosr.operators.cpu.lanes import (
    LANES,
    WINDOW,
    filled,
    floor,
    highest,
    inlined,
    kernel,
    load,
    pick,
    pointer,
    ramp,
    store,
)

TILE = 256  # pencils that stay in the cache while the views go by
# The table of a group of pencils holds one vector of each of these, then one for each column.
_COLUMN, _BOTTOM, _STEP, _WEIGHTS = (LANES * entry for entry in range(4))
_MARGIN = 2 * WINDOW  # zeros on either side of a line, for the lanes that miss the detector


def scratch_size(n_columns: int, n_channels: int, n_rows: int) -> int:
    return _WEIGHTS + n_columns * LANES + n_channels * (n_rows + _MARGIN) + _MARGIN


@kernel
def sweep_pencils(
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
    length, stride = values.shape[2], n_channels * n_rows
    table = pointer(scratch, 0)
    lines = pointer(table, _WEIGHTS + n_columns * LANES + _MARGIN)
    for tile in range(first, last, TILE):
        for view in range(n_views):
            matrix = pointer(matrices, 16 * view)
            for group in range(tile, min(tile + TILE, last), LANES):
                width = _tabulate(table, matrix, positions, group, voxel, n_columns, interpolate)
                for lane in range(LANES):
                    column = int(table[_COLUMN + lane])
                    if column < 0:
                        continue
                    pencil = pointer(values, (group + lane) * n_channels * length)
                    columns = pointer(detector, (view * n_columns + column) * stride)
                    across = pointer(table, _WEIGHTS + lane), width, stride
                    along = table[_BOTTOM + lane], table[_STEP + lane], length, n_rows
                    if forward:
                        _cast(pencil, columns, across, along, n_channels, interpolate)
                    else:
                        _collect(pencil, columns, across, along, n_channels, interpolate, lines)


@inlined
def _tabulate(
    table: Any,
    matrix: Any,
    positions: Any,
    group: int,
    voxel: Any,
    n_columns: int,
    interpolate: bool,
) -> int:
    """Fill the table for a group of pencils; return how many columns each of them shades."""
    count, start = positions.shape[1], pointer(positions, group)
    x, y, z = load(start, 0), load(start, count), load(start, 2 * count)
    left, long, short, area = shadow(matrix, x, y, voxel, interpolate)
    right = left + long + short
    column = max(floor(left), 0)
    shaded = min(floor(right) + 1, n_columns) - column
    width = min(2, n_columns) if interpolate else int(highest(shaded))
    column = min(column, n_columns - width)
    missed = min(max(shaded, 0), 1) - 1  # -1 beside the detector, else 0
    store(table, _COLUMN, column + missed * n_columns)

    zoom = 1 / max(matrix[12] * x + matrix[13] * y + matrix[15], 1e-3)
    row = matrix[8] * x + matrix[9] * y + matrix[10] * (z - HALF * voxel[0]) + matrix[11]
    store(table, _BOTTOM, row * zoom)
    store(table, _STEP, matrix[10] * voxel[0] * zoom)

    height, bend, distance = area / long, HALF / short, column - left
    before = covered(distance, long, short, bend)
    for tap in range(width):
        after = covered(distance + (tap + 1), long, short, bend)
        store(table, _WEIGHTS + tap * LANES, (after - before) * height)
        before = after
    return width


@inlined
def _cast(
    pencil: Any, columns: Any, across: Any, along: Any, n_channels: int, interpolate: bool
) -> None:
    """Add one pencil to the columns that it shades."""
    weights, width, stride = across
    bottom, step, length, n_rows = along
    start, stop = _rows(along)
    pace, extent = ONE / step, ONE if interpolate else step
    reach, cap = HALF * (extent + ONE) * pace, min(extent, ONE) * pace
    for channel in range(n_channels):
        source, target = pointer(pencil, channel * length), pointer(columns, channel * n_rows)
        for row in range(start, stop, LANES):
            middle = (np.float32(row) + HALF - bottom) * pace - HALF
            line = _resample(source, length, middle, pace, reach, cap) * step
            for tap in range(width):
                at = tap * stride + row
                store(target, at, load(target, at) + line * weights[tap * LANES])


@inlined
def _collect(
    pencil: Any,
    columns: Any,
    across: Any,
    along: Any,
    n_channels: int,
    interpolate: bool,
    lines: Any,
) -> None:
    """Add to one pencil the columns that it shades: the transpose of `_cast`."""
    weights, width, stride = across
    bottom, step, length, n_rows = along
    start, stop = _rows(along)
    spacing = n_rows + _MARGIN
    for channel in range(n_channels):
        source, line = pointer(columns, channel * n_rows), pointer(lines, channel * spacing)
        if width == 2:
            near, far = weights[0], weights[LANES]
            for row in range(start, stop, LANES):
                store(line, row, load(source, row) * near + load(source, stride + row) * far)
            continue
        for row in range(start, stop, LANES):
            blend = filled(0)
            for tap in range(width):
                blend += load(source, tap * stride + row) * weights[tap * LANES]
            store(line, row, blend)

    pace, origin = ONE / step, bottom + HALF * step - HALF
    first = int(max((-ONE - bottom) * pace, ZERO)) // LANES * LANES
    last = min(int((np.float32(n_rows + 1) - bottom) * pace) + 1, length)
    if interpolate and step < np.float32((WINDOW - 2) / LANES):
        offsets = ramp() * step
        for z in range(first, last, LANES):
            middle = origin + np.float32(z) * step
            base = int(middle + np.float32(_MARGIN - 0.5)) - _MARGIN  # safely below `middle`
            position = offsets + (middle - np.float32(base))
            fraction = position - floor(position)
            for channel in range(n_channels):
                window, at = pointer(lines, channel * spacing + base), channel * length + z
                below, above = pick(window, position, 0, WINDOW), pick(window, position, 1, WINDOW)
                store(pencil, at, load(pencil, at) + below + fraction * (above - below))
        return
    extent = ONE if interpolate else step
    reach, cap = HALF * (extent + ONE), min(extent, ONE)
    for channel in range(n_channels):
        line, target = pointer(lines, channel * spacing), pointer(pencil, channel * length)
        for z in range(first, last, LANES):
            share = _resample(line, n_rows, origin + np.float32(z) * step, step, reach, cap)
            store(target, z, load(target, z) + share)


@inlined
def _rows(along: Any) -> tuple[int, int]:
    """The rows that a pencil shades, starting on a whole vector."""
    bottom, step, length, n_rows = along
    start = int(max(bottom - ONE, ZERO)) // LANES * LANES
    return start, min(int(bottom + np.float32(length) * step) + 2, n_rows)


@inlined
def _resample(source: Any, count: int, middle: Any, step: Any, reach: Any, cap: Any) -> Any:
    """Sums of `source` around the indices middle + lane * step.

    An entry at distance d weighs reach - d, kept between 0 and `cap`: the overlap of two boxes.
    """
    base = min(int(max(middle - reach, ZERO)), count)
    start = ramp() * step + (middle - reach - np.float32(base))
    index = floor(start)
    rise = index - start
    span = reach + reach
    stop = min(int(middle + np.float32(LANES - 1) * step + reach) + 1, count) - base
    window, result = pointer(source, base), filled(0)
    for tap in range(1, int(span + np.float32(0.99999)) + 1):
        rise += 1
        values = pick(window, index, tap, min(count - base, WINDOW))
        for far in range(WINDOW, stop, WINDOW):
            values += pick(pointer(window, far), index, tap - far, min(stop - far, WINDOW))
        result += values * max(min(min(rise, span - rise), cap), 0)
    return result
