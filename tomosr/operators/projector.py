"""Forward projection and its transpose, in autograd."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tomosr.geometry import Geometry, Grid
from tomosr.operators.backend import (
    Backend,
    Linear,
    LinearMap,
    as_batch,
    back_project,
    check_backend,
    even_slices,
    project_into,
    uses_astra,
)
from tomosr.operators.cpu.backend import CpuProjector
from tomosr.operators.detector import levelled
from tomosr.operators.devices import gpu_for, home_for
from tomosr.support.errors import InputError
from tomosr.support.memory import Memory, budget, require

BATCH_BYTES = 16e6  # of views handled at once; larger buffers are slow to allocate


class Projector(nn.Module):
    """Forward projection as a differentiable layer.

    It takes volumes (..., z, y, x) in 1/mm to line integrals (..., view, row, column).
    `project.T(projections)` is the transpose, and each is the other's backward pass. On the CPU
    the transpose is exact, and a pixel is the mean over its area for any size of voxel. Results
    have the input's device and type, but are computed in float32.

    Args:
        geometry: The views and the detector to project onto.
        grid: The voxels of the volumes.
        backend: "cpu", "astra" for an NVIDIA GPU, or "auto" for ASTRA wherever it can run.
        memory: The most to use, as bytes or a size such as "4GB"; by default half of what is free.

    Examples:
        >>> import torch
        >>> from tomosr import Geometry, Grid, Projector
        >>> geometry = Geometry.circular(
        ...     beam="parallel", angles=range(0, 180, 2), n_rows=1, n_columns=32, pixel=0.1
        ... )
        >>> project = Projector(geometry, Grid((1, 20, 20), 0.1))
        >>> projections = project(torch.ones(1, 20, 20))
        >>> round(projections[0, 0, 16].item(), 2)  # 2 mm of matter at 1/mm
        2.0
        >>> project.T(projections).shape
        torch.Size([1, 20, 20])
    """

    def __init__(
        self, geometry: Geometry, grid: Grid, backend: str = "auto", memory: Memory = None
    ) -> None:
        super().__init__()
        check_backend(backend)
        self.geometry, self.grid, self.backend = geometry, grid, backend
        self._levelled, self._memory = levelled(geometry, grid), budget(memory)
        self._shape: tuple[int, ...] = grid.shape
        self._voxels: np.ndarray | None = None

    def forward(self, volume: Tensor) -> Tensor:
        """Line integrals (..., view, row, column) of `volume` (..., z, y, x), in 1/mm."""
        volumes, batch = as_batch(volume, self._shape, "volume")
        project, transpose, device = self._pair(volumes)
        result = LinearMap.apply(volumes, project, transpose, device)
        return result.reshape(*batch, *self.geometry.shape)

    def T(self, projections: Tensor) -> Tensor:
        """The unfiltered back projection (..., z, y, x) of (..., view, row, column)."""
        stacks, batch = as_batch(projections, self.geometry.shape, "stack of projections")
        project, transpose, device = self._pair(stacks)
        return LinearMap.apply(stacks, transpose, project, device).reshape(*batch, *self._shape)

    def restricted(self, mask: Any) -> "Projector":
        """The projector of the vector `volume[mask]`. It skips other voxels, on the CPU."""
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

    def engine(self, device: torch.device | None = None) -> Backend:
        """The back end for data on `device`, for loops that keep their volume packed."""
        if uses_astra(self.backend, device):
            from tomosr.operators.astra_backend import AstraBackend, supports

            if supports(self._levelled, self.grid):
                # An iterative method holds about this many volumes and stacks of projections.
                needed = 4 * (6 * self.grid.n_voxels + 4 * math.prod(self.geometry.shape))
                gpu, home = gpu_for(device), home_for(needed, device)
                return AstraBackend(self._levelled, self.grid, self._memory, gpu, home)
        return self._cpu

    @cached_property
    def _cpu(self) -> Backend:
        return CpuProjector(self._levelled, self.grid, self._voxels)

    def view_batches(self) -> list[slice]:
        """The views in groups that keep every thread busy and the buffers small."""
        view_bytes = 4 * self.geometry.n_rows * self.geometry.n_columns
        wanted = max(BATCH_BYTES / view_bytes, 8 * torch.get_num_threads())
        return even_slices(self.geometry.n_views, min(wanted, self._memory / 16 / view_bytes))

    def _pair(self, batch: Tensor) -> tuple[Linear, Linear, torch.device]:
        """The projection, its transpose and their device, if there is room for this batch."""
        voxels, pixels = math.prod(self._shape), math.prod(self.geometry.shape)
        if not batch.is_cuda:
            needed = 4 * (len(batch) * (voxels + pixels) + 2 * voxels)
            require(needed, self._memory, "This projection", "use a smaller grid or fewer views")
        engine = self.engine(batch.device)
        return partial(self._project, engine), partial(self._transpose, engine), engine.device

    def _project(self, engine: Backend, volumes: Tensor) -> Tensor:
        result = volumes.new_empty(len(volumes), *self.geometry.shape)
        for one in even_slices(len(volumes), 1):
            project_into(result[one], engine, engine.pack(volumes[one]), self.view_batches())
        return result

    def _transpose(self, engine: Backend, stacks: Tensor) -> Tensor:
        result = stacks.new_empty(len(stacks), *self._shape)
        for one in even_slices(len(stacks), 1):
            result[one] = engine.unpack(back_project(engine, stacks[one], self.view_batches()))
        return result
