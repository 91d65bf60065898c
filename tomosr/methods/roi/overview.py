"""The coarse volume of a whole sample, whether it comes as a scan or as a reconstruction."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.operators.resample import cropped, resampled
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import FDKReconstruction, fdk_like

Source = Scan | Volume

MIN_VIEWS = 120


def native_grid(source: Source) -> Grid:
    """Return a volume's own grid, or a scan's default one."""
    return source.grid if isinstance(source, Volume) else source.geometry.default_grid()


def thinned(scan: Scan, grid: Grid) -> Scan:
    """Return the scan with no more views than a reconstruction on `grid` needs."""
    stride = scan.geometry.n_views // max(grid.shape[2], MIN_VIEWS)
    order = np.argsort(scan.geometry.angles, kind="stable")
    return scan.select(np.sort(order[::stride])) if stride > 1 else scan


@dataclass(frozen=True)
class Overview:
    """Windows of the coarse volume, of which no more is computed than each needs.

    `bins` (z, y, x) of its voxels are merged into one, for a quick look.
    """

    source: Source
    recon: Reconstruction
    bins: tuple[int, ...] = (1, 1, 1)

    @cached_property
    def grid(self) -> Grid:
        own = native_grid(self.source)
        shape = np.maximum(np.floor_divide(own.shape, self.bins), 1)
        return Grid(shape, np.multiply(own.voxel_size, self.bins), own.center)

    @property
    def fdk(self) -> FDKReconstruction:
        """The overview's own reconstruction if that is FDK, and else FDK on the same back end."""
        if isinstance(self.recon, FDKReconstruction):
            return self.recon
        return fdk_like(self.recon)

    @property
    def is_pointwise(self) -> bool:
        """Whether any voxel, on the grid or off it, can be reconstructed alone."""
        return isinstance(self.source, Scan) and isinstance(self.recon, FDKReconstruction)

    def binned(self, factor: int, height: float = np.inf) -> "Overview":
        """Return it with voxels `factor` times as wide, and at least four in `height` mm."""
        if factor == 1:
            return self
        thick, _, wide = self.grid.voxel_size
        along = max(min(factor * wide, min(height, self.grid.size[0]) / 4) // (0.999 * thick), 1)
        bins = tuple(np.multiply(self.bins, (int(along), factor, factor)).tolist())
        return Overview(self.source, self.fdk, bins)

    def box_around(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and stop of the voxels that hold these points (z, y, x)."""
        at = (points - self.grid.corner) / self.grid.voxel_size
        start, stop = np.floor(at.min(0) + 1e-3).astype(int), np.ceil(at.max(0) - 1e-3).astype(int)
        if self.grid.shape[0] == 1:
            start[0], stop[0] = 0, 1
        return start, np.maximum(stop, start + 1)

    def window(self, start: Any, stop: Any, offset: Any = 0) -> Volume:
        """The voxels from `start` up to `stop`. Beyond the grid, its edges are continued.

        If it `is_pointwise`, they can be moved by an `offset` (z, y, x) of part of a voxel.
        """
        if not (self.is_pointwise and isinstance(self.source, Scan)):
            return cropped(self._whole, list(start), list(stop))
        scan = thinned(self.source, self.grid) if max(self.bins) > 1 else self.source
        first = np.clip(start, 0, np.subtract(self.grid.shape, 1))
        inside = self.grid.box(first, np.clip(stop, 1, self.grid.shape))
        moved = inside.amended(center=inside.center + np.multiply(offset, inside.voxel_size))
        return cropped(self.recon(scan, moved), start - first, stop - first)

    @cached_property
    def _whole(self) -> Volume:
        if isinstance(self.source, Volume):
            return resampled(self.source, self.grid) if max(self.bins) > 1 else self.source
        return Volume.from_array(self.recon.cached(self.source, self.grid), self.grid)
