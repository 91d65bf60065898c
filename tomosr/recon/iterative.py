"""What the iterative methods share: their keys, and the way from a scan to a solved volume."""

import logging
import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from tomosr.geometry import Grid, Scan, Volume
from tomosr.io.volumes.read import read_volume
from tomosr.operators.cpu.lanes import LANES
from tomosr.operators.cpu.pencils import round_up
from tomosr.operators.fourier.lines import ENGINES
from tomosr.operators.fourier.projector import fourier_projector
from tomosr.operators.projector import Projector
from tomosr.recon.base import Reconstruction
from tomosr.recon.extent import cylinder_value, margins, radius_beyond_detector, rows_seeing
from tomosr.recon.slabs import Shape, Slab, Slabs, stitched
from tomosr.recon.system import System
from tomosr.support.cache import digest
from tomosr.support.errors import InputError, check_choice, check_whole
from tomosr.support.memory import budget

log = logging.getLogger(__name__)

GivenVolume = str | Path | np.ndarray | Volume | None

SMALLER = "choose a smaller grid, bin the scan with scan.bin=2, or use recon=fdk"
UNEXTENDED = "set recon.extend=false to ignore the part of the sample outside the grid"


@dataclass(frozen=True)
class Problem:
    """`scan` is to be solved on `slabs.grid`, where the output grid has the voxels `inner`.

    `cylinder` is the radius and value of the first guess. Truncated views leave a volume's slow
    trends open, so a sample wider than the detector starts as the uniform cylinder that fits best.
    """

    scan: Scan
    slabs: Slabs
    inner: tuple[slice, ...]
    cylinder: tuple[float, float]
    start: Volume | None
    mask: Volume | None
    backend: str
    engine: str
    n_subsets: int

    @property
    def wanted(self) -> range:
        return range(self.inner[0].start, self.inner[0].stop)

    @property
    def has_grown(self) -> bool:
        """Whether most of each slice lies outside the output grid."""
        area = math.prod(each.stop - each.start for each in self.inner[1:])
        return math.prod(self.slabs.grid.shape[1:]) > 2 * area

    def crop(self, slab: Slab, solution: np.ndarray) -> np.ndarray:
        """The part of a slab's solution that belongs to the output."""
        return slab.crop(solution)[(slice(None), *self.inner[1:])].copy()

    def system_on(self, scan: Scan, grid: Grid, support: np.ndarray | None = None) -> System:
        """The system of any scan and grid, by this problem's back end and engine."""
        projector = Projector(scan.geometry, grid, self.backend, self.slabs.memory)
        choice = self.engine, self.backend, budget(self.slabs.memory), self.n_subsets
        fourier = fourier_projector(scan.geometry, grid, *choice)
        support = np.ones(grid.shape, bool) if support is None else support
        return System(projector, scan.loaded().projections, support, fourier)

    def system(self, slab: Slab, scan: Scan) -> tuple[System, Tensor]:
        """The system of a slab, and its packed first guess. `scan` holds the slab's rays."""
        grid, first, support = slab.grid(self.slabs.grid), slab.solved.start, None
        if self.mask is not None:  # with a mask the grid has not grown
            support = _values("mask", self.mask, first, slab.solved.stop) != 0
        system = self.system_on(scan, grid, support)

        guess = np.zeros(grid.shape, np.float32)
        y, x = (grid.coordinates(axis) - scan.geometry.position[axis] for axis in (1, 2))
        guess[:, np.hypot(y[:, None], x) < self.cylinder[0]] = self.cylinder[1]
        if self.start is not None:
            low, high = max(first, self.wanted.start), min(slab.solved.stop, self.wanted.stop)
            given = _values("start", self.start, low - self.wanted.start, high - self.wanted.start)
            guess[(slice(low - first, high - first), *self.inner[1:])] = given
        return system, system.pack(guess).mul_(system.support)


@dataclass(frozen=True, kw_only=True)
class IterativeReconstruction(Reconstruction):
    """The base of the iterative methods. A subclass implements `solve`.

    `start` and `mask` are volumes on the output grid. Voxels where the mask is 0 stay 0.
    """

    iterations: int
    start: GivenVolume = None
    mask: GivenVolume = None
    extend: bool = True
    engine: str = "auto"

    copies: ClassVar[tuple[int, int]]  # of the volume and of the projections, held at once
    overlap: ClassVar[float] = 1.0  # of its slabs, over the usual

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("recon.iterations", self.iterations)
        check_choice("recon.engine", self.engine, ENGINES)
        for each in fields(self):
            value = getattr(self, each.name)
            if each.type is bool and not isinstance(value, bool):
                raise InputError(f"recon.{each.name}={value} must be true or false.")

    def solve(self, system: System, volume: Tensor) -> Tensor:
        """The packed solution, starting from `volume`, which may be overwritten."""
        raise NotImplementedError

    def n_subsets(self, scan: Scan) -> int:
        """The number of subsets of views that `solve` projects in turn, to choose the engine."""
        return 1

    def prepared(self, scan: Scan, grid: Grid) -> Scan:
        """The scan after any preprocessing that this method needs."""
        return scan

    def margins(self, scan: Scan, grid: Grid) -> np.ndarray:
        """The voxels to solve for as well, before and after each axis of the grid."""
        return np.array(margins(scan, grid))

    def settled(self, problem: Problem) -> tuple[Self, dict[str, Any]]:
        """This method with its `auto` keys chosen, once for all slabs; and a report of them."""
        return self, {}

    def __call__(self, scan: Scan, grid: Grid) -> Volume:
        problem, slabs = self.planned(scan, grid)
        if problem.has_grown:
            message = "The sample reaches beyond the grid, so solving on %s; or %s."
            log.info(message, problem.slabs.grid.shape, UNEXTENDED)
        method, report = self.settled(problem)
        read = stitched(slabs, lambda slab: problem.crop(slab, method.solution(problem, slab)))
        depth = min(len(slab.kept) for slab in slabs)
        return Volume(grid, read, depth, report=report, name=scan.name, origin=(self, scan))

    def planned(self, scan: Scan, grid: Grid) -> tuple[Problem, list[Slab]]:
        """The problem and its slabs. Whatever cannot work is refused here, before the long work."""
        scan, what = scan.select(rows=rows_seeing(scan.geometry, grid)), self.name.upper()
        start, mask = _on_grid("start", self.start, grid), _on_grid("mask", self.mask, grid)
        extending = self.extend and mask is None
        before, after = self.margins(scan, grid) if extending else np.zeros((2, 3), int)
        whole = grid.box(-before, grid.shape + after)
        radius = radius_beyond_detector(scan) if extending else 0.0
        problem = Problem(
            scan,
            Slabs(scan.geometry, whole, self._footprint, self.memory, self.overlap),
            tuple(map(slice, before, before + grid.shape)),
            (radius, cylinder_value(scan, radius) if radius else 0.0),
            start,
            mask,
            self.backend,
            self.engine,
            self.n_subsets(scan),
        )
        slabs = problem.slabs.covering(
            problem.wanted, what, UNEXTENDED if problem.has_grown else SMALLER
        )
        if start is not None and start is not self.start:  # a computed one would be made twice
            _has_values("start", start)
        if mask is not None and not _has_values("mask", mask):
            raise InputError("recon.mask is 0 everywhere. Mark the voxels that may hold sample.")
        return problem, slabs

    @property
    def fingerprint(self) -> str:
        """A hash of the settings for cache keys, in which a file counts by its content."""
        settings = self.settings()
        for key in ("start", "mask"):
            if isinstance(settings[key], str | Path):
                settings[key] = read_volume(settings[key], default_voxel=1.0)
        return digest(settings, self.backend, self.engine)

    def solution(self, problem: Problem, slab: Slab) -> np.ndarray:
        """All the voxels that a slab solves for."""
        scan = self.prepared(slab.scan(problem.scan), problem.slabs.grid)
        system, volume = problem.system(slab, scan)
        return system.unpack(self.solve(system, volume))

    def _footprint(self, grid: Shape, stack: Shape) -> int:
        depth = grid[0] if stack[1] == 1 else round_up(grid[0], LANES)  # as the CPU stores it
        return 4 * (self.copies[0] * depth * grid[1] * grid[2] + self.copies[1] * math.prod(stack))


def _on_grid(key: str, given: Any, grid: Grid) -> Volume | None:
    if given is None:
        return None
    if isinstance(given, str | Path):
        given = read_volume(given, default_voxel=grid.voxel_size[2])
    shape = given.grid.shape if isinstance(given, Volume) else np.shape(given)
    if tuple(shape) != grid.shape:
        raise InputError(
            f"recon.{key} has shape {list(shape)}, but the grid has {list(grid.shape)}. "
            f"Give a volume on the output grid, or set grid.shape and grid.voxel to match it."
        )
    if not isinstance(given, Volume):
        return Volume.from_array(np.asarray(given), grid)
    if not np.allclose(given.grid.voxel_size[1:], grid.voxel_size[1:], rtol=1e-3, atol=0):
        raise InputError(
            f"recon.{key} has voxels of {given.grid.voxel_size[2]:g} mm, but the grid has "
            f"{grid.voxel_size[2]:g} mm. Set grid.voxel to match it."
        )
    return given


def _values(key: str, volume: Volume, start: int, stop: int) -> np.ndarray:
    values = volume.read(start, stop)
    if not np.isfinite(values).all():
        raise InputError(f"recon.{key} holds NaN or infinity. Replace them with 0.")
    return values


def _has_values(key: str, volume: Volume) -> bool:
    """Whether any voxel is not 0. All are read, so that a bad one is refused now."""
    return max(bool(_values(key, volume, *span).any()) for span in volume.spans())
