"""A rock core with pores and dense grains, scanned with the faults of a laboratory scanner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from tomosr.geometry import Geometry, Grid, Scan, Volume
from tomosr.geometry.grid import three_numbers
from tomosr.simulate.base import Phantom, Simulation
from tomosr.simulate.detector import CountedScan, Detector
from tomosr.simulate.spheres import project_spheres, voxelise_spheres
from tomosr.support.cache import cached
from tomosr.support.errors import InputError

FIELD = 10.0  # the overview's width at the axis, in mm
RADIUS = 4.5
SOURCE_ORIGIN, SOURCE_DETECTOR = 80.0, 320.0
SPECTRUM = np.array([0.3, 0.45, 0.25])  # the share of the photons at each of three energies
MATRIX, GRAIN = np.array([[0.26, 0.19, 0.15], [0.62, 0.40, 0.29]])  # 1/mm at each
TRIED_SHARE, GRAIN_SHARE = 0.5, 0.25  # of the volume, before overlaps go; and of the spheres
AXIS_COLUMNS = {"overview": 2.3, "zoom": -3.6}  # off the detector's middle


@dataclass(frozen=True, kw_only=True)
class Rock(Phantom):
    """Scanned whole (`overview`) and in part (`zoom`). conf/phantom/rock.yaml explains the keys."""

    size: int = 256
    rows: int | None = None
    views: int | None = None
    zoom: float = 4
    smallest: float = 1.0
    largest: float = 8.0
    photons: float | None = 20_000
    blur: float = 0.6
    drift: float = 0.003
    place: Sequence[float] = (0.0, 0.0, 0.0)
    turn: float = 0.0
    tilt: float = 0.0
    upside_down: bool = False
    rays: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole(size=32, rays=1)
        self._check_whole(**{key: 1 for key in ("rows", "views") if getattr(self, key) is not None})
        self._check_positive("zoom", "smallest", "largest")
        self._check_positive(*(key for key in ("blur", "drift") if getattr(self, key) != 0))
        object.__setattr__(self, "place", three_numbers("phantom.place", self.place))
        for key, low, high in (
            ("zoom", 1.5, 10),
            ("smallest", 0.5, self.largest),
            ("turn", -360, 360),
            ("tilt", -20, 20),
        ):
            if not (isinstance(value := getattr(self, key), int | float) and low <= value <= high):
                raise InputError(f"phantom.{key}={value} must lie between {low} and {high}.")
        if not isinstance(self.upside_down, bool):
            raise InputError(f"phantom.upside_down={self.upside_down} must be true or false.")

    @property
    def voxel(self) -> float:
        """The overview's voxel size, in mm."""
        return FIELD / self.size

    def simulate(self) -> Simulation:
        counted = {name: self.counted(name) for name in AXIS_COLUMNS}
        whole = counted["overview"].geometry.default_grid()
        # Only the middle slices, as all those of a large rock would fill a disk.
        middle, half = whole.shape[0] // 2, max(int(2**26 / self.size**2 / self.zoom**3), 1)
        part = whole.slab(max(middle - half, 0), min(middle + half, whole.shape[0]))
        return Simulation({}, {"truth": self.truth(part.refined(round(self.zoom)))}, counted)

    def scan(self, name: str) -> Scan:
        """The `overview` or the `zoom` as line integrals, as it would be read from its folder."""
        counted = self.counted(name)
        arrays = cached("rock", (self, name), lambda: {"values": counted.scan(name).projections[:]})
        return Scan(counted.geometry, np.asarray(arrays["values"]), f"the rock's {name}")

    def counted(self, name: str) -> CountedScan:
        """The `overview` or the `zoom`. A zoom's geometry does not say where it was taken."""
        views, magnified = self.views or self.size, self.zoom if name == "zoom" else 1
        stated = Geometry.circular(
            beam="cone",
            angles=np.arange(views) * 360 / views,
            n_rows=self._rows,
            n_columns=self.size,
            pixel=self.voxel * SOURCE_DETECTOR / SOURCE_ORIGIN,
            source_origin=SOURCE_ORIGIN / magnified,
            source_detector=SOURCE_DETECTOR,
            center=(self.size - 1) / 2 + AXIS_COLUMNS[name],
        )
        real = self._remounted(stated) if name == "zoom" else stated
        pores, grains = (_within_reach(each, real) for each in self.spheres)

        def transmission(some: slice) -> np.ndarray:
            geometry = real.select(some)
            voids, dense = (project_spheres(each, geometry, self.rays) for each in (pores, grains))
            solid = _core_chords(geometry) - voids - dense
            energies = zip(SPECTRUM.tolist(), MATRIX.tolist(), GRAIN.tolist(), strict=True)
            return np.sum([share * np.exp(-a * solid - b * dense) for share, a, b in energies], 0)

        # One detector takes both scans, so its drifted gain draws rings in both.
        detector = Detector(stated.shape[1:], self.photons, self.blur, self.drift, self.seed)
        return CountedScan(stated, transmission, detector, exposure=int(name == "zoom"))

    def truth(self, grid: Grid) -> Volume:
        """The true volume in the overview's frame, for the beam half way through the core."""
        hardened = SPECTRUM * np.exp(-MATRIX * RADIUS)
        matrix, grain = (float(hardened @ each / hardened.sum()) for each in (MATRIX, GRAIN))
        pores, grains = self.spheres
        spheres = np.vstack([pores * (1, 1, 1, 1, -matrix), grains * (1, 1, 1, 1, grain - matrix)])
        depth = RADIUS - np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))
        core = (matrix * np.clip(depth / grid.voxel_size[2] + 0.5, 0, 1)).astype(np.float32)

        def read(start: int, stop: int) -> np.ndarray:
            slab = grid.slab(start, stop)
            if self._rows == 1:
                slab = Grid(slab.shape, (1e-6, *slab.voxel_size[1:]), slab.center)
            return voxelise_spheres(spheres, slab) + core

        return Volume(grid, read, 16, name="the true rock", origin=self)

    @cached_property
    def spheres(self) -> tuple[np.ndarray, np.ndarray]:
        """The pores and the grains, all disjoint, as rows of (x, y, z, radius, 1)."""
        rng, largest = np.random.default_rng(self.seed), min(self.largest * self.voxel, RADIUS / 6)
        half_height = 0.55 * self._rows * self.voxel + 2 * largest
        edges = np.geomspace(largest, min(self.smallest * self.voxel, largest), 7)
        placed: list[tuple[KDTree, np.ndarray]] = []
        for high, low in pairwise(edges):  # each size class tries alike
            count = TRIED_SHARE / 6 * 8 * RADIUS**2 * half_height / (4.19 * (high * low) ** 1.5)
            points = rng.uniform(-1, 1, (math.ceil(count), 3)) * (RADIUS, RADIUS, half_height)
            radii = rng.uniform(low, high, len(points))
            free = np.hypot(*points.T[:2]) + radii < RADIUS
            for tree, others in placed:
                reach = others.max(initial=0)
                free &= tree.query(points, distance_upper_bound=high + reach)[0] > radii + reach
            points, radii = points[free], radii[free]
            later = KDTree(points).query_pairs(2 * high, output_type="ndarray")[:, 1]
            placed.append((KDTree(np.delete(points, later, 0)), np.delete(radii, later)))
        rows = np.vstack([np.c_[tree.data, radii, np.ones(len(radii))] for tree, radii in placed])
        is_grain = rng.random(len(rows)) < GRAIN_SHARE
        return rows[~is_grain], rows[is_grain]

    @property
    def _rows(self) -> int:
        return self.rows or self.size // 4

    def _remounted(self, geometry: Geometry) -> Geometry:
        """The zoom's rays in the overview's frame."""
        degrees = [self.tilt + 180 * self.upside_down, self.turn]
        turned = Rotation.from_euler("yz", degrees, degrees=True).apply(
            geometry.vectors.reshape(-1, 3)
        )
        return replace(geometry, vectors=turned.reshape(-1, 12)).moved(self.place)


def _core_chords(geometry: Geometry) -> np.ndarray:
    """Each ray's length within the core, an endless cylinder about z."""
    chords = np.empty(geometry.shape, np.float32)
    rows, columns = np.ogrid[: geometry.n_rows, : geometry.n_columns]
    for view, (source, middle, u, v) in enumerate(geometry.parts.swapaxes(0, 1)):
        first = middle - source - (geometry.n_columns - 1) / 2 * u - (geometry.n_rows - 1) / 2 * v
        x, y, z = (first[axis] + rows * v[axis] + columns * u[axis] for axis in range(3))
        level = x**2 + y**2
        inside = np.maximum(RADIUS**2 - (source[0] * y - source[1] * x) ** 2 / level, 0)
        chords[view] = 2 * np.sqrt(inside * (1 + z**2 / level))
    return chords


def _within_reach(spheres: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The spheres at the heights that the rays pass through within the core."""
    ends = np.array([[-0.5], [geometry.n_rows - 0.5]]), np.array([0, geometry.n_columns - 1])
    points, directions = geometry.rays(np.arange(geometry.n_views)[:, None, None], *ends)
    nearest = -(points * directions)[..., :2].sum(-1)
    heights = [points[..., 2] + (nearest + way) * directions[..., 2] for way in (-FIELD, FIELD)]
    low, high = np.min(heights), np.max(heights)
    return spheres[(spheres[:, 2] + spheres[:, 3] > low) & (spheres[:, 2] - spheres[:, 3] < high)]
