"""What the owner of a porous sample measures: porosity, surface area and the number of pores."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

MIN_PORE = 8  # voxels
MIN_CONTRAST = 8  # between pore and solid, in deviations of the noise


def pore_levels(volume: np.ndarray) -> tuple[float, float] | None:
    """The two lowest grey levels, if the volume has distinct phases."""
    low, high = np.percentile(volume, [0.05, 99.95])
    if not high > low:
        return None
    # Voxels on an edge take any level between the phases, so they count for little.
    slopes = np.square(ndimage.gaussian_gradient_magnitude(volume, 0.7))
    weights = 1 / (1 + slopes / (slopes.mean() or 1)) ** 2
    span = 1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low
    counts, edges = np.histogram(volume, 120, span, weights=weights)
    smooth = ndimage.gaussian_filter1d(counts / counts.sum(), 2.5)
    peaks, found = signal.find_peaks(smooth, height=2e-4, prominence=0)
    peaks = peaks[found["prominences"] > 0.3 * found["peak_heights"]]
    levels = (edges[peaks] + edges[peaks + 1]) / 2
    return (float(levels[0]), float(levels[1])) if len(levels) > 1 else None


def pore_measures(
    volume: np.ndarray, levels: tuple[float, float], voxel_size: Sequence[float], flat: np.ndarray
) -> dict[str, float]:
    """Porosity, surface area (mm² per mm³) and pore count, thresholded between the `levels`.

    A noisy volume is smoothed first, as its owner would: `smoothing` is the sigma in voxels. The
    noise is judged on the `flat` voxels. One slice gives its outline in mm for each mm².
    """
    for sigma in np.arange(0, 3.1, 0.5).tolist():
        smooth = ndimage.gaussian_filter(volume, sigma)
        grain = (smooth - ndimage.gaussian_filter(smooth, 2 + sigma))[flat]
        if MIN_CONTRAST * 1.48 * np.median(np.abs(grain)) < levels[1] - levels[0]:
            break
    pores = smooth < np.mean(levels)
    axes = np.flatnonzero(np.array(pores.shape) > 1).tolist()
    # Stereology: a surface is crossed by lines in proportion to its area.
    crossings = np.mean([np.diff(pores, axis=axis).mean() / voxel_size[axis] for axis in axes])
    sizes = np.bincount(ndimage.label(pores)[0].ravel())[1:]
    return {
        "porosity": float(pores.mean()),
        "surface": float(crossings * (2 if len(axes) == 3 else np.pi / 2)),
        "pores": int(np.sum(sizes >= MIN_PORE)),
        "smoothing": sigma,
    }
