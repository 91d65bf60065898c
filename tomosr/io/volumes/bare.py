"""A volume file that takes its rows in any order, from any process.

It is laid out in full before the first rows, which then go straight to their place. No header
changes until all are there, so a kill cannot corrupt the file and ranks cannot collide.
"""

import os
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.geometry import Grid
from tomosr.io.versions import stamp
from tomosr.io.volumes.encoding import Encoding
from tomosr.support.progress import progress

BAND_VOXELS = 2**20  # converted or copied at once
MAPPED_VERSION = 2  # float32 stays at version 1, which every release reads


class VolumeFile:
    """Bare slices, one after another. The formats add their headers."""

    overhead = 1.0  # its size on disk at most, over that of its voxels

    def __init__(
        self, path: Path, grid: Grid, config: Mapping[str, Any], encoding: Encoding
    ) -> None:
        self.path, self.grid, self.config, self.encoding = path, grid, config, encoding
        self.row_bytes = encoding.dtype.itemsize * grid.shape[2]
        self.band = min(max(BAND_VOXELS // grid.shape[2], 1), grid.shape[1])

    @classmethod
    def is_compressed(cls, encoding: Encoding) -> bool:
        """If so it cannot be laid out beforehand, and `fill` is the only way to write it."""
        return False

    def create(self) -> None:
        self.path.touch()

    def place_of(self, z: int) -> tuple[Path, int]:
        """The file that holds a slice, and the byte at which it starts."""
        return self.path, z * self.grid.shape[1] * self.row_bytes

    def write(self, start: int, top: int, block: np.ndarray) -> None:
        """A `block` (z, y, x) of whole rows, from slice `start` and row `top`."""
        placed = [(*self.place_of(z), image) for z, image in enumerate(block, start)]
        for path, images in groupby(placed, lambda each: each[0]):
            with path.open("r+b") as file:
                for _, offset, image in images:
                    file.seek(offset + top * self.row_bytes)
                    for row in range(0, len(image), self.band):
                        file.write(self.encoding.encode(image[row : row + self.band]).data)
                file.flush()
                os.fsync(file.fileno())

    def __getitem__(self, window: tuple[slice, slice, slice]) -> np.ndarray:
        """The stored values in a box. They are read, as a mapped file would count as memory."""
        z, y, x = (range(size)[each] for size, each in zip(self.grid.shape, window, strict=True))
        block = np.empty((len(z), len(y), len(x)), self.encoding.dtype)
        for index, image in zip(z, block, strict=True):
            path, offset = self.place_of(index)
            offset += y.start * self.row_bytes + x.start * block.itemsize
            with path.open("rb") as file:
                for row, values in enumerate([image] if len(x) == self.grid.shape[2] else image):
                    file.seek(offset + row * self.row_bytes)
                    if file.readinto(values.data.cast("B")) != values.nbytes:
                        raise OSError(f"{path} is cut short. Start again without resume=true")
        return block

    def windows(self) -> Iterator[tuple[slice, slice, slice]]:
        """Boxes of whole rows that cover the volume, each of `BAND_VOXELS` or fewer."""
        depth, height, width = self.grid.shape
        slab = max(BAND_VOXELS // (height * width), 1)
        for z in range(0, depth, slab):
            for top in range(0, height, self.band):
                yield np.s_[z : z + slab, top : top + self.band, :]

    def fill(self, source: Any) -> None:
        """Write the whole file from an array, or from another `VolumeFile`."""
        self.create()
        for window in progress(list(self.windows()), "Storing"):
            self.write(window[0].start, window[1].start, source[window])
        self.finish()

    def finish(self) -> None:
        """Complete the header, once every row is written."""

    def header(self) -> dict[str, Any]:
        mapping = self.encoding.attributes
        return stamp("volume", MAPPED_VERSION if mapping else 1) | mapping

    def details(self) -> dict[str, Any]:
        place = {"voxel_size": self.grid.voxel_size, "center": self.grid.center}
        return self.header() | place | {"config": self.config}
