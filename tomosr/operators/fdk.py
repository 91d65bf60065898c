"""Filtered back projection as a differentiable layer (Feldkamp, Davis and Kress, 1984)."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tomosr.geometry import Geometry, Grid
from tomosr.operators.backend import (
    Backend,
    LinearMap,
    as_batch,
    back_project,
    check_backend,
    even_slices,
    joined,
    project_into,
    uses_astra,
)
from tomosr.operators.coverage import warn_of_coverage
from tomosr.operators.cpu.backend import CpuFDK
from tomosr.operators.cpu.lanes import LANES
from tomosr.operators.devices import GPU_CURE, free_bytes, gpu_for, home_for, own_gpu, retry_smaller
from tomosr.operators.fdk_views import FilteredViews, ViewPlan
from tomosr.operators.filters import FILTERS, check_taps
from tomosr.operators.projector import BATCH_BYTES
from tomosr.support.errors import InputError, check_choice
from tomosr.support.memory import Memory, budget, require
from tomosr.support.prefetch import prefetched
from tomosr.support.progress import progress

Combine = Callable[[Tensor], Tensor]

OVERHANG = 0.25
SLAB_BYTES = 1e9
# A thin slab of a wide cone needs many times more rows than it has slices, so it may be larger.
_CONE_SLICES, _CONE_SLAB_BYTES = 128, 2.2e9
_SLAB_COPIES = 3  # one being summed, one being unpacked, and one that the caller is still writing
_VIEW_COPIES = 6  # of a batch of views, between reading it and projecting it back
_GPU_VIEW_COPIES = 16  # there a batch is filtered whole, with its padding and its spectra


class FDK(nn.Module):
    """Filtered back projection as a differentiable layer: FDK for a cone beam, else FBP.

    It takes line integrals (..., view, row, column) to volumes (..., z, y, x) in 1/mm, and is
    linear in them. Gradients reach the projections and the filter's taps.

    Args:
        geometry: The views and the detector of the projections.
        grid: The voxels to reconstruct.
        filter: A name that `filter_taps` knows, or an odd number of spatial taps in pixel units,
            which replace the ramp. An `nn.Parameter` is learned. A bank of taps (F, taps) gives
            volumes (..., F, z, y, x).
        backend: "cpu", "astra" for an NVIDIA GPU, or "auto" for ASTRA wherever it can run.
        memory: The most to use, as bytes or a size such as "4GB"; by default half of what is free.
        overhang: Rows that do not end in air are continued as if the sample reached this many
            detector widths beyond each end (one number, or two); 0 pads with zeros.

    Examples:
        >>> import torch
        >>> from tomosr import FDK, Geometry, Grid, Projector
        >>> geometry = Geometry.circular(
        ...     beam="parallel", angles=range(0, 180, 2), n_rows=1, n_columns=32, pixel=0.1
        ... )
        >>> grid = Grid((1, 20, 20), 0.1)
        >>> projections = Projector(geometry, grid)(torch.ones(grid.shape))
        >>> volume = FDK(geometry, grid, filter="hann")(projections)
        >>> round(volume[0, 10, 10].item(), 1)
        1.0
    """

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        filter: str | Tensor = "ram-lak",
        backend: str = "auto",
        memory: Memory = None,
        overhang: float | tuple[float, float] = OVERHANG,
    ) -> None:
        super().__init__()
        check_backend(backend)
        self.geometry, self.grid, self.backend = geometry, grid, backend
        self.filter: str | Tensor
        if isinstance(filter, str):
            check_choice("filter", filter, FILTERS)
        else:
            check_taps(filter := torch.as_tensor(filter))
        if isinstance(filter, str | nn.Parameter):
            self.filter = filter
        else:
            self.register_buffer("filter", filter)
        if np.shape(overhang) not in ((), (2,)) or not all(0 <= x <= 4 for x in np.ravel(overhang)):
            raise InputError(f"overhang={overhang} must be one or two numbers from 0 to 4.")
        self.memory = budget(memory)
        self.plan = ViewPlan(geometry, grid, isinstance(filter, str), overhang)
        warn_of_coverage(geometry, grid)

    def forward(self, projections: Tensor) -> Tensor:
        """Volumes (..., [F,] z, y, x) in 1/mm from `projections` (..., view, row, column)."""
        stacks, batch = as_batch(projections, self.geometry.shape, "stack of projections")
        needed = 8 * len(stacks) * self.n_filters * self.grid.n_voxels
        require(needed, self.memory, "This FDK", "reconstruct slab by slab with FDK.slab")
        if not len(stacks):
            return stacks.new_zeros(*batch, *self.bank_shape, *self.grid.shape)
        views = FilteredViews(self.plan, self.grid, self.filter)
        learning = isinstance(self.filter, Tensor) and self.filter.requires_grad
        if torch.is_grad_enabled() and (learning or stacks.requires_grad):
            volumes = self._differentiable(stacks[:, :, views.rows], views)
        elif stacks.is_cpu and self.is_on_gpu(views.geometry):
            volumes = torch.stack([self.slab(stack, 0, self.grid.shape[0]) for stack in stacks])
        else:
            engine = self._engine(views.geometry, self.grid, stacks.device)
            each = [engine.unpack(self._streamed(stack, views, engine)) for stack in stacks]
            volumes = each[0] if len(each) == 1 else torch.cat(each)
        return volumes.to(stacks).reshape(*batch, *self.bank_shape, *self.grid.shape)

    def slab(
        self, projections: Any, start: int, stop: int, combine: Combine | None = None
    ) -> Tensor:
        """Slices `start` to `stop`, on the CPU and without gradients.

        `projections` may be lazy: only the rows needed are read, a few views at a time.
        `combine` takes a bank's values (F, ...) to one (...), voxel by voxel; it is given pieces.
        """
        if not self.is_on_gpu(self.plan.upright):
            return self._slab(projections, self.grid.slab(start, stop), combine)

        def attempt(room: float) -> Tensor:
            parts = even_slices(stop - start, room / self._gpu_slice_bytes)
            grids = [self.grid.slab(start + part.start, start + part.stop) for part in parts]
            slabs = [self._slab(projections, grid, combine, room) for grid in grids]
            return slabs[0] if len(slabs) == 1 else torch.cat(slabs, -3)

        # From what the slab needs, if that is less than is free, so that each retry is smaller.
        views = FilteredViews(self.plan, self.grid.slab(start, stop), "hann")
        batch = self._view_batches(views)[-1]
        for_views = 4 * _GPU_VIEW_COPIES * (batch.stop - batch.start) * self.view_bytes(views)
        needed = max((stop - start) * self._gpu_slice_bytes, for_views)
        gpu = own_gpu()
        return retry_smaller(attempt, min(needed, free_bytes(gpu)), gpu, "FDK", GPU_CURE)

    def _slab(
        self, projections: Any, grid: Grid, combine: Combine | None, room: float = math.inf
    ) -> Tensor:
        """One pass over the views, within `room` bytes of the GPU's memory."""
        views = FilteredViews(self.plan, grid, self.filter)
        engine = self._engine(views.geometry, grid)
        packed = self._streamed(projections, views, engine, room)
        if combine is None:
            return engine.unpack(packed).cpu().reshape(*self.bank_shape, *grid.shape)
        packed = combined(packed, combine)
        return engine.unpack(packed)[0].cpu()

    def at(self, projections: Any, voxels: Any) -> Tensor:
        """As `slab`, but only at `voxels`, which is (voxel, zyx) indices. Gives ([F,] voxel)."""
        voxels = torch.as_tensor(voxels).cpu().numpy()
        if voxels.shape[1:] != (3,) or (voxels < 0).any() or (voxels >= self.grid.shape).any():
            raise InputError(f"voxels must be rows of (z, y, x) indices into {self.grid.shape}.")
        if not len(voxels):
            return torch.empty(*self.bank_shape, 0)
        z, y, x = voxels.T
        grid = self.grid.slab(z.min(), z.max() + 1)
        views = FilteredViews(self.plan, grid, self.filter)
        listed = np.ravel_multi_index((z - z.min(), y, x), grid.shape)
        engine = CpuFDK(views.geometry, grid, listed)
        return engine.unpack(self._streamed(projections, views, engine)).reshape(
            *self.bank_shape, -1
        )

    def slab_depth(self) -> int:
        """How many slices to ask of `slab` at once: as many as the memory allows, to 1 or 2 GB."""
        depth, height, width = self.grid.shape
        slice_bytes = 4 * self.n_filters * height * width
        unit = 1 if self.geometry.is_2d else LANES  # the kernels round a slab up to whole vectors
        thinnest = [self.grid.slab(z, z + min(unit, depth)) for z in (0, max(depth - unit, 0))]
        view = max(self.view_bytes(FilteredViews(self.plan, each, "hann")) for each in thinnest)
        least = _SLAB_COPIES * unit * slice_bytes + _VIEW_COPIES * view
        cure = "choose a smaller grid.shape or a larger grid.voxel"
        require(least / 0.75, self.memory, f"FDK onto slices of {height} x {width}", cure)
        largest = SLAB_BYTES
        if self.geometry.beam == "cone":
            largest = min(max(largest, _CONE_SLICES * slice_bytes), _CONE_SLAB_BYTES)
        most = min(0.75 * self.memory / _SLAB_COPIES, largest) // slice_bytes
        if self.is_on_gpu(self.plan.upright):
            most, unit = min(most, free_bytes(own_gpu()) // self._gpu_slice_bytes), 1
        count = math.ceil(depth / max(most // unit * unit, unit))
        return min(math.ceil(depth / count / unit) * unit, depth)

    @property
    def bank_shape(self) -> tuple[int, ...]:
        return () if isinstance(self.filter, str) else tuple(self.filter.shape[:-1])

    @property
    def n_filters(self) -> int:
        return math.prod(self.bank_shape)

    @property
    def _gpu_slice_bytes(self) -> int:
        """The free GPU memory needed per slice; its sums and ASTRA's result may take half."""
        return 2 * 4 * (self.n_filters + 1) * math.prod(self.grid.shape[1:])

    def is_on_gpu(self, geometry: Geometry, device: torch.device | None = None) -> bool:
        if not uses_astra(self.backend, device):
            return False
        from tomosr.operators.astra_backend import supports

        return supports(geometry, interpolate=True)

    def _engine(
        self, geometry: Geometry, grid: Grid, device: torch.device | None = None, held: int = 0
    ) -> Backend:
        """The back end for data on `device`; on the host if `held` bytes would fill the GPU."""
        if not self.is_on_gpu(geometry, device):
            return CpuFDK(geometry, grid)
        from tomosr.operators.astra_backend import AstraBackend

        gpu, home = gpu_for(device), home_for(held, device)
        return AstraBackend(geometry, grid, self.memory, gpu, home, interpolate=True)

    def view_bytes(self, views: FilteredViews) -> int:
        read = (views.rows.stop - views.rows.start) * self.geometry.n_columns
        return 4 * max(read, self.n_filters * views.geometry.n_rows * views.geometry.n_columns)

    def _view_batches(self, views: FilteredViews, room: float = math.inf) -> list[slice]:
        # Each batch passes over the whole slab, so it needs enough views to be worth that.
        size = self.view_bytes(views)
        fitting = 0.25 * min(self.memory / _VIEW_COPIES, room / _GPU_VIEW_COPIES) / size
        return even_slices(self.geometry.n_views, min(max(BATCH_BYTES / size, 32), fitting))

    @torch.no_grad()
    def _streamed(
        self, projections: Any, views: FilteredViews, engine: Backend, room: float = math.inf
    ) -> Tensor:
        packed, groups = engine.zeros(self.n_filters), self._view_batches(views, room)
        for some, images in self.read(projections, views, groups, engine.device):
            engine.add_transpose(packed, views(images[None], some), some)
        return packed

    def read(
        self, projections: Any, views: FilteredViews, groups: list[slice], device: Any = "cpu"
    ) -> Iterator[tuple[slice, Tensor]]:
        """Each group of views with the rows that `views` needs, read one group ahead."""
        if tuple(projections.shape) != self.geometry.shape:
            raise InputError(
                f"The projections must have shape {self.geometry.shape}, "
                f"not {tuple(projections.shape)}."
            )

        def fetch(some: slice) -> Tensor:
            block = projections[some, views.rows]
            block = block if isinstance(block, Tensor) else torch.from_numpy(np.array(block))
            return block.detach().float()

        # Moved in this thread, so that a failed attempt leaves no batch on its way to the GPU.
        pairs = zip(progress(groups, "FDK"), prefetched(fetch, groups), strict=True)
        return ((some, images.to(device)) for some, images in pairs)

    def _differentiable(self, stacks: Tensor, views: FilteredViews) -> Tensor:
        # Spectra, filtered views and their gradient are all held whole.
        needed = 5 * len(stacks) * stacks.shape[1] * self.view_bytes(views)
        if not stacks.is_cuda:
            require(needed, self.memory, "FDK with gradients", "use fewer slices, views or filters")
        held = needed + 8 * len(stacks) * self.n_filters * self.grid.n_voxels
        engine = self._engine(views.geometry, self.grid, stacks.device, held)
        groups = self._view_batches(views)

        def operator(filtered: Tensor) -> Tensor:
            return engine.unpack(back_project(engine, filtered, groups))

        def transpose(volumes: Tensor) -> Tensor:
            filtered = volumes.new_empty(len(volumes), *views.geometry.shape)
            return project_into(filtered, engine, engine.pack(volumes), groups)

        filtered = joined(views(stacks.to(engine.device, torch.float32), slice(0, None)))
        return LinearMap.apply(filtered, operator, transpose, engine.device)


@torch.no_grad()
def combined(packed: Tensor, combine: Combine) -> Tensor:
    """A packed volume of one channel, made by applying `combine` to each voxel's channels."""
    result = packed.new_empty(len(packed), 1, *packed.shape[2:])
    for piece in even_slices(len(packed), 2**18 / packed[0].numel()):
        result[piece, 0] = combine(packed[piece].transpose(0, 1))
    return result
