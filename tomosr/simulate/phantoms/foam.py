"""The foam ball of Hendriksen et al.: 1 mm across, 1/mm, and full of spherical voids."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from tomosr.geometry import Geometry, Grid, Scan, Volume
from tomosr.geometry.grid import three_numbers
from tomosr.simulate.base import Phantom, Simulation
from tomosr.simulate.scanner import cone_orbit, optical_blur, photon_noise
from tomosr.simulate.spheres import project_spheres, voxelise_spheres
from tomosr.support.cache import cached
from tomosr.support.errors import InputError

RADIUS = 0.5
DETECTOR = 1.2  # the overview's width and height, in mm
SOURCE_DETECTOR = 10.0
ZOOM_WIDTH, ZOOM_HEIGHT = 0.6, 0.375  # what the zoomed scan sees at the axis, in mm
TEST_LEVEL, TEST_HEIGHT = 0.3, 0.17  # the second zoom lies above every ray of the first


@dataclass(frozen=True, kw_only=True)
class Foam(Phantom):
    """Scanned whole (`overview`), at its middle (`zoom`) and, for scoring, above (`test_zoom`).

    conf/phantom/foam.yaml explains the keys. `scan` and `truth` take any other geometry or grid.
    """

    size: int = 128
    zoom: float = 4
    views: int | None = None
    smallest: float = 1.5
    largest: float = 8.0
    photons: float | None = None
    blur: float = 0.0
    misplaced: Sequence[float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole(size=16)
        self._check_positive("zoom", "smallest", "largest")
        if self.views is not None:
            self._check_whole(views=1)
        if self.blur != 0:
            self._check_positive("blur")
        if not 1.5 <= self.zoom <= 16:
            raise InputError(f"phantom.zoom={self.zoom} must lie between 1.5 and 16.")
        if not 0.25 <= self.smallest <= self.largest:
            raise InputError(
                f"phantom.smallest={self.smallest} must lie between 0.25 and "
                f"phantom.largest={self.largest}."
            )
        object.__setattr__(self, "misplaced", three_numbers("phantom.misplaced", self.misplaced))

    @property
    def voxel(self) -> float:
        """The overview's voxel size, in mm."""
        return DETECTOR / self.size

    @cached_property
    def spheres(self) -> np.ndarray:
        """The ball and then its voids, as rows of (x, y, z, radius, attenuation)."""
        largest = min(self.largest * self.voxel, RADIUS / 4)
        smallest = min(self.smallest * self.voxel, largest / 2)
        voids = pack_voids(smallest, largest, np.random.default_rng(self.seed))
        return np.vstack([[0, 0, 0, RADIUS, 1], np.column_stack([voids, -np.ones(len(voids))])])

    def simulate(self) -> Simulation:
        overview, zoom = self.overview(), self._geometry(self.zoom, ZOOM_WIDTH, ZOOM_HEIGHT)
        test_zoom = self._geometry(self.zoom, ZOOM_WIDTH, TEST_HEIGHT).moved((TEST_LEVEL, 0, 0))
        measured = self.scan(zoom.moved(np.multiply(self.misplaced, self.voxel)), noise=1)
        scans = {
            "overview": overview,
            "zoom": Scan(zoom, measured.projections, "the foam's zoom"),
            "test_zoom": self.scan(test_zoom, noise=2),
        }
        fine = overview.geometry.default_grid().refined(round(self.zoom))
        return Simulation(scans, {"truth": self.truth(fine)})

    def overview(self) -> Scan:
        return self.scan(self._geometry(1, DETECTOR, DETECTOR))

    def scan(self, geometry: Geometry, noise: int = 0) -> Scan:
        """Four exact rays a pixel, then blur and noise. Another `noise` draws other photons."""

        def measure() -> dict[str, np.ndarray]:
            projections = project_spheres(self.spheres, geometry)
            if self.blur:
                projections = optical_blur(projections, self.blur)
            rng = np.random.default_rng([self.seed, 1 + noise])
            return {"projections": photon_noise(projections, self.photons, rng)}

        projections = cached("foam", (self, geometry, noise), measure)["projections"]
        return Scan(geometry, np.asarray(projections), "the foam")

    def truth(self, grid: Grid) -> Volume:
        def read(start: int, stop: int) -> np.ndarray:
            return voxelise_spheres(self.spheres, grid.slab(start, stop))

        return Volume(grid, read, 32, name="the true foam", origin=self)

    def _geometry(self, zoom: float, width: float, height: float) -> Geometry:
        n_rows, n_columns = (math.ceil(side * zoom / self.voxel - 1e-6) for side in (height, width))
        views = self.views or 3 * n_columns // 2
        return cone_orbit(
            views, n_rows, n_columns, self.voxel, SOURCE_DETECTOR / zoom, SOURCE_DETECTOR
        )


def pack_voids(smallest: float, largest: float, rng: np.random.Generator) -> np.ndarray:
    """Disjoint voids (x, y, z, radius), each put at the trial point with the most room."""
    count = int(np.clip(4 * (RADIUS / smallest) ** 3, 10**4, 2 * 10**6))
    points = rng.uniform(-RADIUS, RADIUS, (2 * count, 3))
    room = np.minimum(RADIUS - np.linalg.norm(points, axis=1), largest)
    points, room = points[room > smallest], room[room > smallest]
    tree, voids = KDTree(points), []
    while (most := room.max()) >= smallest:
        # Room only shrinks, so the next voids are all among today's roomiest points.
        floor = max(0.95 * most, smallest)
        roomy = np.flatnonzero(room >= floor)
        while room[best := roomy[room[roomy].argmax()]] >= floor:
            center, radius = points[best], room[best]
            voids.append([*center, radius])
            near = np.array(tree.query_ball_point(center, 2 * radius, return_sorted=False))
            gaps = np.linalg.norm(points[near] - center, axis=1) - radius
            room[near] = np.minimum(room[near], gaps)
    return np.array(voids)
