"""The region of interest: the overview's voxels that a zoom sees from every side."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_cdt

from tomosr.geometry import Geometry, Grid, Scan, Volume
from tomosr.methods.roi.overview import Overview, Source, native_grid
from tomosr.support.errors import InputError

RIM = 1.5  # overview voxels at the edge of a zoomed scan's view, where subtraction leaves artefacts
MIN_SIDE = 8  # overview voxels across a region


@dataclass(frozen=True)
class Cylinder:
    """Upright, and elliptic if need be: `center` and `radii` are (z, y, x) in mm."""

    center: np.ndarray
    radii: np.ndarray

    def slices(self, grid: Grid) -> np.ndarray:
        """Which of the grid's slices lie inside, but for a twentieth of their thickness."""
        reach = np.abs(grid.coordinates(0) - self.center[0]) + 0.45 * grid.voxel_size[0]
        return (reach <= self.radii[0]) | (grid.shape[0] == 1)

    def section(self, grid: Grid, rim: float = 0.0) -> np.ndarray:
        """Which (y, x) voxels lie inside, and at least `rim` voxels from the wall."""
        radii = np.maximum(self.radii - (rim + 0.5) * np.array(grid.voxel_size), 1e-12)
        y, x = ((grid.coordinates(axis) - self.center[axis]) / radii[axis] for axis in (1, 2))
        return y[:, None] ** 2 + x**2 <= 1


def field_of_view(source: Source) -> Cylinder:
    """Return the cylinder that a scan sees from every side, or that fits in a volume's box."""
    if isinstance(source, Volume):
        return Cylinder(np.array(source.grid.center), source.grid.size / 2)
    geometry = source.geometry
    grid = geometry.default_grid()
    widest = _widest_radius(geometry)
    if geometry.is_2d:
        return Cylinder(np.array(grid.center), np.array([grid.size[0] / 2, widest, widest]))
    # In a cone beam, a narrower cylinder may be much taller.
    choices = [_tallest(geometry, grid, share * widest) for share in (1, 0.9, 0.75, 0.6, 0.4)]
    return max(choices, key=lambda each: each.radii.prod())


def useful_columns(geometry: Geometry) -> slice:
    """Return the columns that are symmetric about the axis, or all of a half-acquisition."""
    half = _half_width(geometry) + 1
    return slice(max(round(geometry.center - half), 0), max(round(geometry.center + half) + 1, 1))


def inner_box(mask: np.ndarray) -> tuple[slice, ...]:
    """A large box that the mask fills: its emptiest face is trimmed, but never past its core."""
    depths = distance_transform_cdt(np.pad(mask, ((0, 0), (1, 1), (1, 1))), "taxicab")
    core = np.subtract(np.unravel_index(depths.argmax(), depths.shape), (0, 1, 1))
    ends = [[0, size] for size in mask.shape]
    while not (part := mask[box := tuple(slice(*each) for each in ends)]).all():
        faces = [(axis, end) for axis in range(mask.ndim) for end in (0, -1)]
        faces = [(axis, end) for axis, end in faces if ends[axis][end] + end != core[axis]]
        axis, end = min(faces, key=lambda face: part.take(face[1], face[0]).mean())
        ends[axis][end] += -1 if end else 1
    return box


def _half_width(geometry: Geometry) -> float:
    """In columns, from the axis to the edge of what is measured for all directions."""
    near, far = sorted((geometry.center + 0.5, geometry.n_columns - 0.5 - geometry.center))
    return far if geometry.is_full_turn and 4 <= near < far / 2 else near


def _widest_radius(geometry: Geometry) -> float:
    rolled = abs(np.tan(np.radians(geometry.roll))) * geometry.n_rows / 2
    half = max(_half_width(geometry) - rolled, 0) * geometry.pixel[1]
    if geometry.beam == "parallel":
        return half
    return geometry.source_origin * half / np.hypot(half, geometry.source_detector)


def _tallest(geometry: Geometry, grid: Grid, radius: float) -> Cylinder:
    some = geometry.select(slice(None, None, max(geometry.n_views // 16, 1)))
    turn = np.linspace(0, 2 * np.pi, 11, endpoint=False)
    heights = grid.corner[0] + np.linspace(0, grid.size[0], min(grid.shape[0], 256) + 1)
    ring = radius * np.stack([np.cos(turn), np.sin(turn), 0 * turn], 1) + (*grid.center[:0:-1], 0)
    rows, _ = some.project((ring + heights[:, None, None] * (0, 0, 1)).reshape(-1, 3))
    off_middle = np.abs(rows - (geometry.n_rows - 1) / 2).reshape(len(rows), len(heights), -1)
    seen = heights[off_middle.max((0, 2)) <= geometry.n_rows / 2 + 1e-3]
    low, high = (seen[0], seen[-1]) if seen.size else (grid.center[0],) * 2
    center = np.array([(low + high) / 2, *grid.center[1:]])
    return Cylinder(center, np.array([(high - low) / 2, radius, radius]))


def check_size(zoom: Source, overview: Overview) -> None:
    grid, view = overview.grid, field_of_view(zoom)
    across, high = 2 * view.radii[1:].min() / grid.voxel_size[1], 2 * view.radii[0]
    needed = MIN_SIDE + (2 * RIM + 2 if isinstance(zoom, Scan) else 2)
    if across < needed or (high < grid.voxel_size[0] and grid.shape[0] > 1):
        raise InputError(
            f"{zoom.name} sees too little from all sides: {across:.0f} overview voxels across and "
            f"{high / grid.voxel_size[0]:.0f} high, where {needed:.0f} and 2 are "
            "needed. Keep more rows, and more columns on both sides of the axis."
        )


def outside_error(zoom: Source, overview: Overview) -> InputError:
    grid, place = overview.grid, np.round(native_grid(zoom).center, 4).tolist()
    low, top = (np.round(each, 4).tolist() for each in (grid.corner, grid.corner + grid.size))
    return InputError(
        f"{zoom.name} lies outside the overview, or shows too little of it: it is centred at "
        f"{place} mm, and {overview.source.name} reaches from {low} to {top}. Check its "
        "position: [z,y,x], or let data.register=true find it."
    )
