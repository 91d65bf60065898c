"""The geometry of a scan: where the source and the detector stand in each view."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.geometry.grid import Grid, three_numbers
from tomosr.support.errors import InputError, check_choice, check_positive, check_whole

BEAMS = ("cone", "fan", "parallel")
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the source and the detector stand in each view of a scan.

    Build one with `circular` or `from_vectors`. With one row a scan is 2D, and z is ignored.

    Attributes:
        beam: "cone", "parallel", or "fan": a stack of flat fans, one level with each row.
        vectors: ASTRA's (view, 12): source, detector centre, column step and row step, each as
            (x, y, z) in mm. A parallel beam has the direction toward its source in place of the
            source.
        n_rows: The detector's height in pixels.
        n_columns: The detector's width in pixels.
        angles: Each view's angle in degrees, as (view,).
        position: A point (z, y, x) in mm on the rotation axis, which runs along z.

    Examples:
        >>> from tomosr import Geometry
        >>> geometry = Geometry.circular(
        ...     beam="parallel", angles=range(0, 180, 2), n_rows=4, n_columns=32, pixel=0.1
        ... )
        >>> geometry.shape, geometry.default_grid().shape
        ((90, 4, 32), (4, 32, 32))
    """

    beam: str
    vectors: np.ndarray
    n_rows: int
    n_columns: int
    angles: np.ndarray
    position: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @classmethod
    def circular(
        cls,
        *,
        beam: str,
        angles: Sequence[float] | np.ndarray,
        n_rows: int,
        n_columns: int,
        pixel: float | Sequence[float],
        source_origin: float | None = None,
        source_detector: float | None = None,
        center: float | None = None,
        center_row: float | None = None,
        roll: float = 0.0,
        tilt: float = 0.0,
        position: Sequence[float] = (0, 0, 0),
    ) -> "Geometry":
        """A scan about a fixed axis. The arguments are the keys of a scan description.

        Args:
            beam: "cone", "fan" or "parallel".
            angles: Each view's angle in degrees. At 0 the rays run along +y and columns along +x.
            n_rows: The detector's height in pixels.
            n_columns: The detector's width in pixels.
            pixel: The pitch on the detector in mm, as one number or (row, column).
            source_origin: From the source to the axis, in mm. A parallel beam needs none.
            source_detector: From the source to the detector, in mm. A parallel beam needs none.
            center: The column on which the axis falls, counted from 0; by default the middle.
            center_row: The row on which the central ray falls; by default the middle.
            roll: The detector's rotation about the central ray, in degrees.
            tilt: The angle at which the central ray climbs along z, in degrees.
            position: The point (z, y, x) in mm where the central ray meets the axis.

        Returns:
            The geometry, with one view for each angle.

        Examples:
            >>> from tomosr import Geometry
            >>> geometry = Geometry.circular(
            ...     beam="cone", angles=range(360), n_rows=48, n_columns=64, pixel=0.2,
            ...     source_origin=50, source_detector=200,
            ... )
            >>> geometry.shape, round(geometry.magnification, 3)
            ((360, 48, 64), 4.0)
        """
        check_choice("beam", beam, BEAMS)
        row_pitch, column_pitch = _pitches(pixel)
        degrees = np.array(angles, float).reshape(-1)
        turn, lean, twist = np.radians(degrees), np.radians(tilt), np.radians(roll)
        across = np.stack([np.cos(turn), np.sin(turn), 0 * turn], 1)
        level = np.stack([-np.sin(turn), np.cos(turn), 0 * turn], 1)
        forward = np.cos(lean) * level + np.sin(lean) * _UP
        up = np.cos(lean) * _UP - np.sin(lean) * level
        u = column_pitch * (np.cos(twist) * across + np.sin(twist) * up)
        v = row_pitch * (np.cos(twist) * up - np.sin(twist) * across)

        origin = np.array(three_numbers("position", position)[::-1])
        if beam == "parallel":
            source, detector = -forward, origin + 0 * forward
        else:
            near, far = _distances(beam, source_origin, source_detector)
            source, detector = origin - near * forward, origin + (far - near) * forward
        if center is not None:
            detector = detector - (center - (n_columns - 1) / 2) * u
        if center_row is not None:
            detector = detector - (center_row - (n_rows - 1) / 2) * v
        vectors = np.hstack([source, detector, u, v])
        return cls(beam, vectors, n_rows, n_columns, degrees, three_numbers("position", position))

    @classmethod
    def from_vectors(
        cls,
        *,
        beam: str,
        vectors: np.ndarray,
        n_rows: int,
        n_columns: int,
        position: Sequence[float] = (0, 0, 0),
    ) -> "Geometry":
        """A scan along any trajectory about the z axis, from ASTRA's vectors.

        Args:
            beam: "cone", "fan" or "parallel".
            vectors: (view, 12): source, detector centre, column step and row step, each as
                (x, y, z) in mm. For a parallel beam, the first is the direction toward the source.
            n_rows: The detector's height in pixels.
            n_columns: The detector's width in pixels.
            position: A shift (z, y, x) in mm of the whole scan, axis included.

        Returns:
            The geometry, with `angles` taken from where the sources stand.

        Examples:
            >>> from tomosr import Geometry
            >>> view = [0, -50, 0, 0, 150, 0, 0.2, 0, 0, 0, 0, 0.2]
            >>> geometry = Geometry.from_vectors(beam="cone", vectors=[view], n_rows=8, n_columns=8)
            >>> geometry.source_origin, geometry.source_detector
            (50.0, 200.0)
        """
        vectors = np.array(vectors, float)
        _check_vectors(vectors)
        angles = np.degrees(np.unwrap(np.arctan2(vectors[:, 0], -vectors[:, 1])))
        return cls(beam, vectors, n_rows, n_columns, angles).moved(position)

    def __post_init__(self) -> None:
        check_choice("beam", self.beam, BEAMS)
        check_whole("n_rows", self.n_rows)
        check_whole("n_columns", self.n_columns)
        _check_vectors(self.vectors)

    @property
    def n_views(self) -> int:
        return len(self.vectors)

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the projections: (view, row, column)."""
        return self.n_views, self.n_rows, self.n_columns

    @property
    def is_2d(self) -> bool:
        return self.n_rows == 1

    @property
    def parts(self) -> np.ndarray:
        """Unpacks to `source, detector, u, v`, each (view, xyz)."""
        return self.vectors.reshape(-1, 4, 3).transpose(1, 0, 2)

    @cached_property
    def normals(self) -> np.ndarray:
        """The detector's unit normal in each view, pointing away from the source."""
        source, detector, u, v = self.parts
        normal = np.cross(v, u)
        forward = -source if self.beam == "parallel" else detector - source
        sign = np.where((normal * forward).sum(1) < 0, -1, 1)
        return normal * (sign / np.linalg.norm(normal, axis=1))[:, None]

    # The keys of a scan description, read back from the vectors (the median over the views).

    @cached_property
    def pixel(self) -> tuple[float, float]:
        """(row pitch, column pitch) on the detector."""
        column, row = np.median(np.linalg.norm(self.parts[2:], axis=2), axis=1)
        return float(row), float(column)

    @cached_property
    def source_origin(self) -> float:
        return self._depth(np.array(self.position[::-1]))

    @cached_property
    def source_detector(self) -> float:
        return self._depth(self.parts[1])

    @property
    def magnification(self) -> float:
        return 1.0 if self.beam == "parallel" else self.source_detector / self.source_origin

    @cached_property
    def center(self) -> float:
        return float(np.median(self.project([self.position[::-1]])[1]))

    @cached_property
    def center_row(self) -> float:
        return float(np.median(self.project([self.position[::-1]])[0]))

    @property
    def roll(self) -> float:
        _, _, u, v = self.parts
        rise = np.arctan2(u[:, 2] / self.pixel[1], v[:, 2] / self.pixel[0])
        return float(np.degrees(np.median(rise)))

    @property
    def tilt(self) -> float:
        return float(np.degrees(np.arcsin(np.median(self.normals[:, 2]))))

    @cached_property
    def is_full_turn(self) -> bool:
        """Whether the views go all the way round, however sparsely or unevenly."""
        around = np.unique(np.round(self.angles % 360, 4) % 360)
        if len(around) < 3:
            return False
        gaps = np.sort(np.diff(around, append=around[0] + 360))
        return bool(gaps[-1] < 180 and gaps[-1] <= max(2.5 * gaps[-2], 5))

    def project(self, points: Any) -> tuple[np.ndarray, np.ndarray]:
        """The fractional (rows, columns), each (view, point), where (x, y, z) points fall."""
        source, detector, u, v = self.parts[:, :, None]
        points = np.asarray(points, float)[None]
        ray = source if self.beam == "parallel" else points - source
        if self.beam == "fan":
            ray = ray * (1, 1, 0)
        offset, area = points - detector, (np.cross(u, v) * ray).sum(-1)
        rows = (np.cross(u, offset) * ray).sum(-1) / area + (self.n_rows - 1) / 2
        columns = (np.cross(offset, v) * ray).sum(-1) / area + (self.n_columns - 1) / 2
        return rows, columns

    def rays(self, view: Any, rows: Any, columns: Any) -> tuple[np.ndarray, np.ndarray]:
        """A point on each ray and its unit direction, as (..., xyz); the indices broadcast."""
        source, detector, u, v = self.parts[:, view]
        down = np.asarray(rows)[..., None] - (self.n_rows - 1) / 2
        along = np.asarray(columns)[..., None] - (self.n_columns - 1) / 2
        points = detector + down * v + along * u
        directions = 0 * points - source if self.beam == "parallel" else points - source
        if self.beam == "fan":
            directions[..., 2] = 0
        return points, directions / np.linalg.norm(directions, axis=-1, keepdims=True)

    def default_grid(self) -> Grid:
        """The field of view, with voxels the size of a pixel's shadow at the axis."""
        voxel = self.pixel[1] / self.magnification
        thickness = self.pixel[0] / (1 if self.beam == "fan" else self.magnification)
        width = self.n_columns
        offset = abs(self.center - (width - 1) / 2)
        if self.is_full_turn and 0.1 * width < offset < width:  # half-acquisition
            width += round(2 * offset)

        points, directions = self.rays(slice(None), (self.n_rows - 1) / 2, self.center)
        to_axis = (self.position[::-1] - points)[:, :2]
        travel = (to_axis * directions[:, :2]).sum(1) / (directions[:, :2] ** 2).sum(1)
        heights = points[:, 2] + travel * directions[:, 2]
        middle = (round((heights.min() + heights.max()) / 2, 12) + 0.0, *self.position[1:])
        if self.is_2d:
            return Grid((1, width, width), voxel, middle)
        slices = self.n_rows + int(np.ptp(heights) / thickness)
        return Grid((slices, width, width), (thickness, voxel, voxel), middle)

    def select(
        self, views: Any = slice(None), rows: slice = slice(None), columns: slice = slice(None)
    ) -> "Geometry":
        """Some views (a slice or indices), and a window of the detector."""
        vectors, angles = self.vectors[views], self.angles[views]
        kept_rows, kept_columns = range(self.n_rows)[rows], range(self.n_columns)[columns]
        for key, kept in (("views", vectors), ("rows", kept_rows), ("columns", kept_columns)):
            if not len(kept):
                raise InputError(f"{key} selects nothing of a scan of shape {self.shape}.")
        return replace(self, vectors=vectors, angles=angles).window(kept_rows, kept_columns)

    def window(self, rows: range, columns: range) -> "Geometry":
        """The detector of just these pixels, which may lie beyond this one."""
        source, detector, u, v = self.parts
        detector = detector + (rows[0] + rows[-1] - self.n_rows + 1) / 2 * v
        detector = detector + (columns[0] + columns[-1] - self.n_columns + 1) / 2 * u
        vectors = np.hstack([source, detector, u * columns.step, v * rows.step])
        return replace(self, vectors=vectors, n_rows=len(rows), n_columns=len(columns))

    def resampled(self, n_rows: int, n_columns: int) -> "Geometry":
        """The same detector area, divided into another number of pixels."""
        source, detector, u, v = self.parts
        u, v = u * self.n_columns / n_columns, v * self.n_rows / n_rows
        vectors = np.hstack([source, detector, u, v])
        return replace(self, vectors=vectors, n_rows=n_rows, n_columns=n_columns)

    def binned(self, factor: int, row_factor: int | None = None) -> "Geometry":
        """Pixels merged `factor` a side, or `row_factor` high if that is given.

        Leftover last rows and columns go; one row stays one.
        """
        row_factor = row_factor or min(factor, self.n_rows)
        n_rows, n_columns = self.n_rows // row_factor, self.n_columns // factor
        whole = self.select(rows=slice(n_rows * row_factor), columns=slice(n_columns * factor))
        return whole.resampled(n_rows, n_columns)

    def moved(self, shift: Sequence[float] | np.ndarray) -> "Geometry":
        """The whole scan, axis included, moved by (z, y, x)."""
        step = three_numbers("position", shift)
        parts = self.parts.copy()
        parts[1 if self.beam == "parallel" else 0 : 2] += step[::-1]
        position = three_numbers("position", np.add(self.position, step))
        return replace(self, vectors=np.hstack(list(parts)), position=position)

    def at_angles(self, angles: Sequence[float] | np.ndarray) -> "Geometry":
        """Views at other angles: for each, the nearest existing view turned about the axis."""
        angles = np.array(angles, float)
        nearest = np.abs(angles[:, None] - self.angles).argmin(1)
        centered = self.moved(np.negative(self.position))
        parts = centered.parts[:, nearest]
        turn = np.exp(1j * np.radians(angles - self.angles[nearest]))
        plane = (parts[..., 0] + 1j * parts[..., 1]) * turn
        vectors = np.hstack(list(np.stack([plane.real, plane.imag, parts[..., 2]], -1)))
        return replace(centered, vectors=vectors, angles=angles).moved(self.position)

    def _depth(self, points: np.ndarray) -> float:
        if self.beam == "parallel":
            return np.inf
        return float(np.median(((points - self.parts[0]) * self.normals).sum(1)))


def _pitches(pixel: Any) -> tuple[float, float]:
    pitches = list(pixel) if isinstance(pixel, list | tuple | np.ndarray) else [pixel, pixel]
    if len(pitches) != 2:
        raise InputError(f"pixel={pixel} must be one size in mm, or [row pitch, column pitch].")
    for pitch in pitches:
        check_positive("pixel", pitch)
    return pitches[0], pitches[1]


def _distances(beam: str, near: float | None, far: float | None) -> tuple[float, float]:
    if near is None or far is None:
        missing = "source_origin" if near is None else "source_detector"
        raise InputError(f"A {beam} beam needs {missing}: give the distance in mm.")
    check_positive("source_origin", near)
    check_positive("source_detector", far)
    if far < near:
        raise InputError(
            f"source_detector={far:g} is less than source_origin={near:g}, which puts the detector "
            "nearer than the axis. Measure both from the source, in mm."
        )
    return near, far


def _check_vectors(vectors: np.ndarray) -> None:
    if vectors.ndim != 2 or vectors.shape[1] != 12 or not len(vectors):
        raise InputError(f"vectors must be 12 numbers for each view, not shape {vectors.shape}.")
    if not np.isfinite(vectors).all():
        raise InputError("The geometry holds NaN or infinity. Check angles, center and vectors.")
    if not np.cross(vectors[:, 6:9], vectors[:, 9:]).any(1).all():
        raise InputError("vectors has a view whose column and row steps span no detector.")
