"""Where a zoom really was, and how its grey levels relate to the overview's."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.transform import Rotation

from tomosr.geometry import Geometry


@dataclass(frozen=True)
class Placement:
    """What the zoom shows at p lies at `pivot + shift + scale * R (p - pivot)` in the overview.

    All are (z, y, x): mm, and a rotation vector in radians. The zoom's values times `gain` are
    the overview's, but for an offset. `match` is the correlation of the two once aligned.
    """

    pivot: np.ndarray
    shift: np.ndarray
    rotation: np.ndarray
    scale: float = 1.0
    gain: float = 1.0
    match: float = np.nan

    @property
    def matrix(self) -> np.ndarray:
        return self.scale * Rotation.from_rotvec(self.rotation[::-1]).as_matrix()[::-1, ::-1]

    def to_overview(self, points: np.ndarray) -> np.ndarray:
        return self.pivot + self.shift + (points - self.pivot) @ self.matrix.T

    def to_zoom(self, points: np.ndarray) -> np.ndarray:
        return self.pivot + (points - self.pivot - self.shift) @ np.linalg.inv(self.matrix).T

    def corrected(self, geometry: Geometry) -> Geometry:
        """The zoom's rays as they really passed through the sample."""
        source, detector, u, v = geometry.parts[..., ::-1]
        turned = source @ self.matrix.T / self.scale
        source = turned if geometry.beam == "parallel" else self.to_overview(source)
        parts = source, self.to_overview(detector), u @ self.matrix.T, v @ self.matrix.T
        # A leaning axis counts as upright through the point where it passes the region.
        position = self.to_overview(np.array([self.pivot[0], *geometry.position[1:]]))
        position[0] += geometry.position[0] - self.pivot[0]
        return replace(
            geometry,
            vectors=np.hstack([each[:, ::-1] for each in parts]),
            angles=geometry.angles + np.degrees(self.rotation[0]),
            position=tuple(position.tolist()),
        )


def shading_terms(points: np.ndarray) -> np.ndarray:
    """(point, term): a quadratic in (z, y, x), enough for an offset, a slope and cupping."""
    spans = np.ptp(points, axis=0)
    scaled = (points - points.mean(0))[:, spans > 0] / spans[spans > 0]
    factors = [np.ones(len(points)), *scaled.T]
    return np.stack([a * b for a, b in combinations_with_replacement(factors, 2)], 1)
