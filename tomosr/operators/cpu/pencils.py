"""The order in which the kernels keep voxels: pencils along z, with neighbours stored together."""

import math

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Grid
from tomosr.operators.cpu.aligned import aligned_zeros
from tomosr.operators.cpu.lanes import LANES, kernel
from tomosr.operators.threads import thread_map

_LONGEST = 384  # a group of longer pencils would not stay in the first-level cache
_OVERHEAD = 5 * LANES  # setting a pencil up for a view costs about as much as this many voxels
_PATCH = 4  # pencils come in squares of this side, which fill whole vectors


class Pencils:
    """All voxels of a grid. Packed values are (pencil, channel, z), or (1, channel, voxel)
    if each pencil is one voxel.

    `positions` is (xyz, pencil): each pencil's first voxel, in mm from the grid's centre.
    """

    def __init__(self, grid: Grid, length: int) -> None:
        self.grid, self.length = grid, length
        depth, height, width = grid.shape
        corners = np.mgrid[0:height:_PATCH, 0:width:_PATCH].reshape(2, -1)
        corners = corners[:, np.argsort(_z_order(*corners))]
        patch = np.indices((_PATCH, _PATCH), np.int32).reshape(2, 1, -1)
        y, x = (corners[..., None].astype(np.int32) + patch).reshape(2, -1)
        z = np.arange(0, depth, self.length, dtype=np.int32)[:, None]
        self._indices = np.array(np.broadcast_arrays(z, y, x), np.int32).reshape(3, -1)
        self.positions = _positions(grid, self._indices)

    def __len__(self) -> int:
        return self.positions.shape[1]

    def zeros(self, n_channels: int) -> Tensor:
        if self.length == 1:
            return aligned_zeros(1, n_channels, len(self))
        return aligned_zeros(len(self), n_channels, self.length)

    def pack(self, volumes: Tensor) -> Tensor:
        packed = self.zeros(len(volumes))
        self._copy(volumes.contiguous(), packed, True)
        return packed

    def unpack(self, packed: Tensor) -> Tensor:
        volumes = aligned_zeros(packed.shape[1], *self.grid.shape)
        self._copy(volumes, packed, False)
        return volumes

    def _by_pencil(self, packed: Tensor) -> Tensor:
        return packed.transpose(0, 2) if self.length == 1 else packed

    def _copy(self, volumes: Tensor, packed: Tensor, inward: bool) -> None:
        arrays = volumes.numpy(), self._by_pencil(packed).numpy(), self._indices
        thread_map(lambda span: _copy(*arrays, *span, inward), spans(len(self), LANES))


class ListedPencils(Pencils):
    """The pencils that hold some voxels, given as flat indices. Values are (channel, voxel)."""

    def __init__(self, grid: Grid, length: int, voxels: np.ndarray) -> None:
        self.grid, self.length = grid, length
        z, y, x = np.unravel_index(voxels, grid.shape)
        piece = z // length
        keys, pencil = np.unique((piece << 40) + _z_order(y, x), return_inverse=True)
        member = np.zeros(round_up(len(keys), LANES), int)
        member[pencil] = np.arange(len(pencil))
        member[len(keys) :] = member[len(keys) - 1 : len(keys)]  # fillers stay close by
        self.positions = _positions(grid, np.stack([piece[member] * length, y[member], x[member]]))
        self._pencil, self._z = torch.from_numpy(pencil), torch.from_numpy(z - piece * length)

    def pack(self, volumes: Tensor) -> Tensor:
        packed = self.zeros(len(volumes))
        self._by_pencil(packed)[self._pencil, :, self._z] = volumes.T
        return packed

    def unpack(self, packed: Tensor) -> Tensor:
        return self._by_pencil(packed)[self._pencil, :, self._z].T.contiguous()


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def spans(count: int, multiple: int, parts: int | None = None) -> list[tuple[int, int]]:
    """(start, stop) pairs that divide `range(count)`; by default several for each thread."""
    threads = torch.get_num_threads()
    parts = parts or (1 if threads == 1 else 8 * threads)
    size = round_up(max(math.ceil(count / parts), 1), multiple)
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def pencil_length(grid: Grid, voxels: np.ndarray | None) -> int:
    """The length to cut pencils to: long, unless short ones skip enough voxels to pay off."""
    depth, height, width = grid.shape
    longest = round_up(math.ceil(depth / math.ceil(depth / _LONGEST)), LANES)
    if voxels is None:
        return longest
    z, column = np.divmod(voxels, height * width)

    def cost(length: int) -> int:
        used = np.zeros((math.ceil(depth / length), height * width), bool)
        used[z // length, column] = True
        return int(np.count_nonzero(used)) * (length + _OVERHEAD)

    return min(longest, LANES, 4 * LANES, key=cost)


def _positions(grid: Grid, indices: np.ndarray) -> np.ndarray:
    positions = np.empty(indices.shape, np.float32)
    for axis, along in enumerate(indices):
        positions[2 - axis] = (along - (grid.shape[axis] - 1) / 2) * grid.voxel_size[axis]
    return positions


def _z_order(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The bits of y and x interleaved: sorting by this keeps neighbours together."""
    counts = np.arange(max(y.max(initial=0), x.max(initial=0)) + 1)
    spread = sum((counts >> bit & 1) << 2 * bit for bit in range(20))
    return np.take(spread, y) * 2 + np.take(spread, x)


@kernel
def _copy(
    volumes: np.ndarray,
    packed: np.ndarray,
    indices: np.ndarray,
    first: int,
    last: int,
    inward: bool,
) -> None:
    n_channels, depth, height, width = volumes.shape
    for pencil_group in range(first, last, LANES):
        lowest = indices[0, pencil_group]
        for channel in range(n_channels):
            for z in range(min(packed.shape[2], depth - lowest)):
                for pencil in range(pencil_group, pencil_group + LANES):
                    y, x = indices[1, pencil], indices[2, pencil]
                    if y >= height or x >= width:
                        continue
                    if inward:
                        packed[pencil, channel, z] = volumes[channel, lowest + z, y, x]
                    else:
                        volumes[channel, lowest + z, y, x] = packed[pencil, channel, z]
