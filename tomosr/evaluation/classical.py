"""The best that can be done with no network: a blur or total variation, tuned on validation data.

Each is tuned against the same kind of reference as the model, and scored in the volume.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from tomosr.evaluation.holdout import VolumeTest, runs
from tomosr.geometry import Grid, Scan, Volume
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import fdk_like
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.solver import Solver, subsets_of
from tomosr.recon.tv.weight import first_weight, search_weight
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

SIGMAS = (0, 0.4, 0.55, 0.7, 0.85, 1, 1.2, 1.5, 2, 3)  # of a Gaussian blur, in voxels
PAD = 4  # slices beyond those wanted, which a blur or TV draws on
MAX_WORK = 6e10  # voxel updates of one TV solve, which is about a minute of one core
THIN_SLAB_COST = 80  # a slab costs the projector as much as this many more slices

Error = Callable[[np.ndarray], float]


def best_classical(
    validation: VolumeTest, test: VolumeTest, error: Error
) -> tuple[str, np.ndarray]:
    """The name of the method with the least `error` on `validation`, and its result on `test`.

    `error` takes an array like `validation.reference`. Its slices must be neighbours.
    """
    first = max(int(validation.slice_indices[0]) - PAD, 0)
    grid = _padded(validation.grid, validation.slice_indices)

    def scored(values: np.ndarray) -> float:
        return error(values[validation.slice_indices - first][:, validation.rows])

    def best_blur(values: np.ndarray) -> tuple[float, float]:
        """The least error, and its sigma."""
        return min((scored(blurred(values, sigma)), sigma) for sigma in SIGMAS)

    sharp, hann = (fdk_like(test.recon, name) for name in ("ram-lak", "hann"))
    least, sigma = best_blur(sharp(validation.scan, grid).load())
    errors = {"hann_fdk": scored(hann(validation.scan, grid).load()), "blurred_fdk": least}
    methods: dict[str, Callable[[Grid], np.ndarray]] = {
        "hann_fdk": lambda part: hann(test.scan, part).load(),
        "blurred_fdk": lambda part: blurred(sharp(test.scan, part).load(), sigma),
    }
    # A reference from FDK is softer than TV's volume, so that gets its best blur as well.
    trials: list[tuple[float, float]] = []

    def tv_error(volume: Volume) -> float:
        trials.append(best_blur(_within(volume, grid)))
        return trials[-1][0]

    if found := tuned_tv(validation.scan, grid, test.recon, tv_error):
        (tv, errors["tv"]), tv_sigma = found, trials[-1][1]
        methods["tv"] = lambda part: blurred(tv(test.scan, part).load(), tv_sigma)
    best = min(errors, key=errors.__getitem__)
    return best, compute_slices(methods[best], test.grid, test.slice_indices)[:, test.rows]


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    return gaussian_filter(values, sigma, mode="nearest")


def compute_slices(
    make: Callable[[Grid], np.ndarray], grid: Grid, slice_indices: np.ndarray
) -> np.ndarray:
    """Some slices of a costly volume. `make` gets a slab around each run of them."""
    slabs = [
        make(_padded(grid, run))[run - max(run[0] - PAD, 0)]
        for run in runs(slice_indices, THIN_SLAB_COST)
    ]
    return np.concatenate(slabs)


def tuned_tv(
    scan: Scan, grid: Grid, recon: Reconstruction, error: Callable[[Volume], float]
) -> tuple[TV, float] | None:
    """TV at the weight with the least `error`, and that error; or None if it would take too long.

    `error` gets the solution on `grid`, grown to hold the sample; last of all at the best weight.
    """
    steps = min(TV.iterations, 4 * grid.shape[2])  # a narrow volume settles sooner
    tv = TV(iterations=steps, backend=recon.backend, memory=recon.memory)
    try:
        problem, (slab, *others) = tv.planned(scan, grid)
        fits = not others and _work(problem.slabs.grid, scan, steps) <= MAX_WORK
    except InputError:
        fits = False
    if not fits:
        log.info(
            "Tuned total variation is left out of the baselines, as it is slow at this size. "
            "It may well beat them."
        )
        return None
    rays = tv.prepared(slab.scan(problem.scan).loaded(), grid)
    system, volume = problem.system(slab, rays)
    solver = Solver(system, subsets_of(rays.geometry.angles)[1])
    errors: list[float] = []

    def trial(weight: float) -> float:
        nonlocal volume  # each goes on from the last
        volume = solver.improve(volume, weight, steps // 4 if errors else steps)
        errors.append(error(Volume.from_array(system.unpack(volume), system.grid)))
        return errors[-1]

    weight = search_weight(trial, first_weight(rays))
    return replace(tv, weight=weight), min(trial(weight), *errors)


def tv_solution(tv: TV, scan: Scan, grid: Grid) -> Volume:
    """On `grid` grown to hold the sample, in one piece."""
    problem, _ = tv.planned(scan, grid)
    values = tv.solution(problem, problem.slabs.whole(problem.wanted))
    return Volume.from_array(values, problem.slabs.grid)


def _work(grid: Grid, scan: Scan, steps: int) -> float:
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
