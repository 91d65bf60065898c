"""How much of a scan no sample could have produced, whatever the cause.

A small non-negative slice is fitted to one line of the views. What it leaves unexplained tests
the centre, the angles, their direction and the level of air together.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosr.geometry import Geometry, Scan
from tomosr.pipeline.calibration.conjugate_rays import gaussian_matrix
from tomosr.pipeline.checks.line import first_turn

WIDTH = 48
_BEYOND, _FAR = 1.6, 6  # the slice's width over the view's, if the sample does not fit in it
_REALIGNMENTS = 3
_FLOOR = 0.002  # what the coarse voxels leave of an exact scan


@dataclass(frozen=True)
class Misfit:
    """Root mean squares of the smoothed residual, as shares of that of the line integrals.

    `total` is all of it, and `noise` what noise alone would leave. `moving` is without the
    detector's fixed pattern and the flicker of the beam, and `motion` is that part of the views.
    """

    total: float
    moving: float
    noise: float
    motion: float

    def beyond_noise(self, part: str = "total") -> float:
        return float(np.sqrt(max(getattr(self, part) ** 2 - self.noise**2, 0)))

    def clearly_beats(self, other: "Misfit", part: str = "moving", share: float = 0.5) -> bool:
        """Whether this removes a `share` of what `other` leaves beyond noise, and not by chance."""
        gain = getattr(other, part) ** 2 - getattr(self, part) ** 2
        chance = 0.2 * min(self.noise, getattr(self, part)) ** 2 + _FLOOR**2
        return gain > max(share * other.beyond_noise(part) ** 2, chance)

    def against(self, other: "Misfit", part: str = "moving") -> str:
        return f"misfit {percent(getattr(self, part))} against {percent(getattr(other, part))}"


def percent(share: float) -> str:
    return f"{100 * share:.{1 if share < 0.1 else 0}f} %"


class SmallSlice:
    """The views of a scan of one row, binned to `width` cells, and the slice's projector.

    A `thorough` slice is finer, for samples of thin parts, and reaches far beyond the view.
    """

    def __init__(self, scan: Scan, thorough: bool = False) -> None:
        from scipy.sparse import hstack  # slow to import

        width = 3 * WIDTH // 2 if thorough else WIDTH
        geometry = scan.geometry
        self.views = first_turn(geometry, 2 * width)
        self.lines = scan.projections[self.views, 0]
        width = min(width, geometry.n_columns)
        self.cell = geometry.n_columns / width
        away = np.arange(geometry.n_columns)[:, None] + 0.5 - (np.arange(width) + 0.5) * self.cell
        shares = ((self.cell + 1) / 2 - np.abs(away)).clip(0, 1)
        self._binning = (shares / shares.sum(0)).astype(np.float32)
        self._blur = gaussian_matrix(width, 1.0)
        self._steps = int(1.5 * width)
        cells = self.lines @ self._binning
        is_wide = np.abs(cells[:, [0, -1]]).max() > 0.03 * np.abs(cells).max()
        small = geometry.select(self.views).resampled(1, width)
        self._matrix = _projector(small, _BEYOND if is_wide else 1.0)
        if thorough and is_wide:
            self._matrix = hstack([self._matrix, _projector(small, _FAR)], "csr")

    def misfit(self, lines: np.ndarray | None = None) -> Misfit:
        """That of the scan's own views, or of corrected `lines` in their place."""
        measured = (self.lines if lines is None else lines) @ self._binning
        rest = measured - self._expected(measured)
        smooth, scale = rest @ self._blur.T, _rms(measured) or 1.0
        moving = _moving(smooth)
        # A wrong setting's residual is smooth along the rows or from view to view; noise is not.
        gain = _rms(self._binning @ self._blur.T) / _rms(np.diff(self._binning, 3))
        noise = min(gain * _rms(np.diff(_moving(rest), 3)), _rms(np.diff(moving, axis=0)) / 2**0.5)
        sizes = _rms(smooth), _rms(moving), noise, _rms(_moving(measured @ self._blur.T))
        return Misfit(*(float(size / scale) for size in sizes))

    def drift(self, before: Misfit) -> float:
        """The RMS move of the views, in pixels, that removes most of their misfit; else 0."""
        lines, shifts = self.lines, np.zeros(len(self.lines))
        columns = np.arange(lines.shape[1])
        for _ in range(_REALIGNMENTS):
            measured = lines @ self._binning
            expected = self._expected(measured)
            rest = (expected - measured) @ self._blur.T
            slopes = np.gradient(expected @ self._blur.T, axis=1)
            slopes -= slopes.mean(1, keepdims=True)
            moves = ((slopes * rest).sum(1) / ((slopes**2).sum(1) + 1e-20)).clip(-2, 2)
            if not shifts.any() and _rms(_moving(moves[:, None] * slopes)) < 0.5 * _rms(
                _moving(rest)
            ):
                return 0.0
            shifts += self.cell * moves
            moved = zip(shifts, self.lines, strict=True)
            lines = np.array([np.interp(columns + by, columns, each) for by, each in moved], "f4")
        return float(shifts.std()) if self.misfit(lines).clearly_beats(before, share=0.72) else 0.0

    def _expected(self, measured: np.ndarray) -> np.ndarray:
        """The views of the best slice, by projected gradient descent with Nesterov's momentum."""
        forward, back = self._matrix, self._matrix.T
        volume = ahead = np.zeros(forward.shape[1], np.float32)
        rates = 1 / np.maximum(back @ (forward @ (volume + 1)), 1e-6)
        for step in range(self._steps):
            update = rates * (back @ (measured.ravel() - forward @ ahead))
            before, volume = volume, np.maximum(ahead + update, 0)
            ahead = volume + np.float32(step / (step + 3)) * (volume - before)
        return (forward @ volume).reshape(measured.shape)


def _projector(geometry: Geometry, beyond: float) -> Any:
    """The sparse matrix (ray, voxel) of a disc about the axis, by Joseph's method."""
    from scipy.sparse import csr_array

    count, _, width = geometry.shape
    points, along = geometry.rays(np.arange(count)[:, None], 0, np.arange(width))
    points = (points - geometry.position[::-1]).reshape(-1, 3)
    along = along.reshape(-1, 3) / np.hypot(along[..., 0], along[..., 1]).reshape(-1, 1)
    distances = points[:, 0] * along[:, 1] - points[:, 1] * along[:, 0]
    spacing = np.median(np.ptp(distances.reshape(count, width), axis=1)) / (width - 1)
    radius = beyond * np.abs(distances).max() + spacing
    voxel = max(spacing, radius / width)
    side = 2 * int(radius / voxel) + 3
    middle = side // 2

    # Each ray steps along the axis that it follows more closely, between two voxels of the other.
    steep = np.abs(along[:, 1]) > np.abs(along[:, 0])
    main = np.where(steep, along[:, 1], along[:, 0])
    slope = (np.where(steep, along[:, 0], along[:, 1]) / main).astype(np.float32)
    start = (np.where(steep, 1, -1) * distances / voxel / main).astype(np.float32)
    steps = np.arange(-middle, middle + 1, dtype=np.float32)
    across = start[:, None] + slope[:, None] * steps
    inside = across**2 + steps**2 < np.float32(radius / voxel) ** 2
    counts = inside.sum(1)
    places = across[inside] + np.float32(middle)
    lower = places.astype(np.int32)
    share, length = places - np.floor(places), np.repeat(1 / np.abs(main), counts).astype("f4")
    stride = np.repeat(np.where(steep, 1, side).astype(np.int32), counts)
    first = np.nonzero(inside)[1].astype(np.int32) * (side + 1 - stride) + lower * stride
    weights = np.stack([(1 - share) * length, share * length], 1).ravel()
    voxels = np.stack([first, first + stride], 1).ravel()
    ends = np.concatenate([[0], 2 * np.cumsum(counts)]).astype(np.int32)
    return csr_array((weights, voxels, ends), (len(counts), side * side))


def _moving(values: np.ndarray) -> np.ndarray:
    values = values - values.mean(0)
    return values - values.mean(1, keepdims=True)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
