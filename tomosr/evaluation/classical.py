"""The baselines of methods that give a volume: FDK, blurred FDK and total variation (TV).

Each is tuned against the same kind of reference as the model learned from.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from tomosr.evaluation.baselines import Baseline, Baselines, Skipped, tune
from tomosr.evaluation.holdout import VolumeTest, runs
from tomosr.geometry import Grid, Scan, Volume
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import fdk_like
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.solver import Solver, subsets_of
from tomosr.recon.tv.weight import first_weight, search_weight
from tomosr.support.errors import InputError

SIGMAS = (0, 0.4, 0.55, 0.7, 0.85, 1, 1.2, 1.5, 2, 3)  # of a Gaussian blur, in voxels
PAD = 4  # slices beyond those wanted, which a blur or TV draws on
MAX_WORK = 6e10  # voxel updates of one TV solve, which is about a minute of one core
THIN_SLAB_COST = 80  # a slab costs the projector as much as this many more slices

Error = Callable[[np.ndarray], float]


def classical_baselines(validation: VolumeTest, test: VolumeTest, error: Error) -> Baselines:
    """Return the three baselines, for `rank_baselines` to choose among.

    `error` scores an array like `validation.reference`, whose slices must be neighbours.
    """
    first = max(int(validation.slice_indices[0]) - PAD, 0)
    grid = _padded(validation.grid, validation.slice_indices)

    def blurred_error(values: np.ndarray, sigma: float) -> float:
        return error(blurred(values, sigma)[validation.slice_indices - first][:, validation.rows])

    def test_result(recon: Reconstruction, sigma: float) -> np.ndarray:
        return compute_part(lambda slab: blurred(recon(test.scan, slab).load(), sigma), test)

    def fdk_baseline(filter_name: str, sigmas: Sequence[float]) -> Baseline:
        fdk = fdk_like(test.recon, filter_name)
        values = fdk(validation.scan, grid).load()
        return Baseline(sigmas, partial(blurred_error, values), partial(test_result, fdk))

    def tv_baseline() -> Baseline | Skipped:
        # A reference from FDK is softer than TV's volume, so that gets its best blur as well.
        sigmas: list[float] = []

        def tv_error(volume: Volume) -> float:
            sigma, least = tune(SIGMAS, partial(blurred_error, _within(volume, grid)))
            sigmas.append(sigma)
            return least

        return tuned_tv(
            validation.scan, grid, test.recon, tv_error, lambda tv: test_result(tv, sigmas[-1])
        )

    return {
        "hann_fdk": fdk_baseline("hann", [0]),
        "blurred_fdk": fdk_baseline("ram-lak", SIGMAS),
        "tv": tv_baseline(),
    }


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    return gaussian_filter(values, sigma, mode="nearest")


def compute_slices(
    make: Callable[[Grid], np.ndarray], grid: Grid, slice_indices: np.ndarray
) -> np.ndarray:
    """Return some slices of a costly volume, which `make` computes on slabs around them."""
    slabs = [
        make(_padded(grid, run))[run - max(run[0] - PAD, 0)]
        for run in runs(slice_indices, THIN_SLAB_COST)
    ]
    return np.concatenate(slabs)


def compute_part(make: Callable[[Grid], np.ndarray], case: VolumeTest) -> np.ndarray:
    """Return the slices and rows that `case` scores, of a volume that `make` computes."""
    return compute_slices(make, case.grid, case.slice_indices)[:, case.rows]


def tuned_tv(
    scan: Scan,
    grid: Grid,
    recon: Reconstruction,
    error: Callable[[Volume], float],
    test_result: Callable[[TV], np.ndarray],
) -> Baseline | Skipped:
    """Return TV at the weight with the least `error`, unless it needs too much time or memory.

    `error` gets solutions on `grid`, grown to hold the sample. Its last call is at the best weight.
    """
    steps = min(TV.iterations, 4 * grid.shape[2])  # a narrow volume settles sooner
    tv = TV(iterations=steps, backend=recon.backend, memory=recon.memory)
    try:
        problem, (slab, *others) = tv.planned(scan, grid)
    except InputError:
        return Skipped("it cannot be solved within memory=")
    if others:
        return Skipped("it does not fit in memory= in one piece")
    if _work(problem.slabs.grid, scan, steps) > MAX_WORK:
        return Skipped("tuning it would take too long at this size")
    rays = tv.prepared(slab.scan(problem.scan).loaded(), grid)
    system, volume = problem.system(slab, rays)
    solver = Solver(system, subsets_of(rays.geometry.angles)[1])
    errors: list[float] = []

    def trial(weight: float) -> float:
        nonlocal volume  # each trial starts from the last one's solution
        volume = solver.improve(volume, weight, steps // 4 if errors else steps)
        errors.append(error(Volume.from_array(system.unpack(volume), system.grid)))
        return errors[-1]

    weight = search_weight(trial, first_weight(rays))
    least = min(trial(weight), *errors)
    return Baseline([replace(tv, weight=weight)], lambda _: least, test_result)


def tv_solution(tv: TV, scan: Scan, grid: Grid) -> Volume:
    """Return TV's volume, solved in one piece on `grid` grown to hold the sample."""
    problem, _ = tv.planned(scan, grid)
    values = tv.solution(problem, problem.slabs.whole(problem.wanted))
    return Volume.from_array(values, problem.slabs.grid)


def _work(grid: Grid, scan: Scan, steps: int) -> float:
    """Return the cost of one TV solve, in voxel updates."""
    depth = 1 if scan.geometry.is_2d else grid.shape[0] + THIN_SLAB_COST
    views = scan.geometry.n_views / len(subsets_of(scan.geometry.angles)[1])
    return 2 * steps * views * depth * math.prod(grid.shape[1:])


def _padded(grid: Grid, slice_indices: np.ndarray) -> Grid:
    return grid.slab(
        max(int(slice_indices[0]) - PAD, 0), min(int(slice_indices[-1]) + 1 + PAD, grid.shape[0])
    )


def _within(volume: Volume, grid: Grid) -> np.ndarray:
    start = np.round((grid.corner - volume.grid.corner) / grid.voxel_size).astype(int)
    return volume.load()[tuple(map(slice, start, start + grid.shape))]
