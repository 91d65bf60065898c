"""`recon=dart`: segment a sample of a few materials, on a grid finer than the detector.

This is the super-resolution DART of van Aarle et al. docs/dart.md says where it goes further.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from skimage.filters import threshold_multiotsu

from tomosr.geometry import Grid, Scan, Volume
from tomosr.operators.projector import Projector
from tomosr.recon.base import Reconstruction
from tomosr.recon.dart.calibration import Calibration
from tomosr.recon.dart.keys import check_share, checked_levels
from tomosr.recon.dart.levels import correct_beam_hardening, midway, search_thresholds
from tomosr.recon.dart.loop import Segmentation, random_voxels, undecided
from tomosr.recon.dart.report import assess, root_mean_square
from tomosr.recon.dart.short_arc import is_short_arc, short_arc_start
from tomosr.recon.dart.voxels import MaskedVoxels, OrderedSubsets, upsampled
from tomosr.recon.extent import margins, rows_seeing
from tomosr.recon.slabs import Shape, Slab, Slabs, stitched
from tomosr.recon.system import interleaved
from tomosr.support.errors import InputError, check_choice, check_whole
from tomosr.support.progress import progress

MAX_MATERIALS = 100
PILOT_ROWS = 8
START_MOMENTUM = 0.9
FIRST_TOLERANCE = 0.03  # of the gap between levels; it grows to a half over the soft iterations
SETTLED = 0.002  # changed labels for each boundary voxel
WORTH_CORRECTING = 0.1  # the share of the first squared projection error that a cubic must explain


@dataclass(frozen=True, kw_only=True)
class DART(Reconstruction):
    """Discrete algebraic reconstruction (Batenburg and Sijbers, 2011) on a finer grid.

    conf/recon/dart.yaml explains the keys. The result has a `report`. It also has `labels` if it
    fits in memory, and else the `levels` from which they follow.
    """

    name = "dart"
    upsample: int = 2
    levels: str | Sequence[float] = "auto"
    materials: int | None = None
    correction: str | bool = "auto"
    detector: str = "supersample"
    iterations: int = 50
    soft_iterations: int = 20
    start_steps: int = 50
    steps: int = 10
    subsets: int = 10
    random: float = 0.03
    smoothing: str | float = "auto"
    seed: int = 0
    outline: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("upsample", "start_steps", "steps", "subsets"):
            check_whole(f"recon.{key}", getattr(self, key))
        for key in ("iterations", "soft_iterations", "seed"):
            check_whole(f"recon.{key}", getattr(self, key), 0)
        check_choice("recon.detector", self.detector, ("supersample", "interpolate"))
        check_choice("recon.correction", self.correction, ("auto", True, False))
        check_choice("recon.outline", self.outline, (True, False))
        check_share("recon.random", self.random)
        if self.smoothing != "auto":
            check_share("recon.smoothing", self.smoothing)
        if not (isinstance(self.levels, str) and self.levels == "auto"):
            object.__setattr__(self, "levels", checked_levels(self.levels))
        if self.materials is not None:
            check_whole("recon.materials", self.materials, 2)
            if self.levels != "auto" and self.materials != len(self.levels):
                raise InputError(
                    f"recon.materials={self.materials}, but recon.levels has {len(self.levels)}. "
                    "Give one level for each material, air included."
                )
        most = MAX_MATERIALS if self.iterations else 5  # Otsu's search grows exponentially
        if self.n_materials > most:
            raise InputError(
                f"{self.n_materials} materials are too many; at most {most} work here."
            )

    @property
    def n_materials(self) -> int:
        return self.materials or (2 if self.levels == "auto" else len(self.levels))

    def default_grid(self, scan: Scan) -> Grid:
        return scan.geometry.default_grid().refined(self.upsample)

    def __call__(self, scan: Scan, grid: Grid) -> Volume:
        origin = (self, scan)
        scan = scan.select(rows=rows_seeing(scan.geometry, grid))
        before, after = margins(scan, grid)
        whole = grid.box(-before, grid.shape + after)  # rays cross the sample outside the grid too
        inner = (slice(None), *map(slice, before[1:], (before + grid.shape)[1:]))
        wanted = range(before[0], before[0] + grid.shape[0])
        factor = max(round(_fineness(scan, grid)), 1)
        planner = Slabs(scan.geometry, whole, partial(self._footprint, factor), self.memory)
        slabs = planner.covering(wanted, "DART", "lower recon.upsample, or bin the scan")

        # One slab settles the grey levels and the correction for all, so that none shows a seam.
        pilot = slabs[0]
        if len(slabs) > 1:
            band = planner.typical(scan, wanted, PILOT_ROWS).kept
            pilot = next(slab for slab in slabs if band[len(band) // 2] in slab.kept)
        result, start = self._segment(pilot.scan(scan), pilot.grid(whole))
        levels = np.array(result.levels if self.levels == "auto" else self.levels, float)
        report = {"levels": levels.tolist()} | assess(result, pilot.crop(start), factor, scan.name)
        labels, grey = pilot.crop(result.labels)[inner].copy(), levels.astype(np.float32)
        if len(slabs) == 1:
            return Volume(
                grid, lambda a, b: grey[labels[a:b]], len(labels), labels, report, scan.name, origin
            )

        known, size = Calibration.of(result), root_mean_square(result.measured)
        fixed = replace(self, levels=levels.tolist(), correction=False)

        def solve(slab: Slab) -> np.ndarray:
            if slab is pilot:
                return grey[labels]
            result, start = fixed._segment(slab.scan(scan), slab.grid(whole), known)
            place = f"{scan.name}, from slice {slab.kept.start - wanted.start},"
            assess(result, slab.crop(start), factor, place, size)
            return grey[slab.crop(result.labels)[inner]]

        read, depth = stitched(slabs, solve), min(len(slab.kept) for slab in slabs)
        return Volume(grid, read, depth, None, report, scan.name, origin, tuple(levels.tolist()))

    def _segment(
        self, scan: Scan, grid: Grid, known: Calibration | None = None
    ) -> tuple[Segmentation, np.ndarray]:
        """The best run on this grid, and the grey volume that it began from."""
        fineness = _fineness(scan, grid)
        order, subsets = interleaved(scan.geometry.angles % 180, self.subsets)
        scan = scan.loaded().select(order)
        if self.detector == "interpolate":
            scan = upsampled(scan, max(round(fineness), 1))
        rays = OrderedSubsets(Projector(scan.geometry, grid, self.backend, self.memory), subsets)
        start = self._start(scan, rays, known)
        if not self.iterations and self.levels == "auto":
            start.fit_levels()  # to Otsu's labels
        return self._best_run(start, fineness) if self.iterations else start, start.values

    def _start(self, scan: Scan, rays: OrderedSubsets, known: Calibration | None) -> Segmentation:
        """The first segmentation: thresholded SIRT, or the short-arc start where that applies.

        Given levels are counted from the lowest, which is then treated as air.
        """
        shape, measured = rays.projector.grid.shape, np.asarray(scan.projections)
        everything = MaskedVoxels(rays, np.ones(shape, bool))
        levels = np.arange(self.n_materials) if self.levels == "auto" else np.array(self.levels)
        is_one_material = len(levels) == 2 and levels[0] == 0
        has_outline = self.outline and self.iterations and is_one_material and is_short_arc(scan)
        if has_outline and (found := short_arc_start(scan, rays.projector.grid, self.backend)):
            levels = np.array([0, found[1]]) if self.levels == "auto" else levels
            values = np.float32(levels[1]) * found[0]
            start = Segmentation(rays, measured, values, midway(levels), levels)
            if self.correction:
                start.correct()
            return start
        if levels[0] != 0:
            measured = measured - everything.project(levels[0])
        levels = levels - levels[0]
        if known:
            measured = known.corrected(measured)
        steps = progress(range(self.start_steps), "SIRT")
        values = everything.sirt(0.0, 0.0, measured, steps, START_MOMENTUM).reshape(shape)
        if known:
            return Segmentation(rays, measured, values, known.thresholds, known.levels)
        if not values.max() > 0:
            raise InputError(
                f"{scan.name} shows nothing denser than the lowest grey level on this grid. "
                "Check scan.values, recon.levels and the grid."
            )
        thresholds = midway(levels)
        if self.levels == "auto":
            thresholds, levels = search_thresholds(values, rays.projector, measured, len(levels))
        if not self.iterations:
            thresholds = threshold_multiotsu(values.ravel(), len(levels))
        return Segmentation(rays, measured, values, thresholds, levels)

    def _best_run(self, start: Segmentation, fineness: float) -> Segmentation:
        # Over a short arc, wrong labels fit hardened views as well as right ones fit corrected.
        if self.correction != "auto" or start.corrected:
            return self._run(start, fineness, correct=bool(self.correction))
        if correct_beam_hardening(start.measured, start.expected)[1] < WORTH_CORRECTING:
            return self._run(start, fineness, correct=False)
        # Walls that the start has missed can pass for beam hardening. Only trying both tells.
        corrected = self._run(start, fineness, correct=True)
        plain = self._run(start, fineness, correct=False, rival=corrected)
        return plain if plain.beats(corrected) else corrected

    def _run(
        self, start: Segmentation, fineness: float, correct: bool, rival: Segmentation | None = None
    ) -> Segmentation:
        """Iterate until the labels settle, or fail to beat `rival` in as many iterations."""
        state = copy.copy(start)
        rng = np.random.default_rng(self.seed)
        soft = min(self.soft_iterations, 2 * self.iterations // 3)
        # Finer voxels need more: smoothing spreads like diffusion, and each voxel is noisier.
        automatic = np.clip(fineness**3 / 400, 0.1, 8 / 9)
        smoothing = float(automatic if self.smoothing == "auto" else self.smoothing)
        for iteration in progress(range(self.iterations), "DART, corrected" if correct else "DART"):
            if correct:
                state.correct()
            if self.levels == "auto":
                state.fit_levels()
            elif correct:
                state.fit_scale()
            free = state.boundary()
            n_boundary = np.count_nonzero(free)
            free |= random_voxels(free.shape, self.random, rng)
            if iteration < soft:
                tolerance = FIRST_TOLERANCE * (0.5 / FIRST_TOLERANCE) ** (iteration / soft)
                free |= undecided(state.values, state.levels, tolerance)
            steps = range(iteration * self.steps, (iteration + 1) * self.steps)
            if state.improve(free, steps, smoothing) < SETTLED * n_boundary and iteration >= soft:
                break
            if rival and state.iterations == rival.iterations and not state.beats(rival):
                break
        return state

    def _footprint(self, factor: int, grid: Shape, stack: Shape) -> int:
        is_2d, pixels = stack[1] == 1, math.prod(stack)
        if self.detector == "interpolate":
            pixels *= factor if is_2d else factor**2
        per_voxel = 96 if is_2d else 64  # in 2D each voxel also has a position
        return per_voxel * math.prod(grid) + 4 * (6 + 4 * self.n_materials) * pixels


def _fineness(scan: Scan, grid: Grid) -> float:
    """The number of the grid's voxels across one detector pixel at the axis."""
    return scan.geometry.default_grid().voxel_size[2] / grid.voxel_size[2]
