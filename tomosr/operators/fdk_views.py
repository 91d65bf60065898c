"""FDK's steps before back projection: bin the views, resample them upright, weight and pad."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from tomosr.geometry import Geometry, Grid
from tomosr.operators import detector, redundancy
from tomosr.operators.backend import even_slices
from tomosr.operators.cpu.bicubic import warp_bicubic
from tomosr.operators.filters import row_filter
from tomosr.support.errors import InputError

_CACHE_BYTES = 3e6  # of views for each thread at once; fewer would mean more waits for all threads


class ViewPlan:
    """The part of FDK that is the same for every slab of a grid."""

    def __init__(self, geometry: Geometry, grid: Grid, may_bin: bool, overhang: Any) -> None:
        geometry = detector.levelled(geometry, grid)
        if detector.is_steep(geometry):
            raise InputError(
                "FDK needs rays within 45 degrees of level, and this scan has steeper ones. "
                "Check its geometry, or use recon=sirt, recon=art or recon=cgls."
            )
        self.bins = _bins(geometry, grid) if may_bin else (1, 1)
        self.binned = geometry.binned(self.bins[1], row_factor=self.bins[0])
        self.upright = detector.upright(self.binned)
        self.maps = None
        if self.upright is not self.binned:
            self.maps = np.linalg.inv(detector.homographies(self.binned, self.upright))
        like = torch.empty(0, dtype=torch.float32)
        self.weights = detector.compact(_column_weights(self.binned, self.upright)[:, None], like)
        self.lengths = detector.ray_lengths(self.upright, like)
        self.tails = _tails(self.upright, np.broadcast_to(overhang, 2))


class FilteredViews:
    """The window of filtered views that one slab needs.

    `rows` are the scan's rows to read. They become the `upright_rows` of the plan's detector, and
    `geometry` describes what `__call__` makes of those.
    """

    def __init__(self, plan: ViewPlan, slab: Grid, taps: Tensor | str) -> None:
        self._plan, upright = plan, plan.upright
        self.upright_rows, columns = window(upright, slab)
        self._binned_rows = (
            self.upright_rows if plan.maps is None else _source_rows(plan, self.upright_rows)
        )
        self.rows = slice(*(end * plan.bins[0] for end in _ends(self._binned_rows)))
        self.geometry = upright.window(self.upright_rows, columns)
        before, after = (len(tail) for tail in plan.tails)
        self._width = before + upright.n_columns + after
        wanted = range(columns.start + before, columns.stop + before)
        self._convolve = row_filter(taps, self._width, wanted)

    def __call__(self, images: Tensor, views: slice) -> Iterator[Tensor]:
        """Filter (channel, view, `rows`, column), a few views at a time to stay in the cache."""
        size = _CACHE_BYTES * torch.get_num_threads() / (4 * len(self.upright_rows) * self._width)
        size = math.inf if images.is_cuda else size / len(images)
        groups = even_slices(images.shape[1], min(size, images.shape[1]))
        pieces = images.split([group.stop - group.start for group in groups], 1)
        for group, piece in zip(groups, pieces, strict=True):
            some = slice(views.start + group.start, views.start + group.stop)
            yield self._convolve(self._extended(self.weighted(piece, some)))

    def weighted(self, images: Tensor, views: slice) -> Tensor:
        """(channel, view, `rows`, column) on the upright detector, ready to be extended."""
        plan, rows = self._plan, self.upright_rows
        if plan.bins != (1, 1):
            images = avg_pool2d(images, plan.bins)
        if plan.maps is not None:
            maps = _moved(-self._binned_rows.start) @ plan.maps[views] @ _moved(rows.start)
            shape = len(rows), plan.upright.n_columns
            if images.is_cpu and not images.requires_grad:
                images = warp_bicubic(images, maps, shape)
            else:
                images = detector.warp(images, maps, shape, "bicubic")
        weights = plan.weights[views] if len(plan.weights) > 1 else plan.weights
        alike = self._shared_inverse_lengths
        inverse = self._inverse_lengths(views, images.device) if alike is None else alike.to(images)
        return (images * inverse).mul_(weights.to(images.device))

    @cached_property
    def _shared_inverse_lengths(self) -> Tensor | None:
        alike = all(len(each) == 1 for each in self._plan.lengths)
        return self._inverse_lengths(slice(1), "cpu") if alike else None

    def _inverse_lengths(self, views: slice, device: Any) -> Tensor:
        """The reciprocal of each ray's length."""
        level, rise = (
            (each[views] if len(each) > 1 else each).to(device) for each in self._plan.lengths
        )
        if rise.shape[1] > 1:
            rise = rise[:, self.upright_rows.start : self.upright_rows.stop]
        return (level + rise).rsqrt()

    def _extended(self, images: Tensor) -> Tensor:
        before, after = (tail.to(images.device) for tail in self._plan.tails)
        return torch.cat([images[..., :1] * before.flip(0), images, images[..., -1:] * after], -1)


def window(upright: Geometry, slab: Grid) -> tuple[range, range]:
    """The rows and columns that a slab's voxels fall on.

    Columns go on beyond the detector, as filtered rows do: they are what empties the corners of a
    slice, and completes the far side of a half-acquisition.
    """
    ends = [slab.coordinates(axis)[[0, -1]] for axis in (2, 1, 0)]
    mapped = detector.matrices(upright) @ np.array(list(itertools.product(*ends, [1]))).T
    n_rows, n_columns = upright.n_rows, upright.n_columns
    if mapped[:, 1].min() <= 0:  # the slab reaches behind the source
        return range(n_rows), range(-n_columns, 2 * n_columns)
    rows, columns = mapped[:, 2] / mapped[:, 3], mapped[:, 0] / mapped[:, 1]
    return _covering(rows, 0, n_rows), _covering(columns, -2 * n_columns, 3 * n_columns)


def _covering(positions: np.ndarray, low: int, high: int, margin: float = 0.51) -> range:
    """The pixels that interpolation at `positions` uses; two at least, as one row means 2D."""
    start = max(min(math.floor(positions.min() - margin), high - 2), low)
    return range(start, min(max(math.ceil(positions.max() + margin), start + 2), high))


def _source_rows(plan: ViewPlan, rows: range) -> range:
    points = itertools.product((0, plan.upright.n_columns), _ends(rows), [1])
    mapped = plan.maps @ np.array(list(points)).T
    return _covering(mapped[:, 1] / mapped[:, 2], 0, plan.binned.n_rows, margin=2)


def _ends(span: range) -> tuple[int, int]:
    return span.start, span.stop


def _moved(rows: int) -> np.ndarray:
    return np.array([[1, 0, 0], [0, 1, rows], [0, 0, 1]])


def _bins(geometry: Geometry, grid: Grid) -> tuple[int, int]:
    """The (row, column) binning that keeps voxels much larger than a pixel from aliasing."""
    natural = geometry.default_grid().voxel_size
    rows = min(grid.voxel_size[0] / natural[0], geometry.n_rows / 8)
    columns = min(min(grid.voxel_size[1:]) / natural[2], geometry.n_columns / 8)
    return max(int(rows + 1e-6), 1), max(int(columns + 1e-6), 1)


def _column_weights(real: Geometry, upright: Geometry) -> np.ndarray:
    """FDK's weights (view, column), except for the division by each ray's length."""
    upright = detector.distinct_views(upright)
    source, middle, u, _ = upright.parts
    normals, pitch = upright.normals, np.linalg.norm(u, axis=1)
    if upright.beam == "parallel":  # the detector need not face the rays squarely
        scale = pitch * np.abs((redundancy.toward_axis(upright) * normals[:, :2]).sum(1))
    else:
        scale = pitch * ((middle - source) * normals).sum(1)
    lever = (detector.level_rays(upright) * redundancy.toward_axis(upright)[:, None]).sum(-1)
    return redundancy.ray_weights(real, upright) * (lever / scale[:, None])


def _tails(upright: Geometry, overhang: np.ndarray) -> list[Tensor]:
    """The factors that extend each row beyond its two ends, for a truncated sample.

    They fall as the shadow of a cylinder about the axis would.
    """
    width = upright.n_columns
    tails = []
    for edge, share in zip((upright.center, width - 1 - upright.center), overhang, strict=True):
        edge, beyond = max(edge, 0), share * width
        distances = edge + np.arange(1, math.ceil(beyond))
        squares = ((edge + beyond) ** 2 - distances**2) / (beyond * (2 * edge + beyond))
        tails.append(torch.tensor(np.sqrt(squares), dtype=torch.float32))
    return tails
