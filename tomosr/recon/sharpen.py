"""The linear filter that best undoes the overview's blur, by least squares against the zoom.

Gradient descent is very slow to learn a strong deconvolution, and bfloat16 has too few digits to
compute one. So the network is given the overview both as it is and through this filter.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import fftconvolve

REACH = 4
MOST_VOXELS = 20_000
NOISE_FLOOR = 3e-4  # of the contrast: the filter may not count on data cleaner than this


def fit_sharpening(
    coarse: Sequence[np.ndarray], targets: Sequence[np.ndarray], masks: Sequence[np.ndarray]
) -> np.ndarray:
    """Taps (z, y, x) that sum to 1. Each of `coarse` exceeds its target by `REACH` all round.

    A single slice has no margin along z, and gets a flat filter.
    """
    shape = np.subtract(coarse[0].shape, targets[0].shape) + 1
    orbits = _orbits(shape)
    features, wanted = [], []
    for volume, target, mask in zip(coarse, targets, masks, strict=True):
        chosen = np.random.default_rng(0).permutation(np.argwhere(mask))
        voxels = tuple(chosen[: MOST_VOXELS // len(coarse) + 1].T)
        around = sliding_window_view(volume, tuple(shape))[voxels].reshape(len(voxels[0]), -1)
        middle = around[:, len(orbits) // 2].astype(float)
        features.append((around - middle[:, None]) @ orbits)
        wanted.append(target[voxels] - middle)
    a, b = np.concatenate(features), np.concatenate(wanted)
    noise = (NOISE_FLOOR * np.std(targets[0][masks[0]])) ** 2
    # Few voxels cannot pin down many taps: the second term holds those back.
    ridge = len(b) * noise + orbits.shape[1] * np.mean(b**2) / 100
    weights = np.linalg.lstsq(a.T @ a + ridge * np.diag(orbits.sum(0)), a.T @ b)[0]
    taps = orbits @ weights
    taps[len(taps) // 2] += 1 - taps.sum()
    return taps.reshape(shape)


def with_sharpened(coarse: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(2, z, y, x): the volume filtered and unfiltered, both less the filter's reach all round."""
    margin = np.array(taps.shape) // 2
    inner = coarse[tuple(map(slice, margin, coarse.shape - margin))]
    return np.stack([fftconvolve(coarse.astype(float), taps, "valid"), inner], dtype=np.float32)


def _orbits(shape: np.ndarray) -> np.ndarray:
    """(tap, orbit), 1 where the tap belongs: mirror images and quarter turns about z are alike."""
    offsets = np.abs(np.indices(tuple(shape)).reshape(3, -1).T - shape // 2)
    offsets[:, 1:].sort(axis=1)
    _, orbit = np.unique(offsets, axis=0, return_inverse=True)
    return np.eye(orbit.max() + 1)[orbit.ravel()]
