"""One line of each view: those rays that cross a single slice of the sample."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tomosr.geometry import Geometry, LazyProjections, Scan
from tomosr.geometry.axis import upright_roll, with_axis
from tomosr.geometry.lazy import batches, spaced_indices
from tomosr.support.cache import digest

FEWEST_VIEWS, FEWEST_COLUMNS = 16, 24
_THICKEST = 12  # rows
_STEEPEST = 0.04  # the slope up to which rays stay within one coarse slice


@dataclass(frozen=True, eq=False)
class Line:
    """`values` is (view, 1, column), and reads each view once. It meets the axis at `row`."""

    values: LazyProjections
    row: float
    name: str

    @classmethod
    def of(cls, scan: Scan) -> "Line | None":
        """Return None if the scan is too small to judge, or has no level rays, as on a helix."""
        geometry = scan.geometry
        count, height, width = geometry.shape
        if count < FEWEST_VIEWS or width < FEWEST_COLUMNS:
            return None
        thickness = min(max(width // 64, 2), _THICKEST, height)
        row = _fullest_row(scan, thickness)
        if not _is_level(geometry, row):
            return None
        rise = np.tan(np.radians(upright_roll(geometry))) * geometry.pixel[1] / geometry.pixel[0]
        middles = (row - (np.arange(width) - geometry.center) * rise).clip(0, height - 1)
        weights = ((thickness + 1) / 2 - np.abs(np.arange(height)[:, None] - middles)).clip(0, 1)
        used = np.flatnonzero(weights.max(1) > 1e-6)
        rows = slice(used[0], used[-1] + 1)
        weights = (weights[rows] / weights.sum(0)).astype(np.float32)
        known = _lines_read(digest(scan.projections, rows, weights))

        def read(views: np.ndarray, _: slice) -> np.ndarray:
            new = np.setdiff1d(views, list(known))
            for batch in batches(len(new), weights.size):
                lines = (scan.projections[new[batch], rows] * weights).sum(1, keepdims=True)
                known.update(zip(new[batch].tolist(), lines, strict=True))
            return np.array([known[view] for view in views.tolist()])

        return cls(LazyProjections((count, 1, width), read), row, scan.name)

    def lean(self, geometry: Geometry) -> float:
        """How many columns from `center` the axis meets this line."""
        slope = np.tan(np.radians(upright_roll(geometry))) * geometry.pixel[0] / geometry.pixel[1]
        return float((self.row - geometry.center_row) * slope)

    def under(self, geometry: Geometry) -> Scan:
        """The line as a scan of one row, if the whole scan had this geometry."""
        level = with_axis(geometry, geometry.center + self.lean(geometry), roll=0)
        row = round(self.row)
        return Scan(level.select(rows=slice(row, row + 1)), self.values, self.name)


@lru_cache(maxsize=3)
def _lines_read(name: str) -> dict[int, np.ndarray]:
    """Several checks want the same line, and reading it may mean decoding whole images."""
    return {}


def first_turn(geometry: Geometry, most: int) -> np.ndarray:
    """Return at most `most` views, in order of angle. A sample may change between turns."""
    views = np.flatnonzero(np.abs(geometry.angles - geometry.angles[0]) < 360)
    if len(views) < FEWEST_VIEWS:  # interlaced turns, such as by the golden angle
        views = np.arange(geometry.n_views)
    views = views[np.argsort(geometry.angles[views] % 360, kind="stable")]
    return views[spaced_indices(len(views), most)]


def _fullest_row(scan: Scan, thickness: int) -> float:
    """The row nearest the source's level in which the sample casts a fair shadow."""
    geometry = scan.geometry
    images = (scan.projections[view] for view in spaced_indices(geometry.n_views, 3))
    depth = np.mean([np.ptp(np.percentile(image, [3, 97], 1), axis=0) for image in images], 0)
    full = np.flatnonzero(depth >= 0.3 * np.percentile(depth, 90))
    row = full[np.abs(full - geometry.center_row).argmin()]
    row = geometry.center_row if abs(row - geometry.center_row) < 1 else row
    return float(np.clip(row, (thickness - 1) / 2, geometry.n_rows - (thickness + 1) / 2))


def _is_level(geometry: Geometry, row: float) -> bool:
    rows = geometry.project([geometry.position[::-1]])[0]
    climb = np.abs(geometry.rays(slice(None), row, geometry.center)[1][:, 2]).max()
    return bool(np.ptp(rows) <= 1 + geometry.n_columns / 100 and climb <= _STEEPEST)
