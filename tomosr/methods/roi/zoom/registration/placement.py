"""Where a zoom really was, and how its grey levels relate to the overview's."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tomosr.geometry import Grid, LazyProjections, Scan


@dataclass(frozen=True)
class Placement:
    """What the zoom shows at p lies at `pivot + shift + matrix @ (p - pivot)` in the overview.

    The matrix turns the zoom over (about y) if it is `upside_down`, then by `turn` about z, then by
    the small `rotation` vector, and scales it. All are (z, y, x), in mm and radians. The zoom's
    values times `gain` are the overview's, but for an offset. `match` is their correlation.
    """

    pivot: np.ndarray
    shift: np.ndarray
    rotation: np.ndarray
    scale: float = 1.0
    gain: float = 1.0
    match: float = np.nan
    turn: float = 0.0
    upside_down: bool = False

    @classmethod
    def at(cls, pivot: Any) -> "Placement":
        """Return the placement of a zoom that is where its description says."""
        return cls(np.array(pivot, float), np.zeros(3), np.zeros(3))

    @property
    def matrix(self) -> np.ndarray:
        return self.scale * self._whole_rotation.as_matrix()[::-1, ::-1]

    @property
    def degrees(self) -> np.ndarray:
        """About z, y and x, from -180 to 180."""
        return (np.degrees(self.rotation + np.array([self.turn, 0, 0])) + 180) % 360 - 180

    def to_overview(self, points: np.ndarray) -> np.ndarray:
        return self.pivot + self.shift + (points - self.pivot) @ self.matrix.T

    def after(self, first: "Placement") -> "Placement":
        """This small correction, applied to where `first` puts the zoom."""
        own, earlier = (Rotation.from_rotvec(each.rotation[::-1]) for each in (self, first))
        return replace(
            first,
            shift=self.to_overview(first.pivot + first.shift) - first.pivot,
            rotation=(own * earlier).as_rotvec()[::-1],
            scale=self.scale * first.scale,
            gain=self.gain,
            match=self.match,
        )

    def inverse(self) -> "Placement":
        rotation = self._whole_rotation.inv().as_rotvec()[::-1]
        return Placement(self.pivot + self.shift, -self.shift, rotation, 1 / self.scale)

    def moved(self, array: np.ndarray, source: Grid, target: Grid, order: int = 3) -> np.ndarray:
        """The zoom's `array` on a grid of the overview, by splines. Edges are continued."""
        matrix, offset = self._indices(source, target)
        if source.shape[0] == 1 == target.shape[0]:
            keys = matrix[1:, 1:], offset[1:], target.shape[1:]
            return ndimage.affine_transform(array[0], *keys, order=order, mode="nearest")[None]
        return ndimage.affine_transform(
            array, matrix, offset, target.shape, order=order, mode="nearest"
        )

    def moved_mask(self, mask: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
        """Return which voxels of `target` lie in `mask`, but for a tenth of their size."""
        matrix, offset = self._indices(source, target)
        inside = self.moved(mask.astype(np.float32), source, target, order=1) > 0.85
        voxels = np.ogrid[tuple(map(slice, target.shape))]
        for axis in range(source.shape[0] == 1, 3):
            at = offset[axis] + sum(matrix[axis, i] * voxels[i] for i in range(3))
            reach = 0.4 * np.linalg.norm(matrix[axis])
            inside &= np.abs(at - (source.shape[axis] - 1) / 2) <= source.shape[axis] / 2 - reach
        return inside

    def corrected(self, scan: Scan) -> Scan:
        """The zoom with its rays as they really passed through the sample."""
        geometry, images = scan.geometry, scan.projections
        source, detector, u, v = geometry.parts[..., ::-1]
        turned = source @ self.matrix.T / self.scale
        source = turned if geometry.beam == "parallel" else self.to_overview(source)
        # Turned over, its images are turned too, so that their rows still rise along z.
        sign = -1 if self.upside_down else 1
        parts = (
            source,
            self.to_overview(detector),
            sign * u @ self.matrix.T,
            sign * v @ self.matrix.T,
        )
        # A leaning axis counts as upright through the point where it passes the region.
        position = self.to_overview(np.array([self.pivot[0], *geometry.position[1:]]))
        position[0] += sign * (geometry.position[0] - self.pivot[0])
        geometry = replace(
            geometry,
            vectors=np.hstack([each[:, ::-1] for each in parts]),
            angles=sign * geometry.angles + self.degrees[0],
            position=tuple(position.tolist()),
        )
        if not self.upside_down:
            return replace(scan, geometry=geometry)

        def read(views: np.ndarray, rows: slice) -> np.ndarray:
            band = slice(geometry.n_rows - rows.stop, geometry.n_rows - rows.start)
            return np.ascontiguousarray(images[views, band][:, ::-1, ::-1])

        return Scan(geometry, LazyProjections(geometry.shape, read), scan.name)

    @property
    def _whole_rotation(self) -> Rotation:
        remount = Rotation.from_euler("yz", [np.pi * self.upside_down, self.turn])
        return Rotation.from_rotvec(self.rotation[::-1]) * remount

    def _indices(self, source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The affine map from the target's indices to the source's."""
        back, steps = self.inverse(), np.array(source.voxel_size)
        first = back.to_overview(target.corner + np.array(target.voxel_size) / 2)
        return back.matrix * target.voxel_size / steps[:, None], (
            first - source.corner
        ) / steps - 0.5


def shading_terms(points: np.ndarray) -> np.ndarray:
    """Return a quadratic's terms in (z, y, x), as (point, term), to fit slope and cupping."""
    spans = np.ptp(points, axis=0)
    scaled = (points - points.mean(0))[:, spans > 0] / spans[spans > 0]
    factors = [np.ones(len(points)), *scaled.T]
    return np.stack([a * b for a, b in combinations_with_replacement(factors, 2)], 1)
