"""The linear filter that best undoes the overview's blur, by least squares against the zoom.

Gradient descent is very slow to learn a strong deconvolution, and bfloat16 has too few digits to
compute one. So the network is given the overview both as it is and through this filter.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import fftconvolve

REACH = 4
MAX_VOXELS = 20_000
FOLDS, STRENGTHS = 4, np.logspace(-7, 2, 10)
NOISE_FLOOR = 3e-4  # of the contrast: the filter may not count on data cleaner than this


def fit_sharpening(
    coarse: Sequence[np.ndarray], targets: Sequence[np.ndarray], masks: Sequence[np.ndarray]
) -> np.ndarray:
    """Taps (z, y, x) that sum to 1. Each of `coarse` exceeds its target by `REACH` all round.

    A single slice has no margin along z, and gets a flat filter.
    """
    shape = np.subtract(coarse[0].shape, targets[0].shape) + 1
    orbits = _orbits(shape)
    features, wanted, rng = [], [], np.random.default_rng(0)
    for volume, target, mask in zip(coarse, targets, masks, strict=True):
        listed = np.argwhere(mask)
        count = min(len(listed), MAX_VOXELS // len(coarse))
        voxels = tuple(listed[np.sort(rng.choice(len(listed), count, replace=False))].T)
        around = sliding_window_view(volume, tuple(shape))[voxels].reshape(len(voxels[0]), -1)
        middle = around[:, len(orbits) // 2].astype(float)
        features.append((around - middle[:, None]) @ orbits)
        wanted.append(target[voxels] - middle)
    a, b = np.concatenate(features), np.concatenate(wanted)
    noise = (NOISE_FLOOR * np.std(targets[0][masks[0]])) ** 2
    distances = np.linalg.norm(np.indices(tuple(shape)).reshape(3, -1).T - shape // 2, axis=1)
    floor, prior = noise * orbits.sum(0), np.mean(b**2) * (distances**4 @ orbits)
    taps = orbits @ _cross_validated_ridge(a, b, floor, prior)
    taps[len(taps) // 2] += 1 - taps.sum()
    return taps.reshape(shape)


def with_sharpened(coarse: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return the volume filtered and unfiltered, (2, z, y, x), less the filter's reach."""
    margin = np.array(taps.shape) // 2
    inner = coarse[tuple(map(slice, margin, coarse.shape - margin))]
    return np.stack([fftconvolve(coarse.astype(float), taps, "valid"), inner], dtype=np.float32)


def _cross_validated_ridge(
    a: np.ndarray, b: np.ndarray, floor: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Return the ridge regression with the strongest `prior` whose cross-validation error is within
    1 % of the least.

    A small, noisy zoom cannot determine distant taps, and they would ring at every strong edge.
    """

    def solve(rows: np.ndarray, strength: float) -> np.ndarray:
        ridge = np.diag(len(rows) * floor + strength * prior)
        return np.linalg.lstsq(a[rows].T @ a[rows] + ridge, a[rows].T @ b[rows])[0]

    every = np.arange(len(b))
    folds = [(np.setdiff1d(every, fold), fold) for fold in np.array_split(every, FOLDS)]
    errors = [
        sum(np.sum((a[fold] @ solve(rest, strength) - b[fold]) ** 2) for rest, fold in folds)
        for strength in STRENGTHS
    ]
    return solve(every, STRENGTHS[np.less_equal(errors, 1.01 * min(errors))].max())


def _orbits(shape: np.ndarray) -> np.ndarray:
    """Return (tap, group), 1 where a tap belongs. Mirrored and turned taps share a group."""
    offsets = np.abs(np.indices(tuple(shape)).reshape(3, -1).T - shape // 2)
    offsets[:, 1:].sort(axis=1)
    _, orbit = np.unique(offsets, axis=0, return_inverse=True)
    return np.eye(orbit.max() + 1)[orbit.ravel()]
