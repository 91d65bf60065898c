"""DART's start for one material in a slice that was seen over a short arc.

SIRT smears such a slice along the beam, beyond what DART can mend. Three things pin it down: the
outline, an upper bound, which the solid rim reveals, and total variation with a growing pull toward
air or matter.
"""

import logging
import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tomosr.geometry import Grid, Scan
from tomosr.operators.projector import Projector
from tomosr.recon.dart.outline import Outline, air_level, fitted_outline
from tomosr.recon.dart.report import estimate_noise, root_mean_square
from tomosr.recon.system import System, interleaved
from tomosr.recon.tv.solver import Solver
from tomosr.support.progress import progress

log = logging.getLogger(__name__)

MIN_WEDGE = 60  # degrees without a view, out of 180
MIN_VIEWS, VIEWS, SUBSETS = 10, 32, 4
WIDTH = 128  # voxels across the sample; DART then refines the edges
ROUNDS, STEPS, MOMENTUM = 12, 110, 0.98
WEIGHT = 1.2  # of total variation, for line integrals in voxels of matter
PULL = 2.5  # toward air or matter in the last round, over that weight
BLURRED = 2  # pixels within the outline, whose rays tell nothing of the attenuation
MAX_MISFIT = 0.012  # of the projections' size, beyond their noise
BINS, RIM_BINS = 32, 5  # of chord lengths; the rim must be solid in the first few
RIM_SPREAD = 0.25  # by which its attenuation may vary over those


def is_short_arc(scan: Scan) -> bool:
    directions = np.sort(scan.geometry.angles % 180)
    wedge = np.diff(directions, append=directions[0] + 180).max()
    return scan.geometry.is_2d and len(directions) >= MIN_VIEWS and wedge >= MIN_WEDGE


def short_arc_start(scan: Scan, grid: Grid, backend: str) -> tuple[np.ndarray, float] | None:
    """The share of matter in each voxel, and its attenuation; None without a smooth, solid rim."""
    outline = fitted_outline(scan)
    curve = _path_lengths(scan, outline) if outline else None
    if outline is None or curve is None:
        log.info("The arc is short, and the shadows show no round, solid rim to go by.")
        return None

    geometry, width = scan.geometry, 2 * np.linalg.eigvalsh(outline.axes).max()
    factor = max(round(width / WIDTH * geometry.magnification / geometry.pixel[1]), 1)
    views = np.argsort(geometry.angles)[:: max(round(geometry.n_views / VIEWS), 1)]
    order, subsets = interleaved(geometry.angles[views], SUBSETS)
    geometry = geometry.select(views[order]).binned(factor)
    voxel = geometry.default_grid().voxel_size[2]
    side = int(width / voxel) + 4
    coarse = Grid((1, side, side), voxel, (grid.center[0], *outline.center[::-1]))

    values = scan.projections[views[order]][..., : factor * geometry.n_columns] - air_level(scan)
    powers = np.stack([(values**k).reshape(-1, factor).mean(1) for k in (1, 2, 3)], 1, dtype=float)
    lengths = powers[:, :2] @ curve
    measured = (lengths / voxel).reshape(geometry.shape)
    system = System(
        Projector(geometry, coarse, backend), measured, outline.mask(coarse, 0.7 * voxel)
    )
    rim = outline.mask(coarse, -0.7 * voxel) & ~outline.mask(coarse, -1.5 * voxel)
    shares = _solved(_BinaryTVSolver(system, subsets, rim), powers)

    residual = (system.project(system.pack(shares / voxel)) - system.measured)[0].cpu().numpy()
    unexplained = root_mean_square(residual) ** 2 - estimate_noise(residual) ** 2
    if unexplained > (MAX_MISFIT * root_mean_square(measured)) ** 2:
        log.info("The arc is short, and no volume within the fitted %s explains it.", outline.kind)
        return None
    log.info("The arc is short, so the outline is taken to be the %s that fits.", outline.kind)

    places = [(grid.coordinates(k) - coarse.coordinates(k)[0]) / voxel for k in (1, 2)]
    fine = ndimage.map_coordinates(shares[0], np.meshgrid(*places, indexing="ij"), order=1)
    return fine[None], float(powers[:, 0].sum() / lengths.sum())


class _BinaryTVSolver(Solver):
    """A TV solver that also pulls each voxel toward air or matter, and keeps the `rim` solid.

    Values run from 0 to the reciprocal of a voxel's width.
    """

    def momenta(self, count: int) -> list[float]:
        return [MOMENTUM] * count

    def __init__(self, system: System, subsets: list[slice], rim: np.ndarray) -> None:
        super().__init__(system, subsets)
        self.full, self.pull = 1 / system.grid.voxel_size[2], 0.0
        self.shrink.bounds, self.rim = (0.0, self.full), system.pack(rim) * self.full

    def prior(self, packed: Tensor, weight: float) -> Tensor:
        packed.addcmul_(
            self.steps, 2 * packed / self.full - 1, value=self.pull * weight * self.scale
        )
        return torch.maximum(super().prior(packed, weight), self.rim)


def _solved(solver: _BinaryTVSolver, powers: np.ndarray) -> np.ndarray:
    """The share of matter in each voxel, after rounds of TV with a growing pull.

    Each round also fits the beam hardening again, as a cubic in the line integrals' `powers`.
    """
    system = solver.system
    first = system.measured.cpu().numpy().ravel().astype(float)
    volume = system.support * (0.7 * solver.full)
    for done in progress(range(ROUNDS), "TV"):
        solver.pull = PULL * max(done - 1, 0) / (ROUNDS - 2)
        volume = solver.improve(volume, WEIGHT, STEPS)
        if done:
            expected = system.project(volume).cpu().numpy().ravel()
            fitted = powers @ np.linalg.lstsq(powers, expected)[0]
            fitted *= (first @ first) / (first @ fitted)  # else the scale drifts, and the holes too
            system.measured.copy_(torch.from_numpy(fitted).reshape(system.measured.shape))
    return system.unpack(volume) / solver.full


def _path_lengths(scan: Scan, outline: Outline) -> np.ndarray | None:
    """(a, b) such that a line integral p has crossed `a p + b p**2` mm of matter.

    Among the rays with one chord through the outline, the darkest have missed every hole. That
    holds from the rim inward, until the curve through them breaks off.
    """
    chords = outline.chords(scan.geometry).ravel()
    values = np.asarray(scan.projections).ravel() - air_level(scan)
    bins, points = (chords / chords.max() * BINS).astype(int), []
    pixel = scan.geometry.default_grid().voxel_size[2]
    shortest = math.ceil(BINS * math.sqrt(4 * BLURRED * pixel / chords.max()))
    for inside in (bins == each for each in range(shortest, BINS - 1)):
        if inside.sum() >= 4:
            attenuation = np.quantile(values[inside] / chords[inside], 0.85)
            points.append((attenuation * chords[inside].mean(), 1 / max(attenuation, 1e-30)))
    if len(points) < RIM_BINS:
        return None
    (darkest, inverse), count = np.array(points).T, RIM_BINS
    if np.ptp(inverse[:count]) > RIM_SPREAD * inverse[:count].min():
        return None
    while count < len(points):
        line = np.polyfit(darkest[:count], inverse[:count], 1)
        if inverse[count] > 1.015 * np.polyval(line, darkest[count]):
            break
        count += 1
    return np.polyfit(darkest[:count], inverse[:count], 1)[::-1]
