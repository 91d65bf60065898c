"""A zoom's values on fine voxels that divide the overview's."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from tomosr.geometry import Geometry, Grid, LazyProjections, Scan, Volume
from tomosr.methods.roi.overview import Overview
from tomosr.methods.roi.zoom.region import Cylinder, field_of_view
from tomosr.methods.roi.zoom.registration.placement import Placement, shading_terms
from tomosr.methods.roi.zoom.rings import stripes, without_rings
from tomosr.operators.fdk import FDK
from tomosr.operators.fourier.fbp import with_engine
from tomosr.operators.projector import Projector
from tomosr.operators.resample import covering, cropped, resample
from tomosr.recon.extent import rows_seeing

MAX_OUTSIDE_WORK = 2.5e9  # voxels times views
SHADING = 8  # overview voxels, as a Gaussian's sigma; slower changes follow the overview


@dataclass(frozen=True, eq=False)
class ScanTarget:
    """FDK of a placed zoom, less the projection of what the overview shows outside its view."""

    overview: Overview
    zoom: Scan
    gain: float

    @cached_property
    def view(self) -> Cylinder:
        return field_of_view(self.zoom)

    @cached_property
    def factor(self) -> int:
        """How much the outside is binned: what it adds within the view is mostly smooth."""
        start, stop = _slices_on_ray_paths(self.overview, self.zoom.geometry)
        work = np.prod(np.subtract(stop, start), dtype=float) * self.zoom.geometry.n_views
        return math.ceil((work / MAX_OUTSIDE_WORK) ** (1 / (2 if self.zoom.geometry.is_2d else 3)))

    def on(self, grid: Grid) -> np.ndarray:
        fdk, outside, whole = self.overview.fdk, self._outside, self.zoom.geometry
        kept = range(whole.n_rows)[rows_seeing(whole, grid, margin=3)]
        band = self.zoom.select(rows=slice(kept.start, kept.stop))
        rings = stripes(band)

        def read(views: np.ndarray, rows: slice) -> np.ndarray:
            pixels = Grid((len(views), *whole.shape[1:]), 1)
            sparse = Grid(
                (len(views), *outside.shape[1:]), (1, *np.divide(whole.shape, outside.shape)[1:])
            )
            wanted = pixels.box(
                (0, kept[rows][0], 0), (len(views), kept[rows][-1] + 1, whole.n_columns)
            )
            measured = self.gain * (band.projections[views, rows] - rings[rows])
            return measured - resample(outside[views], sparse, wanted)

        inside = LazyProjections(band.geometry.shape, read)
        layer = with_engine(
            FDK(band.geometry, grid, fdk.filter, fdk.backend, fdk.memory), fdk.engine
        )
        return Volume(
            grid, lambda *span: layer.slab(inside, *span).numpy(), layer.slab_depth()
        ).load()

    @cached_property
    def _outside(self) -> np.ndarray:
        """The projection of what lies outside the zoom's view, at two rays to a coarse voxel."""
        overview, geometry = self.overview.binned(self.factor), self.zoom.geometry
        around = overview.window(*_slices_on_ray_paths(overview, geometry))
        grid, fdk = around.grid, overview.fdk
        outside = ~self.view.section(grid)
        if isinstance(overview.source, Scan):
            outside &= Cylinder(np.array(grid.center), grid.size / 2).section(grid, -0.5)
        ratios = np.minimum(2 * np.divide(geometry.default_grid().voxel_size, grid.voxel_size), 1)
        n_rows = max(math.ceil(geometry.n_rows * ratios[0]), min(geometry.n_rows, 2))
        sparse = geometry.resampled(n_rows, math.ceil(geometry.n_columns * ratios[2]))
        projector = Projector(sparse, grid, fdk.backend, fdk.memory)
        return projector(torch.from_numpy(around.load() * outside)).numpy()


def volume_target(zoom: Volume, placement: Placement, grid: Grid) -> np.ndarray:
    """A zoomed volume on a grid in the overview's frame."""
    points = placement.inverse().to_overview(grid.corners[:, ::-1])
    voxel = np.divide(grid.voxel_size, placement.scale)
    stated = Grid(np.ceil(np.ptp(points, axis=0) / voxel - 1e-6), voxel, points.mean(0))
    start, stop = covering(zoom.grid, stated)
    is_turned = not np.allclose(placement.matrix, placement.scale * np.eye(3), atol=1e-9)
    last, more = np.array(zoom.grid.shape), 4 if is_turned else 0
    part = cropped(
        zoom, *(np.clip(start - more, 0, last - 1).tolist(), np.clip(stop + more, 1, last).tolist())
    )
    own = part.grid
    values = without_rings(part.load(), own, zoom.grid.center[1:]) * np.float32(placement.gain)
    if not is_turned:
        return resample(values, own, stated)
    if voxel[2] > 1.5 * own.voxel_size[2]:  # merge voxels first, as splines would only sample them
        merged = own.amended(voxel=np.maximum(voxel, own.voxel_size))
        values, own = resample(values, own, merged), merged
    return placement.moved(values, own, grid)


def match_shading(fine: np.ndarray, grid: Grid, coarse: Volume, trusted: np.ndarray) -> float:
    """Give `fine` the overview's offset and slow shading, in place. Returns the mean added."""
    difference = coarse.load() - resample(fine, grid, coarse.grid)
    terms = shading_terms(np.indices(difference.shape).reshape(3, -1).T).astype(np.float32)
    weights = np.linalg.lstsq(terms[trusted.ravel()], difference[trusted], rcond=1e-4)[0]
    shading = (terms @ weights).reshape(difference.shape)
    left, counts = (
        ndimage.gaussian_filter(each * trusted, SHADING, mode="constant")
        for each in (difference - shading, np.float32(1))
    )
    shading += left / np.maximum(counts, 0.01 * counts.max())
    for first in range(0, len(fine), 16):
        last = min(first + 16, len(fine))
        fine[first:last] += resample(shading, coarse.grid, grid.slab(first, last))
    return float(shading[trusted].mean())


def _slices_on_ray_paths(overview: Overview, geometry: Geometry) -> tuple[Any, Any]:
    """Return the start and stop of the overview's slices that the zoom's rays pass through.

    They may reach beyond the grid, whose end slices are then continued.
    """
    grid = overview.grid
    if geometry.is_2d:
        return (0, 0, 0), grid.shape
    rows, columns = np.array(list(np.ndindex(2, 2))).T * np.array(geometry.shape[1:])[:, None] - 0.5
    points, directions = geometry.rays(np.arange(geometry.n_views)[:, None], rows, columns)
    nearest = ((grid.center[::-1] - points) * directions).sum(-1, keepdims=True)
    travel = nearest + np.linalg.norm(grid.size[1:]) / 2 * np.array([-1, 1])
    heights = (points[..., 2:] + travel * directions[..., 2:] - grid.corner[0]) / grid.voxel_size[0]
    depth = grid.shape[0]
    first, last = np.clip([heights.min() - 2, heights.max() + 3], -depth, 2 * depth).astype(int)
    return (first, 0, 0), (last, *grid.shape[1:])
