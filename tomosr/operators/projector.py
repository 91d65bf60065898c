"""Forward projection and its transpose, in autograd."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tomosr.geometry import Geometry, Grid
from tomosr.operators.backend import BACKENDS, Backend, LinearMap, as_batch, batches, uses_astra
from tomosr.operators.cpu.backend import CpuProjector
from tomosr.operators.detector import levelled
from tomosr.support.errors import InputError, check_choice
from tomosr.support.memory import Memory, budget, require

BATCH_BYTES = 16e6  # of views handled at once; larger buffers are slow to allocate


class Projector(nn.Module):
    """Line integrals (..., view, row, column) of volumes (..., z, y, x) in 1/mm.

    `project.T(projections)` is the transpose, and each is the other's backward pass. On the CPU
    the transpose is exact, and a pixel is the mean over its area for any size of voxel. Results
    have the input's device and type, but are computed in float32.
    """

    def __init__(
        self, geometry: Geometry, grid: Grid, backend: str = "auto", memory: Memory = None
    ) -> None:
        super().__init__()
        check_choice("backend", backend, BACKENDS)
        if backend == "astra":
            uses_astra(backend)
        self.geometry, self.grid, self.backend = geometry, grid, backend
        self._levelled, self._memory = levelled(geometry, grid), budget(memory)
        self._shape: tuple[int, ...] = grid.shape
        self._voxels: np.ndarray | None = None

    def forward(self, volume: Tensor) -> Tensor:
        volumes, batch = as_batch(volume, self._shape, "volume")
        self._check_memory(len(volumes))
        result = LinearMap.apply(volumes, self._project, self._transpose, self.engine.device)
        return result.reshape(*batch, *self.geometry.shape)

    def T(self, projections: Tensor) -> Tensor:
        stacks, batch = as_batch(projections, self.geometry.shape, "stack of projections")
        self._check_memory(len(stacks))
        result = LinearMap.apply(stacks, self._transpose, self._project, self.engine.device)
        return result.reshape(*batch, *self._shape)

    def restricted(self, mask: Any) -> "Projector":
        """The projector of the vector `volume[mask]`. It skips other voxels, and runs on the CPU."""
        mask = torch.as_tensor(mask).cpu().numpy()
        if mask.shape != self.grid.shape or mask.dtype != bool:
            raise InputError(
                f"The mask must be booleans of shape {self.grid.shape}, "
                f"not {mask.dtype} of shape {mask.shape}."
            )
        part = Projector(self.geometry, self.grid, "cpu", self._memory)
        part._voxels = np.flatnonzero(mask)
        part._shape = part._voxels.shape
        return part

    @cached_property
    def engine(self) -> Backend:
        """The back end itself, for loops that keep their volume packed between calls."""
        if uses_astra(self.backend):
            from tomosr.operators.astra_backend import AstraBackend, supports

            if supports(self._levelled):
                return AstraBackend(self._levelled, self.grid)
        return CpuProjector(self._levelled, self.grid, self._voxels)

    def view_batches(self, n_channels: int = 1) -> list[slice]:
        n_views, n_rows, n_columns = self.geometry.shape
        fitting = self._memory / 16 / (4 * n_channels * n_rows * n_columns)
        wanted = max(
            BATCH_BYTES / (4 * n_channels * n_rows * n_columns), 8 * torch.get_num_threads()
        )
        return batches(n_views, min(wanted, fitting))

    def _project(self, volumes: Tensor) -> Tensor:
        result = volumes.new_empty(len(volumes), *self.geometry.shape)
        for one in batches(len(volumes), 1):
            packed = self.engine.pack(volumes[one])
            for views in self.view_batches():
                result[one, views] = self.engine.project(packed, views)
        return result

    def _transpose(self, stacks: Tensor) -> Tensor:
        result = stacks.new_empty(len(stacks), *self._shape)
        for one in batches(len(stacks), 1):
            packed = self.engine.zeros(1)
            for views in self.view_batches():
                self.engine.add_transpose(packed, stacks[one, views], views)
            result[one] = self.engine.unpack(packed)
        return result

    def _check_memory(self, count: int) -> None:
        voxels, pixels = math.prod(self._shape), math.prod(self.geometry.shape)
        needed = 4 * (count * (voxels + pixels) + 2 * voxels)
        require(needed, self._memory, "This projection", "use a smaller grid or fewer views")
