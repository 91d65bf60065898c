"""Detectors as the kernels want them: as matrices, and standing upright.

An upright detector has level rows, and columns that run up along z. The views of a rolled or
tilted one are resampled once, to or from a virtual upright detector that catches the same rays.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tomosr.geometry import Geometry, Grid
from tomosr.support.errors import InputError

_UP = np.array([0.0, 0.0, 1.0])


def levelled(geometry: Geometry, grid: Grid) -> Geometry:
    """A 2D scan laid flat through the grid's one slice; any other scan as it is."""
    if not geometry.is_2d:
        return geometry
    if grid.shape[0] > 1:
        raise InputError(
            f"A scan with one row gives one slice, but grid.shape={list(grid.shape)} has more. "
            "Make its first number 1."
        )
    source, detector, u, v = geometry.parts * (1, 1, 0)
    level = grid.center[0] * _UP
    source = source if geometry.beam == "parallel" else source + level
    vectors = np.hstack([source, detector + level, u, 0 * v + geometry.pixel[0] * _UP])
    return replace(geometry, vectors=vectors)


def matrices(geometry: Geometry, origin: Any = (0, 0, 0)) -> np.ndarray:
    """The projection matrices (view, 4, 4), taking (x, y, z, 1) from `origin` to (a, b, c, d).

    The point falls a / b columns and c / d rows from the detector's outer corner, and b is its
    depth as a share of the detector's. A fan beam's detector must be upright.
    """
    source, detector, u, v = geometry.parts
    corner = detector - geometry.n_columns / 2 * u - geometry.n_rows / 2 * v
    parallel = geometry.beam == "parallel"
    inverse = np.linalg.inv(np.stack([u, v, source if parallel else corner - source], 2))
    shift = inverse @ (origin - (corner if parallel else source))[..., None]
    result = np.concatenate([inverse, shift], 2)[:, [0, 2, 1, 2]]
    if parallel:
        result[:, 1::2] = 0, 0, 0, 1
    if geometry.beam == "fan":
        result[:, 2:] = [0, 0, 1, 0], [0, 0, 0, 1]
        result[:, 2, 3] = origin[2] - corner[:, 2]
        result[:, 2] /= v[:, 2:]
    return result


def corners(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The rays through the detector's four outer corners, each part as (view, corner, xyz)."""
    rows, columns = _corner_indices(geometry).T[::-1] - 0.5
    return geometry.rays(np.arange(geometry.n_views)[:, None], rows, columns)


def is_upright(geometry: Geometry) -> bool:
    _, _, u, v = geometry.parts
    lean = np.abs(u[:, 2]) * geometry.n_columns + np.hypot(v[:, 0], v[:, 1]) * geometry.n_rows
    return bool((lean < 1e-3 * min(geometry.pixel)).all() and (v[:, 2] > 0).all())


def is_steep(geometry: Geometry) -> bool:
    """Whether some ray climbs at more than 45 degrees, too steeply for an upright detector."""
    return bool(np.abs(corners(geometry)[1][..., 2]).max() > 0.5**0.5 + 1e-9)


def upright(geometry: Geometry) -> Geometry:
    """The geometry with an upright detector of like pixels, just large enough for the same rays."""
    if is_upright(geometry):
        return geometry
    source, detector, u, v = geometry.parts
    facing = geometry.normals
    leaning = np.abs(facing[:, 2:]) > 0.5  # too far over to say which way it faces
    facing = np.where(
        leaning, -source if geometry.beam == "parallel" else detector - source, facing
    )
    across = np.cross(facing, _UP)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    across *= np.where((across * u).sum(1, keepdims=True) < 0, -1, 1)

    def step(direction: np.ndarray) -> np.ndarray:
        density = [(direction * each).sum(1) / (each * each).sum(1) for each in (u, v)]
        return direction / np.hypot(*density).max()

    vectors = np.hstack([source, detector, step(across), step(0 * v + _UP)])
    virtual = replace(geometry, vectors=vectors)
    size = np.array([geometry.n_columns, geometry.n_rows])
    overshoot = np.abs(_landing(geometry, virtual) - size / 2).max((0, 1)) - size / 2
    n_columns, n_rows = np.maximum(size + 2 * np.ceil(overshoot - 1e-6).astype(int), 2).tolist()
    return replace(virtual, n_rows=n_rows, n_columns=n_columns)


def anchored_upright(geometry: Geometry) -> Geometry:
    """Like `upright`, but every window of a detector gets its pixels from the same lattice.

    So a slab of an iterative method, which takes some rows, has the whole scan's projector.
    """
    virtual = upright(geometry)
    if virtual is geometry:
        return geometry
    (source, middle, u, v), (_, _, across, up) = geometry.parts, virtual.parts
    half = (np.array([geometry.n_columns, geometry.n_rows]) - 1) / 2

    def in_steps(offsets: np.ndarray, *steps: np.ndarray) -> np.ndarray:
        return (np.linalg.pinv(np.stack(steps, 2)) @ offsets[..., None])[..., 0]

    # The lattice passes through the real pixel, perhaps beyond the edge, that faces the source.
    facing = np.array(geometry.position[::-1]) if geometry.beam == "parallel" else source
    nearest = np.floor(in_steps(facing - middle, u, v) + half + 0.3) - half
    anchor = middle + nearest[:, :1] * u + nearest[:, 1:] * v
    whole = np.round(in_steps(middle - anchor, across, up))
    vectors = np.hstack([source, anchor + whole[:, :1] * across + whole[:, 1:] * up, across, up])
    one_pixel = replace(geometry, vectors=vectors, n_rows=1, n_columns=1)
    landing = _landing(geometry, one_pixel).reshape(-1, 2)
    first = np.floor(landing.min(0) + 1e-6).astype(int)
    least = np.array([2, 2 - geometry.is_2d])
    stop = np.maximum(np.ceil(landing.max(0) - 1e-6).astype(int), first + least)
    return one_pixel.window(range(first[1], stop[1]), range(first[0], stop[0]))


def homographies(real: Geometry, virtual: Geometry) -> np.ndarray:
    """(view, 3, 3), taking (column, row, 1) from the real detector's corner to the virtual's."""

    def from_basis(points: np.ndarray) -> np.ndarray:
        points = np.concatenate([points, np.ones_like(points[..., :1])], -1).swapaxes(-1, -2)
        scales = np.linalg.solve(points[..., :3], points[..., 3:])
        return points[..., :3] * scales.swapaxes(-1, -2)

    return from_basis(_landing(real, virtual)) @ np.linalg.inv(from_basis(_corner_indices(real)))


def warp(images: Tensor, maps: np.ndarray, shape: tuple[int, int], mode: str) -> Tensor:
    """(channel, view, row, column) resampled to `shape`; `maps` take new pixels to old ones."""
    points = _sample_points(maps, images.shape[2:], shape, images)
    stack = _stacked(images, len(points))
    return _unstacked(grid_sample(stack, points, mode, "border", align_corners=False), len(images))


def warp_transpose(images: Tensor, maps: np.ndarray, shape: tuple[int, int]) -> Tensor:
    """The transpose of the bilinear `warp` from images of `shape` to these."""
    points = _sample_points(maps, shape, images.shape[2:], images)
    stack = _stacked(images, len(points))
    bilinear, border, old = 0, 1, stack.new_empty(*stack.shape[:2], *shape)
    spread, _ = torch.ops.aten.grid_sampler_2d_backward(
        stack, old, points, bilinear, border, False, (True, False)
    )
    return _unstacked(spread, len(images))


def ray_lengths(geometry: Geometry, like: Tensor) -> tuple[Tensor, Tensor]:
    """The squared horizontal and vertical lengths of the rays to an upright detector's pixels.

    They are (view, 1, column) and (view, row, 1), with one view if all are alike.
    """
    geometry = distinct_views(geometry)
    source, detector, _, v = geometry.parts
    level = (level_rays(geometry) ** 2).sum(-1)
    rows = np.arange(geometry.n_rows) - (geometry.n_rows - 1) / 2
    if geometry.beam == "cone":
        rise = (detector - source)[:, 2:] + rows * v[:, 2:]
    elif geometry.beam == "parallel":
        rise = source[:, 2:]
    else:
        rise = np.zeros_like(source[:, 2:])
    return compact(level[:, None], like), compact(rise[..., None] ** 2, like)


def level_rays(geometry: Geometry) -> np.ndarray:
    """The horizontal vectors (view, column, xy) from the source to an upright detector."""
    source, detector, u, _ = geometry.parts[:, :, None, :2]
    columns = np.arange(geometry.n_columns)[:, None] - (geometry.n_columns - 1) / 2
    if geometry.beam == "parallel":
        return 0 * columns - source
    return detector + columns * u - source


def distinct_views(geometry: Geometry) -> Geometry:
    """The geometry's first view if all others are rotations of it about the axis, else all."""
    parts = geometry.moved(np.negative(geometry.position)).parts
    level = parts[..., 0] + 1j * parts[..., 1]
    turned = np.stack([level * np.exp(-1j * np.angle(level[0])), parts[..., 2]])
    sizes = np.linalg.norm(parts[:, :1], axis=2) + geometry.pixel[1]
    alike = (np.abs(turned - turned[..., :1]) <= 1e-10 * sizes).all()
    return geometry.select(slice(1)) if alike else geometry


def compact(per_view: np.ndarray, like: Tensor) -> Tensor:
    """`per_view` as a tensor, cut to one view that broadcasts if all views are alike."""
    alike = np.abs(per_view - per_view[0]).max() <= 1e-9 * np.abs(per_view[0]).max()
    return torch.from_numpy(per_view[:1] if alike else per_view).to(like)


def _corner_indices(geometry: Geometry) -> np.ndarray:
    return np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]) * (geometry.n_columns, geometry.n_rows)


def _landing(real: Geometry, virtual: Geometry) -> np.ndarray:
    """(view, corner, 2): the virtual detector's (column, row) at the real one's corners."""
    points = np.pad(corners(real)[0], ((0, 0), (0, 0), (0, 1)), constant_values=1)
    mapped = points @ matrices(virtual).transpose(0, 2, 1)
    return mapped[..., ::2] / mapped[..., 1::2]


def _sample_points(maps: np.ndarray, old: Any, new: Any, like: Tensor) -> Tensor:
    """Where `grid_sample` finds each new pixel: once if the views are alike, as on a circle."""
    maps = np.array([[2 / old[1], 0, -1], [0, 2 / old[0], -1], [0, 0, 1]]) @ maps
    unit = compact(maps, like)[..., None, None]
    rows, columns = (torch.arange(count).to(like) + 0.5 for count in new)
    points = unit[:, :, 0] * columns + (unit[:, :, 1] * rows[:, None] + unit[:, :, 2])
    return (points[:, :2] / points[:, 2:]).permute(0, 2, 3, 1)


def _stacked(images: Tensor, n_maps: int) -> Tensor:
    return images.transpose(0, 1).reshape(n_maps, -1, *images.shape[2:])


def _unstacked(stack: Tensor, n_channels: int) -> Tensor:
    return stack.reshape(-1, n_channels, *stack.shape[2:]).transpose(0, 1)
