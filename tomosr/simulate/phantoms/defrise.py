"""Defrise's stack of discs, which shows the artefacts of a wide cone."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from tomosr.simulate.phantoms.cube import CubePhantom, ellipsoid, paint

DISCS = 8


@dataclass(frozen=True, kw_only=True)
class Defrise(CubePhantom):
    """With `random`, the discs vary in density, width and lean."""

    views: int = 360
    cone_angle: float = 29.3
    random: bool = True

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        volume, pitch = np.zeros((n, n, n), np.float32), 1 / (DISCS + 1)

        def vary(limit: float, count: int) -> np.ndarray:
            return rng.uniform(-limit, limit, count) * self.random

        for height in pitch * np.arange(1, DISCS + 1) - 0.5:
            disc = ellipsoid(np.array([pitch / 4, *(0.25 + vary(0.05, 2))]), 1 + vary(0.1, 1)[0])
            # The arrays are (z, y, x), so z-x-z Euler angles read as x-z-x.
            turn = Rotation.from_euler("xzx", vary(0.05 * np.pi, 3)).as_matrix()
            paint(volume, disc, np.array([height, 0, 0]), turn)
        return volume
