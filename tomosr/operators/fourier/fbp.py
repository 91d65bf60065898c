"""FBP by the Fourier engine, and the choice between that and the direct sum."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Grid
from tomosr.operators.backend import even_slices
from tomosr.operators.fdk import FDK, SLAB_BYTES, Combine, combined
from tomosr.operators.fdk_views import FilteredViews
from tomosr.operators.fourier.lines import LEAST_GAIN, may_use
from tomosr.operators.fourier.slices import FourierSlices
from tomosr.operators.projector import BATCH_BYTES
from tomosr.operators.threads import thread_map
from tomosr.support.memory import require
from tomosr.support.progress import progress

_LEAST_SECONDS = 0.1  # of the direct sum, for `auto` to consider leaving it


def with_engine(fdk: FDK, engine: str) -> "FDK | FourierFBP":
    """`fdk` itself, or a `FourierFBP` that makes the same slabs, as `recon.engine` decides.

    The choice rests on the whole grid and on fixed costs, so every slab and CPU makes it alike.
    """
    if not may_use(engine, fdk.plan.upright, fdk.grid, _filter_obstacle(fdk)):
        return fdk
    if engine == "fourier":
        return FourierFBP(fdk)
    direct = _direct_seconds(fdk)
    if direct < _LEAST_SECONDS or fdk.is_on_gpu(fdk.plan.upright):
        return fdk
    fourier = FourierFBP(fdk)
    is_quicker = LEAST_GAIN * fourier.slices.seconds * fdk.grid.shape[0] < direct
    return fourier if is_quicker and fourier.least_bytes <= fdk.memory else fdk


class FourierFBP:
    """The `slab` and `slab_depth` of an `FDK` layer. Each thread makes whole slices.

    A quarter of the memory goes to the threads, a quarter to the views, and half to two slabs.
    """

    def __init__(self, fdk: FDK) -> None:
        self._fdk, self.slices = fdk, FourierSlices(fdk.plan, fdk.grid, fdk.n_filters)
        upright, grid = fdk.plan.upright, fdk.grid
        self._row_bytes = 4 * upright.n_views * upright.n_columns
        self._rows_a_slice = max(grid.voxel_size[0] / upright.pixel[0], 1)
        self._spare_rows = 0 if upright.is_2d else len(self._views(grid.slab(0, 1)).upright_rows)
        self._slice_bytes = 4 * fdk.n_filters * math.prod(grid.shape[1:])
        views = (self._spare_rows + 1) * self._row_bytes
        self.least_bytes = self.slices.working_bytes + views + 2 * self._slice_bytes

    def slab_depth(self) -> int:
        memory, (depth, height, width) = self._fdk.memory, self._fdk.grid.shape
        cure = "use recon.engine=auto, or choose a smaller grid.shape"
        require(self.least_bytes, memory, f"Fourier FBP onto slices of {height} x {width}", cure)
        most = min(min(memory / 4, SLAB_BYTES) / self._slice_bytes, self._most_slices)
        return math.ceil(depth / len(even_slices(depth, most)))

    @torch.no_grad()
    def slab(
        self, projections: Any, start: int, stop: int, combine: Combine | None = None
    ) -> Tensor:
        fdk, grid = self._fdk, self._fdk.grid.slab(start, stop)
        make, heights = self.slices.maker(fdk.filter), grid.coordinates(0)
        result = np.empty((len(heights), 1 if combine else fdk.n_filters, *grid.shape[1:]), "f4")
        at_once = min(torch.get_num_threads(), fdk.memory / 4 / self.slices.working_bytes)
        for part in even_slices(len(heights), self._most_slices):
            views = self._views(grid.slab(part.start, part.stop))
            images, indices = self._weighted(projections, views), range(part.start, part.stop)
            for some in progress(even_slices(len(indices), at_once), "FBP"):
                jobs = [(images, views.upright_rows.start, heights[z]) for z in indices[some]]
                made = thread_map(lambda job: make(*job), jobs)
                for z, values in zip(indices[some], made, strict=True):
                    result[z] = _joined(values, combine) if combine else values
        shape = grid.shape if combine else (*fdk.bank_shape, *grid.shape)
        return torch.from_numpy(result).transpose(0, 1).reshape(shape)

    @property
    def _most_slices(self) -> float:
        """How many slices' views fit in memory at once."""
        rows = min(self._fdk.memory / 4, SLAB_BYTES) / self._row_bytes
        return (rows - self._spare_rows) / self._rows_a_slice

    def _views(self, slab: Grid) -> FilteredViews:
        return FilteredViews(self._fdk.plan, slab, "hann")  # for its rows and weights alone

    def _weighted(self, projections: Any, views: FilteredViews) -> np.ndarray:
        upright, size = self._fdk.plan.upright, self._fdk.view_bytes(views)
        images = np.empty((upright.n_views, len(views.upright_rows), upright.n_columns), np.float32)
        groups = even_slices(len(images), min(BATCH_BYTES, self._fdk.memory / 32) / size)
        for some, block in self._fdk.read(projections, views, groups):
            images[some] = views.weighted(block[None], some)[0]
        return images


def _filter_obstacle(fdk: FDK) -> str | None:
    """Why the Fourier engine cannot use this filter, or None if it can.

    Rebinning merges opposite views, whose columns run opposite ways, so the filter must be even.
    """
    if fdk.geometry.beam == "parallel" or isinstance(fdk.filter, str):
        return None
    is_even = (fdk.filter - fdk.filter.flip(-1)).abs().max() <= 1e-4 * fdk.filter.abs().max()
    return None if is_even else "needs symmetric filters for a fan beam"


def _joined(bank: np.ndarray, combine: Combine) -> np.ndarray:
    """The slice (y, x) that `combine` makes of a filter bank's slices (filter, y, x)."""
    return combined(torch.from_numpy(bank).transpose(0, 1), combine)[:, 0].numpy()


def _direct_seconds(fdk: FDK) -> float:
    """An estimate of the direct sum's time on one core.

    Volumes are summed in runs along z, so thin ones cost more for each slice.
    """
    upright, (depth, height, width) = fdk.plan.upright, fdk.grid.shape
    a_pixel = 0.9 if upright.is_2d else 2 + 0.15 * max(depth, 16)
    summing = a_pixel * height * width * (0.4 + 0.6 * fdk.n_filters)
    filtering = 6 * depth * (upright.n_columns + width) * (1 + fdk.n_filters) / 2
    return 1e-9 * upright.n_views * (summing + filtering)
