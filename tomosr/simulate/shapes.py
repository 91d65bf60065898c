"""Ellipsoids: their exact line integrals in any geometry, and their picture on a grid."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from tomosr.geometry import Geometry, Grid
from tomosr.operators.backend import even_slices
from tomosr.operators.threads import thread_map
from tomosr.support.kernel_cache import cached_njit

_CUBE = np.array(list(itertools.product((-1, 1), repeat=3)))


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """`center` and `radii` are (z, y, x) in mm, and one radius makes a ball. Values add up.

    The columns of `rotation`, a 3 x 3 matrix in (z, y, x), are the directions of the radii.
    """

    center: Sequence[float] | np.ndarray
    radii: float | Sequence[float] | np.ndarray
    value: float = 1.0
    rotation: np.ndarray | None = None

    @property
    def axes(self) -> np.ndarray:
        """The matrix that takes the unit ball to this shape, in (z, y, x)."""
        return (np.eye(3) if self.rotation is None else self.rotation) * np.asarray(self.radii)


def line_integrals(shapes: Sequence[Ellipsoid], geometry: Geometry, rays: int = 1) -> np.ndarray:
    """Exact projections (view, row, column) of the shapes.

    Each pixel is the mean of `rays` by `rays` rays, or of `rays` in all in 2D.
    """
    result = np.zeros(geometry.shape, np.float32)
    if not len(shapes):
        return result
    centers, axes, values = _arrays(shapes)
    centers, axes = centers[:, ::-1].copy(), axes[:, ::-1]
    to_ball = np.linalg.inv(axes)
    boxes = centers[:, None] + _CUBE @ axes.transpose(0, 2, 1)
    offsets = (np.arange(rays) + 0.5) / rays - 0.5
    row_offsets = np.zeros(1) if geometry.is_2d else offsets

    def project(views: slice) -> None:
        some = geometry.select(views)
        windows = _windows(some, boxes)
        source, middle, u, v = some.parts
        first = middle - (some.n_rows - 1) / 2 * v - (some.n_columns - 1) / 2 * u
        ray = np.stack([first - source, u, v], 1)
        if some.beam == "parallel":
            ray = np.stack([source, 0 * u, 0 * v], 1)
        elif some.beam == "fan":
            ray[..., 2] = 0
        frames = np.concatenate([np.stack([first, u, v], 1), ray], 1)
        _add_chords(result[views], frames, windows, centers, to_ball, values, row_offsets, offsets)

    thread_map(project, even_slices(geometry.n_views, 8))
    return result


def rasterise(shapes: Sequence[Ellipsoid], grid: Grid, samples: int = 4) -> np.ndarray:
    """The shapes as a volume (z, y, x), each voxel the mean of `samples` points along each axis.

    A single slice has no thickness.
    """
    result = np.zeros(grid.shape, np.float32)
    if not len(shapes):
        return result
    centers, axes, values = _arrays(shapes)
    centers = (centers - grid.corner) / grid.voxel_size - 0.5
    axes = axes / np.array(grid.voxel_size)[:, None]
    reach = np.linalg.norm(axes, axis=2) + 0.5
    boxes = np.stack([np.ceil(centers - reach), np.floor(centers + reach) + 1], 2)
    boxes = boxes.clip(0, np.array(grid.shape)[:, None]).astype(np.int64)
    offsets = (np.arange(samples) + 0.5) / samples - 0.5
    points = np.array(
        list(itertools.product(offsets if grid.shape[0] > 1 else [0], offsets, offsets))
    )
    arrays = boxes, centers, np.linalg.inv(axes), values, points
    slabs = even_slices(grid.shape[0], 16)
    thread_map(lambda slab: _add_coverage(result, slab.start, slab.stop, *arrays), slabs)
    return result


def _arrays(shapes: Sequence[Ellipsoid]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    centers = np.array([shape.center for shape in shapes], float)
    axes = np.array([shape.axes for shape in shapes], float)
    return centers, axes, np.array([shape.value for shape in shapes], float)


def _windows(geometry: Geometry, boxes: np.ndarray) -> np.ndarray:
    """(view, shape, 4): the first and last row and column that each shape's box can shade."""
    ends = []
    with np.errstate(divide="ignore", invalid="ignore"):
        landings = geometry.project(boxes.reshape(-1, 3))
    behind = np.zeros((geometry.n_views, len(boxes)), bool)
    if geometry.beam != "parallel":  # a box that reaches behind the source can shade anything
        depths = np.einsum("scx,vx->vsc", boxes, geometry.normals).min(2)
        behind = depths <= (geometry.parts[0] * geometry.normals).sum(1)[:, None] + 1e-9
    for landing, count in zip(landings, geometry.shape[1:], strict=True):
        landing = landing.reshape(geometry.n_views, -1, 8)
        ends.append(np.where(behind, 0, np.floor(landing.min(2))).clip(0, count))
        ends.append(np.where(behind, count, np.ceil(landing.max(2)) + 1).clip(0, count))
    return np.stack(ends, 2).astype(np.int64)


@cached_njit(nogil=True, fastmath=True, error_model="numpy")
def _add_chords(
    images: np.ndarray,
    frames: np.ndarray,  # (view, 6, xyz): a ray's point, then its direction, as (first, u, v)
    windows: np.ndarray,
    centers: np.ndarray,
    to_ball: np.ndarray,
    values: np.ndarray,
    row_offsets: np.ndarray,
    column_offsets: np.ndarray,
) -> None:
    local = np.empty((6, 3))
    for view in range(len(images)):
        world = frames[view]
        for shape in range(len(values)):
            for part in range(6):
                for axis in range(3):
                    local[part, axis] = 0
                    for k in range(3):
                        offset = world[part, k] - (centers[shape, k] if part == 0 else 0)
                        local[part, axis] += to_ball[shape, axis, k] * offset
            top, bottom, left, right = windows[view, shape]
            weight = 2 * values[shape] / (len(row_offsets) * len(column_offsets))
            for row in range(top, bottom):
                line = images[view, row, left:right]
                for down in row_offsets:
                    for along in column_offsets:
                        _add_row(line, world, local, row + down, left + along, weight)


@njit(inline="always")
def _add_row(
    line: np.ndarray, world: np.ndarray, local: np.ndarray, row: float, left: float, weight: float
) -> None:
    point, direction, ray = _along(local, 0, row), _along(local, 3, row), _along(world, 3, row)
    for index in range(len(line)):
        px, py, pz = _at(point, left + index)
        dx, dy, dz = _at(direction, left + index)
        x, y, z = _at(ray, left + index)
        speed = dx * dx + dy * dy + dz * dz
        miss = (py * dz - pz * dy) ** 2 + (pz * dx - px * dz) ** 2 + (px * dy - py * dx) ** 2
        line[index] += weight * np.sqrt(max(speed - miss, 0.0) * (x * x + y * y + z * z)) / speed


@njit
def _along(frame: np.ndarray, part: int, row: float) -> tuple[float, ...]:
    """A vector at column 0 of a row, then its step for each column."""
    x = frame[part, 0] + row * frame[part + 2, 0]
    y = frame[part, 1] + row * frame[part + 2, 1]
    z = frame[part, 2] + row * frame[part + 2, 2]
    return x, y, z, frame[part + 1, 0], frame[part + 1, 1], frame[part + 1, 2]


@njit
def _at(line: tuple[float, ...], column: float) -> tuple[float, float, float]:
    return line[0] + column * line[3], line[1] + column * line[4], line[2] + column * line[5]


@cached_njit(nogil=True, fastmath=True, error_model="numpy")
def _add_coverage(
    volume: np.ndarray,
    start: int,
    stop: int,
    boxes: np.ndarray,
    centers: np.ndarray,
    to_ball: np.ndarray,
    values: np.ndarray,
    points: np.ndarray,
) -> None:
    for shape in range(len(values)):
        box, matrix, center = boxes[shape], to_ball[shape], centers[shape]
        margin = 0.0  # the furthest that a sample point lies from its voxel's centre
        for point in points:
            margin = max(margin, np.sqrt(_squared_radius(matrix, point[0], point[1], point[2])))
        inner, outer = max(1 - margin, 0.0) ** 2, (1 + margin) ** 2
        for k in range(max(box[0, 0], start), min(box[0, 1], stop)):
            for j in range(box[1, 0], box[1, 1]):
                for i in range(box[2, 0], box[2, 1]):
                    z, y, x = k - center[0], j - center[1], i - center[2]
                    squared = _squared_radius(matrix, z, y, x)
                    if squared < inner:
                        volume[k, j, i] += values[shape]
                    elif squared <= outer:
                        inside = 0
                        for n in range(len(points)):
                            shifted = z + points[n, 0], y + points[n, 1], x + points[n, 2]
                            inside += _squared_radius(matrix, *shifted) <= 1
                        volume[k, j, i] += values[shape] * inside / len(points)


@njit(fastmath=True)
def _squared_radius(matrix: np.ndarray, z: float, y: float, x: float) -> float:
    total = 0.0
    for axis in range(3):
        total += (matrix[axis, 0] * z + matrix[axis, 1] * y + matrix[axis, 2] * x) ** 2
    return total
