"""The ASTRA back end, for NVIDIA GPUs. It has been tested with a stand-in for the GPU only.

ASTRA's back projection is not the exact transpose of its forward projection: they interpolate
differently. With the cosine that it leaves out put back, they agree on smooth data.
"""

import math
from contextlib import ExitStack
from typing import Any

import astra
import astra.experimental
import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Geometry, Grid
from tomosr.operators.backend import Pieces, batches, joined, uses_astra

_TEXTURE_LIMIT = 2048  # views or slices in one call


def supports(geometry: Geometry, interpolate: bool = False) -> bool:
    """ASTRA has no stack of fans, nor the transpose of a fan beam's FBP; the CPU does those."""
    if geometry.beam == "parallel":
        return True
    return not interpolate if geometry.is_2d else geometry.beam == "cone"


def chosen_gpu(device: torch.device | None) -> torch.device:
    """The GPU that the data is on, or else the current one."""
    if device is not None and device.type == "cuda":
        return device
    return torch.device("cuda", torch.cuda.current_device())


def free_bytes(gpu: torch.device) -> int:
    unused = torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
    return torch.cuda.mem_get_info(gpu)[0] + unused


class AstraBackend:
    """A `Backend`; with `interpolate`, its transpose is FDK's back projection, as for `Kernels`.

    Volumes too large for the GPU stay on the host. ASTRA is only ever given CUDA tensors, in
    chunks by slab and view, since its own splitting of host arrays can mismatch the views.
    """

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        memory: int,
        device: torch.device | None = None,
        interpolate: bool = False,
    ) -> None:
        self._gpu, self._interpolate = chosen_gpu(device), interpolate
        free = free_bytes(self._gpu)
        self._chunk_bytes = min(free, memory) / 8
        needed = 4 * (6 * grid.n_voxels + 4 * math.prod(geometry.shape))
        on_gpu = needed < free / 2 or device == self._gpu
        self.device = self._gpu if on_gpu else torch.device("cpu")

        ratio = grid.voxel_size[2] * geometry.magnification / geometry.pixel[1]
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
        for some in self._view_chunks(geometry):
            part = geometry.select(some)
            scale = self._per_view(part) * _cosines(part, self._gpu) if self._interpolate else 1
            for slab in self._slabs():
                for volume, images in zip(packed[0, :, slab], result[:, some], strict=True):
                    volume = volume.to(self._gpu).contiguous()
                    shadow = volume.new_empty(part.n_rows, part.n_views, part.n_columns)
                    self._run("FP", part, slab, volume, shadow)
                    images += (shadow.transpose(0, 1) * scale).to(images.device)
        return result

    def add_transpose(self, packed: Tensor, projections: Pieces, views: slice) -> None:
        geometry, projections = self.geometry.select(views), joined(projections)
        for some in self._view_chunks(geometry):
            part = geometry.select(some)
            scale = self._per_view(part) if self._interpolate else 1 / _cosines(part, self._gpu)
            for volume, images in zip(packed[0], projections[:, some], strict=True):
                images = (images.to(self._gpu) * scale).transpose(0, 1).contiguous()
                for slab in self._slabs():
                    smear = images.new_empty(volume[slab].shape)
                    self._run("BP", part, slab, smear, images)
                    volume[slab] += smear.to(volume.device)

    def _view_chunks(self, geometry: Geometry) -> list[slice]:
        fitting = self._chunk_bytes / (4 * geometry.n_rows * geometry.n_columns)
        return batches(geometry.n_views, min(fitting, _TEXTURE_LIMIT))

    def _slabs(self) -> list[slice]:
        depth, height, width = self.grid.shape
        return batches(depth, min(self._chunk_bytes / (4 * height * width), _TEXTURE_LIMIT))

    def _per_view(self, geometry: Geometry) -> Tensor:
        """Undoes the voxel's volume over the pixel's area, which ASTRA weighs by."""
        areas = np.linalg.norm(np.cross(*geometry.parts[2:]), axis=1)
        scale = areas[:, None, None] / math.prod(self.grid.voxel_size)
        return torch.tensor(scale, dtype=torch.float32, device=self._gpu)

    def _run(
        self, way: str, geometry: Geometry, slab: slice, volume: Tensor, images: Tensor
    ) -> None:
        uses_astra("astra")  # without a GPU, the call below would kill the process
        config = {
            "type": "cuda3d",
            "ProjectionGeometry": projection_geometry(geometry),
            "VolumeGeometry": volume_geometry(self.grid.slab(slab.start, slab.stop)),
            "options": self._options,
        }
        if geometry.is_2d and not self._interpolate:
            config["ProjectionKernel"] = "2d_weighting"
        try:
            _call(way, config, volume, images)
        except astra.log.AstraError:  # its textures need memory that torch may be holding on to
            torch.cuda.empty_cache()
            _call(way, config, volume, images)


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
        if volume.is_cuda:  # ASTRA uses the thread's current device, and streams of its own
            stack.enter_context(torch.cuda.device(volume.device))
            torch.cuda.current_stream().synchronize()
        projector = astra.projector3d.create(config)
        stack.callback(astra.projector3d.delete, projector)
        volume_id = astra.data3d.link("-vol", config["VolumeGeometry"], volume.detach())
        stack.callback(astra.data3d.delete, volume_id)
        images_id = astra.data3d.link("-sino", config["ProjectionGeometry"], images.detach())
        stack.callback(astra.data3d.delete, images_id)
        getattr(astra.experimental, f"do_composite_{way}")(projector, [volume_id], [images_id])


def _cosines(geometry: Geometry, device: torch.device) -> Tensor:
    """Of the angle between each ray and the detector's normal; broadcasts to the projections."""
    source, middle, u, v = torch.tensor(geometry.parts, dtype=torch.float32, device=device)
    ray = (source if geometry.beam == "parallel" else middle - source)[:, None, None]
    if geometry.beam != "parallel":
        rows, columns = (torch.arange(n, device=device) - (n - 1) / 2 for n in geometry.shape[1:])
        ray = ray + rows[:, None, None] * v[:, None, None] + columns[:, None] * u[:, None, None]
    normals = torch.tensor(geometry.normals).to(ray)[:, None, None]
    return (ray[:, :1, :1] * normals).sum(-1).abs() / ray.norm(dim=-1)
