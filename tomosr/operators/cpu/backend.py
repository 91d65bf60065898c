"""The Numba back end: it picks a kernel, lays the data out for it and shares the work out."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Geometry, Grid
from tomosr.operators import detector
from tomosr.operators.backend import batches
from tomosr.operators.cpu.lanes import LANES
from tomosr.operators.cpu.pencil_kernels import scratch_size, sweep_pencils
from tomosr.operators.cpu.pencils import ListedPencils, Pencils, round_up, spans
from tomosr.operators.cpu.slice_kernels import sweep_slice
from tomosr.operators.cpu.voxel_kernels import sweep_voxels
from tomosr.operators.threads import thread_map


class Kernels:
    """A `Backend` for the bare kernels, on a detector that is upright unless the rays are `steep`.

    With `interpolate`, the transpose is FDK's back projection: a bilinear sample of each view,
    weighted by the squared magnification. `voxels` restricts the work to those flat indices.
    """

    device = torch.device("cpu")

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        voxels: np.ndarray | None = None,
        interpolate: bool = False,
        steep: bool = False,
    ) -> None:
        self.geometry, self._flat = geometry, geometry.is_2d
        self._sweep = sweep_slice if self._flat else sweep_voxels if steep else sweep_pencils
        self._n_rows = 1 if self._flat else round_up(geometry.n_rows, LANES)
        self._matrices = np.ascontiguousarray(
            detector.matrices(geometry, grid.center[::-1]), np.float32
        )
        self._options = tuple(map(np.float32, grid.voxel_size)), interpolate
        self._pencils = (
            Pencils(grid, self._flat) if voxels is None else ListedPencils(grid, self._flat, voxels)
        )

    def zeros(self, n_channels: int) -> Tensor:
        return self._pencils.zeros(n_channels)

    def pack(self, volumes: Tensor) -> Tensor:
        return self._pencils.pack(volumes)

    def unpack(self, packed: Tensor) -> Tensor:
        return self._pencils.unpack(packed)

    def project(self, packed: Tensor, views: slice) -> Tensor:
        if self._flat and packed.shape[1] > 1:
            return torch.cat([self.project(one.contiguous(), views) for one in packed.split(1, 1)])
        matrices, threads = self._matrices[views], torch.get_num_threads()
        # Threads take views; if those are too few, they also take pencils and sum their shadows.
        groups = batches(len(matrices), min(len(matrices) / threads, 8))
        parts = spans(len(packed), LANES, max(threads // len(groups), 1)) or [(0, 0)]
        shape = len(parts), len(matrices), self.geometry.n_columns, packed.shape[1], self._n_rows
        images = packed.new_zeros(shape)
        jobs = [
            (*span, image[some], matrices[some])
            for span, image in zip(parts, images.numpy(), strict=True)
            for some in groups
        ]
        self._run(packed, jobs, forward=True)
        total = images[0] if len(parts) == 1 else images.sum(0)
        return total[..., : self.geometry.n_rows].permute(2, 0, 3, 1)

    def add_transpose(self, packed: Tensor, projections: Tensor, views: slice) -> None:
        if self._flat and packed.shape[1] > 1:
            for channel, one in zip(packed.split(1, 1), projections.split(1), strict=True):
                alone = self.zeros(1)
                self.add_transpose(alone, one, views)
                channel += alone
            return
        n_channels, n_views, n_rows, n_columns = projections.shape
        images = packed.new_empty(n_views, n_columns, n_channels, self._n_rows)
        images[..., :n_rows] = projections.permute(1, 3, 0, 2)
        images[..., n_rows:] = 0
        jobs = [(*span, images.numpy(), self._matrices[views]) for span in spans(len(packed), 256)]
        self._run(packed, jobs, forward=False)

    def _run(self, packed: Tensor, jobs: list[Any], forward: bool) -> None:
        values, positions = packed.numpy(), self._pencils.positions
        size = scratch_size(self.geometry.n_columns, packed.shape[1], self._n_rows)

        def run(job: Any) -> None:
            spare = np.zeros(size + LANES, np.float32)
            scratch = spare[-spare.ctypes.data // 4 % LANES :]  # aligned to a whole vector
            self._sweep(values, positions, *job, *self._options, forward, scratch)

        thread_map(run, jobs)


class CpuProjector(Kernels):
    """A `Backend` for line integrals through any geometry."""

    def __init__(self, geometry: Geometry, grid: Grid, voxels: np.ndarray | None = None) -> None:
        steep = detector.is_steep(geometry)
        virtual = geometry if steep else detector.upright(geometry)
        super().__init__(virtual, grid, voxels, steep=steep)
        self._shape = geometry.n_rows, geometry.n_columns
        self._maps = None if virtual is geometry else detector.homographies(geometry, virtual)
        self._lengths = None
        if not (steep or geometry.is_2d):
            self._lengths = detector.ray_lengths(virtual, torch.empty(0, dtype=torch.float32))

    def project(self, packed: Tensor, views: slice) -> Tensor:
        images = self._slanted(super().project(packed, views), views)
        if self._maps is None:
            return images
        return detector.warp(images, self._maps[views], self._shape, "bilinear")

    def add_transpose(self, packed: Tensor, projections: Tensor, views: slice) -> None:
        if self._maps is not None:
            shape = self.geometry.n_rows, self.geometry.n_columns
            projections = detector.warp_transpose(projections, self._maps[views], shape)
        super().add_transpose(packed, self._slanted(projections, views), views)

    def _slanted(self, images: Tensor, views: slice) -> Tensor:
        """The kernels measure paths as seen from above; a climbing ray's is longer."""
        if self._lengths is None:
            return images
        level, rise = (each[views] if len(each) > 1 else each for each in self._lengths)
        return images * (1 + rise / level).sqrt()
