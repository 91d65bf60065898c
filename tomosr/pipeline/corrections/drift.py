"""`shifts=auto`: the drift under which the views agree best with their own reprojection.

A small volume and the shifts are fitted together. A slow drift is nearly consistent with a
distorted sample, and shows only in the broadest detail, so the work starts very coarse.
This is projection matching, as in Gürsoy et al., Scientific Reports 7, 11818 (2017).
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Geometry, Grid, Scan
from tomosr.geometry.lazy import batches, spaced_indices
from tomosr.operators.projector import Projector
from tomosr.pipeline.corrections.shifts import beyond_rigid
from tomosr.recon.extent import radius_beyond_detector
from tomosr.support.errors import InputError
from tomosr.support.progress import progress

_LEVELS = ((24, 150), (48, 60), (96, 20))  # pixels across, and iterations
_KEPT_WIDTH = 256  # the views are held binned to about this
_FEWEST_ROWS = 6  # with fewer, only the columns' drift is found
_FITTED_VIEWS = 120
_WARM = 6  # iterations before the shifts may move
_BLUR = 0.8  # of a level's pixel: smooth enough for its voxels to explain all detail


def find_drift(scan: Scan) -> np.ndarray:
    """Return each view's drift as (view, [columns, rows]) in pixels, apart from a rigid move."""
    geometry = scan.geometry
    if geometry.n_views < 12 or geometry.n_columns < 16:
        raise InputError(f"{scan.name} has too few views or columns for shifts=auto.")
    if geometry.n_rows < _FEWEST_ROWS:
        geometry = geometry.resampled(1, geometry.n_columns)
    fitted = spaced_indices(geometry.n_views, _FITTED_VIEWS)
    images, radius = _binned(scan, fitted), radius_beyond_detector(scan)
    drift = torch.zeros(len(fitted), 2)
    sizes = {min(width, geometry.n_columns): count for width, count in reversed(_LEVELS)}
    for width, iterations in progress(sorted(sizes.items()), "Finding the drift"):
        level = _Level.of(geometry, width, radius)
        volume, drift = _fit(level, fitted, images, drift, iterations)

    views = np.arange(geometry.n_views)
    result = np.stack([np.interp(views, fitted, each) for each in drift.numpy().T], 1)
    for batch in batches(len(views), 1, _FITTED_VIEWS):
        if len(fitted) < len(views):
            images = _binned(scan, views[batch])
        expected, drift = level.projector(views[batch])(volume), torch.tensor(result[batch]).float()
        for _ in range(8):
            drift, _ = level.matched(images, expected, drift)
        result[batch] = drift.numpy()
    return beyond_rigid(result, geometry)


@dataclass(frozen=True)
class _Level:
    """The scan at one resolution. `whole` is its own geometry."""

    whole: Geometry
    geometry: Geometry
    grid: Grid

    @classmethod
    def of(cls, whole: Geometry, width: int, radius: float) -> "_Level":
        """`radius` is that of a sample wider than the view, or 0."""
        factor = whole.n_columns / width
        height = round(whole.n_rows / factor * whole.pixel[0] / whole.pixel[1])
        height = min(whole.n_rows, int(np.clip(height, 6, width)))
        geometry = whole.resampled(height, width)
        view = geometry.default_grid()
        voxel = view.voxel_size[1]
        side = max(view.shape[1], math.ceil(2.1 * radius / voxel))
        # Rays leave the field of view's top and bottom, and the sample may go on there.
        climb = np.abs(geometry.rays(0, [0, height - 1], width / 2)[1][:, 2]).max()
        extra = (
            0 if whole.is_2d else 2 * math.ceil(1 + climb * side * voxel / 2 / view.voxel_size[0])
        )
        return cls(
            whole, geometry, Grid((view.shape[0] + extra, side, side), view.voxel_size, view.center)
        )

    def projector(self, views: np.ndarray) -> Projector:
        return Projector(self.geometry.select(views), self.grid, "cpu")

    def matched(
        self, images: Tensor, expected: Tensor, drift: Tensor, free: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return the drift after a Gauss-Newton step toward `expected`, and the residual."""
        columns, rows = (self._sampler(images, drift, axis) for axis in (0, 1))
        lines = rows[0] @ images
        measured = lines @ columns[0].mT
        slopes = torch.stack([lines @ columns[1].mT, rows[1] @ images @ columns[0].mT], 1)
        mask = rows[2][:, :, None] * columns[2][:, None]
        rest, weighted = (
            self.weighted(expected - measured, mask),
            self.weighted(slopes, mask[:, None]),
        )
        matrix = torch.einsum("varc,vbrc->vab", slopes, weighted)
        # An axis along which the sample shows no detail stays put.
        matrix += torch.eye(2) * (1e-4 * matrix[:, 0, 0].mean() + 1e-30)
        step = torch.linalg.solve(matrix, torch.einsum("varc,vrc->va", slopes, rest))
        longest = self.whole.n_columns / self.geometry.n_columns / 2
        step = step.clamp(-longest, longest) if free else torch.zeros_like(step)
        return drift + step, rest - torch.einsum("varc,va->vrc", weighted, step)

    def weighted(self, images: Tensor, mask: Tensor) -> Tensor:
        """The ramp filter, under which a back projection nearly undoes a projection."""
        places = torch.arange(self.geometry.n_columns)
        apart = (places[:, None] - places).abs()
        ramp = torch.where(apart % 2 == 1, -1 / (math.pi * apart) ** 2, 0.25 * (apart == 0))
        return ((images * mask) @ ramp) * mask

    def _sampler(self, images: Tensor, drift: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
        """Matrices that blur and resample each view along an axis, and their derivative by drift.

        The third result fades out the samples that come from near the detector's edge or beyond.
        """
        size, count = self.whole.shape[2 - axis], self.geometry.shape[2 - axis]
        held = images.shape[2 - axis]
        cell, pitch = _cell(self.whole)[axis], size / count
        if size == 1:
            return (
                torch.ones(len(drift), 1, 1),
                torch.zeros(len(drift), 1, 1),
                torch.ones(len(drift), 1),
            )
        wanted = (torch.arange(count) + 0.5) * pitch + drift[:, axis, None]
        away = ((torch.arange(held) + 0.5) * cell - wanted[..., None]) / (_BLUR * pitch)
        weights = torch.softmax(-0.5 * away.clamp(-7, 7) ** 2, -1)  # denormal numbers are slow
        slopes = weights * (away - (weights * away).sum(-1, keepdim=True)) / (_BLUR * pitch)
        inside = torch.minimum(wanted, held * cell - wanted) / pitch
        return weights, slopes, (inside - 1).clamp(0, 1)


def _fit(
    level: _Level, views: np.ndarray, images: Tensor, drift: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return a non-negative volume and the drift, by accelerated projected gradient descent."""
    project, geometry = level.projector(views), level.whole.select(views)
    probe = torch.rand(level.grid.shape, generator=torch.Generator().manual_seed(0))
    for _ in range(6):
        probe = project.T(level.weighted(project(probe / probe.norm()), torch.ones(1)))
    rate = 0.85 / probe.norm()
    volume = ahead = torch.zeros(level.grid.shape)
    for i in range(_WARM + count):
        expected = project(ahead)
        drift, rest = level.matched(images, expected, drift, i >= _WARM)
        # Left free, the whole sample would wander off on the slightest flaw in the data.
        drift = torch.from_numpy(beyond_rigid(drift.numpy(), geometry)).float()
        previous, volume = volume, (ahead - rate * project.T(rest)).clamp(min=0)
        ahead = volume + i / (i + 3) * (volume - previous)
    return volume, drift


def _cell(geometry: Geometry) -> tuple[int, int]:
    """How many columns and rows are merged in the views that are held."""
    across = max(geometry.n_columns // _KEPT_WIDTH, 1)
    if geometry.n_rows < _FEWEST_ROWS:
        return across, geometry.n_rows
    return across, max(min(across, geometry.n_rows // 16), geometry.n_rows // _KEPT_WIDTH, 1)


def _binned(scan: Scan, views: np.ndarray) -> Tensor:
    across, down = _cell(scan.geometry)
    parts = batches(len(views), scan.geometry.n_rows * scan.geometry.n_columns)
    blocks = (torch.tensor(scan.projections[views[part]], dtype=torch.float32) for part in parts)
    return torch.cat([torch.nn.functional.avg_pool2d(block, (down, across)) for block in blocks])
