"""`recon.weight=auto`: the weight whose volume best predicts views that it was not made from."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from tomosr.geometry import Scan
from tomosr.recon.iterative import Problem
from tomosr.recon.slabs import Slab
from tomosr.recon.softening import softened
from tomosr.recon.tv.solver import Solver, subsets_of

BAND = 12  # detector rows
HELD_OUT = 8  # one view in this many
MIN_VIEWS = 6
MIN_PIXELS, MAX_FOLDS = 1500, 3  # fewer held-out pixels are too noisy; further sets add to them
RATIO = 2.0  # between the weights that are tried
MAX_TRIALS = 10
TRIAL_SHARE = 0.75  # of the steps, by which the order of the weights has settled
SHORTFALL = 1.25  # the volume's best weight is typically this much above the held-out views'
MIN_NOISE = 5e-4  # of the largest line integral; voxels fit no scan more closely


def held_out_weight(problem: Problem, steps: int, nonnegative: bool) -> float:
    """Chosen on a band of the scan, for a solver that will take this many `steps`."""
    band = problem.slabs.typical(problem.scan, problem.wanted, BAND)
    scan = band.scan(problem.scan).loaded()
    guess, n_views = first_weight(scan), scan.geometry.n_views
    if n_views < MIN_VIEWS or not np.any(scan.projections):
        return guess
    count = max(round(n_views / HELD_OUT), 2)
    folds = min(math.ceil(MIN_PIXELS / (count * scan.projections[0].size)), MAX_FOLDS)
    around = np.argsort(scan.geometry.angles, kind="stable")
    trials = [
        _trial(
            problem, band, scan, around[_spread(n_views, count, fold / folds)], steps, nonnegative
        )
        for fold in range(folds)
    ]
    return SHORTFALL * lowest(lambda weight: sum(trial(weight) for trial in trials), guess)


def _trial(
    problem: Problem, band: Slab, scan: Scan, held: np.ndarray, steps: int, nonnegative: bool
) -> Callable[[float], float]:
    """A function from a weight to the error on the `held` views of a volume from the others."""
    used = np.setdiff1d(np.arange(scan.geometry.n_views), held)
    order, subsets = subsets_of(scan.geometry.angles[used])
    system, first = problem.system(band, scan.select(np.concatenate([used[order], held])))
    solver = Solver(system, subsets, nonnegative)
    # Against the views as they are, a volume sharper than the truth would score best.
    expected = softened(scan.select(held), system.grid).projections

    def error(weight: float) -> float:
        # Each starts afresh. Going on from the last would favour whichever weight comes later.
        solver.shrink.dual.zero_()
        some = solver.steps_for(math.ceil(TRIAL_SHARE * steps))
        volume = solver.improve(first.clone(), weight, some)
        predicted = system.engine.project(volume, slice(len(used), None))
        return _ramp_energy(predicted[0].cpu().numpy() - expected)

    return error


def first_weight(scan: Scan) -> float:
    """A guess from the noise, which adds up as the root of the number of views."""
    values = np.asarray(scan.projections[:: max(scan.geometry.n_views // 32, 1)])
    peak = float(np.abs(values).max()) or 1.0
    bends = np.abs(np.diff(values, 2)[np.abs(values[..., 1:-1]) > 0.1 * peak])
    noise = float(np.median(bends)) / (0.6745 * math.sqrt(6)) if bends.size else 0.0
    return max(noise, MIN_NOISE * peak) * math.sqrt(scan.geometry.n_views)


def lowest(error: Callable[[float], float], guess: float) -> float:
    """Where `error` is least. Walks downhill from `guess`, and ends on a parabola's vertex."""
    errors = {0: error(guess)}
    while len(errors) < MAX_TRIALS:
        best = min(errors, key=errors.__getitem__)
        untried = [step for step in (best - 1, best + 1) if step not in errors]
        if not untried:
            below, here, above = (errors[best + step] for step in (-1, 0, 1))
            shift = (below - above) / (2 * (below + above - 2 * here) or 1)
            return guess * RATIO ** (best + shift)
        errors[untried[0]] = error(guess * RATIO ** untried[0])
    return guess * RATIO ** min(errors, key=errors.__getitem__)


def _spread(total: int, count: int, shift: float) -> np.ndarray:
    """`count` of `range(total)`, evenly, moved on by `shift` of their spacing.

    The second half lies half a spacing later, so that in a full turn none faces another.
    """
    ranks = np.arange(count)
    places = (ranks + shift + np.where(ranks < count / 2, 0.25, 0.75)) / count
    return (places * total).astype(int) % total


def _ramp_energy(residual: np.ndarray) -> float:
    """Projection hides fine errors. The ramp filter gives each its size in the volume."""
    length = fft.next_fast_len(2 * residual.shape[2], real=True)
    power = np.square(np.abs(fft.rfft(residual, length))).sum((0, 1), dtype=float)
    return float(power @ fft.rfftfreq(length))
