"""The grid that an iterative method must solve on.

Whatever attenuates a ray outside the grid would be blamed on the voxels inside it. So the grid
grows to hold all of the sample that its rays cross, as far as the projections reveal it.
"""

import numpy as np

from tomosr.geometry import Geometry, Grid, Scan
from tomosr.operators.redundancy import is_off_centre
from tomosr.recon.overhang import mean_profile, overhangs, sample_views

_FURTHEST = 0.5  # detector widths beyond each side; the work grows with the square


def rows_seeing(geometry: Geometry, grid: Grid, margin: int = 0) -> slice:
    """The detector rows whose rays can cross the grid, and `margin` more on either side.

    There are at least two, as a scan of one row would count as 2D.
    """
    if geometry.is_2d:
        return slice(None)
    low, high = np.add(row_ranges(geometry, grid), [[-margin], [margin]])
    start = int(np.clip(np.floor(low.min() + 1e-6), 0, geometry.n_rows - 2))
    return slice(start, int(np.clip(np.ceil(high.max() - 1e-6), start + 2, geometry.n_rows)))


def row_ranges(geometry: Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Where the grid's shadow begins and ends in each view, in rows from the detector's edge."""
    depths = ((grid.corners - geometry.parts[0][:, None]) * geometry.normals[:, None]).sum(-1)
    if geometry.beam != "parallel" and depths.min() <= 0:
        return np.zeros(geometry.n_views), np.full(geometry.n_views, geometry.n_rows)
    rows = geometry.project(grid.corners)[0] + 0.5
    return rows.min(1), rows.max(1)


def margins(scan: Scan, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """How many voxels to add before and after each axis of the grid."""
    geometry, low, high = scan.geometry, grid.corner, grid.corner + grid.size
    points, directions = _shaded_rays(scan)
    if len(points):
        axis = np.array(geometry.position[:0:-1])
        level, sideways, distances = _seen_from_above(points, directions, axis)
        beyond = radius_beyond_detector(scan)
        radius = beyond or np.abs(distances).max()
        sides = (grid.corners[:, None, :2] - axis) * sideways
        missed = np.abs(np.sign(sides.sum(-1) - distances).sum(0)) == len(sides)
        if beyond or missed.any():
            reach = radius + (0 if beyond else 2 * geometry.pixel[1] / geometry.magnification)
            low[1:] = np.minimum(low[1:], axis[::-1] - reach)
            high[1:] = np.maximum(high[1:], axis[::-1] + reach)
        if not geometry.is_2d:  # where the rays enter and leave the sample's cylinder
            nearest = ((axis - points[:, :2]) * directions[:, :2]).sum(1) / level**2
            half = np.sqrt(np.maximum(radius**2 - distances**2, 0)) / level
            middle, climb = points[:, 2] + nearest * directions[:, 2], half * directions[:, 2]
            spread = np.abs(climb).clip(max=radius) + geometry.default_grid().voxel_size[0] / 2
            low[0] = min(low[0], (middle - spread).min())
            high[0] = max(high[0], (middle + spread).max())
    added = np.array([grid.corner - low, high - grid.corner - grid.size]) / grid.voxel_size
    before, after = np.ceil(added - 1e-3).astype(int)
    return before, after


def cylinder_value(scan: Scan, radius: float) -> float:
    """The attenuation of the uniform cylinder about the axis that fits the scan best."""
    views, rows, values = _sample(scan)
    view, row, column = np.indices(values.shape).reshape(3, -1)
    rays = scan.geometry.rays(views[view], rows[row], column)
    level, _, distances = _seen_from_above(*rays, np.array(scan.geometry.position[:0:-1]))
    chords = 2 * np.sqrt(np.maximum(radius**2 - distances**2, 0)) / level
    return float(chords @ values.ravel() / (chords @ chords or 1))


def _seen_from_above(
    points: np.ndarray, directions: np.ndarray, axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each ray's horizontal length, horizontal normal, and signed distance from the axis."""
    level = np.linalg.norm(directions[:, :2], axis=1).clip(1e-6)
    sideways = directions[:, 1::-1] * (1, -1) / level[:, None]
    return level, sideways, ((points[:, :2] - axis) * sideways).sum(1)


def _sample(scan: Scan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some views, some rows, and their line integrals."""
    views, n_rows = sample_views(scan), scan.geometry.n_rows
    rows = np.unique(np.linspace(0, n_rows - 1, 32).round().astype(int))
    return views, rows, np.stack([scan.projections[view][rows] for view in views])


def _shaded_rays(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """A sample of the rays that clearly cross matter: a point on each, and its direction."""
    views, rows, values = _sample(scan)
    noise = max(-values.min(), 0)
    view, row, column = np.nonzero(values > 0.05 * max(values.max(), 0) + 1.5 * noise)
    return scan.geometry.rays(views[view], rows[row], column)


def radius_beyond_detector(scan: Scan) -> float:
    """The radius of a sample wider than the detector; 0 for one that fits."""
    geometry = scan.geometry
    edges = geometry.center, geometry.n_columns - 1 - geometry.center
    pixels = [
        edge + min(share, _FURTHEST) * geometry.n_columns
        for edge, share in zip(edges, overhangs(mean_profile(scan), geometry.center), strict=True)
        if share is not None and (edge == max(edges) or not is_off_centre(geometry))
    ]
    return max(pixels, default=0) * geometry.pixel[1] / geometry.magnification
