"""A zoom's region of interest, reconstructed on fine voxels that divide the overview's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage

from tomosr.geometry import Geometry, Grid, Scan, Volume
from tomosr.methods.roi.overview import Overview, Source, native_grid
from tomosr.methods.roi.region import Cylinder, Region, field_of_view, find_region, useful_columns
from tomosr.operators.fdk import FDK
from tomosr.operators.projector import Projector
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.registration import refine as registration
from tomosr.recon.registration.placement import Placement, shading_terms
from tomosr.recon.resample import covering, cropped, resample
from tomosr.support.errors import InputError
from tomosr.support.memory import budget

MAX_FINE_VOXELS = 2**29  # in a region: far more than hours of training can use


@dataclass(frozen=True)
class Zoomed:
    """`fine` fills the region's box. `report` says what registration found."""

    region: Region
    fine: np.ndarray
    report: dict[str, Any]


def reconstruct_zoom(
    overview: Overview, zoom: Source, factors: Sequence[int], register: bool = True
) -> Zoomed:
    """The zoom on `factors` (z, y, x) voxels for each of the overview's, aligned with them."""
    zoom = usable_part(zoom, overview)
    most = min(MAX_FINE_VOXELS, budget(overview.recon.memory) / 16) / math.prod(factors)
    region = find_region(zoom, overview, most)
    placement = Placement(np.zeros(3), np.zeros(3), np.zeros(3))
    if register:
        placement = _register(overview, zoom, region)
        region = find_region(_placed(zoom, placement), overview, most)
    grid = overview.grid.box(region.start, region.stop).subdivided(factors)
    if isinstance(zoom, Scan):
        fine = _without_outside(overview, zoom, placement, grid)
    else:
        fine = _interpolated(zoom, placement, grid)
    if not register:
        return Zoomed(region, fine, {})
    offset = _match_shading(fine, grid, overview.window(region.start, region.stop), region.mask)
    report = {
        "shift": placement.shift.tolist(),
        "shift_voxels": (placement.shift / overview.grid.voxel_size).tolist(),
        "rotation": np.degrees(placement.rotation).tolist(),
        "scale": float(placement.scale),
        "gain": placement.gain,
        "offset": offset,
        "correlation": placement.match,
    }
    return Zoomed(region, fine, report)


def zoom_factors(coarse: Grid, zooms: Sequence[Source], factor: int | None) -> tuple[int, int, int]:
    """Fine voxels to a coarse one, as (z, y, x): `factor`, or the magnification ratio rounded."""
    ratios = np.divide(coarse.voxel_size, [native_grid(zoom).voxel_size for zoom in zooms])
    for zoom, ratio in zip(zooms, ratios[:, 2], strict=True):
        if ratio + 1e-6 < (0.95 if factor else 1.5):
            raise InputError(
                f"{zoom.name} is magnified {ratio:.2f} times as much as the overview, and 1.5 is "
                "needed. Check data.overview against data.zooms, and their pixel and distances."
            )
    along, _, across = np.median(ratios, axis=0)
    k = factor or int(across + 0.5 + 1e-6)
    # A fan beam is not magnified along z.
    return 1 if coarse.shape[0] == 1 else max(round(k * along / across), 1), k, k


def usable_part(zoom: Source, overview: Overview) -> Source:
    """The columns about the axis, and for a 2D overview the mean of the rows that it covers."""
    own, grid = native_grid(zoom), overview.grid
    if own.shape[0] == 1 < grid.shape[0]:
        raise InputError(
            f"{zoom.name} is 2D, but the overview is 3D. Give the zoom more rows, or keep one row "
            "of the overview with rows: [start, stop]."
        )
    if isinstance(zoom, Scan):
        zoom = zoom.select(columns=useful_columns(zoom.geometry))
    if not grid.shape[0] == 1 < own.shape[0]:
        return zoom
    thickness = grid.voxel_size[0]
    distances = np.abs(own.coordinates(0) - grid.center[0])
    rows = np.flatnonzero(distances <= max(thickness / 2, distances.min()))
    if isinstance(zoom, Volume):
        image = zoom.read(rows[0], rows[-1] + 1).mean(0, keepdims=True)
        return Volume.from_array(image, own.slab(rows[0], rows[0] + 1), name=zoom.name)
    band = zoom.select(rows=slice(rows[0], rows[-1] + 1)).loaded()
    geometry = band.geometry.resampled(1, band.geometry.n_columns)
    return Scan(geometry, np.mean(band.projections, 1, keepdims=True), zoom.name)


def _fdk(overview: Overview) -> FDKReconstruction:
    recon = overview.recon
    if isinstance(recon, FDKReconstruction):
        return recon
    return FDKReconstruction(backend=recon.backend, memory=recon.memory)


def _register(overview: Overview, zoom: Source, region: Region) -> Placement:
    grid = overview.grid.box(region.start, region.stop)
    if isinstance(zoom, Scan):
        # Truncation only shades this preview, and registration is blind to shading.
        preview = _fdk(overview)(zoom, grid)
    else:
        part = cropped(zoom, *_within(zoom.grid, grid))
        preview = Volume.from_array(resample(part.load(), part.grid, grid), grid, name=zoom.name)
    margin = registration.MARGIN * (np.array(overview.grid.shape) > 1)
    around = overview.window(region.start - margin, region.stop + margin)
    beam = zoom.geometry.beam if isinstance(zoom, Scan) else None
    return registration.register(preview, region.mask, around, beam)


def _placed(zoom: Source, placement: Placement) -> Source:
    """The zoom where it really was. A volume's box shrinks to what it still fills once tilted."""
    if isinstance(zoom, Scan):
        return replace(zoom, geometry=placement.corrected(zoom.geometry))
    grid, tilt = zoom.grid, np.linalg.norm(placement.rotation[1:])
    size = placement.scale * grid.size - tilt * np.array([grid.size[1:].max(), *[grid.size[0]] * 2])
    center = placement.to_overview(np.array(grid.center))
    return replace(zoom, grid=Grid(grid.shape, np.maximum(size, 1e-9) / grid.shape, center))


def _without_outside(
    overview: Overview, zoom: Scan, placement: Placement, grid: Grid
) -> np.ndarray:
    """FDK of the zoom, less the projection of what the overview shows outside its view."""
    zoom = replace(zoom, geometry=placement.corrected(zoom.geometry))
    view, fdk = field_of_view(zoom), _fdk(overview)
    zoom = zoom.select(rows=_rows_through(zoom.geometry, grid))
    around = _slab_crossed(overview, zoom.geometry)
    outside = ~view.section(around.grid)
    if isinstance(overview.source, Scan):
        outside &= Cylinder(np.array(around.grid.center), around.grid.size / 2).section(
            around.grid, -0.5
        )
    coarse = torch.from_numpy(around.load() * outside)
    inside = _reprojection(coarse, around.grid, zoom.geometry, fdk).neg_().numpy()
    for first in range(0, len(inside), 32):
        views = slice(first, first + 32)
        inside[views] += placement.gain * zoom.projections[views]
    layer = FDK(zoom.geometry, grid, fdk.filter, fdk.backend, fdk.memory)
    return Volume(grid, lambda *span: layer.slab(inside, *span).numpy(), layer.slab_depth()).load()


def _reprojection(
    volume: torch.Tensor, grid: Grid, geometry: Geometry, fdk: FDKReconstruction
) -> torch.Tensor:
    """Two rays a coarse voxel carry all that it holds; interpolation gives the pixels between."""
    ratios = np.minimum(2 * np.divide(geometry.default_grid().voxel_size, grid.voxel_size), 1)
    n_rows = max(math.ceil(geometry.n_rows * ratios[0]), min(geometry.n_rows, 2))
    sparse = geometry.resampled(n_rows, math.ceil(geometry.n_columns * ratios[2]))
    projections = Projector(sparse, grid, fdk.backend, fdk.memory)(volume)
    return F.interpolate(projections[:, None], geometry.shape[1:], mode="bicubic")[:, 0]


def _rows_through(geometry: Geometry, grid: Grid) -> slice:
    if geometry.is_2d:
        return slice(None)
    corners = grid.corner + np.array(list(np.ndindex(2, 2, 2))) * grid.size
    rows, _ = geometry.project(corners[:, ::-1])
    return slice(max(math.floor(rows.min()) - 3, 0), math.ceil(rows.max()) + 4)


def _slab_crossed(overview: Overview, geometry: Geometry) -> Volume:
    """The overview's slices that the zoom's rays pass through."""
    grid = overview.grid
    if geometry.is_2d:
        return overview.window((0, 0, 0), grid.shape)
    rows, columns = np.array(list(np.ndindex(2, 2))).T * np.array(geometry.shape[1:])[:, None] - 0.5
    points, directions = geometry.rays(np.arange(geometry.n_views)[:, None], rows, columns)
    nearest = ((grid.center[::-1] - points) * directions).sum(-1, keepdims=True)
    travel = nearest + np.linalg.norm(grid.size[1:]) / 2 * np.array([-1, 1])
    heights = (points[..., 2:] + travel * directions[..., 2:] - grid.corner[0]) / grid.voxel_size[0]
    depth = grid.shape[0]
    first, last = np.clip([heights.min() - 2, heights.max() + 3], -depth, 2 * depth).astype(int)
    return overview.window((first, 0, 0), (last, *grid.shape[1:]))


def _interpolated(zoom: Volume, placement: Placement, grid: Grid) -> np.ndarray:
    """A zoomed volume on `grid`."""
    stated = Grid(
        grid.shape,
        np.divide(grid.voxel_size, placement.scale),
        placement.to_zoom(np.array(grid.center)),
    )
    turn = np.linalg.norm(placement.rotation)
    margin = np.ceil(np.divide(turn * np.linalg.norm(grid.size), grid.voxel_size)).astype(int)
    margin *= np.array(grid.shape) > 1
    wider = stated.box(-margin, grid.shape + margin)
    part = cropped(zoom, *_within(zoom.grid, wider))
    fine = resample(part.load(), part.grid, wider)
    if turn:
        steps = np.array(grid.voxel_size)
        matrix = placement.scale * np.linalg.inv(placement.matrix) * steps / steps[:, None]
        middle = (np.array(grid.shape) - 1) / 2
        offset = middle + margin - matrix @ middle
        fine = ndimage.affine_transform(fine, matrix, offset, grid.shape, mode="nearest")
    return fine * np.float32(placement.gain)


def _within(source: Grid, target: Grid) -> tuple[list[int], list[int]]:
    start, stop = covering(source, target)
    last = np.array(source.shape)
    return np.clip(start, 0, last - 1).tolist(), np.clip(stop, 1, last).tolist()


def _match_shading(fine: np.ndarray, grid: Grid, coarse: Volume, mask: np.ndarray) -> float:
    """Give `fine` the overview's offset and slow shading, in place. Returns the mean added."""
    difference = coarse.load() - resample(fine, grid, coarse.grid)
    terms = shading_terms(np.indices(difference.shape).reshape(3, -1).T).astype(np.float32)
    trusted = np.broadcast_to(mask, difference.shape).ravel()
    weights = np.linalg.lstsq(terms[trusted], difference.ravel()[trusted], rcond=1e-4)[0]
    shading = (terms @ weights).reshape(difference.shape)
    for first in range(0, len(fine), 16):
        last = min(first + 16, len(fine))
        fine[first:last] += resample(shading, coarse.grid, grid.slab(first, last))
    return float(shading.ravel()[trusted].mean())
