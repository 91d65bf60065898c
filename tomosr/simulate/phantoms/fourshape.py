"""Fourshape: ellipsoids, Gaussian blobs, boxes and Siemens stars, three of each, added up."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from tomosr.simulate.phantoms.cube import CubePhantom, Shape, ellipsoid, paint

RADIUS = 0.48  # of the cylinder that clips the shapes, which even a wide cone sees whole
HALF_HEIGHT = 0.375


@dataclass(frozen=True, kw_only=True)
class Fourshape(CubePhantom):
    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return four_shapes(n, n, rng)


def four_shapes(depth: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """The object in `depth` slices of n x n. One slice is its middle."""
    volume = np.zeros((depth, n, n), np.float32)
    for make in (_ellipsoid, _blob, _box, _star) * 3:
        spread = 0.4375 if make is _ellipsoid else 0.25
        turn = Rotation.from_quat(rng.normal(size=4)).as_matrix()
        paint(volume, make(rng), rng.uniform(-spread, spread, 3), turn)
    heights, steps = ((np.arange(count) + 0.5) / count - 0.5 for count in (depth, n))
    volume[abs(heights) > HALF_HEIGHT] = 0
    volume[:, np.hypot(steps[:, None], steps) > RADIUS] = 0
    return volume / volume.max()


def _ellipsoid(rng: np.random.Generator) -> Shape:
    value = rng.random()
    return ellipsoid(rng.uniform(0.01, 0.4375, 3), value)


def _blob(rng: np.random.Generator) -> Shape:
    peak, deviations = rng.uniform(-0.25, 1), 4  # beyond which it counts as nothing
    return Shape(
        deviations * rng.uniform(0.05, 0.15, 3),
        lambda a, b, c: peak * np.exp(-(deviations**2) / 2 * (a * a + b * b + c * c)),
    )


def _box(rng: np.random.Generator) -> Shape:
    value, sides = rng.random(), rng.uniform([0.25, 0.0625, 0.0625], [0.75, 0.1875, 0.1875])
    return Shape(sides / 2, lambda a, b, c: value * ((abs(a) < 1) & (abs(b) < 1) & (abs(c) < 1)))


def _star(rng: np.random.Generator) -> Shape:
    value, radius, height = rng.random(), rng.uniform(0.0625, 0.1625), rng.uniform(1 / 32, 1 / 16)

    def density(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        out = b * b + c * c
        spokes = np.sin(8 * np.arctan2(b, c)) > 0
        return value * (spokes & (out < 1) & (1.2 * abs(a) < out + 0.2 * value))

    return Shape(np.array([1.2 * height, radius, radius]), density)
