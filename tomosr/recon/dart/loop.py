"""One run of DART: fix the voxels that are certain, solve for the rest, smooth, and threshold."""

from collections.abc import Iterable

import numpy as np

from tomosr.recon.dart.levels import apply_thresholds, correct_beam_hardening, fitted_levels, midway
from tomosr.recon.dart.voxels import MaskedVoxels, OrderedSubsets

RUN = 16
LARGE_BEND = 0.03  # of the projections' standard deviation
WRONG_WAY = 0.01  # of the projections' range
SPECKLED = 1.1  # times as many boundary voxels


class Segmentation:
    """`labels`, the grey `values` behind them, and the shadow of each material but air.

    Methods replace the arrays and never write into them, so a shallow copy is a separate run.
    """

    def __init__(
        self,
        rays: OrderedSubsets,
        measured: np.ndarray,
        values: np.ndarray,
        thresholds: np.ndarray,
        levels: np.ndarray,
    ) -> None:
        self.rays, self.measured, self.target = rays, measured, measured
        self.values, self.levels = values, np.asarray(levels, np.float32)
        self.first_thresholds, self.labels = thresholds, apply_thresholds(values, thresholds)
        materials = range(1, len(levels))
        self.shadows = np.stack([MaskedVoxels(rays, self.labels == k).project() for k in materials])
        self.iterations, self.corrected = 0, False

    @property
    def expected(self) -> np.ndarray:
        return np.tensordot(self.levels[1:], self.shadows, 1)

    @property
    def residual(self) -> np.ndarray:
        return self.target - self.expected

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(np.square(self.residual), dtype=float)))

    def beats(self, corrected: "Segmentation") -> bool:
        """Whether this uncorrected run is better than the one `corrected` for beam hardening.

        The cubic's three further parameters always lower the error a little, so it must win by a
        margin. Hardening and scatter only ever lower the thick paths, so a curve that bends the
        other way must halve the error. Speckled labels can mimic real hardening almost as well as
        the cubic, so against those a strongly bent curve wins a tie.
        """
        change = corrected.target - self.measured
        if _bulge(self.measured, change) > WRONG_WAY:
            margin = 2.0
        elif np.std(change) < LARGE_BEND * np.std(self.measured):
            margin = 1.2
        else:
            speckled = self.boundary().sum() > SPECKLED * corrected.boundary().sum()
            margin = 0.95 if speckled else 1.15
        return self.error < margin * corrected.error

    def correct(self) -> None:
        self.target, self.corrected = correct_beam_hardening(self.measured, self.expected)[0], True

    def fit_levels(self) -> None:
        """Fit the levels to the projections, unless that would put them out of order.

        That happens when a level has no voxels.
        """
        levels = fitted_levels(self.shadows, self.target)
        if np.all(np.diff(levels) > 0):
            self.levels = levels.astype(np.float32)

    def fit_scale(self) -> None:
        """Scale all levels by one factor to fit the projections, as the cubic leaves it open."""
        expected = self.expected
        overlap = np.vdot(expected, self.target)
        if overlap > 0:
            self.levels = self.levels * (overlap / np.vdot(expected, expected))

    def boundary(self) -> np.ndarray:
        """The voxels that touch another label, even at a corner."""
        lowest = neighbourhood_filter(self.labels, np.minimum)
        return lowest != neighbourhood_filter(self.labels, np.maximum)

    def improve(self, free: np.ndarray, steps: Iterable[int], smoothing: float) -> int:
        """One iteration. Returns how many labels changed."""
        values = self.levels[self.labels]
        voxels = MaskedVoxels(self.rays, free)
        values[free] = voxels.sirt(self.values[free], values[free], self.residual, steps)
        self.values = smoothed(values, smoothing)
        labels = apply_thresholds(self.values, midway(self.levels))
        changed = labels != self.labels
        voxels, new, old = MaskedVoxels(self.rays, changed), labels[changed], self.labels[changed]
        self.shadows = self.shadows + np.stack(
            [voxels.project(1.0 * (new == k) - (old == k)) for k in range(1, len(self.levels))]
        )
        self.labels = labels
        self.iterations += 1
        return len(new)


def _bulge(measured: np.ndarray, change: np.ndarray) -> float:
    """How far the middle of the curve `change(measured)` lies above its chord, over the range."""
    values, span = measured.ravel(), float(np.ptp(measured))
    middle = np.abs(values - values.min() - span / 2).argmin()
    low, mid, high = change.ravel()[[values.argmin(), middle, values.argmax()]]
    return float(mid - (low + high) / 2) / (span or 1)


def random_voxels(shape: tuple[int, ...], share: float, rng: np.random.Generator) -> np.ndarray:
    """A random mask, in short runs along z: those cost the projector as much as one voxel."""
    runs = rng.random((-(-shape[0] // RUN), *shape[1:]), np.float32) < share
    return runs[np.arange(shape[0]) // RUN]


def undecided(values: np.ndarray, levels: np.ndarray, tolerance: float) -> np.ndarray:
    """The voxels further than `tolerance` of the way from both the levels around them."""
    result = np.zeros(values.shape, bool)
    for low, gap in zip(levels, np.diff(levels), strict=False):
        result |= (values > low + tolerance * gap) & (values < low + (1 - tolerance) * gap)
    return result


def smoothed(values: np.ndarray, strength: float) -> np.ndarray:
    """Each voxel keeps `1 - strength` of its value, and takes the rest from its neighbours."""
    share = strength / max(3 ** sum(size > 1 for size in values.shape) - 1, 1)
    result = neighbourhood_filter(values, np.add) * np.float32(share)
    result += values * np.float32(1 - strength - share)
    return result


def neighbourhood_filter(volume: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """A 3 x 3 x 3 filter (3 x 3 for one slice) with `np.add`, `np.minimum` or `np.maximum`.

    Edges are repeated.
    """
    for axis in np.flatnonzero(np.array(volume.shape) > 1):
        source = np.moveaxis(volume, axis, 0)
        result = np.empty_like(source)
        combine(source[1:], source[:-1], out=result[1:])
        combine(source[0], source[0], out=result[0])
        combine(result[:-1], source[1:], out=result[:-1])
        combine(result[-1], source[-1], out=result[-1])
        volume = np.moveaxis(result, 0, axis)
    return volume
