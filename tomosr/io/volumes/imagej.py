"""Volumes as TIFF in ImageJ's form, which Fiji opens at the right scale and at any size."""

import json
import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tomosr.io.volumes.bare import VolumeFile
from tomosr.io.volumes.encoding import OFFSET, SCALE

SLICE_NAME = re.compile(r"slice_\d{5,}\.tif")
SATURATED = 0.02  # per cent of the voxels, at each end of the display range
SAMPLED_SLICES, SAMPLED_ROWS, SAMPLED_COLUMNS = 64, 64, 512
_NUMBER = "{:+.7e}"  # of one width, so that the display range can be filled in afterwards


class TiffStack(VolumeFile):
    def create(self) -> None:
        self._lay_out(self.path, self.grid.shape)

    def place_of(self, z: int) -> tuple[Path, int]:
        return self.path, self._first_byte + super().place_of(z)[1]

    def finish(self) -> None:
        """Without a display range ImageJ takes the first slice's, and that is often air."""
        blank, wanted = _range_text(0, 0), _range_text(*self._display_range())
        for path in self._files():
            with tifffile.TiffFile(path) as tiff:
                tag = tiff.pages.first.tags["ImageDescription"]
                offset, found = tag.valueoffset, tag.value.find(blank)
            if found >= 0:
                with path.open("r+b") as file:
                    file.seek(offset + found)
                    file.write(wanted.encode())

    def _files(self) -> Sequence[Path]:
        return [self.path]

    @cached_property
    def _first_byte(self) -> int:
        return _data_offset(self.path)

    def _display_range(self) -> tuple[float, float]:
        """In stored values. ImageJ takes (0, 0) for no range, and then searches the stack."""
        depth, height, width = self.grid.shape
        step, stride = -(-height // SAMPLED_ROWS), -(-width // SAMPLED_COLUMNS)
        slices = np.unique(np.linspace(0, depth - 1, SAMPLED_SLICES).round().astype(int))
        rows = [(z, y) for i, z in enumerate(slices) for y in range(i % step, height, step)]
        lines = (self[z : z + 1, y : y + 1, :][0, 0, y % stride :: stride] for z, y in rows)
        values = np.concatenate([line.copy() for line in lines])
        values = values[np.isfinite(values)]
        for share in (SATURATED, 0) if len(values) else ():
            low, high = np.percentile(values, [share, 100 - share])
            if low < high:
                return low, high
        return 0, 0

    def _lay_out(self, path: Path, shape: Sequence[int]) -> None:
        depth, height, width = self.grid.voxel_size
        metadata: dict[str, Any] = {"axes": "ZYX"[-len(shape) :], "unit": "mm", "spacing": depth}
        metadata |= {"min": _NUMBER.format(0), "max": _NUMBER.format(0)}
        if (
            mapping := self.encoding.attributes
        ):  # ImageJ's straight line, from stored to true values
            metadata |= {"cf": 0, "c0": mapping[OFFSET], "c1": mapping[SCALE], "vunit": "value"}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*truncating ImageJ file")  # its way past 4 GB
            tifffile.imwrite(
                path,
                shape=shape,
                dtype=self.encoding.dtype,
                imagej=True,
                byteorder="<",
                resolution=(1 / width, 1 / height),
                metadata=metadata | {"Info": json.dumps(self.details())},
            )


class TiffFolder(TiffStack):
    def create(self) -> None:
        self.path.mkdir()

    def place_of(self, z: int) -> tuple[Path, int]:
        if z not in self._offsets:
            self._offsets[z] = _data_offset(self._slice(z))
        return self._slice(z), self._offsets[z]

    def write(self, start: int, top: int, block: np.ndarray) -> None:
        for z in range(start, start + len(block)) if top == 0 else ():
            self._lay_out(self._slice(z), self.grid.shape[1:])
        super().write(start, top, block)

    def _files(self) -> Sequence[Path]:
        return [self._slice(z) for z in range(self.grid.shape[0])]

    @cached_property
    def _offsets(self) -> dict[int, int]:
        return {}

    def _slice(self, z: int) -> Path:
        return self.path / f"slice_{z:05}.tif"


def _data_offset(path: Path) -> int:
    with tifffile.TiffFile(path) as file:
        return file.pages.first.dataoffsets[0]


def _range_text(low: float, high: float) -> str:
    return f"min={_NUMBER.format(low)}\nmax={_NUMBER.format(high)}"
