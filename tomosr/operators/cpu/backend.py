"""The Numba back end: it picks a kernel, lays the data out for it and shares the work out."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Geometry, Grid
from tomosr.operators import detector
from tomosr.operators.backend import Pieces, even_slices, joined
from tomosr.operators.cpu import fdk_kernels, pencil_kernels, slice_kernels, voxel_kernels
from tomosr.operators.cpu.aligned import aligned_zeros, has_room
from tomosr.operators.cpu.lanes import LANES
from tomosr.operators.cpu.pencils import (
    ListedPencils,
    Pencils,
    pencil_length,
    round_up,
    spans,
)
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
        module: Any = (
            slice_kernels if geometry.is_2d else voxel_kernels if steep else pencil_kernels
        )
        length = pencil_length(grid, voxels) if module is pencil_kernels else 1
        self._pencils = (
            Pencils(grid, length) if voxels is None else ListedPencils(grid, length, voxels)
        )
        self._options = tuple(map(np.float32, grid.voxel_size)), interpolate
        self._forward, self._backward = module.project, module.back_project
        self._scratch_size = module.scratch_size
        self.geometry = geometry
        self._n_rows = geometry.n_rows if length == 1 else round_up(geometry.n_rows, LANES)
        self._matrices = detector.matrices(geometry, grid.center[::-1]).astype(np.float32)

    def zeros(self, n_channels: int) -> Tensor:
        return self._pencils.zeros(n_channels)

    def pack(self, volumes: Tensor) -> Tensor:
        return self._pencils.pack(volumes)

    def unpack(self, packed: Tensor) -> Tensor:
        return self._pencils.unpack(packed)

    def project(self, packed: Tensor, views: slice) -> Tensor:
        if not has_room(packed):
            packed = aligned_zeros(*packed.shape).copy_(packed)
        matrices, threads = self._matrices[views].copy(), torch.get_num_threads()
        # Threads take views; if those are too few, they also take pencils and sum their shadows.
        groups = even_slices(len(matrices), min(len(matrices) / threads, 8))
        parts = spans(len(self._pencils), LANES, max(threads // len(groups), 1)) or [(0, 0)]
        shape = len(parts), len(matrices), self.geometry.n_columns, packed.shape[1], self._n_rows
        images = aligned_zeros(*shape)
        jobs = [
            (*span, image[some], matrices[some])
            for span, image in zip(parts, images.numpy(), strict=True)
            for some in groups
        ]
        self._run(self._forward, packed, jobs)
        total = images[0] if len(parts) == 1 else images.sum(0)
        return total[..., : self.geometry.n_rows].permute(2, 0, 3, 1)

    def add_transpose(self, packed: Tensor, projections: Pieces, views: slice) -> None:
        assert packed.is_contiguous()  # the kernels address it directly
        matrices, n_columns = self._matrices[views].copy(), self.geometry.n_columns
        images = aligned_zeros(len(matrices), n_columns, packed.shape[1], self._n_rows)
        _lay_out(images, projections)
        parts = spans(len(self._pencils), LANES)
        self._run(self._backward, packed, [(*span, images.numpy(), matrices) for span in parts])

    def _run(self, sweep: Any, packed: Tensor, jobs: list[Any]) -> None:
        values, positions = packed.numpy(), self._pencils.positions
        size = self._scratch_size(self.geometry.n_columns, self._n_rows, *packed.shape[1:])

        def run(job: Any) -> None:
            sweep(values, positions, *job, *self._options, aligned_zeros(size).numpy())

        thread_map(run, jobs)


class CpuFDK(Kernels):
    """A `Backend` for FDK's back projection, by a leaner kernel where the voxels allow it."""

    def __init__(self, geometry: Geometry, grid: Grid, voxels: np.ndarray | None = None) -> None:
        super().__init__(geometry, grid, voxels, interpolate=True)

    def add_transpose(self, packed: Tensor, projections: Pieces, views: slice) -> None:
        if self.geometry.is_2d:
            return super().add_transpose(packed, projections, views)
        assert packed.is_contiguous()
        matrices, gap = self._matrices[views], fdk_kernels.GAP
        # The kernel takes views in pairs, so an odd number gains a blank one.
        matrices = np.concatenate([matrices, matrices[: len(matrices) % 2]]).copy()
        shape = len(matrices), self.geometry.n_columns, packed.shape[1], self._n_rows + gap
        images = aligned_zeros(gap + math.prod(shape))[gap:].view(shape)
        _lay_out(images, projections)
        fixed = packed.numpy(), self._pencils.positions
        given, voxel = (images.numpy(), matrices), self._options[0]
        size = self._scratch_size(shape[1], shape[3], *packed.shape[1:])

        def run(job: tuple[int, int, bool]) -> None:
            if job[2]:
                scratch = aligned_zeros(fdk_kernels.scratch_size(packed.shape[2])).numpy()
                fdk_kernels.back_project(*fixed, *job[:2], *given, voxel, scratch)
            else:
                self._backward(*fixed, *job[:2], *given, voxel, True, aligned_zeros(size).numpy())

        thread_map(run, self._jobs)

    @cached_property
    def _jobs(self) -> list[tuple[int, int, bool]]:
        """Runs of pencils, and whether they stay far enough from the source for the lean kernel."""
        rise, depth = self._matrices[:, 2, 2], self._matrices[:, 3]
        radii = np.hypot(*self._pencils.positions[:2]).reshape(-1, LANES).max(1)
        nearest = depth[:, 3].min() - np.hypot(depth[:, 0], depth[:, 1]).max() * radii
        is_lean = rise.max() * self._options[0][0] < fdk_kernels.STEEPEST * nearest
        changes = LANES * (np.flatnonzero(np.diff(is_lean)) + 1)
        cuts = np.union1d(changes, spans(len(self._pencils), LANES)).tolist()
        return [(start, stop, is_lean[start // LANES]) for start, stop in itertools.pairwise(cuts)]


class CpuProjector(Kernels):
    """A `Backend` for line integrals through any geometry."""

    def __init__(self, geometry: Geometry, grid: Grid, voxels: np.ndarray | None = None) -> None:
        steep = detector.is_steep(geometry)
        virtual = geometry if steep else detector.anchored_upright(geometry)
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

    def add_transpose(self, packed: Tensor, projections: Pieces, views: slice) -> None:
        projections = joined(projections)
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


def _lay_out(images: Tensor, projections: Pieces) -> None:
    """Copy (channel, view, row, column) into the start of (view, column, channel, row)."""
    done = 0
    for piece in [projections] if isinstance(projections, Tensor) else projections:
        images[done : done + piece.shape[1], ..., : piece.shape[2]] = piece.permute(1, 3, 0, 2)
        done += piece.shape[1]
