"""The coarse volume of a whole sample, whether it comes as a scan or as a reconstruction."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.resample import cropped

Source = Scan | Volume


def native_grid(source: Source) -> Grid:
    return source.grid if isinstance(source, Volume) else source.geometry.default_grid()


@dataclass(frozen=True)
class Overview:
    """Windows of the coarse volume, of which no more is computed than each needs."""

    source: Source
    recon: Reconstruction

    @cached_property
    def grid(self) -> Grid:
        return native_grid(self.source)

    @property
    def is_pointwise(self) -> bool:
        """Whether any voxel, on the grid or off it, can be reconstructed alone."""
        return isinstance(self.source, Scan) and isinstance(self.recon, FDKReconstruction)

    def window(self, start: Any, stop: Any, offset: Any = 0) -> Volume:
        """The voxels from `start` up to `stop`. Beyond the grid, its edges are continued.

        If it `is_pointwise`, they can be moved by an `offset` (z, y, x) of part of a voxel.
        """
        if not (self.is_pointwise and isinstance(self.source, Scan)):
            return cropped(self._whole, list(start), list(stop))
        first = np.clip(start, 0, np.subtract(self.grid.shape, 1))
        inside = self.grid.box(first, np.clip(stop, 1, self.grid.shape))
        moved = inside.amended(center=inside.center + np.multiply(offset, inside.voxel_size))
        return cropped(self.recon(self.source, moved), start - first, stop - first)

    def grey_range(self) -> list[float]:
        """The lowest and highest usual values, judged from the middle slice."""
        middle = self.grid.shape[0] // 2
        image = self.window((middle, 0, 0), (middle + 1, *self.grid.shape[1:])).load()
        return np.percentile(image, [0.5, 99.5]).tolist()

    @cached_property
    def _whole(self) -> Volume:
        if isinstance(self.source, Volume):
            return self.source
        return Volume.from_array(self.recon.cached(self.source, self.grid), self.grid)
