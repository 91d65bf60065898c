"""Pairs of rays that cross the sample along one line, in opposite directions.

The ray that meets the detector at s from the axis, in the view at t + g, is measured again at -s
in the view at t + 180 - g, where g is its angle in the fan. That is exact for parallel and fan
beams and in the middle plane of a cone, whether or not the sample fits on the detector.
"""

from dataclasses import dataclass, replace

import numpy as np

from tomosr.geometry import Geometry, Scan
from tomosr.geometry.lazy import batches, spaced_indices
from tomosr.support.errors import InputError
from tomosr.support.progress import progress

MOST = 180, 64, 768
_DIRECTIONS = 60
_MIN_VIEWS_A_TURN = 20
_MIN_RANGE = 165


class NoOppositeViewsError(InputError):
    """The scan spans too little for any ray to be measured twice."""


@dataclass(frozen=True)
class ConjugateRays:
    """The views that have opposites, binned by `cell` (rows, columns), as (column, row, view).

    `angles` rise. `reach` is how far beyond their ends, in degrees, a view may be extrapolated.
    `sense` is +1 or -1 for the direction of rotation. `blur` is in binned columns.
    """

    geometry: Geometry
    images: np.ndarray
    cell: tuple[int, int]
    angles: np.ndarray
    step: float
    reach: float
    sense: int
    blur: float = 0.0

    @classmethod
    def of(cls, scan: Scan, most: tuple[int, int, int] = MOST) -> "ConjugateRays":
        """A scan of more than `most` views, rows and columns is thinned and binned."""
        geometry = scan.geometry
        views, angles, step, reach = _choose_views(geometry, scan.name, most[0])
        _, height, width = geometry.shape
        cell = -(-height // most[1]), -(-width // most[2])
        rows, columns = height // cell[0], width // cell[1]
        images = np.empty((columns, rows, len(views)), np.float32)
        for batch in progress(batches(len(views), height * width), "Finding the axis"):
            block = scan.projections[views[batch], : rows * cell[0], : columns * cell[1]]
            block = block.reshape(-1, rows, cell[0], columns * cell[1]).mean(2)
            images[..., batch] = block.reshape(-1, rows, columns, cell[1]).mean(3).T
        turn, along = np.radians(geometry.angles[0]), geometry.parts[2, 0]
        sense = 1 if along[0] * np.cos(turn) + along[1] * np.sin(turn) > 0 else -1
        return cls(geometry, images, cell, angles, step, reach, sense)

    @property
    def finest_blur(self) -> float:
        """The least blur, in binned columns, under which views can be extrapolated."""
        motion = len(self.images) / 2 * np.radians(2 * self.reach)
        return max(1.2, min(0.7 * motion, len(self.images) / 24))

    @property
    def can_show_direction(self) -> bool:
        """Whether the scan covers enough of a turn for both directions to be compared."""
        fan = 2 * _fan_angle(self.geometry, self.geometry.n_columns / 2)
        span = self.angles[-1] - self.angles[0] + self.step
        return bool(self.geometry.is_full_turn or span >= 180 + 0.8 * fan)

    def blurred(self, blur: float) -> "ConjugateRays":
        return replace(self, images=gaussian_blur(self.images, blur), blur=blur)

    def backward(self) -> "ConjugateRays":
        """The same images, had the sample turned the other way."""
        return replace(self, sense=-self.sense)

    def heights(self) -> np.ndarray:
        """Each binned row's distance from `center_row`, in pixels."""
        rows = (np.arange(self.images.shape[1]) + 0.5) * self.cell[0] - 0.5
        return rows - self.geometry.center_row

    def row_weights(self) -> np.ndarray:
        """Each row's weight. Away from a cone's middle plane, opposite rays cross but diverge."""
        if self.geometry.beam != "cone" or self.geometry.is_2d:
            return np.ones(self.images.shape[1])
        slope = np.tan(np.radians(_fan_angle(self.geometry, self.geometry.n_columns / 2)))
        return 1 / (1 + (slope * self.heights() / (2 * self.cell[0])) ** 2)

    def upright(self, center: float, roll: float, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the images resampled at `offsets` from an upright axis, and a validity mask."""
        cos, sin = np.cos(np.radians(roll)), np.sin(np.radians(roll))
        aspect = self.geometry.pixel[1] / self.geometry.pixel[0]
        across, up = offsets[:, None], self.heights()
        columns = (center + across * cos + up * sin / aspect + 0.5) / self.cell[1] - 0.5
        rows = self.geometry.center_row + up * cos - across * sin * aspect
        rows = (rows + 0.5) / self.cell[0] - 0.5
        width, height, _ = self.images.shape
        margin = min(1.5 * self.blur, width / 16)
        inside = (columns >= margin) & (columns <= width - 1 - margin)
        if height > 4:
            inside &= (rows >= 0.5) & (rows <= height - 1.5)
        result = np.zeros((*columns.shape, len(self.angles)), np.float32)
        for column, column_weight in _neighbours(columns, width):
            for row, row_weight in _neighbours(rows, height):
                weight = (column_weight * row_weight).astype(np.float32)
                result += self.images[column, row] * weight[..., None]
        return result, inside

    def rebinned(self, images: np.ndarray, offsets: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """`images` as parallel rays (column, row, direction), one way and then the other way.

        Each comes with a mask (column, 1, direction) of the rays that the scan measured.
        """
        fan = self.sense * _fan_angle(self.geometry, offsets)[:, None]
        directions = self._directions()
        return [self._at_angles(images, directions + half + fan) for half in (0, 180)]

    def _directions(self) -> np.ndarray:
        if self.geometry.is_full_turn:
            count = min(_DIRECTIONS, max(len(self.angles) // 2, 2))
            return self.angles[0] + 180 * np.arange(count) / count
        first, last = self.angles[0], self.angles[-1] - 180
        half = max((last - first) / 2 + _fan_angle(self.geometry, self.geometry.n_columns / 2), 0)
        step = max(self.step, 2 * half / _DIRECTIONS)
        count = int(min(half, 90) / step)
        return (first + last) / 2 + step * np.arange(-count, count + 1)

    def _at_angles(self, images: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angles = self.angles
        if self.geometry.is_full_turn:
            wanted = angles[0] + (wanted - angles[0]) % 360
            angles = np.append(angles, angles[0] + 360)
        measured = np.abs(wanted - wanted.clip(angles[0], angles[-1])) <= self.reach + 1e-6
        before = (np.searchsorted(angles, wanted) - 1).clip(0, len(angles) - 2)
        share = (wanted - angles[before]) / np.diff(angles)[before]
        weights = np.zeros((len(wanted), len(self.angles), wanted.shape[1]), np.float32)
        columns, directions = np.indices(wanted.shape)
        weights[columns, before, directions] = (1 - share) * measured
        weights[columns, (before + 1) % len(self.angles), directions] = share * measured
        return images @ weights, measured[:, None]


def _fan_angle(geometry: Geometry, offsets: np.ndarray | float) -> np.ndarray:
    """The angle in degrees between the central ray and those `offsets` columns from it."""
    return np.degrees(np.arctan(np.asarray(offsets) * geometry.pixel[1] / geometry.source_detector))


def gaussian_blur(images: np.ndarray, blur: float) -> np.ndarray:
    """(column, row, view), blurred by `blur` columns, and a little across the rows."""
    width, height, _ = images.shape
    images = (gaussian_matrix(width, blur) @ images.reshape(width, -1)).reshape(width, height, -1)
    return gaussian_matrix(height, 0.9) @ images if height > 4 else images


def gaussian_matrix(count: int, sigma: float) -> np.ndarray:
    """A blur as a matrix. Every scanner's folder is checked, and SciPy is slow to import."""
    reach = int(3.5 * sigma + 0.5)
    taps = np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * (taps / sigma) ** 2)
    matrix, places = np.zeros((count, count), np.float32), np.arange(count)
    for tap, weight in zip(taps, weights / weights.sum(), strict=True):
        matrix[places, (places + tap).clip(0, count - 1)] += weight
    return matrix


def _neighbours(places: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    places = places.clip(0, count - 1)
    lower = places.astype(int)
    return [(lower, 1 - (places - lower)), (np.minimum(lower + 1, count - 1), places - lower)]


def _choose_views(
    geometry: Geometry, name: str, most: int
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Views in order of angle, those angles, their usual step, and the reach past their ends."""
    # A sample may change from one turn to the next, so only the first counts.
    first_turn = np.flatnonzero(np.abs(geometry.angles - geometry.angles[0]) < 360)
    if len(first_turn) < _MIN_VIEWS_A_TURN:  # interlaced turns, such as by the golden angle
        first_turn = np.arange(geometry.n_views)
    angles, kept = np.unique(np.round(geometry.angles[first_turn] % 360, 3) % 360, True)
    start = np.diff(angles, prepend=angles[-1] - 360).argmax()
    views, angles = np.roll(first_turn[kept], -start), np.roll(angles, -start)
    angles = angles[0] + (angles - angles[0]) % 360
    span, fan = angles[-1] - angles[0], 2 * float(_fan_angle(geometry, geometry.n_columns / 2))
    step = span / max(len(angles) - 1, 1)
    if len(angles) < 4 or span + step + fan / 2 < _MIN_RANGE:
        raise NoOppositeViewsError(
            f"Finding the axis needs about half a turn, but the {len(angles)} views of {name} span "
            f"{span:.4g} degrees. Check angles, or give center and roll as numbers."
        )
    if not geometry.is_full_turn:
        ends = max(span - 180 + fan, 0) + 3 * step
        near_an_end = np.minimum(angles - angles[0], angles[-1] - angles) <= ends
        views, angles = views[near_an_end], angles[near_an_end]
    step *= max(1, len(views) / most)
    if len(views) > most:
        some = np.union1d(spaced_indices(len(views), most), [] if geometry.is_full_turn else [-1])
        some = np.sort(some.astype(int) % len(views))
        views, angles = views[some], angles[some]
    # With no overlap to speak of, both ends are extrapolated to meet.
    overlap = span - 180 + fan / 4
    reach = 0.0 if overlap >= step or geometry.is_full_turn else max(180 - span, 0) / 2
    return views, angles, step, reach
