"""The ASTRA back end, for NVIDIA GPUs. It has been tested with a stand-in for the GPU only.

ASTRA's back projection is not the exact transpose of its forward projection: they interpolate
differently. With the cosine that it leaves out put back, they agree on smooth data.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from itertools import product
from typing import Any

import astra
import astra.experimental
import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Geometry, Grid
from tomosr.operators.backend import Pieces, even_slices, joined
from tomosr.operators.devices import GPU_CURE, first_line, free_bytes, release_unused, retry_smaller
from tomosr.support.errors import GpuError

_TEXTURE_LIMIT = 2048  # views or slices in one call


def supports(geometry: Geometry, grid: Grid | None = None, interpolate: bool = False) -> bool:
    """Whether ASTRA can project this scan, or with `interpolate` back project it for FDK.

    It has no stack of fans, nor the transpose of a fan beam's FBP. Nor does it supersample a fan's
    voxels, as a coarse `grid` needs. The CPU does those.
    """
    if geometry.beam == "parallel":
        return True
    if not geometry.is_2d:
        return geometry.beam == "cone"
    return not interpolate and (grid is None or round(_pixels_a_voxel(geometry, grid)) < 2)


def _pixels_a_voxel(geometry: Geometry, grid: Grid) -> float:
    return grid.voxel_size[2] * geometry.magnification / geometry.pixel[1]


class AstraBackend:
    """A `Backend`; with `interpolate`, its transpose is FDK's back projection, as for `Kernels`.

    It takes tensors on `device`, which is `gpu` or the host. ASTRA is only ever given CUDA
    tensors, in chunks by slab and view, since its own splitting can mismatch the views.
    """

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        memory: float,
        gpu: torch.device,
        device: torch.device,
        interpolate: bool = False,
    ) -> None:
        self._gpu, self.device, self._interpolate = gpu, device, interpolate
        self._chunk_bytes = min(free_bytes(gpu), memory) / 8

        ratio = _pixels_a_voxel(geometry, grid)
        rays, points = (1, 1) if interpolate else (round(1 / ratio), round(ratio))
        self._options = {
            "DetectorSuperSampling": max(rays, 1),
            "VoxelSuperSampling": max(points, 1),
        }
        # Centring keeps float32 precise far from the origin.
        self.geometry = geometry.moved(np.negative(grid.center))
        self.grid = Grid(grid.shape, grid.voxel_size)
        if geometry.is_2d:  # supersampling must stay level, within the slice and the row
            thickness = geometry.pixel[0] * (1e3 if rays > 1 else 1e-3 if points > 1 else 1)
            self.grid = Grid(grid.shape, (thickness, *grid.voxel_size[1:]))

    def zeros(self, n_channels: int) -> Tensor:
        shape = 1, n_channels, *self.grid.shape
        return torch.zeros(shape, dtype=torch.float32, device=self.device)

    def pack(self, volumes: Tensor) -> Tensor:
        return volumes[None].clone(memory_format=torch.contiguous_format)

    def unpack(self, packed: Tensor) -> Tensor:
        return packed[0]

    def project(self, packed: Tensor, views: slice) -> Tensor:
        geometry = self.geometry.select(views)
        result = packed.new_zeros(packed.shape[1], *geometry.shape)

        def project_chunk(channel: int, some: slice, slab: slice) -> None:
            part = geometry.select(some)
            volume = packed[0, channel, slab].to(self._gpu).contiguous()
            shadow = volume.new_empty(part.n_rows, part.n_views, part.n_columns)
            self._run("FP", part, slab, volume, shadow)
            images = shadow.transpose(0, 1)
            if self._interpolate:
                images = images * (self._per_view(part) * _cosines(part, self._gpu))
            result[channel, some].add_(images.to(result.device))

        self._in_chunks(project_chunk, packed.shape[1], geometry)
        return result

    def add_transpose(self, packed: Tensor, projections: Pieces, views: slice) -> None:
        geometry, stacks = self.geometry.select(views), joined(projections)

        def back_project_chunk(channel: int, some: slice, slab: slice) -> None:
            part, volume = geometry.select(some), packed[0, channel, slab]
            scale = self._per_view(part) if self._interpolate else 1 / _cosines(part, self._gpu)
            images = (stacks[channel, some].to(self._gpu) * scale).transpose(0, 1).contiguous()
            smear = images.new_empty(volume.shape)
            self._run("BP", part, slab, smear, images)
            volume.add_(smear.to(volume.device))

        self._in_chunks(back_project_chunk, packed.shape[1], geometry)

    def _in_chunks(
        self, add: Callable[[int, slice, slice], None], n_channels: int, geometry: Geometry
    ) -> None:
        """Call `add` once for each channel, chunk of views and slab.

        If the GPU is too full, the chunks that are still waiting are cut smaller.
        """
        n_views, depth = geometry.n_views, self.grid.shape[0]
        view_bytes = 4 * geometry.n_rows * geometry.n_columns
        slice_bytes = 4 * math.prod(self.grid.shape[1:])
        waiting = deque((each, slice(0, n_views), slice(0, depth)) for each in range(n_channels))
        largest = min(self._chunk_bytes, max(n_views * view_bytes, depth * slice_bytes))

        def attempt(size: float) -> None:
            nonlocal waiting
            if size < largest:
                self._chunk_bytes = size  # later calls start from what fitted
            waiting = deque(
                (channel, *chunk)
                for channel, views, slab in waiting
                for chunk in product(_cut(views, size / view_bytes), _cut(slab, size / slice_bytes))
            )
            while waiting:
                add(*waiting[0])
                waiting.popleft()

        retry_smaller(attempt, largest, self._gpu, "A projection", GPU_CURE)

    def _per_view(self, geometry: Geometry) -> Tensor:
        """A factor for each view that undoes ASTRA's weight of voxel volume over pixel area."""
        areas = np.linalg.norm(np.cross(*geometry.parts[2:]), axis=1)
        scale = areas[:, None, None] / math.prod(self.grid.voxel_size)
        return torch.tensor(scale, dtype=torch.float32, device=self._gpu)

    def _run(
        self, way: str, geometry: Geometry, slab: slice, volume: Tensor, images: Tensor
    ) -> None:
        config = {
            "type": "cuda3d",
            "ProjectionGeometry": projection_geometry(geometry),
            "VolumeGeometry": volume_geometry(self.grid.slab(slab.start, slab.stop)),
            "options": self._options,
        }
        if geometry.is_2d and not self._interpolate:
            config["ProjectionKernel"] = "2d_weighting"
        with suppress(astra.log.AstraError):
            return _call(way, config, volume, images)
        release_unused(self._gpu)  # its textures need memory that torch may be holding on to
        try:
            _call(way, config, volume, images)
        except astra.log.AstraError as error:
            raise GpuError(
                f"ASTRA failed on {self._gpu} ({first_line(error)}). "
                f"The usual cause is too little free memory. {GPU_CURE}"
            ) from error


def _cut(span: slice, size: float) -> list[slice]:
    parts = even_slices(span.stop - span.start, min(size, _TEXTURE_LIMIT))
    return [slice(span.start + part.start, span.start + part.stop) for part in parts]


def projection_geometry(geometry: Geometry) -> dict[str, Any]:
    kind = "parallel3d_vec" if geometry.beam == "parallel" else "cone_vec"
    return astra.create_proj_geom(kind, geometry.n_rows, geometry.n_columns, geometry.vectors)


def volume_geometry(grid: Grid) -> dict[str, Any]:
    depth, height, width = grid.shape
    window = np.stack([grid.corner, grid.corner + grid.size], 1)[::-1]
    return astra.create_vol_geom(height, width, depth, *window.ravel().tolist())


def _call(way: str, config: dict[str, Any], volume: Tensor, images: Tensor) -> None:
    """Link both tensors without a copy, project, and free ASTRA's objects whatever happens."""
    with ExitStack() as stack:
        # ASTRA uses the thread's current device, and streams of its own.
        stack.enter_context(torch.cuda.device(volume.device))
        torch.cuda.current_stream(volume.device).synchronize()
        projector = astra.projector3d.create(config)
        stack.callback(astra.projector3d.delete, projector)
        volume_id = astra.data3d.link("-vol", config["VolumeGeometry"], volume.detach())
        stack.callback(astra.data3d.delete, volume_id)
        images_id = astra.data3d.link("-sino", config["ProjectionGeometry"], images.detach())
        stack.callback(astra.data3d.delete, images_id)
        getattr(astra.experimental, f"do_composite_{way}")(projector, [volume_id], [images_id])


def _cosines(geometry: Geometry, device: torch.device) -> Tensor:
    """The cosine of each ray's angle to the detector's normal; broadcasts to the projections."""
    source, middle, u, v = torch.tensor(geometry.parts, dtype=torch.float32, device=device)
    ray = (source if geometry.beam == "parallel" else middle - source)[:, None, None]
    if geometry.beam != "parallel":
        rows, columns = (torch.arange(n, device=device) - (n - 1) / 2 for n in geometry.shape[1:])
        ray = ray + rows[:, None, None] * v[:, None, None] + columns[:, None] * u[:, None, None]
    normals = torch.tensor(geometry.normals).to(ray)[:, None, None]
    return (ray[:, :1, :1] * normals).sum(-1).abs() / ray.norm(dim=-1)
