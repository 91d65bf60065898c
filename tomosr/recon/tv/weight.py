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
HELD_OUT = 8  # one direction in this many
MIN_VIEWS = 6
MIN_PIXELS, MAX_FOLDS = 1500, 3  # fewer held-out pixels are too noisy; further sets add to them
RATIO = 2.0  # between the weights that are tried
MAX_TRIALS = 10
TRIAL_SHARE = 0.75  # of the steps, by which the order of the weights has settled
MIN_NOISE = 5e-4  # of the largest line integral; voxels fit no scan more closely


def held_out_weight(problem: Problem, steps: int, nonnegative: bool) -> float:
    """TV's weight, cross-validated on a band of the scan for a solver of this many `steps`."""
    band = problem.slabs.typical(problem.scan, problem.wanted, BAND)
    scan = band.scan(problem.scan).loaded()
    guess, n_views = first_weight(scan), scan.geometry.n_views
    if n_views < MIN_VIEWS or not np.any(scan.projections):
        return guess
    n_directions = len(_directions(scan.geometry.angles))
    count = max(round(n_directions / HELD_OUT), 2)
    pixels = count * n_views / n_directions * scan.projections[0].size
    folds = min(math.ceil(MIN_PIXELS / pixels), MAX_FOLDS)
    held = [held_out_views(scan.geometry.angles, fold, folds) for fold in range(folds)]
    trials = [_trial(problem, band, scan, each, steps, nonnegative) for each in held]
    return search_weight(lambda weight: sum(trial(weight) for trial in trials), guess)


def held_out_views(angles: np.ndarray, fold: int = 0, folds: int = 1) -> np.ndarray:
    """The indices of the views along one direction in `HELD_OUT`. Each fold has others."""
    groups = _directions(angles)
    count = max(round(len(groups) / HELD_OUT), 2)
    places = (np.arange(count) + (fold + 0.5) / folds) * len(groups) / count
    return np.concatenate([groups[int(place)] for place in places])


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
        volume = solver.improve(first.clone(), weight, math.ceil(TRIAL_SHARE * steps))
        predicted = system.engine.project(volume, slice(len(used), None))
        return _volume_error(predicted[0].cpu().numpy() - expected)

    return error


def first_weight(scan: Scan) -> float:
    """A first guess of TV's weight: the noise's deviation times the root of the number of views."""
    values = np.asarray(scan.projections[:: max(scan.geometry.n_views // 32, 1)])
    peak = float(np.abs(values).max()) or 1.0
    bends = np.abs(np.diff(values, 2)[np.abs(values[..., 1:-1]) > 0.1 * peak])
    noise = float(np.median(bends)) / (0.6745 * math.sqrt(6)) if bends.size else 0.0
    return max(noise, MIN_NOISE * peak) * math.sqrt(scan.geometry.n_views)


def search_weight(error: Callable[[float], float], guess: float) -> float:
    """The weight at which `error` is least, searched from `guess` in factors of `RATIO`.

    The last three trials are refined by a parabola.
    """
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


def _directions(angles: np.ndarray) -> list[np.ndarray]:
    """The views, grouped by the direction that they look along, in the order of those.

    A view and the one that faces it are held out together. Otherwise each would stand in for the
    other, and hide the streaks that lie between the directions.
    """
    order = np.argsort(angles % 180, kind="stable")
    gaps = np.diff(angles[order] % 180, append=angles[order[0]] % 180 + 180)
    is_last = gaps > np.percentile(gaps, 75) / 3
    first = int(np.flatnonzero(is_last)[-1]) + 1  # a group may span 180 degrees
    groups = np.split(np.roll(order, -first), np.flatnonzero(np.roll(is_last, -first))[:-1] + 1)
    return groups if len(groups) >= MIN_VIEWS else list(order[:, None])


def _volume_error(residual: np.ndarray) -> float:
    """The size that the `residual` (view, row, column) would have as an error in the volume.

    Projection hides fine errors, so the ramp filter is applied, and the blur of voxels and of
    pixels is undone. What all the views share is rings, which a good volume does not fit.
    """
    _, n_rows, n_columns = residual.shape
    length = fft.next_fast_len(2 * n_columns, real=True)
    spectra = fft.rfft(fft.dct(residual - residual.mean(0), axis=1, norm="ortho"), length)
    down, along = np.arange(n_rows) / (2 * n_rows), fft.rfftfreq(length)
    power = np.square(np.abs(spectra)).sum(0, dtype=float)
    return float(np.sinc(down) ** -4 @ power @ (along * np.sinc(along) ** -4))
