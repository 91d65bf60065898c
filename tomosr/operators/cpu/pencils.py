"""The order in which the kernels keep voxels: pencils along z, with neighbours stored together."""

import math

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Grid
from tomosr.operators.cpu.lanes import LANES, WINDOW, kernel
from tomosr.operators.threads import thread_map

_LONGEST = 384  # a tile of longer pencils would not stay in the cache
_PATCH = 4  # pencils come in squares of this side, which fill whole vectors


class Pencils:
    """All voxels of a grid. Packed values are (pencil, channel, z).

    `positions` is (xyz, pencil): each pencil's first voxel, in mm from the grid's centre.
    """

    def __init__(self, grid: Grid, flat: bool) -> None:
        self.grid = grid
        depth, height, width = grid.shape
        pieces = math.ceil(depth / _LONGEST)
        self.length = 1 if flat else round_up(math.ceil(depth / pieces), LANES)
        corners = np.mgrid[0:height:_PATCH, 0:width:_PATCH].reshape(2, -1)
        corners = corners[:, np.argsort(_z_order(*corners))]
        y, x = (corners[..., None] + np.indices((_PATCH, _PATCH)).reshape(2, 1, -1)).reshape(2, -1)
        z = np.arange(0, depth, self.length, dtype=np.int32)[:, None]
        self._indices = np.array(np.broadcast_arrays(z, y, x), np.int32).reshape(3, -1)
        self.positions = _positions(grid, self._indices)

    def __len__(self) -> int:
        return self.positions.shape[1]

    def zeros(self, n_channels: int) -> Tensor:
        size = len(self) * n_channels * self.length
        spare = torch.zeros(size + WINDOW, dtype=torch.float32)  # `pick` reads whole windows
        return spare[:size].view(len(self), n_channels, self.length)

    def pack(self, volumes: Tensor) -> Tensor:
        packed = self.zeros(len(volumes))
        self._copy(volumes.contiguous(), packed, True)
        return packed

    def unpack(self, packed: Tensor) -> Tensor:
        volumes = packed.new_empty(packed.shape[1], *self.grid.shape)
        self._copy(volumes, packed, False)
        return volumes

    def _copy(self, volumes: Tensor, packed: Tensor, inward: bool) -> None:
        arrays = volumes.numpy(), packed.numpy(), self._indices
        thread_map(lambda span: _copy(*arrays, *span, inward), spans(len(self), LANES))


class ListedPencils(Pencils):
    """Short pencils that hold some voxels, given as flat indices. Values are (channel, voxel)."""

    def __init__(self, grid: Grid, flat: bool, voxels: np.ndarray) -> None:
        self.grid, self.length = grid, 1 if flat else LANES
        z, y, x = np.unravel_index(voxels, grid.shape)
        order = _z_order(y, x) + (z // self.length << 40)
        _, first, pencil = np.unique(order, return_index=True, return_inverse=True)
        first = np.pad(first, (0, -len(first) % LANES), mode="edge")
        lowest = z[first] // self.length * self.length
        self.positions = _positions(grid, np.stack([lowest, y[first], x[first]]))
        self._pencil, self._z = torch.from_numpy(pencil), torch.from_numpy(z % self.length)

    def pack(self, volumes: Tensor) -> Tensor:
        packed = self.zeros(len(volumes))
        packed[self._pencil, :, self._z] = volumes.T
        return packed

    def unpack(self, packed: Tensor) -> Tensor:
        return packed[self._pencil, :, self._z].T.contiguous()


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def spans(count: int, multiple: int, parts: int | None = None) -> list[tuple[int, int]]:
    """`range(count)` in pieces: by default several a thread, so that none waits for long."""
    threads = torch.get_num_threads()
    parts = parts or (1 if threads == 1 else 8 * threads)
    size = round_up(max(math.ceil(count / parts), 1), multiple)
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def _positions(grid: Grid, indices: np.ndarray) -> np.ndarray:
    offsets = (indices.T - (np.array(grid.shape) - 1) / 2) * grid.voxel_size
    return np.ascontiguousarray(offsets.T[::-1], np.float32)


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
