"""Any level scan as parallel views of a grid, and when the Fourier engine may be used on it."""

import numpy as np

from tomosr.geometry import Geometry, Grid
from tomosr.operators import detector
from tomosr.operators.fourier.rebinning import FINENESS, Rebinning
from tomosr.support.errors import InputError, check_choice

ENGINES = ("auto", "direct", "fourier")
# The direct sum is the reference, so `auto` leaves it only for a clear gain.
LEAST_GAIN = 1.5
# In cycles a pixel. Linear interpolation passes much noise from beyond 0.5, and 1 % beyond this.
HIGHEST = 0.75
BLOCK = 32  # views whose spectra stay in the cache together
# Rebinning gives all of a slice the resolution of its middle. In a wide fan that would show.
_NEAREST = 0.55


class ParallelViews:
    """The views of an upright detector with `margins`, or for a fan those of its `rebinning`.

    Rows start and end in a 0, and have `n_columns` in all. A parallel view is `width` pixels wide,
    with `fineness` samples to each, and the grid's shadow lies within `shadow`.
    """

    def __init__(self, geometry: Geometry, grid: Grid, margins: tuple[int, int] = (0, 0)) -> None:
        self.n_columns = geometry.n_columns + sum(margins) + 2
        self.rebinning, self.fineness, self.width = None, 1, float(self.n_columns)
        if geometry.beam == "parallel":
            columns = detector.matrices(geometry)[:, 0]
            slopes, offsets = columns[:, :2], columns[:, 3] + margins[0] + 0.5
        else:
            self.rebinning = fan = Rebinning(geometry, grid, margins)
            self.fineness, self.width = FINENESS, fan.width / FINENESS
            slopes = np.column_stack([np.cos(fan.angles), np.sin(fan.angles)]) / fan.pixel
            offsets = fan.width // 2 / FINENESS - slopes @ geometry.position[:0:-1]
        landing = slopes @ grid.corners[:, :2].T + offsets[:, None]
        self.shadow = float(landing.min()), float(landing.max())
        first = slopes @ (grid.coordinates(2)[0], grid.coordinates(1)[0]) + offsets
        self.slopes = slopes  # (view, xy) in pixels a mm
        self.lines = np.column_stack([slopes[:, ::-1] * grid.voxel_size[1:], first])


def may_use(engine: str, geometry: Geometry, grid: Grid, obstacle: str | None = None) -> bool:
    """Whether the Fourier engine may be used. Refuses `engine=fourier` where it cannot work."""
    check_choice("recon.engine", engine, ENGINES)
    if engine == "direct":
        return False
    obstacle = _obstacle(geometry, grid) or obstacle
    if engine == "fourier" and obstacle:
        raise InputError(f"recon.engine=fourier {obstacle}. Use recon.engine=auto.")
    return not obstacle and (engine == "fourier" or _relative_radius(geometry, grid) <= _NEAREST)


def _obstacle(geometry: Geometry, grid: Grid) -> str | None:
    """Why the Fourier engine cannot work on this scan, or None if it can."""
    source = geometry.parts[0]
    if geometry.beam == "parallel":
        climb = np.abs(source[:, 2] / np.linalg.norm(source, axis=1)).max() * grid.size[1:].max()
        return None if climb < 0.01 * geometry.pixel[0] else "needs level rays, and these tilt"
    if geometry.beam == "cone" and not geometry.is_2d:
        return "needs a fan or parallel beam, and this is a cone of several rows"
    return None if _relative_radius(geometry, grid) < 1 else "needs a grid within the source's path"


def _relative_radius(geometry: Geometry, grid: Grid) -> float:
    """The distance of the grid's corners from the axis, over that of the source."""
    if geometry.beam == "parallel":
        return 0.0
    corners, sources = (
        np.hypot(*(each[:, :2] - geometry.position[:0:-1]).T)
        for each in (grid.corners, geometry.parts[0])
    )
    return corners.max() / sources.min()
