"""The corroding pin of Bellos et al.: deposits in a metal pin, under a droplet with bubbles.

The paper gives no sizes, densities or dose; these make its pictures' contrast and its noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from tomosr.geometry import Geometry, Volume
from tomosr.simulate.phantoms.densely_scanned import DenselyScanned
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

WIDTH, HEIGHT = 2.0, 1.5  # of the detector, in mm
RADIUS, TOP, DROPLET_HEIGHT = 0.45, 0.2, 0.5  # in mm
METAL, DEPOSIT, WATER = 1.1, 0.66, 0.385  # in 1/mm; the longest path has a line integral of 1


@dataclass(frozen=True, kw_only=True)
class Pin(DenselyScanned):
    """A parallel beam over half a turn, both ends included. Each row is a thin slice."""

    every = 4
    size: int = 512
    rows: int = 64
    views: int = 361
    photons: float | None = 10_000
    deposits: int = 40
    bubbles: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole(deposits=0, bubbles=0)

    def geometry(self) -> Geometry:
        return Geometry.circular(
            beam="parallel",
            angles=np.linspace(0, 180, self.views),
            n_rows=self.rows,
            n_columns=self.size,
            pixel=(HEIGHT / self.rows, WIDTH / self.size),
        )

    def project(self) -> np.ndarray:
        geometry = self.geometry()
        rows = [geometry.select(rows=slice(row, row + 1)) for row in range(self.rows)]
        return np.hstack([line_integrals(self._at(i), row, rays=2) for i, row in enumerate(rows)])

    def truth(self) -> Volume:
        grid = self.geometry().default_grid()

        def read(start: int, stop: int) -> np.ndarray:
            slices = range(start, stop)
            return np.vstack([rasterise(self._at(z), grid.slab(z, z + 1)) for z in slices])

        return Volume(grid, read, 32, name="the true pin", origin=self)

    def _at(self, row: int) -> list[Ellipsoid]:
        pin, droplet = self._parts
        return pin if ((row + 0.5) / self.rows - 0.5) * HEIGHT < TOP else droplet

    @cached_property
    def _parts(self) -> tuple[list[Ellipsoid], list[Ellipsoid]]:
        """What lies below the pin's flat top, and what lies above it."""
        rng = np.random.default_rng(self.seed)
        top = np.array([TOP, *rng.uniform(-0.1, 0.1, 2)])
        pin = [Ellipsoid(top, (1000, RADIUS, RADIUS), METAL)]
        for _ in range(self.deposits):
            radii, turn = rng.uniform(0.01, 0.05, 3), rng.uniform(0, 2 * np.pi)
            out = (RADIUS - radii.max()) * np.sqrt(rng.random())
            place = (-rng.uniform(0, TOP + HEIGHT / 2), out * np.sin(turn), out * np.cos(turn))
            rotation = Rotation.from_quat(rng.normal(size=4)).as_matrix()
            pin.append(Ellipsoid(top + place, radii, DEPOSIT - METAL, rotation))

        bubbles: list[tuple[np.ndarray, float]] = []
        for _ in range(1000 * self.bubbles):  # a crowded droplet gets as many as fit
            radius, offset = rng.uniform(0.04, 0.12), rng.uniform((0, -1, -1), 1) * RADIUS
            apart = all(np.linalg.norm(offset - at) > radius + other for at, other in bubbles)
            if apart and np.linalg.norm(offset) < RADIUS - radius:
                bubbles.append((offset, radius))
            if len(bubbles) == self.bubbles:
                break
        droplet = Ellipsoid(top, (DROPLET_HEIGHT, RADIUS, RADIUS), WATER)
        return pin, [droplet, *(Ellipsoid(top + at, radius, -WATER) for at, radius in bubbles)]
