"""The formats that a volume can be written in, by the suffix of its name."""

import json
import os
import re
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomosr.io.volumes.bare import VolumeFile
from tomosr.io.volumes.encoding import Encoding
from tomosr.io.volumes.imagej import TiffFolder, TiffStack
from tomosr.support.errors import InputError
from tomosr.support.progress import progress

MAX_THREADS = 8  # that compress; each holds a few MB


class HDF5File(VolumeFile):
    @classmethod
    def is_compressed(cls, encoding: Encoding) -> bool:
        return encoding.is_integer

    def create(self) -> None:
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        with h5py.File(self.path, "w") as file:
            self._add_volume(file, chunks=(1, *self.grid.shape[1:]), dcpl=layout, fill_time="never")

    def place_of(self, z: int) -> tuple[Path, int]:
        return self.path, self._offsets[z]

    def fill(self, source: Any) -> None:
        """Compressed by gzip, which every reader of HDF5 has."""
        depth, height, width = self.grid.shape
        rows = -(-height // -(-height // self.band))  # as even as can be, as the last is padded
        corners = list(product(range(depth), range(0, height, rows), [0]))

        def compressed(corner: Sequence[int]) -> bytes:
            z, top, _ = corner
            chunk = self.encoding.encode(source[z : z + 1, top : top + rows, :])[0]
            return _shuffled_and_deflated(np.pad(chunk, ((0, rows - len(chunk)), (0, 0))))

        threads = min(os.cpu_count() or 1, MAX_THREADS)
        with h5py.File(self.path, "w") as file, ThreadPoolExecutor(threads) as pool:
            stored = self._add_volume(
                file, chunks=(1, rows, width), shuffle=True, compression="gzip"
            )
            for first in progress(range(0, len(corners), 4 * threads), "Compressing"):
                some = corners[first : first + 4 * threads]
                for corner, data in zip(some, pool.map(compressed, some), strict=True):
                    stored.id.write_direct_chunk(corner, data)

    def add_labels(self, labels: Any, dtype: Any) -> None:
        """From an array, or a `VolumeFile`."""
        with h5py.File(self.path, "r+") as file:
            file.pop("labels", None)  # from an attempt that was stopped
            shape = self.grid.shape
            chunks = (1, self.band, shape[2])
            stored = file.create_dataset("labels", shape, dtype, chunks=chunks, compression="gzip")
            stored.attrs.update(self._placement())
            for window in self.windows():
                stored[window] = labels[window]

    def _add_volume(self, file: h5py.File, **layout: Any) -> h5py.Dataset:
        file.attrs.update(self.header() | {"config": json.dumps(self.config)})
        volume = file.create_dataset("volume", self.grid.shape, self.encoding.dtype, **layout)
        volume.attrs.update(self._placement() | self.encoding.attributes)
        return volume

    def _placement(self) -> dict[str, Any]:
        voxel = self.grid.voxel_size
        for_fiji = {"element_size_um": np.multiply(voxel, 1000)}
        return {"voxel_size": voxel, "center": self.grid.center} | for_fiji

    @cached_property
    def _offsets(self) -> Sequence[int]:
        with h5py.File(self.path, "r", locking=False) as file:
            chunk = file["volume"].id.get_chunk_info_by_coord
            return [chunk((z, 0, 0)).byte_offset for z in range(self.grid.shape[0])]


def _shuffled_and_deflated(chunk: np.ndarray) -> bytes:
    """What HDF5's two filters do. Noisy values have no repeats worth a search, beyond runs."""
    deflate = zlib.compressobj(1, strategy=zlib.Z_RLE)
    planes = chunk.view(np.uint8).reshape(-1, chunk.itemsize).T
    return deflate.compress(planes.tobytes()) + deflate.flush()


class ZarrFolder(VolumeFile):
    overhead = 1.2  # for the pyramid

    @classmethod
    def is_compressed(cls, encoding: Encoding) -> bool:
        return True

    def fill(self, source: Any) -> None:
        from tomosr.io.volumes.ome_zarr import write_ome_zarr  # zarr is slow to import

        write_ome_zarr(self.path, source, self.grid, self.encoding, self.details())


FORMATS: dict[str, type[VolumeFile]] = {
    ".h5": HDF5File,
    ".hdf5": HDF5File,
    ".tif": TiffStack,
    ".tiff": TiffStack,
    ".zarr": ZarrFolder,
}


def format_of(path: Path, key: str = "output") -> type[VolumeFile]:
    suffix = path.suffix.lower()
    if suffix in FORMATS:
        return FORMATS[suffix]
    if re.fullmatch(r"\.[a-z][a-z0-9]{1,4}", suffix) and not path.is_dir():
        raise InputError(
            f"Cannot write {path} as {suffix}. End {key}= in .h5, .tif or .zarr, or name a folder."
        )
    return TiffFolder
