"""A made-up scan: a random sample in a random scanner, with the volume that it should give."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from tomosr.geometry import Geometry, Grid, Scan
from tomosr.operators.projector import Projector
from tomosr.recon.extent import rows_seeing
from tomosr.simulate.materials.faults import with_contradictions, with_noise, with_trends
from tomosr.simulate.materials.sample import random_sample
from tomosr.simulate.materials.space import Space, log_uniform

# The grids, and how often each is drawn. The streaks of few views need a wide one to show.
SHAPES = {
    (16, 64, 64): 4,
    (32, 48, 48): 1.5,
    (12, 80, 80): 2,
    (8, 112, 112): 1.5,
    (2, 160, 160): 0.7,
    (1, 128, 128): 1.5,
    (1, 192, 192): 1.5,
    (1, 288, 288): 0.8,
}
FINER = 2  # the sample is scanned on a grid this much finer than the one to reconstruct on


@dataclass(frozen=True)
class MadeUpScan:
    """`truth` and `in_view` lie on `grid`. With `has_trends`, the scan leaves slow trends open."""

    scan: Scan
    grid: Grid
    truth: Tensor
    in_view: Tensor
    has_trends: bool


def made_up_scan(
    rng: np.random.Generator,
    shape: tuple[int, int, int] | None = None,
    contradictions: bool = True,
    is_plain: bool = False,
) -> MadeUpScan:
    """A voxel is 1 mm wide, and the sample's main phase attenuates by about 1/mm.

    A plain scan has sharp edges between a few uniform phases, as many made things do.
    """
    if shape is None:
        odds = np.array(list(SHAPES.values()))
        shape = list(SHAPES)[rng.choice(len(odds), p=odds / odds.sum())]
    is_truncated = rng.random() < 0.15
    geometry, grid = _random_scanner(rng, shape, rng.uniform(0.6, 0.9) if is_truncated else 1)

    fine = grid.refined(FINER)
    stretch = rng.choice([1, log_uniform(rng, 2, 30)], p=[0.75, 0.25])
    sample = random_sample(Space(rng, fine.shape, 1 / FINER, stretch), is_truncated, is_plain)
    # The scanner's own blur counts as part of the sample: no scan tells how to undo it.
    blurs = (0.15, 0.8) if is_plain else (0.3, 0.9) if rng.random() < 0.7 else (0.9, 2.2)
    blur = log_uniform(rng, *blurs)
    sample = _along_each_axis(sample, [_blur_matrix(side, blur * FINER) for side in fine.shape])
    truth = _along_each_axis(sample, [_centres_matrix(side) for side in fine.shape])

    views = Projector(geometry, fine, "cpu")(sample).numpy()
    has_trends = rng.random() < 0.3
    if has_trends:
        views = with_trends(rng, views)
    if contradictions:
        views = with_contradictions(rng, views, geometry, grid)
    # FDK's noise, over the sample's attenuation, is about the first factor.
    level = log_uniform(rng, 0.015, 2.5) * math.sqrt(geometry.n_views)
    views = with_noise(rng, views, level * float(truth.square().mean().sqrt()))
    scan = Scan(geometry, views.astype(np.float32), "a made-up scan")
    return MadeUpScan(scan, grid, truth, _in_view(geometry, grid), has_trends or is_truncated)


def _random_scanner(
    rng: np.random.Generator, shape: tuple[int, int, int], share_in_view: float
) -> tuple[Geometry, Grid]:
    depth, _, width = shape
    pixel = rng.choice([1, 2, rng.uniform(1, 2), rng.uniform(0.6, 1)], p=[0.7, 0.14, 0.08, 0.08])
    is_parallel, distance = rng.random() < 0.35, width * log_uniform(rng, 1.5, 10)
    fan = 0 if is_parallel else 2 * math.degrees(math.asin(width / 2 / distance))
    n_columns = round(share_in_view * width / pixel / math.cos(math.radians(fan / 2)))
    center = (n_columns - 1) / 2 + rng.uniform(-1.5, 1.5)

    arcs = [360, 180 + fan + rng.choice([0, 15]), rng.uniform(110, 175)]
    arc = rng.choice(arcs, p=[0.25, 0.72, 0.03] if is_parallel else [0.77, 0.2, 0.03])
    n_views = round(
        log_uniform(rng, 7, 0.6 * width)
        if rng.random() < 0.7
        else log_uniform(rng, 0.5 * width, 130 + 0.3 * width)
    )
    if arc == 360 and rng.random() < 0.12:  # an offset detector sees half of the sample at a time
        n_columns, n_views = round(n_columns * rng.uniform(0.58, 0.75)), n_views + 8
    steps = np.arange(n_views) + rng.choice([0, 0, 0, 0.2]) * rng.normal(size=n_views)
    angles = steps * arc / (n_views + rng.choice([0, rng.uniform(-0.5, 0.5)])) + rng.uniform(0, 360)

    # A slab away from the source's level shows what a wide cone does.
    is_raised = depth >= 12 and not is_parallel and rng.random() < 0.3
    height = distance * math.tan(math.radians(rng.uniform(0, 8))) if is_raised else 0
    grid = Grid(shape, 1.0, (height, 0, 0))
    geometry = Geometry.circular(
        beam="parallel" if is_parallel else "cone" if depth > 2 else "fan",
        angles=angles,
        n_rows=1 if depth == 1 else 2 * math.ceil((height + depth) * 2 / pixel),
        n_columns=n_columns,
        pixel=pixel if is_parallel else (2 * pixel if depth > 2 else pixel, 2 * pixel),
        source_origin=None if is_parallel else distance,
        source_detector=None if is_parallel else 2 * distance,
        center=center,
    )
    return geometry.select(rows=rows_seeing(geometry, grid)), grid


def _in_view(geometry: Geometry, grid: Grid) -> Tensor:
    """Whether each voxel of a slice lies within the circle that the detector sweeps."""
    pixels = max(geometry.center, geometry.n_columns - 1 - geometry.center) + 0.5
    radii = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))
    return torch.from_numpy(radii < pixels * geometry.pixel[1] / geometry.magnification)


def _along_each_axis(values: Tensor, matrices: list[np.ndarray]) -> Tensor:
    z, y, x = (torch.from_numpy(each).float() for each in matrices)
    return y @ (z @ values.flatten(1)).view(len(z), *values.shape[1:]) @ x.T


def _blur_matrix(side: int, sigma: float) -> np.ndarray:
    return gaussian_filter1d(np.eye(side), sigma, axis=0, mode="nearest")


def _centres_matrix(side: int) -> np.ndarray:
    """Cubic interpolation from the fine samples to the centres of the voxels."""
    if side == 1:
        return np.ones((1, 1))
    padded = np.eye(side)[np.arange(-1, side + 1).clip(0, side - 1)]
    return (9 * (padded[1:-2:2] + padded[2:-1:2]) - padded[:-3:2] - padded[3::2]) / 16
