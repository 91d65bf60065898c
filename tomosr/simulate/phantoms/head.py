"""A random head of ellipsoids: scalp, skull and brain, with lesions, cavities and bones inside."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from tomosr.geometry import Geometry, Volume
from tomosr.simulate.phantoms.densely_scanned import DenselyScanned
from tomosr.simulate.scanner import cone_orbit
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

Range = tuple[float, float]

DETECTOR = 320.0  # its width, in mm
RADII, SCALP = np.array([85, 92, 72]), 4  # in mm
TISSUE, BONE, BRAIN = 0.02, 0.04, 0.021  # in 1/mm
# How many, the range of their radii in mm, and the range of what they add in 1/mm.
LESIONS = (14, (8, 30), (-0.003, 0.003))
CAVITIES = (6, (4, 16), (-0.02, -0.015))
BONES = (14, (2, 10), (0.01, 0.03))


@dataclass(frozen=True, kw_only=True)
class Head(DenselyScanned):
    """A cone beam over a full turn, at the distances of Ernst et al."""

    every = 8
    size: int = 128
    rows: int = 128
    views: int = 360
    photons: float | None = None

    def geometry(self) -> Geometry:
        return cone_orbit(
            self.views, self.rows, self.size, DETECTOR / self.size, near=750, far=1000
        )

    def project(self) -> np.ndarray:
        return line_integrals(self.shapes(), self.geometry(), rays=2)

    def truth(self) -> Volume:
        grid, shapes = self.geometry().default_grid(), self.shapes()

        def read(start: int, stop: int) -> np.ndarray:
            # A grid of one slice has no thickness, so a last thin slab borrows a neighbour.
            more = stop - start == 1 and self.rows > 1
            return rasterise(shapes, grid.slab(start, stop + more))[: stop - start]

        return Volume(grid, read, 32, name="the true head", origin=self)

    def shapes(self) -> list[Ellipsoid]:
        rng = np.random.default_rng(self.seed)
        outer, center = RADII * rng.uniform(0.88, 1.05, 3), rng.uniform(-10, 10, 3)
        inner = outer - SCALP - rng.uniform(5, 8)
        # The first axis is z: any turn about it, and a slight nod and lean.
        angles = rng.uniform(-1, 1, 3) * (15, 15, 180)
        pose = Rotation.from_euler("zyx", angles, degrees=True).as_matrix()

        def scattered(count: int, sizes: Range, values: Range) -> list[Ellipsoid]:
            found = []
            for _ in range(count):
                radii, direction = rng.uniform(*sizes, 3), rng.normal(size=3)
                direction *= np.cbrt(rng.random()) / np.linalg.norm(direction)
                place = center + pose @ (direction * (inner - radii.max()))
                rotation = Rotation.from_quat(rng.normal(size=4)).as_matrix()
                found.append(Ellipsoid(place, radii, rng.uniform(*values), rotation))
            return found

        layers = [(outer, TISSUE), (outer - SCALP, BONE - TISSUE), (inner, BRAIN - BONE)]
        shell = [Ellipsoid(center, radii, value, pose) for radii, value in layers]
        return shell + scattered(*LESIONS) + _apart(scattered(*CAVITIES)) + scattered(*BONES)


def _apart(shapes: list[Ellipsoid]) -> list[Ellipsoid]:
    """The shapes that touch no earlier one, as two cavities would remove the same matter twice."""

    def touch(a: Ellipsoid, b: Ellipsoid) -> bool:
        distance = np.linalg.norm(np.subtract(a.center, b.center))
        return bool(distance < np.max(a.radii) + np.max(b.radii))

    return [a for i, a in enumerate(shapes) if not any(touch(a, b) for b in shapes[:i])]
