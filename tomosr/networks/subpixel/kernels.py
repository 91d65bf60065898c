"""Numba kernels for the sub-pixel network's forward pass, in float32.

Features are (z, y, x, channel), with the channels padded to a multiple of `COLUMNS`, and each
plane padded so that whole Winograd tiles fit. Nothing checks an index: `cpu.py` sizes the arrays.
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.lanes import LANES, filled, inlined, kernel, load, pointer, store, total

ROWS, COLUMNS = 6, 2 * LANES  # of a product's block: its 12 sums fit any CPU's registers
TILE, SPAN = 4, 6  # Winograd's F(4x4, 3x3) makes 4x4 voxels from 6x6 with a quarter of the products


@inlined
def _added(sums: Any, factor: Any, first: Any, second: Any) -> Any:
    return sums[0] + factor * first, sums[1] + factor * second


@inlined
def _put(out: Any, at: int, sums: Any, relu: bool) -> None:
    store(out, at, max(0.0, sums[0]) if relu else sums[0])
    store(out, at + LANES, max(0.0, sums[1]) if relu else sums[1])


@kernel
def _product(
    out: Any, shape: Any, left: Any, step: int, right: Any, terms: Any, bias: Any, relu: bool
) -> None:
    """`out[i, j] = bias[j] + sum(left[i * step + a] * right[b + j] for a, b in terms)`.

    With the right `terms`, this is a matrix product, a convolution or an interpolation.
    """
    rows, columns = shape
    for i0 in range(0, rows, ROWS):
        last = rows - 1  # a short block repeats its last row
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        i4, i5 = min(i0 + 4, last), min(i0 + 5, last)
        a0, a1, a2 = pointer(left, i0 * step), pointer(left, i1 * step), pointer(left, i2 * step)
        a3, a4, a5 = pointer(left, i3 * step), pointer(left, i4 * step), pointer(left, i5 * step)
        for j in range(0, columns, COLUMNS):
            s0 = s1 = s2 = s3 = s4 = s5 = load(bias, j), load(bias, j + LANES)
            block = pointer(right, j)
            for k in range(len(terms)):
                a, b = terms[k, 0], terms[k, 1]
                u, v = load(block, b), load(block, b + LANES)
                s0, s1, s2 = (
                    _added(s0, a0[a], u, v),
                    _added(s1, a1[a], u, v),
                    _added(s2, a2[a], u, v),
                )
                s3, s4, s5 = (
                    _added(s3, a3[a], u, v),
                    _added(s4, a4[a], u, v),
                    _added(s5, a5[a], u, v),
                )
            _put(out, i0 * columns + j, s0, relu)
            _put(out, i1 * columns + j, s1, relu)
            _put(out, i2 * columns + j, s2, relu)
            _put(out, i3 * columns + j, s3, relu)
            _put(out, i4 * columns + j, s4, relu)
            _put(out, i5 * columns + j, s5, relu)


@kernel
def convolve_plane(out: np.ndarray, volume: np.ndarray, z: int, layer: Any) -> None:
    """Plane `z` of the first layer, directly, from a `volume` (channel, z, y, x)."""
    weights, terms, bias = layer
    _, _, height, width = volume.shape
    _, rows, pitch, channels = out.shape
    for y in range(height - 2):
        line = pointer(out, (z * rows + y) * pitch * channels)
        source = pointer(volume, (z * height + y) * width)
        shape = (width - 2, channels)
        _product(line, shape, source, 1, pointer(weights, 0), terms, pointer(bias, 0), False)


@inlined
def _spread(out: Any, out_step: int, source: Any, step: int, relu: bool) -> None:
    """Winograd's input transform along one axis, at the points 0, 1, -1, 2, -2 and infinity."""
    a, b, c = load(source, 0), load(source, step), load(source, 2 * step)
    d, e, f = load(source, 3 * step), load(source, 4 * step), load(source, 5 * step)
    if relu:
        a, b, c = max(0.0, a), max(0.0, b), max(0.0, c)
        d, e, f = max(0.0, d), max(0.0, e), max(0.0, f)
    even1, odd1, even2, odd2 = e - 4 * c, d - 4 * b, e - c, 2 * (d - b)
    store(out, 0, 4 * a - 5 * c + e)
    store(out, out_step, even1 + odd1)
    store(out, 2 * out_step, even1 - odd1)
    store(out, 3 * out_step, even2 + odd2)
    store(out, 4 * out_step, even2 - odd2)
    store(out, 5 * out_step, 4 * b - 5 * d + f)


@inlined
def _gathered(source: Any, step: int) -> Any:
    """Winograd's output transform along one axis."""
    b, c = load(source, step), load(source, 2 * step)
    d, e = load(source, 3 * step), load(source, 4 * step)
    even1, odd1, even2, odd2 = b + c, b - c, d + e, d - e
    first, last = load(source, 0), load(source, 5 * step)
    return first + even1 + even2, odd1 + 2 * odd2, even1 + 4 * even2, odd1 + 8 * odd2 + last


@kernel
def residual_tiles(
    out: np.ndarray, features: np.ndarray, depth: int, corners: np.ndarray, layer: Any, work: Any
) -> None:
    """`out = convolve(relu(features)) + features`, in `depth` planes of the tiles at `corners`.

    The convolution is Winograd's within a plane and direct along z, so a transformed plane stays
    in a ring for each of the planes that need it. `corners` are offsets into a plane.
    """
    weights, terms, bias = (
        layer  # (point, tap and channel, channel); terms for each turn of the ring
    )
    ring, sums, square, zeros = work  # (point, tile, tap and channel); (point, tile, channel)
    _, rows, pitch, channels = features.shape
    taps, line, plane = len(terms), pitch * channels, rows * pitch * channels
    ring_step, sums_step = ring[0].size, sums[0].size
    for z in range(depth + taps - 1):
        for tile in range(len(corners)):
            for c in range(0, channels, LANES):
                source = pointer(features, z * plane + corners[tile] + c)
                target = pointer(ring, (tile * taps + z % taps) * channels + c)
                for x in range(SPAN):
                    column = pointer(source, x * channels)
                    _spread(pointer(square, x * LANES), SPAN * LANES, column, line, True)
                for y in range(SPAN):
                    row = pointer(square, y * SPAN * LANES)
                    _spread(pointer(target, y * SPAN * ring_step), ring_step, row, LANES, False)
        done = z - (taps - 1)
        if done < 0:
            continue
        for point in range(SPAN * SPAN):
            left, right = (
                pointer(ring, point * ring_step),
                pointer(weights, point * weights[0].size),
            )
            target, shape = pointer(sums, point * sums_step), (len(corners), channels)
            turn = terms[done % taps]
            _product(target, shape, left, taps * channels, right, turn, pointer(zeros, 0), False)
        for tile in range(len(corners)):
            for c in range(0, channels, LANES):
                for x in range(SPAN):
                    column = pointer(sums, x * sums_step + tile * channels + c)
                    values = _gathered(column, SPAN * sums_step)
                    for y in range(TILE):
                        store(pointer(square, 0), (y * SPAN + x) * LANES, values[y])
                at, added = done * plane + corners[tile] + c, load(pointer(bias, 0), c)
                target = pointer(out, at)
                source = pointer(features, at + taps // 2 * plane + line + channels)
                for y in range(TILE):
                    values = _gathered(pointer(square, y * SPAN * LANES), LANES)
                    for x in range(TILE):
                        place = y * line + x * channels
                        store(target, place, values[x] + added + load(source, place))


@kernel
def add_knees(knees: np.ndarray, features: np.ndarray, z: int, weights: np.ndarray) -> None:
    """`knees[:, z] += weights @ relu(features[z])`, for `knees` (knee, z, y, x)."""
    count, _, height, width = knees.shape
    _, rows, pitch, channels = features.shape
    for y in range(height):
        for x in range(width):
            voxel = pointer(features, ((z * rows + y) * pitch + x) * channels)
            for knee in range(count):
                factors, summed = pointer(weights, knee * channels), filled(0)
                for c in range(0, channels, LANES):
                    summed += max(0.0, load(voxel, c)) * load(factors, c)
                knees[knee, z, y, x] += total(summed)


@inlined
def _dense(out: np.ndarray, source: Any, step: int, layer: Any, relu: bool) -> None:
    weights, terms, bias = layer
    right = pointer(weights, 0)
    _product(pointer(out, 0), out.shape, source, step, right, terms, pointer(bias, 0), relu)


@inlined
def _enlarge(out: np.ndarray, field: Any, z: int, y: int, zeros: np.ndarray) -> None:
    """The fine lines of one coarse line, from `values` that are already fine along x."""
    values, weights, terms = field
    _, height, width = values.shape
    left, right = pointer(weights, 0), pointer(values, (z * height + y) * width)
    _product(pointer(out, 0), out.shape, left, len(terms), right, terms, pointer(zeros, 0), False)


@kernel
def emit_plane(
    out: np.ndarray, features: np.ndarray, z: int, layers: Any, fields: Any, bends: Any, work: Any
) -> None:
    """The fine voxels `out` (kz, y, ky, fine x) of coarse plane `z`.

    `fields` are the cubic interpolation and the two knees.
    """
    hidden, blocks, cubic, low, high, zeros = work
    _, rows, pitch, channels = features.shape
    fine_z, height, fine_y, length = out.shape
    width = len(blocks)
    fine_x = length // width
    for y in range(height):
        line = pointer(features, (z * rows + y) * pitch * channels)
        _dense(hidden, line, channels, layers[0], True)
        _dense(blocks, pointer(hidden, 0), hidden.shape[1], layers[1], False)
        _enlarge(cubic, fields[0], z, y, zeros)
        _enlarge(low, fields[1], z, y, zeros)
        _enlarge(high, fields[2], z, y, zeros)
        for k in range(fine_z * fine_y):
            fine, under, over, target = cubic[k], low[k], high[k], out[k // fine_y, y, k % fine_y]
            emitted, summed = pointer(blocks, k * fine_x), pointer(fine, 0)
            for kx in range(fine_x):
                for x in range(width):
                    summed[x * fine_x + kx] += emitted[x * blocks.shape[1] + kx]
            for x in range(length):
                below = max(under[x] - fine[x], np.float32(0))
                above = min(over[x] - fine[x], np.float32(0))
                target[x] = fine[x] + bends[0] * below + bends[1] * above
