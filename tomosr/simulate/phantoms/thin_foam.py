"""A slice of foam whose walls are about as thick as a detector pixel: a disc less convex cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import HalfspaceIntersection

from tomosr.simulate.phantoms.thin import ThinPhantom
from tomosr.support.errors import InputError

_RIM = np.linspace(0, 2 * np.pi, 32, endpoint=False)  # the directions of the outline's sides


@dataclass(frozen=True)
class Polygon:
    """The points (x, y) where `sides @ (x, y, 1) <= 0` throughout; normals have length 1."""

    sides: np.ndarray
    corners: np.ndarray

    @classmethod
    def around(cls, point: np.ndarray, sides: np.ndarray) -> "Polygon":
        shape = HalfspaceIntersection(sides, point)
        return cls(sides[np.unique(np.concatenate(shape.dual_facets))], shape.intersections)

    def add_chords(
        self, paths: np.ndarray, angles: np.ndarray, offsets: np.ndarray, sign: int
    ) -> None:
        """A chord's length is linear in the offset between one corner's ray and the next."""
        across = np.stack([np.cos(angles), np.sin(angles)], 1)
        along = across[:, ::-1] * (-1, 1)
        knots = np.sort(across @ self.corners.T)
        normals, distances = self.sides[:, :2].T, -self.sides[:, 2]
        room = distances - knots[:, :, None] * (across @ normals)[:, None]
        slopes = (along @ normals)[:, None]
        ends = room / np.where(np.abs(slopes) > 1e-9, slopes, 1)
        leave = np.where(slopes > 1e-9, ends, np.inf).min(2)
        enter = np.where(slopes < -1e-9, ends, -np.inf).max(2)
        for view, (places, chords) in enumerate(zip(knots, leave - enter, strict=True)):
            rays = slice(*np.searchsorted(offsets, places[[0, -1]]))
            paths[view, rays] += sign * np.interp(offsets[rays], places, chords)

    def paint(self, image: np.ndarray, places: np.ndarray, value: bool) -> None:
        ends = np.searchsorted(places, [self.corners.min(0), self.corners.max(0)])
        columns, rows = slice(*ends[:, 0]), slice(*ends[:, 1])
        inside = np.ones(image[rows, columns].shape, bool)
        for x, y, offset in self.sides:
            inside &= x * places[columns] <= -offset - y * places[rows, None]
        image[rows, columns][inside] = value


@dataclass(frozen=True, kw_only=True)
class ThinFoam(ThinPhantom):
    """Voronoi cells, each wall of its own width. conf/phantom/thin_foam.yaml explains the keys."""

    views: int = 180
    photons: float | None = 20_000
    refine: int = 8
    cell: float = 20.0
    thinnest: float = 0.5
    thickest: float = 2.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_positive("cell", "thinnest", "thickest")
        if not self.thinnest <= self.thickest <= self.cell / 4 <= self.size / 8 or self.cell < 4:
            raise InputError(
                f"phantom.cell={self.cell} must lie between 4 and half of phantom.size, and "
                f"phantom.thickest={self.thickest} between phantom.thinnest and cell / 4."
            )

    @cached_property
    def polygons(self) -> list[Polygon]:
        """The outline, and then the cells."""
        rng = np.random.default_rng((self.seed, 1))
        radius = 0.47 * self.size
        centres = self._centres(radius - 0.35 * self.cell, rng)
        rim = np.stack([np.cos(_RIM), np.sin(_RIM), np.full(len(_RIM), -radius)], 1)
        inner_rim = rim + np.outer(rng.uniform(self.thinnest, self.thickest, len(rim)), (0, 0, 1))
        widths = np.triu(rng.uniform(self.thinnest, self.thickest, (len(centres),) * 2), 1)
        polygons = [Polygon.around(np.zeros(2), rim)]
        for cell, (centre, walls) in enumerate(zip(centres, widths + widths.T, strict=True)):
            toward = np.delete(centres, cell, 0) - centre
            gaps = np.linalg.norm(toward, axis=1)
            normals = toward / gaps[:, None]
            distances = normals @ centre + (gaps - np.delete(walls, cell)) / 2
            sides = np.vstack([np.column_stack([normals, -distances]), inner_rim])
            polygons.append(Polygon.around(centre, sides))
        return polygons

    def paths(self, angles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        paths = np.zeros((len(angles), len(offsets)))
        for index, polygon in enumerate(self.polygons):
            polygon.add_chords(paths, angles, offsets, -1 if index else 1)
        return paths

    def inside(self, places: np.ndarray) -> np.ndarray:
        image = np.zeros((len(places),) * 2, bool)
        for index, polygon in enumerate(self.polygons):
            polygon.paint(image, places, index == 0)
        return image

    def _centres(self, radius: float, rng: np.random.Generator) -> np.ndarray:
        """Random points in a disc, none so near another that its cell would close."""
        count = round(40 * (radius / self.cell) ** 2)
        turns = np.exp(2j * np.pi * rng.random(count))
        kept: list[complex] = []
        for point in radius * np.sqrt(rng.random(count)) * turns:
            if not kept or np.abs(np.subtract(kept, point)).min() > 0.7 * self.cell:
                kept.append(point)
        return np.column_stack([np.real(kept), np.imag(kept)])
