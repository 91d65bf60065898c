"""Volume files that take their slices in any order, from any process.

Each format is laid out in full before the first slice, which then goes straight to its place.
No header changes afterwards, so a kill cannot corrupt the file and ranks cannot collide.
"""

import json
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

from tomosr.geometry import Grid
from tomosr.io.versions import stamp
from tomosr.support.errors import InputError

SLICE_NAME = re.compile(r"slice_\d{5,}\.tif")


class VolumeFile:
    """Bare float32 slices, one after another; the formats below add their headers."""

    def __init__(self, path: Path, grid: Grid, config: Mapping[str, Any]) -> None:
        self.path, self.grid, self.config = path, grid, config
        self.slice_bytes = 4 * grid.shape[1] * grid.shape[2]

    def create(self) -> None:
        self.path.touch()

    @cached_property
    def offsets(self) -> Sequence[int]:
        return [z * self.slice_bytes for z in range(self.grid.shape[0])]

    def write(self, start: int, slices: np.ndarray) -> None:
        offsets = self.offsets
        with self.path.open("r+b") as file:
            for z, image in enumerate(slices, start):
                file.seek(offsets[z])
                file.write(np.ascontiguousarray(image, "<f4").data)
            file.flush()
            os.fsync(file.fileno())

    def finish(self) -> Path:
        """The complete file or folder, ready to be renamed."""
        return self.path

    def details(self) -> dict[str, Any]:
        place = {"voxel_size": self.grid.voxel_size, "center": self.grid.center}
        return stamp("volume") | place | {"config": self.config}


class HDF5File(VolumeFile):
    def create(self) -> None:
        with h5py.File(self.path, "w") as file:
            file.attrs.update(stamp("volume") | {"config": json.dumps(self.config)})
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            shape = self.grid.shape
            volume = file.create_dataset(
                "volume", shape, "<f4", chunks=(1, *shape[1:]), dcpl=layout, fill_time="never"
            )
            volume.attrs.update(voxel_size=self.grid.voxel_size, center=self.grid.center)
            volume.attrs["element_size_um"] = np.multiply(self.grid.voxel_size, 1000)  # for Fiji

    @cached_property
    def offsets(self) -> Sequence[int]:
        with h5py.File(self.path, "r", locking=False) as file:
            chunk = file["volume"].id.get_chunk_info_by_coord
            return [chunk((z, 0, 0)).byte_offset for z in range(self.grid.shape[0])]

    def add_labels(self, labels: np.ndarray) -> None:
        with h5py.File(self.path, "r+") as file:
            stored = file.create_dataset("labels", data=labels, chunks=True, compression="gzip")
            stored.attrs.update(file["volume"].attrs)


class TiffStack(VolumeFile):
    def create(self) -> None:
        self.write_tiff(self.path, shape=self.grid.shape, dtype="<f4")

    @cached_property
    def offsets(self) -> Sequence[int]:
        with tifffile.TiffFile(self.path) as file:
            first = file.pages.first.dataoffsets[0]
        return [first + z * self.slice_bytes for z in range(self.grid.shape[0])]

    def write_tiff(self, path: Path, data: np.ndarray | None = None, **layout: Any) -> None:
        """In ImageJ's form, which Fiji opens at the right scale and at any size."""
        depth, height, width = self.grid.voxel_size
        axes = "YX" if data is not None and data.ndim == 2 else "ZYX"
        metadata = {
            "axes": axes,
            "unit": "mm",
            "spacing": depth,
            "Info": json.dumps(self.details()),
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*truncating ImageJ file")  # its way past 4 GB
            tifffile.imwrite(
                path,
                data,
                imagej=True,
                byteorder="<",
                resolution=(1 / width, 1 / height),
                metadata=metadata,
                **layout,
            )


class TiffFolder(TiffStack):
    def create(self) -> None:
        self.path.mkdir()

    def write(self, start: int, slices: np.ndarray) -> None:
        for z, image in enumerate(slices, start):
            self.write_tiff(self.path / f"slice_{z:05}.tif", np.asarray(image, "<f4"))


class ZarrFolder(VolumeFile):
    """Chunks span many slices and the pyramid needs them all, so it is built at the end."""

    def finish(self) -> Path:
        from tomosr.io.volumes.ome_zarr import write_ome_zarr

        finished = self.path.with_suffix(".finished")
        slices = np.memmap(self.path, "<f4", "r", shape=self.grid.shape)
        write_ome_zarr(finished, slices, self.grid, self.details())
        return finished


FORMATS: dict[str, type[VolumeFile]] = {
    ".h5": HDF5File,
    ".hdf5": HDF5File,
    ".tif": TiffStack,
    ".tiff": TiffStack,
    ".zarr": ZarrFolder,
}


def format_of(path: Path) -> type[VolumeFile]:
    suffix = path.suffix.lower()
    if suffix in FORMATS:
        return FORMATS[suffix]
    if re.fullmatch(r"\.[a-z][a-z0-9]{1,4}", suffix) and not path.is_dir():
        raise InputError(
            f"Cannot write {path} as {suffix}. End output= in .h5, .tif or .zarr, or name a folder."
        )
    return TiffFolder
