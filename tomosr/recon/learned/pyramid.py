"""The same scan on coarser voxels, where its views lie closer and the network sees further."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tomosr.geometry import Grid, Scan

SPARSE, DENSE_ENOUGH = 0.11, 0.15  # views for each voxel of the grid's width
LEAST_WIDTH, LEAST_DEPTH = 32, 8  # voxels of a coarse grid


def is_sparse(scan: Scan, grid: Grid) -> bool:
    """Return whether the streaks are too long for the network to remove on `grid` alone."""
    return scan.geometry.n_views < SPARSE * max(grid.shape[1:])


def coarse_levels(scan: Scan, grid: Grid) -> list[tuple[Scan, Grid]]:
    """Return the scan and the grid at each coarser level, the coarsest first."""
    levels, factor = [], 2
    while min(grid.shape[1:]) >= LEAST_WIDTH * factor:
        along_z = min(factor, max(grid.shape[0] // LEAST_DEPTH, 1))
        shape = -(-np.array(grid.shape) // (along_z, factor, factor))
        coarse = Grid(shape, grid.size / shape, grid.center)
        levels.append((_binned_to(scan, coarse), coarse))
        if scan.geometry.n_views >= DENSE_ENOUGH * shape[1:].max():
            break
        factor *= 2
    return levels[::-1]


def resized(volume: Tensor, grid: Grid) -> Tensor:
    """Return a volume interpolated to another grid of the same box."""
    return F.interpolate(volume[None, None], grid.shape, mode="trilinear")[0, 0]


def _binned_to(scan: Scan, grid: Grid) -> Scan:
    """Line integrals are averaged, unlike in `Scan.binned`, as the voxels' values are too."""
    geometry = scan.geometry
    ratios = np.divide(grid.voxel_size, geometry.default_grid().voxel_size).round()
    rows = int(np.clip(ratios[0], 1, max(geometry.n_rows // 2, 1)))
    columns = int(np.clip(ratios[2], 1, geometry.n_columns))
    views = F.avg_pool2d(torch.tensor(scan.projections), (rows, columns))
    return Scan(geometry.binned(columns, rows), views.numpy(), scan.name)
