"""A slice's outline from the edges of its shadows, if they fit a circle or an ellipse.

A short arc grazes only two sides of a sample. A smooth curve that fits those supplies the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from tomosr.geometry import Geometry, Grid, Scan

EDGE = 0.08  # of the deepest shadow
INSIDE = np.arange(1, 4)  # pixels past that level, from which an edge is placed
TOLERANCE = 0.3  # pixels, by which the edges may miss the outline, as a root mean square


@dataclass(frozen=True)
class Outline:
    """The points `center + axes @ p` with |p| <= 1, as (x, y) in mm."""

    center: np.ndarray
    axes: np.ndarray
    kind: str

    def mask(self, grid: Grid, margin: float) -> np.ndarray:
        """The voxels whose centres lie inside, or within about `margin` mm of it."""
        points = np.stack(np.meshgrid(grid.coordinates(2), grid.coordinates(1)), -1)
        inverse = np.linalg.inv(self.axes + margin * np.eye(2))
        return np.linalg.norm((points - self.center) @ inverse.T, axis=-1)[None] < 1

    def chords(self, geometry: Geometry) -> np.ndarray:
        """The length in mm of each ray (view, 1, column) within the outline."""
        points, directions = geometry.rays(*np.indices(geometry.shape))
        inverse = np.linalg.inv(self.axes).T
        start, step = (points[..., :2] - self.center) @ inverse, directions[..., :2] @ inverse
        speed = np.linalg.norm(step, axis=-1)
        miss = (start[..., 0] * step[..., 1] - start[..., 1] * step[..., 0]) / speed
        return 2 * np.sqrt(np.maximum(1 - miss**2, 0)) / speed


def air_level(scan: Scan) -> float:
    """The line integral in air: the median of the two outer columns on each side."""
    values = np.asarray(scan.projections)
    return float(np.median(values[..., [0, 1, -2, -1]]))


def fitted_outline(scan: Scan) -> Outline | None:
    """The sample's outline, or None if its shadows leave the detector or fit no ellipse."""
    tangents = _tangents(scan.select(np.argsort(scan.geometry.angles)))
    if tangents is None:
        return None
    normals, heights = tangents
    pixel = scan.geometry.pixel[1] / scan.geometry.magnification

    def axes(shape: np.ndarray) -> np.ndarray:
        radius, a, b = np.pad(shape, (0, 3 - len(shape)))
        return np.array([[radius + a, b], [b, radius - a]])

    def misses(values: np.ndarray) -> np.ndarray:
        reach = normals @ values[:2] + np.linalg.norm(normals @ axes(values[2:]), axis=1)
        return (reach - heights) / pixel

    circle = np.linalg.lstsq(np.c_[normals, np.ones(len(normals))], heights)[0]
    ellipse = least_squares(misses, np.r_[circle, 0, 0], x_scale=pixel).x
    round_miss, oval_miss = (_beyond_noise(misses(each)) for each in (circle, ellipse))
    # A short arc fixes an ellipse's unseen axis poorly, so it must fit clearly better.
    is_round = round_miss < max(1.5 * oval_miss, TOLERANCE / 2)
    values, miss = (circle, round_miss) if is_round else (ellipse, oval_miss)
    lengths = np.linalg.eigvalsh(axes(values[2:]))
    if miss > TOLERANCE or lengths[0] < max(lengths[1] / 3, 4 * pixel):
        return None
    return Outline(values[:2], axes(values[2:]), "circle" if is_round else "ellipse")


def _beyond_noise(misses: np.ndarray) -> float:
    """The root mean square of `misses` without its noise, from the covariance of neighbours."""
    return float(np.sqrt(max(np.mean(misses[1:] * misses[:-1]), 0)))


def _tangents(scan: Scan) -> tuple[np.ndarray, np.ndarray] | None:
    """The rays that graze the sample, as outward normals (x, y) and distances from the origin."""
    values = np.asarray(scan.projections)[:, 0] - air_level(scan)
    level, views = EDGE * values.max(), np.arange(len(values))
    if air_level(scan) > level:  # the detector's edges lie in the shadow
        return None
    normals, heights = [], []
    for side in (1, -1):
        rows = values[:, ::side]
        inner = (rows > level).argmax(1)
        if inner.min() < 2 or inner.max() + INSIDE[-1] >= rows.shape[1]:
            return None
        # Blur moves any one level outward. But a round edge's squared shadow rises in a straight
        # line, which can be drawn back to 0 from beyond the blur.
        squares = rows[views, inner + INSIDE[:, None]] ** 2
        slope, offset = np.polyfit(INSIDE, squares, 1)
        columns = inner - np.clip(offset / np.maximum(slope, 1e-30), -1.5, 2)
        columns = columns if side == 1 else rows.shape[1] - 1 - columns
        points, directions = scan.geometry.rays(views, 0, columns)
        normal = directions[:, 1::-1] * (1, -1)
        along = (normal * scan.geometry.parts[2, :, :2]).sum(1, keepdims=True)
        normals.append(-side * np.sign(along) * normal / np.linalg.norm(normal, axis=1)[:, None])
        heights.append((normals[-1] * points[:, :2]).sum(1))
    return np.concatenate(normals), np.concatenate(heights)
