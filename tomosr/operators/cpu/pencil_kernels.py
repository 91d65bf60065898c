"""Projection of a volume onto an upright detector, and its transpose. The lanes run along z.

The voxels of one pencil (a run along z) shade the same few detector columns, at evenly spaced
rows. So each pencil and view costs one resampling between voxels and rows, and one weighted sum
over those columns. Both are whole vectors, as the detector is stored with its rows innermost.
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.footprint import HALF, NEAREST, ONE, covered, shadow
from tomosr.operators.cpu.lanes import (
    LANES,
    filled,
    floor,
    highest,
    inlined,
    keep_rolled,
    kernel,
    load,
    pointer,
    store,
)
from tomosr.operators.cpu.resampling import (
    MARGIN,
    NEAR,
    add_interpolated,
    resample_far,
    resample_near,
)

# A group of pencils shares a table: a vector of each of these, then one of weights for each column.
(
    _COLUMN,  # the first column shaded, or negative for none
    _START,  # the rows shaded
    _STOP,
    _FIRST,  # the voxels that shade them
    _LAST,
    _ORIGIN,  # where entry 0 of the target lies in the source, and how far on the next one lies
    _STEP,
    _REACH,  # see `resampling`
    _CAP,
    _WEIGHTS,
) = range(0, 10 * LANES, LANES)


def scratch_size(n_columns: int, n_rows: int, n_channels: int, length: int) -> int:
    return _WEIGHTS + n_columns * LANES + n_channels * (n_rows + MARGIN) + length + 2 * MARGIN


@kernel
def project(
    values: np.ndarray,  # (pencil, channel, z)
    positions: np.ndarray,  # (xyz, pencil)
    first: int,
    last: int,
    detector: np.ndarray,  # (view, column, channel, row)
    matrices: np.ndarray,
    voxel: Any,
    interpolate: bool,
    scratch: np.ndarray,
) -> None:
    """Add the shadows of pencils `first` to `last` to the detector."""
    n_views, n_columns, n_channels, n_rows = detector.shape
    length, stride = values.shape[2], n_channels * n_rows
    sizes, table = (n_columns, n_rows, length), pointer(scratch, 0)
    line = pointer(table, _WEIGHTS + n_columns * LANES + MARGIN)
    for group in range(first, last, LANES):
        for view in range(n_views):
            matrix = pointer(matrices, 16 * view)
            width = _tabulate(table, matrix, positions, group, voxel, sizes, interpolate, True)
            for lane in range(LANES):
                entry = pointer(table, lane)
                if entry[_COLUMN] < 0:
                    continue
                column = view * n_columns + int(entry[_COLUMN])
                for channel in range(n_channels):
                    pencil = pointer(values, ((group + lane) * n_channels + channel) * length)
                    columns = pointer(detector, column * stride + channel * n_rows)
                    _project_pencil(pencil, length, entry, line, columns, width, stride)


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
    """The transpose of `project`: add to each pencil what lies in its shadow."""
    n_views, n_columns, n_channels, n_rows = detector.shape
    length, stride, spacing = values.shape[2], n_channels * n_rows, n_rows + MARGIN
    sizes, table = (n_columns, n_rows, length), pointer(scratch, 0)
    lines = pointer(table, _WEIGHTS + n_columns * LANES + MARGIN)
    for group in range(first, last, LANES):
        for view in range(n_views):
            matrix = pointer(matrices, 16 * view)
            width = _tabulate(table, matrix, positions, group, voxel, sizes, interpolate, False)
            for lane in range(LANES):
                entry = pointer(table, lane)
                if entry[_COLUMN] < 0:
                    continue
                columns = pointer(detector, (view * n_columns + int(entry[_COLUMN])) * stride)
                for channel in range(n_channels):
                    line = pointer(lines, channel * spacing)
                    _blend(pointer(columns, channel * n_rows), width, stride, entry, line)
                pencil = pointer(values, (group + lane) * n_channels * length)
                if interpolate and entry[_STEP] < NEAR:
                    span = int(entry[_FIRST]), int(entry[_LAST]), entry[_ORIGIN], entry[_STEP]
                    add_interpolated(pencil, length, lines, spacing, n_channels, span)
                    continue
                for channel in range(n_channels):
                    line = pointer(lines, channel * spacing)
                    _back_project_pencil(line, n_rows, entry, pointer(pencil, channel * length))


@inlined
def _tabulate(
    table: Any,
    matrix: Any,
    positions: Any,
    group: int,
    voxel: Any,
    sizes: Any,
    interpolate: bool,
    forward: bool,
) -> int:
    """Fill the table for a group of pencils; return how many columns each of them shades."""
    n_columns, n_rows, length = sizes
    count, start = positions.shape[1], pointer(positions, group)
    x, y, z = load(start, 0), load(start, count), load(start, 2 * count)

    zoom = 1 / max(matrix[12] * x + matrix[13] * y + matrix[15], NEAREST)
    bottom = (
        matrix[8] * x + matrix[9] * y + matrix[10] * (z - HALF * voxel[0]) + matrix[11]
    ) * zoom
    step = matrix[10] * voxel[0] * zoom  # rows for each voxel
    pace, extent = 1 / step, filled(1) if interpolate else step
    store(table, _START, _whole_vectors(bottom - HALF, n_rows))
    store(table, _STOP, min(bottom + step * length + 1.5, n_rows))
    store(table, _FIRST, _whole_vectors((-HALF - bottom) * pace, length))
    store(table, _LAST, min((np.float32(n_rows) + HALF - bottom) * pace + 1, length))
    store(table, _ORIGIN, (HALF - bottom) * pace - HALF if forward else bottom + HALF * step - HALF)
    store(table, _STEP, pace if forward else step)
    store(table, _REACH, HALF * (extent + ONE) * (pace if forward else filled(1)))
    store(table, _CAP, min(extent, 1) * (pace if forward else filled(1)))

    middle, shape = shadow(matrix, x, y, voxel, interpolate)
    column = max(floor(middle - shape[0]), 0)
    shaded = min(floor(middle + shape[0]) + 1, n_columns) - column
    width = min(2, n_columns) if interpolate else int(highest(shaded))
    column = min(column, n_columns - width)
    missed = 1 - min(max(shaded, 0), 1)
    store(table, _COLUMN, column - missed * n_columns)
    height, distance = shape[3] * step if forward else shape[3], column - middle
    before = covered(distance, shape)
    for tap in range(width):
        keep_rolled()
        distance += 1
        after = covered(distance, shape)
        store(table, _WEIGHTS + tap * LANES, (after - before) * height)
        before = after
    return width


@inlined
def _whole_vectors(index: Any, count: int) -> Any:
    return floor(min(max(index, 0), count) * (1 / LANES)) * LANES


@inlined
def _project_pencil(
    pencil: Any, length: int, entry: Any, line: Any, columns: Any, width: int, stride: int
) -> None:
    """Resample a pencil to rows, and add those to each column that it shades."""
    start, stop = int(entry[_START]), int(entry[_STOP])
    rule = entry[_ORIGIN], entry[_STEP], entry[_REACH], entry[_CAP]
    rows = pointer(line, length + MARGIN)
    if entry[_STEP] < NEAR and entry[_REACH] <= 1.5:
        for z in range(0, length, LANES):  # into a line, which has zeros on either side
            keep_rolled()
            store(line, z, load(pencil, z))
        resample_near(line, rule, rows, start, stop, False)
    else:
        resample_far(pencil, length, rule, rows, start, stop, False)
    for tap in range(width):
        column, weight = pointer(columns, tap * stride), entry[_WEIGHTS + tap * LANES]
        for row in range(start, stop, LANES):
            keep_rolled()
            store(column, row, load(column, row) + load(rows, row) * weight)


@inlined
def _blend(columns: Any, width: int, stride: int, entry: Any, line: Any) -> None:
    """The weighted sum of the columns that a pencil shades."""
    start, stop = int(entry[_START]), int(entry[_STOP])
    if width == 2:
        near, far = entry[_WEIGHTS], entry[_WEIGHTS + LANES]
        for row in range(start, stop, LANES):
            keep_rolled()
            store(line, row, load(columns, row) * near + load(columns, stride + row) * far)
        return
    for row in range(start, stop, LANES):
        blend = filled(0)
        for tap in range(width):
            keep_rolled()
            blend += load(columns, tap * stride + row) * entry[_WEIGHTS + tap * LANES]
        store(line, row, blend)


@inlined
def _back_project_pencil(line: Any, n_rows: int, entry: Any, pencil: Any) -> None:
    first, last = int(entry[_FIRST]), int(entry[_LAST])
    rule = entry[_ORIGIN], entry[_STEP], entry[_REACH], entry[_CAP]
    if entry[_STEP] < NEAR:
        resample_near(line, rule, pencil, first, last, True)
    else:
        resample_far(line, n_rows, rule, pencil, first, last, True)
