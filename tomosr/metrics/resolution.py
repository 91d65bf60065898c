"""Resolution by Fourier shell correlation (Harauz and van Heel, 1986) against a reference."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.signal.windows import tukey

THRESHOLD = 0.5


def shell_correlation(
    volume: np.ndarray, reference: np.ndarray, voxel_size: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in 1/mm up to the slices' Nyquist limit, and the correlation at each.

    A single slice gives the ring correlation.
    """
    shape = reference.shape
    tapers = np.ix_(*(tukey(size + 2)[1:-1].astype(np.float32) for size in shape))
    window = tapers[0] * tapers[1] * tapers[2]
    a, b = (fft.rfftn((each - each.mean()) * window) for each in (volume, reference))
    axes = [fft.fftfreq(shape[0], voxel_size[0]), fft.fftfreq(shape[1], voxel_size[1])]
    z, y, x = np.ix_(*axes, fft.rfftfreq(shape[2], voxel_size[2]))
    count = int(np.clip(min(shape[1:]) // 4, 2, 64))
    step = 0.5 / max(voxel_size[1:]) / count
    shells = np.round(np.sqrt(z**2 + y**2 + x**2) / step).astype(int).ravel()
    shared, first, second = (
        np.bincount(shells, (p * q.conj()).real.ravel(), count + 1)[1 : count + 1]
        for p, q in ((a, b), (a, a), (b, b))
    )
    return step * np.arange(1, count + 1), shared / np.maximum(np.sqrt(first * second), 1e-300)


def resolution(volume: np.ndarray, reference: np.ndarray, voxel_size: Sequence[float]) -> float:
    """The period in mm at which the correlation first falls to a half; two voxels at best."""
    frequencies, correlation = shell_correlation(volume, reference, voxel_size)
    below = np.flatnonzero(correlation < THRESHOLD)
    if not below.size:
        return float(1 / frequencies[-1])
    around = [below[0], max(below[0] - 1, 0)]
    return float(1 / np.interp(THRESHOLD, correlation[around], frequencies[around]))
