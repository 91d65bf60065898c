"""Moving a volume to another grid, or cutting a window from it, a slab at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from tomosr.geometry import Grid, Volume
from tomosr.geometry.volume import Bands

SUPPORT = 8  # voxels, beyond which the cubic spline's weights are below 1e-4
TOLERANCE = 1e-3  # voxels by which grids that count as aligned may differ


def resample(array: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Cell-centred cubic spline interpolation; voxels larger than the source's get its mean.

    Edges are continued. A single slice serves for any height.
    """
    for axis in range(3):
        positions = _positions(source, target, axis)
        step = target.voxel_size[axis] / source.voxel_size[axis]
        picked = np.clip(positions.round().astype(int), 0, source.shape[axis] - 1)
        if source.shape[axis] == 1 or (step < 1.001 and _are_whole(positions)):
            unbroken = (np.diff(picked) == 1).all()
            index = slice(picked[0], picked[-1] + 1) if unbroken else picked
            array = array[(*[slice(None)] * axis, index)]
            continue
        weights = _weights(positions, step, source.shape[axis])
        if axis == 2:
            array = array @ weights.T
        else:
            stacks = array if axis else array.reshape(1, len(array), -1)
            array = (weights @ stacks).reshape(*array.shape[:axis], -1, *array.shape[axis + 1 :])
    return np.asarray(array, np.float32)


def resampled(volume: Volume, grid: Grid) -> Volume:
    """`resample`, for a volume that need not fit in memory. Beyond the volume it is 0."""
    own, source = volume.grid, volume.bands

    def read(start: int, stop: int, top: int, bottom: int) -> np.ndarray:
        wanted = grid.box((start, top, 0), (stop, bottom, grid.shape[2]))
        low, high = covering(own, wanted)
        z, y, _ = np.clip(low, 0, np.subtract(own.shape, 1)).tolist()
        end_z, end_y, _ = np.clip(high, 1, own.shape).tolist()
        box = own.box((z, y, 0), (end_z, end_y, own.shape[2]))
        array = resample(source.read(z, end_z, y, end_y), box, wanted)
        for axis in range(3):
            beyond = np.abs(wanted.coordinates(axis) - own.center[axis]) > own.size[axis] / 2
            if beyond.any():
                array = array * ~beyond.reshape(-1, *[1] * (2 - axis))
        return array

    as_thick = round(volume.slab * own.voxel_size[0] / grid.voxel_size[0])
    as_large = volume.slab * math.prod(own.shape[1:]) // math.prod(grid.shape[1:])
    slab = max(min(as_thick, as_large), 1)
    if source.rows >= own.shape[1]:
        bands = Bands(read, grid.shape, slab, grid.shape[1])
    else:  # each band needs no more of the source than one of its own, and is no larger
        shrink = np.minimum(np.divide(own.voxel_size, grid.voxel_size), 1)[:2]
        sizes = np.maximum(np.round(shrink * (source.slab, source.rows)), 1).astype(int)
        bands = Bands(read, grid.shape, *sizes.tolist())
    return replace(volume, grid=grid, read=bands, slab=slab)


def keys_cubic(distance: Any) -> Any:
    """Keys' (1981) cubic kernel, with a = -1/2, at distances of 0 or more, in samples.

    `distance` is an array or a tensor.
    """
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = -0.5 * (distance - 1) * (2 - distance).clip(min=0) ** 2
    return near * (distance < 1) + far * (distance >= 1)


def repeated(array: np.ndarray, factors: Any) -> np.ndarray:
    """Nearest-neighbour upsampling: each voxel is repeated `factors` (z, y, x) times."""
    return array.repeat(factors[2], 2).repeat(factors[1], 1).repeat(factors[0], 0)


def repeated_volume(volume: Volume, factors: Any) -> Volume:
    """`repeated`, for a volume that need not fit in memory."""

    def read(start: int, stop: int) -> np.ndarray:
        slices = np.arange(start, stop) // factors[0]
        block = volume.read(slices[0], slices[-1] + 1)[slices - slices[0]]
        return repeated(block, (1, *factors[1:]))

    return replace(volume, grid=volume.grid.subdivided(factors), read=read)


def covering(source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The start and stop of the source voxels that `resample` reads; they may lie beyond it."""
    start, stop = [], []
    for axis in range(3):
        positions = _positions(source, target, axis)
        step = target.voxel_size[axis] / source.voxel_size[axis]
        spread = 0 if step < 1.001 and _are_whole(positions) else SUPPORT + math.ceil(step / 2)
        start.append(round(positions[0]) - spread)
        stop.append(round(positions[-1]) + spread + 1)
    return np.array(start), np.array(stop)


def cropped(volume: Volume, start: Sequence[int], stop: Sequence[int]) -> Volume:
    """The voxels from `start` up to `stop`. Beyond the volume, its edges are continued."""
    z, y, x = (
        np.clip(np.arange(first, last), 0, size - 1)
        for first, last, size in zip(start, stop, volume.grid.shape, strict=True)
    )

    def read(first: int, last: int) -> np.ndarray:
        slices = z[first:last]
        block = np.empty((len(slices), len(y), len(x)), np.float32)
        for low in range(slices[0], slices[-1] + 1, volume.slab):
            high = min(low + volume.slab, slices[-1] + 1)
            among = (slices >= low) & (slices < high)
            block[among] = volume.read(low, high)[np.ix_(slices[among] - low, y, x)]
        return block

    return replace(volume, grid=volume.grid.box(start, stop), read=read, slab=len(z), labels=None)


def _positions(source: Grid, target: Grid, axis: int) -> np.ndarray:
    """The target's voxel centres, as fractional indices of the source."""
    return (target.coordinates(axis) - source.corner[axis]) / source.voxel_size[axis] - 0.5


def _are_whole(positions: np.ndarray) -> bool:
    return bool(np.abs(positions - positions.round()).max() < TOLERANCE)


def _weights(middles: np.ndarray, step: float, size: int) -> np.ndarray:
    """The interpolation matrix (new, old), for new voxels at `middles`, `step` old ones wide."""
    weights = np.zeros((len(middles), size), np.float32)
    rows = np.arange(len(middles))[:, None]
    count = max(round(step), 1)
    impulse = np.eye(4 * SUPPORT + 1)[2 * SUPPORT]
    for point in range(count):
        positions = middles[:, None] + ((point + 0.5) / count - 0.5) * step
        taps = np.floor(positions).astype(int) + np.arange(1 - SUPPORT, SUPPORT + 1)
        values = map_coordinates(impulse, [positions - taps + 2 * SUPPORT], order=3)
        values /= count * values.sum(1, keepdims=True)
        np.add.at(weights, (rows, np.clip(taps, 0, size - 1)), values)
    return weights
